"""A fit whose answers come from posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.compute.threads import in_parallel
from hetero.data.tables import Tables
from hetero.errors import ModelError
from hetero.inference.influence import clustered_errors
from hetero.inference.population import Estimates
from hetero.likelihood.integration_rules import sobol
from hetero.markets.population import CREDIBLE, PosteriorDraws
from hetero.model.nesting import LARGEST_RHO
from hetero.own_draws.link import Curve
from hetero.own_draws.own_types import centred, matched, types_for_each
from hetero.own_draws.sample import resampled
from hetero.results.agents import Agents
from hetero.results.answers.willingness import Money
from hetero.results.fit import Fit
from hetero.results.fit_summary import shared_sources
from hetero.results.own_tastes import FewTypes, OwnTastes
from hetero.results.response import Response

_NUMBERS_AT_ONCE = 1_000_000


def _bent(curve: Curve, indices: Array, mean: Array) -> Array:
    def taste_at(values: Array) -> Array:
        return curve(values)[0]

    return taste_at(centred(taste_at, indices, mean))


def shared_errors(covariance: Array, degrees: int, count: int, seed: int) -> Array:
    """(count, S) draws of errors that a posterior leaves out, in pairs of opposite sign.

    They are stretched from the normal's interval to that of t, since the `covariance` rests on few clusters.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T * (np.diag(covariance) > 0)
    half = ndtri(sobol(-(-count // 2), len(covariance), seed))
    half *= stdtrit(degrees, CREDIBLE[1]) / ndtri(CREDIBLE[1]) / np.sqrt((half**2).mean(axis=0))
    return np.vstack([half, -half])[:count] @ root


@dataclass(frozen=True, eq=False)
class SampledTastes(OwnTastes):
    """The normals stand for new consumers. The fitted ones have J joint draws, which are kept."""

    stored_as: ClassVar[str] = "sampled tastes"

    indices: Array = field(kw_only=True)  # (N, D, J) of the random terms, before any bound bends them
    coefficients: Array = field(kw_only=True)  # (J, Q)
    means: Array = field(kw_only=True)  # (N, K) over all the draws that were made
    variances: Array = field(kw_only=True)

    @cached_property
    def _traits(self) -> Array:
        return self.encoding.trait_values(self.tables)

    def sampled(self, consumers: Array | slice, draws: Array | slice) -> Array:
        """(n, K, draws) standardised tastes, demographics included."""
        encoding = self.encoding
        coefficients = self.coefficients[draws]
        table = np.zeros((self._traits.shape[1], len(encoding.terms), len(coefficients)))
        table[encoding.coefficient_trait, encoding.coefficient_term] = coefficients.T
        tastes = np.tensordot(self._traits[consumers], table, 1)
        tastes[:, encoding.random] = self.indices[consumers][:, :, draws]
        for curve in self.normals.link.curves:
            tastes[:, curve.term] = curve(tastes[:, curve.term])[0]
        return tastes

    def _equally_likely(self, count: int) -> Array:
        """(N, count, K) evenly spaced draws, as in `equally_likely_tastes`."""
        random = self.encoding.random
        curves = self.normals.link.curves
        n_consumers, _, n_draws = self.indices.shape
        if curves:
            order = np.argsort(self.indices[:, np.argmax(random == curves[0].term)], axis=1)
            draws = resampled(np.ones(order.shape), order, count, np.arange(n_consumers))
        else:
            draws = np.tile(np.linspace(0, n_draws - 1, count).astype(int), (n_consumers, 1))
        drawn = np.repeat(self.means[:, None], count, axis=1)  # which a common taste keeps
        drawn[:, :, random] = transposed(np.take_along_axis(self.indices, draws[:, None], axis=2))
        tastes = drawn.copy()
        tastes[:, :, random] = matched(drawn[:, :, random], self.means[:, random], self.variances[:, random])
        for curve in curves:
            tastes[:, :, curve.term] = _bent(curve, drawn[:, :, curve.term], self.means[:, curve.term])
        return tastes

    def _to_draw_from(self) -> Array:
        return self.few_types.tastes

    def _fresh_types(self, count: int, level: int) -> Array | None:
        """The draws that were kept are all that there are."""
        n_draws = len(self.coefficients)
        return None if count // 4 >= n_draws else self._equally_likely(min(count, n_draws))

    @cached_property
    def few_types(self) -> FewTypes:
        count = min(types_for_each(len(self.means)), len(self.coefficients))
        return FewTypes(self._equally_likely(count), self.means, self.variances)

    def _each_known(self, function: Callable[[Array, Array, Array], None], among: Array) -> None:
        count = len(self.coefficients)
        pieces = min(len(among) * count * self.means.shape[1] // _NUMBERS_AT_ONCE + 1, len(among))
        in_parallel(
            lambda some: function(some, self.sampled(some, slice(None)), np.full((len(some), count), 1 / count)),
            np.array_split(among, pieces),
        )

    def marginal(self, term: int, tables: Tables) -> tuple[Array, Array]:
        if term not in [curve.term for curve in self.normals.link.curves]:
            return super().marginal(term, tables)
        tastes, shares, _ = self.listing()  # demographics act inside the bounds, so they are no mere shift
        return tastes[:, term], shares


@dataclass(frozen=True, eq=False)
class SampledResponse(Response):
    stored_as: ClassVar[str] = "sampled response"

    tastes: SampledTastes
    tables: Tables

    def projection_errors(self, regression: Array, residuals: Array, estimates: Estimates) -> Array:
        """What the posterior leaves open about these consumers, and which consumers were sampled."""
        scale = self.tastes.encoding.scale
        slopes = [
            regression @ self.tastes.sampled(slice(None), slice(draw, draw + 1))[:, :, 0] / scale
            for draw in range(len(self.tastes.coefficients))
        ]
        squares = residuals**2 + self.tastes.posterior_moments()[1]
        from_sample = clustered_errors(
            (regression.T[:, :, None] * np.sqrt(squares)[:, None]).reshape(len(squares), -1), self.tables.weights
        )
        return np.hypot(np.std(slopes, axis=0, ddof=1), from_sample.reshape(len(regression), -1))

    def agents(self, estimates: Estimates, column_group: Array) -> Agents:
        scale = self.tastes.encoding.scale
        count = self.tastes.few_types.tastes.shape[1]

        n_draws = len(self.tastes.coefficients)
        errors = shared_errors(estimates.shift.shock_covariance, estimates.degrees, n_draws, self.tastes.seed)
        rhos = self.tastes.encoding.rhos

        def batch(number: int) -> Array:
            in_batch = slice(number * count, (number + 1) * count)
            tastes = self.tastes.sampled(slice(None), in_batch) + errors[in_batch].T
            tastes[:, rhos] = tastes[:, rhos].clip(0.0, LARGEST_RHO)
            return transposed(tastes).reshape(-1, len(scale)) / scale

        draws = PosteriorDraws(batch, n_draws // count, count, self.tastes.seed)
        return Agents(
            self.tastes.few_types.tastes.reshape(-1, len(scale)) / scale,
            self.tastes.own_weights.tocoo(),
            lambda: draws,
            [],
        )


@dataclass(frozen=True, eq=False, repr=False, init=False, kw_only=True)
class BayesFit(Fit):
    """Estimates are posterior means, standard errors are posterior standard deviations, and intervals are credible."""

    stored_as: ClassVar[str] = "bayes fit"

    diagnostics: pd.DataFrame
    """By parameter: the rank-normalised split `r_hat`, and the effective sample sizes `ess_bulk` and `ess_tail`."""
    _draws: pd.DataFrame  # chain after chain

    @property
    def draws(self) -> pd.DataFrame:
        """By chain and draw: the quantities in `diagnostics`, thinned if they were very many."""
        chains = self.settings["chains"]
        index = pd.MultiIndex.from_product([range(chains), range(len(self._draws) // chains)], names=["chain", "draw"])
        return self._draws.set_axis(index)

    def to_arviz(self) -> Any:
        """`draws` for ArviZ, as the variables mean, spread and correlation. It needs the extra "arviz"."""
        try:
            import arviz
        except ImportError:
            raise ModelError('to_arviz needs ArviZ. In the clone, run: pip install ".[arviz]"') from None
        values = self._draws.to_numpy().reshape(self.settings["chains"], -1, self._draws.shape[1])
        encoding = self._tastes.encoding
        pairs = [f"{first}, {second}" for first in encoding.random_names for second in encoding.random_names]
        variables = {
            "mean": ("coefficient", encoding.coefficient_names),
            "spread": ("term", list(encoding.terms)),
            "correlation": ("pair", pairs),
        }
        posterior = {}
        labels: dict[str, Any] = {"dims": {}, "coords": {}}
        for variable, (dimension, names) in variables.items():
            named = {f"{variable}: {name}": name for name in names}
            is_drawn = self._draws.columns.isin(named)
            if is_drawn.any():
                posterior[variable] = values[:, :, is_drawn]
                labels["dims"][variable] = [dimension]
                labels["coords"][dimension] = [named[column] for column in self._draws.columns[is_drawn]]
        groups: dict[str, Any] = {"posterior": posterior, "sample_stats": {"total_log_likelihood": values[:, :, -1]}}
        is_old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups, **labels) if is_old else arviz.from_dict(groups, **labels)

    def with_covariance(self, kind: str) -> "Fit":
        raise ModelError(
            f"Method '{self.method}' has one kind of errors, the posterior's. For others, use 'parametric'."
        )

    def _ratios(self, money: Money) -> pd.DataFrame:
        """With the posterior's spread and interval."""
        table = super()._ratios(money)
        ratios = -self._draws[[f"mean: {term}" for term in table.index]].to_numpy()
        ratios /= money.slope * self._draws[[f"mean: {money.name}"]].to_numpy()
        table["std_error"], table[["lower", "upper"]] = (
            ratios.std(axis=0, ddof=1),
            np.quantile(ratios, CREDIBLE, axis=0).T,
        )
        return table

    @property
    def _value(self) -> str:
        return f"mean log likelihood given the tastes {self.log_likelihood:,.1f}"

    @property
    def _error_note(self) -> str:
        note = "Estimates and standard errors are posterior means and standard deviations, with 95% credible intervals."
        shared = shared_sources(self.model)
        return f"{note} They add the error from {shared}." if shared else note
