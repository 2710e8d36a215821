"""The regression of consumers' tastes on demographics."""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.tables import Tables
from hetero.inference.population import Estimates
from hetero.model.traits import Traits
from hetero.results.response import Response
from hetero.results.tastes import Tastes


class Projection:
    def __init__(self, tastes: Tastes, tables: Tables, formula: str) -> None:
        self._tastes = tastes
        self._traits = Traits.learn(formula, tables, "demographics")
        shares = tables.weights / tables.weights.sum()
        regressors = self._traits.values(tables)  # centred
        self._regression = np.linalg.solve(regressors.T @ (shares[:, None] * regressors), regressors.T * shares)
        means, variances = tastes.posterior_moments()
        # Measuring from one consumer first makes a common taste exactly constant.
        centred = means - means[0] + tastes.shifts(tables)
        centred = centred - centred[0] - shares @ (centred - centred[0])
        self._slopes = self._regression @ centred
        self._residuals = centred - regressors @ self._slopes
        variance = shares @ (centred**2 + variances)
        self._varies = variance * tastes.encoding.scale**2 > 1e-20
        self._varies[len(tastes.encoding.utility_terms) :] = False
        explained = (shares @ (centred - self._residuals) ** 2)[self._varies] / variance[self._varies]
        self.explained = pd.Series(explained, pd.Index(tastes.encoding.terms, name="term")[self._varies])

    def table(self, response: Response, estimates: Estimates) -> pd.DataFrame:
        encoding = self._tastes.encoding
        errors = response.projection_errors(self._regression, self._residuals, estimates)
        errors[:, np.isinf(estimates.errors[: len(encoding.terms)])] = np.inf
        columns: dict[str, Array] = {}
        for name, slope, error, scale in zip(self._traits.names, self._slopes, errors, self._traits.scale, strict=True):
            columns[f"slope[{name}]"] = slope[self._varies] / scale
            columns[f"slope_std_error[{name}]"] = error[self._varies] / scale
        return pd.DataFrame(columns, self.explained.index).assign(explained=self.explained)
