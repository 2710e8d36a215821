"""How a fitted distribution moves with its parameters, for standard errors of whatever is computed after the fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.data.tables import Tables
from hetero.inference.influence import clustered_errors, differences
from hetero.inference.population import Estimates
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import DIFFERENCE_STEP
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Scoring, Table
from hetero.markets.population import Bundles, Sampling
from hetero.model.design import Design
from hetero.results.agents import Agents, AgentSlopes, Combinations, delta_method_sampling
from hetero.results.own_tastes import OwnTastes
from hetero.results.tastes import SharedTastes, Tastes
from hetero.share_inversion.markets import Markets


class Response(ABC):
    """How a fit's tastes respond to its parameters, and not how demand responds to prices."""

    tastes: Tastes
    tables: Tables  # what the estimator saw

    @abstractmethod
    def projection_errors(self, regression: Array, residuals: Array, estimates: Estimates) -> Array:
        """(L, K) of `regression` (L, N) times the consumers' tastes, in the data's units as the `residuals` are."""

    @abstractmethod
    def agents(self, estimates: Estimates, column_group: Array) -> Agents:
        """Consumers share a (N,) `column_group` if columns such as their distances are equal. No agent spans two."""


class LinearResponse(Response):
    """Around an optimum, for the delta method."""

    free: Array  # the parameters that the objective determined

    def projection_errors(self, regression: Array, residuals: Array, estimates: Estimates) -> Array:
        shift = estimates.shift
        has_error = np.abs(np.vstack([estimates.on_parameters, shift.followers.T])).sum(axis=0) > 0
        jacobian = self._taste_slopes(regression, has_error)
        influence = (estimates.on_parameters @ jacobian.T).reshape(len(residuals), len(regression), -1)
        influence = influence / self.tastes.encoding.scale + regression.T[:, :, None] * residuals[:, None, :]
        errors = clustered_errors(influence.reshape(len(residuals), -1), self.tables.weights, estimates.clusters)
        # The second step's error in rho stretches all differences in taste.
        by_shock = jacobian @ shift.followers
        from_shocks = np.sqrt(np.abs((by_shock @ shift.shock_covariance * by_shock).sum(axis=1)))
        shape = (len(regression), -1)
        return np.hypot(errors.reshape(shape), from_shocks.reshape(shape) / self.tastes.encoding.scale)

    @abstractmethod
    def _taste_slopes(self, regression: Array, varied: Array) -> Array:
        """(L * K, parameters) derivatives of `regression` (L, N) times the consumers' standardised tastes."""

    @abstractmethod
    def _choice_logs(self, design: Design) -> Callable[[Array], Array]:
        """From a step in the parameters to the log probability of each choice record, then of each consumer's type."""

    def outer_product(self) -> Array:
        """Ma's information matrix: the outer products of the scores of single choices, as if they were independent.

        Where a likelihood of whole histories estimates the types' shares, a consumer's type counts as one more choice.
        """
        records = self.tables.records
        origin = np.zeros(len(self.free))
        design = self.tastes.design(self.tables, records)
        logs = self._choice_logs(design)
        scores = differences(logs, origin, logs(origin), self.free)
        counts = np.concatenate([design.weights[records.consumer] * records.times, design.weights])
        return scores.T @ (counts[:, None] * scores)


