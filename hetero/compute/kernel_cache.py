"""Numba's disk cache, made to notice a change in anything that a kernel is compiled from.

On its own it watches only the kernel's file, though steps and constants from other files end up in the machine code.
"""

import hashlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from numba.core.caching import FunctionCache

# The options with which every kernel is compiled, and instructions that are not compiled functions.
_BASICS = [Path(__file__).with_name(name) for name in ("compiled.py", "lanes.py")]


class KernelCache(FunctionCache):
    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), fingerprint(self._py_func)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (ImportError, AttributeError):  # the index names an argument's class that has since moved
            self.flush()
            return None


def fingerprint(kernel: FunctionType) -> str:
    """Of the files of all compiled functions that it reaches, and of the constants that they read."""
    functions = [kernel]
    constants = []
    for function in functions:  # which grows on the way
        for value in _globals_used(function):
            if isinstance(called := getattr(value, "py_func", None), FunctionType) and called not in functions:
                functions.append(called)
            elif isinstance(value, int | float | tuple):
                constants.append(repr(value))
    digest = hashlib.sha256(" ".join(constants).encode())
    for path in sorted({*_BASICS, *(Path(inspect.getfile(function)) for function in functions)}):
        digest.update(path.read_bytes() if path.is_file() else b"")
    return digest.hexdigest()


def _globals_used(function: FunctionType) -> Iterator[Any]:
    names = list(_names(function.__code__))
    for value in (function.__globals__.get(name) for name in names):
        if inspect.ismodule(value):
            yield from (vars(value).get(name) for name in names)
        else:
            yield value


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for nested in code.co_consts:
        if isinstance(nested, CodeType):
            yield from _names(nested)
