"""The population's tastes: their means, spreads and slopes on demographics, with standard errors.

These are defined alike for every method, from the mean and variance of each consumer's tastes, so they can be compared.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.inference.influence import (
    NEGLIGIBLE_LOADING,
    VAST_VARIANCE,
    Linearised,
    differences,
    invert_curvature,
    linearise,
)
from hetero.likelihood.maximize import Optimum
from hetero.model.design import Design

_SINGULAR = 1e-12


class Moments(NamedTuple):
    """What a method believes at some parameters. A single row stands for every consumer."""

    mean: Array  # (N, K) standardised tastes, demographics included
    variance: Array  # (N, K)
    details: dict[str, float]  # the method's own parameters, in the data's units


class Shift(NamedTuple):
    """What a second step adds to all consumers' tastes."""

    value: Array  # (K,)
    slopes: Array  # (K, parameters)
    influence: Array  # (N, K) of each consumer, at fixed parameters
    covariance: Array  # of the regression, with the mean utilities taken as data
    shock_covariance: Array  # the part of it that `influence` does not repeat
    on_parameters: Array | None = None  # (parameters, K) how they follow an error in it; see `through_parameters`

    @classmethod
    def none(cls, design: Design, n_parameters: int) -> "Shift":
        size = design.n_terms
        nothing = np.zeros((size, size))
        return cls(
            np.zeros(size), np.zeros((size, n_parameters)), np.zeros((design.n_consumers, size)), nothing, nothing
        )

    def through_parameters(self, rhos: Array, optimum: Optimum) -> "Shift":
        """For nesting parameters that were pinned where the shift has nothing to add to them.

        An error in their shift is undone by moving them, and the other parameters' optimum moves along.
        """
        if not len(rhos):
            return self
        curvature = optimum.point.curvature
        assert curvature is not None
        by_rho = np.eye(len(curvature))[:, rhos] - invert_curvature(curvature, ~optimum.held)[0] @ curvature[:, rhos]
        on_parameters = np.zeros(self.slopes.T.shape)
        on_parameters[:, rhos] = -by_rho @ np.linalg.inv(self.slopes[rhos] @ by_rho)
        return self._replace(on_parameters=on_parameters)

    @property
    def followers(self) -> Array:
        """`on_parameters`, with zeros if no parameter follows."""
        return np.zeros(self.slopes.T.shape) if self.on_parameters is None else self.on_parameters


class Estimates(NamedTuple):
    """S statistics: Q coefficients, then K spreads, then the details."""

    linearised: Linearised
    covariance: Array  # (S, S) where it is finite
    errors: Array
    detail_names: list[str]
    degrees: int  # of freedom, for intervals
    on_parameters: Array  # (N, parameters) each consumer's influence
    shift: Shift
    by_shift: Array  # (S, K) derivatives
    on_statistics: Array | None = None  # (N, Q + K) each consumer's influence; not saved
    clusters: Array | None = None  # (N,) if consumers were sampled in clusters

    @property
    def values(self) -> Array:
        return self.linearised.values

    def influence(self) -> Array:
        """(N, S) of each consumer. Only a new fit without an inversion has it."""
        assert self.on_statistics is not None
        whole = self.on_parameters @ self.linearised.jacobian.T + self.shift.influence @ self.by_shift.T
        whole[:, : self.on_statistics.shape[1]] = self.on_statistics
        return whole

    def with_covariance(self, covariance: Array, *, is_clustered: bool = True) -> "Estimates":
        """Clustered errors need two consumers, and classical ones do not."""
        errors = np.sqrt(np.maximum(np.diag(covariance), 0))
        is_unknown = np.isinf(self.errors) if is_clustered else self.linearised.undetermined
        return self._replace(covariance=covariance, errors=np.where(is_unknown, np.inf, errors))

    def with_undetermined(self, flags: Array) -> "Estimates":
        linearised = self.linearised._replace(undetermined=self.linearised.undetermined | flags)
        return self._replace(linearised=linearised, errors=np.where(flags, np.inf, self.errors))

    def arbitrary_parameters(self) -> tuple[int, ...]:
        """The positions of those that the data leave open, alone or in a combination."""
        _, jacobian, inverse, undetermined = self.linearised
        if not undetermined.any():
            return ()
        variances = np.diag(inverse)
        is_estimated = variances > 0
        is_open = (variances > VAST_VARIANCE) | ~(is_estimated | self.on_parameters.any(axis=0))
        # A flat direction was left out of the inverse, which is singular there.
        errors = np.sqrt(variances[is_estimated])
        values, vectors = np.linalg.eigh(inverse[np.ix_(is_estimated, is_estimated)] / np.outer(errors, errors))
        is_open[is_estimated] |= (np.abs(vectors[:, values < _SINGULAR]) > NEGLIGIBLE_LOADING).any(axis=1)
        matters = (np.abs(jacobian[undetermined]) > NEGLIGIBLE_LOADING).any(axis=0)
        return tuple(np.flatnonzero(is_open & matters).tolist())

    def from_parameters(self, covariance: Array) -> Array:
        jacobian = self.linearised.jacobian
        if self.shift.on_parameters is not None:
            jacobian = jacobian + jacobian @ self.shift.on_parameters @ self.shift.slopes
        return jacobian @ covariance @ jacobian.T

    def from_shift(self, covariance: Array) -> Array:
        return self.by_shift @ covariance @ self.by_shift.T


