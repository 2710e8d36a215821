"""One pool of threads for all parallel work in a fit.

Kernels release the GIL, and BLAS and OpenMP are held to one thread, so thread counts never multiply. Work is cut into
pieces by its size alone, so results do not depend on the number of threads.
"""

import ctypes
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numba
from threadpoolctl import ThreadpoolController

from hetero.compute.allowance import core_quota

Item = TypeVar("Item")
Result = TypeVar("Result")

_WORTH_A_THREAD = 15_000
_ACCELERATE = "/System/Library/Frameworks/Accelerate.framework/Accelerate"
_ONE_THREAD = 1  # its BLAS_THREADING_SINGLE_THREADED
_local = threading.local()


@cache
def _accelerate() -> ctypes.CDLL | None:
    """Apple's BLAS, which threadpoolctl does not know. From macOS 15 on, each thread can limit its own calls."""
    if sys.platform != "darwin":
        return None
    try:
        library = ctypes.CDLL(_ACCELERATE)
    except OSError:
        return None
    return library if hasattr(library, "BLASSetThreading") else None


def _stay_serial() -> None:
    _local.serial = True


def _start_pool_thread() -> None:
    _stay_serial()
    if (library := _accelerate()) is not None:
        library.BLASSetThreading(_ONE_THREAD)


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by process because a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, "hetero", initializer=_start_pool_thread)


def thread_count() -> int:
    """NUMBA_NUM_THREADS, which is set for workers, or else the usable cores."""
    if getattr(_local, "serial", False):
        return 1
    threads = int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    return threads if "NUMBA_NUM_THREADS" in os.environ else math.ceil(min(threads, core_quota()))


def in_parallel(function: Callable[[Item], Result], tasks: Sequence[Item]) -> list[Result]:
    if len(tasks) == 1 or thread_count() == 1:
        return [function(task) for task in tasks]
    return list(_pool(os.getpid(), thread_count()).map(function, tasks))


def in_pieces(function: Callable[[int], Result], count: int, numbers: int) -> list[Result]:
    """For 0 to `count`, each of which handles so many `numbers`. Small ones are not worth a thread."""
    return in_parallel(function, range(count)) if numbers >= _WORTH_A_THREAD else list(map(function, range(count)))


@contextmanager
def serial() -> Iterator[None]:
    """Keeps fits on the calling thread, for callers that are parallel themselves."""
    before = getattr(_local, "serial", False)
    _stay_serial()
    try:
        yield
    finally:
        _local.serial = before


class _BlasLimit:
    """Most libraries' limit is process-wide, so of overlapping fits the first sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: ThreadpoolController | None = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1
        if (library := _accelerate()) is not None:
            vars(_local).setdefault("earlier_threading", []).append(library.BLASGetThreading())
            library.BLASSetThreading(_ONE_THREAD)

    def __exit__(self, *_: object) -> None:
        if (library := _accelerate()) is not None:
            library.BLASSetThreading(_local.earlier_threading.pop())
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded_blas = _BlasLimit()
