"""Results go to standard output, and everything else to standard error."""

import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hetero.errors import shell_word

_arguments: list[str] = []


def remember(arguments: list[str]) -> None:
    _arguments[:] = arguments


def command_line() -> str:
    return " ".join(map(shell_word, ["hetero", *_arguments]))


def show(text: str) -> None:
    """A reader that has gone, as `head` does, must not cost the files that are still to be written."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(message: str) -> None:
    print(message, file=sys.stderr)


@contextmanager
def replacing_results(folder: Path, names: Sequence[str], overwrite: bool | None) -> Iterator[Path]:
    """As `replacing`, and says which files went without a successor."""
    from hetero.files.writing import replacing

    earlier = [name for name in names if (folder / name).exists()]
    with replacing(folder, names, bool(overwrite)) as scratch:
        yield scratch
    if removed := [name for name in earlier if not (folder / name).exists()]:
        say(f"Removed from {folder}, since they would pass for results of this run: {', '.join(removed)}")


def with_warnings(text: str, warnings: Iterable[Warning]) -> str:
    """For a file, which must carry the warnings that a terminal shows on standard error."""
    return "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
