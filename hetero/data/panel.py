"""The public `Panel`."""

import html
import textwrap
import warnings
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.layouts.long import long_tables, with_doubts
from hetero.data.layouts.long_rows import Columns
from hetero.data.layouts.markets import UNITS, market_tables, with_product_columns
from hetero.data.layouts.purchases import Rules, purchase_tables
from hetero.data.layouts.wide import wide_tables
from hetero.data.panel_file import write_tables
from hetero.data.states import ids_out_of_time, with_states
from hetero.data.tables import QUESTION, Tables
from hetero.errors import DataError, DataWarning, require_share, setting
from hetero.files.column_names import OF_CONSUMERS, OF_PRODUCTS
from hetero.files.frames import as_frame
from hetero.files.paths import user_path
from hetero.files.writing import prepare_file


class Panel:
    """Consumers' repeated choices, validated once and immutable.

    Build one with `from_long`, `from_wide`, `from_markets` or `from_purchases`, or open a saved one with `hetero.load`.
    The same data in any layout give the same fit.

    Attributes
    ----------
    products, choices, consumers : pandas.DataFrame
        Copies of the three tables of `from_markets`, whatever the layout was.
    n_consumers, n_markets, n_choices : number
        The panel's size.
    outside : object or None
        The label of no purchase.
    notes : tuple of str
        How the data were understood.
    sample_flow, audit : pandas.DataFrame or None
        For purchase records: what was left out, and totals to check.

    Examples
    --------
    >>> import hetero
    >>> panel = hetero.datasets.soft_drinks()
    >>> panel.n_consumers, panel.n_markets
    (257, 52)
    >>> list(panel.choices)
    ['consumer', 'market', 'product', 'count']
    """

    __slots__ = ("__weakref__", "_tables")

    def __init__(self, *args: Tables) -> None:
        """Build a panel with a `from_` constructor instead."""
        # The package passes its one `Tables`, which has no name here so that `help` offers users no argument.
        if len(args) != 1 or not isinstance(args[0], Tables):
            raise DataError("Build a Panel with Panel.from_long, from_wide, from_markets or from_purchases.")
        self._tables = args[0]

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
        best: str | None = None,
        worst: str | None = None,
        buys: str | None = None,
        count: str | None = None,
    ) -> "Panel":
        """Build a panel from a table with one row per alternative.

        Parameters
        ----------
        frame : table
            A pandas, polars or Arrow table. Columns that are constant within a consumer are demographics.
        consumer : str, optional
            Column of consumers' ids. Without it, each occasion is another person's.
        occasion : str
            Column of occasions' ids. They give the order of time, and may be global or restart for each consumer.
        product : str, optional
            Column of products' ids. By default a column `product`, or else numbers from 1 within each occasion.
        choice : str, optional
            Column that marks the chosen row or names the chosen product. It may also have the chosen row's number on an
            occasion's first row, and zeros on the others. Without any answers, the panel serves `Fit.predict` alone.
        rank : str, optional
            Column of ranks, in place of `choice`. 1 is best.
        available : str, optional
            A 0/1 column. Rows marked 0 leave the choice set.
        weight : str, optional
            Column of consumers' or occasions' sampling weights.
        outside : bool or label, default False
            With True, an occasion with no chosen row is a no-purchase. A label, such as "none", names an opt-out's
            rows.
        best, worst : str, optional
            In place of `choice`: columns like it, for the best and for the worst of the rest. Both may name one column
            of 1, 0 and -1.
        buys : str, optional
            Beside `choice`, for a dual response: a yes or no to buying the chosen product. The panel then has an
            outside good.
        count : str, optional
            In place of `choice`, for an allocation: column of how many choices went to each row.

        Returns
        -------
        Panel
            Each occasion is a market.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> frame = pd.DataFrame(
        ...     {"trip": [1, 1, 2, 2], "brand": list("abab"), "price": [1.0, 1.5, 1.2, 0.9], "chosen": [1, 0, 0, 1]}
        ... )
        >>> hetero.Panel.from_long(frame, occasion="trip", product="brand", choice="chosen")
        Panel(2 consumers, 2 choices, 2 products, no outside good)
        """
        columns = Columns(occasion, consumer, product, choice, rank, available, weight, best, worst, buys, count)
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
        rank: str | None = None,
    ) -> "Panel":
        """Build a panel from a table with one row per occasion.

        An attribute that a product has no column for is zero. `notes` tells how the columns were read.

        Parameters
        ----------
        frame : table
            A pandas, polars or Arrow table, with columns such as `price.heinz`, `TRAIN_TT` or `price1`.
        consumer : str, optional
            Column of consumers' ids. Without it, each row is another person's.
        choice : str, optional
            Column that names the chosen product. With neither this nor `rank`, the panel serves `Fit.predict` alone.
        sep : str, default "."
            What joins attribute and product in a column's name. If it does not fit, another is detected.
        alternatives : iterable or mapping, optional
            Lists the products, or maps the codes in `choice` to them. By default they are read from `choice` and the
            column names.
        occasion : str, optional
            Column that gives the order of time. By default the rows are in that order.
        available : str, optional
            A 0/1 attribute: "stocked" for `stocked.heinz`.
        weight : str, optional
            Column of consumers' or occasions' sampling weights.
        outside : label, optional
            The value of `choice` that means no purchase.
        rank : str, optional
            In place of `choice`, the attribute of ranks: "place" for `place.heinz`. 1 is best.

        Returns
        -------
        Panel
            Each occasion is a market.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> frame = pd.DataFrame({"price.a": [1.0, 1.2, 1.4], "price.b": [1.5, 0.9, 1.6], "bought": ["a", "b", "none"]})
        >>> hetero.Panel.from_wide(frame, choice="bought", outside="none")
        Panel(3 consumers, 3 choices, 2 products, an outside good)
        """
        frame = as_frame(frame, consumer, choice, occasion, weight)
        return cls(wide_tables(frame, consumer, choice, sep, alternatives, occasion, available, weight, outside, rank))

    @classmethod
    def from_markets(
        cls,
        products: pd.DataFrame,
        choices: pd.DataFrame,
        consumers: pd.DataFrame | None = None,
        *,
        outside: object | None = None,
    ) -> "Panel":
        """Build a panel in which everyone in a market faces the same products.

        Parameters
        ----------
        products : table
            `market`, `product` and attributes. Market ids give the order of time.
        choices : table
            `consumer`, `market`, `product`, and optionally `count` and `units_per_choice`, the packs bought each time.
        consumers : table, optional
            `consumer`, optionally `weight`, and demographics.
        outside : label, optional
            The product that means no purchase. It has no row in `products`.

        Returns
        -------
        Panel
            Without the consumers and markets that have no choices.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"market": 1, "product": ["a", "b"], "price": [1.0, 1.5]})
        >>> choices = pd.DataFrame({"consumer": [1, 1, 2], "market": 1, "product": ["a", "none", "b"]})
        >>> hetero.Panel.from_markets(products, choices, outside="none")
        Panel(2 consumers, 3 choices, 2 products, an outside good)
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
        count: str | None = None,
        store: str | None = None,
        shelf: str | pd.DataFrame | None = None,
    ) -> "Panel":
        """Build weekly markets, with an outside good, from scanner records.

        By default, as in Ma (2021), a week offers the products that someone bought in it, at `price` = spend per unit.
        Each unit is one choice, and every week a consumer makes as many choices as the most units that they ever bought
        in a week. Where those rules mislead, a warning says so, unless `count` and `shelf` ask for them.

        Parameters
        ----------
        purchases : table
            `consumer`, `date`, `product`, `quantity` and `spend`.
        products : table
            `product` and attributes, with one row for each. If decisions are counted, a column `pack_size` says what
            one of `quantity` holds, such as 12 ounces, and `price` is then by the ounce.
        consumers : table, optional
            `consumer`, optionally `weight`, and demographics. Other consumers' records are dropped.
        min_records : int, default 10
            Consumers with fewer records are dropped.
        week_ends : str, default "Saturday"
            The last day of a week.
        trips : table, optional
            `consumer` and `date` of all trips, with or without a purchase; rows may repeat. If units are counted, only
            weeks with a trip or a purchase then count.
        elsewhere : table, optional
            Other areas' records, whose prices become the instrument `hausman`.
        pool_below : int, optional
            Products with fewer records than this merge within firms.
        pool_by : str or sequence of str, optional
            Further columns in which merged products must agree.
        sample : int, optional
            Keep so many random consumers. Products, prices and a column `share` then still come from all of them.
        seed : int, default 0
            Of that sample, and of the prices that `shelf="carried"` draws.
        count : {"units", "decisions"}, optional
            What one choice is. A decision is a product bought on a trip, and a trip without one is a no-purchase.
            Without `trips`, a week without one is. The packs of a decision are taken not to respond to price.
        store : str, optional
            Column of `purchases`, `trips` and `shelf`. Each store's week is then a market. It needs decisions.
        shelf : {"sold", "carried"} or table, optional
            What was on offer: what sold in the market; what its store ever sold, between that product's first and last
            sale anywhere; or a table of `date`, `product` and the `price` of a pack.

        Returns
        -------
        Panel
            Its `sample_flow` counts the records that each rule dropped, and its `notes` what was filled in.

        Notes
        -----
        Records whose quantity or spend is not positive are dropped, and so are trips outside the weeks of the
        purchases. Without `trips`, a week's no-purchase is at the store where the consumer bought most often. Where a
        pool's members differ, a number becomes their mean by units sold, and a label becomes "mixed". Its price is an
        index of theirs. A shelf table's price is the mean of a week's rows, and a sale that it lacks keeps the price
        paid.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> purchases = pd.DataFrame(
        ...     {"consumer": 1, "date": ["2024-01-02", "2024-01-09"], "product": "a", "quantity": [2, 1], "spend": 3.0}
        ... )
        >>> panel = hetero.Panel.from_purchases(purchases, pd.DataFrame({"product": ["a"]}), min_records=1)
        >>> panel.products["price"].tolist()
        [1.5, 3.0]
        >>> panel.n_choices
        4
        """
        shelf = shelf if isinstance(shelf, str) else as_frame(shelf, "date", "product", "price", store)
        rules = Rules(min_records, week_ends, sample, seed, pool_below, pool_by, count, store, shelf)
        products = as_frame(products, *OF_PRODUCTS)
        consumers = as_frame(consumers, *OF_CONSUMERS)
        purchases, trips, elsewhere = (
            as_frame(records, "consumer", "date", "product", "quantity", "spend", store)
            for records in (purchases, trips, elsewhere)
        )
        return cls(purchase_tables(purchases, products, consumers, rules, trips, elsewhere))

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a file that `hetero.load` and the commands open.

        Parameters
        ----------
        path : str or path
            Such as "panel.zip".
        overwrite : bool, default False
            Whether to replace a file that exists.

        Examples
        --------
        >>> import hetero
        >>> hetero.datasets.soft_drinks().save("panel.zip", overwrite=True)
        >>> hetero.load("panel.zip").n_consumers
        257
        """
        write_tables(self._tables, prepare_file(user_path(path), overwrite), overwrite)

    @property
    def n_consumers(self) -> int:
        """The number of consumers."""
        return len(self._tables.consumers)

    @property
    def n_markets(self) -> int:
        """The number of markets. In a long or wide table every occasion is a market."""
        return len(self._tables.markets)

    @property
    def n_choices(self) -> float:
        """The number of choices, those of the outside good included."""
        total = float(self._tables.records.times.sum())
        return round(total) if abs(total - round(total)) < 1e-9 * max(total, 1) else total

    @property
    def outside(self) -> object | None:
        """The label of no purchase, or None without an outside good."""
        return self._tables.outside

    @property
    def products(self) -> pd.DataFrame:
        """A copy of the products table of `from_markets`: `market`, `product` and attributes."""
        tables = self._tables
        attributes = tables.products.drop(columns=["market", "product"], errors="ignore").reset_index(drop=True)
        ids = {"market": tables.markets[segment_ids(tables.market_starts)], "product": tables.products["product"].array}
        return pd.concat([pd.DataFrame({name: np.asarray(column) for name, column in ids.items()}), attributes], axis=1)

    @property
    def choices(self) -> pd.DataFrame:
        """A copy of the choices table of `from_markets`: `consumer`, `market`, `product`, `count` and any units."""
        records = self._tables.records.take(slice(None if self._tables.has_choices else 0))
        choices = self._tables.labelled(records).assign(count=records.times.copy())
        return choices if records.units is None else choices.assign(**{UNITS: records.units.copy()})

    @property
    def consumers(self) -> pd.DataFrame:
        """A copy of the consumers table of `from_markets`: `consumer`, demographics and `weight`."""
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
        """Add product columns, such as instruments or `share`.

        Parameters
        ----------
        columns : table
            Matched by its `market` and `product` ids, or by one of the two; rows that it lacks get no value. Without
            ids it must have the rows of `products` in their order.

        Returns
        -------
        Panel
            A new panel.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> litre_price = (panel.products["price"] / 2).to_frame("litre_price")
        >>> "litre_price" in panel.assign(litre_price).products
        True
        """
        return Panel(with_product_columns(self._tables, as_frame(columns, *OF_PRODUCTS)))

    def split(self, holdout: float = 0.2) -> tuple["Panel", "Panel"]:
        """Split each consumer's history into its earlier and later occasions or markets.

        A consumer with two or more has at least one on each side; a consumer with one is only in the first panel. The
        later panel remembers each consumer's last purchase, for models with habit.

        Parameters
        ----------
        holdout : float, default 0.2
            The share of each consumer's occasions that count as later.

        Returns
        -------
        earlier, later : Panel
            To fit on, and to score on.

        Examples
        --------
        >>> import hetero
        >>> earlier, later = hetero.datasets.soft_drinks().split(0.25)
        >>> earlier.n_markets, later.n_markets
        (39, 13)
        """
        later = later_blocks(tables_of(self), holdout, 1) == 0
        return Panel(self._tables.keep(~later)), Panel(with_states(self._tables).keep(later))

    def __repr__(self) -> str:
        products = self._tables.products["product"].nunique()
        outside = "no outside good" if self.outside is None else "an outside good"
        return f"Panel({self.n_consumers:,} consumers, {self._extent}, {products:,} products, {outside})"

    @property
    def _extent(self) -> str:
        tables = self._tables
        if not tables.has_choices:
            return f"{self.n_markets:,} occasions without choices"
        if tables.stages is None:
            return f"{self.n_choices:,} choices"
        kind = "tasks" if QUESTION in tables.products else "rankings"
        return f"{self.n_choices:,} choices in {(tables.stages == 1).sum():,} {kind}"

    def _repr_html_(self) -> str:
        text = "\n".join([repr(self), *map(textwrap.fill, self.notes)])
        return f"<pre>{html.escape(text)}</pre>"


