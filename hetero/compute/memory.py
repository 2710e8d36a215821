"""How much work this process may hold."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import psutil

from hetero.compute.allowance import container_memory, slurm_memory
from hetero.errors import ModelError

_USABLE = 0.75
_EACH_PROCESS = 0.5e9  # the libraries, and a small fit
_share: ContextVar[float] = ContextVar("share", default=math.inf)


class Crowded(BaseException):
    """The work would fit alone, but not beside the other workers'. No fit may catch this as its own failure."""


def installed_memory() -> float:
    return float(psutil.virtual_memory().total)


def _pooled_limits() -> dict[str, float]:
    """Those that all our processes count against together."""
    return {
        "this machine has": installed_memory(),
        "this process's container or job allows": container_memory(),
        "the Slurm job asked for": slurm_memory(),
    }


def _address_space() -> float:
    process = psutil.Process()
    if not hasattr(process, "rlimit"):  # macOS and Windows enforce none
        return math.inf
    held = process.memory_info()
    used = {psutil.RLIMIT_AS: held.vms, psutil.RLIMIT_DATA: held.data}
    limits = {kind: limit for kind in used if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY}
    return min((max(limit - used[kind], 0) for kind, limit in limits.items()), default=math.inf)


def _tightest() -> tuple[str, float]:
    limits = _pooled_limits() | {"ulimit leaves this process": _address_space()}
    return min(limits.items(), key=lambda limit: limit[1])


def memory_limit() -> str:
    """For messages."""
    source, size = _tightest()
    return f"three quarters of the {size / 1e9:,.1f} GB that {source}"


def fits_in_memory(needed: float) -> bool:
    """A worker gets the answer that a lone process would, or none, so that no result depends on their number."""
    if needed < 0.05 * _EACH_PROCESS:  # asking the system would cost a small fit more than it could save
        return True
    fits = needed < _USABLE * _tightest()[1]
    if fits and needed > _USABLE * _share.get():
        raise Crowded(f"needs about {needed / 1e9:,.1f} GB of memory, and has {_share.get() / 1e9:,.1f} GB to itself")
    return fits


def require_room(needs: str, size: float, remedy: str) -> None:
    """`needs` begins the sentence, as in "The chains would need"."""
    if not fits_in_memory(size):
        raise ModelError(f"{needs} about {size / 1e9:,.1f} GB of memory, and the limit is {memory_limit()}. {remedy}")


def most_processes() -> int:
    return max(int(share_of(1) / _EACH_PROCESS), 1)


def share_of(processes: int) -> float:
    return min(_pooled_limits().values()) / processes


@contextmanager
def within(share: float) -> Iterator[None]:
    """For work that runs beside other workers'."""
    before = _share.set(share)
    try:
        yield
    finally:
        _share.reset(before)
