"""The public `Aggregate`."""

import copy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.layouts.markets import market_tables, with_product_columns
from hetero.data.layouts.purchases import NO_PURCHASE
from hetero.data.layouts.pyblp import from_pyblp_columns
from hetero.data.observed_shares import Observed, observed_shares, stated_shares
from hetero.data.panel import Panel, tables_of
from hetero.data.positions import with_positions
from hetero.data.tables import Tables
from hetero.errors import DataError, listing, suggestion, warn_of
from hetero.files.column_names import OF_PRODUCTS, numbered
from hetero.files.columns import identifiers, locate, numbers, require_columns, where
from hetero.files.frames import as_frame


class Aggregate:
    """Market shares, and the demographics of the consumers behind them. Validated once and immutable.

    Parameters
    ----------
    products : table
        `market`, `product`, attributes, and either `share` (of all choice occasions) or `sales`. `market_size` gives a
        market's choice occasions; without it, `sales` need penetration data, from which `BLP` estimates it.
    agents : table, optional
        Demographics, and optionally `weight`, `market`, and draws of the unobserved tastes as `nodes0`, `nodes1` and so
        on. Without `market`, the same agents are in every market.

    Notes
    -----
    Weights are relative within a market. Beside nodes some may be negative, as a sparse grid's are. A term whose spread
    is fixed at zero takes no nodes. Without `market_size`, markets have equal sizes.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"market": 1, "product": ["a", "b"], "sales": [20, 30], "market_size": 100})
    >>> hetero.Aggregate(products).products["share"].tolist()
    [0.2, 0.3]
    """

    # Agents are the consumers of `_observed.tables`. Unless it is a panel's, they buy nothing.
    _observed: Observed
    _size_is_unknown = False  # then the shares are sales
    _is_from_pyblp = False

    def __init__(self, products: pd.DataFrame, agents: pd.DataFrame | None = None) -> None:
        products = as_frame(products, *OF_PRODUCTS, "sales", "market_size")
        agents = as_frame(agents, "market", "weight", *numbered(agents, "nodes"))
        tables = _tables(with_positions(products, agents), agents)
        self._size_is_unknown = "share" not in products and "market_size" not in products
        self._observed = Observed(tables, _shares(tables), False, [])

    @classmethod
    def from_pyblp(cls, products: pd.DataFrame, agents: pd.DataFrame | None = None) -> Self:
        """Take PyBLP's product and agent data, unchanged.

        `BLP` then weights its first step as PyBLP does. With linear costs that depends on the unit of price, and the
        fit warns where it matters.

        Parameters
        ----------
        products : table, record array or mapping
            With `market_ids` and `shares`.
        agents : table, record array or mapping, optional
            With `market_ids`, and any `weights`, `nodes` and demographics.

        Returns
        -------
        Aggregate
            The columns keep their names, and gain ours beside them.

        Examples
        --------
        >>> import hetero
        >>> products = {"market_ids": [1, 1], "shares": [0.2, 0.3], "prices": [1.0, 1.5]}
        >>> hetero.Aggregate.from_pyblp(products).products["price"].tolist()
        [1.0, 1.5]
        """
        products, agents, doubts = from_pyblp_columns(products, agents)
        made = cls(products, agents)
        made._is_from_pyblp = True
        made._observed.warnings.extend(doubts)
        warn_of(doubts)
        return made

    @classmethod
    def from_panel(cls, panel: Panel) -> Self:
        """Take a market panel's shares, or its column `share`, with each market's customers as its agents.

        Parameters
        ----------
        panel : Panel
            It needs an outside good, and markets that several consumers share.

        Returns
        -------
        Aggregate
            Where the shares are computed from the panel's choices, a market omits the products that nobody bought.

        Examples
        --------
        >>> import hetero
        >>> hetero.Aggregate.from_panel(hetero.datasets.soft_drinks())
        Aggregate(52 markets, 50 products, 2,019 shares)
        """
        made = object.__new__(cls)
        made._observed = observed_shares(tables_of(panel), "Market shares")
        return made

    @property
    def products(self) -> pd.DataFrame:
        """A copy of the products table."""
        products = Panel(self._observed.tables).products
        return products if self._size_is_unknown else products.assign(share=self._observed.shares)

    @property
    def agents(self) -> pd.DataFrame:
        """One row for each agent in each market, with weights that sum to one there."""
        tables = self._observed.tables
        visits = tables.occasions()
        weights = visits.times * tables.weights[visits.consumer]
        agents = tables.consumers.iloc[visits.consumer].drop(columns=["market", "weight"], errors="ignore")
        agents.insert(0, "weight", weights / np.bincount(visits.market, weights)[visits.market])
        agents.insert(0, "market", tables.markets[visits.market])
        return agents.iloc[np.argsort(visits.market, kind="stable")].reset_index(drop=True)

    def assign(self, columns: pd.DataFrame) -> Self:
        """Add product columns, such as instruments.

        Parameters
        ----------
        columns : table
            Matched as in `Panel.assign`. It cannot set `share`, `sales` or `market_size`.

        Returns
        -------
        Aggregate
            A new one.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> data = hetero.Aggregate(pd.DataFrame({"market": [1, 2], "product": "a", "share": [0.2, 0.3]}))
        >>> data.assign(pd.DataFrame({"market": [1, 2], "wage": [9.0, 9.5]})).products["wage"].tolist()
        [9.0, 9.5]
        """
        if clash := [name for name in ("share", "sales", "market_size") if name in getattr(columns, "columns", ())]:
            raise DataError(f"The column {listing(clash)} defines the shares. Build a new Aggregate to set it.")
        return self._on(with_product_columns(self._observed.tables, as_frame(columns, *OF_PRODUCTS)))

    def _on(self, tables: Tables) -> Self:
        made = copy.copy(self)
        made._observed = self._observed._replace(tables=tables)
        return made

    def __repr__(self) -> str:
        tables = self._observed.tables
        products = tables.products["product"].nunique()
        return f"Aggregate({len(tables.markets):,} markets, {products:,} products, {len(tables.products):,} shares)"


