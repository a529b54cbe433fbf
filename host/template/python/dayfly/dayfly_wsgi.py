"""WSGI, as PEP 3333 has it, from an SCGI request to a CGI response."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import BinaryIO
    from wsgiref.types import WSGIApplication, WSGIEnvironment

    from _typeshed import OptExcInfo


def read_request(stream: BinaryIO) -> WSGIEnvironment:
    """Reads the variables, and leaves the body in `stream` for the app."""
    # There are never so few variables that this reaches past them.
    length, _, start = stream.read(12).partition(b":")
    if not length.isdigit():
        sys.exit('The request is not SCGI. Set `protocol = "scgi"` in modules.toml.')
    netstring = start + stream.read(int(length) + 1 - len(start))
    fields = iter(netstring.decode("latin-1").split("\0"))
    environ: WSGIEnvironment = dict(zip(fields, fields))
    for name in ("HTTP_CONTENT_LENGTH", "HTTP_CONTENT_TYPE", "AUTH_TYPE", "REMOTE_USER"):
        environ.pop(name, None)
    environ["wsgi.version"] = (1, 0)
    environ["wsgi.url_scheme"] = "https" if environ.get("HTTPS") == "on" else "http"
    environ["wsgi.input"] = stream
    environ["wsgi.input_terminated"] = True
    environ["wsgi.errors"] = sys.stderr
    environ["wsgi.multithread"] = False
    environ["wsgi.multiprocess"] = True
    environ["wsgi.run_once"] = True
    return environ


class Exchange:
    """One call of an app. An exception passes through, and the host fails the request."""

    def __init__(self, send: Callable[[bytes], object]) -> None:
        self.send = send
        self.status = ""
        # What is still to be sent in front of the body.
        self.head = b""

    def run(
        self, app: WSGIApplication, environ: WSGIEnvironment, finish: Callable[[], object]
    ) -> None:
        """`finish` is called when the response is whole, before the app's work after it."""
        body = app(environ, self.start_response)
        try:
            for piece in body:
                if piece:
                    self.write(piece)
            if self.head or not self.status:
                self.write(b"")
            finish()
        finally:
            if hasattr(body, "close"):
                body.close()

    def start_response(
        self, status: str, headers: list[tuple[str, str]], exc_info: OptExcInfo | None = None
    ) -> Callable[[bytes], object]:
        if self.status and not (exc_info and self.head):
            raise (exc_info and exc_info[1]) or RuntimeError("start_response was called twice")
        lines = [f"Status: {status}", *[f"{name}: {value}" for name, value in headers], "\n"]
        head = "\n".join(lines)
        if head.count("\n") != len(lines) or "\r" in head:
            raise ValueError("a header of the response holds a line break")
        self.status, self.head = status, head.encode("latin-1")
        return self.write

    def write(self, piece: bytes) -> None:
        if not self.status:
            raise RuntimeError("the app did not call start_response")
        self.send(self.head + piece)
        self.head = b""