def estimate_population(
    design: Design,
    optimum: Optimum,
    moments: Callable[[Array, Array], Moments],
    unbounded: Array,
    first_step: dict[int, Array] | None = None,
    spreads_are_parameters: bool = False,
    second_step: Shift | None = None,
    prior_precision: Array | None = None,
    has_much_leverage: bool = False,
) -> Estimates:
    """See `Solution` for the arguments."""
    population = Statistics(design)
    parameters = optimum.parameters
    point = optimum.point
    assert point.scores is not None and point.curvature is not None
    shift = second_step or Shift.none(design, len(parameters))
    earlier = np.zeros(len(parameters), dtype=bool)
    on_earlier = np.zeros(point.scores.shape)
    for position, on_position in (first_step or {}).items():
        earlier[position] = True
        on_earlier[:, position] = on_position

    def statistics(moved: Array, more: Array | float = 0.0) -> Array:
        return population.statistics(moments(moved, shift.value + shift.slopes @ (moved - parameters) + more))

    linearised = linearise(statistics, optimum, unbounded, earlier | shift.followers.any(axis=1))
    shifting = np.full(design.n_terms, second_step is not None)
    by_shift = differences(partial(statistics, parameters), np.zeros(design.n_terms), linearised.values, shifting)
    on_parameters = (point.scores - on_earlier[:, earlier] @ point.curvature[earlier]) @ linearised.inverse + on_earlier
    on_parameters += (on_parameters @ shift.slopes.T + shift.influence) @ shift.followers.T
    influence = on_parameters @ linearised.jacobian.T + shift.influence @ by_shift.T
    by_shift += linearised.jacobian @ shift.followers
    at_optimum = moments(parameters, shift.value)
    direct = population.influence(at_optimum, linearised.values)
    influence[:, : direct.shape[1]] += direct

    consumers = int(np.count_nonzero(design.weights))
    covariance = influence.T @ influence * (consumers / max(consumers - 1, 1))
    covariance += by_shift @ shift.shock_covariance @ by_shift.T
    if prior_precision is not None:
        response = linearised.response
        covariance += response @ prior_precision @ response.T
    errors = np.where(linearised.undetermined | (consumers < 2), np.inf, np.sqrt(np.maximum(np.diag(covariance), 0)))
    if spreads_are_parameters:
        # At a spread of zero every consumer's score vanishes, and the sandwich collapses with them.
        model_errors = np.sqrt(np.abs((linearised.response * linearised.jacobian).sum(axis=1)))
        term = np.arange(len(errors)) - design.n_coefficients
        is_too_small = (term >= 0) & (term < design.n_terms) & (linearised.values < 2 * model_errors)
        is_too_small |= has_much_leverage  # then the estimates follow single consumers, which hides their scores
        errors[is_too_small] = np.maximum(errors, model_errors)[is_too_small]
    names = list(at_optimum.details)
    # One consumer has only classical errors, whose observations are the choices.
    observations = consumers
    if consumers == 1:
        observations = int(design.choice_count[design.weights[design.choice_consumer] > 0].sum())
    degrees = max(observations - 1, 1)
    return Estimates(
        linearised,
        covariance,
        errors,
        names,
        degrees,
        on_parameters,
        shift,
        by_shift,
        influence[:, : direct.shape[1]].copy(),
    )


class Statistics:
    """Each coefficient is a weighted regression of one taste on a constant and that term's demographics."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._multipliers = design.multipliers
        self._shares = design.weights / design.weights.sum()
        self._regression = np.empty((design.n_consumers, design.n_coefficients))
        for term in range(design.n_terms):
            of_term = design.coefficient_term == term
            regressors = self._multipliers[:, of_term]
            weighted = regressors * self._shares[:, None]
            self._regression[:, of_term] = np.linalg.solve(regressors.T @ weighted, weighted.T).T

    def _tastes(self, moments: Moments) -> Array:
        return np.broadcast_to(moments.mean, (self._design.n_consumers, self._design.n_terms))

    def _squared_deviations(self, moments: Moments) -> Array:
        # Measuring from one consumer first gives a common taste a spread of exactly zero.
        gaps = self._tastes(moments) - moments.mean[0]
        return (gaps - self._shares @ gaps) ** 2 + moments.variance

    def statistics(self, moments: Moments) -> Array:
        if len(moments.mean) == len(moments.variance) == 1 and self._design.n_coefficients == self._design.n_terms:
            return np.concatenate([moments.mean[0], np.sqrt(moments.variance[0]), list(moments.details.values())])
        tastes = self._tastes(moments)[:, self._design.coefficient_term]
        coefficients = np.einsum("iq,iq->q", self._regression, tastes)
        spreads = np.sqrt(self._shares @ self._squared_deviations(moments))
        return np.concatenate([coefficients, spreads, list(moments.details.values())])

    def influence(self, moments: Moments, statistics: Array) -> Array:
        """(N, Q + K) from which consumers happen to be in the sample, at fixed parameters."""
        design = self._design
        coefficients, spreads = np.split(statistics[: design.n_coefficients + design.n_terms], [design.n_coefficients])
        gaps = self._tastes(moments) - moments.mean[0]
        residuals = gaps - design.demographic_shifts(coefficients)
        on_coefficients = self._regression * (residuals - self._shares @ residuals)[:, design.coefficient_term]
        # The mean also moves with the sample's demographics.
        on_coefficients[:, : design.n_terms] = self._shares[:, None] * (gaps - self._shares @ gaps)
        on_variances = self._shares[:, None] * (self._squared_deviations(moments) - spreads**2)
        return np.hstack([on_coefficients, on_variances / np.where(spreads > 0, 2 * spreads, np.inf)])
