"""What a container or a Slurm job allows this process, where that is less than the machine has."""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from joblib import cpu_count

_ROOT = Path("/")


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's folders in both versions of Linux's control groups, and their parents, whose limits bind too."""
    for line in _words(_ROOT / "proc/self/cgroup"):
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            # A container sees its own group at the top, under whatever name the host has for it.
            yield from (_ROOT / "sys/fs/cgroup" / controllers / part for part in (group, *group.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _number(text: str) -> float:
    """No limit is written as "max", -1, 0 or nothing."""
    return int(text) if text.isdecimal() and int(text) else math.inf


@cache
def container_memory() -> float:
    names = ("memory.max", "memory.limit_in_bytes")
    stated = (word for group in _control_groups("memory") for name in names for word in _words(group / name))
    return min(map(_number, stated), default=math.inf)


def slurm_memory() -> float:
    """Some clusters enforce it by watching the job, and not by a control group."""
    per_node, per_core, cores = (
        _number(os.environ.get(f"SLURM_{name}", "")) for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return 2**20 * min(per_node, per_core * cores)


@cache
def core_quota() -> float:
    """Cached, since every parallel step of a fit asks."""
    limits = [_number(os.environ.get(f"SLURM_CPUS_{scope}", "")) for scope in ("PER_TASK", "ON_NODE")]
    for group in _control_groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2:
            limits.append(_number(words[0]) / int(words[1]))
    return min(limits)


def usable_cores() -> int:
    """joblib knows this process's affinity, but only the quota of the topmost control group, and nothing of Slurm."""
    return math.ceil(min(cpu_count(), core_quota()))
