"""A `Fit` whose markets are made of agents, and whose standard errors are those of GMM."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents_markets import agents_markets, agents_population
from hetero.blp.kept_search import Fitted
from hetero.caching import cached_property
from hetero.errors import ModelError
from hetero.markets.baseline import Baseline
from hetero.markets.population import Population
from hetero.notes import Note
from hetero.results.agents import Combinations
from hetero.results.fit import Fit
from hetero.results.fitted_markets import market_positions
from hetero.results.tastes import SharedTastes

_NO_SPREAD = 1e-6


@dataclass(frozen=True, eq=False, repr=False, init=False, kw_only=True)
class GMMFit(Fit):
    stored_as: ClassVar[str] = "blp fit"

    _fitted: Fitted

    @property
    def tastes(self) -> pd.DataFrame:
        """For a panel, as in any fit. For agents, the mean of each coefficient given their demographics."""
        if not np.isnan(self.log_likelihood):
            return super().tastes
        fitted = self._fitted
        setting = self._fitted.setting
        means = setting.parameters.moments(fitted.parameters, fitted.linear, setting.traits).mean
        return pd.DataFrame(
            means / setting.encoding.scale, setting.tables.consumers.index, list(setting.encoding.terms)
        )

    @property
    def _extent(self) -> str:
        return f"{len(self._tables.markets):,} markets, {len(self._tables.products):,} shares"

    @property
    def _value(self) -> str:
        return f"GMM objective {self.objective:,.4f}"

    @property
    def _error_note(self) -> str:
        kind = "robust" if self.model.cluster is None else f"clustered by {self.model.cluster}"
        if "resamples" in self.settings:
            return f"Standard errors are those of GMM ({kind}), and add the error of having drawn these agents."
        return f"Standard errors are those of GMM ({kind}), and take the distribution of demographics as known."

    @cached_property
    def _population(self) -> Population:
        positions = market_positions(self._tables, None)
        doubts = tuple(self._unconverged)

        @cache
        def finer(level: int) -> Population | None:
            fitted = self._fitted.at_level(level)
            return None if fitted is None else agents_population(fitted, positions, doubts)

        return replace(self._as_known(agents_population(self._fitted, positions, doubts)), finer=finer)

    def _as_known(self, population: Population) -> Population:
        """With how well the estimates know these agents, and what a panel's choices would add."""
        encoding = self._tastes.encoding
        price_error = 0.0
        if len(encoding.priced):
            price = self.coefficients.iloc[encoding.priced[0]]
            price_error = min(price["std_error"] / max(abs(price["estimate"]), 1e-300), 1.0)
        return replace(population, price_error=price_error, revealed=self._revealed)

    @cached_property
    def _revealed(self) -> Array | None:
        if np.isnan(self.log_likelihood):  # there is no panel
            return None
        means = self._tastes.posterior_moments()[0] * self._tastes.encoding.scale
        traits = self._tastes.encoding.trait_values(self._tables)
        residuals = means - traits @ np.linalg.lstsq(traits, means, rcond=None)[0]
        spreads = residuals.std(axis=0)
        varies = spreads > _NO_SPREAD
        return residuals[:, varies] / spreads[varies] if varies.any() else None

    @cached_property
    def _with_posteriors(self) -> Population:
        if self._revealed is None:
            return self._population
        assert isinstance(self._tastes, SharedTastes)
        cells = Combinations(self._tastes.encoding, self._tables, self._tastes.posterior)
        return Population(self._tables.consumers, cells.tastes(self._tastes.types), cells.weights.tocsr())

    def _markets(self, labels: Any, *, is_many: bool, **options: Any) -> Baseline:
        fitted = self._fitted
        positions = market_positions(self._tables, labels)

        def lay_out(level: int, places: list[int]) -> Baseline | None:
            finer = fitted.at_level(level)
            return None if finer is None else agents_markets(finer, positions[places], (), is_many, options)

        def at(draw: Array, places: list[int]) -> Baseline:
            return agents_markets(fitted.moved_to(draw), positions[places], (), is_many, options)

        baseline = agents_markets(fitted, positions, tuple(self._unconverged), is_many, options)
        return replace(
            baseline,
            population=self._as_known(baseline.population),
            redrawn=tuple(partial(at, draw) for draw in ([] if fitted.redraws is None else fitted.redraws)),
            lay_out=lay_out,
            fixed_agents=f"Fit again with more {fitted.integration.kind} than {fitted.integration.number}.",
        ).accurate()

    def _with_redraws(self, count: int, seed: int) -> "GMMFit":
        """The parametric bootstrap."""
        fitted = self._fitted
        if not fitted.is_determined:
            raise ModelError("The fit does not determine every parameter, so it has no errors to draw. Add moments.")
        values, vectors = np.linalg.eigh(fitted.covariance)
        normal = np.random.default_rng(seed).standard_normal((count, len(values)))
        draws = np.concatenate([fitted.parameters, fitted.linear]) + normal @ (vectors * np.sqrt(values.clip(0))).T
        size = len(fitted.parameters)
        draws[:, :size] = fitted.specification.bounds.clip(draws[:, :size])
        notes = list(self.notes)
        if fitted.redraws is not None:
            notes = [note for note in notes if note != _note_on_redraws(len(fitted.redraws))]
        return replace(self, _fitted=replace(fitted, redraws=draws), notes=(*notes, _note_on_redraws(count)))


def _note_on_redraws(count: int) -> Note:
    return Note(
        f"Intervals of counterfactuals come from {count} draws of the estimates, with each market solved again."
    )
