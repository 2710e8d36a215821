"""Elasticities and diversion over a whole panel."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, take_segments
from hetero.data.tables import Tables
from hetero.errors import ModelError, setting, warn_of
from hetero.files.columns import identifiers, numbers, require_columns
from hetero.markets.accuracy import RESPONSES, Measures, checked_markets, demand_measures, pooled, settle
from hetero.markets.baseline import Baseline
from hetero.markets.demand import agents_choice, refuse_pack_size
from hetero.markets.habit.choices import steady_choice
from hetero.markets.population import Population
from hetero.model.curves import TermCurve
from hetero.model.encoding import Encoding
from hetero.results.answers.demand_kernel import OfferedProducts
from hetero.results.answers.demand_sums import HeldSums, MatchedSums, OccasionSums
from hetero.results.answers.intervals import Statistic, Sums, with_errors
from hetero.results.answers.settled_sums import SettledSums
from hetero.results.fitted_markets import (
    counted_sizes,
    counted_units,
    fitted_terms,
    market_positions,
    occasion_counts,
    scale_values,
)

_MOST_PRODUCTS = 2500


class PanelDemand:
    """How each product's total volume answers to one attribute. `group` names the column that tells products apart."""

    def __init__(
        self,
        population: Population,
        encoding: Encoding,
        tables: Tables,
        markets: Callable[[], Baseline],
        attribute: str | None,
        group: str,
    ) -> None:
        attribute = encoding.model.price if attribute is None else attribute
        if attribute is None:
            raise ModelError(f"Name an attribute, or give the model its price column with {setting('price', '...')}.")
        require_columns(tables.products, "products", group)
        refuse_pack_size(attribute, counted_sizes(tables))
        self._population = population
        self._markets = markets
        self._positions = market_positions(tables, None)
        self._occasions = occasion_counts(tables)[self._positions]
        self._loads = tables.weights
        if (units := counted_units(tables)) is not None:  # then an occasion counts once for each pack
            self._loads = tables.weights * units
            self._occasions = sparse.csr_array(self._occasions * units)
        rows, starts = take_segments(tables.market_starts, self._positions)
        products = tables.products.iloc[rows]
        curve = TermCurve(fitted_terms(encoding), products, attribute)
        codes, labels = identifiers(products[group])
        if len(labels) > _MOST_PRODUCTS:
            raise ModelError(
                f"There are {len(labels):,} products, too many for one matrix. Pool them by a column, as in "
                f"{setting('group', 'brand')}."
            )
        self._amounts = numbers(products[attribute])
        self._labels = labels.rename(group)
        values = np.ascontiguousarray(curve.values)
        slopes = curve(self._amounts)[1]
        self._rule = population.rule.among(products)
        self._rows = OfferedProducts(
            starts,
            values,
            curve.moving,
            slopes,
            codes.astype(np.int64),
            encoding.has_outside,
            self._rule.nest,
            self._rule.rho_columns,
            np.ascontiguousarray(scale_values(encoding, tables)[self._positions]),
            tables.pack_sizes()[rows],
        )
        self._habit = None if population.habit is None else population.habit.take(rows)
        if (habit := self._habit) is not None:
            self._rows = self._rows._replace(masks=habit.masks, loyalty=habit.products, states=habit.states)

    def _measures(self, level: int) -> Measures | None:
        """In a few of the markets, with the whole panel as their customers."""
        population = self._population.at_level(level)
        if population is None:
            return None
        rows = self._rows
        volumes = self._occasions.sum(axis=0)
        precision = self._population.precision(volumes)
        agents = population.tastes
        weights = volumes @ population.weights
        state = None
        if population.states is not None and not self._population.is_settled:
            split = population.states.as_usual
            agents = agents[split.agents]
            weights = volumes @ split.weights(population.weights)
            state = split.state
        terms = slice(rows.values.shape[1])
        parts = []
        for market in checked_markets(len(self._positions)):
            offered = slice(rows.starts[market], rows.starts[market + 1])
            rule = self._rule.take(offered).scaled(rows.scale_values[market])
            tastes = agents[:, terms]
            if (scales := rule.scales(agents)) is not None:
                tastes = tastes * scales[:, None]
            habit = None if self._habit is None else self._habit.take(offered)
            if habit is None:
                utilities = rows.values[offered] @ tastes.T
                slopes = rows.slopes[offered] @ tastes[:, rows.moving].T
            else:
                utilities = habit.utilities(rows.values[offered], tastes, terms, state)
                slopes = habit.utilities(rows.slopes[offered], tastes[:, rows.moving], rows.moving, state)
            if habit is not None and habit.is_settled:
                steady = steady_choice(habit, utilities, rule.nests(agents), rows.has_outside)
                jacobian = steady.jacobian(weights, slopes)
                parts.append(demand_measures(steady.probabilities, slopes[0], weights, precision, jacobian))
            else:
                probabilities = agents_choice(utilities, rule.nests(agents), rows.has_outside).probabilities
                parts.append(demand_measures(probabilities, slopes, weights, precision))
        return pooled(parts)

    def _occasion_sums(self, rows: OfferedProducts) -> OccasionSums:
        if self._habit is None:
            return OccasionSums(self._population, rows, self._occasions)
        if self._habit.is_settled:
            return SettledSums(self._population, rows, self._occasions, self._habit)
        return HeldSums(self._population, rows, self._loads)

    def _sums(self, rows: OfferedProducts) -> tuple[Sums, Array]:
        """On the agents who follow the estimates; and their values on enough agents."""
        first = self._population
        if first.matches_shares:
            markets = self._markets()
            inexact = markets.inexact
            population = markets.population
            values = MatchedSums(population, rows, markets.markets).at(population.tastes, population.weights)
            rough = markets.at_level(0)
            sums: Sums = MatchedSums(rough.population, rows, rough.markets)
        else:
            level, inexact = settle(self._measures)
            settled = first.at_level(level)
            assert settled is not None
            sums = self._occasion_sums(rows)
            values = sums.at(settled.tastes, settled.weights)
        warn_of([inexact[RESPONSES]] if RESPONSES in inexact else [], stacklevel=6)
        return sums, values

    def _matrices(self, sums: Array) -> Array:
        return sums.reshape(*sums.shape[:-1], len(self._labels), -1)

    def _table(self, statistic: Statistic, intervals: bool, columns: str, *, in_percent: bool) -> pd.DataFrame:
        labels = self._labels
        slopes = self._rows.slopes * (self._amounts[:, None] if in_percent else 1.0)
        sums, values = self._sums(self._rows._replace(slopes=np.ascontiguousarray(slopes)))
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = statistic(values)
        if not intervals:
            return pd.DataFrame(self._matrices(figures), labels, labels.rename(None))
        index = pd.MultiIndex.from_product([labels, labels.rename(columns)])
        return pd.DataFrame(with_errors(self._population, sums, statistic, figures), index)

    def elasticities(self, intervals: bool) -> pd.DataFrame:
        def statistic(sums: Array) -> Array:
            matrices = self._matrices(sums)
            return (matrices[..., :-1] / matrices[..., -1:]).reshape(*sums.shape[:-1], -1)

        return self._table(statistic, intervals, "changed", in_percent=True)

    def diversion(self, intervals: bool) -> pd.DataFrame:
        same = np.eye(len(self._labels))

        def statistic(sums: Array) -> Array:
            slopes = np.swapaxes(self._matrices(sums)[..., :-1], -1, -2)
            ratios = -slopes / (slopes * same).sum(axis=-1, keepdims=True) * (1 - same)
            outside = same * (1 - ratios.sum(axis=-1, keepdims=True)) * self._rows.has_outside
            return (ratios + outside).reshape(*sums.shape[:-1], -1)

        return self._table(statistic, intervals, "to", in_percent=False)
