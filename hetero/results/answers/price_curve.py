"""One product's share and profit at many prices."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import minimize_scalar

from hetero.arrays import Array
from hetero.data.tables import PACK_SIZE, Tables
from hetero.errors import IdentificationWarning, ModelError, percent, setting, warn_of
from hetero.files.columns import as_list, numbers
from hetero.markets.ids import finite, known_ids
from hetero.markets.population import Population
from hetero.model.curves import TermCurve
from hetero.model.encoding import Encoding
from hetero.results.answers.attributes import levels_of, product_rows
from hetero.results.answers.intervals import with_errors
from hetero.results.answers.shares import Buyers, StatedShelf, share_interval
from hetero.results.answers.willingness import undeterred_share
from hetero.results.fitted_markets import counted_sizes

_STEPS = 11
_NEAR = 0.01  # of the range of prices: the step over which the best price's neighbours lie


class _AtPrices:
    """As `Sums`, price after price."""

    by_log_shares = 0.0

    def __init__(self, buyers: list[Buyers]) -> None:
        self._buyers = buyers

    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        return np.concatenate([buyers.at(tastes, weights) for buyers in self._buyers])

    def by_consumer(self, consumers: slice) -> Array:
        return np.hstack([buyers.by_consumer(consumers) for buyers in self._buyers])


class PriceCurve:
    """See `Fit.price_curve`. Shares count decisions, and profit counts the volume behind them."""

    def __init__(self, shelf: StatedShelf, encoding: Encoding, tables: Tables, product: object, costs: Any) -> None:
        if (price := encoding.model.price) is None:
            raise ModelError(f"A price curve needs to know the price column. Give the model {setting('price', '...')}.")
        ids = shelf.products.index
        (product,) = known_ids([product], ids, "product")
        stated = dict(costs) if isinstance(costs, Mapping | pd.Series) else {product: costs}
        by_product = {known_ids([label], ids, "product")[0]: finite("costs", cost) for label, cost in stated.items()}
        if product not in by_product:
            raise ModelError(f"costs has none for '{product}', whose price moves. Add it.")
        self._shelf = shelf
        self._encoding = encoding
        self._tables = tables
        self._fitted = tables.products[price][product_rows(encoding, tables)]
        self._price = price
        self._is_moved = np.asarray(ids == product)
        self._costs = pd.Series(by_product).reindex(ids).to_numpy()
        self._levels = levels_of(encoding, self._fitted) if price in encoding.categories else None

        units = tables.consumer_units()
        by_decisions_and_packs = np.column_stack([tables.weights, tables.weights * units])
        self._buyers = replace(shelf.buyers, members=by_decisions_and_packs)
        self._volumes = np.full(len(ids), np.average(units, weights=tables.weights))
        if counted_sizes(tables) is not None:
            if PACK_SIZE not in shelf.products:
                raise ModelError(f"Prices are by volume, so profit needs the products' column '{PACK_SIZE}'. Add it.")
            self._volumes *= numbers(shelf.products[PACK_SIZE])

    def _prices_with(self, price: float) -> Array:
        return np.where(self._is_moved, price, numbers(self._shelf.products[self._price]))

    def _sums_at(self, prices: Array, population: Population) -> _AtPrices:
        """Evaluating the formula is slow, so that is done once for all the prices."""
        products = self._shelf.products
        repeated = products.iloc[np.tile(np.arange(len(products)), len(prices))]
        repeated = repeated.assign(**{self._price: np.concatenate([self._prices_with(price) for price in prices])})
        curve = TermCurve(self._shelf.terms, repeated, None)
        by_price = np.split(np.arange(len(repeated)), len(prices))
        return _AtPrices([replace(self._buyers, population=population, curve=curve.take(rows)) for rows in by_price])

    def _figures(self, sums: Array, prices: Array) -> tuple[Array, Array]:
        """(..., prices) shares and profits, from the sums of `_AtPrices`."""
        sums = sums.reshape(*sums.shape[:-1], len(prices), 2, -1)
        shares = (sums / sums.sum(axis=-1, keepdims=True))[..., : len(self._costs)]
        margins = np.nan_to_num([self._prices_with(price) - self._costs for price in prices])
        return shares[..., 0, self._is_moved.argmax()], (shares[..., 1, :] * margins * self._volumes).sum(axis=-1)

    def table(self, stated: Any, with_intervals: bool) -> pd.DataFrame:
        _, settled = self._buyers.settled()
        warn_of(settled.doubts.values(), stacklevel=4)
        agents = self._buyers.population.at_level(settled.level)
        assert agents is not None

        def figures_at(prices: Array) -> tuple[Array, Array]:
            return self._figures(self._sums_at(prices, agents).at(agents.tastes, agents.weights), prices)

        prices = self._prices_to_try(stated)
        best = int(figures_at(prices)[1].argmax())
        near = np.zeros(0)  # the best price and its two neighbours, if it was searched for and found
        if stated is None and self._levels is None:
            step = _NEAR * np.ptp(prices)
            bounds = prices[max(best - 1, 0)], prices[min(best + 1, len(prices) - 1)]
            found = minimize_scalar(lambda price: -figures_at(np.array([price]))[1][0], bounds=bounds).x
            if prices[0] + step < found < prices[-1] - step:
                prices = np.union1d(prices, [found])
                near = found + step * np.array([-1, 0, 1])

        shares, profits = figures_at(prices)
        table = pd.DataFrame({"share": shares, "profit": profits}, pd.Index(prices, name="price"))
        if with_intervals:
            table = self._with_intervals(table, near)
        table["is_best"] = np.arange(len(prices)) == profits.argmax()
        warn_of(self._doubts(table), stacklevel=4)
        return table

    def _prices_to_try(self, stated: Any) -> Array:
        if stated is not None:
            if not as_list(stated):
                raise ModelError("The list of prices is empty. Name at least one.")
            return np.unique([finite("prices", price) for price in as_list(stated)])
        if self._levels is not None:
            return np.sort(numbers(pd.Series(self._levels, name=self._price)))
        fitted = numbers(self._fitted)
        return np.linspace(fitted.min(), fitted.max(), _STEPS)

    def _with_intervals(self, table: pd.DataFrame, near: Array) -> pd.DataFrame:
        """To first order, the best price moves as the top of a parabola through the profits `near` it does."""
        count = len(table)
        prices = np.append(table.index, near)

        def statistic(sums: Array) -> Array:
            shares, profits = self._figures(sums, prices)
            figures = [shares[..., :count], profits[..., :count]]
            if len(near):
                below, at, above = np.split(profits[..., count:], 3, axis=-1)
                figures.append(near[1] - (near[2] - near[1]) * (above - below) / (2 * (above - 2 * at + below)))
            return np.concatenate(figures, axis=-1)

        population = self._buyers.population
        estimate = np.concatenate([table["share"], table["profit"], near[1:2]])
        sums = self._sums_at(prices, population)
        errors = pd.DataFrame(with_errors(population, sums, statistic, estimate))
        errors.loc[: count - 1, ["lower", "upper"]] = share_interval(population, errors[:count])
        columns = {}
        for name, part in (("share", errors[:count]), ("profit", errors[count : 2 * count])):
            columns[name] = part["estimate"].to_numpy()
            columns |= {f"{name}_{column}": part[column].to_numpy() for column in ("std_error", "lower", "upper")}
        if len(near):
            is_best = table.index == near[1]
            columns |= {f"best_{end}": np.where(is_best, errors[end].iloc[-1], np.nan) for end in ("lower", "upper")}
        return pd.DataFrame(columns, table.index)

    def _doubts(self, table: pd.DataFrame) -> list[IdentificationWarning]:
        fitted = numbers(self._fitted)
        best = table["profit"].idxmax()
        if not fitted.min() <= best <= fitted.max():
            message = f"The best price, {best:g}, lies outside the fitted data's {fitted.min():g} to {fitted.max():g}."
            return [IdentificationWarning(f"{message} Its profit is an extrapolation.")]
        if len(table) > 1 and best in table.index[[0, -1]]:
            end = "lowest" if best == table.index[0] else "highest"
            message = f"Profit is greatest at the {end} price that was tried, {best:g}, so the best may lie beyond it."
            if end == "highest" and (share := undeterred_share(self._buyers.population, self._encoding, self._tables)):
                message += (
                    f" Price does not deter {percent(share)} of the consumers, which the model's bounds can rule out."
                )
            return [IdentificationWarning(message)]
        return []
