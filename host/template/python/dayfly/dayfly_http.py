"""Puts the host behind http.client, and so behind urllib. The host does any TLS."""

from __future__ import annotations

import http.client
import io
from types import SimpleNamespace
from typing import Any
from urllib.error import URLError

from dayfly_host import exchange


class HostSocket:
    """Gathers a request, and has the host make it when its response is asked for."""

    def __init__(self, origin: str) -> None:
        self.origin = origin.encode()
        self.sent = bytearray()

    def sendall(self, data: bytes) -> None:
        self.sent += memoryview(data)

    def makefile(self, _mode: str) -> io.BytesIO:
        method, _, rest = bytes(self.sent).partition(b" ")
        self.sent.clear()
        try:
            head, body = exchange(method + b" " + self.origin * rest.startswith(b"/") + rest)
        except OSError as error:
            raise URLError(error) from None
        if b"\r\ndayfly-error:" in head:
            raise URLError(body.decode())
        return io.BytesIO(head + b"\r\n\r\n" + body)

    def settimeout(self, _seconds: float | None) -> None:
        """The request's own `timeout` is the only one."""

    def close(self) -> None:
        self.sent.clear()


def connect(self: http.client.HTTPConnection) -> None:
    scheme = "https" if self.default_port == http.client.HTTPS_PORT else "http"
    host = f"[{self.host}]" if ":" in self.host else self.host
    self.sock = HostSocket(f"{scheme}://{host}:{self.port}")


class HTTPSConnection(http.client.HTTPConnection):
    default_port = http.client.HTTPS_PORT

    def __init__(
        self, *arguments: Any, context: object = None, check_hostname: object = None, **options: Any
    ) -> None:
        """The host always verifies certificates, whatever `context` says."""
        super().__init__(*arguments, **options)


def install() -> None:
    """urllib.request looks for HTTPSConnection as it is imported, so this must come first."""
    setattr(http.client.HTTPConnection, "connect", connect)  # noqa: B010, as it is a method
    vars(http.client).update(
        HTTPSConnection=HTTPSConnection, _create_https_context=lambda _version: SimpleNamespace()
    )
