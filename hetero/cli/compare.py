# mypy: disable-error-code="valid-type"
"""`hetero compare`."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from hetero.cli.inputs import DATA_ARGUMENT, load_methods, load_problem
from hetero.cli.options import command, option
from hetero.cli.output import command_line, say, with_warnings
from hetero.cli.scenarios import ScenarioOptions, check_scenarios, is_wanted, market_options, stated_scenarios
from hetero.errors import DataError

if TYPE_CHECKING:
    from hetero import Model, Panel, Report


@dataclass(frozen=True, kw_only=True)
class CompareOptions(ScenarioOptions):
    holdout: option(float, "Share of each consumer's last occasions to score. Default: 0.2.", "Methods") = None
    folds: option(int, "Cross-validate in this many folds, for known and for new consumers.", "Methods") = None


@command(CompareOptions, DATA_ARGUMENT)
def compare(source: str | None, options: CompareOptions) -> None:
    """Fit every method to a panel and show them side by side.

    Example: hetero compare data.csv --consumer id --occasion chid --product alt --choice choice
    --utility "pf + cl + loc" --random "pf + cl" --methods logit,hs,css --set css.groups=4 --out results/
    """
    holdout = 0.2 if options.holdout is None else options.holdout
    scenarios = stated_scenarios(options) if is_wanted(options) else None
    run_comparison(lambda: load_problem(source, options), options, holdout, scenarios, folds=options.folds)


def run_comparison(
    load: Callable[[], tuple["Model", "Panel", str]],
    options: ScenarioOptions,
    holdout: float,
    scenarios: dict[str, Any] | None,
    *,
    folds: int | None = None,
    only_price: bool = False,
) -> None:
    """`load` gives the model, the panel and their origin. Elasticities are printed unless `scenarios` is None."""
    from hetero.data.writing import prepare_folder
    from hetero.progress import showing_progress
    from hetero.report import records, text
    from hetero.report.counterfactuals import counterfactual_text
    from hetero.report.document import Report
    from hetero.report.folder import RESULT_FILES, write_results
    from hetero.studies import comparison

    methods = load_methods(options.methods, options, options.seed)
    model, panel, origin = load()
    if options.out is not None:
        prepare_folder(options.out, RESULT_FILES, bool(options.overwrite))
    if scenarios is not None:
        check_scenarios(model, panel, scenarios, options)
    result = comparison.compare(
        model, panel, methods, holdout=holdout, folds=1 if folds is None else folds, seed=options.seed or 0
    )
    with showing_progress():
        report = Report(result, scenarios, title=origin, **market_options(options))
    report._command = command_line()

    markets = report._markets if scenarios is not None else None
    parts = [text.comparison_text(result, only_price=only_price)]
    parts += [] if markets is None else [counterfactual_text(markets, result.fits)]
    summary = text.with_heading(text.heading(origin, model, panel), "\n\n".join(parts))
    tables = {} if markets is None else report._market_tables
    record = records.comparison_record(result) | records.table_records(tables) | {"warnings": report._doubts}
    print(records.as_json(record) if options.json else summary, flush=True)
    if options.out is not None:
        tables["comparison"] = result.table
        if panel.sample_flow is not None:
            tables["sample_flow"] = panel.sample_flow
        write_results(options.out, with_warnings(summary, report._doubts), result.fits, tables)
        say(f"Results are in {options.out}")
    if options.report is not False:
        _save(report, options.out)
    if any((table["error"] != "").any() for table in (result.table, tables.get("scenarios", result.table))):
        raise typer.Exit(1)


def _save(report: "Report", folder: Path | None) -> None:
    """Without a folder, under the first free name here. The printed results stand even if that fails."""
    names = (Path(f"hetero-report{f'-{number}' * (number > 1)}.html") for number in count(1))
    path = next(name for name in names if not name.exists()) if folder is None else folder / "report.html"
    try:
        report.save(path)
    except DataError as error:
        if folder is not None:
            raise
        say(f"Warning: There is no report. {error}")
    else:
        say(f"The report is {path.resolve()}")
