"""An ordinary Bottle app, behind the standard library's check of the WSGI rules."""

import hashlib
import os
from wsgiref.validate import validator

from bottle import Bottle, request, response, template

routes = Bottle()
app = validator(routes)
SECRET = os.environ["SECRET"]


@routes.get("/page/<name>")
def page(name):
    visits = request.get_cookie("visits", 0, secret=SECRET) + 1
    response.set_cookie("visits", visits, secret=SECRET)
    return template("<p>{{name}} {{visits}} 1 colorsys", name=name, visits=visits)


@routes.post("/upload")
def upload():
    return hashlib.sha256(request.files["file"].file.read()).hexdigest()
