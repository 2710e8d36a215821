"""The share equations when consumers have draws of their own. `equations.py` says which mean utilities are seen where.

Shapes: V visits of one consumer, J padded rows, r own types, K terms, P parameters.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from hetero.arrays import Array, take_segments, transposed
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import LogitChoice, NestedChoice, Nests
from hetero.likelihood.maximize import Point
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Integral, Posterior
from hetero.own_draws.own_types import OwnTypes
from hetero.share_inversion.equations import ShareEquations
from hetero.share_inversion.solver import InversionFailure, Iterate

_SOLVE_TOLERANCE = 1e-4
_KRYLOV_STEPS = 40

Side = Literal["market", "panel"]  # whose effects: those behind the shares, or those that the likelihood sees


class OwnState(Iterate):
    """The equations at some parameters and mean utilities.

    Each evaluation passes over every consumer's draws, so there is no line search: acceleration starts at once, and
    Berry's contraction takes one step if it goes wrong.
    """

    tolerance = 1e-5  # the shares' simulation error is far larger
    most_iterations = 150
    near = np.inf
    setback = 2.0

    def __init__(self, equations: ShareEquations, integral: Integral, parameters: Array, mean_utilities: Array) -> None:
        self.equations = equations
        self.parameters = parameters
        self.mean_utilities = mean_utilities
        self.target = equations.target
        self.inside = equations.inside
        self.integral = integral.with_effects(equations.by_row(equations.seen_by_panel(mean_utilities)))
        self.market = Histories(equations.design._replace(effects=equations.by_row(mean_utilities)), integral.histories)

    def at(self, mean_utilities: Array) -> "OwnState":
        return OwnState(self.equations, self.integral, self.parameters, mean_utilities)

    @cached_property
    def nests(self) -> Nests | None:
        groups = self.equations.groups
        return None if groups is None else groups.nests(self.parameters)

    @property
    def contraction(self) -> Array:
        groups = self.equations.groups
        return self.gaps if groups is None else self.gaps / groups.sharpest(groups.rho_of(self.parameters))

    @cached_property
    def expected(self) -> Array:
        """(offers,) each consumer's expected choices, before their weight."""
        market = self.market
        expected = np.zeros(self.market.offer_starts[-1])

        def add(posterior: Posterior) -> None:
            for number, (some, sample) in posterior.samples.items():
                consumers = posterior.consumers[some]
                weights = sample.weights * posterior.membership[some, number, None]
                offers = take_segments(market.offer_starts, consumers)[0]
                expected[offers] += market.probabilities(consumers, sample.tastes, weights)

        self.integral.map(add, self.parameters)
        return expected * market.offer_counts

    @cached_property
    def counts(self) -> Array:  # type: ignore[override]  # mypy takes a cached property for read-only
        market = self.market
        design = self.equations.design
        weights = np.repeat(design.weights, np.diff(market.offer_starts))
        by_row = np.bincount(market.offer_rows, weights * self.expected, len(design.effects))
        return self.equations.markets.padded_sums(by_row) * self.equations.inside

    @property
    def blocks(self) -> "_Jacobian":
        return _Jacobian(self)

    def consumer_gaps(self, multipliers: Array) -> Array:
        """(N, L) each consumer's predicted minus observed choices, summed over rows with (T, J, L) `multipliers`."""
        equations = self.equations
        market = self.market
        design = equations.design
        by_row = multipliers.reshape(-1, multipliers.shape[2])[equations.markets.padded_row]
        entries = (self.expected, market.offer_rows, market.offer_starts)
        predicted = sparse.csr_array(entries, shape=(design.n_consumers, len(by_row))) @ by_row
        if equations.stated_shares is None:
            observed = design.choices() @ by_row
        else:
            observed = equations.exposure @ np.einsum("tj,tjl->tl", equations.stated_shares, multipliers)
        return design.weights[:, None] * (predicted - observed)


class Linearisation(NamedTuple):
    """With the mean utilities solved out."""

    point: Point  # whose scores over its curvature are the consumers' influence on the parameters
    slopes: Array  # (L, P) of the statistics that were asked for
    influence: Array  # (N, L) on those, at fixed parameters


