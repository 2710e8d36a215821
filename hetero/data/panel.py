"""The public `Panel`."""

import html
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.layouts.long import long_tables, with_doubts
from hetero.data.layouts.long_rows import Columns
from hetero.data.layouts.markets import market_tables, with_product_columns
from hetero.data.layouts.purchases import Rules, purchase_tables
from hetero.data.layouts.wide import wide_tables
from hetero.data.panel_file import write_tables
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, require_share, setting
from hetero.files.column_names import OF_CONSUMERS, OF_PRODUCTS
from hetero.files.columns import identifiers
from hetero.files.dates import sorts_out_of_time
from hetero.files.frames import as_frame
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
        consumer: str | None = None,
        occasion: str,
        product: str | None = None,
        choice: str | None = None,
        rank: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        outside: object = False,
    ) -> "Panel":
        """One row per alternative, in a pandas, polars or Arrow table.

        Occasion ids give the order of time, and may be global or restart for each consumer. Without `consumer`, each
        occasion is another person's. Columns that are constant within a consumer are demographics.
        `choice` marks the chosen row or names the chosen product. `rank` takes its place for rankings, where 1 is best.
        With neither, the panel serves `Fit.predict` alone.
        With `outside=True`, an occasion with no chosen row is a no-purchase; `outside="none"` names an opt-out's rows.
        """
        columns = Columns(occasion, consumer, product, choice, rank, available, weight)
        return cls(long_tables(as_frame(frame, *columns, "firm"), columns, outside))

    @classmethod
    def from_wide(
        cls,
        frame: pd.DataFrame,
        *,
        consumer: str | None = None,
        choice: str | None = None,
        sep: str = ".",
        alternatives: Iterable[object] | Mapping[object, object] | None = None,
        occasion: str | None = None,
        available: str | None = None,
        weight: str | None = None,
        outside: object | None = None,
    ) -> "Panel":
        """One row per occasion, with columns such as `price.heinz`, `TRAIN_TT` or `price1`. See `notes` for the result.

        Rows are in the order of time unless `occasion` names a column that gives it. `available` names a 0/1
        attribute (`stocked` for `stocked.heinz`). `outside` is the value of `choice` that means no purchase.
        `alternatives` lists the products, or maps the codes in `choice` to them; by default they are read from `choice`
        and the column names. An attribute that a product has no column for is zero.
        """
        frame = as_frame(frame, consumer, choice, occasion, weight)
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
        products = as_frame(products, *OF_PRODUCTS)
        consumers = as_frame(consumers, *OF_CONSUMERS)
        choices = as_frame(choices, "consumer", "market", "product", "count")
        return cls(with_doubts(market_tables(products, choices, consumers, outside), [], "product", "consumer"))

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
        products = as_frame(products, *OF_PRODUCTS)
        consumers = as_frame(consumers, *OF_CONSUMERS)
        purchases, trips, elsewhere = (
            as_frame(records, "consumer", "date", "product", "quantity", "spend")
            for records in (purchases, trips, elsewhere)
        )
        return cls(purchase_tables(purchases, products, consumers, rules, trips, elsewhere))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a file that `hetero.load` and the commands open, such as panel.zip."""
        write_tables(self._tables, prepare_file(Path(path), overwrite), overwrite)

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
        return round(total) if abs(total - round(total)) < 1e-9 * max(total, 1) else total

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
        records = self._tables.records.take(slice(None if self._tables.has_choices else 0))
        return self._tables.labelled(records).assign(count=records.times.copy())

    @property
    def consumers(self) -> pd.DataFrame:
        consumers = self._tables.consumers.drop(columns="consumer", errors="ignore")
        return consumers.assign(weight=self._tables.weights.copy()).reset_index()

    @property
    def notes(self) -> tuple[str, ...]:
        """How the data were understood, such as which columns of a wide table became which attributes."""
        return self._tables.notes

    @property
    def sample_flow(self) -> pd.DataFrame | None:
        """For `from_purchases`: how many records each rule dropped."""
        flow = self._tables.sample_flow
        return None if flow is None else flow.copy()

    @property
    def audit(self) -> pd.DataFrame | None:
        """For `read_kilts`: households, units, spend and prices by year and brand, to check against the raw files."""
        return None if self._tables.audit is None else self._tables.audit.copy()

    def assign(self, columns: pd.DataFrame) -> "Panel":
        """A panel with further product columns, such as instruments or `share`.

        `columns` is matched by its `market` and `product` ids, or by one of the two; rows that it lacks get no value.
        Without ids it must have the rows of `products` in their order.
        """
        return Panel(with_product_columns(self._tables, as_frame(columns, *OF_PRODUCTS)))

    def split(self, holdout: float = 0.2) -> tuple["Panel", "Panel"]:
        """Each consumer's earlier occasions or markets, and the last `holdout` share of them.

        A consumer with two or more has at least one on each side; a consumer with one is only in the first panel.
        """
        later = later_blocks(tables_of(self), holdout, 1) == 0
        return Panel(self._tables.keep(~later)), Panel(self._tables.keep(later))

    def __repr__(self) -> str:
        products = self._tables.products["product"].nunique()
        outside = "no outside good" if self.outside is None else "an outside good"
        return f"Panel({self.n_consumers:,} consumers, {self._extent}, {products:,} products, {outside})"

    @property
    def _extent(self) -> str:
        tables = self._tables
        if not tables.has_choices:
            return f"{self.n_markets:,} occasions without choices"
        rankings = "" if tables.stages is None else f" in {(tables.stages == 1).sum():,} rankings"
        return f"{self.n_choices:,} choices{rankings}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(chr(10).join([repr(self), *map(textwrap.fill, self.notes)]))}</pre>"


def later_blocks(tables: Tables, holdout: float, blocks: int) -> Array:
    """By record: the last `holdout` share of each consumer's occasions in consecutive blocks, and -1 before them."""
    require_share("holdout", holdout)
    _warn_if_out_of_time(tables)
    number, count = tables.occasion_numbers()
    held = np.minimum(np.maximum(np.floor(holdout * count + 0.5), 1), count - 1).astype(np.int64)
    if not held.any():
        raise DataError("Every consumer has a single occasion, so there are no later ones to hold out.")
    return np.where(number < count - held, -1, (number - count + held) * blocks // np.maximum(held, 1))


def _warn_if_out_of_time(tables: Tables) -> None:
    records = tables.records
    seen = np.unique(records.market[records.consumer == np.bincount(records.consumer).argmax()])
    seen, place = (seen, -1) if tables.stages is None else (seen[tables.stages[seen] == 1], -2)
    labels = [market[place] if isinstance(market, tuple) else market for market in tables.markets[seen]]
    # Any other order than that of the text was stated by the user.
    if sorts_out_of_time(labels) and labels == list(identifiers(pd.Series(labels))[1]):
        message = f"Ids such as '{labels[0]}' do not sort by time, so the wrong occasions are held out."
        warnings.warn(f"{message} Write dates as 2024-01-31.", DataWarning, stacklevel=4)


def tables_of(panel: Panel, *, needs_choices: bool = True) -> Tables:
    if not isinstance(panel, Panel):
        hint = "Only BLP().fit takes shares." if type(panel).__name__ == "Aggregate" else "See Panel.from_long."
        raise DataError(f"The data must be a hetero.Panel, not {type(panel).__name__}. {hint}")
    if needs_choices and not panel._tables.has_choices:
        raise DataError(
            f"This panel has no choices, so it can only be predicted. Name their column with {setting('choice')}."
        )
    return panel._tables
