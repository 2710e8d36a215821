"""How a fitted distribution moves with its parameters, for standard errors of whatever is computed after the fit."""

from dataclasses import dataclass

import numpy as np

from hetero.arrays import Array
from hetero.data.tables import Tables
from hetero.inference.influence import differences
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.posterior import bayes
from hetero.likelihood.type_table import Scoring, Table
from hetero.model.design import Design
from hetero.results.tastes import Tastes


@dataclass(frozen=True, eq=False)
class Response:
    tables: Tables  # what the estimator saw
    table: Table  # with the reported types
    scoring: Scoring
    free: Array  # the parameters that the objective determined
    effect_slopes: Array | None  # (parameters, product rows) of the effects that the likelihood sees

    def at(self, tastes: Tastes, design: Design, step: Array) -> tuple[Table, Likelihood, Array]:
        """The table, the likelihood and the posteriors after a step in the parameters. `design` is the fit's own."""
        table = self.table.moved(step)
        if self.effect_slopes is not None:
            moves = np.insert(step @ self.effect_slopes, self.tables.market_starts[1:], 0.0)
            design = design._replace(effects=design.effects + moves)
        likelihood = Likelihood(design)
        if table.assigned is not None:
            return table, likelihood, tastes.posterior
        return table, likelihood, bayes(likelihood.log_likelihoods(table.types), table.log_prior)[0]

    def taste_slopes(self, tastes: Tastes, regression: Array, varied: Array) -> Array:
        """(L * K, parameters) derivatives of `regression` (L, N) times the consumers' standardised tastes."""
        design = tastes.design(self.tables, self.tables.records)

        def statistic(step: Array) -> Array:
            table, _, posterior = self.at(tastes, design, step)
            own = posterior @ table.types[:, : design.n_terms] + design.demographic_shifts(table.types[0])
            return (regression @ own).ravel()

        origin = np.zeros(len(varied))
        return differences(statistic, origin, statistic(origin), varied)

    def outer_product(self, tastes: Tastes) -> Array:
        """Ma's information matrix: the outer products of the scores of single choices, as if they were independent.

        Where a likelihood of whole histories estimates the types' shares, a consumer's type counts as one more choice.
        """
        records, origin = self.tables.records, np.zeros(len(self.free))
        design = tastes.design(self.tables, records)

        def logs(step: Array) -> Array:
            table, likelihood, posterior = self.at(tastes, design, step)
            prior = np.broadcast_to(np.exp(table.log_prior), posterior.shape)
            weights = {"history": tastes.posterior, "predictive": posterior, "each choice": prior}[self.scoring]
            types = (tastes.posterior * table.log_prior).sum(axis=1) * (self.scoring == "history")
            return np.concatenate([np.log(likelihood.probabilities(table.types, weights)), types])

        scores = differences(logs, origin, logs(origin), self.free)
        counts = np.concatenate([design.weights[records.consumer] * records.times, design.weights])
        return scores.T @ (counts[:, None] * scores)
