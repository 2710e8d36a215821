"""The counterfactuals that a market, a set of markets and an outcome all offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from hetero.caching import cached_property
from hetero.compute.threads import single_threaded_blas
from hetero.errors import DataWarning, HeteroWarning, ModelError, listing, suggestion
from hetero.markets import changes
from hetero.markets.baseline import Baseline
from hetero.markets.course import Course, Step
from hetero.markets.demand import Demand
from hetero.markets.economy import Economy, Levy
from hetero.markets.ids import Names, among, finite, switch

Result = TypeVar("Result")


class Scenarios(ABC, Generic[Result]):
    """Each returns an `Outcome`, to which further changes can be applied. One id works in place of a list."""

    _baseline: Baseline

    @classmethod
    def _of(cls, baseline: Baseline) -> Self:
        made = object.__new__(cls)
        made._baseline = baseline
        return made

    @cached_property
    def _course(self) -> Course:
        return Course.start(self._baseline)

    @property
    def _economies(self) -> list[Economy]:
        return self._course.ready

    @abstractmethod
    def _outcome(self, course: Course) -> Result: ...

    def _apply(
        self, change: Callable[[Economy], Economy], *found: HeteroWarning, solve: bool = True, is_tax: bool = False
    ) -> Result:
        with single_threaded_blas:
            return self._outcome(self._course.then(Step(change, solve, is_tax, found)).accurate())

    def merge(self, firms: Any, *, savings: Any = 0.0, name: object | None = None) -> Result:
        """Merge firms, and let all firms set new prices.

        Parameters
        ----------
        firms : id or list of ids
            The firms that become one.
        savings : float or mapping, default 0
            The share of their marginal costs that is saved: one for all, or by product.
        name : id, optional
            Of the new firm. By default it joins theirs, as in "A+B".

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.merge(["A", "B"], savings=0.1).prices.round(2).tolist()
        [2.46, 2.46, 3.03]
        """
        self._baseline.require_firms()
        economies = self._economies
        names = Names(economies)
        firms = names.firms(firms)
        if name is None:
            name = firms[0] if len(firms) == 1 else names.unused_firm("+".join(map(str, firms)))
        elif any(
            (among(economy.firms, [names.firm_or_new(name)]) & ~among(economy.firms, firms)).any()
            for economy in economies
        ):
            raise ModelError(f"name='{name}' is a firm that does not take part in the merger. Choose another.")
        saved = changes.savings_by_product(economies, firms, savings)
        return self._apply(lambda economy: changes.merged(economy, among(economy.firms, firms), name, saved(economy)))

    def divest(self, products: Any, *, to: object | None = None) -> Result:
        """Pass products to another firm, and let all firms set new prices.

        Parameters
        ----------
        products : id or list of ids
            The products that are sold.
        to : id, optional
            The buyer. It may be a new firm, as it is by default.

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.merge(["A", "B"]).divest("b").prices.round(2).tolist()
        [2.0, 2.0, 3.0]
        """
        self._baseline.require_firms()
        names = Names(self._economies)
        sold = names.sold(products)
        buyer = names.unused_firm("new firm") if to is None else names.firm_or_new(to)
        return self._apply(lambda economy: changes.transferred(economy, among(economy.demand.labels, sold), buyer))

    def _responds(self, respond: bool) -> bool:
        if switch("respond", respond):
            self._baseline.require_firms(" Or leave the other prices as they are, with respond=False.")
        return respond

    def remove(self, products: Any, *, respond: bool = True) -> Result:
        """Take products off the market.

        Parameters
        ----------
        products : id or list of ids
            The products that leave.
        respond : bool, default True
            Whether firms set new prices. If not, the other prices stay as they are.

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.remove("c", respond=False).shares.round(3).tolist()
        [0.333, 0.333]
        """
        solve = self._responds(respond)
        names = Names(self._economies)
        removed = names.products(products)
        if len(removed) == names.n_products:
            raise ModelError("That would remove every product. Leave at least one.")
        return self._apply(lambda economy: changes.without(economy, among(economy.demand.labels, removed)), solve=solve)

    def add_product(
        self,
        product: object,
        attributes: Mapping[str, Any] | None = None,
        *,
        like: object | None = None,
        firm: object | None = None,
        cost: float | None = None,
        cost_like: Any = None,
        xi: float | None = None,
        respond: bool = True,
    ) -> Result:
        """Bring a new product to the market.

        Parameters
        ----------
        product : id
            Of the new product.
        attributes : mapping, optional
            Its values, by column. A price among them is held.
        like : id, optional
            A product whose attributes, firm, cost and xi it has, unless they are given.
        firm : id, optional
            Its seller. Without this and `like`, it belongs to a new firm.
        cost : float, optional
            Its marginal cost.
        cost_like : id or list of ids, optional
            In place of `cost`: products whose mean marginal cost it has.
        xi : float, optional
            The rest of its mean utility. Without this and `like`, zero or, with absorbed effects, the market's mean.
        respond : bool, default True
            Whether firms set new prices. If not, no other price moves, and no firms or costs are needed.

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.add_product("d", like="a", firm="D").prices.round(2).tolist()
        [1.89, 1.89, 2.96, 1.89]
        """
        economies = self._economies
        solve = self._responds(respond)
        names = Names(economies)
        found = _check_attributes(economies[0].demand, attributes)
        if names.has_product(product):
            raise ModelError(f"There is a product '{product}' already. Give the new one another id.")
        if not solve and like is None and economies[0].demand.price not in (attributes or {}):
            raise ModelError(
                f"No firm responds, so give the new product's '{economies[0].demand.price}' in attributes."
            )
        lacks_cost = cost is None and cost_like is None and like is None
        if (lacks_cost and solve) or (cost is not None and cost_like is not None):
            raise ModelError("The new product needs one marginal cost: give cost, or cost_like, or like.")
        model = [] if like is None else names.sold([like])
        peers = [] if cost is not None else model if cost_like is None else names.products(cost_like)
        firm = (attributes or {}).get("firm") if firm is None else firm
        owner = names.firm_or_new(firm) if firm is not None else None if model else names.unused_firm("new firm")

        def can_enter(economy: Economy) -> bool:
            labels = economy.demand.labels
            return len(labels) > 0 and all(among(labels, ids).any() for ids in (model, peers) if ids)

        def entrant_in(economy: Economy) -> changes.Entrant:
            labels = economy.demand.labels
            return changes.Entrant(
                product,
                attributes or {},
                int(among(labels, model).argmax()) if model else None,
                owner,
                np.nan if lacks_cost else among(labels, peers) if cost is None else finite("cost", cost),
                None if xi is None else finite("xi", xi),
            )

        entered = [economy for economy in economies if can_enter(economy)]
        if not entered:
            raise ModelError("No market has both the product named in like and one of those in cost_like.")
        shelf, curve = changes.entrants_terms([(economy, entrant_in(economy)) for economy in entered])
        rows = {economy.label: slice(row, row + 1) for row, economy in enumerate(entered)}

        def enter(economy: Economy) -> Economy:
            if (row := rows.get(economy.label)) is None:
                return economy
            return changes.with_product(economy, entrant_in(economy), shelf.take(row), curve.take(row))

        if closed := [economy.label for economy in economies if economy.label not in rows]:
            found.append(
                DataWarning(
                    f"'{product}' does not enter market {listing(closed)}, which lacks the products that it copies."
                )
            )
        return self._apply(enter, *found, solve=solve)

    def change(
        self, attributes: Any = None, *, costs: Any = None, percent: bool = False, respond: bool = True
    ) -> Result:
        """Give some products other attributes or other marginal costs.

        Parameters
        ----------
        attributes : mapping or DataFrame, optional
            New values by product and column, as in `{"a": {"size": 2}}`. A frame is indexed by product.
        costs : float or mapping, optional
            New marginal costs: by product, or one for all.
        percent : bool, default False
            Whether `costs` are changes in percent, and not new values.
        respond : bool, default True
            Whether firms set new prices. If not, the prices stay as they are.

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3], "size": 1})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [1], "price": [-1], "size": [1]}))
        >>> market.change({"a": {"size": 1.5}}, costs={"a": 20}, percent=True).prices.round(2).tolist()
        [2.23, 1.96, 2.99]
        """
        solve = self._responds(respond)
        percent = switch("percent", percent)
        economies = self._economies
        stated = _new_attributes(economies, attributes)
        if not stated and costs is None:
            raise ModelError("Nothing would change. Give attributes, as in {'a': {'size': 2}}, or costs.")
        costs_in = None if costs is None else Names(economies).amounts("costs", costs)

        def changed(economy: Economy) -> Economy:
            economy = changes.with_attributes(economy, stated)
            return economy if costs_in is None else changes.with_costs(economy, costs_in(economy), percent)

        return self._apply(changed, solve=solve)

    def tax(self, amounts: Any, *, products: Any = None, per: str | None = None, ad_valorem: bool = False) -> Result:
        """Levy a tax that sellers pay, and that the new prices include. Taxes add up.

        Parameters
        ----------
        amounts : float or mapping
            Money per unit sold: by product, or one amount for `products`. A negative one is a subsidy.
        products : id or list of ids, optional
            Those that pay a single amount. By default all do.
        per : str, optional
            A column of the products, such as litres, that multiplies the amount.
        ad_valorem : bool, default False
            Whether the amounts are rates on the price before tax.

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.tax(0.5, products="a").pass_through.round(2).tolist()
        [0.75]
        """
        self._baseline.require_firms(" If buyers bear the whole tax, use change_prices.")
        economies = self._economies
        amounts_in = Names(economies).amounts("amounts", amounts, products)
        demand = economies[0].demand
        if per is not None and per == demand.price:
            raise ModelError(f"A tax per '{per}' is ad valorem. Write ad_valorem=True in place of per.")
        if per is not None and per not in list(demand.products):
            raise ModelError(f"per='{per}' is not a column of the products. {suggestion(per, demand.products)}")
        general = None if products is not None or isinstance(amounts, Mapping | pd.Series) else amounts
        kind = switch("ad_valorem", ad_valorem)
        return self._apply(
            lambda economy: changes.taxed(economy, Levy(np.nan_to_num(amounts_in(economy)), general, per, kind)),
            is_tax=True,
        )

    def change_prices(
        self, amounts: Any, *, products: Any = None, percent: bool = False, respond: bool = False
    ) -> Result:
        """Add to some prices, which are then held, in later changes too.

        Parameters
        ----------
        amounts : float or mapping
            What is added: by product, or one amount for `products`.
        products : id or list of ids, optional
            Those whose price changes by a single amount. By default all do.
        percent : bool, default False
            Whether the amounts are percentages, and not money.
        respond : bool, default False
            Whether firms set the other prices anew. If not, those stay as they are.

        Returns
        -------
        Outcome
            To which further changes can be applied.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.change_prices({"a": 10}, percent=True).shares.round(3).tolist()
        [0.257, 0.314, 0.115]
        """
        amounts_in = Names(self._economies).amounts("amounts", amounts, products)
        percent = switch("percent", percent)
        return self._apply(
            lambda economy: changes.repriced(economy, amounts_in(economy), percent), solve=self._responds(respond)
        )


def _new_attributes(economies: list[Economy], attributes: Any) -> dict[Any, dict[str, Any]]:
    """By product, as the markets spell it."""
    if isinstance(attributes, pd.DataFrame):
        attributes = {label: row.dropna().to_dict() for label, row in attributes.astype(object).iterrows()}
    if attributes is None:
        return {}
    if not isinstance(attributes, Mapping) or not all(isinstance(values, Mapping) for values in attributes.values()):
        raise ModelError(f"attributes must be by product and column, as in {{'a': {{'size': 2}}}}, not {attributes!r}.")
    demand = economies[0].demand
    brought = () if demand.terms.consumer_columns is None else demand.terms.consumer_columns.names
    known = [name for name in demand.attributes if name != demand.price and name not in brought]
    for name in (name for values in attributes.values() for name in values if name not in known):
        if name == demand.price:
            raise ModelError(f"To set '{name}', use change_prices. It can follow or precede this change.")
        raise ModelError(f"Demand depends on no attribute '{name}' of the products. {suggestion(name, known)}")
    names = Names(economies)
    return {names.sold([label])[0]: dict(values) for label, values in attributes.items() if values}


def _check_attributes(demand: Demand, attributes: Any) -> list[HeteroWarning]:
    if attributes is not None and not isinstance(attributes, Mapping):
        raise ModelError(f"attributes must map columns to values, such as {{'size': 2}}, not {attributes!r}.")
    idle = [name for name in attributes or {} if name not in (*demand.attributes, "firm")]
    for name in idle:
        if name in ("xi", "cost"):
            raise ModelError(f"Give the new product's {name} as the option {name}=, not among its attributes.")
        if name not in demand.products:
            raise ModelError(f"The products have no attribute '{name}'. {suggestion(name, demand.terms.attributes)}")
    message = f"Utility does not use the new product's {listing(idle)}, which can only serve a tax per unit of it."
    found: list[HeteroWarning] = [DataWarning(message)] if idle else []
    brought = demand.terms.consumer_columns
    if brought is not None and (unused := [name for name in attributes or {} if name in brought.names]):
        found.append(DataWarning(f"Each consumer has their own {listing(unused)}, so the new product's is not used."))
    return found
