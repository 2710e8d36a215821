"""The idea that all methods share: a table of types, and a rule for each consumer's weights on them."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from hetero.arrays import Array, as_run
from hetero.likelihood.posterior import log_shares

# What is maximised: the likelihood of whole histories, each choice's under the posterior, or under the prior.
Scoring = Literal["history", "predictive", "each choice"]


class Table(NamedTuple):
    """A table of types as a function of P parameters. A coefficient q that is not random is parameter q."""

    types: Array  # (M, Q)
    random: Array  # which coefficients differ between types
    jacobian: Array  # (random, M, P)
    log_prior: Array  # (1, M), or (N, M) if it depends on demographics
    prior_jacobian: Array | None = None  # (M, P) of a log prior that moves with the parameters
    # For a nonlinear table: its second derivatives, summed with the (Q, M) gradient and (M,) mass of the types.
    second_derivatives: Callable[[Array, Array], Array] | None = None
    covariates: Array | None = None  # (N, L) if the prior is `log_shares`, whose L x M coefficients follow the P
    assigned: Array | None = None  # (N,) each consumer's type, if it is given and not inferred by Bayes' rule

    @classmethod
    def rigid(cls, types: Array, n_parameters: int) -> "Table":
        """Equally likely types that move as one: parameter q shifts coefficient q of them all."""
        uniform = np.full((1, len(types)), -np.log(len(types)))
        return cls(types, np.empty(0, dtype=np.int64), np.empty((0, len(types), n_parameters)), uniform)

    def chain(self, by_type: Array, some_types: slice | Array = slice(None)) -> Array:
        """(..., P) from (..., Q, M) derivatives in the types, summed over `some_types`."""
        jacobian = self.jacobian[:, some_types]
        n_coefficients = self.types.shape[1]
        leading = by_type.shape[:-2]
        random_rows = by_type[..., as_run(self.random), :]
        chained = random_rows.reshape(*leading, -1) @ jacobian.reshape(-1, jacobian.shape[2])
        if len(self.random) < n_coefficients:
            common = (by_type.reshape(-1, by_type.shape[-1]) @ np.ones(by_type.shape[-1])).reshape(*leading, -1)
            common[..., self.random] = 0.0
            chained[..., :n_coefficients] += common
        return chained

    def chain_each(self, by_type: Array, some_types: slice | Array) -> Array:
        """(M, L, P) from (M, L, Q), without the sum over types."""
        chained = by_type[:, :, self.random] @ self.jacobian[:, some_types].transpose(1, 0, 2)
        common = np.ones(self.types.shape[1])
        common[self.random] = 0.0
        chained[:, :, : len(common)] += by_type * common
        return chained

    def chain_with_prior(self, by_type: Array, by_log_prior: Array) -> Array:
        """The gradient in all parameters, from derivatives in the (Q, M) types and the (N, M) log prior."""
        gradient = self.chain(by_type)
        if self.prior_jacobian is not None:
            gradient += by_log_prior.sum(axis=0) @ self.prior_jacobian
        if self.covariates is None:
            return gradient
        by_log_odds = by_log_prior - by_log_prior.sum(axis=1, keepdims=True) * np.exp(self.log_prior)
        return np.append(gradient, self.covariates.T @ by_log_odds)

    def moved(self, step: Array) -> "Table":
        """The types and the prior, to first order, after a step in the parameters."""
        in_types, odds = np.split(step, [self.jacobian.shape[2]])
        types = self.types + in_types[: self.types.shape[1]]
        types[:, self.random] = self.types[:, self.random] + (self.jacobian @ in_types).T
        log_prior = self.log_prior if self.prior_jacobian is None else self.log_prior + self.prior_jacobian @ in_types
        if self.covariates is not None:
            covariates = self.covariates[: len(log_prior)]
            log_prior = log_shares(odds.reshape(-1, len(types)), covariates, log_prior)
        return self._replace(types=types, log_prior=log_prior)
