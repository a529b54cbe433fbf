"""The plain example's work, as a WSGI app."""

from wsgiref.types import StartResponse, WSGIEnvironment

WARM = ["/world"]


def app(environ: WSGIEnvironment, start_response: StartResponse) -> list[bytes]:
    start_response("200 OK", [("Content-Type", "text/plain; charset=utf-8")])
    return [f"Hello from {environ['PATH_INFO']}\n".encode()]
