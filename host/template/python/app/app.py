"""This file runs once, and each request starts from a fresh copy of what it has made."""

import os

from flask import Flask, Response

app = Flask(__name__)

GREETING = os.environ.get("GREETING", "Hello")

# These are requested before the snapshot is taken, which makes all later requests faster.
WARM = ["/hello/world"]


@app.get("/hello/<name>")
def hello(name: str) -> Response:
    return Response(f"{GREETING}, {name}!\n", mimetype="text/plain")
