"""The same scenarios under every method's fit, side by side."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hetero.comparison.prices import have_habit, horizon_caveats, models_differ, price_caveats, priced_fits
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import ConvergenceWarning, DataError, HeteroWarning, ModelError, about, listing, suggestion
from hetero.markets.economy import NoEquilibrium
from hetero.markets.habit.loyalty import is_long_run
from hetero.markets.ids import known_ids
from hetero.markets.outcome import Outcome
from hetero.markets.scenarios import Scenarios
from hetero.markets.totals import Groups
from hetero.progress import task
from hetero.results.fit import Fit
from hetero.results.fitted_markets import market_positions

Scenario: TypeAlias = Callable[[Any], Outcome] | Mapping[str, Any] | Sequence[Mapping[str, Any]]

ACTIONS = ("add_product", "change", "change_prices", "divest", "merge", "remove", "tax")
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

    def run(market: Any) -> Outcome:
        outcome = market
        for action, argument, options in calls:
            outcome = getattr(outcome, action)(argument, **options)
        return outcome

    return run


class MarketResults(NamedTuple):
    elasticities: pd.DataFrame
    scenarios: pd.DataFrame | None
    warnings: list[HeteroWarning]
    market: str  # of the elasticities, as in "market 17"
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


def sales_by_product(tables: Tables) -> pd.Series:
    records = tables.records.take(tables.records.row != OUTSIDE)
    sales = np.bincount(records.row, records.times * tables.weights[records.consumer], len(tables.products))
    sales = sales if sales.any() or "share" not in tables.products else tables.products["share"].to_numpy()
    return pd.Series(sales).groupby(np.asarray(tables.products["product"])).sum()


def in_all(sales: pd.Series, elasticities: Iterable[pd.DataFrame]) -> pd.Series:
    """Of the products that have a price in every fit. One with instruments lacks those that nobody bought."""
    for matrix in elasticities:
        sales = sales[sales.index.isin(matrix.index[np.diag(matrix) != 0])]
    return sales


def market_results(
    fits: Mapping[str, Fit],
    scenarios: Mapping[str, Scenario] | None,
    market: object | None,
    products: Any,
    by: Any,
    intervals: bool = True,
    whole: Mapping[str, pd.DataFrame] | None = None,
    horizon: str = "short",
    **options: Any,
) -> MarketResults:
    """See `Report`. `whole` holds any short-run elasticities over the whole panel that are known already."""
    tables = next(iter(priced_fits(fits).values()))._tables
    label = tables.markets[chosen_market(tables, market)]
    everywhere = _is_everywhere(tables, market)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # whatever shows these marks the fits that did not converge
        elasticities = elasticity_table(fits, None if market is None or everywhere else label, products, horizon, whole)
    where = None if everywhere else [label]
    table, doubts = (
        scenario_table(fits, scenarios, where, by, intervals, horizon, **options) if scenarios else (None, [])
    )
    place = f"all {len(tables.markets):,} markets" if everywhere else f"market {listing([label])}"
    when = f", in the {horizon} run" if have_habit(priced_fits(fits)) else ""
    return MarketResults(
        elasticities,
        table,
        doubts,
        ("the whole panel" if market is None or everywhere else place) + when,
        place + when,
        price_caveats(fits) + horizon_caveats(priced_fits(fits), horizon),
    )


def scenario_table(
    fits: Mapping[str, Fit],
    scenarios: Mapping[str, Scenario],
    markets: Any,
    by: Any,
    intervals: bool,
    horizon: str = "short",
    between: Any = None,
    **options: Any,
) -> SideBySide:
    """Faults of a scenario raise. A method under which it has no equilibrium gets an `error`, and the others go on."""
    if not isinstance(scenarios, Mapping) or not scenarios:
        raise ModelError("scenarios must map names to scenarios, such as {'merger': {'merge': ['A', 'B']}}.")
    functions = {str(name): as_function(name, scenario) for name, scenario in scenarios.items()}
    priced = priced_fits(fits)
    parts = {}
    found: dict[tuple[type[HeteroWarning], str], list[tuple[str, str]]] = {}
    with task("scenarios", len(priced) * len(functions)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", HeteroWarning)  # an outcome keeps its own
        for label, fit in priced.items():
            place = fit.markets(markets, horizon=horizon, **options)
            for name, function in functions.items():
                try:
                    outcome = function(place)
                    if not isinstance(outcome, Outcome):
                        raise ModelError(f"Scenario '{name}' must return an outcome, such as market.merge(...).")
                    table, doubts = outcome._with_doubts(Groups(by, between), intervals)
                    error = ""
                except NoEquilibrium as failure:
                    table = pd.DataFrame(index=pd.Index(["profit"], name="quantity"))
                    error = str(failure)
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
        labels = list(dict.fromkeys(label for label, _ in cases))
        names = list(dict.fromkeys(name for _, name in cases))
        where = "" if len(names) == len(functions) else f", in {listing(names)}"
        labelled.append(kind(f"{', '.join(labels)}{where}: {message}"))
    table = pd.concat(ordered, names=["scenario", "method"])
    status = ["converged", "warnings", "error"]
    if have_habit(priced):
        table["horizon"] = horizon
    return SideBySide(
        table.reindex(columns=[*dict.fromkeys(["change", "percent", *table.columns.drop(status)]), *status]), labelled
    )


def elasticity_table(
    fits: Mapping[str, Fit],
    market: Any,
    products: Any,
    horizon: str = "short",
    whole: Mapping[str, pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """By method and product, in one market or else over the whole panel. The default products are the five largest.

    A product that was asked for is NaN under a fit that lacks it.
    """
    fits = priced_fits(fits)
    if market is None:
        known = {} if whole is None or (is_long_run(horizon) and have_habit(fits)) else whole
        matrices = {
            label: known[label] if label in known else fit.elasticities(horizon=horizon) for label, fit in fits.items()
        }
        sales = sales_by_product(next(iter(fits.values()))._tables)
        place = ""
    else:
        markets = {label: fit.market(market, horizon=horizon) for label, fit in fits.items()}
        matrices = {label: fitted_market.elasticities() for label, fitted_market in markets.items()}
        sales = next(iter(markets.values())).shares
        place = f" in market {listing([market])}, whose elasticities are shown"
    if products is None:
        shown = list(in_all(sales, matrices.values()).nlargest(_SHOWN_PRODUCTS).index)
    else:
        shown = known_ids(products, max((matrix.index for matrix in matrices.values()), key=len), "product", place)
    return pd.concat(
        {label: matrix.reindex(index=shown, columns=shown) for label, matrix in matrices.items()}, names=["method"]
    )
