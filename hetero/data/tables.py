"""The one representation behind every panel: markets, and counts of who chose what in each."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, read_only, segment_ids, starts_of, take_segments
from hetero.errors import DataError, setting
from hetero.files.columns import positions_in

OUTSIDE = -1
UNSEEN = -1  # in place of a last purchase
PACK_SIZE = "pack_size"  # a column of the products, which counts only beside `Records.units`
# A column of the products, if some markets ask for more than a plain choice. Being one, it goes wherever their rows go.
QUESTION = "kind of question"
PLAIN = "choice"
WORST = "worst"  # utility changes its sign
FORCED = "forced choice"  # the outside good is not on offer


class Records(NamedTuple):
    """Choice records, sorted by consumer and then by market, which is the order of time."""

    consumer: Array
    market: Array
    row: Array  # of the products table, or OUTSIDE
    times: Array
    # Packs bought at each of those times, on average, and 0 for OUTSIDE. None if every choice is of one unit.
    units: Array | None = None
    # The row of `Tables.past` that the consumer had bought last, or UNSEEN. None until `with_states` finds them.
    last: Array | None = None

    def take(self, kept: Array | slice) -> "Records":
        units = None if self.units is None else self.units[kept]
        last = None if self.last is None else self.last[kept]
        return Records(self.consumer[kept], self.market[kept], self.row[kept], self.times[kept], units, last)

    def opens_occasion(self) -> Array:
        """Whether each record is its consumer's first in its market."""
        return (np.diff(self.consumer, prepend=-1) != 0) | (np.diff(self.market, prepend=-1) != 0)

    def occasion_numbers(self) -> Array:
        """Each record's occasion, counted from zero."""
        return np.cumsum(self.opens_occasion()) - 1


