"""Fills those gaps in Python for WASI that ordinary apps fall into."""

from __future__ import annotations

import io
import os
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from collections.abc import Callable
    from types import ModuleType

THREAD_POOL = "concurrent.futures.thread"


def fill_gaps() -> None:
    if not os.path.isdir(os.environ.get("TMPDIR", "/tmp")):
        tempfile = vars(import_module("tempfile"))
        tempfile.update(TemporaryFile=memory_file, NamedTemporaryFile=memory_file)
    # It is last, so an interpreter that has the real modules uses those.
    sys.meta_path.append(StandIns())


class MemoryFile(io.BytesIO):
    """Stands in for a temporary file, in which frameworks keep large uploads."""

    name = "<memory>"


def memory_file(mode: str = "w+b", *_arguments: object, **_options: object) -> object:
    # Wrapped, as Bottle takes a bare BytesIO for an upload that has not been spilled yet.
    raw: Any = MemoryFile()
    file = io.BufferedRandom(raw)
    return file if "b" in mode else io.TextIOWrapper(file, "utf-8")


class StandIns:
    """Supplies two modules that Django imports, and can do without."""

    def find_spec(self, name: str, *_context: object) -> ModuleSpec | None:
        loader: Any = self
        # Django needs this one only to run tests, so it stays empty.
        is_unused = name == "multiprocessing" and "django.db" in sys.modules
        return ModuleSpec(name, loader) if is_unused or name == THREAD_POOL else None

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ == THREAD_POOL:
            vars(module).update(ThreadPoolExecutor=inline_executor())


def inline_executor() -> type:
    from concurrent.futures import Executor, Future

    class ThreadPoolExecutor(Executor):
        """Runs each job at once, as there are no threads."""

        def __init__(self, *_arguments: object, **_options: object) -> None:
            pass

        def submit(
            self, job: Callable[..., Any], /, *arguments: Any, **options: Any
        ) -> Future[Any]:
            future: Future[Any] = Future()
            try:
                future.set_result(job(*arguments, **options))
            except Exception as error:  # noqa: BLE001, as `result` raises it again
                future.set_exception(error)
            return future

    return ThreadPoolExecutor
