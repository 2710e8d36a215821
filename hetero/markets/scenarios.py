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

    def merge(self, firms: Any, *, savings: float = 0.0, name: object | None = None) -> Result:
        """The firms become one, called `name` or else "A+B". `savings` is the share of their marginal costs saved."""
        self._baseline.require_firms()
        economies = self._economies
        names = Names(economies)
        firms = names.firms(firms)
        if name is None:
            name = firms[0] if len(firms) == 1 else names.unused_firm("+".join(map(str, firms)))
        elif any((among(own.firms, [names.firm_or_new(name)]) & ~among(own.firms, firms)).any() for own in economies):
            raise ModelError(f"name='{name}' is a firm that does not take part in the merger. Choose another.")
        return self._apply(lambda economy: changes.merged(economy, among(economy.firms, firms), name, savings))

    def divest(self, products: Any, *, to: object | None = None) -> Result:
        """The products pass to the firm `to`, which may be a new one, as it is by default."""
        self._baseline.require_firms()
        names = Names(self._economies)
        sold, buyer = names.sold(products), names.unused_firm("new firm") if to is None else names.firm_or_new(to)
        return self._apply(lambda economy: changes.transferred(economy, among(economy.demand.labels, sold), buyer))

    def _responds(self, respond: bool) -> bool:
        if switch("respond", respond):
            self._baseline.require_firms(" Or leave the other prices as they are, with respond=False.")
        return respond

    def remove(self, products: Any, *, respond: bool = True) -> Result:
        """The products leave. The other prices stay as they are, unless firms `respond`."""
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
        """A new product, with the attributes, firm, cost and xi of the product `like` unless they are given.

        Without `like`, it belongs to a new firm, and its xi is zero or, with absorbed effects, the market's mean.
        `cost_like` lists products whose mean marginal cost it has. A price among the `attributes` is held.
        With `respond=False` no other price moves, and no firms or costs are needed.
        """
        economies, solve = self._economies, self._responds(respond)
        names, found = Names(economies), _check_attributes(economies[0].demand, attributes)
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

    def tax(self, amounts: Any, *, products: Any = None, per: str | None = None, ad_valorem: bool = False) -> Result:
        """A tax that sellers pay, and that the new prices include. A negative one is a subsidy. Taxes add up.

        `amounts` maps products to money per unit sold, or is one amount for `products` (by default all). `per` names a
        column, such as litres, that multiplies it. With `ad_valorem`, amounts are rates on the price before tax.
        """
        self._baseline.require_firms(" If buyers bear the whole tax, use change_prices.")
        economies = self._economies
        amounts_in, demand = Names(economies).amounts("amounts", amounts, products), economies[0].demand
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
        """Adds money, or a `percent`, to prices: by a mapping from product, or one amount for `products` (or all).

        Those prices are then held, in later changes too. The others stay as they are, unless firms `respond`.
        """
        amounts_in, percent = Names(self._economies).amounts("amounts", amounts, products), switch("percent", percent)
        return self._apply(
            lambda economy: changes.repriced(economy, amounts_in(economy), percent), solve=self._responds(respond)
        )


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
