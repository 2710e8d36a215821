"""The estimated distribution of tastes, and what it predicts on any panel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.compute.threads import single_threaded_blas
from hetero.data.tables import Records, Tables
from hetero.files.columns import positions_in
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.posterior import bayes, log_shares
from hetero.model.design import Design, build_design
from hetero.model.encoding import Encoding, Traits, demographic_shifts
from hetero.results.effects import Effects

_POSTERIOR_AT_ONCE = 10_000_000


@dataclass(frozen=True, eq=False)
class ShareModel:
    """Type shares as a multinomial logit in demographics."""

    traits: Traits
    coefficients: Array  # (1 + demographic columns, M)


@dataclass(frozen=True, eq=False)
class Tastes:
    encoding: Encoding
    types: Array  # (M, Q) standardised
    shares: Array  # (M,) in the population
    consumers: pd.Index
    posterior: Array  # (N, M)
    share_model: ShareModel | None = None
    effects: Effects | None = None

    def prior(self, tables: Tables) -> Array:
        """(N, M) weights on the types before any choice is seen."""
        if self.share_model is None:
            return np.tile(self.shares, (len(tables.consumers), 1))
        covariates = np.column_stack([np.ones(len(tables.consumers)), self.share_model.traits.values(tables)])
        return np.exp(log_shares(self.share_model.coefficients, covariates))

    def weights(self, tables: Tables) -> Array:
        """(N, M) the posterior for consumers whom the fit has seen, and the prior for others."""
        position = positions_in(self.consumers, tables.consumers.index)
        weights = self.prior(tables)
        weights[position >= 0] = self.posterior[position[position >= 0]]
        return weights

    @property
    def type_tastes(self) -> Array:
        """(M, K) in the data's units, at average demographics."""
        return self.types[:, : len(self.encoding.terms)] / self.encoding.scale

    def shifts(self, tables: Tables) -> Array:
        """(N, K) in the data's units: how far demographics move each consumer's tastes."""
        encoding = self.encoding
        term, trait = encoding.coefficient_term, encoding.coefficient_trait
        return demographic_shifts(encoding.trait_values(tables), term, trait, self.types[0]) / encoding.scale

    def marginal(self, term: int, tables: Tables) -> tuple[Array, Array]:
        """The population's values of one taste in the data's units, demographics included, and their shares."""
        resolution = 0.01 / self.encoding.scale[term]
        levels, level = np.unique((self.shifts(tables)[:, term] / resolution).round() * resolution, return_inverse=True)
        shares = np.zeros((len(levels), len(self.types)))
        np.add.at(shares, level, self.prior(tables) * tables.weights[:, None] / tables.weights.sum())
        return (levels[:, None] + self.type_tastes[:, term]).ravel(), shares.ravel()

    def design(self, tables: Tables, records: Records) -> Design:
        encoding, values = self.encoding, self.encoding.attribute_values(tables)
        effects = (
            None if self.effects is None else self.effects.on(tables, encoding, values, self.types, self.posterior)
        )
        return build_design(encoding, values, tables, records, effects)

    def probabilities(self, tables: Tables, records: Records) -> Array:
        with single_threaded_blas:
            return Likelihood(self.design(tables, records)).probabilities(self.types, self.weights(tables))

    def posterior_means(self, tables: Tables, by_type: Array) -> Array:
        """(N, L) of the (M, L) values `by_type`, when the prior is updated with the choices in `tables` alone."""
        design, means = self.design(tables, tables.records), []
        prior = self.shares[None] if self.share_model is None else self.prior(tables)
        pieces = min(-(-design.n_consumers * len(self.types) // _POSTERIOR_AT_ONCE), design.n_consumers)
        with single_threaded_blas, np.errstate(divide="ignore"):
            for some in np.array_split(np.arange(design.n_consumers), pieces):
                logs = Likelihood(design.take(some)).log_likelihoods(self.types)
                means.append(bayes(logs, np.log(prior[some] if len(prior) > 1 else prior))[0] @ by_type)
        return np.vstack(means)

    def log_scores(self, tables: Tables) -> tuple[Array, Array]:
        """Each consumer's weighted sum of log probabilities, and weighted number of choices."""
        records = tables.records
        counts = tables.weights[records.consumer] * records.times
        logs = counts * np.log(self.probabilities(tables, records))
        return np.bincount(records.consumer, logs), np.bincount(records.consumer, counts)
