"""A fit's markets: its consumers, with their posteriors, before the products that the panel offered."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, take_segments
from hetero.data.tables import OUTSIDE, PACK_SIZE, Tables
from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import as_list, positions_in
from hetero.likelihood.choice_rule import Nests, choose
from hetero.markets.baseline import Baseline
from hetero.markets.demand import Demand
from hetero.markets.economy import Economy
from hetero.markets.habit.states import StateSplit
from hetero.markets.ids import as_index
from hetero.markets.offers import Offers
from hetero.markets.population import LocalMarket, Population
from hetero.model.combinations import require_determined
from hetero.model.consumer_columns import ConsumerColumns
from hetero.model.curves import Terms
from hetero.model.encoding import Encoding
from hetero.model.model import residual_names, whole_utility
from hetero.results.own_tastes import OwnTastes
from hetero.results.tastes import Tastes
from hetero.share_inversion.equations import Prediction
from hetero.share_inversion.factors import Exponentials, Probabilities
from hetero.share_inversion.nested import NestedPrediction
from hetero.share_inversion.solver import InversionFailure, matched


def market_positions(tables: Tables, labels: Any) -> Array:
    if any(hasattr(label, "columns") for label in [labels, *as_list(labels)]):
        raise ModelError(
            f"A market is named by its label, such as {listing(tables.markets[:1])}, and not by a table. For products "
            "of your own, use fit.shares(table). To change a market, use add_product, remove or change_prices."
        )
    if labels is None:
        return np.arange(len(tables.markets)) if tables.stages is None else np.flatnonzero(tables.stages == 1)
    wanted = [labels] if isinstance(labels, tuple) and labels in list(tables.markets) else as_list(labels)
    ids = as_index(wanted)
    if isinstance(tables.markets, pd.DatetimeIndex):
        ids = pd.to_datetime(ids.astype(str), format="ISO8601", errors="coerce")
    positions = positions_in(tables.markets, ids)
    if not wanted or (positions < 0).any():
        unknown = listing(label for label, position in zip(wanted, positions, strict=True) if position < 0)
        raise ModelError(f"There is no market {unknown or 'in the list'}. The panel has {listing(tables.markets)}.")
    return pd.unique(positions)


def fitted_terms(encoding: Encoding) -> Terms:
    terms = Terms(whole_utility(encoding.model), encoding.utility_terms, encoding.seen, encoding.categories)
    terms = replace(terms, residuals=tuple(residual_names(encoding.model)))
    return terms if encoding.rule is None else replace(terms, rule_columns=encoding.rule.columns)


def scale_values(encoding: Encoding, tables: Tables) -> Array:
    """(markets, G) in the data's units: what the agents' last tastes multiply in the log scale."""
    if (rule := encoding.rule) is None:
        return np.zeros((len(tables.markets), 0))
    return rule.scale_values(tables) * rule.scale_units


def counted_units(tables: Tables) -> Array | None:
    """By consumer, unless every choice is of one unit."""
    return None if tables.records.units is None else tables.consumer_units()


def counted_sizes(tables: Tables) -> Array | None:
    """By product row, if packs have sizes."""
    return None if tables.records.units is None or PACK_SIZE not in tables.products else tables.pack_sizes()


def market_terms(encoding: Encoding, tables: Tables, consumer_columns: ConsumerColumns | None = None) -> Terms:
    """For products that every consumer faces, and that may be new."""
    check = partial(require_determined, encoding, tables)
    return replace(fitted_terms(encoding), consumer_columns=consumer_columns, check_combinations=check)


class FittedOffers(Offers):
    """Those of some of a fit's markets."""

    def __init__(self, encoding: Encoding, terms: Terms, tables: Tables, markets: Array, **options: Any) -> None:
        for option in ("ownership", "costs"):
            if not isinstance(options[option], str | Real | Mapping | pd.Series | pd.DataFrame | None):
                raise DataError(
                    f"A panel keeps its products in an order of its own, so label {option} by product with pandas."
                )
        self._fitted_rows, self._starts = take_segments(tables.market_starts, markets)
        self._labels = tables.markets[markets]
        self._scale_values = scale_values(encoding, tables)[markets]
        self._pack_sizes = counted_sizes(tables)
        products = tables.products.iloc[self._fitted_rows]
        products = products.set_axis(pd.Index(np.asarray(products["product"]), name="product"))
        super().__init__(products, terms, encoding.model.price, **options)
        self._flags = {"has_outside": encoding.has_outside, "absorbs_effects": encoding.model.absorb is not None}
        if not encoding.has_outside:
            self.find_opt_out()

    def _rows(self, place: int) -> slice:
        return slice(self._starts[place], self._starts[place + 1])

    def demand_at(self, place: int, shocks: Array, tastes: Array, weights: Array, **options: Any) -> Demand:
        """`shocks` are by row of all the fit's products."""
        rows = self._rows(place)
        fitted_rows = self._fitted_rows[rows]
        sizes = None if self._pack_sizes is None else self._pack_sizes[fitted_rows]
        demand = self.demand(rows, shocks[fitted_rows], tastes, weights, pack_sizes=sizes, **self._flags, **options)
        return replace(demand, rule=demand.rule.scaled(self._scale_values[place]))

    def economy_at(self, place: int, demand: Demand) -> Economy:
        return self.economy(self._labels[place], demand, self._rows(place))


