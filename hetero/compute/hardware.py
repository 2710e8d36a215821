"""The hardware that a timing was taken on."""

import platform
import re
from pathlib import Path

from hetero.compute.allowance import usable_cores
from hetero.compute.memory import installed_memory


def describe_machine() -> str:
    processors = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", processors.read_text()) if processors.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    return (
        f"{processor}, {usable_cores()} cores, {installed_memory() / 2**30:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )
