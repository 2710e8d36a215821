"""How much work this machine can hold."""

import os


def installed_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 16e9


def usable_memory() -> float:
    return 0.75 * installed_memory()
