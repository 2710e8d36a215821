"""The panel's likelihood under a mixture of normals: blocks of consumers on threads, and the sum over components."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.likelihood.maximize import Point
from hetero.likelihood.posterior import bayes
from hetero.own_draws.defence import Pilot
from hetero.own_draws.histories import Histories
from hetero.own_draws.normals import Normals
from hetero.own_draws.points import Points
from hetero.own_draws.proposal import Component, Skewed, find_mode
from hetero.own_draws.sample import Sample

Result = TypeVar("Result")

_BLOCK_NUMBERS = 1_500_000
_RUNS = 32
_REMOTE = 12.0  # log odds beyond which a consumer needs no draws from a component
_DRAWS_PER_HESSIAN = 16
_FEWEST_HESSIANS = 4
_FEWEST_DEFENSIVE = 16  # a pair for each eighth of the mixture
MOST_DEFENSIVE = 16_384
_SURVEY_DRAWS = (64, 256)
_PILOT, _DEFENCE, _SURVEY = 1, 2, 3  # streams of points


class Posterior(NamedTuple):
    """Of a block of consumers."""

    consumers: Array
    log_likelihood: Array  # (n,)
    membership: Array  # (n, C)
    samples: dict[int, tuple[Array, Sample]]  # by component: the places of those who may belong to it, and their draws

    def mean(self, function: Callable[[Sample], Array]) -> Array:
        """Over the components, of a function with one row for each of a sample's consumers."""
        total = None
        for component, (some, sample) in self.samples.items():
            values = function(sample)
            total = np.zeros((len(self.consumers), *values.shape[1:])) if total is None else total
            total[some] += (values.T * self.membership[some, component]).T
        assert total is not None
        return total

    def moments(self, values: Callable[[Sample], Array]) -> tuple[Array, Array]:
        """(n, L) means and variances of a sample's (n, L, R) values."""
        mean = self.mean(lambda sample: sample.mean_of(values(sample)))
        mean_square = self.mean(lambda sample: sample.mean_of(values(sample) ** 2))
        return mean, np.maximum(mean_square - mean**2, 0.0)

    def taste_moments(self) -> tuple[Array, Array]:
        """Demographics included."""
        return self.moments(lambda sample: sample.tastes)


class _Located(NamedTuple):
    number: int  # of the component
    some: Array  # the places in their block of the consumers who may belong to it
    component: Component
    usual: Skewed


def draws_of_each(count: int, effort: Array) -> Array:
    """(N,) as in `Integral`."""
    return np.clip(count * effort, count, max(count, MOST_DEFENSIVE))


