"""Elasticities and diversion over a whole panel."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hetero.arrays import Array, take_segments
from hetero.data.tables import Tables
from hetero.errors import ModelError, setting
from hetero.files.columns import identifiers, numbers, require_columns
from hetero.markets.baseline import Baseline
from hetero.markets.population import Population
from hetero.model.curves import Curve
from hetero.model.encoding import Encoding
from hetero.results.answers.demand_kernel import Rows
from hetero.results.answers.demand_sums import MatchedSums, OccasionSums
from hetero.results.answers.intervals import Statistic, Sums, with_errors
from hetero.results.fitted_markets import fitted_terms, market_positions, occasion_counts

_MOST_PRODUCTS = 2500


class PanelDemand:
    """How each product's total demand answers to one attribute. `group` names the column that tells products apart."""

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
        self._population, self._tables, self._markets = population, tables, markets
        self._positions = market_positions(tables, None)
        rows, starts = take_segments(tables.market_starts, self._positions)
        products = tables.products.iloc[rows]
        curve, (codes, labels) = Curve(fitted_terms(encoding), products, attribute), identifiers(products[group])
        if len(labels) > _MOST_PRODUCTS:
            raise ModelError(
                f"There are {len(labels):,} products, too many for one matrix. Pool them by a column, as in "
                f"{setting('group', 'brand')}."
            )
        self._amounts, self._labels = numbers(products[attribute]), labels.rename(group)
        values, slopes = np.ascontiguousarray(curve.values), curve(self._amounts)[1]
        self._rows = Rows(starts, values, curve.moving, slopes, codes.astype(np.int64), encoding.has_outside)

    def _sums(self, *, in_percent: bool) -> Sums:
        slopes = self._rows.slopes * (self._amounts[:, None] if in_percent else 1.0)
        rows = self._rows._replace(slopes=np.ascontiguousarray(slopes))
        if self._population.matches_shares:
            return MatchedSums(self._population, rows, self._markets().sites)
        return OccasionSums(self._population, rows, occasion_counts(self._tables)[self._positions])

    def _matrices(self, sums: Array) -> Array:
        return sums.reshape(*sums.shape[:-1], len(self._labels), -1)

    def _table(self, sums: Sums, statistic: Statistic, intervals: bool, columns: str) -> pd.DataFrame:
        population, labels = self._population, self._labels
        if intervals:
            index = pd.MultiIndex.from_product([labels, labels.rename(columns)])
            return pd.DataFrame(with_errors(population, sums, statistic), index)
        with np.errstate(divide="ignore", invalid="ignore"):
            figures = statistic(sums.at(population.tastes, population.weights))
        return pd.DataFrame(self._matrices(figures), labels, labels.rename(None))

    def elasticities(self, intervals: bool) -> pd.DataFrame:
        def statistic(sums: Array) -> Array:
            own = self._matrices(sums)
            return (own[..., :-1] / own[..., -1:]).reshape(*sums.shape[:-1], -1)

        return self._table(self._sums(in_percent=True), statistic, intervals, "changed")

    def diversion(self, intervals: bool) -> pd.DataFrame:
        same = np.eye(len(self._labels))

        def statistic(sums: Array) -> Array:
            slopes = np.swapaxes(self._matrices(sums)[..., :-1], -1, -2)
            ratios = -slopes / (slopes * same).sum(axis=-1, keepdims=True) * (1 - same)
            outside = same * (1 - ratios.sum(axis=-1, keepdims=True)) * self._rows.has_outside
            return (ratios + outside).reshape(*sums.shape[:-1], -1)

        return self._table(self._sums(in_percent=False), statistic, intervals, "to")