def _reproducing(demand: Demand, shares: Array, label: object) -> Demand:
    """With the shocks at which these very agents have these shares, in the short run. The fit's own are close."""
    utilities = demand.in_short_run().times_tastes(demand.curve.values, slice(len(demand.terms.names)))
    utilities = np.pad(utilities, ((0, 1), (0, 0)))  # the outside good
    weights = demand.occasions / demand.occasions.sum()
    start = np.append(demand.xi, 0.0)[None]
    target = np.append(shares, 0.0)[None]
    if (nests := demand.nests) is None:
        factors = Exponentials(
            np.ones((1, len(utilities), 1)), choose(utilities, has_outside=False).probabilities[None]
        )
        prediction = Prediction(Probabilities(factors, start), weights[None, None], target, target > 0)
    else:
        with_outside = Nests(np.append(nests.codes, len(nests.rho))[None], np.append(nests.rho, 0.0))
        prediction = NestedPrediction(with_outside, utilities[None], start, weights[None], target, target > 0)
    try:
        found = matched(prediction)
    except InversionFailure:
        raise DataError(
            f"The share inversion failed in market {listing([label])}. Check its shares and attributes for outliers."
        ) from None
    return replace(demand, xi=found.mean_utilities[0, :-1])


def occasion_counts(tables: Tables) -> sparse.csr_array:
    """(markets, consumers) weighted."""
    records = tables.records
    counts = records.times * tables.weights[records.consumer]
    return sparse.csr_array((counts, (records.market, records.consumer)), (len(tables.markets), len(tables.weights)))


class _Customers(NamedTuple):
    occasions: Array  # (N,) weighted
    agents: Array  # those who have any weight
    tastes: Array
    weights: Array  # this and the rest as in `Demand`
    decisions: Array | None
    profile: Array | None
    split: StateSplit | None

    @classmethod
    def of(
        cls, population: Population, occasions: Array, units: Array | None, split: StateSplit | None
    ) -> "_Customers":
        by_consumer = population.weights if split is None else split.weights(population.weights)
        weights = occasions @ by_consumer
        kept = np.flatnonzero(weights) if split is None else np.arange(len(weights))
        agents = kept if split is None else split.agents
        tastes = population.tastes[agents]
        profile = None if population.profile is None else population.profile[agents]
        if units is None:
            return cls(occasions, agents, tastes, weights[kept], None, profile, split)
        packs = (occasions * units) @ by_consumer
        return cls(occasions, agents, tastes, packs[kept], weights[kept], profile, split)


