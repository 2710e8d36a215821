"""Where replications run: on this machine's cores through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any, TypeVar

from joblib import Parallel, cpu_count, delayed, parallel_config

from hetero.errors import ModelError

Result = TypeVar("Result")

_CONNECTION_SECONDS = 10


def as_finished(
    work: Callable[[int], Result], numbers: list[int], workers: int | None, scheduler: str | None
) -> Iterator[Result]:
    with ExitStack() as stack:
        if scheduler is None:
            # Memory mapping would make large arrays read-only, for which numba would compile everything again.
            stack.enter_context(
                parallel_config("loky", n_jobs=min(workers or cpu_count(), len(numbers)), max_nbytes=None)
            )
        else:
            client = stack.enter_context(_connect(scheduler))
            stack.enter_context(parallel_config("dask", n_jobs=-1, client=client))
        yield from Parallel(batch_size=1, return_as="generator_unordered")(delayed(work)(number) for number in numbers)


def _connect(scheduler: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError("scheduler needs Dask. Install hetero with its extra: pip install '.[dask]'.") from None
    try:
        return Client(scheduler, timeout=_CONNECTION_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ModelError(f"No Dask scheduler answers at '{scheduler}': {error}. Check the address.") from None