def later_blocks(tables: Tables, holdout: float, blocks: int) -> Array:
    """By record: the last `holdout` share of each consumer's occasions in consecutive blocks, and -1 before them."""
    require_share("holdout", holdout)
    if labels := ids_out_of_time(tables):
        message = f"Ids such as '{labels[0]}' do not sort by time, so the wrong occasions are held out."
        warnings.warn(f"{message} Write dates as 2024-01-31.", DataWarning, stacklevel=3)
    number, count = tables.occasion_numbers()
    held = np.minimum(np.maximum(np.floor(holdout * count + 0.5), 1), count - 1).astype(np.int64)
    if not held.any():
        raise DataError("Every consumer has a single occasion, so there are no later ones to hold out.")
    return np.where(number < count - held, -1, (number - count + held) * blocks // np.maximum(held, 1))


def tables_of(panel: Panel, *, needs_choices: bool = True) -> Tables:
    if not isinstance(panel, Panel):
        hint = "Only BLP().fit takes shares." if type(panel).__name__ == "Aggregate" else "See Panel.from_long."
        raise DataError(f"The data must be a hetero.Panel, not {type(panel).__name__}. {hint}")
    if needs_choices and not panel._tables.has_choices:
        raise DataError(
            f"This panel has no choices, so it can only be predicted. Name their column with {setting('choice')}."
        )
    return panel._tables
