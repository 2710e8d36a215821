"""An objective with the mean utilities solved out, and its derivatives by the implicit function theorem.

With share equations C(parameters, mean utilities) = 0 and an objective F, the multipliers u solve J'u = dF / d(mean
utilities). The Lagrangian F - u'C then has the profile's gradient, and each consumer's part of it is the derivative
of the profile in that consumer's weight. So differences of the Lagrangian along the solution give both the Hessian and
the consumers' scores.

The model's nesting parameters must be pinned. Their gradient is not formed, but differences still give their rows of
the Hessian. The rho of a first purchase is searched for, and has its gradient in `first_rho.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.compute.threads import in_parallel
from hetero.likelihood.maximize import DIFFERENCE_STEP, Bounds, Point, symmetrised
from hetero.likelihood.posterior import bayes
from hetero.likelihood.shared_path import credit_choices
from hetero.likelihood.type_table import Table
from hetero.model.rule import ALONE
from hetero.share_inversion.equations import PanelPrediction, ShareEquations, invert
from hetero.share_inversion.factors import Factors, Probabilities
from hetero.share_inversion.first_rho import FirstNests
from hetero.share_inversion.solver import InversionFailure

_SOLVE_TOLERANCE = 1e-8
_SLOPE_TOLERANCE = 1e-6  # that of the differences
_SCORE_TOLERANCE = 1e-5  # for a correction to the scores, which is often nil

_Split = Callable[[Probabilities, Array], Array]  # expected choices by type, or by profile


class _Pull(NamedTuple):
    """Each consumer's objective, and what multiplies the derivatives of their log likelihoods."""

    values: Array  # (N,)
    by_type: Array  # (N, M) on the log likelihood of the history, and on the log prior
    chosen: Array  # (N, M) on the utilities of the chosen rows
    mass: Array  # (T, P, M) on the log denominators


class _Solved(NamedTuple):
    parameters: Array
    state: PanelPrediction
    multipliers: Array


class _Lagrangian(NamedTuple):
    values: Array  # (N,)
    by_parameter: Array
    by_row: Array  # (T, J) in the mean utilities


