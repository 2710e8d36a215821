"""Paths as users write them."""

import os
from pathlib import Path

from hetero.errors import DataWarning, warn_of


def user_path(written: str | os.PathLike[str], within: Path = Path()) -> Path:
    """With `~` as the home folder. Any other relative path starts from `within`.

    Releases took it as an ordinary name, so what they stored in a folder named `~` is still found there.
    """
    path = Path(written)
    if path.parts[:1] != ("~",):
        return within / path
    literal = (within / path).absolute()
    if not os.fspath(written).startswith("~"):  # as in ./~/fit.zip
        return literal
    at_home = path.expanduser()
    if literal.exists() and not at_home.exists():
        message = f"There is no {at_home}, so {path} means {literal}, in a folder named '~'. Move it out of there."
        warn_of([DataWarning(message)], stacklevel=4)
        return literal
    return at_home
