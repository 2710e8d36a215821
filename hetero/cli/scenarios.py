# mypy: disable-error-code="valid-type"
"""From options to elasticities and scenarios under each method, for `compare` and `counterfactual`."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from hetero.cli.inputs import METHODS_HELP, PanelOptions
from hetero.cli.options import as_items, option, toml_value
from hetero.errors import HeteroWarning, ModelError, listing

if TYPE_CHECKING:
    import pandas as pd

    from hetero import Fit, Model, Panel

_PANEL = "Scenarios"


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions(PanelOptions):
    methods: option(str, METHODS_HELP, "Methods") = None
    market: option(str, "A market's id, or all. Default: the one with the most products.", _PANEL) = None
    merge: option(str, "Firms that merge, with commas between.", _PANEL) = None
    divest: option(str, "Products that pass to a new firm.", _PANEL) = None
    remove: option(str, "Products that leave the market.", _PANEL) = None
    tax: option(float, "A tax on every unit sold.", _PANEL) = None
    scenarios: option(str, 'Any others, as in "{deal={merge=[1, 2], savings=0.05}}".', _PANEL) = None
    firm: option(str, "Product column of firm ids. Default: firm.", _PANEL) = None
    costs: option(str, "Product column of marginal costs. Default: inferred from the prices.", _PANEL) = None
    by: option(str, "Consumer column by which to split the surplus.", _PANEL) = None
    show: option(str, "Products in the table of elasticities. Default: the five largest.", _PANEL) = None


class Results(NamedTuple):
    text: str
    tables: dict[str, "pd.DataFrame"]
    warnings: list[HeteroWarning]

    @property
    def has_failed(self) -> bool:
        return "scenarios" in self.tables and bool((self.tables["scenarios"]["error"] != "").any())


def stated_scenarios(options: ScenarioOptions) -> dict[str, Any]:
    named = toml_value(options.scenarios) if isinstance(options.scenarios, str) else options.scenarios or {}
    if not isinstance(named, dict):
        raise ModelError(f"scenarios must be a TOML table, as in {{deal={{merge=[1, 2]}}}}, not {options.scenarios!r}.")
    scenarios: dict[str, Any] = {}
    for action in ("merge", "divest", "remove"):
        if (ids := getattr(options, action)) is not None:
            scenarios[f"{action} {', '.join(map(str, as_items(ids)))}"] = {action: as_items(ids)}
    return scenarios | ({} if options.tax is None else {f"tax of {options.tax:g}": {"tax": options.tax}}) | named


def is_wanted(options: ScenarioOptions) -> bool:
    return bool(stated_scenarios(options)) or any(own is not None for own in (options.market, options.show, options.by))


def check_scenarios(model: "Model", panel: "Panel", scenarios: dict[str, Any], options: ScenarioOptions) -> None:
    """A run on the plain logit finds a misspelt id before the slow fits."""
    from hetero import Logit

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HeteroWarning)
        run_scenarios({"logit": Logit().fit(model, panel)}, scenarios, options, intervals=False)


def run_scenarios(
    fits: dict[str, "Fit"], scenarios: dict[str, Any], options: ScenarioOptions, intervals: bool = True
) -> Results:
    from hetero.markets.scenarios import warn_of
    from hetero.progress import showing_progress
    from hetero.report.counterfactuals import counterfactual_text
    from hetero.studies.counterfactuals import elasticity_table, scenario_table, widest_market

    tables = next(iter(fits.values()))._response.tables
    everywhere = options.market == "all" and "all" not in tables.markets
    market = widest_market(tables) if options.market is None or everywhere else options.market
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HeteroWarning)  # the comparison has said which fits did not converge
        found = {
            "elasticities": elasticity_table(fits, market, None if options.show is None else as_items(options.show))
        }
    doubts: list[HeteroWarning] = []
    if scenarios:
        supply = {"firm": options.firm or "firm", "costs": options.costs}
        with showing_progress(intervals):
            where = None if everywhere else [market]
            found["scenarios"], doubts = scenario_table(fits, scenarios, where, options.by, intervals, **supply)
    warn_of(doubts)
    place = f"all {len(tables.markets):,} markets" if everywhere else f"market {listing([market])}"
    converged = {label: fit.converged for label, fit in fits.items()}
    text = counterfactual_text(found["elasticities"], found.get("scenarios"), converged, listing([market]), place)
    methods = found["elasticities"].index.get_level_values("method")
    found["elasticities"].insert(0, "converged", methods.map(converged))
    return Results(text, found, doubts)
