"""Heckman-Singer: a few types, whose tastes and shares are all estimated (latent-class logit)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.errors import IdentificationWarning
from hetero.estimators.base import Estimator
from hetero.estimators.mean_utilities import Search
from hetero.estimators.pilot import Pilot, run_pilot, spread_out
from hetero.estimators.problem import Problem, TermBounds
from hetero.estimators.solution import Solution
from hetero.estimators.starts import best_of_starts, note_stated_bounds, stopped_at_limit
from hetero.inference.population import Moments
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Objective, Optimum, Point, maximize
from hetero.likelihood.mixture import marginal
from hetero.likelihood.posterior import bayes, log_shares
from hetero.likelihood.table import Table
from hetero.model.encoding import Traits
from hetero.results.tastes import ShareModel

_EM_STEPS = 3
_SCREENING_TOLERANCE = 1e-3
_FEWEST_MEMBERS = 0.01
_SAME_TASTE = 5e-3
_SHARE_LIMIT = 25.0  # on the log odds of a type
_TOO_FEW_TYPES = "Too few types bias the estimates toward zero. Check that more types leave them as they are."


@dataclass(frozen=True, kw_only=True)
class HeckmanSinger(Estimator):
    """Latent classes by accelerated EM, with the common coefficients estimated jointly.

    `shares` is a formula of demographics on which the types' shares depend. `bounds` maps a random term to the
    (low, high) range of its tastes. The best of `starts` random starts is kept.
    """

    name: ClassVar[str] = "hs"

    types: int | None = None
    starts: int = 10
    shares: str | None = None
    bounds: TermBounds | None = None
    seed: int = 0

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        count = problem.group_count("types", self.types)
        problem.likelihood.require_memory(count * (1 + count * len(problem.random) // problem.size), "Use fewer types.")
        problem.stated_bounds(self.bounds)
        self._traits(problem)

    def _restricted(self, problem: Problem) -> Array:
        return problem.is_bounded(self.bounds)

    def _traits(self, problem: Problem) -> Traits | None:
        return None if self.shares is None else Traits.learn(self.shares, problem.tables, "shares")

    def _solve(self, problem: Problem) -> Solution:
        traits, asked = self._traits(problem), problem.group_count("types", self.types)
        classes, pilot = _Classes(problem, asked, traits), run_pilot(problem)
        taste_bounds, stated = problem.taste_bounds(self.bounds)

        def finish(classes: _Classes, start: Array, tolerance: float = GAIN_TOLERANCE) -> Optimum:
            bounds = classes.bounds(taste_bounds)
            return maximize(classes.objective(), start, bounds, iterations=self.max_iterations, tolerance=tolerance)

        def climb(generator: np.random.Generator) -> Optimum:
            # EM steps are safe far from an optimum; Newton's, on the observed information, finish in a few more.
            start, steps = classes.start(pilot, generator), min(_EM_STEPS, self.max_iterations)
            warmed = maximize(classes.objective(em=True), start, classes.bounds(taste_bounds), iterations=steps)
            return finish(classes, warmed.parameters, _SCREENING_TOLERANCE)

        optimum, note = best_of_starts(self.name, climb, lambda found: found.point.value, self.starts, self.seed)
        # Equal or empty types leave the Hessian singular, which would spoil the standard errors.
        while True:
            classes, start = classes.tidied(optimum.parameters)
            search = Search(classes.table, classes.bounds(taste_bounds))
            optimum = problem.match_shares(search, finish(classes, start), self.max_iterations)
            if classes.tidied(optimum.parameters)[0].count == classes.count:
                break

        table = classes.table(optimum.parameters)
        surplus = f"Only {classes.count} of the {asked} types are distinct and have members; the others were merged."
        return Solution(
            optimum=optimum,
            moments=classes.moments,
            table=table,
            posterior=bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)[0],
            shares=classes.shares(table),
            share_model=None if traits is None else ShareModel(traits, classes.split(optimum.parameters)[2]),
            at_limit=stopped_at_limit(optimum, classes.bounds(taste_bounds), classes.bounds(stated)),
            settings={"types": classes.count, "starts": self.starts},
            notes=[_TOO_FEW_TYPES, note, *note_stated_bounds(optimum, classes.bounds(stated))],
            warnings=[IdentificationWarning(f"{surplus} Ask for fewer types.")] if classes.count < asked else [],
        )


class _Classes:
    """Parameters: the Q coefficients, each type's random tastes, then the shares' log odds against the first type."""

    def __init__(self, problem: Problem, count: int, traits: Traits | None) -> None:
        self._problem, self.count, self._traits = problem, count, traits
        columns = [] if traits is None else [traits.values(problem.tables)]
        self._covariates = np.column_stack([np.ones(problem.design.n_consumers), *columns])
        size, dimensions = problem.size, len(problem.random)
        self._edges = [size, size + count * dimensions]
        self._jacobian = np.zeros((dimensions, count, self._edges[1]))
        self._jacobian[np.arange(dimensions), :, problem.random] = 1.0
        own_type, own_term = np.divmod(np.arange(count * dimensions), dimensions)
        self._jacobian[own_term, own_type, np.arange(*self._edges)] = 1.0

    def split(self, parameters: Array) -> tuple[Array, Array, Array]:
        first, last = self._edges
        return (
            parameters[:first],
            parameters[first:last].reshape(self.count, -1),
            parameters[last:].reshape(-1, self.count),
        )

    def bounds(self, tastes: Bounds) -> Bounds:
        limit = np.tile(np.where(np.arange(self.count) > 0, _SHARE_LIMIT, 0.0), self._covariates.shape[1])
        common = self._problem.common_bounds(without_absorbed=False)
        return Bounds(
            np.concatenate([common.lower, np.tile(tastes.lower, self.count), -limit]),
            np.concatenate([common.upper, np.tile(tastes.upper, self.count), limit]),
        )

    def start(self, pilot: Pilot, generator: np.random.Generator) -> Array:
        tastes = spread_out(pilot.tastes, self._problem.design.weights, self.count, generator)
        return np.concatenate([pilot.coefficients, tastes.ravel(), np.zeros(self._covariates.shape[1] * self.count)])

    def tidied(self, parameters: Array) -> tuple["_Classes", Array]:
        """Without empty types, equal ones merged, and the largest first, so that labels do not depend on the start."""
        coefficients, tastes, log_odds = self.split(parameters)
        shares = self.shares(self.table(parameters))
        live = np.flatnonzero(shares * self._problem.design.n_consumers > _FEWEST_MEMBERS)
        twin = (np.abs(tastes[live, None] - tastes[live]).max(axis=2) < _SAME_TASTE).argmax(axis=1)
        merged = np.bincount(live[twin], shares[live], self.count)
        kept = np.argsort(-merged, kind="stable")[: np.count_nonzero(merged)]
        log_odds = log_odds[:, kept]
        log_odds[0] += np.log(merged[kept] / shares[kept])
        parameters = np.concatenate([coefficients, tastes[kept].ravel(), (log_odds - log_odds[:, :1]).ravel()])
        return _Classes(self._problem, len(kept), self._traits), parameters

    def table(self, parameters: Array) -> Table:
        coefficients, tastes, log_odds = self.split(parameters)
        types = np.tile(coefficients, (self.count, 1))
        types[:, self._problem.random] += tastes
        covariates = self._covariates[:1] if self._traits is None else self._covariates
        log_prior = log_shares(log_odds, covariates)
        return Table(types, self._problem.random, self._jacobian, log_prior, covariates=self._covariates)

    def shares(self, table: Table) -> Array:
        prior = np.exp(table.log_prior)
        return prior[0] if len(prior) == 1 else self._problem.population_shares(prior)

    def objective(self, em: bool = False) -> Objective:
        def objective(parameters: Array, second_order: bool) -> Point:
            return marginal(self._problem.likelihood, self.table(parameters), second_order, em=em)

        return objective

    def moments(self, parameters: Array, shift: Array) -> Moments:
        problem, table = self._problem, self.table(parameters)
        table = table._replace(types=problem.shifted(table.types, shift))
        details = {}
        log_odds = self.split(parameters)[2]
        for index, share in enumerate(self.shares(table)):
            details[f"type {index}: share"] = share
            details |= problem.named_tastes(f"type {index}", problem.random, table.types[index, problem.random])
            if self._traits is not None and index > 0:
                for name, slope in zip(self._traits.names, log_odds[1:, index] / self._traits.scale, strict=True):
                    details[f"type {index}: log odds per {name}"] = slope
        return Moments(*problem.taste_moments(table.types, np.exp(table.log_prior)), details)