def linearise(state: OwnState, point: Point, readers: Array, pinned: Array) -> Linearisation:
    """`point` is the likelihood's at fixed effects. The statistics are `readers` (L, T, J) x mean utilities.

    `pinned` (K,) flags the terms that the search holds, as it does a rho that the second step estimates.

    The parameters set the likelihood's slope to zero, and the mean utilities the shares' gaps. Both are sums over
    consumers, so the two sets of equations give each one's influence by the implicit function theorem.
    """
    assert point.curvature is not None and point.scores is not None
    jacobian = _Jacobian(state)
    equations = state.equations
    size = len(state.parameters)
    # The likelihood's slope in an effect is the choices made less those expected, whence its cross derivatives.
    crossed = [
        equations.without_level_transposed(column) for column in np.moveaxis(jacobian.in_parameters("panel"), 2, 0)
    ]
    multipliers = jacobian.solve_transposed(np.stack([*crossed, *readers], axis=2))
    slopes = -np.tensordot(multipliers, jacobian.in_parameters("market"), ((0, 1), (0, 1)))
    influence = -state.consumer_gaps(multipliers * jacobian.thinning[:, :, None])
    curvature = point.curvature + slopes[:size]
    searched = ~np.pad(pinned, (0, size - len(pinned)))
    inverse = np.linalg.pinv(curvature * np.outer(searched, searched))
    on_parameters = (point.scores - influence[:, :size]) @ inverse.T
    curvature[~searched] = curvature[:, ~searched].T
    curvature = (curvature + curvature.T) / 2
    point = point._replace(curvature=curvature, scores=on_parameters @ curvature)
    return Linearisation(point, slopes[size:], influence[:, size:])


class _Visits(NamedTuple):
    """One consumer's."""

    sets: Array  # (V,)
    markets: Array  # (V,)
    probabilities: Array  # (V, J, r) of the inside rows
    times: Array  # (V, 1, 1) choices made
    weight: float  # of each own type
    nested: NestedChoice | None = None
    chosen: Array = np.empty(0)  # (V, J, 1) under nests, how often each inside row was

    @property
    def counts(self) -> Array:
        return self.times * self.probabilities

    @property
    def jacobian(self) -> Array:
        """(V, J, J) of the weighted counts in the effects."""
        choice = LogitChoice(self.probabilities, np.empty(0)) if self.nested is None else self.nested
        return choice.jacobian(np.broadcast_to(self.weight * self.times[:, 0], self.probabilities[:, 0].shape))

    @property
    def drag(self) -> Array:
        """(V, J, r) the history's log likelihood has the slope sharpness x choices in an effect, less this."""
        if self.nested is None:
            return self.counts
        nests = self.nested.nests
        return self.counts + (nests.sharpness[:, :, None] - 1) * nests.totals(self.chosen) * self.nested.within


