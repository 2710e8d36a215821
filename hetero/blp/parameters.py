"""The nonlinear parameters, and the tastes that they give.

A taste's index is a sum of parameters times agents' columns: a constant, demographics, and standard normal draws. A
normal taste is its linear coefficient plus the index. A lognormal one is plus or minus the exponential of the index.
The vector holds those entries, the slopes on demographics that differ by product, the nesting parameters, and the
market's size, in that order.
"""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.inference.population import Moments
from hetero.likelihood.maximize import Bounds
from hetero.model.encoding import Encoding
from hetero.model.nesting import Nesting
from hetero.own_draws.link import LOGNORMAL_SIGN, Curve
from hetero.results.contract import TasteSpecification

SIGNS = {"normal": 0.0, **LOGNORMAL_SIGN}  # of the shapes that BLP offers
_SHAPE_OF_SIGN = {sign: shape for shape, sign in SIGNS.items()}
NEAR_ZERO = 1e-3


@dataclass(eq=False)
class Parameters:
    encoding: Encoding
    free: Array  # (columns, K) flags of the entries that are estimated
    signs: Array  # (K,) zero for a taste that is not lognormal
    with_size: bool  # whether the market's size follows the entries
    factors: int  # the last draws, on which several brands load
    draws: tuple[Array, Array] | None = None  # their mean, and a root R of their covariance R'R, unless standard
    without_beta: tuple[int, ...] = ()  # terms whose taste is zero where their demographics and draws are
    pair_scales: dict[str, float] = field(default_factory=dict)  # of the demographics that differ by product
    nesting: Nesting | None = None
    rho_is_free: tuple[bool, ...] = ()  # by nest; the others' is zero
    limits: tuple[Array, Array] | None = None

    def __post_init__(self) -> None:
        encoding = self.encoding
        free = self.free
        signs = self.signs
        self.n_traits = 1 + sum(len(traits.names) for traits in encoding.traits)
        self.shape = free.shape
        self.column, self.term = np.nonzero(free)
        self.n_entries = len(self.term)
        by_nest = np.eye(len(self.rho_is_free))[:, list(np.flatnonzero(self.rho_is_free))]
        is_common = self.nesting is not None and self.nesting.is_common and by_nest.size
        self.by_rho = by_nest.sum(axis=1, keepdims=True) if is_common else by_nest
        """(nests, nesting parameters) flags."""
        self.pairs = slice(self.n_entries, self.n_entries + len(self.pair_scales))
        self.rhos = slice(self.pairs.stop, self.pairs.stop + self.by_rho.shape[1])
        self.size = self.rhos.stop + self.with_size
        self.is_anchored = np.isin(np.arange(len(signs)), self.without_beta)
        self.is_linear = ~free[0] & ~self.is_anchored
        """(K,) the terms whose coefficient a regression gives."""
        centres = np.concatenate([[0.0], *(traits.centre / traits.scale for traits in encoding.traits)])
        self.centres = np.pad(centres, (0, self.dimensions))
        """(columns,) what standardising took off each."""
        self._offsets = self.centres[self.column] * self.is_anchored[self.term]
        self.varying, self.place = np.unique(self.term, return_inverse=True)
        """The V terms that have entries, and each entry's place among them."""
        self._curves = [
            Curve(_SHAPE_OF_SIGN[signs[term]], int(term), place)
            for place, term in enumerate(self.varying)
            if signs[term]
        ]
        self.is_draw = self.column >= self.n_traits
        trait_scale = np.concatenate([[1.0], *(traits.scale for traits in encoding.traits), np.ones(self.dimensions)])
        self.scale = np.outer(trait_scale, np.where(signs, 1.0, encoding.scale))
        """(columns, K) an entry in the data's units is its standardised value divided by this."""

    @property
    def dimensions(self) -> int:
        return self.shape[0] - self.n_traits

    @property
    def draw_moments(self) -> tuple[Array, Array]:
        return self.draws or (np.zeros(self.dimensions), np.eye(self.dimensions))

    @property
    def bounds(self) -> Bounds:
        return Bounds.none(self.size) if self.limits is None else Bounds(*self.limits)

    @property
    def is_pinned(self) -> Array:
        return self.bounds.lower == self.bounds.upper

    @property
    def informs_surveys(self) -> Array:
        """(D,) a taste's constant does not, since the mean utilities undo it."""
        return self.extended((self.column > 0) | (self.signs[self.term] != 0), True) & ~self.is_pinned

    @property
    def units(self) -> Array:
        """(D,) as `scale`."""
        return self.vector(self.scale, [*self.pair_scales.values(), *[1.0] * (self.size - self.pairs.stop)])

    def matrix(self, parameters: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.column, self.term] = parameters[: self.n_entries]
        matrix[0] += self.is_anchored * (self.centres @ matrix)
        return matrix

    def vector(self, matrix: Array, rest: ArrayLike) -> Array:
        return self.extended(matrix[self.column, self.term], rest)

    def extended(self, by_entry: Array, rest: ArrayLike) -> Array:
        """(D,) with `rest` for the parameters that follow the entries."""
        return np.append(by_entry, np.broadcast_to(rest, self.size - self.n_entries))

    def rho(self, parameters: Array) -> Array:
        """By nest."""
        return self.by_rho @ parameters[self.rhos]

    def tastes(self, parameters: Array, columns: Array) -> Array:
        """(..., V) without the linear coefficients."""
        tastes = columns @ self.matrix(parameters)[:, self.varying]
        for curve in self._curves:
            values, _, _ = curve(tastes[..., curve.entry])
            tastes[..., curve.entry] = values
        return tastes

    def slopes(self, tastes: Array, columns: Array) -> Array:
        """(..., entries) how each entry moves the taste that it belongs to."""
        slopes = columns[..., self.column] + self._offsets
        is_log = self.signs[self.term] != 0
        slopes[..., is_log] *= tastes[..., self.place[is_log]]  # an exponential is its own derivative
        return slopes

    @cached_property
    def leading(self) -> Array:
        """For each draw, the position of its entry on the diagonal, whose sign is arbitrary."""
        order = {term: rank for rank, term in enumerate(self.encoding.random_as_written)}
        entries = (np.flatnonzero(self.column == column) for column in range(self.n_traits, self.shape[0]))
        return np.array(
            [min(of_draw, key=lambda entry: order[self.term[entry]]) for of_draw in entries], dtype=np.int64
        )

    def aligned(self, parameters: Array, reference: Array) -> Array:
        """The same distribution of tastes, with each draw's sign chosen to agree with `reference`."""
        agreement = (self.matrix(parameters) * self.matrix(reference)).sum(axis=1)[self.column]
        return parameters * self.extended(np.where(self.is_draw & (agreement < 0), -1.0, 1.0), 1.0)

    def upright(self, parameters: Array) -> Array:
        """With a positive diagonal."""
        return self.aligned(parameters, 1.0 * np.isin(np.arange(self.size), self.leading))

    def exchanged(self, parameters: Array) -> list[Array]:
        """For each pair of brands, the map on which they have each other's direction and their own distance."""
        maps = []
        brands = np.flatnonzero(self.free[-self.factors])
        for pair in map(list, combinations(brands, 2)):
            matrix = self.matrix(parameters)
            loadings = matrix[-self.factors :]
            lengths = np.maximum(np.linalg.norm(loadings[:, pair], axis=0), NEAR_ZERO)
            loadings[:, pair] = (loadings[:, pair] / lengths)[:, ::-1] * lengths
            loadings[:] = np.linalg.qr(loadings[:, brands[: self.factors]])[0].T @ loadings
            maps.append(self.vector(matrix, parameters[self.n_entries :]))
        return maps

    def collapsed(self, parameters: Array) -> Array:
        """The diagonal entries of the draws that move no taste. There the shares' derivatives vanish."""
        return self.leading[np.abs(self.matrix(parameters)[self.n_traits :]).max(axis=1) < NEAR_ZERO]

    def moments(self, parameters: Array, linear: Array, traits: Array) -> Moments:
        """Of the tastes of consumers with these (N, traits), in closed form. `linear` (K,) are the coefficients."""
        slopes, root = np.split(self.matrix(parameters), [self.n_traits])
        centre, spread = self.draw_moments
        index = traits @ slopes + centre @ root
        variance = ((spread @ root) ** 2).sum(axis=0)
        is_log = self.signs != 0
        mean = np.where(is_log, self.signs * np.exp(np.minimum(index + variance / 2, 100)), linear + index)
        return Moments(mean, np.where(is_log, mean**2 * np.expm1(np.minimum(variance, 100)), variance), {})

    @property
    def taste_specification(self) -> TasteSpecification:
        shapes = {self.encoding.terms[term]: _SHAPE_OF_SIGN[self.signs[term]] for term in self.encoding.random}
        return TasteSpecification(shapes=shapes, n_factors=self.factors)

    @cached_property
    def names(self) -> list[str]:
        terms = self.encoding.terms
        traits = self.encoding.trait_names
        first_factor = self.shape[0] - self.factors
        diagonal = self.term[self.leading]
        names = []
        for column, term in zip(self.column, self.term, strict=True):
            if column >= first_factor:
                names.append(f"factor {column - first_factor + 1}: {terms[term]}")
            elif column >= self.n_traits:
                other = diagonal[column - self.n_traits]
                names.append(f"sigma: {terms[term]}" if term == other else f"sigma: {terms[term]}, {terms[other]}")
            elif column:
                names.append(f"pi: {terms[term]}, {traits[column - 1]}")
            else:
                names.append(f"{'mu' if self.signs[term] else 'beta'}: {terms[term]}")
        names += [f"pi: Intercept, {name}" for name in self.pair_scales]
        if self.nesting is not None:
            by_nest = [f"rho: {label}" for label in self.nesting.labels[list(self.rho_is_free)]]
            names += ["rho"] if by_nest and self.nesting.is_common else by_nest
        if self.with_size:
            names.append("market size")
        return names

    def details(self, parameters: Array, linear: Array, signed: bool) -> dict[str, float]:
        """Rows of `Fit.parameters`. Unless `signed`, the draws are symmetric, and the diagonal is made positive."""
        encoding = self.encoding
        matrix = self.matrix(parameters if signed else self.upright(parameters)) / self.scale
        centre = np.concatenate([[], *(traits.centre for traits in encoding.traits)])
        matrix[0] += np.where(self.signs, -np.log(encoding.scale), linear / encoding.scale)
        matrix[0] -= centre @ matrix[1 : self.n_traits]  # at demographics of zero
        is_moved = (self.column > 0) & (~self.is_draw | (self.draws is not None))
        sloped = np.unique(self.term[is_moved & (self.signs[self.term] == 0) & ~self.is_anchored[self.term]])
        found = {f"beta: {encoding.terms[term]}": matrix[0, term] for term in sloped}
        entries = zip(self.names, self.column, self.term, strict=False)
        found |= {name: matrix[row, term] for name, row, term in entries if row >= self.n_traits or self.signs[term]}
        others = slice(self.n_entries, self.rhos.stop)
        return found | dict(zip(self.names[others], (parameters / self.units)[others], strict=True))