@dataclass(frozen=True, eq=False)
class Tables:
    """A panel's contents. Each market is a run of rows of `products`, from its entry in `market_starts`."""

    products: pd.DataFrame  # sorted by market and product; the index keeps the source's row labels for messages
    market_starts: Array
    markets: pd.Index
    consumers: pd.DataFrame  # indexed by id
    weights: Array
    records: Records
    outside: object | None  # the label of no purchase
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()  # warnings from building it, which a report repeats
    unsold: float = 0.0  # the share of product-markets that are missing because nobody bought there
    guessed: float = 0.0  # the share of prices that a filled shelf guessed, weighted by the products' sales
    mixed_columns: tuple[str, ...] = ()  # of the products: those in which some pool's members differ
    shares_hold_choices: bool = False  # the column `share` was computed from these consumers among others
    sample_flow: pd.DataFrame | None = field(default=None, repr=False)
    audit: pd.DataFrame | None = field(default=None, repr=False)
    stages: Array | None = None  # by market, if occasions have several answers: 1 for the best, 2 for the next one
    past: pd.DataFrame | None = field(default=None, repr=False)  # rows like the products': see `Records.last`
    has_consumer_ids: bool = True  # or else they are the occasions', and identify nobody in another table
    has_product_ids: bool = True  # or else products are numbered within each occasion
    sources: Mapping[tuple[str, str], str] = field(default_factory=dict)  # a wide table's (attribute, product) columns
    product_column: str = "product"  # the user's name for it. It serves messages, and is not stored

    def __post_init__(self) -> None:
        if not self.weights.any():
            raise DataError("Every consumer's weight is zero. Give some a positive weight.")
        for array in (self.market_starts, self.weights, *self.records):
            if array is not None:
                read_only(array)

    def named(self, column: str) -> str:
        return self.product_column if column == "product" else column

    @property
    def has_choices(self) -> bool:
        """Tables that are only to be predicted have a record for each occasion, with a count of zero."""
        return bool(self.records.times.any())

    def rows_asking(self, question: str) -> Array:
        """Flags by row of `products`."""
        if QUESTION not in self.products:
            return np.zeros(len(self.products), dtype=bool)
        return (self.products[QUESTION] == question).to_numpy()

    @property
    def several_answers(self) -> tuple[str, str]:
        """If there are `stages`, for a message: what an occasion is, and how to make it a plain choice."""
        if QUESTION in self.products and not self.rows_asking(WORST).any():
            remedy = f"Mark a row as chosen only if it would be bought, and give {setting('outside', True)}"
            return "dual response", f"{remedy} in place of {setting('buys')}."
        kind, option = ("best-worst answer", "best") if QUESTION in self.products else ("ranking", "rank")
        return kind, f"Keep just the first choices, with {setting('choice')} in place of {setting(option)}."

    @property
    def offers_outside(self) -> Array:
        """Flags by market."""
        return ~self.rows_asking(FORCED)[self.market_starts[:-1]] & (self.outside is not None)

    @property
    def n_alternatives(self) -> Array:
        """By market, with any outside good."""
        return np.diff(self.market_starts) + self.offers_outside

    @property
    def weighs_occasions(self) -> bool:
        """Whether the counts are occasions' weights, relative to their consumer's."""
        times = self.records.times
        return len(times) == len(self.markets) and bool((times % 1).any() or (times == 0).any())

    def consumer_units(self) -> Array:
        """By consumer: packs to a purchase, on average. One who bought nothing gets the mean of all purchases.

        A choice of row j by consumer i has the volume `consumer_units()[i] * pack_sizes()[j]`, whatever the price is.
        That volume times the price is money spent.
        """
        records = self.records
        purchases = records.times * (records.row != OUTSIDE)
        if records.units is None or not purchases.any():
            return np.ones(len(self.consumers))
        counts = np.bincount(records.consumer, purchases, len(self.consumers))
        totals = np.bincount(records.consumer, purchases * records.units, len(self.consumers))
        overall = np.full(len(counts), totals.sum() / counts.sum())
        return np.divide(totals, counts, out=overall, where=counts > 0)

    def pack_sizes(self) -> Array:
        """By row of `products`: what one pack holds, in the unit that the price is quoted in."""
        if self.records.units is None or PACK_SIZE not in self.products:
            return np.ones(len(self.products))
        return self.products[PACK_SIZE].to_numpy(dtype=float)

    def occasion_numbers(self) -> tuple[Array, Array]:
        """For each record: how many of its consumer's occasions came before, and how many there are in all."""
        consumer = self.records.consumer
        opens = self.records.opens_occasion()
        if self.stages is not None:
            opens &= (self.stages[self.records.market] == 1) | (np.diff(consumer, prepend=-1) != 0)
        counts = np.bincount(consumer[opens])
        return np.cumsum(opens) - 1 - (np.cumsum(counts) - counts)[consumer], counts[consumer]

    @property
    def is_cross_section(self) -> bool:
        return bool(self.occasion_numbers()[1].max() == 1)

    def keep(self, kept: Array) -> "Tables":
        """The flagged records, without the consumers and markets that have none left."""
        records = self.records.take(kept)
        consumers, consumer = np.unique(records.consumer, return_inverse=True)
        markets, market = np.unique(records.market, return_inverse=True)
        rows, starts = take_segments(self.market_starts, markets)
        moved = records.row + starts[market] - self.market_starts[records.market]
        row = np.where(records.row == OUTSIDE, OUTSIDE, moved)
        return replace(
            self,
            products=self.products.iloc[rows],
            market_starts=starts,
            markets=self.markets[markets],
            consumers=self.consumers.iloc[consumers],
            weights=self.weights[consumers],
            records=records._replace(consumer=consumer, market=market, row=row),
            stages=None if self.stages is None else self.stages[markets],
        )

    def locate(self, other: "Tables") -> tuple[Array, Array]:
        """The position among ours of each of the `other`'s markets and product rows, by their ids, or -1."""
        products = self.products["product"].cat
        market = positions_in(self.markets, other.markets)
        product = positions_in(products.categories, pd.Index(np.asarray(other.products["product"])))
        ours = pd.MultiIndex.from_arrays([segment_ids(self.market_starts), products.codes])
        wanted = pd.MultiIndex.from_arrays([market[segment_ids(other.market_starts)], product])
        return market, ours.get_indexer(wanted)

    @property
    def has_private_markets(self) -> bool:
        """Whether each market is one consumer's occasion, as in a long or wide table."""
        return bool(self.records.opens_occasion().sum() <= len(self.markets))

    @property
    def is_allocated(self) -> bool:
        """Whether each market is one consumer's occasion, and some are divided among several alternatives."""
        return self.has_private_markets and len(self.records.row) > len(self.markets)

    def occasions(self) -> Records:
        """One record for each consumer's visit to a market, with the number of choices made there."""
        opens = self.records.opens_occasion()
        times = np.add.reduceat(self.records.times, np.flatnonzero(opens))
        return self.records.take(opens)._replace(times=times, units=None)

    def alternatives(self, occasions: Records) -> Records:
        """One record for every alternative of these occasions, chosen or not."""
        all_starts = starts_of(self.n_alternatives)
        elements, starts = take_segments(all_starts, occasions.market)
        consumer, market = (np.repeat(column, np.diff(starts)) for column in (occasions.consumer, occasions.market))
        row = elements - (all_starts - self.market_starts)[market]
        row = np.where(row < self.market_starts[market + 1], row, OUTSIDE)
        last = None if occasions.last is None else np.repeat(occasions.last, np.diff(starts))
        return Records(consumer, market, row, np.ones(len(row)), last=last)

    def chosen_alternatives(self) -> Array:
        """Each record's position among the `alternatives` of all `occasions`."""
        records = self.records
        n_products = np.diff(self.market_starts)[records.market]
        starts = starts_of(self.n_alternatives[records.market[records.opens_occasion()]])
        place = np.where(records.row == OUTSIDE, n_products, records.row - self.market_starts[records.market])
        return starts[records.occasion_numbers()] + place

    def labelled(self, records: Records) -> pd.DataFrame:
        """The consumer, market and product ids of some records."""
        product = np.append(self.products["product"].to_numpy(dtype=object), np.array([self.outside], dtype=object))
        return pd.DataFrame(
            {
                "consumer": self.consumers.index[records.consumer],
                "market": self.markets[records.market],
                "product": product[records.row],
            }
        ).infer_objects()
