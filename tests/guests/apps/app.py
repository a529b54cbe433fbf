"""An ordinary Flask app."""

import hashlib
import os
import random
import time
import uuid

from flask import Flask, Response, render_template, request, session

app = Flask(__name__)
app.secret_key = os.environ["SECRET"]
calls = []


@app.before_request
def count():
    calls.append(request.path)


@app.get("/page/<name>")
def page(name):
    import colorsys

    print("printed", name)
    session["visits"] = session.get("visits", 0) + 1
    return render_template(
        "page.html", name=name, calls=len(calls), module=colorsys.__name__
    )


@app.post("/upload")
def upload():
    return hashlib.sha256(request.files["file"].read()).hexdigest()


@app.get("/stream")
def stream():
    def pieces():
        yield "first"
        for _ in range(6000):
            if os.path.exists("/data/go"):
                break
            time.sleep(0.01)
        yield "second"

    return Response(pieces())


@app.get("/broken")
def broken():
    def pieces():
        yield "first"
        raise RuntimeError("broken off")

    return Response(pieces())


@app.get("/later")
def later():
    response = Response("now")
    response.call_on_close(lambda: print("done later"))
    return response


@app.get("/random")
def draw():
    return f"{random.random()} {uuid.uuid4()}"
