"""The regression of consumers' tastes on demographics."""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.inference.influence import clustered_errors
from hetero.inference.population import Estimates
from hetero.model.encoding import Traits
from hetero.results.response import Response
from hetero.results.tastes import Tastes


def project_tastes(tastes: Tastes, response: Response, estimates: Estimates, formula: str) -> pd.DataFrame:
    tables, encoding = response.tables, tastes.encoding
    traits, shares = Traits.learn(formula, tables, "demographics"), tables.weights / tables.weights.sum()
    regressors = traits.values(tables)  # centred
    regression = np.linalg.solve(regressors.T @ (shares[:, None] * regressors), regressors.T * shares)
    type_means = tastes.posterior @ tastes.type_tastes
    own = type_means + tastes.shifts(tables)
    own = own - own[0] - shares @ (own - own[0])
    slopes = regression @ own
    fitted = regressors @ slopes

    jacobian = response.taste_slopes(tastes, regression, np.abs(estimates.on_parameters).sum(axis=0) > 0)
    influence = (estimates.on_parameters @ jacobian.T).reshape(len(shares), *slopes.shape) / encoding.scale
    influence += regression.T[:, :, None] * (own - fitted)[:, None, :]
    errors = clustered_errors(influence.reshape(len(shares), -1), tables.weights).reshape(slopes.shape)
    errors[:, np.isinf(estimates.errors[: len(encoding.terms)])] = np.inf

    centred_types = tastes.type_tastes - tastes.type_tastes[0]
    unresolved = shares @ (tastes.posterior @ centred_types**2 - (tastes.posterior @ centred_types) ** 2)
    columns: dict[str, Array] = {}
    for name, slope, error, scale in zip(traits.names, slopes, errors, traits.scale, strict=True):
        columns |= {f"slope[{name}]": slope / scale, f"slope_std_error[{name}]": error / scale}
    variance = shares @ own**2 + unresolved
    varies = variance * encoding.scale**2 > 1e-20
    table = pd.DataFrame(columns, pd.Index(encoding.terms, name="term"))[varies]
    return table.assign(explained=(shares @ fitted**2)[varies] / variance[varies])
