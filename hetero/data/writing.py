"""Writing files so that a crash leaves no half of one, and nothing is replaced unasked."""

import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hetero.errors import DataError, listing


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` once it is complete and on disk."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def prepare_file(path: Path, overwrite: bool) -> Path:
    if path.is_dir() or (path.exists() and not overwrite):
        raise DataError(f"{path} exists. Choose another name, or pass overwrite=True to replace a file.")
    prepare_folder(path.parent, (), overwrite)
    return path


def prepare_folder(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Finds out before the work starts whether these files can be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None
    existing = [name for name in names if (folder / name).exists()]
    if existing and not overwrite:
        raise DataError(f"{folder} already holds {listing(existing)}. Choose another folder, or add --overwrite.")
