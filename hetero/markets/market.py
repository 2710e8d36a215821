"""The public `Market` and `Markets`."""

from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.compute.threads import single_threaded_blas
from hetero.errors import ModelError, percent, warn_of
from hetero.markets import changes, doubts
from hetero.markets.accuracy import PAYMENTS, RESPONSES, SHARES, SURPLUS
from hetero.markets.baseline import Baseline
from hetero.markets.course import Course
from hetero.markets.demand import refuse_pack_size
from hetero.markets.economy import Economy
from hetero.markets.ids import Names, among, finite, switch
from hetero.markets.outcome import Outcome
from hetero.markets.scenarios import Scenarios
from hetero.markets.screens.errors import Screen, screened
from hetero.markets.screens.merger import CompensatingSavings, PricingPressure
from hetero.markets.screens.monopolist import MonopolistTest
from hetero.markets.stated import stated_market
from hetero.model.curves import TermCurve


class _Unchanged(Scenarios[Outcome["Market"]]):
    def _outcome(self, course: Course) -> Outcome["Market"]:
        return Outcome(course, Market._of)

    @property
    def _horizon(self) -> str:
        habit = self._baseline.markets[0].observed.demand.habit
        if habit is None:
            return ""
        return ", long run" if habit.is_settled else ", short run"


class Markets(_Unchanged):
    """Several markets of a fit, to which a change applies at once.

    `fit.markets()` makes them. They offer the changes that a `Market` does: `merge`, `divest`, `remove`, `add_product`,
    `change`, `tax` and `change_prices`.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=100, markets=10)
    >>> hetero.Logit().fit(simulation.model, simulation.panel).markets()
    Markets(10 markets)
    """

    def __repr__(self) -> str:
        return f"Markets({len(self._baseline.markets)} markets{self._horizon})"


