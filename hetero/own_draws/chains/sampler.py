"""Hamiltonian chains for a block of consumers.

They move exactly as they would in the normal approximation, and are kicked by what that leaves out (Shahbaba, Lan,
Johnson and Neal, 2014). So the many products that a consumer hardly considers do not shorten the steps.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.compute.lanes import WIDTH
from hetero.own_draws.chains import kernels
from hetero.own_draws.chains.approximation import Approximation
from hetero.own_draws.chains.layout import Population
from hetero.own_draws.histories import Histories

CHAINS = WIDTH
_ARC = 1.2  # radians of one path. At a quarter circle, a normal's draws would be independent
_FIRST_TURN, _LARGEST_TURN, _SMALLEST_TURN = 0.5, 0.7, 0.02  # of one step
_MOST_STEPS = 8
_ACCEPTANCE = 0.75
_LONGEST_MOVE = 1.0  # of a taste, as the approximation follows the posterior
_SHORT_MOVE = 0.75  # after which its shape still serves
_NEAR = 4.0  # standard deviations
_MOST_MOVES = 12
_OUTLYING = 3.0
_LOST = 10.0  # log density below the others', beyond what the approximation explains


class Position(NamedTuple):
    w: Array  # (n, D, chains) as in `Approximation`
    z: Array
    gradient: Array  # (n, E, chains) of the log likelihood in the index
    force: Array  # (n, D, chains) as in `fill_force`
    logs: Array  # (n, chains) of likelihood times prior

    @property
    def log_ratios(self) -> Array:
        """Of that over the approximation's density, but for the latter's volume."""
        return self.logs + 0.5 * _squares(self.w)


def _squares(values: Array) -> Array:
    return np.einsum("ndr,ndr->nr", values, values)


def _usual_force(force: Array) -> Array:
    """(n, D, 1) the mean over the chains, none of which counts for much more than a typical one.

    It is shrunk as far as it may be noise (James and Stein, 1961), since a needless move takes chains up walls.
    """
    sizes = np.sqrt(_squares(force)) + 1e-300
    weights = np.minimum(_OUTLYING * np.median(sizes, axis=1, keepdims=True) / sizes, 1.0)
    mean = force @ weights[:, :, None] / CHAINS
    signal = _squares(mean) + 1e-300
    noise = (((weights * sizes) ** 2).mean(axis=1, keepdims=True) - signal) / (CHAINS - 1)
    return mean * np.maximum(1 - noise / signal, 0.0)[:, None]


@lru_cache(maxsize=2)
def _listed_normals(seed: int, count: int) -> Array:
    """Evenly spaced quantiles, shuffled, so that the list has no error for all consumers to share."""
    return np.random.default_rng(seed).permutation(ndtri((np.arange(count) + 0.5) / count))


class Chains:
    """Between visits they keep only their approximations and their places in them."""

    def __init__(self, histories: Histories, consumers: Array, population: Population, seed: int) -> None:
        """They start from the population, and are not yet draws from the posteriors."""
        self.histories = histories
        self.consumers = consumers
        self._seed = seed
        self._generator = np.random.default_rng([seed, consumers[0]])
        self._turn = np.full(len(consumers), _FIRST_TURN)
        self._has_advanced = False
        self._set(population)
        n_entries, dimensions = population.full.shape
        self._w = self._generator.standard_normal((len(consumers), dimensions, CHAINS))
        no_information = np.zeros((1, n_entries, n_entries))
        prior = Approximation.of(population, no_information, np.zeros((1, dimensions)))
        self.normal = Approximation(*(np.repeat(part, len(consumers), axis=0) for part in prior))

    def _set(self, population: Population) -> None:
        self.population = population
        self.centre = self.histories.design.traits[self.consumers] @ population.by_trait.T

    def _normals(self) -> Array:
        """A random run of a long list of standard normals. Drawing so many afresh would take a fifth of the time."""
        size = self._w.size
        listed = _listed_normals(self._seed, 2 ** max((8 * size).bit_length(), 21))
        first = self._generator.integers(len(listed) - size)
        return listed[first : first + size].reshape(self._w.shape).copy()

    def _index(self, w: Array) -> tuple[Array, Array]:
        """And z."""
        z = np.empty(w.shape)
        index = np.empty((*self.centre.shape, CHAINS))
        kernels.fill_index(self.normal, self.population.loadings, self.centre, w, z, index)
        return index, z

    def _at(self, w: Array) -> Position:
        link = self.population.layout.normals.link
        index, z = self._index(w)
        logs, gradient = self.histories.logs(self.consumers, link.tastes(index))
        gradient = np.ascontiguousarray(link.gradient(index, gradient))
        force = np.empty(w.shape)
        kernels.fill_force(self.normal, self.population.loadings, w, z, gradient, force, logs)
        return Position(w, z, gradient, force, logs)

    def _information(self, some: Array) -> Array:
        """(n, E, E) of the likelihood, at tastes that give each product about its mean odds over the chains."""
        layout = self.population.layout
        link = layout.normals.link
        index = self._index(self._w)[0][some]
        typical = index.mean(axis=2)
        gaps = index[:, layout.product_run] - typical[:, layout.product_run, None]
        typical[:, layout.product_run] += np.log(np.exp(gaps).mean(axis=2))
        return link.information(typical, self.histories.curvature(self.consumers[some], link.tastes(typical))[2])

    def _reshape(self, some: Array) -> None:
        shaped = Approximation.of(self.population, self._information(some), self.normal.mean[some])
        if self._has_advanced:  # then the chains know their spread better than any approximation does
            wide = self.population.layout.wide
            earlier = Approximation(*(part[some] for part in self.normal))
            self._w[some] = shaped.whitened(earlier.times(self._w[some], wide), self.population.layout)
        for part, values in zip(self.normal, shaped, strict=True):
            part[some] = values

    def follow(self, population: Population, *, reshape: bool) -> Position:
        """Moves the approximations, and the chains with them, to the posteriors in this population.

        With `reshape`, all get new covariances, which is costly. Otherwise only those do that have far to go.
        """
        self._set(population)
        wide = population.layout.wide
        # The chains stay where they are, around a new mean. Else any lag of theirs would add up from move to move.
        lag = self._w.mean(axis=2, keepdims=True)
        self.normal.mean[:] += self.normal.times(lag, wide)[:, :, 0]
        self._w = self._w - lag
        is_stale = np.full(len(self.consumers), reshape)
        for number in range(_MOST_MOVES):
            if is_stale.any():
                self._reshape(np.flatnonzero(is_stale))
            force = _usual_force(self._at(self._w).force)
            move = self.normal.times(force, wide)  # Newton's
            length = np.abs(population.index_moves(move)).max(axis=(1, 2))
            self.normal.mean[:] += move[:, :, 0] / np.maximum(length / _LONGEST_MOVE, 1.0)[:, None]
            # After a long history, even a short move spans many standard deviations.
            is_far = (length > _SHORT_MOVE) | (_squares(force)[:, 0] > _NEAR**2)
            if not is_far.any():
                break
            is_stale = is_far & ((length > _SHORT_MOVE) | (number > 0))
        return self._rescued(self._at(self._w))

    def _rescued(self, now: Position) -> Position:
        """A chain that a move has left up a steep wall would refuse every path. It takes the place of a typical one."""
        ratios = now.log_ratios
        typical = ratios.argsort(axis=1)[:, CHAINS // 2]
        member, chain = np.nonzero(~(ratios > np.take_along_axis(ratios, typical[:, None], 1) - _LOST))
        for values in now:
            values[member, ..., chain] = values[member, ..., typical[member]]
        return now

    def advance(self, now: Position, *, is_tuning: bool) -> Position:
        """One path for each chain, which is accepted or not. Tuned steps leave the posterior only roughly as it is."""
        generator = self._generator
        n_steps = min(int(np.ceil(_ARC / np.median(self._turn))), _MOST_STEPS)
        turn = np.minimum(self._turn, 1.25 * _ARC / n_steps)[:, None] * generator.uniform(0.7, 1.2, now.logs.shape)
        cosine, sine = np.cos(turn), np.sin(turn)
        momentum = self._normals()
        energy = 0.5 * _squares(momentum) - now.logs
        w = now.w.copy()
        end = now
        for step in range(n_steps):
            kernels.kick_and_turn(w, momentum, end.force, turn if step else turn / 2, cosine, sine)
            end = self._at(w)
        momentum += turn[:, None] / 2 * end.force
        loss = np.nan_to_num(0.5 * _squares(momentum) - end.logs - energy, nan=np.inf)
        chances = np.exp(-np.maximum(loss, 0.0))
        member, chain = np.nonzero(generator.random(chances.shape) >= chances)
        for proposed, kept in zip(end, now, strict=True):
            proposed[member, ..., chain] = kept[member, ..., chain]
        if is_tuning:
            self._turn = (self._turn * np.exp(chances.mean(axis=1) - _ACCEPTANCE)).clip(_SMALLEST_TURN, _LARGEST_TURN)
        self._w = end.w
        self._has_advanced = True
        return end

    def fresh_log_ratios(self) -> Array:
        """As a position's, at independent draws from the approximations."""
        return self._at(self._normals()).log_ratios
