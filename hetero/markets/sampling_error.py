"""How a fit's sampling error reaches the sums that an outcome reports: by the delta method, or by posterior draws.

Shapes: N consumers, A agents, G groups of consumers, D directions of error in the estimates. The sums are those of
`Accounts`, before and after, added over the markets. `members` (N, G) flags each group's consumers, and the first group
is everybody.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, sums_by
from hetero.compute.threads import in_parallel
from hetero.inference.influence import by_cluster, clustered_errors, interval_margins
from hetero.markets.accounts import Accounted, AgentParts
from hetero.markets.population import CREDIBLE, LocalMarket, Population, PosteriorDraws, Sampling, unless_arbitrary

_STEP = 1e-6
_CUSTOMER_BASES_AT_ONCE = 64  # bounds the memory that their agents' parts take


class Interval(NamedTuple):
    """Of some figures, with the ends of their 95% intervals."""

    std_error: Array
    lower: Array
    upper: Array

    @classmethod
    def unlimited(cls, size: int) -> "Interval":
        return cls(*(np.full(size, sign * np.inf) for sign in (1, -1, 1)))

    @classmethod
    def of_draws(cls, by_draw: Array) -> "Interval":
        """A figure that some draw leaves undefined, as surplus is if price does not deter, has no finite interval."""
        with np.errstate(invalid="ignore"):
            found = by_draw.std(axis=0, ddof=1), *np.quantile(by_draw, CREDIBLE, axis=0)
        ends = zip(found, cls.unlimited(by_draw.shape[1]), strict=True)
        return cls(*(np.where(np.isnan(values), limit, values) for values, limit in ends))

    def add_to(self, table: pd.DataFrame, names: Sequence[str]) -> None:
        """Beside these columns, whose figures come one after another. They are missing where the figure is."""
        for name, *parts in zip(names, *(np.split(values, len(names)) for values in self), strict=True):
            for suffix, values in zip(self._fields, parts, strict=True):
                table[f"{name}_{suffix}"] = np.where(table[name].isna(), np.nan, values)


def delta_method(
    population: Population,
    sampling: Sampling,
    markets: list[LocalMarket],
    accounts: Sequence[Accounted],
    members: Array,
    figures: Array,
    effects: Callable[[Array, bool], Array],
) -> Interval:
    """The error has two independent sources: the sample of consumers, and demand shocks.

    `effects` takes rows of small moves in the sums to those in the `figures`. It is told whether the rows are the
    consumers', who also add to the number of occasions.
    """
    influence, slopes = _sum_influences(population, sampling, markets, accounts, members)

    def variances(covariance: Array) -> Array:
        return (effects(_independent_moves(covariance), False) ** 2).sum(axis=0)

    shocks = _shock_errors(population, markets, accounts)
    of_estimates = variances(slopes.T @ sampling.covariance @ slopes) - variances(shocks.taken_up)
    errors = np.sqrt(np.maximum(of_estimates, 0.0) + variances(shocks.missed))
    by_consumer = np.zeros((0, len(errors)))
    if sampling.is_sample:
        by_consumer = effects(influence, True)
        occasions = reduce(np.add, (market.occasions for market in markets))
        takes_part = np.abs(sampling.influence).sum(axis=1) + occasions  # zero for a consumer who does not
        errors = np.hypot(clustered_errors(by_consumer, takes_part, sampling.clusters), errors)
    errors = unless_arbitrary(errors, effects(slopes[list(sampling.arbitrary)], False))
    below, above = interval_margins(by_cluster(by_consumer, sampling.clusters), errors, sampling.degrees)
    return Interval(errors, figures + below, figures + above)


def _independent_moves(covariance: Array) -> Array:
    """Rows whose outer products add up to it."""
    variances, directions = np.linalg.eigh(np.nan_to_num(covariance))
    return (directions * np.sqrt(np.maximum(variances, 0))).T


class SumInfluences(NamedTuple):
    by_consumer: Array  # (N, sums) each consumer's influence, by every route
    slopes: Array  # (D, sums) derivatives in the estimates


class _CustomerBase(NamedTuple):
    """The customers of one market, or of several that have the very same ones, as a long table's markets do."""

    market: LocalMarket  # the first of those
    accounts: list[Accounted]  # one for each market

    def by_agent(self, tastes: Array | None = None) -> AgentParts:
        """Added over the markets, so that the costly sums over consumers are taken only once."""
        by_market = (accounts.by_agent(tastes) for accounts in self.accounts)
        return reduce(partial(AgentParts.combined, np.add), by_market)

    def total(self, parts: AgentParts, groups: Array) -> Array:
        return self.accounts[0].total(parts, groups)  # all markets add up their agents alike


