"""The population's tastes: their means, spreads and slopes on demographics, with standard errors.

These are defined alike for every method, from the mean and variance of each consumer's tastes, so they can be compared.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.inference.influence import STEP, Linearised, clustered_errors, linearise
from hetero.likelihood.maximize import Optimum
from hetero.model.design import Design


class Moments(NamedTuple):
    """What a method believes at some parameters. A single row stands for every consumer."""

    mean: Array  # (N, K) standardised tastes, demographics included
    variance: Array  # (N, K)
    details: dict[str, float]  # the method's own parameters, in the data's units


class FirstStep(NamedTuple):
    """Quantities that were estimated beforehand and then held fixed, such as the range of an automatic grid."""

    influence: Array  # (N, E)
    displaced: Callable[[Array], tuple[Moments, Array]]  # moments and objective gradient if they moved by so much


class Estimates(NamedTuple):
    """Q coefficients, then K spreads, then the details."""

    linearised: Linearised
    errors: Array
    detail_names: list[str]

    @property
    def values(self) -> Array:
        return self.linearised.values


def estimate_population(
    design: Design,
    optimum: Optimum,
    moments: Callable[[Array], Moments],
    unbounded: Array,
    first_step: FirstStep | None = None,
    spreads_are_parameters: bool = False,
) -> Estimates:
    population = _Population(design)
    linearised = linearise(lambda parameters: population.statistics(moments(parameters)), optimum, unbounded)
    assert optimum.point.scores is not None
    at_optimum = moments(optimum.parameters)
    influence = optimum.point.scores @ linearised.response.T
    direct = population.influence(at_optimum, linearised.values)
    influence[:, : direct.shape[1]] += direct
    if first_step is not None:
        for own, displacement in zip(first_step.influence.T, STEP * np.eye(first_step.influence.shape[1]), strict=True):
            moved, gradient = first_step.displaced(displacement)
            refitted = population.statistics(moved) + linearised.response @ (gradient - optimum.point.gradient)
            influence += np.outer(own, (refitted - linearised.values) / STEP)
    errors = np.where(linearised.undetermined, np.inf, clustered_errors(influence, design.weights))
    if spreads_are_parameters:
        # At a spread of zero every consumer's score vanishes, and the sandwich collapses with them.
        position = np.arange(len(errors)) - design.n_coefficients
        near_zero = (position >= 0) & (position < design.n_terms) & (linearised.values < 2 * linearised.model_errors)
        errors[near_zero] = np.maximum(errors, linearised.model_errors)[near_zero]
    return Estimates(linearised, errors, list(at_optimum.details))


class _Population:
    """Each coefficient is a weighted regression of one taste on a constant and that term's demographics."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._multipliers = design.multipliers
        self._shares = design.weights / design.weights.sum()
        self._regression = np.empty((design.n_consumers, design.n_coefficients))
        for term in range(design.n_terms):
            own = design.coefficient_term == term
            regressors = self._multipliers[:, own]
            weighted = regressors * self._shares[:, None]
            self._regression[:, own] = np.linalg.solve(regressors.T @ weighted, weighted.T).T

    def _tastes(self, moments: Moments) -> Array:
        return np.broadcast_to(moments.mean, (self._design.n_consumers, self._design.n_terms))

    def _squared_deviations(self, moments: Moments) -> Array:
        # Measuring from one consumer first gives a common taste a spread of exactly zero.
        gaps = self._tastes(moments) - moments.mean[0]
        return (gaps - self._shares @ gaps) ** 2 + moments.variance

    def statistics(self, moments: Moments) -> Array:
        tastes = self._tastes(moments)[:, self._design.coefficient_term]
        coefficients = np.einsum("iq,iq->q", self._regression, tastes)
        spreads = np.sqrt(self._shares @ self._squared_deviations(moments))
        return np.concatenate([coefficients, spreads, list(moments.details.values())])

    def influence(self, moments: Moments, statistics: Array) -> Array:
        """(N, Q + K) from which consumers happen to be in the sample, at fixed parameters."""
        design = self._design
        coefficients, spreads = np.split(statistics[: design.n_coefficients + design.n_terms], [design.n_coefficients])
        gaps = self._tastes(moments) - moments.mean[0]
        residuals = (gaps - self._shares @ gaps - design.demographic_shifts(coefficients))[:, design.coefficient_term]
        on_coefficients = self._regression * residuals
        # The mean also moves with the sample's demographics.
        on_coefficients[:, : design.n_terms] = self._shares[:, None] * (gaps - self._shares @ gaps)
        on_variances = self._shares[:, None] * (self._squared_deviations(moments) - spreads**2)
        return np.hstack([on_coefficients, on_variances / np.where(spreads > 0, 2 * spreads, np.inf)])