class FittedMarkets:
    """Lays out some of a fit's markets, on its agents at any level."""

    def __init__(self, tastes: Tastes, tables: Tables, population: Population, labels: Any, **options: Any) -> None:
        self._tastes = tastes
        self._tables = tables
        self._population = population
        self._occasions = occasion_counts(tables)
        self._units = counted_units(tables)
        self._totals = self._occasions.sum(axis=1)
        self._positions = self._visited(labels)
        assert population.terms is not None
        if population.terms.consumer_columns is not None:
            population.terms.consumer_columns.require_unambiguous()
        options |= {"rule": population.rule, "habit": population.habit}
        self._offers = FittedOffers(tastes.encoding, population.terms, tables, self._positions, **options)
        effects = tastes.effects
        self._shocks = np.zeros(len(tables.products)) if effects is None else effects.shocks
        self._shares = None if effects is None else effects.shares
        self._purchases = _purchases(tables) if effects is not None and effects.are_own else None
        # In a long or wide table each market has one visitor, and the whole panel stands in as its customers.
        self._is_long = np.diff(self._occasions.indptr).max() == 1
        if self._is_long:
            _require_shared_scale(tastes.encoding, tables)
        self._visits = self._occasions[market_positions(tables, None)].sum(axis=0)
        self._whole_panel: dict[tuple[int, float], _Customers] = {}

    def _visited(self, labels: Any) -> Array:
        positions = market_positions(self._tables, labels)
        is_empty = self._totals[positions] == 0
        if labels is None:  # such markets add nothing to any total
            return positions[~is_empty]
        if is_empty.any():
            named = listing(self._tables.markets[positions[is_empty]])
            raise ModelError(f"Every consumer in market {named} has weight zero. Choose other markets.")
        return positions

    def baseline(self, *, is_many: bool) -> Baseline:
        first = self.lay_out(0, list(range(len(self._positions))))
        assert first is not None
        if self._population.finer is None:
            return replace(first, is_many=is_many)
        return replace(first, is_many=is_many, lay_out=self.lay_out).accurate()

    def lay_out(self, level: int, places: list[int]) -> Baseline | None:
        population = self._population.at_level(level)
        if population is None:
            return None
        return Baseline(population, [self._local_market(population, level, place) for place in places])

    def _customers(self, population: Population, level: int, market: int) -> _Customers:
        # The long run needs the states only to find the shocks behind the observed shares.
        states = None if self._population.is_settled and self._shares is None else population.states
        if not self._is_long:
            occasions = self._occasions[[market]].toarray()[0]
            split = None if states is None else states.in_market(market, occasions)
            return _Customers.of(population, occasions, self._units, split)
        total = self._totals[market]
        if (level, total) not in self._whole_panel:
            occasions = self._visits * (total / self._visits.sum())
            split = None if states is None else states.as_usual
            self._whole_panel[level, total] = _Customers.of(population, occasions, self._units, split)
        return self._whole_panel[level, total]

    def _local_market(self, population: Population, level: int, place: int) -> LocalMarket:
        market = self._positions[place]
        rows = slice(*self._tables.market_starts[market : market + 2])
        customers = self._customers(population, level, market)
        options = {
            "profile": customers.profile,
            "decisions": customers.decisions,
            "share_at_zero": self._tastes.share_at_zero,
            "state": None if customers.split is None else customers.split.state,
        }
        demand = self._offers.demand_at(place, self._shocks, customers.tastes, customers.weights, **options)
        # The shares were matched on other draws than these agents, or with the equation of first purchases.
        misses_shares = level > 0 or isinstance(self._tastes, OwnTastes) or customers.split is not None
        if self._shares is not None and misses_shares:
            demand = _reproducing(demand, self._shares[rows], self._tables.markets[market])
        bought = None if self._purchases is None else sparse.csr_array(self._purchases[:, rows])
        economy = self._offers.economy_at(place, demand)
        return LocalMarket(
            economy, customers.agents, customers.occasions, bought, place, self._units, customers.split, rows
        )


def _require_shared_scale(encoding: Encoding, tables: Tables) -> None:
    """An occasion's part of the scale holds for all who stand in as its customers."""
    columns = () if encoding.rule is None else encoding.rule.occasion_columns
    if personal := [name for name in columns if name in tables.consumers]:
        raise ModelError(
            f"The scale joins the consumers' column {listing(personal)} with one of the occasions, so a market's other "
            "customers have no scale there. Use the two as separate terms, or use fit.elasticities."
        )


def _purchases(tables: Tables) -> sparse.csc_array:
    """(consumers, product rows) weighted."""
    records = tables.records.take(tables.records.row != OUTSIDE)
    entries = records.times * tables.weights[records.consumer], (records.consumer, records.row)
    return sparse.csc_array(entries, shape=(len(tables.weights), len(tables.products)))
