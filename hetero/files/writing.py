"""Writing files so that a crash leaves no half of one, and nothing is replaced unasked."""

import os
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from hetero.errors import DataError, listing, setting


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` once it is complete and on disk."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}, which is as it was: {error.strerror or error}") from None
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def replacing(folder: Path, names: Iterable[str]) -> Iterator[Path]:
    """Yields a scratch folder. Once all its files are complete, they take the place of `names` in `folder`.

    An earlier file that has no successor goes too, since it would pass for a result of this run.
    """
    with tempfile.TemporaryDirectory(".partial", ".", folder) as name:
        scratch = Path(name)
        try:
            yield scratch
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise OSError(error.errno, f"Cannot write to {folder}, which is as it was: {reason}") from None
        written = [path.name for path in scratch.iterdir()]
        with _uninterrupted():
            for stale in set(names) - set(written):
                (folder / stale).unlink(missing_ok=True)
            for own in written:
                (scratch / own).replace(folder / own)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the end."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed: list[int] = []
    before = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, before)
    if pressed:
        raise KeyboardInterrupt


def write_text(path: Path, text: str) -> None:
    with atomically(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")


def prepare_file(path: Path, overwrite: bool) -> Path:
    if path.is_dir() or (path.exists() and not overwrite):
        raise DataError(f"{path} exists. Choose another name, or replace a file with {setting('overwrite', True)}.")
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
        raise DataError(
            f"{folder} already holds {listing(existing)}. Choose another folder, or add --overwrite to give those up."
        )