class _Jacobian:
    """The equations' derivatives, on each consumer's own types."""

    def __init__(self, state: OwnState) -> None:
        self._state = state
        self._equations = state.equations
        self._types = OwnTypes(state.integral, state.parameters)
        self._known: dict[Side, list[_Visits]] = {}
        inside = self._equations.inside
        blocks = np.zeros((*inside.shape, inside.shape[1]))
        counts = np.zeros(inside.shape)
        for visits in self._visits("market"):
            blocks[visits.markets] += visits.jacobian
            counts[visits.markets] += visits.weight * visits.counts.sum(axis=2)
        self._inverse = np.linalg.inv(blocks + (counts * 1e-12 + ~inside)[:, :, None] * np.eye(inside.shape[1]))
        self.thinning = np.divide(counts, state.counts, out=np.zeros(inside.shape), where=inside)
        """(T, J) the own types' expected choices over those of all the draws."""

    def _visits(self, side: Side) -> list[_Visits]:
        histories = self._state.market if side == "market" else self._state.integral.histories
        design = histories.design
        sets = self._equations.sets
        types = self._types

        def visits(consumer: int) -> _Visits:
            of_consumer = slice(*design.visit_starts[consumer : consumer + 2])
            visited = design.visit_set[of_consumer]
            markets = self._equations.markets.of_set[visited]
            padded = np.zeros((len(markets), sets.width, types.count))
            offered = np.arange(sets.width) < sets.sizes[markets, None]
            padded[offered] = histories.probabilities(np.array([consumer]), types.tastes[consumer].T[None])
            padded *= self._equations.inside[markets, :, None]
            times = design.visit_count[of_consumer, None, None]
            plain = _Visits(visited, markets, padded, times, design.weights[consumer] / types.count)
            if (everywhere := self._state.nests) is None:
                return plain
            nests = Nests(everywhere.codes[visited], everywhere.rho)
            within = padded / np.maximum(nests.totals(padded), 1e-300)
            chosen = self._equations.block.choices[[consumer]].toarray().reshape(-1, sets.width, 1)[markets]
            return plain._replace(nested=NestedChoice(nests, padded, within, np.empty(0)), chosen=chosen)

        if side not in self._known:
            self._known[side] = [visits(consumer) for consumer in range(design.n_consumers)]
        return self._known[side]

    def solve(self, counts: Array) -> Array:
        """Market by market, at fixed posteriors."""
        return (self._inverse @ (counts * self.thinning)[:, :, None])[:, :, 0]

    def in_parameters(self, side: Side) -> Array:
        """(T, J, P) of the expected choices or, for the panel, minus the likelihood's slopes in the effects."""
        everything = np.arange(len(self._state.parameters))
        groups = self._equations.groups
        sets = self._equations.sets if groups is None else groups.sets
        attributes = sets.attributes.reshape(len(sets.sizes), sets.width, -1)
        slopes = np.zeros((*self._equations.inside.shape, len(everything)))
        for consumer, visits in enumerate(self._visits(side)):
            moves, growth = (part[0] for part in self._types.slopes(slice(consumer, consumer + 1), everything))
            offered = attributes[visits.sets]
            if visits.nested is not None:
                slopes[visits.markets] += visits.weight * self._nested_slopes(visits, side, offered, moves, growth)
                continue
            counts = visits.weight * visits.counts
            mean_attributes = (transposed(visits.probabilities) @ offered).transpose(1, 0, 2)
            by_type = growth - (mean_attributes @ transposed(moves)).transpose(1, 0, 2)
            by_term = np.tensordot(counts[..., None] * offered[:, :, None, :], moves, ((2, 3), (0, 2)))
            slopes[visits.markets] += counts @ by_type + by_term
        return slopes

    def _nested_slopes(self, visits: _Visits, side: Side, offered: Array, moves: Array, growth: Array) -> Array:
        """(V, J, P) one consumer's part of `in_parameters`, from their types' (r, P, K) `moves` and (r, P) `growth`."""
        choice = visits.nested
        groups = self._equations.groups
        assert choice is not None and groups is not None
        nests = choice.nests
        sharpness = nests.sharpness[:, :, None]
        # (P, V, J, 1) which is the same for all types.
        of_rho = groups.rho_of(moves[0])[:, nests.codes, None]
        utilities = offered @ moves.transpose(1, 2, 0)[:, None] + of_rho * choice.as_rho  # (P, V, J, r)
        growth = growth.T[:, None, None]
        slopes = visits.counts * (choice.growth(utilities) + growth)
        if side == "market":
            return np.moveaxis(slopes.sum(axis=3), 0, 2)
        in_nest = nests.totals(visits.chosen) * choice.within
        of_within = sharpness * (utilities - nests.totals(choice.within * utilities))
        slopes += (sharpness - 1) * in_nest * (of_within + growth)
        slopes += of_rho * sharpness**2 * (in_nest - visits.chosen)
        return np.moveaxis(slopes.sum(axis=3), 0, 2)

    def _through_posteriors(self, multipliers: Array) -> Array:
        """(T, J, L) the transposed Jacobian's coupling of markets, times these, with its sign reversed."""
        product = np.zeros(multipliers.shape)
        for market, panel in zip(self._visits("market"), self._visits("panel"), strict=True):
            by_type = np.tensordot(market.counts, multipliers[market.markets], ((0, 1), (0, 1)))
            product[market.markets] += np.tensordot(panel.drag, market.weight * (by_type - by_type.mean(axis=0)), 1)
        return np.stack(
            [self._equations.without_level_transposed(column) for column in np.moveaxis(product, 2, 0)], axis=2
        )

    def solve_transposed(self, slopes: Array) -> Array:
        """For (T, J, L) right-hand sides at once."""
        inside = self._equations.inside[:, :, None]
        first = self._inverse @ (slopes * inside)
        sizes = np.maximum(np.linalg.norm(first, axis=(0, 1)), 1e-300)

        def times(flat: Array) -> Array:
            return flat - (self._inverse @ (self._through_posteriors(flat.reshape(first.shape)) * inside)).ravel()

        operator = LinearOperator((first.size, first.size), times, dtype=float)
        solution, failure = gmres(
            operator, (first / sizes).ravel(), rtol=_SOLVE_TOLERANCE, restart=_KRYLOV_STEPS, maxiter=5
        )
        if failure:
            raise InversionFailure(np.arange(len(first)))
        return solution.reshape(first.shape) * sizes
