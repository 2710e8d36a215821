"""A fit on disk, with all that its predictions, markets and standard errors need."""

from collections.abc import Callable
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path
from typing import Any

from hetero.data.objects import Packer, is_registered, register, unpack
from hetero.data.panel import Panel
from hetero.data.tables import Records, Tables
from hetero.files.archive import write_archive
from hetero.inference.influence import Linearised
from hetero.inference.population import Estimates, Shift
from hetero.likelihood.type_table import Table
from hetero.model.encoding import Encoding, Traits
from hetero.model.model import Model
from hetero.results.effects import Effects
from hetero.results.response import Response
from hetero.results.second_step import SecondStep
from hetero.results.tastes import ShareModel, Tastes

FORMAT = 1

register(
    {
        "effects": Effects,
        "encoding": Encoding,
        "estimates": Estimates,
        "linearised": Linearised,
        "model": Model,
        "panel": Panel,
        "records": Records,
        "response": Response,
        "second step": SecondStep,
        "share model": ShareModel,
        "shift": Shift,
        "table": Table,
        "tables": Tables,
        "tastes": Tastes,
        "traits": Traits,
    }
)


def write_fit(fit: Any, path: Path) -> None:
    values = {own.name: getattr(fit, own.name) for own in fields(fit)}
    # Row by row, since its values mix counts, fractions and tuples.
    values["tuning"] = list(map(tuple, fit.tuning.to_numpy(dtype=object)))
    values["_estimator"] = fit._estimator if is_registered(fit._estimator) else None
    packer = Packer()
    manifest = {"kind": "fit", "format": FORMAT, "written_by": version("hetero"), "fit": packer.pack(values)}
    write_archive(path, manifest | {"objects": packer.objects}, packer.files)


def read_fields(manifest: dict[str, Any], read: Callable[[str], bytes]) -> dict[str, Any]:
    return dict(unpack(manifest["fit"], manifest["objects"], read))
