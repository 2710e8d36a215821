"""The columns of utility that describe the consumer, such as income in `price:income`.

In a long or wide table they stand beside the products' attributes. When other consumers face an occasion's products,
each must bring their own values. Consumers whose values are all the same have one *profile*.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, distinct_rows, first_of_each, segment_ids
from hetero.compute.memory import require_room
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing
from hetero.files.columns import positions_in
from hetero.model.encoding import Encoding
from hetero.model.formula import parse

_REPEATED = 1.5  # rows for each value, from which it is no chance that the value stays the same
_MOSTLY_PERSONAL = 0.5  # of a column's variation that lies between consumers
_COPIES = 8  # of the terms, while they are evaluated


@dataclass(frozen=True, eq=False)
class ConsumerColumns:
    profile: Array  # (N,) of each consumer
    fitted: pd.DataFrame  # the product rows that hold the values
    source_rows: dict[str, Array]  # by column, (profiles, products + 1) into `fitted`, or -1. The last is a new product
    by_product: tuple[str, ...]  # those in which a consumer has a value for each product, such as a distance
    ambiguous: tuple[str, ...]  # further columns, which may describe either the consumer or the occasion

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.source_rows)

    @property
    def n_profiles(self) -> int:
        return int(self.profile.max()) + 1

    def without(self, stated: Iterable[str]) -> "ConsumerColumns":
        """A table gives these columns one value for everybody."""
        kept = {name: rows for name, rows in self.source_rows.items() if name not in set(stated)}
        return replace(self, source_rows=kept)

    def require_unambiguous(self) -> None:
        if self.ambiguous:
            raise ModelError(
                f"Column {listing(self.ambiguous)} differs mostly between consumers, but also changes over a "
                "consumer's occasions. So it is unclear which value the other customers of a market should have. If it "
                "describes the consumer, give each consumer one value and fit again. Or use fit.elasticities, which "
                "keeps everybody on their own occasions, or fit.shares, with the value in its table."
            )

    def beside(self, products: pd.DataFrame, n_terms: int) -> pd.DataFrame:
        """These products once for each profile, with that profile's values."""
        require_room(
            f"With each consumer's own {listing(self.names)}, these markets need",
            8 * _COPIES * n_terms * self.n_profiles * len(products),
            "Name fewer markets, or round that column to fewer values and fit again.",
        )
        ids = pd.Index(np.asarray(products["product"]))
        product = positions_in(self.fitted["product"].cat.categories, ids)
        repeated = products.iloc[np.tile(np.arange(len(products)), self.n_profiles)]
        columns = {}
        for name, source_rows in self.source_rows.items():
            rows = source_rows[:, product]
            if (is_unknown := (rows < 0).any(axis=0)).any():
                raise DataError(
                    f"Column '{name}' holds each consumer's own value for each product, and some consumers have none "
                    f"for {listing(ids[is_unknown].unique())}, which they were never offered. If it is an attribute "
                    "times a consumer's column, write that in utility, as in 'size:income'. Or use fit.elasticities, "
                    "or fit.shares with one value for everybody in its table."
                )
            columns[name] = self.fitted[name].array.take(rows.ravel())
        return repeated.assign(**columns)


def find_consumer_columns(encoding: Encoding, tables: Tables) -> ConsumerColumns | None:
    """None if utility reads no such column, as always when consumers share markets."""
    visits = tables.occasions()
    if len(visits.market) > len(tables.markets) or len(tables.consumers) == 1:
        return None
    visitor = np.zeros(len(tables.markets), dtype=np.int64)
    visitor[visits.market] = visits.consumer
    market = segment_ids(tables.market_starts)
    fitted = tables.products
    if tables.stages is not None:  # later ranks repeat their occasion's rows
        is_first = tables.stages[market] == 1
        fitted = fitted[is_first]
        market = market[is_first]
    consumer = visitor[market]
    product = fitted["product"].cat.codes.to_numpy()
    n_products = len(fitted["product"].cat.categories)
    pair = pd.factorize(consumer * n_products + product)[0]

    codes = {}
    personal = []
    by_product = []
    ambiguous = []
    for name in parse(encoding.model.utility, "utility").columns:
        values = codes[name] = pd.factorize(fitted[name])[0]
        if name == encoding.model.price or _is_constant(values, product):
            continue
        if _is_repeated(values, consumer):
            personal.append(name)
        elif _is_repeated(values, pair):
            by_product.append(name)
        elif _is_constant(values, market) and len(market) >= _REPEATED * len(visitor):
            is_category = name in encoding.categories or not pd.api.types.is_numeric_dtype(fitted[name])
            amounts = values if is_category else fitted[name].to_numpy(dtype=float)
            first = np.flatnonzero(np.diff(market, prepend=-1))
            if _share_between(amounts[first], consumer[first], is_category) > _MOSTLY_PERSONAL:
                ambiguous.append(name)
    if not (personal or by_product or ambiguous):
        return None

    shape = (len(tables.consumers), n_products + 1)
    rows = dict.fromkeys(personal, np.broadcast_to(first_of_each(consumer)[:, None], shape))
    keys = [np.zeros((shape[0], 1)), *(codes[name][rows[name][:, :1]] for name in personal)]
    for name in by_product:
        rows[name] = np.full(shape, -1)
        rows[name][consumer, product] = np.arange(len(fitted))
        keys.append(np.append(codes[name], -1)[rows[name]])
    profile, members = distinct_rows(np.hstack(keys))
    source_rows = {name: of_consumers[members] for name, of_consumers in rows.items()}
    return ConsumerColumns(profile, fitted, source_rows, tuple(by_product), tuple(ambiguous))


def _is_constant(values: Array, group: Array) -> bool:
    return bool((values == values[first_of_each(group)[group]]).all())


def _is_repeated(values: Array, group: Array) -> bool:
    return len(values) >= _REPEATED * (group.max() + 1) and _is_constant(values, group)


def _share_between(values: Array, consumer: Array, is_category: bool) -> float:
    """The intraclass correlation of a value for each occasion. A category's is that of its dummies together."""

    def sum_of_squares(group: Array) -> float:
        counts = np.bincount(group)
        if is_category:
            cells = pd.Series(values).groupby([group, values]).size()
            return len(values) - (cells**2 / counts[cells.index.get_level_values(0)]).sum()
        return ((values - (np.bincount(group, values) / counts)[group]) ** 2).sum()

    within = sum_of_squares(consumer) / max(len(values) - consumer.max() - 1, 1)
    overall = sum_of_squares(np.zeros(len(values), dtype=np.int64)) / (len(values) - 1)
    return 1 - within / overall