class Market(_Unchanged):
    """One market, from `fit.market(label)` or from tastes that you know.

    Parameters
    ----------
    products : DataFrame
        Indexed by product. It holds the attributes, the firm ids and optionally `xi`, the rest of mean utility.
    tastes : DataFrame
        One row per type, and one column per attribute, or per term such as "log(price)" or "Intercept". With a term
        of habit, such as "last(product)", the market is that of the long run.
    weights : array-like, optional
        The types' shares, equal by default.
    price : str, default "price"
        The products' column of prices.
    firm : str, default "firm"
        Their column of firm ids.
    ownership : DataFrame or array-like, optional
        A matrix of the weight that the seller of each row's product puts on the profit of each column's. By default
        the firm ids give it.
    costs : mapping, array-like, float or str, optional
        Marginal costs: by product, one for all, or a column's name. By default they are inferred.
    outside : bool, default True
        Whether there is an outside good, of utility zero.
    nests : str, optional
        For a nested logit: a column of the products.
    rho : float or mapping, optional
        For a nested logit: one number, or a mapping by nest.

    Attributes
    ----------
    prices, shares : Series
        By product.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
    >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
    >>> market.shares.round(3).tolist()
    [0.297, 0.297, 0.109]
    >>> market.costs().round(2).tolist()
    [0.58, 0.58, 1.88]
    """

    def __init__(
        self,
        products: pd.DataFrame,
        tastes: pd.DataFrame,
        weights: Any = None,
        *,
        price: str = "price",
        firm: str = "firm",
        ownership: Any = None,
        costs: Any = None,
        outside: bool = True,
        nests: str | None = None,
        rho: Any = None,
    ) -> None:
        options = {"firm": firm, "ownership": ownership, "costs": costs}
        population, market = stated_market(
            products, tastes, weights, price, switch("outside", outside), nests, rho, **options
        )
        self._baseline = Baseline(population, [market])

    @property
    def _observed(self) -> Economy:
        return self._baseline.markets[0].observed

    def _priced(self) -> Economy:
        self._baseline.require_price()
        return self._observed

    def _warn_if_inexact(self, topic: str, stacklevel: int = 4) -> None:
        if (doubt := self._baseline.inexact.get(topic)) is not None:
            warn_of([doubt], stacklevel)

    def _with_costs(self) -> Economy:
        if (costs := self._priced().costs) is not None and not np.isnan(costs).any():
            return self._observed
        self._baseline.require_firms()
        self._warn_if_inexact(RESPONSES, stacklevel=5)
        warn_of(self._course.warnings, stacklevel=4)
        return self._course.before[0]

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._observed.demand.labels, name=name, copy=True)

    def _matrix(self, values: Array) -> pd.DataFrame:
        labels = self._observed.demand.labels
        return pd.DataFrame(values, labels, labels.rename(None))

    @property
    def prices(self) -> pd.Series:
        """By product."""
        return self._series(self._priced().prices, "price")

    @property
    def shares(self) -> pd.Series:
        """By product, of all choice occasions, however much each one buys."""
        self._warn_if_inexact(SHARES)
        return self._series(self._observed.choices.shares, "share")

    def _slopes(self, attribute: str) -> tuple[Array, Array]:
        """(J, A) or (J, 1) the attribute's values, and (J, A) the derivatives of utility in it."""
        economy = self._observed
        demand = self._observed.demand
        if attribute == demand.price:
            return economy.prices[:, None], economy.choices.price_slopes
        products = demand.products if demand.price is None else demand.products.assign(**{demand.price: economy.prices})
        curve = TermCurve(demand.terms, products, attribute)
        slopes = demand.times_tastes(curve(curve.amounts)[1], curve.moving)
        return curve.for_agents(curve.amounts, demand.profile), slopes

    def elasticities(self, attribute: str | None = None) -> pd.DataFrame:
        """The elasticities of the products' sales.

        Parameters
        ----------
        attribute : str, optional
            The column that changes. By default it is the price.

        Returns
        -------
        DataFrame
            Row j, column k: the elasticity of product j's sales to product k's attribute.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.elasticities().loc["a"].round(2).tolist()
        [-1.41, 0.59, 0.33]
        """
        attribute = attribute or str(self._priced().demand.price)
        refuse_pack_size(attribute, self._observed.demand.pack_sizes)
        values, slopes = self._slopes(attribute)
        choices = self._observed.choices
        self._warn_if_inexact(RESPONSES)
        return self._matrix(choices.jacobian(slopes * values) / choices.quantities[:, None])

    def diversion(self, *, second_choice: bool = False) -> pd.DataFrame:
        """Where each product's lost sales go.

        Parameters
        ----------
        second_choice : bool, default False
            Whether sales are lost to the product's removal, and not to a small rise in its price.

        Returns
        -------
        DataFrame
            Row j, column k: the share of j's lost sales that go to k. The diagonal holds the outside good's share.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.diversion().loc["a"].round(2).tolist()
        [0.42, 0.42, 0.16]
        """
        self._warn_if_inexact(RESPONSES)
        if second_choice:
            return self._matrix(self._observed.choices.second_choice_diversion())
        return self._matrix(self._priced().choices.marginal_diversion())

    def willingness_to_pay(self, attribute: str) -> pd.Series:
        """The consumers' mean of the rise in price that offsets a small rise in an attribute, per unit.

        Parameters
        ----------
        attribute : str
            A column of the products that utility uses.

        Returns
        -------
        Series
            By product, in money.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3], "size": 1})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1], "size": [0.5]}))
        >>> market.willingness_to_pay("size").round(2).tolist()
        [0.5, 0.5, 0.5]
        """
        choices = self._priced().choices
        weights = self._observed.demand.occasions
        if share := choices.demand.share_at_zero:
            raise ModelError(f"Willingness to pay is undefined, because {doubts.at_zero(share)}")
        if share := choices.upward_share:
            raise ModelError(
                f"Willingness to pay is undefined, because {percent(share)} of the consumers have a price "
                f"coefficient of zero or more. {doubts.SIGN_REMEDY}"
            )
        self._warn_if_inexact(PAYMENTS)
        return self._series(choices.payments(self._slopes(attribute)[1]) @ weights / weights.sum(), attribute)

    def surplus(self) -> float:
        """Expected consumer surplus over not buying.

        Returns
        -------
        float
            In money per choice occasion.
        """
        economy = self._priced()
        if reason := doubts.why_no_surplus([economy]):
            raise ModelError(reason)
        if not economy.demand.has_outside:
            raise ModelError("Without an outside good, surplus has no level. Use an outcome's surplus_change.")
        self._warn_if_inexact(SURPLUS)
        warn_of(doubts.surplus_doubts([economy], [economy]))
        demand = economy.demand
        packs = demand.weights.sum() / demand.occasions.sum()
        return float(packs * np.average(economy.choices.surplus, weights=demand.weights))

    def costs(self) -> pd.Series:
        """Marginal costs: those given, or else those at which the prices are a Bertrand-Nash equilibrium.

        Returns
        -------
        Series
            By product.
        """
        return self._series(np.asarray(self._with_costs().costs), "cost")

    def markups(self) -> pd.Series:
        """Price less marginal cost and tax.

        Returns
        -------
        Series
            By product, in money.
        """
        return self._series(self._with_costs().margins, "markup")

    def hhi(self, merging: Any = None) -> float:
        """The Herfindahl-Hirschman index of units sold.

        Parameters
        ----------
        merging : list of ids, optional
            Firms that count as one.

        Returns
        -------
        float
            From 0 to 10,000.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> round(market.hhi()), round(market.hhi(["A", "B"]))
        (3808, 7376)
        """
        economy = self._observed
        self._warn_if_inexact(SHARES)
        joining = among(economy.firms, [] if merging is None else Names([economy]).firms(merging))
        quantities = economy.choices.volumes * ~economy.opt_out
        sold = np.bincount(np.where(joining, 0, 1 + pd.factorize(economy.firms)[0]), quantities)
        return float(1e4 * ((sold / sold.sum()) ** 2).sum())

    def _screened(self, screen: Screen, intervals: bool) -> pd.DataFrame:
        with single_threaded_blas:
            table, found = screened(self._baseline, screen, switch("intervals", intervals))
        warn_of(found, stacklevel=4)
        return table

    def upward_pricing_pressure(self, firms: Any, *, savings: Any = 0.0, intervals: bool = False) -> pd.DataFrame:
        """A merger's pressure on prices, before any price has moved.

        Parameters
        ----------
        firms : list of ids
            The firms that merge.
        savings : float or mapping, default 0
            The share of their marginal costs that is saved: one for all, or by product.
        intervals : bool, default False
            Whether standard errors and 95% intervals follow, if the tastes come from a fit.

        Returns
        -------
        DataFrame
            By product of those firms: `upp`, the profit on sales diverted to the partners less the cost saved, per unit
            lost, and `guppi`, that profit as a share of the price.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.upward_pricing_pressure(["A", "B"])["guppi"].round(2).tolist()
        [0.3, 0.3]
        """
        economy = self._with_costs()
        firms = Names([economy]).firms(firms)
        saved = changes.savings_by_product([economy], firms, savings)(economy)
        return self._screened(PricingPressure(among(economy.firms, firms), saved), intervals)

    def compensating_savings(self, firms: Any, *, intervals: bool = True) -> pd.DataFrame:
        """The cuts in marginal cost with which a merger would move no price (Werden, 1996).

        Parameters
        ----------
        firms : list of ids
            The firms that merge.
        intervals : bool, default True
            Whether standard errors and 95% intervals follow, if the tastes come from a fit.

        Returns
        -------
        DataFrame
            By product of those firms: `savings` as a share of the cost, which `merge` takes, and their `amount` in
            money. The share is missing unless the cost is positive.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> savings = market.compensating_savings(["A", "C"])
        >>> savings["amount"].round(2).tolist()
        [0.26, 0.56]
        >>> market.merge(["A", "C"], savings=savings["savings"]).prices.round(6).tolist()
        [2.0, 2.0, 3.0]
        """
        economy = self._with_costs()
        joining = among(economy.firms, Names([economy]).firms(firms))
        if economy is self._observed:  # the costs were stated
            warn_of(self._course.warnings)
        return self._screened(CompensatingSavings(joining), intervals)

    def monopolist_test(self, products: Any, *, rise: float = 5.0, intervals: bool = True) -> pd.DataFrame:
        """Whether the only seller of some products would raise their prices, while all other prices stay.

        Parameters
        ----------
        products : list of ids
            The candidate market.
        rise : float, default 5
            In percent, of all their prices.
        intervals : bool, default True
            Whether standard errors and 95% intervals follow, if the tastes come from a fit.

        Returns
        -------
        DataFrame
            In `percent`: the critical loss of sales at which that rise breaks even, the actual loss, and the change in
            profit. Then the mean and the largest of the rises that the seller would choose.

        Notes
        -----
        Lost sales count by their margins, so the rise pays if and only if the actual loss is below the critical one.
        The seller has no stake in the other products of today's owners. With stated costs, this test and the upward
        pricing pressure start from the observed prices, while `merge` and the compensating savings start from the
        equilibrium.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> products = pd.DataFrame({"product": list("abc"), "firm": list("ABC"), "price": [2, 2, 3]})
        >>> market = hetero.Market(products, pd.DataFrame({"Intercept": [2], "price": [-1]}))
        >>> market.monopolist_test(["a", "b"])["percent"].round(1).to_dict()
        {'critical loss': 6.6, 'actual loss': 4.1, 'change in profit': 2.6, 'mean chosen rise': 24.1,
        'largest chosen rise': 24.1}
        """
        economy = self._with_costs()
        is_candidate = among(economy.demand.labels, Names([economy]).sold(products))
        if not finite("rise", rise) > 0:
            raise ModelError(f"rise is a percentage above zero, such as 5, not {rise!r}.")
        return self._screened(MonopolistTest(is_candidate, rise / 100), intervals)

    def __repr__(self) -> str:
        economy = self._observed
        types = f"{len(economy.demand.weights):,} types"
        return f"Market({len(economy.prices)} products{economy.place}, {types}{self._horizon})"
