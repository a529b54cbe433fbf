"""The notes of the api example, on the DB-API module."""

import json
import urllib.error
import urllib.request

import dayfly_sql
from dayfly_store import Store, StoreError
from flask import Flask, request

app = Flask(__name__)
db = dayfly_sql.connect("notes")


@app.get("/notes")
def notes():
    rows = db.execute("SELECT text, tags FROM notes ORDER BY id")
    return [{"text": text, "tags": json.loads(tags)} for text, tags in rows]


@app.post("/notes")
def add():
    note = request.json
    with db:
        db.execute(
            "INSERT INTO notes (text, tags) VALUES (?, ?)", (note["text"], json.dumps(note["tags"]))
        )
    return note, 201


@app.get("/sql")
def sql():
    """It leaves no note behind."""
    insert, failed = "INSERT INTO notes (text) VALUES (:text)", None
    try:
        with db:
            db.executemany(insert, [{"text": "lost", "spare": 1}, {"text": None}])
    except dayfly_sql.IntegrityError as error:
        failed = error.code
    assert not db.in_transaction
    cursor = db.execute("/* reads */ SELECT CAST(? AS BIGINT) + 1 AS n", [41])
    assert cursor.description[0][0] == "n" and not db.in_transaction
    return [failed, db.execute(insert, {"text": "not committed"}).rowcount, cursor.fetchone()[0]]


@app.get("/store")
def store():
    store, key = Store("main"), "python/../é +&"
    store.set_json(key, {"a": 1}, lifetime=60)
    seen = [store.get_json(key), store.list("python/")]
    seen += [store.compare_and_swap(key, None, "x"), store.compare_and_swap(key, '{"a": 1}', "5")]
    seen.append(store.increment(key, 2))
    store.delete(key)
    try:
        return Store("other").get("a")
    except StoreError as error:
        return [*seen, store.get(key), error.status]


@app.post("/call")
def call():
    try:
        with urllib.request.urlopen(request.args["url"], request.get_data(), timeout=5) as response:
            return response.read()
    except urllib.error.HTTPError as error:
        return f"status {error.code}"
    except urllib.error.URLError as error:
        return f"failed: {error.reason}"
