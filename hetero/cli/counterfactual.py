# mypy: disable-error-code="valid-type"
"""`hetero counterfactual`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import typer

from hetero.cli.compare import loader, run_comparison
from hetero.cli.data_files import SHARE_LAYOUTS
from hetero.cli.demo import MERGER, is_demo
from hetero.cli.inputs import DATA_ARGUMENT
from hetero.cli.options import command, option, spare_inputs
from hetero.cli.output import replacing_results, say, show, with_warnings
from hetero.cli.scenarios import ScenarioOptions, horizon_record, market_options, stated_scenarios

# For the embedded panel's random price coefficient. Unbounded, it is positive for some households.
_EXAMPLE_BOUNDS = {"price": (None, -0.5)}
_EXAMPLE_SCENARIOS = {
    "New product: a second one like firm 2224's best seller": {"add_product": "new", "like": 1076875},
    **MERGER,
    "Divestiture of firm 103's two best sellers": {"divest": [1092026, 868764]},
    "Soda tax of 68 cents a bottle (a cent per fluid ounce)": {"tax": 0.68},
}


@dataclass(frozen=True, kw_only=True)
class CounterfactualOptions(ScenarioOptions):
    fit: option(Path, "A saved fit, such as one to market shares, in place of data and methods.", "Model") = None


@command(CounterfactualOptions, DATA_ARGUMENT, several_models=True)
def counterfactual(source: str | None, options: CounterfactualOptions) -> None:
    """Fit every method, and show its elasticities and what it predicts for mergers, new products or taxes.

    Example: hetero counterfactual study.toml --market 17 --merge A,B --tax 0.25 --methods logit,hs,css
    """
    scenarios = stated_scenarios(options)
    has_data = source is not None or options.data is not None
    if options.fit is not None and (not has_data or options.layout in SHARE_LAYOUTS):
        return _of_saved_fit(options.fit, options, scenarios)
    if options.fit is not None:
        say(f"There are choices to fit, so {options.fit} is not used. To use it, name no data.")
    if not has_data:
        scenarios = scenarios or _EXAMPLE_SCENARIOS
        stated = options.utility, options.random, options.bounds
        if not is_demo(source, options) and stated == (None, None, None) and not options.models:
            options = replace(options, bounds=_EXAMPLE_BOUNDS)
    run_comparison(loader(source, options), options, 0, scenarios, source=source, only_price=True)


def _of_saved_fit(path: Path, options: CounterfactualOptions, scenarios: dict[str, Any]) -> None:
    from hetero.cli.saved.answer import saved_fit
    from hetero.comparison.counterfactuals import market_results
    from hetero.errors import warn_of
    from hetero.files.text_tables import aligned
    from hetero.files.writing import prepare_folder
    from hetero.progress import showing_progress
    from hetero.report import records
    from hetero.report.by_model import with_marks
    from hetero.report.counterfactuals import counterfactual_text
    from hetero.report.folder import RESULT_FILES, write_results
    from hetero.results.marks import status_of

    fit = saved_fit(path)
    fits = {fit.method: fit}
    stated = market_options(options)
    if options.out is not None:
        spare_inputs(str(path), options, [options.out / name for name in RESULT_FILES])
        prepare_folder(options.out, RESULT_FILES, bool(options.overwrite))
    if options.market is None and fit._tables.products["product"].is_unique:  # then no product spans markets
        stated["market"] = fit._tables.markets[-1]
    with showing_progress():
        results = market_results(fits, scenarios, **stated)
    warn_of(found := [*fit._unconverged, *results.warnings])
    doubts = [*fit.warnings, *found]
    tables = {"elasticities": results.elasticities.assign(converged=fit.converged)}
    tables |= {} if results.scenarios is None else {"scenarios": results.scenarios}
    shown = counterfactual_text(results, fits, lambda rows: aligned(with_marks(rows, fits)), True)
    record = (
        records.table_records(tables) | status_of(fit) | {"warnings": doubts} | horizon_record(fits, options.horizon)
    )
    show(records.as_json(record) if options.json else shown)
    if options.out is not None:
        with replacing_results(options.out, RESULT_FILES, options.overwrite) as folder:
            write_results(folder, with_warnings(shown, doubts), fits, tables)
        say(f"Results are in {options.out}")
    if results.scenarios is not None and (results.scenarios["error"] != "").any():
        raise typer.Exit(1)
