"""Estimates as frames in the data's units."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.inference.population import Estimates
from hetero.model.encoding import Encoding
from hetero.model.term_names import stated_values

WTP, WTP_SPREAD = "willingness to pay: ", "spread of willingness to pay: "  # rows of a fit's parameters


def with_intervals(estimate: Array, error: Array, degrees: int) -> dict[str, Array]:
    margin = error * stdtrit(degrees, 0.975)
    return {"estimate": estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}


def estimate_tables(encoding: Encoding, estimates: Estimates) -> dict[str, pd.DataFrame]:
    """`Fit.coefficients` and `Fit.parameters`."""
    size = len(encoding.coefficient_term)
    n_terms = len(encoding.terms)
    means, spreads, details = np.split(np.stack([estimates.values, estimates.errors]), [size, size + n_terms], axis=1)
    estimate, error = means / encoding.coefficient_scale
    stated = stated_values(encoding.model.fixed, encoding.coefficient_names)
    is_held = np.isclose(means[0], encoding.fixed_values, rtol=0, atol=1e-6)  # it differs by rounding alone
    estimate = np.where(is_held, stated, estimate)
    error = np.where(is_held, 0.0, error)
    spread, spread_error = np.pad(spreads / encoding.scale, ((0, 0), (0, size - n_terms)))
    columns = with_intervals(estimate, error, estimates.degrees) | {"spread": spread, "spread_std_error": spread_error}
    names = pd.Index(estimates.detail_names, name="parameter")
    return {
        "coefficients": pd.DataFrame(columns, pd.Index(encoding.coefficient_names, name="term")),
        "parameters": pd.DataFrame(details.T, names, ["estimate", "std_error"]),
    }
