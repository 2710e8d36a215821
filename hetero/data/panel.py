"""The public `Panel`."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.layouts.long import long_tables
from hetero.data.layouts.markets import market_tables, with_product_columns
from hetero.data.layouts.purchases import NO_PURCHASE, Rules, purchase_tables
from hetero.data.layouts.wide import wide_tables
from hetero.data.panel_file import write_tables
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, ModelError
from hetero.files.column_names import OF_CONSUMERS, OF_PRODUCTS, with_names
from hetero.files.columns import identifiers
from hetero.files.dates import sorts_out_of_time
from hetero.files.writing import prepare_file


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Consumers' repeated choices, validated once and immutable. Build one with a `from_` constructor."""

    _tables: Tables

    def __post_init__(self) -> None:
        if not isinstance(self._tables, Tables):
            raise DataError("Build a Panel with Panel.from_long, from_wide, from_markets or from_purchases.")

    @classmethod
    def from_long(
        cls,
        frame: pd.DataFrame,
        *,
        consumer: str,
        occasion: str,
        product: str,
        choice: str,
        available: str | None = None,
        weight: str | None = None,
        outside: bool = False,
    ) -> "Panel":
        """One row per alternative.

        Occasion ids give the order of time, and may be global or restart for each consumer. With `outside=True`, an
        occasion with no chosen row is a no-purchase. Columns that are constant within a consumer are demographics.
        """
        if outside not in (True, False):
            raise DataError(f"outside must be True or False for a long table, not {outside!r}.")
        label = NO_PURCHASE if outside else None
        frame = with_names(frame, consumer, occasion, product, choice, available, weight, "firm")
        return cls(long_tables(frame, consumer, occasion, product, choice, available, weight, label))

    @classmethod
    def from_wide(
        cls,
        frame: pd.DataFrame,
        *,
        consumer: str,
        choice: str,
        sep: str = ".",
        alternatives: Iterable[object] | None = None,
        occasion: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        outside: object | None = None,
    ) -> "Panel":
        """One row per occasion, with columns such as `price.heinz`.

        Rows are in the order of time unless `occasion` names a column that gives it. `available` names a 0/1
        attribute (`stocked` for `stocked.heinz`). `outside` is the value of `choice` that means no purchase.
        `alternatives` lists the products; by default they are read from `choice` and the column names.
        """
        frame = with_names(frame, consumer, choice, occasion, weight)
        return cls(wide_tables(frame, consumer, choice, sep, alternatives, occasion, available, weight, outside))

    @classmethod
    def from_markets(
        cls,
        products: pd.DataFrame,
        choices: pd.DataFrame,
        consumers: pd.DataFrame | None = None,
        *,
        outside: object | None = None,
    ) -> "Panel":
        """Everyone in a market faces the same products. Market ids give the order of time.

        `products`: market, product, attributes. `choices`: consumer, market, product, optional count.
        `consumers`: consumer, optional weight, demographics. `outside` is the product that means no purchase.
        """
        products, consumers = with_names(products, *OF_PRODUCTS), with_names(consumers, *OF_CONSUMERS)
        choices = with_names(choices, "consumer", "market", "product", "count")
        return cls(market_tables(products, choices, consumers, outside))

    @classmethod
    def from_purchases(
        cls,
        purchases: pd.DataFrame,
        products: pd.DataFrame,
        consumers: pd.DataFrame | None = None,
        *,
        min_records: int = 10,
        week_ends: str = "Saturday",
        trips: pd.DataFrame | None = None,
        elsewhere: pd.DataFrame | None = None,
        pool_below: int | None = None,
        pool_by: str | Sequence[str] | None = None,
        sample: int | None = None,
        seed: int = 0,
    ) -> "Panel":
        """Scanner records (consumer, date, product, quantity, spend) as weekly markets with an outside good.

        A week offers the products that someone bought in it, at `price` = spend per unit. Each unit is one choice,
        and every week a consumer makes as many choices as the most units that they ever bought in a week.

        With `trips` (consumer, date), only weeks with a trip or a purchase count. `elsewhere` holds other areas'
        records, whose prices become the instrument `hausman`. Products with fewer than `pool_below` records merge
        within firms and the columns `pool_by`. `sample` keeps so many random consumers; products, prices and a
        column `share` then still come from all of them.
        """
        rules = Rules(min_records, week_ends, sample, seed, pool_below, pool_by)
        products, consumers = with_names(products, *OF_PRODUCTS), with_names(consumers, *OF_CONSUMERS)
        purchases, trips, elsewhere = (
            with_names(own, "consumer", "date", "product", "quantity", "spend") for own in (purchases, trips, elsewhere)
        )
        return cls(purchase_tables(purchases, products, consumers, rules, trips, elsewhere))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a file that `hetero.load` and the commands open, such as panel.zip."""
        write_tables(self._tables, prepare_file(Path(path), overwrite))

    @property
    def n_consumers(self) -> int:
        return len(self._tables.consumers)

    @property
    def n_markets(self) -> int:
        """In a long or wide table every occasion is a market."""
        return len(self._tables.markets)

    @property
    def n_choices(self) -> float:
        total = float(self._tables.records.times.sum())
        return int(total) if total.is_integer() else total

    @property
    def outside(self) -> object | None:
        """The label of no purchase, or None without an outside good."""
        return self._tables.outside

    @property
    def products(self) -> pd.DataFrame:
        """A copy of the products table of `from_markets`, as are `choices` and `consumers`."""
        tables = self._tables
        attributes = tables.products.drop(columns=["market", "product"], errors="ignore").reset_index(drop=True)
        ids = {"market": tables.markets[segment_ids(tables.market_starts)], "product": tables.products["product"].array}
        return pd.concat([pd.DataFrame({name: np.asarray(column) for name, column in ids.items()}), attributes], axis=1)

    @property
    def choices(self) -> pd.DataFrame:
        return self._tables.labelled(self._tables.records).assign(count=self._tables.records.times.copy())

    @property
    def consumers(self) -> pd.DataFrame:
        consumers = self._tables.consumers.drop(columns="consumer", errors="ignore")
        return consumers.assign(weight=self._tables.weights.copy()).reset_index()

    @property
    def sample_flow(self) -> pd.DataFrame | None:
        """For `from_purchases`: how many records each rule dropped."""
        flow = self._tables.sample_flow
        return None if flow is None else flow.copy()

    def assign(self, columns: pd.DataFrame) -> "Panel":
        """A panel with further product columns, such as instruments or `share`.

        `columns` is matched by its `market` and `product` ids, or by one of the two; rows that it lacks get no value.
        Without ids it must have the rows of `products` in their order.
        """
        return Panel(with_product_columns(self._tables, with_names(columns, *OF_PRODUCTS)))

    def split(self, holdout: float = 0.2) -> tuple["Panel", "Panel"]:
        """Each consumer's earlier occasions or markets, and the last `holdout` share of them.

        A consumer with two or more has at least one on each side; a consumer with one is only in the first panel.
        """
        later = later_blocks(self._tables, holdout, 1) == 0
        return Panel(self._tables.keep(~later)), Panel(self._tables.keep(later))

    def __repr__(self) -> str:
        products = self._tables.products["product"].nunique()
        outside = "no outside good" if self.outside is None else "an outside good"
        return f"Panel({self.n_consumers:,} consumers, {self.n_choices:,} choices, {products:,} products, {outside})"


def later_blocks(tables: Tables, holdout: float, blocks: int) -> Array:
    """By record: the last `holdout` share of each consumer's occasions in consecutive blocks, and -1 before them."""
    if not (isinstance(holdout, Real) and 0 < float(holdout) < 1):
        raise ModelError(f"holdout must lie between 0 and 1, not {holdout!r}.")
    _warn_if_out_of_time(tables)
    number, count = tables.records.occasion_numbers()
    held = np.minimum(np.maximum(np.floor(holdout * count + 0.5), 1), count - 1).astype(np.int64)
    if not held.any():
        raise DataError("Every consumer has a single occasion, so there is nothing to hold out. Set holdout to 0.")
    return np.where(number < count - held, -1, (number - count + held) * blocks // np.maximum(held, 1))


def _warn_if_out_of_time(tables: Tables) -> None:
    records = tables.records
    seen = np.unique(records.market[records.consumer == np.bincount(records.consumer).argmax()])
    labels = [own[-1] if isinstance(own, tuple) else own for own in tables.markets[seen]]
    # Any other order than that of the text was stated by the user.
    if sorts_out_of_time(labels) and labels == list(identifiers(pd.Series(labels))[1]):
        message = f"Ids such as '{labels[0]}' do not sort by time, so the wrong occasions are held out."
        warnings.warn(f"{message} Write dates as 2024-01-31.", DataWarning, stacklevel=4)


def tables_of(panel: Panel) -> Tables:
    if not isinstance(panel, Panel):
        hint = "Only BLP().fit takes shares." if type(panel).__name__ == "Aggregate" else "See Panel.from_long."
        raise DataError(f"The data must be a hetero.Panel, not {type(panel).__name__}. {hint}")
    return panel._tables
