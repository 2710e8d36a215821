"""Progress bars, drawn only on a terminal or in a notebook, and only inside `showing_progress`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_REDRAW_SECONDS = 0.5

_displays: list[Progress] = []  # at most one, since there is one terminal
_studies: list[None] = []  # one for each fit that runs as part of something larger


@contextmanager
def showing_progress(wanted: bool = True) -> Iterator[None]:
    console = Console(stderr=True)
    is_main = threading.current_thread() is threading.main_thread()  # fits on several threads would share one terminal
    if not wanted or _displays or _studies or not is_main or not (console.is_terminal or console.is_jupyter):
        yield
        return
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    display = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with _in_a_notebook(display) if console.is_jupyter else display:
        _displays.append(display)
        try:
            yield
        finally:
            _displays.remove(display)


@contextmanager
def _in_a_notebook(bars: Progress) -> Iterator[None]:
    """Rich's own display would need ipywidgets. Quick work ends before the first drawing, and leaves no output."""
    from IPython.display import DisplayHandle

    finished = threading.Event()

    def keep_drawing() -> None:
        if finished.wait(_REDRAW_SECONDS):
            return
        output = DisplayHandle()
        output.display(bars.make_tasks_table(bars.tasks))
        while not finished.wait(_REDRAW_SECONDS):
            output.update(bars.make_tasks_table(bars.tasks))
        output.update({"text/plain": ""}, raw=True)

    drawing = threading.Thread(target=keep_drawing, daemon=True)
    drawing.start()
    try:
        yield
    finally:
        finished.set()
        drawing.join()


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
