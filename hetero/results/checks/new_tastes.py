"""The tastes behind one simulated panel: new consumers' under estimates that are themselves drawn with their error."""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.data.tables import Tables
from hetero.inference.population import Estimates
from hetero.model.encoding import demographic_shifts
from hetero.model.first_purchase import rho_range
from hetero.model.nesting import LARGEST_RHO
from hetero.results.tastes import SharedTastes, Tastes

_VAGUE = 2.0  # a standard error in utility, beyond which a normal says nothing of an estimate's distribution


class NewTastes:
    """For agents who have the demographics of their `owners`, which are positions among the fitted consumers.

    With `keeps_posteriors`, each owner's posterior takes the place of the population. That suits the methods that
    estimate each consumer's tastes, and no distribution.
    """

    def __init__(
        self, tastes: Tastes, estimates: Estimates, tables: Tables, owners: Array, *, keeps_posteriors: bool
    ) -> None:
        self._tastes = tastes
        self._estimates = estimates
        self._owners = replace(tables, consumers=tables.consumers.iloc[owners], weights=tables.weights[owners])
        self._traits = tastes.encoding.trait_values(self._owners)
        self._root = _root_of_covariance(tastes, estimates)
        self._posteriors = None
        if keeps_posteriors and isinstance(tastes, SharedTastes):
            cumulative = tastes.posterior[owners].cumsum(axis=1)
            # Each owner has a unit of one long line, so that a single search serves all.
            self._posteriors = (cumulative / cumulative[:, -1:] + np.arange(len(owners))[:, None]).ravel()

    def draw(self, count: int, generator: np.random.Generator) -> list[Array]:
        """For so many panels: (agents, K) standardised tastes."""
        at_estimates = self._at_estimates(count, generator) * self._tastes.encoding.scale
        return [self._with_errors(tastes, generator) for tastes in at_estimates]

    def _at_estimates(self, count: int, generator: np.random.Generator) -> Array:
        owners = self._owners
        n_agents = len(owners.weights)
        if self._posteriors is not None:
            types = self._tastes.type_tastes
            places = np.searchsorted(self._posteriors, np.arange(n_agents) + 1 - generator.random((count, n_agents)))
            return types[places % len(types)] + self._tastes.shifts(owners)
        copies = np.tile(np.arange(n_agents), count)
        everybody = replace(owners, consumers=owners.consumers.iloc[copies], weights=owners.weights[copies])
        return self._tastes.draw(everybody, generator).reshape(count, n_agents, -1)

    def _with_errors(self, tastes: Array, generator: np.random.Generator) -> Array:
        """Means and slopes move everybody, and a spread stretches their distances from the mean."""
        encoding = self._tastes.encoding
        n_terms = len(encoding.terms)
        n_coefficients = len(encoding.coefficient_term)
        errors = self._root @ generator.standard_normal(len(self._root))
        values = self._estimates.values

        random = encoding.random[values[n_coefficients + encoding.random] > 0]
        stretch = errors[n_coefficients + random] / values[n_coefficients + random]
        tastes[:, random] += stretch * (tastes[:, random] - values[random])
        tastes += errors[:n_terms]
        term, trait = encoding.coefficient_term, encoding.coefficient_trait
        tastes += demographic_shifts(self._traits, term, trait, errors[:n_coefficients])

        tastes[:, encoding.rhos] = tastes[:, encoding.rhos].clip(0.0, LARGEST_RHO)
        first_rho = encoding.first_terms[-1:]
        tastes[:, first_rho] = tastes[:, first_rho].clip(*rho_range(has_nests=True))
        return tastes


def _root_of_covariance(tastes: Tastes, estimates: Estimates) -> Array:
    """Of the Q coefficients and K spreads. Those that the data hardly determine are held at their estimates."""
    encoding = tastes.encoding
    n_terms = len(encoding.terms)
    size = len(encoding.coefficient_term) + n_terms
    errors = estimates.errors[:size]
    moves = np.isfinite(errors)
    if tastes.effects is not None:  # the effects would undo an error in a mean, since they reproduce the shares
        moves[:n_terms] &= np.isin(np.arange(n_terms), [*encoding.habit_terms, *encoding.first_terms])
    covariance = np.where(np.outer(moves, moves), np.nan_to_num(estimates.covariance[:size, :size]), 0.0)

    held = moves & (errors > _VAGUE)
    explained = covariance[:, held] @ np.linalg.pinv(covariance[np.ix_(held, held)], hermitian=True) @ covariance[held]
    variances, directions = np.linalg.eigh(covariance - explained)
    return directions * np.sqrt(np.maximum(variances, 0.0)) * (moves & ~held)[:, None]
