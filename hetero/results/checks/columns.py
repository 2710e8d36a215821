"""What a check reads from the panel's tables: groups of products and of consumers, attributes, and prices."""

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each, segment_ids
from hetero.caching import cached_property
from hetero.data.states import times_of
from hetero.data.tables import OUTSIDE, Tables
from hetero.files.columns import as_text, numbers
from hetero.model.encoding import Encoding
from hetero.model.formula import parse, term_columns, term_habits
from hetero.model.formula_columns import Column
from hetero.model.model import habit_columns
from hetero.model.nesting import nest_columns
from hetero.results.checks.sample import Sample

_MOST_GROUPINGS = 3
_MOST_ATTRIBUTES = 12
_MOST_DEMOGRAPHICS = 3
_MOST_LEVELS = 8  # of a demographic. A number with more is cut into thirds
_MOST_TIMES = 52
_PARTS_OF_A_HISTORY = 4
_STEADY = 1e-9  # of a column's size, below which it does not vary


class Columns:
    def __init__(self, encoding: Encoding, tables: Tables, sample: Sample) -> None:
        self._encoding = encoding
        self._tables = tables
        self._sample = sample
        self._market = segment_ids(tables.market_starts)
        self.product = tables.products["product"].cat.codes.to_numpy().astype(np.int64)

    def label(self, product: int) -> str:
        return as_text(self._tables.products["product"].cat.categories[product])

    def is_in_utility(self, column: str) -> bool:
        return column in parse(self._encoding.model.utility, "utility").columns

    def is_random(self, column: str) -> bool:
        random = self._encoding.model.random
        return bool(random) and column in parse(str(random), "random").columns

    @cached_property
    def _sales(self) -> Array:
        is_purchase = self._sample.row != OUTSIDE
        bought = self.product[self._sample.row[is_purchase]]
        return np.bincount(bought, self._sample.weight[is_purchase], self.product.max() + 1)

    @cached_property
    def best_sellers(self) -> Array:
        return np.argsort(-self._sales, kind="stable")[: np.count_nonzero(self._sales)]

    @cached_property
    def groupings(self) -> dict[str, Array]:
        """Codes by row, for columns that sort the products into groups, as a brand does. The model's come first."""
        products = self._tables.products
        model = self._encoding.model
        if not self._tables.has_product_ids:
            return {}
        named = [*(() if model.nests is None else nest_columns(model.nests)), *habit_columns(model), "brand", "firm"]
        product = pd.factorize(self.product)[0]
        example = first_of_each(product)
        found: dict[str, Array] = {}
        for name in dict.fromkeys([*named, *products.columns]):
            if name not in products or len(found) == _MOST_GROUPINGS:
                continue
            codes = _codes(products[name])
            if codes is None or not 0 < codes.max() < len(example) - 1 or (codes != codes[example][product]).any():
                continue
            if not any(np.array_equal(codes, other) for other in found.values()):
                found[name] = codes
        return found

    @cached_property
    def attributes(self) -> list[tuple[Column, Array]]:
        """Utility's terms by row, less their market's mean. Products' constants have statistics of their own."""
        encoding = self._encoding
        terms = set(encoding.utility_terms) - {encoding.terms[term] for term in encoding.residual_terms}
        evaluated = encoding.evaluated(self._tables)
        found: list[tuple[Column, Array]] = []
        for column, values in zip(evaluated.columns, evaluated.values.T, strict=True):
            is_of_products = column.is_level and {"product", *self.groupings} & set(term_columns(column.term))
            if column.name not in terms or is_of_products or term_habits(column.term):
                continue
            gaps = values - (np.bincount(self._market, values) / np.bincount(self._market))[self._market]
            if len(found) < _MOST_ATTRIBUTES and np.ptp(gaps) > _STEADY * np.abs(values).max():
                found.append((column, gaps))
        return found

    @cached_property
    def price_gaps(self) -> Array | None:
        """By row: the price less its product's mean. None if prices never change."""
        prices = numbers(self._tables.products[self._encoding.model.price])
        product = self.product if self._tables.has_product_ids else np.zeros(len(prices), dtype=np.int64)
        gaps = prices - (np.bincount(product, prices) / np.maximum(np.bincount(product), 1))[product]
        return gaps if np.ptp(gaps) > _STEADY * np.abs(prices).max() else None

    def fall_in_prices(self, gaps: Array) -> Array | None:
        """By choice: how far an index of its prices lies below that consumer's mean, in standard deviations."""
        sample = self._sample
        weights = self._sales[self.product] + _STEADY
        index = (np.bincount(self._market, weights * gaps) / np.bincount(self._market, weights))[sample.market]
        has_histories = sample.occasion[-1] + 1 > sample.n_consumers
        owner = sample.consumer if has_histories else np.zeros(len(index), dtype=np.int64)
        fall = (np.bincount(owner, index) / np.bincount(owner))[owner] - index
        return fall / fall.std() if fall.std() > _STEADY * np.ptp(gaps) else None

    def dearness_of_rivals(self, gaps: Array, group: Array) -> Array | None:
        """By row: how much dearer than usual its group's other products are, against all its rivals."""
        cell = pd.factorize(self._market * (group.max() + 1) + group)[0]

        def mean_of_others(codes: Array) -> Array:
            return (np.bincount(codes, gaps)[codes] - gaps) / np.maximum(np.bincount(codes)[codes] - 1, 1)

        dearness = np.where(np.bincount(cell)[cell] > 1, mean_of_others(cell) - mean_of_others(self._market), 0.0)
        return dearness / dearness.std() if dearness.std() > _STEADY * np.ptp(gaps) else None

    @cached_property
    def consumer_bands(self) -> dict[str, Array]:
        """Codes by consumer of the sample. A missing value is a band of its own."""
        found: dict[str, Array] = {}
        for name, column in self._tables.consumers.iloc[self._sample.members].items():
            if name in ("consumer", "weight") or len(found) == _MOST_DEMOGRAPHICS:
                continue
            if column.dtype.kind in "iuf" and column.nunique() > _MOST_LEVELS:
                column = np.ceil(3 * column.rank(pct=True))
            codes = _codes(column)
            if codes is not None and 0 < codes.max() < min(_MOST_LEVELS + 1, len(codes) - 1):
                found[str(name)] = codes
        return found

    def time_bands(self, has_order: bool) -> Array | None:
        """By choice: runs of the markets or, where consumers share none, parts of each history."""
        sample = self._sample
        if not self._tables.has_private_markets:
            time = times_of(self._tables.markets)[sample.market]
            return time * min(time.max() + 1, _MOST_TIMES) // (time.max() + 1) if time.max() > time.min() else None
        if not has_order:
            return None
        place = np.arange(len(sample.consumer)) - first_of_each(sample.consumer)[sample.consumer]
        return place * _PARTS_OF_A_HISTORY // np.bincount(sample.consumer)[sample.consumer]


def _codes(column: pd.Series) -> Array | None:
    try:
        return pd.factorize(column, use_na_sentinel=False)[0]
    except TypeError:  # a column of lists
        return None
