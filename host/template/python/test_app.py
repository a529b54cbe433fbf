"""After `dayfly build`, run this with `python3 -m unittest`."""

import sys
import unittest
from importlib import import_module
from pathlib import Path

sys.dont_write_bytecode = True
sys.path[:0] = [str(Path(__file__).parent / part) for part in ("app", "dist/packages", "dayfly")]


class HelloTest(unittest.TestCase):
    def test_greets_by_name(self):
        response = import_module("app").app.test_client().get("/hello/world")
        self.assertEqual(response.text, "Hello, world!\n")
