"""The public `load`."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import hetero.runs.registry  # noqa: F401  (the estimators register themselves as stored classes)
from hetero.blp.fit import GMMFit
from hetero.data import panel_file as panels
from hetero.data.panel import Panel
from hetero.estimators.core.tuning import Trial, tuning_table
from hetero.files.archive import read_archive
from hetero.model.formula import parse
from hetero.results import storage as fits
from hetero.results.fit import Fit


def load(path: str | PathLike[str]) -> Any:
    """Opens what `Panel.save` or `Fit.save` wrote. No code in the file is run."""
    return read_archive(Path(path), {("panel", panels.FORMAT): _panel, ("fit", fits.FORMAT): _fit})


def _panel(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Panel:
    return Panel(panels.read_tables(manifest, read))


def _fit(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Fit:
    values = fits.read_fields(manifest, read)
    values["tuning"] = tuning_table([Trial(*row) for row in values["tuning"]])
    fit = GMMFit(**values) if "_fitted" in values else Fit(**values)
    shares = fit._tastes.share_model
    for traits in (*fit._tastes.encoding.traits, *([] if shares is None else [shares.traits])):
        parse(traits.formula, "demographics")  # the model has checked its own formulas
    return fit