@dataclass(frozen=True, eq=False)
class SharedResponse(LinearResponse):
    """For one table of types, on which each consumer has weights."""

    tastes: SharedTastes
    tables: Tables
    table: Table  # with the reported types
    scoring: Scoring
    free: Array
    effect_slopes: Array | None  # (parameters, product rows) of the effects that the likelihood sees

    @cached_property
    def _design(self) -> Design:
        return self.tastes.design(self.tables, self.tables.records)

    def _after_step(self, design: Design, step: Array) -> tuple[Table, Likelihood, Array]:
        """The table, the likelihood and the posteriors after a step in the parameters. `design` is the fit's own."""
        table = self.table.moved(step)
        if self.effect_slopes is not None:
            moves = np.insert(step @ self.effect_slopes, self.tables.market_starts[1:], 0.0)
            design = design._replace(effects=design.effects + moves[Markets(design).of_row])
        likelihood = Likelihood(design)
        if table.assigned is not None:
            return table, likelihood, self.tastes.posterior
        return table, likelihood, bayes(likelihood.log_likelihoods(table.types), table.log_prior)[0]

    def _taste_slopes(self, regression: Array, varied: Array) -> Array:
        design = self._design

        def statistic(step: Array) -> Array:
            table, _, posterior = self._after_step(design, step)
            tastes = posterior @ table.types[:, : design.n_terms] + design.demographic_shifts(table.types[0])
            return (regression @ tastes).ravel()

        origin = np.zeros(len(varied))
        return differences(statistic, origin, statistic(origin), varied)

    def _choice_logs(self, design: Design) -> Callable[[Array], Array]:
        fitted = self.tastes.posterior

        def logs(step: Array) -> Array:
            table, likelihood, posterior = self._after_step(design, step)
            prior = np.broadcast_to(np.exp(table.log_prior), posterior.shape)
            weights = {"history": fitted, "predictive": posterior, "each choice": prior}[self.scoring]
            of_choices = np.log(likelihood.probabilities(table.types, weights))
            of_types = np.zeros(len(fitted))
            if self.scoring == "history":
                of_types = (fitted * table.log_prior).sum(axis=1)
            return np.concatenate([of_choices, of_types])

        return logs

    def agents(self, estimates: Estimates, column_group: Array) -> Agents:
        """One agent for each (type, demographics, column group) on which some consumer has a weight that matters.

        `column_group` (N,) is the same for consumers with equal values in utility's own columns, such as distances.
        `Combinations` lists the agents, and gives their tastes and the consumers' sparse (N, agents) weights on them.
        It drops negligible tails, and thins the posteriors, with a warning, if they would not fit in memory.

        For standard errors, the result also says how a parameter moves the agents. It moves their tastes, through the
        types. And it moves the weights, since other types would explain each consumer's history differently.
        """
        encoding = self.tastes.encoding
        combinations = Combinations(
            encoding, self.tables, self._type_weights(self.table, self.tastes.posterior), column_group
        )

        @cache  # each call takes a pass over all the choices
        def weights_after_moving(parameter: int | None) -> Array:
            """Where `combinations.weights` has entries, the weights after a small step. None takes no step."""
            table, _, posterior = self._after_step(self._design, DIFFERENCE_STEP * self._unit_step(parameter))
            return self._type_weights(table, posterior)[combinations.pairs]

        def slopes_in(parameter: int) -> AgentSlopes:
            # An agent's tastes are linear in the types, so the types' slopes give the agents'.
            of_tastes = combinations.tastes(self._type_slopes(parameter))
            if self.table.assigned is not None:  # nobody changes group
                return AgentSlopes(of_tastes, np.zeros(combinations.weights.nnz))
            at_estimates = weights_after_moving(None)  # by the same route, so that rounding cancels
            relative_change = weights_after_moving(parameter) / at_estimates - 1
            return AgentSlopes(of_tastes, of_log_weights=relative_change / DIFFERENCE_STEP)

        # Most answers need no errors, so those are set up only on demand.
        sampling = partial(delta_method_sampling, combinations.weights, slopes_in, encoding, estimates)
        return Agents(combinations.tastes(self.tastes.types), combinations.weights, sampling, combinations.warnings)

    def _unit_step(self, parameter: int | None) -> Array:
        """In this parameter alone, or in none."""
        step = np.zeros(len(self.free))
        if parameter is not None:
            step[parameter] = 1.0
        return step

    def _type_slopes(self, parameter: int) -> Array:
        """(M, Q). The table moves linearly, so these are where a unit step takes types that are all zero."""
        at_zero = self.table._replace(types=np.zeros(self.tastes.types.shape), covariates=None)
        return at_zero.moved(self._unit_step(parameter)).types

    def _type_weights(self, table: Table, posterior: Array) -> Array:
        """(N, M) each consumer's weights on the types in a market: usually their posterior.

        But if tastes are drawn anew for each choice, a history tells nothing, and everybody has the prior.
        """
        if self.scoring == "each choice":
            return np.broadcast_to(np.exp(table.log_prior), posterior.shape)
        return posterior


@dataclass(frozen=True, eq=False)
class OwnResponse(LinearResponse):
    """On a few types for each consumer. It leaves out how posteriors follow product-market effects, which is little."""

    stored_as: ClassVar[str] = "own response"

    tastes: OwnTastes
    tables: Tables
    free: Array

    def _slopes(self, parameter: int) -> tuple[Array, Array]:
        moves, growth = self.tastes.own_types.slopes(slice(None), np.array([parameter]))
        return moves[:, :, 0], growth[:, :, 0]

    def _taste_slopes(self, regression: Array, varied: Array) -> Array:
        tastes = self.tastes.own_types.tastes
        slopes = np.zeros((len(regression) * tastes.shape[2], len(varied)))
        for parameter in np.flatnonzero(varied).tolist():
            moves, growth = self._slopes(parameter)
            slopes[:, parameter] = (regression @ (moves + growth[:, :, None] * tastes).mean(axis=1)).ravel()
        return slopes

    def _choice_logs(self, design: Design) -> Callable[[Array], Array]:
        types = self.tastes.own_types
        histories = types.histories
        everyone = np.arange(design.n_consumers)
        weights = np.full((len(everyone), types.count), 1 / types.count)

        def logs(step: Array) -> Array:
            tastes, of_types = types.at_fixed_z(step)
            probabilities = histories.probabilities(everyone, transposed(tastes), weights)
            return np.concatenate([np.log(probabilities[histories.chosen_offers]), of_types])

        return logs

    def agents(self, estimates: Estimates, column_group: Array) -> Agents:
        types = self.tastes.own_types
        scale = self.tastes.encoding.scale
        weights = self.tastes.own_weights.tocoo()

        def slopes_in(parameter: int) -> AgentSlopes:
            moves, growth = self._slopes(parameter)
            return AgentSlopes(moves.reshape(-1, len(scale)) / scale, growth.ravel())

        def line(entry: int) -> Array:
            return types.moves(slice(None), np.array([entry])).reshape(-1, len(scale)) / scale

        def along_line(parameter: int) -> tuple[Array, sparse.csr_array]:
            rises, growth = types.rises_and_growth(slice(None), np.array([parameter]))
            return rises.ravel(), sparse.csr_array((weights.data * growth.ravel(), weights.coords), weights.shape)

        def sampling() -> Sampling | None:
            found = delta_method_sampling(weights, slopes_in, self.tastes.encoding, estimates)
            if found is None or estimates.shift.slopes.any():  # then a second step moves the tastes too
                return found
            return found._replace(bundles=Bundles(types.entries, line, along_line))

        return Agents(types.tastes.reshape(-1, len(scale)) / scale, weights, sampling, [])
