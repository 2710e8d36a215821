"""The estimated distribution of tastes, and what it predicts on any panel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.columns import positions_in
from hetero.data.tables import Records, Tables
from hetero.likelihood.core import Likelihood
from hetero.likelihood.posterior import log_shares
from hetero.likelihood.threads import single_threaded_blas
from hetero.model.design import build_design
from hetero.model.encoding import Encoding, Traits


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

    def marginal(self, term: int, tables: Tables) -> tuple[Array, Array]:
        """The population's values of one taste in the data's units, demographics included, and their shares."""
        encoding = self.encoding
        own = (encoding.coefficient_term == term) & (encoding.coefficient_trait > 0)
        shifts = encoding.trait_values(tables)[:, encoding.coefficient_trait[own]] @ self.types[0, own]
        levels, level = np.unique(shifts.round(2), return_inverse=True)
        shares = np.zeros((len(levels), len(self.types)))
        np.add.at(shares, level, self.prior(tables) * tables.weights[:, None] / tables.weights.sum())
        return (levels[:, None] + self.types[:, term]).ravel() / encoding.scale[term], shares.ravel()

    def probabilities(self, tables: Tables, records: Records) -> Array:
        design = build_design(self.encoding, self.encoding.attribute_values(tables), tables, records)
        with single_threaded_blas:
            return Likelihood(design).probabilities(self.types, self.weights(tables))

    def log_scores(self, tables: Tables) -> tuple[Array, Array]:
        """Each consumer's weighted sum of log probabilities, and weighted number of choices."""
        records = tables.records
        counts = tables.weights[records.consumer] * records.times
        logs = counts * np.log(self.probabilities(tables, records))
        return np.bincount(records.consumer, logs), np.bincount(records.consumer, counts)
