"""Where replications run: on this machine's cores through joblib, or on a Dask cluster."""

import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from functools import partial
from threading import Thread
from typing import Any, TypeVar

import numpy as np
import psutil
from joblib import Parallel, delayed, parallel_config
from joblib.parallel import LokyBackend

from hetero.compute.allowance import usable_cores
from hetero.compute.memory import Crowded, most_processes, share_of, within
from hetero.compute.threads import thread_count
from hetero.errors import ModelError, require_count, setting

Result = TypeVar("Result")

_CONNECTION_SECONDS = 10
_DIED = "A worker died, perhaps for lack of memory. Any stored replications are safe: run again, with fewer workers."


class _NoRoom(MemoryError):
    """`Crowded`, in a form that Dask carries back."""


def end_with(parent: int) -> None:
    """Run by each worker as it starts. A process that is killed cannot end its workers, so they watch it."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            while psutil.Process(parent).status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.2)
        os._exit(1)

    Thread(target=watch, daemon=True).start()


class _Workers(LokyBackend):
    """joblib takes an initializer as an option only from version 1.5."""

    def configure(self, *arguments: Any, **options: Any) -> int:
        return super().configure(*arguments, **options, initializer=end_with, initargs=(os.getpid(),))


def require_one_place(workers: int | None, scheduler: str | None) -> None:
    if workers is not None:
        require_count("workers", workers)
        if scheduler is not None:
            raise ModelError("Give workers (this machine) or scheduler (a Dask cluster), not both.")


def distributed(
    work: Callable[[int], Result], numbers: list[int], workers: int | None, scheduler: str | None
) -> Iterator[Result]:
    return on_this_machine(work, numbers, workers) if scheduler is None else on_cluster(work, numbers, scheduler)


def on_this_machine(work: Callable[[int], Result], numbers: list[int], workers: int | None) -> Iterator[Result]:
    """Results as they finish. Unless their number is stated, fewer workers go on if the work needs their memory."""
    jobs, waiting = workers or min(usable_cores(), most_processes()), dict.fromkeys(numbers)
    while waiting:
        jobs = min(jobs, len(waiting))
        share = share_of(jobs)
        # Memory mapping would make large arrays read-only, for which numba would compile everything again.
        with parallel_config(_Workers(), inner_max_num_threads=max(thread_count() // jobs, 1)):
            parallel = Parallel(jobs, batch_size=1, max_nbytes=None, return_as="generator_unordered")
        try:
            for number, result in parallel(delayed(_numbered)(work, number, share) for number in list(waiting)):
                del waiting[number]
                yield result
        except BrokenExecutor as error:
            raise ChildProcessError(_DIED) from error
        except _NoRoom as error:
            if workers is not None or jobs == 1:
                raise ModelError(f"Each worker {error}. Use fewer, or leave {setting('workers')} unset.") from None
            jobs //= 2


def _numbered(work: Callable[[int], Result], number: int, share: float) -> tuple[int, Result]:
    try:
        with within(share):
            return number, work(number)
    except Crowded as error:
        raise _NoRoom(str(error)) from None


def _on_dask_worker(work: Callable[[int], Result], number: int) -> Result:
    from distributed import get_worker

    worker = get_worker()
    return _numbered(work, number, (worker.memory_manager.memory_limit or np.inf) / worker.state.nthreads)[1]


def on_cluster(work: Callable[[int], Result], numbers: list[int], scheduler: str) -> Iterator[Result]:
    """Not through joblib, which would run everything here if the cluster began with a single thread."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise ModelError("scheduler needs Dask. Install hetero with its extra: pip install '.[dask]'.") from None
    try:
        client = Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at '{scheduler}': {error}. Check the address.") from None
    with client:
        try:
            for future in as_completed(
                client.map(partial(_on_dask_worker, work), numbers, pure=False), loop=client.loop
            ):
                yield future.result()
        except KilledWorker as error:
            raise ChildProcessError(_DIED) from error
        except _NoRoom as error:
            raise ModelError(f"Each of Dask's threads {error}. Give its workers more, or fewer threads.") from None


def replication_seed(seed: int, replication: int) -> int:
    """Depends on nothing else, so neither the number of workers nor the order of work matters."""
    return int(np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(1, np.uint64)[0] >> np.uint64(1))
