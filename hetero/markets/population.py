"""Who shops in some markets, and how a fit's sampling error moves them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.errors import HeteroWarning
from hetero.markets.accounts import Accounts
from hetero.markets.accuracy import Precision
from hetero.markets.economy import Economy
from hetero.model.curves import Terms
from hetero.model.nesting import Nesting

CREDIBLE = (0.025, 0.975)
_STEP = 1e-6
_FELT = 0.05  # standard errors, for one unit of utility
_CROWDS_AT_ONCE = 64


class Sampling(NamedTuple):
    """Errors in D directions: the fit's parameters, then any second step's shift of each term."""

    influence: Array  # (N, D) of each consumer
    covariance: Array  # (D, D) that is not the consumers'
    slopes: Callable[[int], tuple[Array, sparse.csr_array]]  # in one direction: of (A, K) tastes and (N, A) weights
    degrees: int
    is_sample: bool = True  # whether the consumers stand for others, or are the population
    share_growth: Array | None = None  # (D,) of all observed shares, if the market's size is estimated
    arbitrary: tuple[int, ...] = ()  # directions that the data leave open

    @property
    def uncertain(self) -> list[int]:
        """The directions in which there is any error."""
        with_errors = np.flatnonzero(self.influence.any(axis=0) | self.covariance.any(axis=0))
        return sorted({*with_errors.tolist(), *self.arbitrary})


def unless_arbitrary(errors: Array, slopes: Array) -> Array:
    """The errors of figures with these (arbitrary directions, figures) slopes: infinite for those that feel any."""
    return np.where((np.abs(slopes) > _FELT * errors).any(axis=0), np.inf, errors)


class PosteriorDraws(NamedTuple):
    """For agents that list `each` types of one consumer after another. A batch holds so many joint draws."""

    batch: Callable[[int], Array]  # (A, K)
    n_batches: int
    each: int
    seed: int


@dataclass(frozen=True, eq=False)
class Population:
    """Consumers and their weights on A agents. With tastes that a user states, each type is a consumer."""

    consumers: pd.DataFrame
    tastes: Array  # (A, K or more) as in `Demand`: in the data's units, demographics included
    weights: sparse.csr_array  # (N, A) each row sums to one
    warnings: tuple[HeteroWarning, ...] = ()  # that hold for everything computed from them
    sampling: Callable[[], Sampling | PosteriorDraws | None] | None = None  # on demand; None if errors are infinite
    matches_shares: bool = False
    nesting: Nesting | None = None
    terms: Terms | None = None  # of a fit's utility, with any columns that consumers bring
    profile: Array | None = None  # (A,) as in `Demand`
    finer: Callable[[int], "Population | None"] | None = None  # at a level from 1 on, and without `sampling`
    price_error: float | None = None  # relative, if the consumers are no sample and so tell nothing of precision
    revealed: Array | None = None  # (N, D) standardised: what choices say of each one's tastes, if agents ignore it

    def at_level(self, level: int) -> "Population | None":
        """Of the first level's population: see `accuracy`."""
        if level == 0:
            return self
        return None if self.finer is None else self.finer(level)

    @property
    def agents_each(self) -> float:
        return len(self.tastes) / len(self.consumers)

    def precision(self, occasions: Array) -> Precision:
        """Of an average in which the consumers have these (N,) weights."""
        if self.price_error is not None:
            return Precision(np.inf, self.price_error)
        return Precision(occasions.sum() ** 2 / (occasions @ occasions))

    def without_errors(self) -> "Population":
        return replace(self, sampling=None, matches_shares=False)


class LocalMarket(NamedTuple):
    """One market of a population."""

    observed: Economy
    agents: Array  # those who shop there, whom the economy's tastes and weights describe
    occasions: Array  # (N,) weighted
    bought: sparse.csr_array | None = None  # (N, J) weighted, if the market's shares are these consumers' own
    place: int = 0  # see `Baseline`


