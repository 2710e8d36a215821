# mypy: disable-error-code="valid-type"
"""What these commands share: opening the fit, and giving an answer as text, JSON or a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hetero.cli.options import Options, option, spare_inputs
from hetero.cli.output import say, show
from hetero.errors import ModelError, warn_of

if TYPE_CHECKING:
    import pandas as pd

    from hetero import Fit
    from hetero.files.text_tables import TextRows

FIT_ARGUMENT = "The file that hetero fit --save wrote."


@dataclass(frozen=True, kw_only=True)
class AnswerOptions(Options):
    fit: option(Path, FIT_ARGUMENT, "Model") = None
    write: option(Path, "CSV file for the table.", "Output") = None
    overwrite: option(bool, "Replace that file.", "Output", "--overwrite") = None
    set: None = None


def saved_fit(path: Path) -> "Fit":
    """Whoever uses it may not have seen its warnings, so they are repeated."""
    from hetero import Fit, load

    if not isinstance(fit := load(path), Fit):
        raise ModelError(f"{path} is a saved panel, and no fit. Make one with hetero fit --save.")
    warn_of(fit.warnings)
    return fit


def opened(source: str | None, options: AnswerOptions) -> "Fit":
    """The fit of a command that takes it as its argument, or as an option. Any file to write is checked first."""
    if (source is None) == (options.fit is None):
        raise ModelError("Name one saved fit, as the argument or with --fit. Make one with hetero fit --save fit.zip")
    prepare_output(source, options, options.write)
    return saved_fit(options.fit if source is None else Path(source))


def prepare_output(source: str | None, options: Any, path: Path | None) -> None:
    from hetero.files.writing import prepare_file

    spare_inputs(source, options, [path])
    if path is not None:
        prepare_file(path, bool(options.overwrite))


def give(
    fit: "Fit",
    options: AnswerOptions,
    tables: dict[str, "pd.DataFrame"],
    rows: "TextRows",
    *remarks: str,
    more: dict[str, Any] | None = None,
) -> None:
    """The first of the `tables` goes into a file, and all into JSON. `rows` and `remarks` are their text."""
    from hetero.files.text_tables import aligned
    from hetero.report import records
    from hetero.report.folder import write_csv
    from hetero.report.text import paragraph
    from hetero.results.marks import bias_footnotes, bias_mark, status_of

    status = (more or {}) | status_of(fit)
    if options.write is not None:
        name, table = next(iter(tables.items()))
        write_csv(options.write, table.assign(**status), with_digits=True, overwrite=bool(options.overwrite))
        say(f"The table of {name.replace('_', ' ')} is in {options.write}")
    if options.json:
        show(records.as_json(records.table_records(tables) | status))
        return
    corner, first, *others = rows[0]
    header = [corner if fit.converged else "NOT CONVERGED", first + bias_mark(fit), *others]
    show("\n\n".join([aligned([header, *rows[1:]]), *map(paragraph, [*remarks, *bias_footnotes([fit])])]))
