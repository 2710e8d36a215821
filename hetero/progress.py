"""Progress bars on standard error, drawn only on a terminal and only inside `showing_progress`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_displays: list[Progress] = []  # at most one, since there is one terminal
_studies: list[None] = []  # one for each fit that runs as part of something larger


@contextmanager
def showing_progress(wanted: bool = True) -> Iterator[None]:
    console = Console(stderr=True)
    is_main = threading.current_thread() is threading.main_thread()  # fits on several threads would share one terminal
    if not wanted or _displays or _studies or not is_main or not console.is_terminal:
        yield
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        _displays.append(display)
        try:
            yield
        finally:
            _displays.remove(display)


@contextmanager
def within_a_study() -> Iterator[None]:
    """The study decides whether there are bars, so a fit opens no display of its own."""
    _studies.append(None)
    try:
        yield
    finally:
        _studies.pop()


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """A bar that lasts as long as the block. Call the yielded function after each of `total` steps."""
    if not _displays:
        yield lambda: None
        return
    display = _displays[0]
    bar = display.add_task(description, total=total)
    try:
        yield lambda: display.advance(bar)
    finally:
        display.remove_task(bar)
