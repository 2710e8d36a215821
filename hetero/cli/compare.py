# mypy: disable-error-code="valid-type"
"""`hetero compare`."""

from dataclasses import dataclass
from typing import Any

import typer

from hetero.cli.inputs import DATA_ARGUMENT, load_methods, load_problem
from hetero.cli.options import command, option
from hetero.cli.output import say, with_warnings
from hetero.cli.scenarios import Results, ScenarioOptions, check_scenarios, is_wanted, run_scenarios, stated_scenarios


@dataclass(frozen=True, kw_only=True)
class CompareOptions(ScenarioOptions):
    holdout: option(float, "Share of each consumer's last occasions to score. Default: 0.2.", "Methods") = None


@command(CompareOptions, DATA_ARGUMENT)
def compare(source: str | None, options: CompareOptions) -> None:
    """Fit every method to a panel and show them side by side.

    Example: hetero compare data.csv --consumer id --occasion chid --product alt --choice choice
    --utility "pf + cl + loc" --random "pf + cl" --methods logit,hs,css --set css.groups=4 --out results/
    """
    holdout = 0.2 if options.holdout is None else options.holdout
    scenarios = stated_scenarios(options) if is_wanted(options) else None
    run_comparison(source, options, holdout=holdout, scenarios=scenarios, with_estimates=True)


def run_comparison(
    source: str | None,
    options: ScenarioOptions,
    *,
    holdout: float,
    scenarios: dict[str, Any] | None,
    with_estimates: bool,
) -> None:
    """Elasticities are shown unless `scenarios` is None."""
    from hetero.data.writing import prepare_folder
    from hetero.report import records, text
    from hetero.report.folder import RESULT_FILES, write_results
    from hetero.studies import comparison

    methods = load_methods(options.methods, options, options.seed)
    model, panel, heading = load_problem(source, options)
    if options.out is not None:
        prepare_folder(options.out, RESULT_FILES, bool(options.overwrite))
    if scenarios is not None:
        check_scenarios(model, panel, scenarios, options)
    result = comparison.compare(model, panel, methods, holdout=holdout)
    markets = (
        Results("", {}, []) if scenarios is None or not result.fits else run_scenarios(result.fits, scenarios, options)
    )
    first = text.comparison_text(result, only_price=not with_estimates)
    summary = text.with_heading(heading, "\n\n".join(filter(None, [first, markets.text])))
    doubts = [*result.warnings, *markets.warnings]
    record = records.comparison_record(result) | records.table_records(markets.tables) | {"warnings": doubts}
    print(records.as_json(record) if options.json else summary)
    if options.out is not None:
        write_results(
            options.out, with_warnings(summary, doubts), result.fits, {"comparison": result.table} | markets.tables
        )
        say(f"Results are in {options.out}")
    if (result.table["error"] != "").any() or markets.has_failed:
        raise typer.Exit(1)
