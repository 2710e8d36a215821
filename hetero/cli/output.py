"""Results go to standard output, and everything else to standard error."""

import sys
from collections.abc import Iterable


def say(message: str) -> None:
    print(message, file=sys.stderr)


def with_warnings(text: str, warnings: Iterable[Warning]) -> str:
    """For a file, which must carry the warnings that a terminal shows on standard error."""
    return "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
