"""Results go to standard output, and everything else to standard error."""

import shlex
import sys
from collections.abc import Iterable

_arguments: list[str] = []


def remember(arguments: list[str]) -> None:
    _arguments[:] = arguments


def command_line() -> str:
    return shlex.join(["hetero", *_arguments])


def say(message: str) -> None:
    print(message, file=sys.stderr)


def with_warnings(text: str, warnings: Iterable[Warning]) -> str:
    """For a file, which must carry the warnings that a terminal shows on standard error."""
    return "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