def _sum_influences(
    population: Population,
    sampling: Sampling,
    markets: list[LocalMarket],
    accounts: Sequence[Accounted],
    members: Array,
) -> SumInfluences:
    """To first order, what each consumer's being in the sample does to the sums.

    The sums are those of `Accounts.values`, added over markets: surplus, profit and so on, before and after a change.
    `members` (N, groups) flags the consumers of each group whose surplus is reported. There are three routes.

    1. Their choices move the estimates, which move all agents' tastes and weights, and any estimated market size.
    2. If the observed shares are computed from the panel, their purchases move those, and so the demand shocks (xi).
    3. If the panel is a sample of a population, their surplus and purchases as customers are sampled too.

    `Accounts` already includes how xi, costs and prices respond, by the implicit function theorem. The slopes in the
    estimates are returned as well, for the error from demand shocks.

    The third part is not centred. That happens when the sums become ratios.
    """
    customer_bases = _customer_bases(markets, accounts)  # markets with the same customers are handled together
    n_sums = len(accounts[0].values)

    # Route 1. A direction is a parameter, or the second step's shift of one term. Its error moves the agents.
    n_directions = sampling.influence.shape[1]
    slopes = np.zeros((n_directions, n_sums))
    for first in range(0, len(customer_bases), _CUSTOMER_BASES_AT_ONCE):
        batch = customer_bases[first : first + _CUSTOMER_BASES_AT_ONCE]
        slopes += _slopes_through_agents(population, sampling, batch, members)
    if sampling.log_share_slopes is not None:  # an estimate of the market's size scales all observed shares
        for market, market_accounts in zip(markets, accounts, strict=True):
            # The multipliers (sums, products) are the sums' derivatives in the observed quantities, through xi.
            by_log_shares = market_accounts.share_multipliers @ market.observed.matched.decisions
            slopes += np.outer(sampling.log_share_slopes, by_log_shares)
    influence = sampling.influence @ slopes

    # Route 2.
    for market, market_accounts in zip(markets, accounts, strict=True):
        if market.bought is not None:  # the shares are the panel's own
            shares = market.observed.matched.decisions / market.occasions.sum()
            # (N, products) purchases, less those expected at the market's shares.
            beyond_average = market.bought.toarray() - np.outer(market.occasions, shares)
            influence += beyond_average @ market_accounts.share_multipliers.T

    # Route 3.
    if sampling.is_sample:
        for customers in customer_bases:
            _add_influence_as_customers(influence, population, customers, members)
    return SumInfluences(influence, slopes)


def _customer_bases(markets: list[LocalMarket], accounts: Sequence[Accounted]) -> list[_CustomerBase]:
    bases: dict[int, _CustomerBase] = {}
    for market, market_accounts in zip(markets, accounts, strict=True):
        if market.customers_key not in bases:
            bases[market.customers_key] = _CustomerBase(market, [])
        bases[market.customers_key].accounts.append(market_accounts)
    return list(bases.values())


class _AtEstimates(NamedTuple):
    """What the derivatives in every direction start from."""

    customers: _CustomerBase
    by_consumer: Array  # as in `LocalMarket.loads`
    by_agent: Array  # the same
    parts: AgentParts


def _slopes_through_agents(
    population: Population, sampling: Sampling, customer_bases: list[_CustomerBase], members: Array
) -> Array:
    """(directions, sums) as the estimates move the weights and the tastes of these markets' agents."""
    n_sums = len(customer_bases[0].accounts[0].values)
    at_estimates = []
    for customers in customer_bases:
        by_consumer = customers.market.loads(members)
        by_agent = customers.market.on_agents(by_consumer, population.weights)
        at_estimates.append(_AtEstimates(customers, by_consumer, by_agent, customers.by_agent()))

    def along(bundle: list[int]) -> Array:
        line, moves = _moves_in(sampling, bundle)
        slopes = np.zeros((len(bundle), n_sums))
        for customers, by_consumer, by_agent, parts in at_estimates:
            market = customers.market
            # The sums are linear in the weights. Tastes take a small step.
            changes = None
            if (taste_change := line[market.agents]).any():
                moved = customers.by_agent(market.observed.demand.tastes + _STEP * taste_change)
                changes = AgentParts.combined(np.subtract, moved, parts)
            for slope, (amounts, weight_slopes) in zip(slopes, moves, strict=True):
                slope += customers.total(parts, market.on_agents(by_consumer, weight_slopes))
                if changes is not None:
                    slope += customers.total(changes, by_agent * amounts[market.agents]) / _STEP
        return slopes

    bundles = _bundled(sampling)
    slopes = np.zeros((sampling.influence.shape[1], n_sums))
    for bundle, found in zip(bundles, in_parallel(along, bundles), strict=True):
        slopes[bundle] = found
    return slopes


def _bundled(sampling: Sampling) -> list[list[int]]:
    """The directions that have any error."""
    known = np.zeros(0) if sampling.bundles is None else sampling.bundles.of_direction
    bundles: dict[int, list[int]] = {}
    for direction in sampling.uncertain:
        bundles.setdefault(known[direction] if direction < len(known) else -1 - direction, []).append(direction)
    return list(bundles.values())


