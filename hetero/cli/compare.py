# mypy: disable-error-code="valid-type"
"""`hetero compare`."""

from dataclasses import dataclass

import typer

from hetero.cli.inputs import DATA_ARGUMENT, METHODS_HELP, PanelOptions, load_methods, load_problem
from hetero.cli.options import command, option
from hetero.cli.output import say, with_warnings


@dataclass(frozen=True, kw_only=True)
class CompareOptions(PanelOptions):
    methods: option(str, METHODS_HELP, "Methods") = None
    holdout: option(float, "Share of each consumer's last occasions to score. Default: 0.2.", "Methods") = None


@command(CompareOptions, DATA_ARGUMENT)
def compare(source: str | None, options: CompareOptions) -> None:
    """Fit every method to a panel and show them side by side.

    Example: hetero compare data.csv --consumer id --occasion chid --product alt --choice choice
    --utility "pf + cl + loc" --random "pf + cl" --methods logit,hs,css --set css.groups=4 --out results/
    """
    from hetero.data.writing import prepare_folder
    from hetero.report import records, text
    from hetero.report.folder import RESULT_FILES, write_results
    from hetero.studies import comparison

    methods = load_methods(options.methods, options, options.seed)
    model, panel, heading = load_problem(source, options)
    if options.out is not None:
        prepare_folder(options.out, RESULT_FILES, bool(options.overwrite))
    holdout = 0.2 if options.holdout is None else options.holdout
    result = comparison.compare(model, panel, methods, holdout=holdout)
    summary = text.with_heading(heading, text.comparison_text(result))
    print(records.as_json(records.comparison_record(result)) if options.json else summary)
    if options.out is not None:
        write_results(options.out, with_warnings(summary, result.warnings), result.fits, result.table)
        say(f"Results are in {options.out}")
    if (result.table["error"] != "").any():
        raise typer.Exit(1)
