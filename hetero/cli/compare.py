# mypy: disable-error-code="valid-type"
"""`hetero compare`."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from hetero.cli.demo import MERGER, WEEK, demo, demo_in_steps, is_demo
from hetero.cli.inputs import DATA_ARGUMENT, load_compared_methods, load_problem
from hetero.cli.options import command, option, spare_inputs
from hetero.cli.output import command_line, replacing_results, say, show, with_warnings
from hetero.cli.scenarios import (
    ScenarioOptions,
    check_scenarios,
    horizon_record,
    is_wanted,
    market_options,
    stated_scenarios,
)
from hetero.errors import DataError
from hetero.files.writing import first_free, prepare_folder, taking_turns, write_text

if TYPE_CHECKING:
    from hetero import Report


@dataclass(frozen=True, kw_only=True)
class CompareOptions(ScenarioOptions):
    holdout: option(float, "Share of each consumer's last occasions to score. Default: 0.2.", "Methods") = None
    folds: option(int, "Cross-validate in this many folds, for known and for new consumers.", "Methods") = None
    scheduler: option(str, "Address of a Dask scheduler for the held-out fits.", "Methods") = None


@command(CompareOptions, DATA_ARGUMENT, several_models=True)
def compare(source: str | None, options: CompareOptions) -> None:
    """Fit every method to a panel and show them side by side. A study file may hold several models.

    Example: hetero compare data.csv --consumer id --occasion chid --product alt --choice choice
    --utility "pf + cl + loc" --random "pf + cl" --methods logit,hs,css --set css.groups=4 --out results/
    """
    holdout = 0.2 if options.holdout is None else options.holdout
    scenarios = stated_scenarios(options) if is_wanted(options) else None
    is_brief = is_demo(source, options) and scenarios is None
    if is_brief:
        scenarios = MERGER
        options = replace(options, market=WEEK)
    run_comparison(
        partial(demo_in_steps, options) if is_brief else loader(source, options),
        options,
        holdout,
        scenarios,
        source=source,
        folds=options.folds,
        scheduler=options.scheduler,
        is_brief=is_brief,
    )


def loader(source: str | None, options: ScenarioOptions) -> Callable[[], tuple[Any, ...]]:
    return partial(demo, options) if is_demo(source, options) else partial(load_problem, source, options)


def run_comparison(
    load: Callable[[], tuple[Any, ...]],
    options: ScenarioOptions,
    holdout: float,
    scenarios: dict[str, Any] | None,
    *,
    source: str | None = None,
    folds: int | None = None,
    scheduler: str | None = None,
    only_price: bool = False,
    is_brief: bool = False,
    waiting: dict[str, Path] | None = None,
) -> None:
    """`load` gives the models, the panel, their origin and perhaps the methods.

    Elasticities are printed unless `scenarios` is None. `is_brief` prints the one scenario in the table of methods
    alone. `waiting` has files, by the names that they take once the results are whole.
    """
    from hetero.comparison import compare as comparison
    from hetero.progress import showing_progress
    from hetero.report import records, text
    from hetero.report.counterfactuals import counterfactual_text
    from hetero.report.document import Report
    from hetero.report.folder import RESULT_FILES, write_results
    from hetero.report.screen import comparison_text

    methods = load_compared_methods(options.methods, options)
    model, panel, origin, *demo_methods = load()
    if demo_methods:
        (methods,) = demo_methods
    if options.out is not None:
        spare_inputs(source, options, [options.out / name for name in RESULT_FILES])
        prepare_folder(options.out, RESULT_FILES, bool(options.overwrite))
    if scenarios is not None:
        check_scenarios(model, panel, scenarios, options)
    result = comparison.compare(
        model,
        panel,
        methods,
        holdout=holdout,
        folds=1 if folds is None else folds,
        seed=options.seed or 0,
        scheduler=scheduler,
    )
    out = options.out
    if result._interrupted and out is not None and any((out / name).exists() for name in RESULT_FILES):
        out = first_free(out, "interrupted")  # a part must not replace a whole
        prepare_folder(out, (), False)
    with showing_progress():
        report = Report(result, scenarios, title=origin, **market_options(options))
    report._command = command_line()

    markets = report._markets if scenarios is not None else None

    def as_text(verbose: bool) -> str:
        parts = [comparison_text(result, markets, verbose=verbose, only_price=only_price, with_scenario=is_brief)]
        if markets is not None and (verbose or not is_brief):
            parts.append(
                counterfactual_text(markets, result._full_fits, partial(text.aligned_by_model, result), verbose)
            )
        return text.with_heading(text.heading(origin, model, panel), "\n\n".join(parts))

    tables = {} if markets is None else report._market_tables
    record = records.comparison_record(result) | records.table_records(tables) | {"warnings": report._doubts}
    if markets is not None:
        record |= horizon_record(result._full_fits, options.horizon)
    show(records.as_json(record) if options.json else as_text(bool(options.verbose)))
    if out is not None:
        tables["comparison"] = result.table
        if panel.sample_flow is not None:
            tables["sample_flow"] = panel.sample_flow
        arriving = waiting if waiting is not None and out == options.out else {}
        with replacing_results(out, RESULT_FILES, options.overwrite and not result._interrupted) as folder:
            write_results(folder, with_warnings(as_text(True), report._doubts), result._full_fits, tables)
            if options.report is not False:
                report.save(folder / "report.html")
            for name, path in arriving.items():
                shutil.copyfile(path, folder / name)
        for path in arriving.values():
            with suppress(OSError):  # a copy that Excel holds open can stay
                path.unlink()
        say(f"Results are in {out}")
        if options.report is not False:
            say(f"The report is {(out / 'report.html').resolve()}")
    elif options.report is not False:
        _save_here(report)
    if result._interrupted:
        raise typer.Exit(130)
    if any((table["error"] != "").any() for table in (result.table, tables.get("scenarios", result.table))):
        raise typer.Exit(1)


def _save_here(report: "Report") -> None:
    """The printed results stand even if this fails."""
    try:
        prepare_folder(Path(), (), False)
        page = report._html()
        with taking_turns(Path()):
            path = first_free(Path(), "hetero-report", ".html")
            write_text(path, page)
    except (DataError, OSError) as error:
        say(f"Warning: There is no report. {error}")
    else:
        say(f"The report is {path.resolve()}")
