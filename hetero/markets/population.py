"""Who shops in some markets: consumers, the agents who stand for their tastes, and the error in both."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import ndtr

from hetero.arrays import Array, segment_ids
from hetero.errors import DataError, HeteroWarning, ModelError, listing, suggestion
from hetero.files.columns import complete, identifiers, positions_in
from hetero.markets.accuracy import Precision
from hetero.markets.demand import MarketRule
from hetero.markets.economy import Economy
from hetero.markets.habit.loyalty import MarketHabit, is_long_run
from hetero.markets.habit.states import HeldStates, StateSplit
from hetero.model.curves import Terms

CREDIBLE = (0.025, 0.975)
_FELT = 0.05  # standard errors, for one unit of utility
NO_HISTORIES = (
    "The markets and shares of 'blp' know consumers by the model's demographics alone. Put what tells them apart among "
    "those, or use a method for panels, such as 'parametric'."
)
_BY_CHANCE = 0.001


class Bundles(NamedTuple):
    """Directions that move each agent's tastes along one line, and only by different amounts.

    A product's mean, spread and loadings do, so one evaluation of a market serves them all.
    """

    of_direction: Array  # for the first directions: the bundle
    line: Callable[[int], Array]  # (A, K) of a bundle
    slopes: Callable[[int], tuple[Array, sparse.csr_array]]  # of a direction: the (A,) amounts, and the weights'


class Sampling(NamedTuple):
    """Errors in D directions: the fit's parameters, then any second step's shift of each term."""

    influence: Array  # (N, D) of each consumer
    covariance: Array  # (D, D) that is not the consumers'
    slopes: Callable[[int], tuple[Array, sparse.csr_array]]  # in one direction: of (A, K) tastes and (N, A) weights
    degrees: int
    is_sample: bool = True  # whether the consumers stand for others, or are the population
    log_share_slopes: Array | None = None  # (D,) of all observed shares, if the market's size is estimated
    arbitrary: tuple[int, ...] = ()  # directions that the data leave open
    clusters: Array | None = None  # (N,) if consumers were sampled in clusters
    bundles: Bundles | None = None  # which only save time

    @property
    def uncertain(self) -> list[int]:
        """The directions in which there is any error."""
        with_errors = np.flatnonzero(self.influence.any(axis=0) | self.covariance.any(axis=0))
        return sorted({*with_errors.tolist(), *self.arbitrary})


def unless_arbitrary(errors: Array, slopes: Array) -> Array:
    """The errors of figures with these (arbitrary directions, figures) slopes: infinite for those that feel any."""
    return np.where((np.abs(slopes) > _FELT * errors).any(axis=0), np.inf, errors)


class Unexplained(NamedTuple):
    """The demand shocks of a fit's products in its markets, where it allows for them and does not estimate them."""

    spread: float  # their standard deviation, in utility
    of_row: Array  # for each of the fit's product rows, which of them it has
    terms: Array  # (rows, K) standardised
    reader: Array  # (shocks, K) how far each moves the estimates of those terms


class PosteriorDraws(NamedTuple):
    """For agents that list `each` types of one consumer after another. A batch holds so many joint draws."""

    batch: Callable[[int], Array]  # (A, K)
    n_batches: int
    each: int
    seed: int


