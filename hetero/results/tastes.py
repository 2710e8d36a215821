"""The estimated distribution of tastes, and what it predicts on any panel."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, golden_levels, sums_by, thinning
from hetero.compute.threads import single_threaded_blas
from hetero.data.tables import Records, Tables
from hetero.errors import ModelError
from hetero.files.columns import positions_in
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.posterior import bayes, log_shares
from hetero.model.design import Design, build_design
from hetero.model.encoding import Encoding, demographic_shifts
from hetero.model.model import product_demographics
from hetero.model.traits import Traits
from hetero.results.effects import Effects

_POSTERIOR_AT_ONCE = 10_000_000
_MOST_GIVEN = 4096  # types


@dataclass(frozen=True, eq=False)
class ShareModel:
    """Type shares as a multinomial logit in demographics."""

    traits: Traits
    coefficients: Array  # (1 + demographic columns, M)


class Listing(NamedTuple):
    """The types on which the fitted consumers have weight."""

    tastes: Array  # (M, K) in the data's units, at average demographics
    shares: Array  # (M,)
    posterior: Array | sparse.csr_array  # (N, M)


class Tastes(ABC):
    """`types` and `shares` describe the population. A fitted consumer has weights on those types, or on their own."""

    encoding: Encoding
    types: Array  # (M, Q) standardised
    shares: Array  # (M,) in the population
    consumers: pd.Index
    effects: Effects | None
    covariance: Array | None  # of the standardised random tastes, if the types only approximate it
    share_at_zero: float = 0.0  # whose price coefficient is piled up near a bound of zero, which it never quite reaches

    @abstractmethod
    def listing(self) -> Listing: ...

    @abstractmethod
    def posterior_moments(self) -> tuple[Array, Array]:
        """(N, K) the fitted consumers' means and variances, in the data's units and at average demographics."""

    @abstractmethod
    def one_draw_each(self, tables: Tables) -> Array:
        """(N, K) from the posteriors of the fitted `tables`' consumers: standardised, and with their demographics."""

    @abstractmethod
    def probabilities(self, tables: Tables, records: Records) -> Array: ...

    @abstractmethod
    def posterior_means(self, tables: Tables, function: Callable[[Array], Array]) -> Array:
        """(N, L) of a function from rows like `type_tastes` to rows of values, given the choices in `tables` alone."""

    @abstractmethod
    def given(self, tables: Tables) -> "Tastes":
        """The same distribution, with these consumers and their posteriors on no more points than a decision needs."""

    @abstractmethod
    def _customers(self) -> tuple[Array, Array]:
        """(M, Q) types and the fitted consumers' weights on them, to stand in for a new market's customers."""

    def probabilities_in(self, variants: Sequence[Tables], records: Records) -> list[Array]:
        """In several tables that differ only in their products' attributes."""
        return [self.probabilities(tables, records) for tables in variants]

    def prior(self, tables: Tables) -> Array:
        """(N, M) weights on the types before any choice is seen."""
        return np.broadcast_to(self.shares, (len(tables.consumers), len(self.shares)))

    def draw(self, tables: Tables, generator: np.random.Generator) -> Array:
        """(N, K) new tastes for these consumers, in the data's units."""
        return self.type_tastes[self._types_at(tables, generator.random(len(tables.weights)))] + self.shifts(tables)

    def _types_at(self, tables: Tables, levels: Array) -> Array:
        """(N,) those at which each consumer's cumulative prior reaches their level."""
        return np.searchsorted(self.shares.cumsum()[:-1], levels)

    def prior_means(self, tables: Tables) -> Array:
        """(N, K) what `draw` gives on average."""
        return self.prior(tables) @ self.type_tastes + self.shifts(tables)

    def correlations(self) -> Array:
        """Of the random tastes at given demographics. NaN for one that does not vary."""
        covariance = self.covariance
        if covariance is None:
            gaps = (self.types - self.types[0])[:, self.encoding.random]
            covariance = np.atleast_2d(np.cov(gaps.T, aweights=self.shares, ddof=0))
        spreads = np.sqrt(np.where(np.diag(covariance) > 1e-20, np.diag(covariance), np.nan))
        return (covariance / np.outer(spreads, spreads)).clip(-1, 1) + 0.0  # which turns -0 into 0

    @property
    def type_tastes(self) -> Array:
        """(M, K) in the data's units, at average demographics."""
        return self.types[:, : len(self.encoding.terms)] / self.encoding.scale

    def shifts(self, tables: Tables) -> Array:
        """(N, K) in the data's units: how far demographics move each consumer's tastes."""
        encoding = self.encoding
        term = encoding.coefficient_term
        trait = encoding.coefficient_trait
        return demographic_shifts(encoding.trait_values(tables), term, trait, self.types[0]) / encoding.scale

    def marginal(self, term: int, tables: Tables) -> tuple[Array, Array]:
        """The population's values of one taste in the data's units, demographics included, and their shares."""
        resolution = 0.01 / self.encoding.scale[term]
        levels, level = np.unique((self.shifts(tables)[:, term] / resolution).round() * resolution, return_inverse=True)
        shares = self._prior_by_group(tables, level, tables.weights / tables.weights.sum())
        return (levels[:, None] + self.type_tastes[:, term]).ravel(), shares.ravel()

    def _prior_by_group(self, tables: Tables, group: Array, weights: Array) -> Array:
        return np.outer(np.bincount(group, weights), self.shares)

    def design(self, tables: Tables, records: Records) -> Design:
        self.require_single_choices()
        values = self.encoding.attribute_values(tables)
        return build_design(self.encoding, values, tables, records, self.row_effects(tables, values))

    def row_effects(self, tables: Tables, values: Array) -> Array | None:
        """Of the product rows, which have these attribute `values`, if the fit inverted shares."""
        return None if self.effects is None else self.effects.on(tables, self.encoding, values, self._customers)

    def require_single_choices(self) -> None:
        model = self.encoding.model
        if (model.nests is not None and self.encoding.rule is None) or product_demographics(model):
            raise ModelError(
                "With nests, or demographics that differ by product, a fit by 'blp' predicts markets and not single "
                "consumers' choices. Fit hetero.Aggregate.from_panel(panel), and use its markets."
            )

    def log_scores(self, tables: Tables) -> tuple[Array, Array]:
        """Each consumer's weighted sum of log probabilities, and weighted number of choices."""
        return totals_by_consumer(tables, np.log(self.probabilities(tables, tables.records)))


