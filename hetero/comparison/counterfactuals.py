"""The same scenarios under every method's fit, side by side."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hetero.comparison.prices import models_differ, price_caveats, priced_fits
from hetero.data.tables import Tables
from hetero.errors import ConvergenceWarning, DataError, HeteroWarning, ModelError, about, listing, suggestion
from hetero.markets.economy import NoEquilibrium
from hetero.markets.ids import known_ids
from hetero.markets.market import Market
from hetero.markets.outcome import Outcome
from hetero.markets.scenarios import Scenarios
from hetero.progress import task
from hetero.results.fit import Fit
from hetero.results.fitted_markets import market_positions

Scenario: TypeAlias = Callable[[Any], Outcome] | Mapping[str, Any] | Sequence[Mapping[str, Any]]

ACTIONS = ("add_product", "change_prices", "divest", "merge", "remove", "tax")
_SHOWN_PRODUCTS = 5


class SideBySide(NamedTuple):
    table: pd.DataFrame
    warnings: list[HeteroWarning]


def as_function(name: str, scenario: Scenario) -> Callable[[Any], Outcome]:
    """A step is a mapping with one action, whose value is its first argument, and the action's other arguments."""
    if callable(scenario):
        return scenario
    steps = [scenario] if isinstance(scenario, Mapping) else scenario
    if not isinstance(steps, list | tuple) or not steps or not all(isinstance(step, Mapping) for step in steps):
        raise ModelError(f"Scenario '{name}' must be a table such as {{merge = ['A', 'B']}}, or a list of such steps.")
    calls = []
    for step in steps:
        actions = [key for key in step if key in ACTIONS]
        if len(actions) != 1:
            raise ModelError(
                f"Each step of scenario '{name}' needs exactly one of {', '.join(ACTIONS)}, but one has "
                f"{listing(step) or 'nothing'}. List several changes as separate steps."
            )
        known = list(inspect.signature(getattr(Scenarios, actions[0])).parameters)[2:]
        options = {key: value for key, value in step.items() if key != actions[0]}
        for key in set(options) - set(known):
            raise ModelError(f"In scenario '{name}', {actions[0]} has no option '{key}'. {suggestion(key, known)}")
        calls.append((actions[0], step[actions[0]], options))
    return lambda market: reduce(lambda own, call: getattr(own, call[0])(call[1], **call[2]), calls, market)


class MarketResults(NamedTuple):
    elasticities: pd.DataFrame
    scenarios: pd.DataFrame | None
    warnings: list[HeteroWarning]
    market: str  # of the elasticities
    place: str  # of the scenarios
    caveats: list[str]


def _is_everywhere(tables: Tables, market: object | None) -> bool:
    return isinstance(market, str) and market == "all" and "all" not in tables.markets


def chosen_market(tables: Tables, market: object | None) -> int:
    """Its position; by default, that of the first market with the most products."""
    if market is None or _is_everywhere(tables, market):
        is_visited = np.bincount(tables.records.market, tables.weights[tables.records.consumer]) > 0
        return int((np.diff(tables.market_starts) * is_visited).argmax())
    return int(market_positions(tables, [market])[0])


def common_shares(markets: Mapping[str, Market]) -> pd.Series:
    """The first market's, of the products that all have. A fit with instruments lacks those that nobody bought."""
    shares, *others = (market.shares for market in markets.values())
    for other in others:
        shares = shares[shares.index.isin(other.index)]
    return shares


def market_results(
    fits: Mapping[str, Fit],
    scenarios: Mapping[str, Scenario] | None,
    market: object | None,
    products: Any,
    by: Any,
    intervals: bool = True,
    **options: Any,
) -> MarketResults:
    """See `Report`."""
    tables = next(iter(priced_fits(fits).values()))._tables
    label, everywhere = tables.markets[chosen_market(tables, market)], _is_everywhere(tables, market)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # whatever shows these marks the fits that did not converge
        elasticities = elasticity_table(fits, label, products)
    where = None if everywhere else [label]
    table, doubts = scenario_table(fits, scenarios, where, by, intervals, **options) if scenarios else (None, [])
    place = f"all {len(tables.markets):,} markets" if everywhere else f"market {listing([label])}"
    return MarketResults(elasticities, table, doubts, listing([label]), place, price_caveats(fits))


def scenario_table(
    fits: Mapping[str, Fit], scenarios: Mapping[str, Scenario], markets: Any, by: Any, intervals: bool, **options: Any
) -> SideBySide:
    """Faults of a scenario raise. A method under which it has no equilibrium gets an `error`, and the others go on."""
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError("scenarios must map names to scenarios, such as {'merger': {'merge': ['A', 'B']}}.")
    functions = {str(name): as_function(name, scenario) for name, scenario in scenarios.items()}
    priced, parts = priced_fits(fits), {}
    found: dict[tuple[type[HeteroWarning], str], list[tuple[str, str]]] = {}
    with task("scenarios", len(priced) * len(functions)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", HeteroWarning)  # an outcome keeps its own
        for label, fit in priced.items():
            place = fit.markets(markets, **options)
            for name, function in functions.items():
                try:
                    outcome = function(place)
                    if not isinstance(outcome, Outcome):
                        raise ModelError(f"Scenario '{name}' must return an outcome, such as market.merge(...).")
                    table, doubts, error = outcome.table(by, intervals=intervals), outcome.warnings, ""
                except NoEquilibrium as failure:
                    table, error = pd.DataFrame(index=pd.Index(["profit"], name="quantity")), str(failure)
                    doubts = (HeteroWarning(f"Failed: {failure}"),)
                except (DataError, ModelError) as fault:
                    if not models_differ(priced):
                        raise
                    raise about(f"Under {label}", fault) from None
                parts[name, label] = table.assign(converged=fit.converged, warnings=len(doubts), error=error)
                for doubt in doubts:
                    found.setdefault((type(doubt), str(doubt)), []).append((label, name))
                advance()
    ordered = {(name, label): parts[name, label] for name in functions for label in priced}
    labelled = [HeteroWarning(caveat) for caveat in price_caveats(fits)]
    for (kind, message), cases in found.items():
        labels, names = (list(dict.fromkeys(own)) for own in zip(*cases, strict=True))
        where = "" if len(names) == len(functions) else f", in {listing(names)}"
        labelled.append(kind(f"{', '.join(labels)}{where}: {message}"))
    table = pd.concat(ordered, names=["scenario", "method"])
    status = ["converged", "warnings", "error"]
    return SideBySide(
        table.reindex(columns=[*dict.fromkeys(["change", "percent", *table.columns.drop(status)]), *status]), labelled
    )


def elasticity_table(fits: Mapping[str, Fit], market: Any, products: Any) -> pd.DataFrame:
    """By method and product. The default products are the five that the first method gives the largest shares.

    A product that was asked for is NaN under a fit that lacks it.
    """
    markets = {label: fit.market(market) for label, fit in priced_fits(fits).items()}
    if products is None:
        shown = list(common_shares(markets).nlargest(_SHOWN_PRODUCTS).index)
    else:
        offered = max((own.shares.index for own in markets.values()), key=len)
        shown = known_ids(products, offered, "product", f" in market {listing([market])}, whose elasticities are shown")
    tables = {label: own.elasticities().reindex(index=shown, columns=shown) for label, own in markets.items()}
    return pd.concat(tables, names=["method"])
