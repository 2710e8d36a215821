"""The one way to run many fits: in this process, on workers of this machine, or on a Dask cluster.

Processes, because the fits to a small panel spend much of their time in the interpreter, where threads take turns.
"""

import multiprocessing
import os
import pickle
import signal
import time
from collections import deque
from collections.abc import Callable, Container, Iterator, Mapping
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from threading import RLock, Thread
from typing import Any, Generic, Self, TypeVar

import numpy as np
import psutil
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.backend.reduction import dumps

from hetero.compute.allowance import usable_cores
from hetero.compute.memory import Crowded, most_processes, share_of, within
from hetero.compute.threads import serial, thread_count
from hetero.errors import ModelError, require_count, setting

Result = TypeVar("Result")

_CONNECTION_SECONDS = 10
_IDLE_SECONDS = 300
_JOBS_FOR_A_HELPER = 3  # starting one takes seconds, which fewer jobs do not repay
_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
_DIED = "A worker died, perhaps for lack of memory. Any stored replications are safe: run again, with fewer workers."

# The last run's workers, which have their kernels loaded, by the process that owns them and their number.
_idle_pools: dict[tuple[int, int], Any] = {}


class _NoRoom(MemoryError):
    """`Crowded`, in a form that another process can send back."""


class Runner(Generic[Result]):
    """A context manager for numbered jobs, each of which gives the same result wherever it runs.

    Call at most one of `distribute` and `call_helpers`, and then `finish`. Whatever no other process takes on runs in
    this one, as do the jobs whose numbers are in `staying`.
    """

    def __init__(self, jobs: Mapping[int, Callable[[], Result]], staying: Container[int] = ()) -> None:
        self._jobs = jobs
        self._staying = deque(number for number in jobs if number in staying)
        self._waiting = deque(number for number in jobs if number not in staying)
        self._away: set[int] = set()
        self._returned: SimpleQueue[tuple[int, Any]] = SimpleQueue()  # numbers, and their finished futures
        self._lock = RLock()  # a pool hands out the next job from a thread of its own
        self._client: Any = None
        self._pool: Any = None
        self._n_workers = 0
        self._are_helpers = False
        self._may_use_fewer = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._client is not None:
            self._client.close()
        if self._pool is not None and not (self._are_helpers or self._away or self._waiting):
            _idle_pools[os.getpid(), self._n_workers] = self._pool
        else:
            self._end_workers()

    def distribute(self, workers: int | None = None, scheduler: str | None = None) -> None:
        """Leaves the jobs to the cluster at `scheduler`, or else to `workers`, by default one per core.

        Unless their number is stated, fewer workers go on if a job needs their memory.
        """
        if scheduler is not None:
            self._send_to_cluster(scheduler)
            return
        self._may_use_fewer = workers is None
        count = min(workers or min(usable_cores(), most_processes()), len(self._waiting))
        if count > 1:
            self._start_workers(count)

    def call_helpers(self, most: int) -> None:
        """Starts workers beside this process, which works too and redoes what they drop. Only the first call counts."""
        count = min(most, len(self._waiting) // _JOBS_FOR_A_HELPER, most_processes() - 1)
        if count > 0 and self._pool is None:
            self._are_helpers = True
            self._start_workers(count)

    def finish(self) -> Iterator[tuple[int, Result]]:
        """Every job's number and result, in no fixed order."""
        while self._staying or self._waiting_or_away():
            number = self._next_for_this_process() if self._returned.empty() else None
            if number is not None:
                yield number, self._jobs[number]()
                continue
            number, future = self._returned.get()
            self._away.discard(number)
            try:
                result = future.result()
            except Exception as error:
                self._recover(number, error)
            else:
                yield number, result

    def finished_elsewhere(self) -> dict[int, Result]:
        """After an interruption: the results that have come back, and that `finish` has not given."""
        results = {}
        while not self._returned.empty():
            number, future = self._returned.get()
            with suppress(Exception):
                results[number] = future.result()
        return results

    def _waiting_or_away(self) -> bool:
        with self._lock:
            return bool(self._waiting or self._away)

    def _next_for_this_process(self) -> int | None:
        with self._lock:
            if self._waiting and (self._pool is None or self._are_helpers):
                return self._waiting.popleft()
            return self._staying.popleft() if self._staying else None

    def _recover(self, number: int, error: Exception) -> None:
        """Queues again a job that failed in another process, or else raises."""
        if self._are_helpers:
            self._staying.append(number)
        elif isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":  # the second is Dask's
            self._end_workers()
            raise ChildProcessError(_DIED) from error
        elif not isinstance(error, _NoRoom):
            raise error
        elif self._client is not None:
            raise ModelError(f"Each of Dask's threads {error}. Give its workers more, or fewer threads.") from None
        elif not self._may_use_fewer:
            raise ModelError(f"Each worker {error}. Use fewer, or leave {setting('workers')} unset.") from None
        else:
            self._end_workers()
            self._waiting = deque(sorted({number, *self._away, *self._waiting}))
            self._away = set()
            self._returned = SimpleQueue()
            if self._n_workers // 2 > 1:
                self._start_workers(self._n_workers // 2)

    def _start_workers(self, count: int) -> None:
        self._n_workers = count
        self._pool = _pool_of(count)
        if self._pool is not None:
            memory = share_of(count + 1 if self._are_helpers else count)
            # A worker's next job is on its way while it works. A helper's is not, since this process may be free first.
            for _ in range(count if self._are_helpers else 2 * count):
                self._hand_out(self._pool, memory)

    def _hand_out(self, pool: Any, memory: float) -> None:
        """Gives the pool one job, and another when that has succeeded."""
        with self._lock:
            if pool is not self._pool or not self._waiting:
                return
            # Helpers take from the end, where the slow methods are, so that nobody waits for a long last job.
            number = self._waiting.pop() if self._are_helpers else self._waiting.popleft()
            self._away.add(number)
            returned = self._returned

        def on_return(future: Any) -> None:
            returned.put((number, future))
            if not future.cancelled() and future.exception() is None:
                self._hand_out(pool, memory)

        try:
            future = pool.submit(_run_within, self._jobs[number], memory)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        future.add_done_callback(on_return)

    def _end_workers(self) -> None:
        with self._lock:
            pool = self._pool
            self._pool = None
        if pool is not None:
            pool.shutdown(wait=True, kill_workers=True)

    def _send_to_cluster(self, scheduler: str) -> None:
        self._client = _connect(scheduler)
        numbers = list(self._waiting)
        self._waiting.clear()
        self._away.update(numbers)
        futures = self._client.map(_run_on_dask, [self._jobs[number] for number in numbers], pure=False)
        for number, future in zip(numbers, futures, strict=True):
            future.add_done_callback(partial(self._note_return, number))

    def _note_return(self, number: int, future: Any) -> None:
        self._returned.put((number, future))


def require_one_place(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        require_count("workers", workers)
        if scheduler is not None:
            raise ModelError("Give workers (this machine) or scheduler (a Dask cluster), not both.")


def can_travel(method: object) -> bool:
    """Whether it can be sent to another process. One that holds a lock or an open file cannot."""
    try:
        pickle.loads(dumps(method))
    except Exception:
        return False
    return True


def replication_seed(seed: int, replication: int) -> int:
    """Depends on nothing else, so neither the number of workers nor the order of work matters."""
    return int(np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(1, np.uint64)[0] >> np.uint64(1))


def _pool_of(count: int) -> Any:
    """The last run's if it fits and still answers, or else a new one. None where no further process is allowed."""
    while _idle_pools:
        (owner, size), pool = _idle_pools.popitem()
        if owner != os.getpid():  # a forked child inherits the pool but not its threads
            continue
        if size == count:
            with suppress(BrokenExecutor):
                pool.submit(int).result()
                return pool
        pool.shutdown(wait=True, kill_workers=True)
    if multiprocessing.current_process().daemon:
        return None
    limits = dict.fromkeys(_THREAD_LIMITS, str(max(thread_count() // count, 1)))
    try:
        return ProcessPoolExecutor(
            count, timeout=_IDLE_SECONDS, initializer=_start_worker, initargs=(os.getpid(),), env=limits
        )
    except (OSError, NotImplementedError):
        return None


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("scheduler needs Dask. Install hetero with its extra: pip install '.[dask]'.") from None
    try:
        return Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at '{scheduler}': {error}. Check the address.") from None


def _start_worker(parent: int) -> None:
    # Ctrl-C reaches every process of a terminal, and the main one ends the others.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=_end_with, args=[parent], daemon=True).start()


def _end_with(parent: int) -> None:
    """A process that is killed cannot end its workers, so they watch it."""
    with suppress(psutil.NoSuchProcess):
        while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    os._exit(1)


def _run_within(job: Callable[[], Result], memory: float) -> Result:
    try:
        with serial(), within(memory):
            return job()
    except Crowded as error:
        raise _NoRoom(str(error)) from None


def _run_on_dask(job: Callable[[], Result]) -> Result:
    from distributed import get_worker

    worker = get_worker()
    return _run_within(job, (worker.memory_manager.memory_limit or np.inf) / worker.state.nthreads)
