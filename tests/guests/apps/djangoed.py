"""An ordinary Django project, in one file."""

import hashlib
import os

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.shortcuts import render
from django.urls import path

settings.configure(
    SECRET_KEY=os.environ["SECRET"],
    ALLOWED_HOSTS=["*"],
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    ROOT_URLCONF=__name__,
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware"],
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "DIRS": ["templates"],
        }
    ],
)


def page(request, name):
    request.session["visits"] = request.session.get("visits", 0) + 1
    values = {"name": name, "session": request.session, "calls": 1}
    return render(request, "page.html", values | {"module": "colorsys"})


def upload(request):
    return HttpResponse(hashlib.sha256(request.FILES["file"].read()).hexdigest())


urlpatterns = [path("page/<name>", page), path("upload", upload)]
application = get_wsgi_application()
