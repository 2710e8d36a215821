"""The part of each taste's spread that demographics explain, and the part that is random."""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.tables import Tables
from hetero.inference.population import Estimates
from hetero.model.encoding import Encoding
from hetero.results.estimate_tables import coefficient_table


def split_spreads(
    encoding: Encoding,
    tables: Tables,
    estimates: Estimates,
    random: Array,
    has_sampled_traits: bool,
) -> pd.DataFrame:
    """By coefficient: `random`, `random_std_error` and `demographic`. NaN where the model has no such part.

    `has_sampled_traits` says that the errors of the whole spreads include that of the demographics' variance.
    """
    coefficients = coefficient_table(encoding, estimates)
    size = len(coefficients)
    shares = tables.weights / tables.weights.sum()
    table = np.full((size, 3), np.nan)
    table[random, :2] = coefficients[["spread", "spread_std_error"]].to_numpy()[random]
    traits = encoding.trait_values(tables)
    for term in np.unique(encoding.coefficient_term[len(encoding.terms) :]):
        slopes = np.flatnonzero((encoding.coefficient_term == term) & (encoding.coefficient_trait > 0))
        columns = traits[:, encoding.coefficient_trait[slopes]]
        shifts = columns @ estimates.values[slopes]
        explained = shares @ shifts**2
        whole = estimates.values[size + term]
        scale = encoding.scale[term]
        table[term, 2] = np.sqrt(explained) / scale
        if term not in random:
            continue
        rest = np.sqrt(max(whole**2 - explained, 0.0))
        involved = np.append(slopes, size + term)
        gradient = 2 * np.append(-(shares * shifts) @ columns, whole)
        variance = gradient @ estimates.covariance[np.ix_(involved, involved)] @ gradient
        variance -= has_sampled_traits * ((shares * (shifts**2 - explained)) ** 2).sum()
        is_known = np.isfinite(estimates.errors[involved]).all() and variance > 0 and rest > 1e-6
        table[term, :2] = rest / scale, np.sqrt(variance) / (2 * rest * scale) if is_known else np.nan
    return pd.DataFrame(table, coefficients.index, ["random", "random_std_error", "demographic"])[encoding.is_utility]
