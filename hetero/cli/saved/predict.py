# mypy: disable-error-code="valid-type"
"""`hetero predict`."""

from dataclasses import dataclass, replace
from pathlib import Path

from hetero.cli.data_files import DataOptions, read_data, read_file
from hetero.cli.options import command, option
from hetero.cli.output import say
from hetero.cli.saved.answer import FIT_ARGUMENT, prepare_output, saved_fit
from hetero.errors import ModelError


@dataclass(frozen=True, kw_only=True)
class PredictOptions(DataOptions):
    fit: option(Path, FIT_ARGUMENT, "Model") = None
    write: option(Path, "CSV file for the probabilities. Default: print them.", "Output") = None
    overwrite: option(bool, "Replace that file.", "Output", "--overwrite") = None
    json: None = None


def _has_choices(path: Path, options: DataOptions) -> bool:
    """A study file names their column even if this table lacks it."""
    from hetero.files.archive import is_archive
    from hetero.files.column_names import name_in

    if options.choice is None or is_archive(path):
        return False
    frame = read_file(path, options)
    return name_in(frame, options.choice) in frame.columns


@command(PredictOptions, "A table, which needs no choices; a saved panel; or a study file (.toml).")
def predict(source: str | None, options: PredictOptions) -> None:
    """Give the probability of every alternative in a table, by a saved fit.

    Example: hetero predict new.csv --fit fit.zip --occasion chid --product alt --write probabilities.csv
    """
    from hetero import Panel
    from hetero.model.model import habit_columns
    from hetero.report.folder import write_csv
    from hetero.report.spreadsheets import as_csv

    path = options.data if source is None else Path(source)
    if options.fit is None or path is None:
        raise ModelError("Name a table and a saved fit, as in: hetero predict new.csv --fit fit.zip")
    fit = saved_fit(options.fit)
    prepare_output(source, options, options.write)
    if options.layout == "wide" and options.alternatives is None:
        options = replace(options, alternatives=list(fit._tables.products["product"].cat.categories))
    has_habit = bool(habit_columns(fit.model))  # which follows any choices in the table
    choice = options.choice if has_habit and _has_choices(path, options) else None
    if options.buys is not None:  # as in a study file. Its panel has an outside good
        options = replace(options, outside=True)
    if options.layout in (None, "long", "wide"):
        options = replace(options, best=None, worst=None, buys=None, count=None)
    panel = read_data(path, replace(options, choice=choice, rank=None), fit)
    if not isinstance(panel, Panel):
        raise ModelError(f"This command predicts consumers' choices, and the {options.layout} layout has none.")
    for note in panel.notes:
        say(note)
    if has_habit and not panel._tables.has_choices and not panel._tables.is_cross_section:
        say(
            "No choices were read, so all of a consumer's occasions follow their last fitted purchase, if any. To "
            "follow the table's own, name their column with --choice."
        )
    table = fit.predict(panel).assign(converged=fit.converged)
    table.insert(1, "occasion", [market[-1] if isinstance(market, tuple) else market for market in table.pop("market")])
    table = table if panel._tables.has_consumer_ids else table.drop(columns="consumer")
    if options.write is None:
        print(as_csv(table, index=False), end="")
        return
    write_csv(options.write, table, index=False, overwrite=bool(options.overwrite))
    say(f"The probabilities are in {options.write}")
