"""Where replications run: on this machine's cores through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from typing import TypeVar

import numpy as np
from joblib import Parallel, cpu_count, delayed

from hetero.errors import ModelError

Result = TypeVar("Result")

_CONNECTION_SECONDS = 10
_DIED = "A worker died, perhaps for lack of memory. Stored replications are safe: run again, with fewer workers."


def on_this_machine(work: Callable[[int], Result], numbers: list[int], workers: int | None) -> Iterator[Result]:
    """Results as they finish."""
    # Memory mapping would make large arrays read-only, for which numba would compile everything again.
    jobs = min(workers or cpu_count(), len(numbers))
    parallel = Parallel(jobs, "loky", batch_size=1, max_nbytes=None, return_as="generator_unordered")
    try:
        yield from parallel(delayed(work)(number) for number in numbers)
    except BrokenExecutor as error:
        raise ChildProcessError(_DIED) from error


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
            for future in as_completed(client.map(work, numbers, pure=False), loop=client.loop):
                yield future.result()
        except KilledWorker as error:
            raise ChildProcessError(_DIED) from error


def replication_seed(seed: int, replication: int) -> int:
    """Depends on nothing else, so neither the number of workers nor the order of work matters."""
    return int(np.random.SeedSequence(seed, spawn_key=(replication,)).generate_state(1, np.uint64)[0] >> np.uint64(1))
