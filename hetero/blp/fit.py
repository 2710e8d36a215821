"""A `Fit` whose markets are made of agents, and whose standard errors are those of GMM."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents_markets import agents_markets
from hetero.blp.kept_search import Fitted
from hetero.caching import cached_property
from hetero.errors import ModelError
from hetero.markets.baseline import Baseline
from hetero.markets.population import Population
from hetero.results.fit import Fit
from hetero.results.fitted_markets import market_positions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMFit(Fit):
    stored_as: ClassVar[str] = "blp fit"

    _fitted: Fitted

    @property
    def tastes(self) -> pd.DataFrame:
        """For a panel, as in any fit. For agents, the mean of each coefficient given their demographics."""
        if not np.isnan(self.log_likelihood):
            return super().tastes
        fitted, setting = self._fitted, self._fitted.setting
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
        return self._all_markets.population

    def _markets(self, labels: Any, *, is_many: bool, **options: Any) -> Baseline:  # type: ignore[override]
        fitted, positions = self._fitted, market_positions(self._tables, labels)

        def at(draw: Array) -> Baseline:
            return agents_markets(fitted.moved_to(draw), positions, (), is_many, options)

        redrawn = tuple(partial(at, draw) for draw in ([] if fitted.redraws is None else fitted.redraws))
        return replace(agents_markets(fitted, positions, tuple(self._unconverged), is_many, options), redrawn=redrawn)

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
        note = f"Intervals of counterfactuals come from {count} draws of the estimates, with each market solved again."
        notes = [own for own in self.notes if not own.startswith(note[:40])]
        return replace(self, _fitted=replace(fitted, redraws=draws), notes=(*notes, note))