def totals_by_consumer(tables: Tables, logs: Array) -> tuple[Array, Array]:
    """The weighted sum of the records' `logs`, and the weighted number of choices."""
    records = tables.records
    counts = tables.weights[records.consumer] * records.times
    return np.bincount(records.consumer, counts * logs), np.bincount(records.consumer, counts)


@dataclass(frozen=True, eq=False)
class SharedTastes(Tastes):
    """One table of types for all consumers."""

    encoding: Encoding
    types: Array
    shares: Array
    consumers: pd.Index
    posterior: Array  # (N, M)
    share_model: ShareModel | None = None
    effects: Effects | None = None
    covariance: Array | None = field(default=None, kw_only=True)

    def listing(self) -> Listing:
        return Listing(self.type_tastes, self.shares, self.posterior)

    def posterior_moments(self) -> tuple[Array, Array]:
        first = self.type_tastes[0]  # measuring from one type keeps a common taste exactly constant
        gaps = self.posterior @ (self.type_tastes - first)
        return first + gaps, self.posterior @ (self.type_tastes - first) ** 2 - gaps**2

    def one_draw_each(self, tables: Tables) -> Array:
        passed = self.posterior.cumsum(axis=1)[:, :-1] < golden_levels(len(self.posterior))[:, None]
        return (self.type_tastes[passed.sum(axis=1)] + self.shifts(tables)) * self.encoding.scale

    def _customers(self) -> tuple[Array, Array]:
        return self.types, self.posterior

    def prior(self, tables: Tables) -> Array:
        if self.share_model is None:
            return super().prior(tables)
        covariates = np.column_stack([np.ones(len(tables.consumers)), self.share_model.traits.values(tables)])
        return np.exp(log_shares(self.share_model.coefficients, covariates))

    def _types_at(self, tables: Tables, levels: Array) -> Array:
        if self.share_model is None:
            return super()._types_at(tables, levels)
        return (self.prior(tables).cumsum(axis=1)[:, :-1] < levels[:, None]).sum(axis=1)

    def _prior_by_group(self, tables: Tables, group: Array, weights: Array) -> Array:
        return sums_by(group, self.prior(tables) * weights[:, None])

    def weights(self, tables: Tables) -> Array:
        """(N, M) the posterior for consumers whom the fit has seen, and the prior for others."""
        position = positions_in(self.consumers, tables.consumers.index)
        weights = self.prior(tables).copy()
        weights[position >= 0] = self.posterior[position[position >= 0]]
        return weights

    def probabilities(self, tables: Tables, records: Records) -> Array:
        with single_threaded_blas:
            return Likelihood(self.design(tables, records)).probabilities(self.types, self.weights(tables))

    def given(self, tables: Tables) -> "SharedTastes":
        with single_threaded_blas, np.errstate(divide="ignore"):
            logs = Likelihood(self.design(tables, tables.records)).log_likelihoods(self.types)
            posterior = bayes(logs, np.log(self.prior(tables)))[0]
        fitted = replace(self, consumers=tables.consumers.index, posterior=posterior)
        if len(self.types) <= _MOST_GIVEN or self.share_model is not None:
            return fitted
        factors = thinning(posterior.sum(axis=0), _MOST_GIVEN)
        kept = np.flatnonzero(factors)
        shares, posterior = ((weights * factors)[..., kept] for weights in (self.shares, posterior))
        posterior /= posterior.sum(axis=1, keepdims=True)
        return replace(fitted, types=self.types[kept], shares=shares / shares.sum(), posterior=posterior)

    def posterior_means(self, tables: Tables, function: Callable[[Array], Array]) -> Array:
        design = self.design(tables, tables.records)
        by_type = function(self.type_tastes)
        means = []
        prior = self.shares[None] if self.share_model is None else self.prior(tables)
        pieces = min(-(-design.n_consumers * len(self.types) // _POSTERIOR_AT_ONCE), design.n_consumers)
        with single_threaded_blas, np.errstate(divide="ignore"):
            for some in np.array_split(np.arange(design.n_consumers), pieces):
                logs = Likelihood(design.take(some)).log_likelihoods(self.types)
                means.append(bayes(logs, np.log(prior[some] if len(prior) > 1 else prior))[0] @ by_type)
        return np.vstack(means)
