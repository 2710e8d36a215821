"""Latent classes as a table of types."""

from typing import NamedTuple

import numpy as np
from scipy.special import logit

from hetero.arrays import Array
from hetero.estimators.core.held_means import ConsumerMeans
from hetero.estimators.core.pilot import Pilot, canonical_order
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.starts import spread_out
from hetero.estimators.core.type_summaries import named_tastes, population_mean, shifted, taste_moments
from hetero.inference.population import Moments
from hetero.likelihood.maximize import Bounds, Objective, Point
from hetero.likelihood.mixture import marginal
from hetero.likelihood.posterior import bayes, log_shares
from hetero.likelihood.type_table import Table
from hetero.model.traits import Traits
from hetero.results.tastes import ShareModel

_FEWEST_MEMBERS = 0.01
_SAME_TASTE = 5e-3
_CANDIDATES = 32  # places for a relocated type
_LEAST_NEEDED = 0.3  # the chance that it is the least needed type which moves, and so on for the next
_SHARE_LIMIT = 25.0  # on the log odds of a type


class ClassParameters(NamedTuple):
    """Views of the parts of a vector of parameters."""

    coefficients: Array  # (Q,)
    tastes: Array  # (types, random terms)
    log_odds: Array  # (1 + demographics, types) against the first type


