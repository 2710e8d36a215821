# mypy: disable-error-code="valid-type"
"""From options to elasticities and scenarios under each method, for `compare` and `counterfactual`."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from hetero.cli.inputs import METHODS_HELP, PanelOptions
from hetero.cli.options import HORIZON_HELP, as_items, option, stated_horizon, toml_value
from hetero.errors import HeteroWarning, ModelError, naming_model

if TYPE_CHECKING:
    from hetero import Fit, Panel
    from hetero.comparison.candidates import Models

_PANEL = "Scenarios"


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions(PanelOptions):
    methods: option(str, METHODS_HELP, "Methods") = None
    market: option(str, "A market's id, or all. Default: the one with the most products.", _PANEL) = None
    merge: option(
        list[str], "Firms that merge, with commas between. This and the next three may be repeated.", _PANEL
    ) = None
    divest: option(list[str], "Products that pass to a new firm.", _PANEL) = None
    remove: option(list[str], "Products that leave the market.", _PANEL) = None
    tax: option(list[float], "A tax on every unit sold.", _PANEL) = None
    scenarios: option(str, 'Any others, as in "{deal={merge=[1, 2], savings=0.05}}".', _PANEL) = None
    firm: option(str, "Product column of firm ids. Default: firm.", _PANEL) = None
    costs: option(str, "Product column of marginal costs. Default: inferred from the prices.", _PANEL) = None
    horizon: option(str, HORIZON_HELP, _PANEL) = None
    by: option(str, "Consumer column by which to split the surplus.", _PANEL) = None
    between: option(str, "Two of those groups, as in low,high, whose surplus is compared.", _PANEL) = None
    report: option(bool, "Write the HTML report. Default: yes.", "Output", "--report/--no-report") = None
    verbose: option(bool, "Print every estimate, note and setting.", "Output", "--verbose") = None
    show: option(str, "Products in the table of elasticities. Default: the five largest.", _PANEL) = None


def stated_scenarios(options: ScenarioOptions) -> dict[str, Any]:
    named = toml_value(options.scenarios) if isinstance(options.scenarios, str) else options.scenarios or {}
    if not isinstance(named, dict):
        raise ModelError(f"scenarios must be a TOML table, as in {{deal={{merge=[1, 2]}}}}, not {options.scenarios!r}.")
    scenarios: dict[str, Any] = {}
    for action in ("merge", "divest", "remove"):
        for ids in getattr(options, action) or []:
            scenarios[f"{action} {', '.join(map(str, as_items(ids)))}"] = {action: as_items(ids)}
    return scenarios | {f"tax of {amount:g}": {"tax": amount} for amount in options.tax or []} | named


def is_wanted(options: ScenarioOptions) -> bool:
    asked = (options.market, options.show, options.horizon)
    return bool(stated_scenarios(options)) or any(value is not None for value in asked)


def market_options(options: ScenarioOptions) -> dict[str, Any]:
    """As `Report` takes them."""
    products = None if options.show is None else as_items(options.show)
    return {
        "market": options.market,
        "products": products,
        "by": options.by,
        "between": None if options.between is None else as_items(options.between),
        "firm": options.firm or "firm",
        "costs": options.costs,
        "horizon": stated_horizon(options.horizon),
    }


def horizon_record(fits: "dict[str, Fit]", horizon: str | None) -> dict[str, str]:
    """For JSON, if the horizon matters to any of these fits."""
    from hetero.comparison.prices import have_habit

    return {"horizon": stated_horizon(horizon)} if have_habit(fits) else {}


def check_scenarios(models: "Models", panel: "Panel", scenarios: dict[str, Any], options: ScenarioOptions) -> None:
    """A run on the plain logit finds a misspelt id before the slow fits."""
    from hetero import Logit
    from hetero.comparison.candidates import labelled_models
    from hetero.comparison.counterfactuals import market_results

    fits = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HeteroWarning)
        for label, model in labelled_models(models).items():
            with naming_model(label):
                fits[label] = Logit().fit(replace(model, costs=None, cost_instruments=None), panel)
        market_results(fits, scenarios, intervals=False, **market_options(options))
