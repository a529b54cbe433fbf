"""A WSGI app that answers with what it was asked."""

import json
from wsgiref.handlers import CGIHandler
from wsgiref.util import request_uri


def app(environ, start_response):
    if environ["PATH_INFO"] == "/fail":
        raise RuntimeError("the app failed")
    body = environ["wsgi.input"].read(int(environ["CONTENT_LENGTH"]))
    answer = {
        "url": request_uri(environ),
        "path": environ["PATH_INFO"].encode("latin-1").decode(),
        "type": environ["CONTENT_TYPE"],
        "body": body.decode(),
        "script": environ["SCRIPT_FILENAME"],
    }
    start_response("201 Created", [("Content-Type", "application/json")])
    return [json.dumps(answer).encode()]


CGIHandler().run(app)