class Classes:
    """`count` latent classes, whose shares may depend on `demographics`. `ClassParameters` lists the parameters."""

    def __init__(self, problem: Problem, count: int, demographics: Traits | None) -> None:
        self.problem = problem
        self.count = count
        self._demographics = demographics
        columns = [] if demographics is None else [demographics.values(problem.tables)]
        self._covariates = np.column_stack([np.ones(problem.design.n_consumers), *columns])
        n_random = len(problem.random)
        self.tastes = slice(problem.size, problem.size + count * n_random)  # their place among the parameters
        # A type's taste is the term's coefficient plus that type's parameter.
        self._jacobian = np.zeros((n_random, count, self.tastes.stop))
        self._jacobian[np.arange(n_random), :, problem.random] = 1.0
        of_type, of_term = np.divmod(np.arange(count * n_random), n_random)
        self._jacobian[of_term, of_type, np.arange(self.tastes.start, self.tastes.stop)] = 1.0

    def on(self, problem: Problem) -> "Classes":
        return Classes(problem, self.count, self._demographics)

    def split(self, parameters: Array) -> ClassParameters:
        return ClassParameters(
            parameters[: self.tastes.start],
            parameters[self.tastes].reshape(self.count, -1),
            parameters[self.tastes.stop :].reshape(-1, self.count),
        )

    def bounds(self, tastes: Bounds) -> Bounds:
        limit = np.tile(np.where(np.arange(self.count) > 0, _SHARE_LIMIT, 0.0), self._covariates.shape[1])
        common = self.problem.common_bounds(pin_absorbed=False)
        return Bounds(
            np.concatenate([common.lower, np.tile(tastes.lower, self.count), -limit]),
            np.concatenate([common.upper, np.tile(tastes.upper, self.count), limit]),
        )

    def start(self, pilot: Pilot, generator: np.random.Generator) -> Array:
        tastes = spread_out(pilot.tastes, self.problem.design.weights, self.count, generator)
        return np.concatenate([pilot.coefficients, tastes.ravel(), np.zeros(self._covariates.shape[1] * self.count)])

    def grown(self, fewer: int, parameters: Array, pilot: Pilot, generator: np.random.Generator) -> Array:
        """A start that adds types to the optimum with `fewer`, at consumers whose tastes are far from its types."""
        coefficients, tastes, log_odds = Classes(self.problem, fewer, self._demographics).split(parameters)
        weights = self.problem.design.weights
        order = canonical_order(pilot.tastes, weights)
        candidates = pilot.tastes[order]
        for _ in range(self.count - fewer):
            gaps = weights[order] * (((candidates[:, None] - tastes) ** 2).sum(axis=2).min(axis=1) + 1e-12)
            new = candidates[generator.choice(len(order), p=gaps / gaps.sum())]
            tastes = np.vstack([tastes, new + generator.normal(scale=0.02, size=len(new))])
        added = np.zeros((len(log_odds), self.count - fewer))
        added[0] = np.log(np.exp(log_odds[0]).mean() / 2)
        return np.concatenate([coefficients, tastes.ravel(), np.hstack([log_odds, added]).ravel()])

    def relocated(self, parameters: Array, pilot: Pilot, generator: np.random.Generator) -> Array:
        """A start that takes a type which the others could stand in for, and puts it where it adds most."""
        problem = self.problem
        weights = problem.design.weights
        table = self.table(parameters)
        posterior, logs = bayes(problem.likelihood.log_likelihoods(table.types), table.log_prior)
        left = np.maximum(1 - posterior, 1e-12) / np.maximum(1 - np.exp(table.log_prior), 1e-12)
        logs_without = logs[:, None] + np.log(left)  # (N, types) if that type gave its share to the others
        by_need = np.argsort(-(weights @ logs_without).round(6), kind="stable")
        leaving = by_need[min(generator.geometric(_LEAST_NEEDED), self.count) - 1]

        moved = parameters.copy()
        coefficients, tastes, log_odds = self.split(moved)
        # Half the candidates are consumers' tastes, and half lie near a consumer's type, so as to split it.
        consumers = generator.choice(canonical_order(pilot.tastes, weights), _CANDIDATES // 2)
        steps = generator.normal(size=(len(consumers), tastes.shape[1])) * np.maximum(0.7 * pilot.spreads, 0.2)
        candidates = np.vstack([pilot.tastes[consumers], tastes[posterior[consumers].argmax(axis=1)] + steps])
        types = np.tile(coefficients, (_CANDIDATES, 1))
        types[:, problem.random] += candidates
        ratios = np.exp(np.minimum(problem.likelihood.log_likelihoods(types) - logs_without[:, [leaving]], 50))
        shares = np.full(_CANDIDATES, 0.5 / self.count)
        for _ in range(3):  # EM steps on each candidate's share
            shares = population_mean(problem, shares * ratios / (1 - shares + shares * ratios))
            shares = np.clip(shares, 0.5 / np.count_nonzero(weights), 0.5)
        best = np.argmax(weights @ np.log(1 - shares + shares * ratios))

        tastes[leaving] = candidates[best]
        log_odds[0, leaving] += logit(shares[best]) - logit(np.clip(self.shares(table)[leaving], 1e-12, 1 - 1e-12))
        log_odds -= log_odds[:, :1].copy()
        return moved

    @property
    def n_estimated(self) -> int:
        """The number of parameters, for the BIC."""
        n_random = len(self.problem.random)
        n_common = self.problem.size - n_random
        return n_common + self.count * n_random + (self.count - 1) * self._covariates.shape[1]

    def tidied(self, parameters: Array) -> tuple["Classes", Array]:
        """Without empty types, equal ones merged, and the largest first, so that labels do not depend on the start."""
        coefficients, tastes, log_odds = self.split(parameters)
        shares = self.shares(self.table(parameters))
        live = np.flatnonzero(shares * self.problem.design.n_consumers > _FEWEST_MEMBERS)
        twin = (np.abs(tastes[live, None] - tastes[live]).max(axis=2) < _SAME_TASTE).argmax(axis=1)
        merged = np.bincount(live[twin], shares[live], self.count)
        kept = np.argsort(-merged, kind="stable")[: np.count_nonzero(merged)]
        log_odds = log_odds[:, kept]
        log_odds[0] += np.log(merged[kept] / shares[kept])
        parameters = np.concatenate([coefficients, tastes[kept].ravel(), (log_odds - log_odds[:, :1]).ravel()])
        return Classes(self.problem, len(kept), self._demographics), parameters

    def table(self, parameters: Array) -> Table:
        coefficients, tastes, log_odds = self.split(parameters)
        types = np.tile(coefficients, (self.count, 1))
        types[:, self.problem.random] += tastes
        covariates = self._covariates[:1] if self._demographics is None else self._covariates
        log_prior = log_shares(log_odds, covariates)
        return Table(types, self.problem.random, self._jacobian, log_prior, covariates=self._covariates)

    def shares(self, table: Table) -> Array:
        prior = np.exp(table.log_prior)
        return prior[0] if len(prior) == 1 else population_mean(self.problem, prior)

    def share_model(self, parameters: Array) -> ShareModel | None:
        return None if self._demographics is None else ShareModel(self._demographics, self.split(parameters).log_odds)

    def objective(self, em: bool = False) -> Objective:
        def objective(parameters: Array, second_order: bool) -> Point:
            return marginal(self.problem.likelihood, self.table(parameters), second_order, em=em)

        return objective

    def consumer_means(self, parameters: Array) -> ConsumerMeans:
        problem = self.problem
        table = self.table(parameters)
        prior = np.broadcast_to(np.exp(table.log_prior), (problem.design.n_consumers, self.count))
        tastes = table.types[:, problem.held_means]
        means = prior @ tastes
        by_tastes = np.einsum("im,cmp->icp", prior, self._jacobian[np.isin(problem.random, problem.held_means)])
        by_odds = np.einsum("il,im,icm->iclm", self._covariates, prior, tastes.T - means[:, :, None])
        return ConsumerMeans(means, np.concatenate([by_tastes, by_odds.reshape(*means.shape, -1)], axis=2))

    def at_held_means(self, parameters: Array) -> Array:
        """With all types moved alike. From the free optimum, a search would rather send one small type far off."""
        problem = self.problem
        moved = parameters.copy()
        means = population_mean(problem, self.consumer_means(parameters).values)
        is_held = np.isin(problem.random, problem.held_means)
        self.split(moved).tastes[:, is_held] += problem.fixed.values[problem.held_means] - means
        return moved

    def moments(self, parameters: Array, shift: Array) -> Moments:
        problem = self.problem
        table = self.table(parameters)
        table = table._replace(types=shifted(table.types, shift))
        details = {}
        log_odds = self.split(parameters).log_odds
        for index, share in enumerate(self.shares(table)):
            details[f"type {index}: share"] = share
            details |= named_tastes(problem, f"type {index}", problem.random, table.types[index, problem.random])
            if self._demographics is not None and index > 0:
                for name, slope in zip(
                    self._demographics.names, log_odds[1:, index] / self._demographics.scale, strict=True
                ):
                    details[f"type {index}: log odds per {name}"] = slope
        return Moments(*taste_moments(problem, table.types, np.exp(table.log_prior)), details)