def sum_influences(
    population: Population, sampling: Sampling, markets: list[LocalMarket], accounts: list[Accounts], members: Array
) -> tuple[Array, Array]:
    """Each consumer's influence (N, sums) on the accounts' sums over markets, and the sums' (D, sums) slopes.

    `members` (N, G) flags each group's consumers; the first group is everybody.
    """
    used, size, n_groups = sampling.uncertain, len(accounts[0].values), members.shape[1]
    influence, slopes = np.zeros((len(members), size)), np.zeros((len(sampling.covariance), size))
    crowds = _crowds(markets, accounts)
    for first in range(0, len(crowds), _CROWDS_AT_ONCE):
        slopes[used] += _slopes(population, sampling, crowds[first : first + _CROWDS_AT_ONCE], members)
    for market, own in zip(markets, accounts, strict=True):
        if sampling.share_growth is not None:
            slopes += np.outer(sampling.share_growth, own.share_multipliers @ market.observed.choices.quantities)
        if market.bought is not None:
            shares = market.observed.choices.quantities / market.occasions.sum()
            influence += (market.bought.toarray() - np.outer(market.occasions, shares)) @ own.share_multipliers.T
    for crowd in crowds if sampling.is_sample else []:
        occasions, weights = crowd.market.occasions, population.weights[:, crowd.market.agents]
        before, after, equations = (occasions[:, None] * (weights @ part.T) for part in crowd.by_agent())
        for first, part in ((0, before), (size // 2, after)):
            influence[:, first : first + n_groups] += members * part[:, :1]
            influence[:, first + n_groups : first + size // 2 - 1] += part[:, 1:]
        influence += np.outer(occasions / occasions.sum(), sum(own.of_prices_alone for own in crowd.accounts))
        influence -= equations
    return influence + sampling.influence @ slopes, slopes


class _Crowd(NamedTuple):
    """Markets with the very same customers, as a long table's are. Their agents' parts add up."""

    market: LocalMarket  # any of them
    accounts: list[Accounts]

    def by_agent(self, tastes: Array | None = None) -> tuple[Array, Array, Array]:
        before, after, equations = self.accounts[0].by_agent(tastes)
        for own in self.accounts[1:]:
            more = own.by_agent(tastes)
            before, after, equations = before + more[0], after + more[1], equations + more[2]
        return before, after, equations


def _crowds(markets: list[LocalMarket], accounts: list[Accounts]) -> list[_Crowd]:
    crowds: dict[int, _Crowd] = {}
    for market, own in zip(markets, accounts, strict=True):
        crowds.setdefault(id(market.occasions), _Crowd(market, [])).accounts.append(own)
    return list(crowds.values())


def _slopes(population: Population, sampling: Sampling, crowds: list[_Crowd], members: Array) -> Array:
    """(uncertain directions, sums) of the sums over these markets."""
    occasions = [(members * crowd.market.occasions[:, None]).T for crowd in crowds]
    groups = [(own @ population.weights)[:, crowd.market.agents] for crowd, own in zip(crowds, occasions, strict=True)]
    by_agent, size = [crowd.by_agent() for crowd in crowds], len(crowds[0].accounts[0].values)

    def along(direction: int) -> Array:
        (tastes, weights), slope = sampling.slopes(direction), np.zeros(size)
        for crowd, present, group, before in zip(crowds, occasions, groups, by_agent, strict=True):
            market, total = crowd.market, crowd.accounts[0].total
            slope += total(before, (present @ weights)[:, market.agents])
            if (change := tastes[market.agents]).any():
                after = crowd.by_agent(market.observed.demand.tastes + _STEP * change)
                slope += (total(after, group) - total(before, group)) / _STEP
        return slope

    return np.reshape(in_parallel(along, sampling.uncertain), (-1, size))


def sum_draws(
    draws: PosteriorDraws, markets: list[LocalMarket], accounts: list[Accounts], members: Array
) -> tuple[Array, Array]:
    """In J draws: the (J, sums) over markets, to first order in costs and prices, and the groups' (J, G) occasions.

    The consumers stand for others, so each draw also reweights them (Rubin's Bayesian bootstrap).
    """
    everywhere = members * np.sum([market.occasions for market in markets], axis=0)[:, None]

    def of_batch(number: int) -> tuple[Array, Array]:
        tastes, sums = draws.batch(number), np.zeros((draws.each, len(accounts[0].values)))
        weights = np.random.default_rng([draws.seed, number]).exponential(size=(draws.each, len(members)))
        for market, own in zip(markets, accounts, strict=True):
            present = market.agents[:: draws.each] // draws.each
            occasions, by_agent = (members * market.occasions[:, None])[present].T, own.by_agent(tastes[market.agents])
            for draw, reweighted in enumerate(weights[:, None, present] * occasions):
                before, after, equations = (part[:, draw :: draws.each] for part in by_agent)
                sums[draw] += own.total((before, after, equations), reweighted)
            sums += np.outer(weights[:, present] @ occasions[0] / occasions[0].sum(), own.of_prices_alone)
        return sums, weights @ everywhere

    sums, occasions = zip(*in_parallel(of_batch, range(draws.n_batches)), strict=True)
    return np.vstack(sums), np.vstack(occasions)
