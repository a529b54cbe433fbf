"""Makes HTTP calls through the host, as this interpreter has no sockets."""

from __future__ import annotations

import os
from functools import cache


@cache
def open_services() -> int:
    if "DAYFLY_SERVICES_FD" not in os.environ:
        raise OSError("this needs a Dayfly host, and `allowed_hosts`, `stores` or `databases`")
    # By name, as the interpreter's built-in file system hides the variable's number.
    return os.open(os.path.join(os.path.dirname(__file__), ".dayfly-services"), os.O_RDWR)


def exchange(request: bytes) -> tuple[bytes, bytes]:
    """Sends a whole HTTP/1.1 request, and returns the head and the body of the response."""
    descriptor, rest = open_services(), memoryview(request)
    while rest:
        rest = rest[os.write(descriptor, rest) :]
    pieces = [os.read(descriptor, 4096)]
    while piece := os.read(descriptor, min(len(pieces[-1]) * 4, 1 << 20)):
        pieces.append(piece)
    head, _, body = b"".join(pieces).partition(b"\r\n\r\n")
    return head, body


def ask(method: str, path: str, body: bytes = b"") -> tuple[int, bytes]:
    """Calls one of the host's own services. `path` has its escapes."""
    start = f"{method} http://dayfly.internal{path} HTTP/1.1\r\ncontent-length: {len(body)}\r\n\r\n"
    head, answer = exchange(start.encode() + body)
    return int(head[9:12]), answer
