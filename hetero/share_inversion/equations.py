"""The equations that say predicted choices equal observed ones, and their Jacobian in the mean utilities.

Consumers' weights on the types are their posteriors, which depend on the mean utilities. Raising those along a random
term only pushes the posteriors back, so the equations as Ma (2021) writes them have no unique solution. Here the
posteriors, and the likelihood, see the mean utilities with their level along every term held at that of an anchor.
The Jacobian is then one block for each market plus a coupling of low rank, and is applied without being formed.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.likelihood.posterior import bayes
from hetero.likelihood.shared_path import SharedBlock
from hetero.likelihood.type_table import Table
from hetero.model.design import Design
from hetero.share_inversion.blocks import Blocks, merged_blocks
from hetero.share_inversion.factors import Exponentials, Factors, Probabilities
from hetero.share_inversion.groups import Groups
from hetero.share_inversion.markets import Markets
from hetero.share_inversion.nested_factors import NestedFactors
from hetero.share_inversion.solver import Iterate, matched, newton_step

_KRYLOV_STEPS = 60
_HALVINGS = 3


class ShareEquations:
    """`design` keeps markets apart, and its effects are the anchor. Arrays by row are by market, padded to (T, J).

    `shares` are those to match, by row of the markets; None stands for the panel's own. Unless `updating`, weights stay
    at the prior.
    """

    def __init__(self, design: Design, shares: Array | None, *, updating: bool = True) -> None:
        self.design = design
        self.updating = updating
        self.markets = Markets(design)
        self.sets = self.markets.sets
        self.block = SharedBlock(self.markets.design, self.sets)
        self.exposure = self.markets.design.exposure()  # (N, T)
        self.groups = None if design.rule is None else Groups(design, self.markets)
        self.inside = np.arange(self.sets.width) < self.sets.sizes[:, None] - 1
        self.anchor = self.sets.padded(self.markets.design.effects)
        bought = (design.weights @ self.block.choices).reshape(self.inside.shape) * self.inside
        self.occasions = (design.weights @ self.exposure)[:, None]
        self.stated_shares = None if shares is None else self.sets.padded(shares) * self.inside
        self.target = bought if self.stated_shares is None else self.stated_shares * self.occasions

    @cached_property
    def _level_reader(self) -> Array:
        """(K, T * J) a regression on the terms, weighted by the plain logit's information."""
        terms = self.sets.attributes.reshape(*self.inside.shape, -1)
        target = self.target[:, :, None]
        means = (target * terms).sum(axis=1, keepdims=True) / self.occasions[:, :, None]
        weighted = (target * (terms - means)).reshape(self.sets.attributes.shape)
        # The other terms' attributes are zero here, and so is their level.
        return np.linalg.solve(weighted.T @ self.sets.attributes + np.diag(~self.markets.has_level), weighted.T)

    def level(self, change: Array) -> Array:
        """(K,) how far a change in the mean utilities goes along each term."""
        return self._level_reader @ change.ravel()

    def without_level(self, change: Array) -> Array:
        return change - (self.sets.attributes @ self.level(change)).reshape(change.shape)

    def without_level_transposed(self, slopes: Array) -> Array:
        return slopes - (slopes.ravel() @ self.sets.attributes @ self._level_reader).reshape(slopes.shape)

    def seen_by_panel(self, mean_utilities: Array) -> Array:
        return self.anchor + self.without_level(mean_utilities - self.anchor)

    def by_row(self, padded: Array) -> Array:
        """(R,) for the design, from (T, J)."""
        return padded.ravel()[self.markets.padded_row]

    def factors(self, table: Table) -> Factors:
        return Factors(self.block, table) if self.groups is None else NestedFactors(self.groups, table)


class Prediction(Iterate):
    """Choices at some mean utilities, when the (T, P, M) `mass` of consumers is fixed."""

    def __init__(self, market: Probabilities, mass: Array, target: Array, inside: Array) -> None:
        self.factors: Exponentials = market.factors
        self.market = market
        self.mean_utilities = market.mean_utilities
        self.mass = mass
        self.target = target
        self.inside = inside
        self.counts = market.counts(mass) * inside

    def at(self, mean_utilities: Array) -> Self:
        return type(self)(self.factors.at(mean_utilities), self.mass, self.target, self.inside)

    @property
    def contraction(self) -> Array:
        """Under nests it is damped, as by Grigolon and Verboven (2014)."""
        return self.gaps / self.factors.sharpness

    def safe_step(self) -> Array:
        """Newton's, drawn back to the contraction in the markets where it would go uphill.

        At fixed weights, each market's solution minimises its summed log denominators less target x mean utility.
        """
        contraction = self.contraction
        step = newton_step(self.gaps, self.blocks, self.counts, contraction)
        for halvings_left in range(_HALVINGS, -1, -1):
            rising = ~(self.rise(step) <= (self.target * step).sum(axis=1))
            if not rising.any():
                break
            step[rising] = (step + contraction)[rising] / 2 if halvings_left else contraction[rising]
        return step

    def rise(self, step: Array) -> Array:
        """(T,) of the summed log denominators, after a step in the mean utilities."""
        return self.market.rise(self.mass, step)

    @property
    def probabilities(self) -> Array:
        """(T, J, M) if there is one profile."""
        probabilities = self.factors.by_type * self.market.reciprocals
        probabilities *= self.market.odds[:, :, None]
        return probabilities

    @cached_property
    def blocks(self) -> Blocks:
        return merged_blocks(self.market, self.mass, self.counts, self.inside)


