"""Markets as padded arrays: their products, and the agents over whom shares are summed."""

from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from hetero.arrays import Array, distinct_rows, segment_ids, starts_of
from hetero.caching import cached_property
from hetero.compute.memory import fits_in_memory, require_room
from hetero.data.positions import by_position
from hetero.data.tables import Tables
from hetero.likelihood.integration_rules import draws, quadrature

_FIRST_NODES = (1, 9, 7, 7)  # by dimension
_AGENTS = 1024  # in a market, at first
_ARRAYS = 12  # of markets x products x agents, alive at once


class ProductRows:
    """Between the rows of the products table and T markets padded to J places, the first for the outside good."""

    def __init__(self, starts: Array, width: int | None = None) -> None:
        self.sizes = np.diff(starts) + 1
        self.market = segment_ids(starts)
        self.place = np.arange(len(self.market)) - starts[self.market] + 1
        places = np.arange(width or self.sizes.max())
        self.exists = places < self.sizes[:, None]
        self.inside = self.exists & (places > 0)

    def padded(self, by_row: Array, fill: float = 0.0) -> Array:
        padded = np.full((*self.inside.shape, *by_row.shape[1:]), fill)
        padded[self.inside] = by_row
        return padded


class Profiles:
    """Visits to markets, merged into one profile where their `keys` are equal."""

    def __init__(self, market: Array, keys: Array, weights: Array, n_markets: int) -> None:
        kind = distinct_rows(keys)[0]
        _, first, cell = np.unique(market * (kind.max() + 1) + kind, return_index=True, return_inverse=True)
        counts = np.bincount(market[first], minlength=n_markets)
        self.place = cell - starts_of(counts)[market]
        """Each visit's profile in its market."""
        self.visit = np.zeros((n_markets, counts.max()), dtype=np.int64)
        """(T, P) one visit of each profile."""
        self.visit[market[first], self.place[first]] = first
        self.occasions = np.zeros(self.visit.shape)
        np.add.at(self.occasions, (market, self.place), weights)


class Integration(NamedTuple):
    """Gauss nodes for each term, draws for each profile, or the agents' own columns."""

    kind: Literal["nodes", "draws", "stated"]
    number: int
    dimensions: int

    @classmethod
    def first(cls, dimensions: int, profiles: int) -> "Integration":
        if dimensions < len(_FIRST_NODES) and (
            dimensions < 2 or profiles * _FIRST_NODES[dimensions] ** dimensions <= 2 * _AGENTS
        ):
            return cls("nodes", _FIRST_NODES[dimensions], dimensions)
        return cls("draws", 2 ** int(np.log2(max(_AGENTS // profiles, 1))), dimensions)

    @property
    def size(self) -> int:
        return self.number**self.dimensions if self.kind == "nodes" else self.number

    def finer(self) -> "Integration":
        factor = 4 if self.kind == "draws" else 3 ** (1 / self.dimensions)
        return self._replace(number=round(factor * self.number))

    def points(self, profiles: int, seed: int) -> tuple[Array, Array]:
        """(profiles or 1, m, dimensions) standard normal points, and their (m,) weights."""
        shapes = ["normal"] * self.dimensions
        if not shapes:
            return np.empty((1, 1, 0)), np.ones(1)
        if self.kind == "nodes":
            rule = quadrature(shapes, self.number)
            return rule.points[None], rule.weights
        points = draws(shapes, profiles * self.number, seed).points
        return points.reshape(profiles, self.number, -1), np.full(self.number, 1 / self.number)


class PaddedAgents:
    """Each market's A agents: P profiles of demographics, each at m points of the unobserved tastes.

    `traits` (T, P, columns) are a column of ones and the standardised demographics. `points` broadcast to
    (T, P, m, dimensions).
    """

    def __init__(self, traits: Array, occasions: Array, points: Array, weights: Array) -> None:
        self.shape = (*occasions.shape, len(weights))
        self.occasions = occasions.sum(axis=1)
        self.point_weights = weights
        parts = (np.broadcast_to(part, (*self.shape, part.shape[-1])) for part in (traits[:, :, None], points))
        self.columns = np.concatenate(list(parts), axis=3).reshape(len(traits), -1, traits.shape[2] + points.shape[-1])
        """(T, A, traits + dimensions) of which tastes are functions."""
        self._profile_shares = occasions / np.maximum(self.occasions, 1e-300)[:, None]

    @cached_property
    def weights(self) -> Array:
        """(T, A) that sum to one in each market."""
        return (self._profile_shares[:, :, None] * self.point_weights).reshape(len(self.occasions), -1)


def pair_values(stem: str, tables: Tables) -> list[Array]:
    """For each market: (its visits, its products) of a demographic that differs by product."""
    visits = tables.occasions()
    starts = tables.market_starts
    return [
        by_position(
            tables.consumers.iloc[visits.consumer[visits.market == market]], stem, tables.products.iloc[first:last]
        )
        for market, (first, last) in enumerate(pairwise(starts))
    ]


def fits_memory(numbers: float) -> bool:
    return fits_in_memory(8 * _ARRAYS * numbers)


def require_memory(numbers: float, remedy: str) -> None:
    require_room("This needs", 8 * _ARRAYS * numbers, remedy)
