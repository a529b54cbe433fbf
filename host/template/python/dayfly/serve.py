"""Imports a WSGI app, then answers one request. A snapshot pauses where that is read."""

from __future__ import annotations

import gc
import os
import sys
from importlib import import_module

import dayfly_http
from dayfly_gaps import fill_gaps
from dayfly_warm import warm
from dayfly_wsgi import Exchange, read_request


def main() -> None:
    sys.dont_write_bytecode = True
    sys.path[:0] = ["/app", "/packages"]
    os.chdir("/app")
    # Descriptor 1 is the response, so `print` goes to the log.
    sys.stdout = sys.stderr
    fill_gaps()
    dayfly_http.install()

    module_name, _, name = (sys.argv[1] if len(sys.argv) > 1 else "app").partition(":")
    module = import_module(module_name)
    app = getattr(module, name or "app")
    # `dayfly dev` takes no snapshot, so each request would pay for this.
    if "DAYFLY_DEV" not in os.environ:
        warm(app, getattr(module, "WARM", []))
        gc.collect()
        # Or a collection in a request would write to every page that holds an object.
        gc.freeze()

    environ = read_request(sys.stdin.buffer)
    if random := sys.modules.get("random"):
        random.seed(int.from_bytes(os.urandom(32)))
    Exchange(lambda data: os.write(1, data)).run(app, environ, lambda: os.close(1))
    sys.stderr.flush()
    # The instance is thrown away, so Python need not take itself apart.
    os._exit(0)


main()