class Profile:
    """The marginal likelihood of `table_of(parameters)` or, if `predictive`, the fixed-grid objective.

    Every inversion starts from the last solution. `varied` flags the parameters that need second derivatives.
    """

    def __init__(
        self,
        equations: ShareEquations,
        table_of: Callable[[Array], Table],
        start: Array,
        bounds: Bounds,
        varied: Array,
        *,
        predictive: bool = False,
    ) -> None:
        self._equations = equations
        self._table_of = table_of
        self._start = start
        self._predictive = predictive
        self._bounds = bounds
        self._varied = varied
        self._latest: _Solved | None = None
        self._found: dict[bytes, Array] = {}  # by parameters, since a search may return from a rejected step
        self.failure: InversionFailure | None = None
        self.slopes = np.empty(0)
        """(parameters, T, J) derivatives of the mean utilities, from the last call for curvature."""

    def solved(self, parameters: Array) -> tuple[PanelPrediction, Array]:
        """The equations at their solution, and the multipliers."""
        if self._latest is None or not np.array_equal(self._latest.parameters, parameters):
            start = self._found.get(parameters.tobytes(), self._start)
            state = invert(self._equations, self._table_of(parameters), start)
            slopes = self._by_row(state, state.panel.pull(self._pull(state).mass))
            multipliers = state.solve(slopes, _SOLVE_TOLERANCE, transposed=True)
            if not np.isfinite(multipliers).all():
                raise InversionFailure(np.arange(len(slopes)))
            self._latest = _Solved(parameters.copy(), state, multipliers)
            self._start = self._found[parameters.tobytes()] = state.mean_utilities
        return self._latest.state, self._latest.multipliers

    def __call__(self, parameters: Array, second_order: bool) -> Point:
        try:
            state, multipliers = self.solved(parameters)
        except InversionFailure as failure:
            if self._latest is None:
                raise
            self.failure = failure
            return Point(-np.inf, np.zeros(len(parameters)))  # the search steps back
        base = self._lagrangian(state, multipliers)
        point = Point(float(base.values.sum()), base.by_parameter)
        if not second_order:
            return point

        def differences(position: int) -> tuple[Array, Array, Array, Array]:
            moved = parameters + DIFFERENCE_STEP * (np.arange(len(parameters)) == position)
            unmatched = PanelPrediction(
                self._equations, self._equations.factors(self._table_of(moved)), state.mean_utilities
            )
            change = state.solve(state.counts - unmatched.counts, _SLOPE_TOLERANCE)
            matched = PanelPrediction(self._equations, unmatched.factors, state.mean_utilities + change, unmatched)
            values, by_parameter, by_row = (
                (new - old) / DIFFERENCE_STEP
                for new, old in zip(self._lagrangian(matched, multipliers), base, strict=True)
            )
            moves = state.solve(by_row, _SCORE_TOLERANCE, transposed=True, negligible=_SCORE_TOLERANCE)
            scores = values - state.consumer_gaps(moves)
            return change / DIFFERENCE_STEP, scores, by_parameter, by_row

        size = len(parameters)
        varied = np.flatnonzero(self._varied).tolist()
        self.slopes = np.zeros((size, *multipliers.shape))
        hessian = np.zeros((size, size))
        scores = np.zeros((size, len(base.values)))
        by_row = np.zeros_like(self.slopes)
        for position, parts in zip(varied, in_parallel(differences, varied), strict=True):
            self.slopes[position], scores[position], hessian[position], by_row[position] = parts
        hessian += by_row.reshape(size, -1) @ self.slopes.reshape(size, -1).T
        if not np.isfinite(hessian).all():
            raise InversionFailure(np.arange(len(multipliers)))
        return point._replace(curvature=symmetrised(-hessian, self._bounds), scores=scores.T)

    def _pull(self, state: PanelPrediction) -> _Pull:
        factors = state.factors
        weights = self._equations.design.weights
        if not self._predictive:
            posterior, marginal_logs = bayes(state.factors.log_likelihood(state.panel), state.log_prior)
            weighted = weights[:, None] * posterior
            return _Pull(weights * marginal_logs, weighted, weighted, factors.to_cells(weighted))
        design = factors.block.design
        panel = state.panel
        by_profile = np.ascontiguousarray(transposed(factors.by_profile * panel.odds[:, :, None]))
        probabilities, credit, cell_credit, _, _ = credit_choices(
            factors.block,
            factors.cells.profile,
            (by_profile, factors.by_type, panel.to_probabilities),
            np.array(state.weights),
            np.empty(0, dtype=np.int64),
        )
        logs = np.bincount(design.choice_consumer, design.choice_count * np.log(probabilities), len(weights))
        by_type = weights[:, None] * (credit - credit.sum(axis=1, keepdims=True) * state.weights)
        # The grid moves as one, so it does not matter which type gets the chosen rows.
        chosen = by_type + weights[:, None] * state.weights
        return _Pull(
            weights * logs, by_type, chosen, factors.to_cells(by_type) + cell_credit.reshape(panel.totals.shape)
        )

    def _by_row(self, state: PanelPrediction, mass: Array) -> Array:
        equations = self._equations
        slopes = state.factors.sharp_choices - state.panel.sharp_counts(mass)
        return equations.without_level_transposed(slopes * equations.inside)

    def _lagrangian(self, state: PanelPrediction, multipliers: Array) -> _Lagrangian:
        factors = state.factors
        pull = self._pull(state)
        means = state.market.mean(multipliers)
        reweighting = state.reweighted(state.by_history(means))
        chosen = pull.chosen
        panel_mass = pull.mass
        market_mass = state.market.pull(state.mass * means)
        if state.is_updating:
            chosen = chosen - reweighting
            panel_mass = panel_mass - factors.to_cells(reweighting)
        panel_mass = state.panel.pull(panel_mass)
        by_row = self._by_row(state, panel_mass)
        by_row += state.market.sharp_counts(market_mass) * self._equations.inside
        by_row -= multipliers * state.sharp_counts

        def expected(counts_by: _Split) -> Array:
            """(K, types or profiles) the Lagrangian's slopes through the denominators and the shares."""
            counts = counts_by(state.market, state.mass)
            counts *= factors.laid_out(multipliers)[:, :, None]
            counts += counts_by(state.panel, panel_mass)
            counts -= counts_by(state.market, market_mass)
            return factors.block.sets.attributes.T @ counts.reshape(-1, counts.shape[2])

        by_type = _by_type(factors, chosen, expected)
        if (groups := self._equations.groups) is not None and groups.first_nest != ALONE:
            panel = FirstNests(state.panel)
            market = FirstNests(state.market)
            slope = panel.of_choices(chosen, state.weights if self._predictive else None) - panel.expected(panel_mass)
            slope += market.expected(market_mass) - market.expected(state.mass, multipliers)
            by_type[panel.term, 0] = slope
        gradient = factors.table.chain_with_prior(by_type, pull.by_type - reweighting)
        return _Lagrangian(pull.values - state.consumer_gaps(multipliers), gradient, by_row)


def _by_type(factors: Factors, chosen: Array, expected: Callable[[_Split], Array]) -> Array:
    """(Q, M) slopes in the types. Where only their sum over types matters, the first type gets it all."""
    design = factors.block.design
    table = factors.table
    members = factors.cells.members
    by_type = np.zeros(table.types.shape[::-1])
    n_terms = design.n_terms
    types_move_apart = table.assigned is None and len(table.random) > 0
    if types_move_apart:
        by_type[:n_terms] = factors.block.chosen_terms.T @ chosen - expected(Probabilities.counts_by_type)
    if not types_move_apart or design.n_coefficients > n_terms:
        by_variant = expected(Probabilities.counts_by_profile).T.reshape(-1, len(members), n_terms)
        by_profile = -by_variant.sum(axis=0)
        np.add.at(by_profile, factors.cells.profile, design.weights[:, None] * factors.block.chosen_terms)
        by_coefficient = (design.multipliers[members] * by_profile[:, design.coefficient_term]).sum(axis=0)
        by_type[n_terms:, 0] = by_coefficient[n_terms:]
        if not types_move_apart:
            assigned_type = (
                np.zeros(len(members), dtype=np.int64) if table.assigned is None else table.assigned[members]
            )
            np.add.at(by_type[:n_terms].T, assigned_type, by_profile)
    return by_type


def influence_through_shares(state: PanelPrediction, readers: Array, by_type: Array | None = None) -> Array:
    """(N, L) how each consumer moves `readers` (L, T, J) x mean utilities at fixed parameters.

    With `by_type` (M, L), the statistics also include its mean under the population's posteriors.
    """

    def influence(position: int) -> Array:
        slopes = readers[position]
        if by_type is not None and state.is_updating:
            values = np.broadcast_to(by_type[:, position] / state.equations.design.weights.sum(), state.weights.shape)
            slopes = slopes - state.through_posteriors(values)
        return -state.consumer_gaps(state.solve(slopes, _SOLVE_TOLERANCE, transposed=True))

    return np.column_stack(in_parallel(influence, range(len(readers))))
