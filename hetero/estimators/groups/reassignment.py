"""Hard clustering: each consumer belongs to one group per partition, and a partition covers some random terms.

K-means has one partition that covers them all. CSS has one for each.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, distinct_rows, starts_of
from hetero.errors import IdentificationWarning, listing
from hetero.estimators.core.absorbed_demographics import explain_absorbed, separate_effects
from hetero.estimators.core.data_doubts import extreme_warnings
from hetero.estimators.core.held_means import ConsumerMeans, hold_means
from hetero.estimators.core.mean_utilities import Search
from hetero.estimators.core.options import taste_bounds
from hetero.estimators.core.pilot import Pilot, canonical_order
from hetero.estimators.core.problem import Problem, TermBounds
from hetero.estimators.core.solution import SharedSolution
from hetero.estimators.core.starts import has_finite_tastes, lost_at_limit, note_stated_bounds, spread_out
from hetero.estimators.core.type_summaries import named_tastes, population_mean
from hetero.inference.extreme_consumers import silenced_terms
from hetero.inference.population import Moments
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.integration_rules import full_grid
from hetero.likelihood.maximize import Bounds, Objective, Optimum, maximize, newton_step
from hetero.likelihood.type_table import Table

_MOST_JOINT_TYPES = 256  # up to here, all combinations of groups are tried at once
_MOST_RESEEDS = 10
_COOLING_STEPS = 8


class Partition(NamedTuple):
    dimensions: Array  # positions among the random terms
    groups: int


class Start(NamedTuple):
    parameters: Array
    membership: Array  # (N, partitions)


class Clustering(NamedTuple):
    optimum: Optimum
    membership: Array  # (N, partitions)
    inertia: float = 0.0  # of pre-clustering's k-means, which ranks its memberships in place of the likelihood


class Groups:
    """Parameters: the Q coefficients, then each partition's (groups x dimensions) values."""

    def __init__(
        self, problem: Problem, partitions: list[Partition], common: Bounds, bounds: TermBounds | None, separate: bool
    ) -> None:
        self.problem = problem
        self.partitions = partitions
        self._common = common
        self._separate = separate
        self._edges = problem.size + starts_of(np.array([part.groups * len(part.dimensions) for part in partitions]))
        self._term_bounds = bounds
        self._taste_bounds, stated = taste_bounds(problem, bounds)
        self._bounds = self._for_all_parameters(self._taste_bounds)
        self._stated = self._for_all_parameters(stated)

    def on(self, problem: Problem) -> "Groups":
        """The same groups, at other product-market effects."""
        moved = copy.copy(self)
        moved.problem = problem
        return moved

    def _for_all_parameters(self, tastes: Bounds) -> Bounds:
        return Bounds(
            self.pack(self._common.lower, [tastes.lower[None] for _ in self.partitions]),
            self.pack(self._common.upper, [tastes.upper[None] for _ in self.partitions]),
        )

    def pack(self, coefficients: Array, tastes: list[Array]) -> Array:
        """Parameters from one (groups or 1, random terms) table per partition."""
        values = [
            np.broadcast_to(table[:, part.dimensions], (part.groups, len(part.dimensions))).ravel()
            for part, table in zip(self.partitions, tastes, strict=True)
        ]
        return np.concatenate([coefficients, *values])

    def _values(self, parameters: Array, index: int) -> Array:
        """A view of one partition's (groups, dimensions) values."""
        return parameters[self._edges[index] : self._edges[index + 1]].reshape(self.partitions[index].groups, -1)

    def _parameter(self, membership: Array) -> Array:
        """(rows, Q) which parameter each coefficient is, for each row of memberships."""
        parameter = np.tile(np.arange(self.problem.size), (len(membership), 1))
        for index, part in enumerate(self.partitions):
            positions = self._values(np.arange(self._edges[-1]), index)
            parameter[:, self.problem.random[part.dimensions]] = positions[membership[:, index]]
        return parameter

    def _objective(self, membership: Array, with_scores: bool = False, on: Likelihood | None = None) -> Objective:
        group = membership[:, 0] if len(self.partitions) == 1 else distinct_rows(membership)[0]
        likelihood = on or self.problem.likelihood
        return likelihood.assigned_objective(group, self._parameter(membership), with_scores=with_scores)

    def log_likelihood(self, found: Clustering, of: Likelihood) -> float:
        """Of the same consumers' other choices."""
        return self._objective(found.membership, on=of)(found.optimum.parameters, False).value

    def tastes(self, parameters: Array, membership: Array) -> Array:
        """(N, K) each consumer's, demographics included."""
        design = self.problem.design
        of_groups = parameters[self._parameter(membership)[:, : design.n_terms]]
        return of_groups + design.demographic_shifts(parameters[: self.problem.size])

    def is_finite(self, found: Clustering) -> bool:
        return has_finite_tastes(found.optimum, self._bounds, self._stated, slice(self.problem.size, None))

    def update(self, parameters: Array, membership: Array, iterations: int) -> Optimum:
        """Newton steps on all group values and common coefficients at once."""
        return maximize(self._objective(membership), parameters, self._bounds, iterations=iterations)

    def _assign(self, parameters: Array, membership: Array) -> Array:
        problem = self.problem
        counts = [part.groups for part in self.partitions]
        if len(counts) == 1 or math.prod(counts) <= _MOST_JOINT_TYPES:
            combinations = full_grid([np.arange(count) for count in counts])
            current = np.ravel_multi_index(tuple(membership.T), counts)
            return combinations[problem.likelihood.best_types(parameters[self._parameter(combinations)], current)]
        membership = membership.copy()
        for index in range(len(self.partitions)):
            candidates, others = self._candidates(parameters, membership, index)
            membership[:, index] = problem.likelihood.best_types(candidates, membership[:, index], others)
        return membership

    def _candidates(self, parameters: Array, membership: Array, index: int) -> tuple[Array, Array | None]:
        """One partition's groups as types, and (N, K) what the other partitions add to each consumer's tastes."""
        problem = self.problem
        part = self.partitions[index]
        if len(self.partitions) == 1:
            return parameters[self._parameter(np.arange(part.groups)[:, None])], None
        terms = problem.random[part.dimensions]
        others = parameters[self._parameter(membership)[:, : problem.design.n_terms]]
        others[:, terms] = 0.0
        candidates = np.tile(parameters[: problem.size], (part.groups, 1))
        candidates[:, : problem.design.n_terms] = 0.0
        candidates[:, terms] = self._values(parameters, index)
        return candidates, others

    def _empty(self, membership: Array, index: int) -> Array:
        sizes = np.bincount(membership[:, index], self.problem.design.weights, self.partitions[index].groups)
        return np.flatnonzero(sizes == 0)

    def random_start(self, coefficients: Array, tastes: Array, generator: np.random.Generator) -> Start:
        """Parameters that spread the groups over the consumers' `tastes`, and each consumer's nearest groups."""
        parameters = self.pack(coefficients, [tastes[:1]] * len(self.partitions))
        membership = np.empty((len(tastes), len(self.partitions)), dtype=np.int64)
        for index, part in enumerate(self.partitions):
            seeds = spread_out(tastes[:, part.dimensions], self.problem.design.weights, part.groups, generator)
            self._values(parameters, index)[:] = seeds
            membership[:, index] = ((tastes[:, None, part.dimensions] - seeds) ** 2).sum(axis=2).argmin(axis=1)
        return Start(self._bounds.clip(parameters), membership)

    def _reseeded(
        self, parameters: Array, empty: list[tuple[int, int]], tastes: Array, generator: np.random.Generator
    ) -> Array:
        """With each `empty` (partition, group) moved near the taste of a random consumer."""
        donors = canonical_order(tastes, self.problem.design.weights)
        parameters = parameters.copy()
        for index, group in empty:
            donor = tastes[generator.choice(donors), self.partitions[index].dimensions]
            self._values(parameters, index)[group] = donor + generator.normal(scale=0.1, size=len(donor))
        return self._bounds.clip(parameters)

    def start_tastes(self, pilot: Pilot) -> Array:
        """(N, random terms) each consumer's, as a guide to where groups might lie."""
        return self._taste_bounds.clip(pilot.tastes if self._separate else pilot.total_tastes)

    def relocated(self, found: Clustering, index: int, tastes: Array, generator: np.random.Generator) -> Start:
        """With a random group of one partition moved to a random consumer."""
        group = int(generator.integers(self.partitions[index].groups))
        return Start(self._reseeded(found.optimum.parameters, [(index, group)], tastes, generator), found.membership)

    def annealed(self, found: Clustering, index: int, tastes: Array, generator: np.random.Generator) -> Start:
        """With one partition's memberships drawn at random, ever more nearly the likeliest.

        Consumers pull their group's tastes toward their own, and so stay in it even where an exchange would gain.
        """
        parameters = found.optimum.parameters
        membership = found.membership.copy()
        consumers = canonical_order(tastes, self.problem.design.weights)
        for temperature in np.linspace(generator.uniform(0.3, 1.0), 0.1, _COOLING_STEPS):
            logs = self.problem.likelihood.log_likelihoods(*self._candidates(parameters, membership, index))[consumers]
            membership[consumers, index] = (logs + temperature * generator.gumbel(size=logs.shape)).argmax(axis=1)
            parameters = newton_step(self._objective(membership)(parameters, True), parameters, self._bounds)
        return Start(parameters, membership)

    def search(
        self, start: Start, tastes: Array, generator: np.random.Generator, iterations: int, restless: float
    ) -> Clustering:
        """Alternates assignment and update. A step that lowers the objective is undone.

        It ends when no more than the share `restless` of the consumers would still move.
        """
        parameters, membership = start
        reseeds_left = _MOST_RESEEDS
        optimum = None
        last_value = -np.inf
        last_parameters = parameters
        for _ in range(iterations):
            moved = self._assign(parameters, membership)
            empty = [(index, group) for index in range(len(self.partitions)) for group in self._empty(moved, index)]
            stable = bool((moved != membership).any(axis=1).mean() <= restless)
            if empty and reseeds_left:
                reseeds_left -= 1
                stable = False
                parameters = self._reseeded(parameters, empty, tastes, generator)
                moved = self._assign(parameters, moved)
            if stable and optimum is not None:
                return Clustering(optimum, membership)
            point = self._objective(moved)(parameters, True)
            if point.value < last_value:  # the last step overshot
                parameters = last_parameters
                moved = membership
                stable = True
            if stable:
                optimum = self.update(parameters, moved, iterations)
                last_value = -np.inf
                parameters = optimum.parameters
            else:  # one step is enough while memberships still change
                last_value = point.value
                last_parameters = parameters
                optimum = None
                parameters = newton_step(point, parameters, self._bounds)
            membership = moved
        return Clustering(self.update(parameters, membership, 1)._replace(converged=False), membership)

    def _search_for(self, membership: Array) -> Search:
        combinations, type_of_consumer = np.unique(membership, axis=0, return_inverse=True)
        parameter = self._parameter(combinations)
        random = self.problem.random
        jacobian = (parameter[:, random].T[:, :, None] == np.arange(self._edges[-1])).astype(float)
        uniform = np.full((1, len(combinations)), -np.log(len(combinations)))
        return Search(
            lambda parameters: Table(
                parameters[parameter], random, jacobian, uniform, assigned=type_of_consumer.ravel()
            ),
            self._bounds,
        )

    def alternate_with_shares(self, found: Clustering, iterations: int) -> tuple["Groups", Clustering]:
        """Ma's algorithm 3: match the shares at fixed memberships, then reassign at fixed effects.

        With the panel's own shares each round raises the objective. With others it need not, and then the search ends.
        The groups come back at the effects of the last round.
        """
        groups = self
        optimum = found.optimum
        membership = found.membership
        best = None
        for _ in range(iterations):
            search = groups._search_for(membership)
            problem, optimum = groups.problem.match_shares(search, optimum, iterations, 1e-4, "rough")
            groups = groups.on(problem)
            if best is not None and optimum.point.value <= best.optimum.point.value:
                return groups, best
            best = Clustering(optimum._replace(converged=optimum.converged and found.optimum.converged), membership)
            membership = groups._assign(optimum.parameters, membership)
            if np.array_equal(membership, best.membership):
                return groups, best
            optimum = groups.update(optimum.parameters, membership, iterations)
        return groups, Clustering(optimum._replace(converged=False), membership)

    def misplaced(self, found: Clustering) -> int:
        return int((self._assign(found.optimum.parameters, found.membership) != found.membership).any(axis=1).sum())

    def in_order(self, found: Clustering) -> Clustering:
        """Groups relabelled by their first taste, so that labels do not depend on the start."""
        optimum = found.optimum
        membership = found.membership.copy()
        source = np.arange(self._edges[-1])
        for index in range(len(self.partitions)):
            first_taste = self._values(optimum.parameters, index)[:, 0].copy()
            first_taste[self._empty(membership, index)] = np.inf
            order = np.argsort(first_taste, kind="stable")
            self._values(source, index)[:] = self._values(source, index)[order]
            membership[:, index] = np.argsort(order)[membership[:, index]]
        parameters = optimum.parameters[source]
        point = self._objective(membership, with_scores=True)(parameters, True)
        return Clustering(
            Optimum(parameters, point, optimum.converged, optimum.held[source], optimum.runaway[source]), membership
        )

    def _with_held_means(self, start: Array, membership: Array, iterations: int) -> Optimum:
        held = self._parameter(membership)[:, self.problem.held_means]
        slopes = (held[:, :, None] == np.arange(len(start))).astype(float)
        objective = self._objective(membership, with_scores=True)
        return hold_means(
            self.problem, objective, lambda at: ConsumerMeans(at[held], slopes), start, self._bounds, iterations
        )

    def _terms_of_arbitrary_groups(self, parameters: Array, at_limit: Array, membership: Array) -> Array:
        """(K,) under CSS, consumers with one infinite taste may fit every group of another term equally well."""
        design = self.problem.design
        arbitrary = np.zeros(design.n_terms, dtype=bool)
        if len(self.partitions) == 1:
            return arbitrary
        for index, part in enumerate(self.partitions):
            term = self.problem.random[part.dimensions[0]]
            tastes = self._values(parameters, index)[:, 0]
            for group in np.flatnonzero(self._values(at_limit, index)[:, 0]):
                members = membership[:, index] == group
                if design.weights[members].any():
                    arbitrary |= silenced_terms(design, term, 1 if tastes[group] > 0 else -1, members)
        return arbitrary & self.problem.is_random[: design.n_terms]

    def solution(self, found: Clustering, iterations: int) -> SharedSolution:
        """The exact optimum at these memberships, with the shares matched and any fixed means held."""
        optimum, membership, _ = self.in_order(found)
        problem, optimum = self.problem.match_shares(self._search_for(membership), optimum, iterations)
        groups = self.on(problem)
        if len(problem.held_means):
            optimum = groups._with_held_means(optimum.parameters, membership, iterations)
        optimum = optimum._replace(converged=optimum.converged and found.optimum.converged)
        return groups._solution_at(optimum, membership)

    def _solution_at(self, optimum: Optimum, membership: Array) -> SharedSolution:
        problem = self.problem
        table = self._search_for(membership).table_of(optimum.parameters)
        posterior = np.zeros((len(membership), len(table.types)))
        posterior[np.arange(len(membership)), table.assigned] = 1.0
        filled = [part.groups - len(self._empty(membership, index)) for index, part in enumerate(self.partitions)]

        def moments(parameters: Array, shift: Array) -> Moments:
            design = problem.design
            details = separate_effects(problem, parameters[: problem.size], self._separate)
            for index, part in enumerate(self.partitions):
                for group, values in enumerate(self._values(parameters, index)[: filled[index]]):
                    terms = problem.random[part.dimensions]
                    details |= named_tastes(problem, f"group {group}", terms, values + shift[terms])
            return Moments(self.tastes(parameters, membership) + shift, np.zeros((1, design.n_terms)), details)

        counts = [part.groups for part in self.partitions]
        at_limit = lost_at_limit(self._objective(membership), optimum, self._bounds, self._stated)
        solution = SharedSolution(
            problem=problem,
            optimum=optimum,
            moments=moments,
            table=table,
            posterior=posterior,
            shares=population_mean(problem, posterior),
            at_limit=at_limit,
            arbitrary_terms=self._terms_of_arbitrary_groups(optimum.parameters, at_limit, membership),
        )
        if filled != counts:
            message = f"{sum(counts) - sum(filled)} of the {sum(counts)} groups stayed empty. Ask for fewer groups."
            solution.warnings.append(IdentificationWarning(message))
        solution.notes += note_stated_bounds(optimum, self._stated)
        if not (at_limit | optimum.runaway).any():
            solution.warnings += extreme_warnings(problem, self._term_bounds, "the number of groups")
        solution.warnings += _arbitrary_memberships(problem, self.partitions)
        explain_absorbed(problem, solution, self._separate)
        return solution


def _arbitrary_memberships(problem: Problem, partitions: list[Partition]) -> list[IdentificationWarning]:
    design = problem.design
    found = []
    values = design.attributes[:, problem.random]
    starts = design.set_starts[:-1]
    varies = np.maximum.reduceat(values, starts) > np.minimum.reduceat(values, starts)
    informed = design.exposure() @ varies.astype(float) > 0
    for part in partitions:
        if count := np.count_nonzero(design.weights[~informed[:, part.dimensions].any(axis=1)]):
            names = listing(problem.encoding.random_names[index] for index in part.dimensions)
            found.append(
                IdentificationWarning(
                    f"{count} consumer(s) never face products that differ in {names}, so their group is arbitrary and "
                    "distorts the mean and spread. Remove them, or use 'npmle' or 'parametric'."
                )
            )
    return found
