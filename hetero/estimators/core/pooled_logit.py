"""The plain logit of all consumers together, from which every method starts."""

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.estimators.core.fixed_coefficients import Fixed
from hetero.inference.influence import VAST_VARIANCE, classical_variances, invert_curvature
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import Objective, Optimum, maximize
from hetero.model.encoding import NEVER_VARIES, Encoding
from hetero.model.identification import require_independent

_HUGE = 10.0  # standardised
_MOST_STEPS = 100


class PooledLogit:
    """It is fitted when first asked, so that checking a problem stays quick."""

    def __init__(self, likelihood: Likelihood, fixed: Fixed, random: Array) -> None:
        self._likelihood = likelihood
        self._fixed = fixed
        self._random = random
        self._size = likelihood.design.n_coefficients
        self._is_rule = likelihood.design.is_rule

    def _objective(self, *, with_scores: bool) -> Objective:
        one_group = np.zeros(self._likelihood.design.n_consumers, dtype=np.int64)
        parameter = one_group[:, None] + np.arange(self._size)
        return self._likelihood.assigned_objective(one_group, parameter, with_scores=with_scores)

    def _start(self, iterations: int) -> Array:
        """Nests and a scale start from the logit, since the choices say nothing of a scale while utility is zero."""
        design = self._likelihood.design
        if design.rule is None:
            return np.zeros(self._size)
        fixed = self._fixed
        values = np.where(self._is_rule & ~fixed.pinned, 0.0, fixed.values)
        without_rule = fixed._replace(values=values, pinned=fixed.pinned | self._is_rule)
        plain = PooledLogit(Likelihood(design._replace(rule=None)), without_rule, self._random)
        return plain.fit(iterations, with_scores=False).parameters

    def fit(self, iterations: int, *, with_scores: bool, at_zero: Array | None = None) -> Optimum:
        """`at_zero` are positions to be held there, unless the model fixes them."""
        bounds = self._fixed.bounds(self._size)
        if at_zero is not None:
            at_zero = at_zero[~self._fixed.pinned[at_zero]]
            bounds.lower[at_zero] = bounds.upper[at_zero] = 0.0
        optimum = maximize(self._objective(with_scores=False), self._start(iterations), bounds, iterations=iterations)
        runaway = _without_finite_estimate(optimum).copy()
        runaway[self._fixed.rhos] = False  # they have bounds
        optimum = optimum._replace(runaway=runaway)
        if with_scores:
            return optimum._replace(point=self._objective(with_scores=True)(optimum.parameters, True))
        return optimum

    @cached_property
    def optimum(self) -> Optimum:
        """A first purchase's rho stays at zero. Without differences in taste to sharpen, it would be a poor start."""
        return self.fit(_MOST_STEPS, with_scores=False, at_zero=self._likelihood.design.first_rho)

    @property
    def information(self) -> Array:
        assert self.optimum.point.curvature is not None
        return self.optimum.point.curvature

    @property
    def drift(self) -> Array:
        """(random terms, Q) the drift: the slopes at which fixed points should give way to the common coefficients.

        Raising all product effects does what raising a random intercept does. Unless the points move to undo it, long
        histories make the objective bumpy in that direction.
        """
        random = self._random
        drift = -np.linalg.lstsq(self.information[np.ix_(random, random)], self.information[random], rcond=None)[0]
        drift[:, random] = 0.0
        drift[:, self.optimum.runaway] = 0.0  # or the tastes would seem to depend on an infinite coefficient
        return drift

    def require_independent_coefficients(self, encoding: Encoding) -> None:
        curvature = self._objective(with_scores=False)(np.zeros(self._size), True).curvature
        assert curvature is not None
        free = ~self._fixed.flags & ~self._is_rule
        names = np.array(encoding.coefficient_names)
        require_independent(curvature[np.ix_(free, free)], list(names[free]), NEVER_VARIES)


def _without_finite_estimate(optimum: Optimum) -> Array:
    """(Q,) flags those that the search saw run away, and those that it cannot see."""
    runaway = optimum.runaway
    curvature = optimum.point.curvature
    is_huge = np.abs(optimum.parameters) > _HUGE
    if optimum.converged and is_huge.any():
        # Coefficients that run off together, as from a reference level that nobody chose, leave a flat direction.
        assert curvature is not None
        _, flat_directions = invert_curvature(curvature, ~optimum.held)
        is_loose = (np.abs(flat_directions) > 1e-3).any(axis=1)
        if is_huge[is_loose].any():
            runaway = runaway | is_loose
    if runaway.any():
        # They take others with them, such as the slopes of a product that nobody chose.
        assert curvature is not None
        runaway = runaway | (classical_variances(curvature, ~optimum.held) > VAST_VARIANCE)
    return runaway