def _moves_in(sampling: Sampling, bundle: list[int]) -> tuple[Array, list[tuple[Array, sparse.csr_array]]]:
    """Its line, and the slopes of each of its directions, as in `Bundles`."""
    if sampling.bundles is None or len(bundle) == 1:
        line, weight_slopes = sampling.slopes(bundle[0])
        return line, [(np.ones(len(line)), weight_slopes)]
    of_direction, line_of, slopes_of = sampling.bundles
    return line_of(of_direction[bundle[0]]), [slopes_of(direction) for direction in bundle]


def _add_influence_as_customers(
    influence: Array, population: Population, customers: _CustomerBase, members: Array
) -> None:
    """Adds each consumer's own part of the sums to the (N, sums) `influence`."""
    market = customers.market
    packs = market.packs
    weights = market.agent_weights(population.weights)

    def by_consumer(by_agent: Array) -> Array:
        """(..., N) from (..., A): the mean over each consumer's agents, times their packs."""
        return (weights @ by_agent.T).T * packs

    parts = AgentParts.combined(by_consumer, customers.by_agent())
    influence += customers.accounts[0].direct_influence(parts, members)
    influence += parts.through_unknowns.T
    if len(parts.through_shares):
        influence += (parts.through_shares / market.units).T


class ShockErrors(NamedTuple):
    """(sums, sums) covariances from the demand shocks that a fit does not know."""

    missed: Array  # of what these markets' own shocks do to the sums, less what the estimates have taken up of that
    taken_up: Array  # of the latter. It is an error in the estimates, and no error in a forecast for these markets


def _shock_errors(population: Population, markets: list[LocalMarket], accounts: Sequence[Accounted]) -> ShockErrors:
    """One market's shocks are nearly all missed. The more of the fit's markets are added up, the less is."""
    nothing = np.zeros((len(accounts[0].values),) * 2)
    shocks = None if population.unexplained is None else population.unexplained()
    if shocks is None or not shocks.spread:
        return ShockErrors(nothing, nothing)
    rows = np.concatenate([np.r_[market.rows] for market in markets])
    by_row = np.vstack([market_accounts.xi_slopes().T for market_accounts in accounts])
    by_term = shocks.terms[rows].T @ by_row
    in_markets, shock = np.unique(shocks.of_row[rows], return_inverse=True)
    by_shock = sums_by(shock, by_row)

    taken_up = by_term.T @ (shocks.reader.T @ shocks.reader) @ by_term
    shared = by_shock.T @ shocks.reader[in_markets] @ by_term
    missed = by_shock.T @ by_shock - shared - shared.T + taken_up
    return ShockErrors(shocks.spread**2 * missed, shocks.spread**2 * taken_up)


class SumDraws(NamedTuple):
    sums: Array  # (draws, sums) to first order in costs and prices
    occasions: Array  # (draws, G)


def sum_draws(
    population: Population,
    draws: PosteriorDraws,
    markets: list[LocalMarket],
    accounts: Sequence[Accounted],
    members: Array,
) -> SumDraws:
    """The sums in each draw from the posterior, and from any demand shocks that the fit misses.

    The consumers stand for others, so each draw also reweights them (Rubin's Bayesian bootstrap).
    """
    n_sums = len(accounts[0].values)
    in_all_markets = members * np.sum([market.occasions for market in markets], axis=0)[:, None]

    def in_draw(draw: int, by_agent: Array) -> Array:
        """The agents take the draws in turn, consumer by consumer."""
        return by_agent[..., draw :: draws.each]

    def of_batch(number: int) -> SumDraws:
        tastes = draws.batch(number)
        weights = np.random.default_rng([draws.seed, number]).exponential(size=(draws.each, len(members)))
        sums = np.zeros((draws.each, n_sums))
        split = markets[0].split
        states = None if split is None else split.states.of_agents(tastes, split.states.weights)
        for market, market_accounts in zip(markets, accounts, strict=True):
            customers = in_draw(0, market.agents) // draws.each
            loads = market.loads(members).T[customers].T
            parts = market_accounts.by_agent(tastes[market.agents])
            in_state = np.ones(len(market.agents))  # the share of its consumer's occasions
            if market.split is not None and states is not None:
                in_state = draws.each * market.split.weights(states.weights, states).sum(axis=0)
            for draw, reweighted in enumerate(weights[:, None, customers] * loads):
                drawn = AgentParts.combined(partial(in_draw, draw), parts)
                sums[draw] += market_accounts.total(drawn, reweighted * in_draw(draw, in_state))
        return SumDraws(sums, weights @ in_all_markets)

    sums, occasions = zip(*in_parallel(of_batch, range(draws.n_batches)), strict=True)
    by_draw = np.vstack(sums)
    if (missed := _shock_errors(population, markets, accounts).missed).any():
        by_draw += np.random.default_rng(draws.seed).standard_normal(by_draw.shape) @ _independent_moves(missed)
    return SumDraws(by_draw, np.vstack(occasions))
