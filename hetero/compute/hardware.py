"""The hardware that a timing was taken on."""

import platform
import re
from pathlib import Path

from joblib import cpu_count

from hetero.compute.memory import installed_memory


def describe_machine() -> str:
    processors = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.+)", processors.read_text()) if processors.exists() else None
    processor = named[1] if named else platform.processor() or platform.machine()
    return (
        f"{processor}, {cpu_count()} cores, {installed_memory() / 2**30:.0f} GiB, "
        f"{platform.system()}, Python {platform.python_version()}"
    )
