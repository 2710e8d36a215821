"""Writing files so that a crash leaves no half of one, and nothing is replaced unasked."""

import os
import shutil
import signal
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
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
        scratch = Path(name, "new")
        scratch.mkdir()
        try:
            yield scratch
        except OSError as error:
            raise OSError(error.errno, f"Cannot write to {folder}, which is as it was: {_reason(error)}") from None
        with _uninterrupted():
            _swap(scratch, folder, names)


def _swap(scratch: Path, folder: Path, names: Iterable[str]) -> None:
    """All earlier files step aside before any new one comes, so that every move can be undone."""
    written, aside = sorted(path.name for path in scratch.iterdir()), first_free(folder, "earlier-run")
    earlier = [name for name in dict.fromkeys([*names, *written]) if os.path.lexists(folder / name)]
    moves = [(folder / name, aside / name) for name in earlier] + [(scratch / name, folder / name) for name in written]
    aside.mkdir()
    for done, (source, target) in enumerate(moves):
        try:
            if source.parent == folder and source.is_dir():
                raise IsADirectoryError("it is a folder")
            source.replace(target)
        except OSError as error:
            state = _undone(moves[:done], aside)
            kept = scratch.replace(first_free(folder, "new-run"))
            raise OSError(
                error.errno,
                f"Cannot replace {folder / source.name}: {_reason(error)}. {state} The new results are in {kept}. If "
                "another program has that file open, close it and move them up.",
            ) from None
    shutil.rmtree(aside, ignore_errors=True)


def _undone(moves: list[tuple[Path, Path]], aside: Path) -> str:
    try:
        for source, target in reversed(moves):
            target.replace(source)
    except OSError as error:
        return f"Nor can {target} be moved back ({_reason(error)}), so some earlier files are in {aside}."
    aside.rmdir()
    return "The earlier results are as they were."


def _reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)


def first_free(folder: Path, stem: str, suffix: str = "") -> Path:
    names = (folder / f"{stem}{f'-{number}' * (number > 1)}{suffix}" for number in count(1))
    return next(name for name in names if not name.exists())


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
