"""Writing files so that a crash leaves no half of one, and nothing is replaced unasked."""

import os
import shutil
import signal
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import chain, count
from pathlib import Path

from hetero.errors import DataError, listing, setting

_LOCK = ".hetero-lock"
_LONGEST_TURN = 10.0  # seconds; a turn is a few renames, so a lock that stays longer is a killed process's


def _scratch_in(folder: Path) -> Path:
    """A name that is not taken.

    `tempfile` will not do on Windows. What is moved out of its folders stays closed to everybody but the owner, and in
    a folder that cannot be written it tries new names for hours.
    """
    return folder / f".{uuid.uuid4().hex}.partial"


@contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Inside, no other run takes a name in `folder`. The lock is a folder: every file system makes one in one step."""
    lock = folder / _LOCK
    deadline = time.monotonic() + _LONGEST_TURN
    while time.monotonic() < deadline:
        try:
            lock.mkdir()
            break
        except (FileExistsError, PermissionError):  # Windows gives the second while a lock is being removed
            time.sleep(0.01)
    try:
        yield
    finally:
        with suppress(OSError):
            lock.rmdir()


@contextmanager
def atomically(path: Path, overwrite: bool = True) -> Iterator[Path]:
    """Yields a scratch path, which becomes `path` once it is complete and on disk.

    Without `overwrite`, a file that has appeared since `prepare_file` stays, and the new one is kept beside it.
    """
    scratch = _scratch_in(path.parent)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if overwrite:
            scratch.replace(path)
            return
        with taking_turns(path.parent):
            kept = scratch.replace(first_free(path.parent, path.stem, path.suffix))
        if kept != path:
            raise DataError(f"Another run wrote {path} in the meantime, and that stays. The new file is {kept}.")
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}, which is as it was: {_reason(error)}") from None
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def replacing(folder: Path, names: Iterable[str], overwrite: bool = True) -> Iterator[Path]:
    """Yields a scratch folder. Once all its files are complete, they take the place of `names` in `folder`.

    An earlier file that has no successor goes too, since it would pass for a result of this run. Without
    `overwrite`, files that have appeared since `prepare_folder` stay, and the new ones are kept in a subfolder.
    """
    scratch = _scratch_in(folder)
    scratch.mkdir()
    try:
        try:
            yield scratch
        except OSError as error:
            raise OSError(error.errno, f"Cannot write to {folder}, which is as it was: {_reason(error)}") from None
        with _uninterrupted(), taking_turns(folder):
            _swap(scratch, folder, names, overwrite)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _swap(scratch: Path, folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """All earlier files step aside before any new one comes, so that every move can be undone."""
    written = sorted(path.name for path in scratch.iterdir())
    aside = first_free(folder, "earlier-run")
    earlier = [name for name in dict.fromkeys([*names, *written]) if os.path.lexists(folder / name)]
    if earlier and not overwrite:
        kept = scratch.replace(first_free(folder, "new-run"))
        raise DataError(
            f"Another run wrote {listing(earlier, 2)} to {folder} in the meantime, and those stay. The new results are "
            f"in {kept}."
        )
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
    numbered = (f"{stem}-{number}{suffix}" for number in count(2))
    return next(folder / name for name in chain([stem + suffix], numbered) if not (folder / name).exists())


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


def write_text(path: Path, text: str, overwrite: bool = True) -> None:
    with atomically(path, overwrite) as scratch:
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
        probe = _scratch_in(folder)
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise DataError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another.") from None
    existing = [name for name in names if (folder / name).exists()]
    if existing and not overwrite:
        raise DataError(
            f"{folder} already holds {listing(existing)}. Choose another folder, or add --overwrite to give those up."
        )