def _tables(products: pd.DataFrame, agents: pd.DataFrame | None) -> Tables:
    require_columns(products, "products", "market", "product")
    market, markets = identifiers(products["market"])
    sizes = _market_sizes(products, market, markets)
    if agents is None:
        agents = pd.DataFrame({"weight": [1.0]})
    require_columns(agents, "agents")
    for theirs, ours in {"weights": "weight", "market_ids": "market"}.items():
        if theirs in agents and ours not in agents:
            raise DataError(
                f"The agents have PyBLP's column '{theirs}'. Name it '{ours}', or use Aggregate.from_pyblp."
            )
    weights = (
        numbers(agents["weight"], nonnegative="nodes0" not in agents) if "weight" in agents else np.ones(len(agents))
    )
    if "market" in agents:
        agent = np.arange(len(agents))
        home = locate(agents["market"], markets, "products")
    else:
        agent, home = (ids.ravel() for ids in np.indices((len(agents), len(markets))))
    totals = np.bincount(home, weights[agent], len(markets))
    if (totals <= 0).any():
        raise DataError(
            f"Market {listing(markets[totals <= 0])} has no agents, or none with a positive weight in sum. Add some, "
            "or remove its products."
        )
    occasions = weights[agent] * (sizes / totals)[home]
    overall = np.bincount(agent, occasions)
    count = np.divide(occasions, overall[agent], out=np.ones(len(agent)), where=occasions != 0)
    visits = pd.DataFrame({"consumer": agent, "market": markets[home], "product": NO_PURCHASE, "count": count})
    tables = market_tables(products, visits, pd.DataFrame({"consumer": np.arange(len(agents))}), NO_PURCHASE)
    consumers = agents.copy() if agents.index.is_unique else agents.reset_index(drop=True)
    return replace(tables, consumers=consumers, weights=overall)  # a quadrature rule's may be negative


def _market_sizes(products: pd.DataFrame, market: Array, markets: pd.Index) -> Array:
    sizes = np.ones(len(markets))
    if "market_size" in products:
        stated = numbers(products["market_size"], nonnegative=True)
        sizes[market] = stated
        if (bad := (stated != sizes[market]) | (stated == 0)).any():
            raise DataError(
                f"Column 'market_size' must hold one positive number for each market, and does not in market "
                f"{listing(markets[np.unique(market[bad])])}."
            )
    return sizes


def _shares(tables: Tables) -> Array:
    products = tables.products
    market = segment_ids(tables.market_starts)
    if "share" in products:
        return stated_shares(tables)
    if "sales" not in products:
        raise DataError(
            f"The products table needs a column 'share' or 'sales'. {suggestion('share', products.columns)} "
            "For PyBLP's names, use Aggregate.from_pyblp."
        )
    sales = numbers(products["sales"], nonnegative=True)
    if (zero := sales == 0).any():
        raise DataError(
            f"Column 'sales' is zero in {where(products['sales'], zero)}, in market "
            f"{listing(tables.markets[np.unique(market[zero])])}. No finite mean utility gives a share of zero: remove "
            "those rows, or pool rare products."
        )
    if "market_size" not in products:
        return sales
    shares = sales / numbers(products["market_size"])
    if (full := np.bincount(market, shares) >= 1 - 1e-9).any():
        raise DataError(
            f"Sales reach 'market_size' in market {listing(tables.markets[full])}, so the shares sum to one or more. "
            "The size must count all choice occasions, including those with no purchase."
        )
    return shares
