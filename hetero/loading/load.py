"""The public `load`."""

from collections.abc import Callable
from os import PathLike
from typing import Any

from hetero.data.panel import Panel
from hetero.data.panel_file import read_tables
from hetero.files.archive import Reader, read_archive
from hetero.files.paths import user_path
from hetero.loading import fit_format_1, fit_format_2, fit_format_3


def _panel(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Panel:
    return Panel(read_tables(manifest, read))


_READERS: dict[tuple[str, int], Reader] = {
    ("panel", 1): _panel,
    ("panel", 2): _panel,
    ("panel", 3): _panel,
    ("fit", 1): fit_format_1.read_fit,
    ("fit", 2): fit_format_2.read_fit,
    ("fit", 3): fit_format_3.read_fit,
}


def load(path: str | PathLike[str]) -> Any:
    """Opens what `Panel.save` or `Fit.save` wrote, in this or any earlier release. No code in the file is run.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Panel or Fit

    Examples
    --------
    >>> import hetero
    >>> hetero.datasets.soft_drinks().save("panel.zip")
    >>> hetero.load("panel.zip").n_consumers
    257
    """
    return read_archive(user_path(path), _READERS)