def _thinned(draws: int) -> int:
    return max(draws // _DRAWS_PER_HESSIAN, _FEWEST_HESSIANS)


class Integral:
    """With `count` draws for each consumer and component. Each search for the modes starts from the last ones.

    A consumer whose `effort` is zero has the usual draws. Any other has defensive ones, and that many times as many.
    """

    products: Array | None = None  # as in `ChainIntegral`

    def __init__(
        self,
        histories: Histories,
        normals: Normals,
        count: int,
        seed: int,
        modes: Array | None = None,
        effort: Array | None = None,
    ) -> None:
        self.histories = histories
        self.normals = normals
        self.count = count
        self.seed = seed
        n_consumers = histories.design.n_consumers
        self.modes = (
            np.zeros((normals.n_components, n_consumers, normals.dimensions)) if modes is None else modes.copy()
        )
        self.effort = np.zeros(n_consumers, dtype=np.int64) if effort is None else effort
        self.draws = draws_of_each(count, self.effort)
        """(N,) of each consumer."""
        self._points = self._points_for(count)
        self._defensive = {
            int(draws): (self._points_for(draws // 2, _PILOT), self._points_for(draws, _DEFENCE))
            for draws in np.unique(self.draws[self.effort > 0])
        }

    def _points_for(self, count: int, *stream: int) -> Points:
        count = max(int(count), _FEWEST_DEFENSIVE) if stream else count
        return Points.of(len(self.effort), self.normals.dimensions, count, self.seed, *stream)

    def redrawn(self, count: int, effort: Array | None = None) -> "Integral":
        effort = self.effort if effort is None else effort
        return Integral(self.histories, self.normals, count, self.seed, self.modes, effort)

    def widened(self, factor: float) -> "Integral":
        """Wider proposals waste draws, but leave none of them a huge weight in a tail that the usual ones miss."""
        wider = self.redrawn(self.count)
        wider._points = self._points._replace(widening=factor)
        return wider

    def with_effects(self, effects: Array) -> "Integral":
        histories = Histories(self.histories.design._replace(effects=effects), self.histories)
        return Integral(histories, self.normals, self.count, self.seed, self.modes, self.effort)

    def map(
        self, function: Callable[[Posterior], Result], parameters: Array, among: Array | None = None
    ) -> list[Result]:
        """On blocks of the consumers `among`, by default all. A block's consumers have the same effort."""
        matrices = self.normals.matrices(parameters)
        log_shares = self.normals.log_shares(parameters)
        return in_parallel(lambda block: function(self._posterior(block, matrices, log_shares)), self._blocks(among))

    def total(self, function: Callable[[Posterior], Array], parameters: Array) -> Array:
        """The sum over all blocks. Each thread adds up a run of them, so that their results are never all held."""
        matrices = self.normals.matrices(parameters)
        log_shares = self.normals.log_shares(parameters)
        blocks = self._blocks(None)

        def add_up(run: list[Array]) -> Array:
            return reduce(np.add, (function(self._posterior(block, matrices, log_shares)) for block in run))

        return reduce(np.add, in_parallel(add_up, [blocks[first::_RUNS] for first in range(min(_RUNS, len(blocks)))]))

    def _blocks(self, among: Array | None) -> list[Array]:
        among = np.arange(len(self.effort)) if among is None else among
        entries, features = self.normals.base.shape
        blocks = []
        for effort in np.unique(self.effort[among]):
            alike = among[self.effort[among] == effort]
            draws = int(self.draws[alike[0]])
            numbers = draws * (len(self.normals.row) // 2 + 4 * (entries + features))
            numbers += 3 * (_thinned(draws) + 3) * entries**2
            pairs = -(-len(alike) * numbers // (2 * _BLOCK_NUMBERS))  # an even number, for the threads
            blocks += np.array_split(alike, min(2 * pairs, len(alike)))
        return blocks

    def joined(self, by_block: Sequence[Array]) -> Array:
        """Rows from the blocks of all consumers, in the consumers' order."""
        return np.concatenate(by_block)[np.argsort(np.concatenate(self._blocks(None)))]

    def by_consumer(self, function: Callable[[Posterior], Array], parameters: Array) -> Array:
        return self.joined(self.map(function, parameters))

    def _located(self, consumers: Array, matrices: Array, log_shares: Array) -> Iterator[_Located]:
        """For each component that some of these consumers may belong to."""
        normals = self.normals
        traits = self.histories.design.traits[consumers]
        components = [
            Component(self.histories, normals.link, consumers, traits @ by_trait.T, np.ascontiguousarray(loadings))
            for by_trait, loadings in (np.hsplit(matrix, [normals.n_traits]) for matrix in matrices)
        ]
        modes = [
            find_mode(component, start[consumers]) for component, start in zip(components, self.modes, strict=True)
        ]
        self.modes[:, consumers] = [mode.z for mode in modes]
        rough = np.column_stack([mode.height + mode.log_volume for mode in modes]) + log_shares  # Laplace's
        for number, is_near in enumerate(~(rough < rough.max(axis=1, keepdims=True) - _REMOTE).T):
            if len(some := np.flatnonzero(is_near)):
                component = components[number].of(some)
                yield _Located(number, some, component, Skewed(component, modes[number].of(some)))

    def _posterior(self, consumers: Array, matrices: Array, log_shares: Array) -> Posterior:
        logs = np.full((len(consumers), len(matrices)), -np.inf)
        samples = {}
        for number, some, component, usual in self._located(consumers, matrices, log_shares):
            if self.effort[consumers[0]]:
                first_points, points = self._defensive[self.draws[consumers[0]]]
                pilot = Pilot(component, usual, first_points)
                sample = Sample(self.normals, component, *pilot.draw(points), pilot.recoil)
            else:
                sample = Sample(self.normals, component, *usual.draw(self._points), usual.recoil)
            logs[some, number] = sample.log_likelihood
            samples[number] = (some, sample)
        membership, marginal = bayes(logs, log_shares[None])
        return Posterior(consumers, marginal, membership, samples)

    def missed(self, parameters: Array, look: int) -> Array:
        """(N,) the share of each posterior that the usual draws miss, and zero for a consumer who has defensive ones.

        Each `look` takes other points.
        """
        matrices = self.normals.matrices(parameters)
        log_shares = self.normals.log_shares(parameters)
        points = self._points_for(np.clip(self.count, *_SURVEY_DRAWS), _SURVEY, look)
        missed = np.zeros(len(self.effort))

        def survey(consumers: Array) -> None:
            logs = np.full((len(consumers), len(matrices)), -np.inf)
            shares = np.zeros(logs.shape)
            for number, some, component, usual in self._located(consumers, matrices, log_shares):
                pilot = Pilot(component, usual, points)
                logs[some, number] = pilot.log_likelihood
                shares[some, number] = pilot.missed(max(self.count, _SURVEY_DRAWS[0]))
            missed[consumers] = (bayes(logs, log_shares[None])[0] * shares).sum(axis=1)

        in_parallel(survey, self._blocks(np.flatnonzero(self.effort == 0)))
        return missed

    def evaluate(
        self, parameters: Array, second_order: bool, also: Callable[[Posterior], None] | None = None
    ) -> tuple[Point, Array]:
        """The weighted log likelihood, always with scores; and each consumer's (N,) log likelihood.

        `also` sees every block, which spares a pass.
        """
        normals = self.normals
        weights = self.histories.design.weights
        odds_slopes = normals.odds_slopes(parameters)
        odds = normals.odds
        scores = np.zeros((len(weights), normals.size))
        logs = np.empty(len(weights))

        def run(posterior: Posterior) -> Array:
            curvature = np.zeros((normals.size, normals.size) if second_order else 0)
            logs[posterior.consumers] = posterior.log_likelihood
            if also is not None:
                also(posterior)
            for component, (some, sample) in posterior.samples.items():
                given_component = np.zeros((len(some), normals.size))
                position = normals.position[component]
                given_component[:, position] = sample.scores[:, normals.row, normals.column]
                given_component[:, odds] = odds_slopes[component]
                consumers = posterior.consumers[some]
                membership = posterior.membership[some, component]
                scores[consumers] += membership[:, None] * given_component
                if second_order:
                    mass = weights[consumers] * membership
                    curvature[np.ix_(position, position)] += sample.curvature(mass, _thinned(sample.z.shape[2]))
                    if normals.n_components > 1:
                        curvature -= given_component.T @ (mass[:, None] * given_component)
            return curvature

        curvature = self.total(run, parameters)
        weighted = scores * weights[:, None]
        if second_order and normals.n_components > 1:
            shares = np.exp(normals.log_shares(parameters))
            curvature += scores.T @ weighted
            curvature[odds, odds] += weights.sum() * odds_slopes.T @ (shares[:, None] * odds_slopes)
        return Point(float(weights @ logs), weighted.sum(axis=0), curvature if second_order else None, weighted), logs
