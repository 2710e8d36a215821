"""A study file's tables `[models.LABEL]`."""

from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from hetero.cli.output import say
from hetero.errors import ModelError, naming_model, suggestion

KEY = "models"
_EXAMPLE = '[models.brands] with utility = "price + C(brand)"'


def model_keys() -> dict[str, str]:
    """For each argument of a model, its option. `--costs` is taken: it names a column of known costs."""
    from hetero.model.model import Model

    return {argument.name: "cost_formula" if argument.name == "costs" else argument.name for argument in fields(Model)}


def holds_models(key: str, value: object) -> bool:
    """A table `models` that names a `method` tunes the method with that label, as any other table does."""
    return key == KEY and not (isinstance(value, dict) and isinstance(value.get("method"), str))


def model_tables(
    tables: object, path: Path, checked: Callable[[str, Any], Any], overridden: dict[str, Any]
) -> dict[str, dict[str, Any]]:
    """Each model's own options, without those that the command line has `overridden`. An empty text becomes None."""
    if not isinstance(tables, dict) or not tables:
        raise ModelError(f"In {path}, {KEY} must hold a table for each model, such as {_EXAMPLE}.")
    known = [*model_keys().values(), "methods"]
    models = {}
    for label, table in tables.items():
        if not isinstance(table, dict):
            raise ModelError(
                f"In {path}, {KEY}.{label} must be a model's table, such as {_EXAMPLE}. A key for all models goes at "
                "the top of the file."
            )
        with naming_model(label):
            for key in table:
                if key not in known:
                    raise ModelError(f"{path} gives it the unknown key '{key}'. {suggestion(key, known)}")
            values = {key: checked(key, value) for key, value in table.items()}
        models[label] = {key: None if value == "" else value for key, value in values.items() if key not in overridden}
    return models


def mention_unused_utility(path: Path, tables: dict[str, dict[str, Any]], utility: object) -> None:
    """Someone who adds a table to a study may expect its top-level model to be compared as well."""
    if utility is not None and all(table.get("utility", utility) != utility for table in tables.values()):
        say(
            f"Only the models in [{KEY}] of {path} are compared, and none has the top-level utility. To compare that "
            f"too, add an empty table such as [{KEY}.base]."
        )


def require_top_level_model(path: Path, utility: str | None) -> None:
    """For a command that takes one model."""
    if utility is None:
        raise ModelError(
            f"This command takes one model, and {path} has only those in [{KEY}], which are for hetero compare, "
            "counterfactual and nielsen. State one with --utility, or with utility at the top of the file."
        )
    say(f"This command takes one model: it uses the top-level one, and none of those in [{KEY}] of {path}.")
