"""A clock that stands still while numba compiles kernels or loads them from disk, and shows that it is doing so."""

import threading
import time
from contextlib import ExitStack
from functools import cache
from importlib import import_module
from types import ModuleType

from numba.core import event
from numba.core.compiler_lock import global_compiler_lock

from hetero.progress import task


class _Compilation(event.Listener):
    """Events nest and come from several threads, so only the outermost is timed."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._depth = 0
        self._lock = threading.Lock()
        self._bar = ExitStack()

    def on_start(self, _: event.Event) -> None:
        with self._lock:
            if self._depth == 0:
                self._started = time.perf_counter()
                self._bar.enter_context(task("compiling (slow on the first run only)"))
            self._depth += 1

    def on_end(self, _: event.Event) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self._bar.close()
                self.seconds += time.perf_counter() - self._started


_compilation = _Compilation()
event.register("numba:compiler_lock", _compilation)


def compiling_seconds() -> float:
    return _compilation.seconds


def working_seconds() -> float:
    return time.perf_counter() - compiling_seconds()


@cache
def late_import(name: str) -> ModuleType:
    """For a slow library that a plain logit does not need. The lock stops the clock, and keeps other threads out."""
    with global_compiler_lock:
        return import_module(name)
