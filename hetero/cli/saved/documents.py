# mypy: disable-error-code="valid-type"
"""`hetero report` and `hetero table`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import typer

from hetero.cli.options import as_pairs, command, option, spare_inputs, split_terms
from hetero.cli.output import command_line, say, show
from hetero.cli.saved.answer import FIT_ARGUMENT, AnswerOptions, opened, prepare_output, saved_fit
from hetero.errors import ModelError, listing


@dataclass(frozen=True, kw_only=True)
class ReportOptions(AnswerOptions):
    write: option(Path, "The HTML file. Default: the first free name from hetero-report.html on.", "Output") = None
    title: option(str, "The page's heading. Default: the method's name.", "Output") = None
    json: None = None


@command(ReportOptions, FIT_ARGUMENT)
def report(source: str | None, options: ReportOptions) -> None:
    """Write the report of one saved fit.

    Example: hetero report fit.zip --write report.html
    """
    from hetero.files.writing import first_free
    from hetero.progress import showing_progress
    from hetero.report.document import Report

    if options.write is None:
        options = replace(options, write=first_free(Path(), "hetero-report", ".html"), overwrite=False)
    fit = opened(source, options)
    with showing_progress():
        page = Report(fit, title=options.title or fit._info.title)
    page._command = command_line()
    page.save(options.write, overwrite=bool(options.overwrite))
    show(repr(page))
    say(f"The report is {options.write.resolve()}")


def table(
    fits: Annotated[list[Path], typer.Argument(help="Files that hetero fit --save wrote.", show_default=False)],
    names: option(str, "Of the columns, with commas between. Default: the methods'.") = None,
    title: option(str, "The caption.") = None,
    drop: option(str, "Rows to leave out, as in C(product),AIC.") = None,
    rename: option(str, "New names for rows, as in tt=Time,tc=Cost.") = None,
    stars: option(bool, "Mark the means by their p values.", None, "--stars") = None,
    write: option(Path, "A file that ends in .tex, .md or .txt. Default: print the table.") = None,
    overwrite: option(bool, "Replace that file.", None, "--overwrite") = None,
) -> None:
    """Set saved fits side by side, for a paper.

    Example: hetero table logit.zip mixed.zip --drop "C(product)" --stars --write estimates.tex
    """
    from hetero.files.paths import user_path
    from hetero.files.writing import write_text
    from hetero.report import fit_table

    fits = [user_path(path) for path in fits]
    write = None if write is None else user_path(write)
    forms = {".tex": fit_table.FitTable.to_latex, ".md": fit_table.FitTable.to_markdown, ".txt": repr}
    if write is not None and write.suffix.lower() not in forms:
        raise ModelError(f"--write takes a file that ends in {listing(forms)}, not '{write}'.")
    headings = None if names is None else split_terms(names)
    if headings is not None and not len(set(headings)) == len(headings) == len(fits):
        raise ModelError(f"--names needs {len(fits)} different name(s), one for each fit.")
    options = AnswerOptions(overwrite=overwrite)
    for path in fits:
        spare_inputs(str(path), options, [write])
    prepare_output(None, options, write)
    loaded = list(map(saved_fit, fits))
    made = fit_table.table(
        loaded if headings is None else dict(zip(headings, loaded, strict=True)),
        title=title or "Estimates",
        drop=() if drop is None else split_terms(drop),
        rename=None if rename is None else as_pairs("rename", rename, "tt=Time,tc=Cost"),
        stars=bool(stars),
    )
    if write is None:
        show(repr(made))
        return
    write_text(write, forms[write.suffix.lower()](made), bool(overwrite))
    say(f"The table is in {write}")