class _Origin(NamedTuple):
    """At the mean utilities from which an inversion started."""

    log_odds: Array  # (N, M) of each history under each type, against its likeliest type
    reciprocals: Array  # (T, P, M) of the denominators


class PanelPrediction(Prediction):
    """The equations at some mean utilities. `earlier` is a state with the same factors, which saves work."""

    factors: Factors

    def __init__(
        self,
        equations: ShareEquations,
        factors: Factors,
        mean_utilities: Array,
        earlier: "PanelPrediction | None" = None,
    ) -> None:
        self.equations = equations
        self.factors = factors
        self.mean_utilities = mean_utilities
        self.is_updating = equations.updating and len(factors.tastes) > 1
        if self.is_updating:
            self._origin: _Origin = self._as_origin() if earlier is None else earlier._origin
            # Measured from one origin, rounding stays below the tolerance however long the histories are.
            fall = factors.to_consumers(np.log(self.panel.denominators * self._origin.reciprocals))
            self.weights = bayes(self._origin.log_odds - fall, self.log_prior)[0]
        else:
            self.weights = np.broadcast_to(np.exp(self.log_prior), (equations.design.n_consumers, len(factors.tastes)))
        if earlier is None or self.is_updating:
            self._made: Array = factors.to_cells(equations.design.weights[:, None] * self.weights)
        else:
            self._made = earlier._made
        market = factors.at(mean_utilities)
        super().__init__(market, market.expected(self._made), equations.target, equations.inside)

    def at(self, mean_utilities: Array) -> Self:
        return type(self)(self.equations, self.factors, mean_utilities, self)

    @property
    def log_prior(self) -> Array:
        return np.zeros((1, 1)) if self.factors.table.assigned is not None else self.factors.table.log_prior

    @cached_property
    def panel(self) -> Probabilities:
        """The probabilities behind the likelihood and the posteriors."""
        return self.factors.at(self.equations.seen_by_panel(self.mean_utilities))

    @cached_property
    def sharp_counts(self) -> Array:
        if self.equations.groups is None:
            return self.counts
        return self.market.sharp_counts(self.mass) * self.inside

    def _as_origin(self) -> _Origin:
        logs = self.factors.log_likelihood(self.panel)
        return _Origin(logs - logs.max(axis=1, keepdims=True), self.panel.to_probabilities)

    def reweighted(self, by_type: Array) -> Array:
        """(N, M) how the weighted weights on the types change when their logarithms rise by `by_type`."""
        centred = by_type - np.einsum("im,im->i", self.weights, by_type)[:, None]
        return self.equations.design.weights[:, None] * self.weights * centred

    def by_history(self, means: Array) -> Array:
        """(N, M) the market's `mean` of some values, summed over each consumer's choice occasions."""
        return self.factors.to_consumers(self.market.overall(means))

    def through_posteriors(self, by_type: Array) -> Array:
        """(T, J) minus the slopes, in the mean utilities, of the consumers' weighted posterior means of `by_type`."""
        pull = self.panel.pull(self.factors.to_cells(self.reweighted(by_type)))
        return self.equations.without_level_transposed(self.panel.sharp_counts(pull))

    def consumer_gaps(self, multipliers: Array) -> Array:
        """(N,) each consumer's part of predicted minus observed choices, summed over rows with `multipliers`."""
        equations = self.equations
        predicted = np.einsum("im,im->i", self.weights, self.by_history(self.market.mean(multipliers)))
        if equations.stated_shares is None:
            observed = equations.block.choices @ multipliers.ravel()
        else:
            observed = equations.exposure @ (equations.stated_shares * multipliers).sum(axis=1)
        return equations.design.weights * (predicted - observed)

    def jacobian_times(self, change: Array) -> Array:
        """How the predicted choices respond to a change in the mean utilities."""
        mass = self.mass * self.market.drag(change)
        if self.is_updating:
            logsums = self.factors.to_consumers(self.panel.drag(self.equations.without_level(change)))
            mass += self.market.expected(self.factors.to_cells(self.reweighted(logsums)))
        return (self.sharp_counts * change - self.market.counts(mass)) * self.equations.inside

    def transposed_times(self, multipliers: Array) -> Array:
        means = self.market.mean(multipliers)
        product = self.sharp_counts * multipliers - self.market.sharp_counts(self.market.pull(self.mass * means))
        if self.is_updating:
            product -= self.through_posteriors(self.by_history(means))
        return product * self.equations.inside

    def solve(self, counts: Array, tolerance: float, *, transposed: bool = False, negligible: float = 0.0) -> Array:
        """The change in the mean utilities that moves predicted choices by `counts`. NaN if none is found."""
        shape = counts.shape
        first = self.blocks.solve(counts * self.equations.inside)
        if (self.blocks.are_exact and not self.is_updating) or np.abs(first).max() <= negligible:
            return first
        product = self.transposed_times if transposed else self.jacobian_times
        operator = LinearOperator(
            (counts.size, counts.size),
            lambda flat: self.blocks.solve(product(flat.reshape(shape))).ravel(),
            dtype=float,
        )
        solution, failure = gmres(operator, first.ravel(), rtol=tolerance, restart=_KRYLOV_STEPS, maxiter=5)
        return np.full(shape, np.nan) if failure else solution.reshape(shape)


def invert(equations: ShareEquations, table: Table, start: Array) -> PanelPrediction:
    """The equations at their solution for these types, found from the mean utilities `start`."""
    with np.errstate(all="ignore"):
        return matched(PanelPrediction(equations, equations.factors(table), start))