@dataclass(frozen=True, eq=False)
class Population:
    """N consumers and their weights on A agents, each of which is a vector of tastes.

    With tastes that a user states, each type is a consumer.
    """

    consumers: pd.DataFrame
    tastes: Array  # (A, K or more) as in `Demand`: in the data's units, demographics included
    weights: sparse.csr_array  # (N, A) each row sums to one
    warnings: tuple[HeteroWarning, ...] = ()  # that hold for everything computed from them
    sampling: Callable[[], Sampling | PosteriorDraws | None] | None = None  # on demand; None if errors are infinite
    matches_shares: bool = False
    rule: MarketRule = field(default_factory=MarketRule)
    terms: Terms | None = None  # of a fit's utility, with any columns that consumers bring
    profile: Array | None = None  # (A,) as in `Demand`
    finer: Callable[[int], "Population | None"] | None = None  # at a level from 1 on, and without `sampling`
    price_error: float | None = None  # relative, if the consumers are no sample and so tell nothing of precision
    revealed: Array | None = None  # (N, D) standardised: what choices say of each one's tastes, if agents ignore it
    habit: MarketHabit | None = None  # the first level's has the horizon
    states: HeldStates | None = None
    unexplained: Callable[[], Unexplained] | None = None  # on demand

    def at_level(self, level: int) -> "Population | None":
        """Of the first level's population: see `accuracy`."""
        if level == 0:
            return self
        return None if self.finer is None else self.finer(level)

    @property
    def agents_each(self) -> float:
        return len(self.tastes) / len(self.consumers)

    def profiles_of(self, tastes: Array) -> Array | None:
        """Of these agents. A posterior draw has one for each consumer, where the population has several."""
        return None if self.profile is None else self.profile[:: len(self.profile) // len(tastes)]

    def precision(self, occasions: Array) -> Precision:
        """Of an average in which the consumers have these (N,) weights."""
        if self.price_error is not None:
            return Precision(np.inf, self.price_error)
        return Precision(occasions.sum() ** 2 / (occasions @ occasions))

    def at_horizon(self, horizon: str) -> "Population":
        if not is_long_run(horizon) or self.habit is None:
            return self
        return replace(self, habit=replace(self.habit, is_settled=True))

    @property
    def is_settled(self) -> bool:
        return self.habit is not None and self.habit.is_settled

    def without_errors(self) -> "Population":
        return replace(self, sampling=None, matches_shares=False)


class LocalMarket(NamedTuple):
    """One market as it was observed, and who of the population shops there."""

    observed: Economy
    agents: Array  # positions in the population of those whom the economy's tastes and weights describe
    occasions: Array  # (N,) each consumer's choice occasions there, weighted
    bought: sparse.csr_array | None = None  # (N, J) weighted, if the market's shares are these consumers' own
    place: int = 0  # see `Baseline`
    units: Array | None = None  # (N,) the packs that each one's decisions buy, if the data count them
    split: StateSplit | None = None  # if the agents hold states. One of the population's may then come several times
    rows: slice | None = None  # among the fit's products

    def on_agents(self, by_consumer: Array, weights: sparse.csr_array) -> Array:
        """(G, agents) from (G, N) loads, given the consumers' `weights` on the population's agents."""
        if self.split is None:
            return (by_consumer @ weights)[..., self.agents]
        return by_consumer @ self.split.weights(weights)

    def agent_weights(self, weights: sparse.csr_array) -> sparse.csr_array:
        """(N, agents) from the same."""
        return weights[:, self.agents] if self.split is None else self.split.weights(weights).tocsr()

    def by_entry(self, by_agent: Array, weights: sparse.csr_array) -> Array:
        """From a value for each of these agents, one for each stored entry of the same: its mean over the states."""
        if self.split is None:
            values = np.zeros(weights.shape[1])
            values[self.agents] = by_agent
            return values[weights.indices]
        split = self.split.weights(weights)
        sums = sparse.csr_array((split.data * by_agent[split.col], (split.row, self.agents[split.col])), weights.shape)
        return sums[segment_ids(weights.indptr), weights.indices] / weights.data

    @property
    def packs(self) -> Array:
        """(N,) what each consumer would buy by always buying."""
        return self.occasions if self.units is None else self.occasions * self.units

    def loads(self, members: Array) -> Array:
        """From (N, G) flags, a row with the `packs` of each group. With units, a last one has everybody's occasions."""
        by_group = (members * self.packs[:, None]).T
        return by_group if self.units is None else np.vstack([by_group, self.occasions])

    @property
    def customers_key(self) -> int:
        """Equal for markets with the very same customers, which share one array of occasions."""
        return id(self.occasions)


def consumer_groups(population: Population, occasions: Array, by: Any) -> tuple[list[str], Array]:
    """The groups' names, and (N, 1 + groups) flags of everybody and of their members."""
    consumers = population.consumers
    everybody = np.ones((len(consumers), 1))
    present = occasions > 0
    if by is None:
        return [], everybody
    if isinstance(by, pd.Series):
        position = positions_in(by.index, consumers.index[present]) if by.index.is_unique else np.full(1, -1)
        if (position < 0).any():
            raise DataError(f"by needs one label for each consumer, such as {listing(consumers.index[present], 3)}.")
        column = by.iloc[position]
    elif isinstance(by, str) and by in consumers:
        column = consumers[by][present]
    else:
        raise DataError(f"by={by!r} is neither a series nor a column of the consumers. {suggestion(by, consumers)}")
    codes, labels = identifiers(complete(column))
    members = np.zeros((len(consumers), len(labels)))
    members[np.flatnonzero(present), codes] = 1.0
    if population.revealed is not None:
        _require_alike(population.revealed, members[:, members.sum(axis=0) < len(members)])
    prefix = "" if column.name is None else f"{column.name} "
    return [f"{prefix}{label}" for label in labels], np.hstack([everybody, members])


def _require_alike(revealed: Array, members: Array) -> None:
    """Agents that ignore the consumers' choices can stand for groups only if those choices show no difference."""
    sizes = members.sum(axis=0)[:, None]
    z = members.T @ revealed / np.sqrt(sizes * (1 - sizes / len(members)))
    if z.size and 2 * ndtr(-np.abs(z).max()) * z.size < _BY_CHANCE:
        raise ModelError(
            f"These groups' choices show tastes that differ by more than demographics explain. {NO_HISTORIES}"
        )
