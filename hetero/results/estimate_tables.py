"""Estimates as frames in the data's units."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.errors import IdentificationWarning, ModelError, listing
from hetero.inference.population import Estimates
from hetero.model.encoding import Encoding


def with_intervals(estimate: Array, error: Array, degrees: int) -> dict[str, Array]:
    margin = error * stdtrit(degrees, 0.975)
    return {"estimate": estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}


def estimate_tables(encoding: Encoding, estimates: Estimates) -> dict[str, pd.DataFrame]:
    """`Fit.coefficients` and `Fit.parameters`."""
    size, n_terms = len(encoding.coefficient_term), len(encoding.terms)
    means, spreads, details = np.split(np.stack([estimates.values, estimates.errors]), [size, size + n_terms], axis=1)
    estimate, error = means / encoding.coefficient_scale
    spread, spread_error = np.pad(spreads / encoding.scale, ((0, 0), (0, size - n_terms)))
    columns = with_intervals(estimate, error, estimates.degrees) | {"spread": spread, "spread_std_error": spread_error}
    names = pd.Index(estimates.detail_names, name="parameter")
    return {
        "coefficients": pd.DataFrame(columns, pd.Index(encoding.coefficient_names, name="term")),
        "parameters": pd.DataFrame(details.T, names, ["estimate", "std_error"]),
    }


def willingness_to_pay(
    encoding: Encoding, coefficients: pd.DataFrame, covariance: pd.DataFrame, degrees: int
) -> pd.DataFrame:
    price = encoding.model.price
    if price is None:
        raise ModelError("Willingness to pay needs to know the price column. Give the model price='...'.")
    if (priced := [encoding.terms[term] for term in encoding.priced]) != [price]:
        raise ModelError(
            f"Price enters through {listing(priced)}, so willingness to pay differs between products. "
            "Use fit.market(label).willingness_to_pay(attribute)."
        )
    own, others = coefficients.loc[price], [term for term in encoding.terms if term != price]
    if not own["upper"] < 0:
        message = (
            f"The mean price coefficient ({own['estimate']:.3g}) is not clearly negative, so ratios to it and their "
            "intervals mean little."
        )
        warnings.warn(message, IdentificationWarning, stacklevel=3)
    ratios = -coefficients.loc[others, "estimate"].to_numpy() / own["estimate"]
    variances = np.diag(covariance.loc[others, others]) + 2 * ratios * covariance.loc[others, price].to_numpy()
    errors = np.sqrt(np.maximum(variances + ratios**2 * own["std_error"] ** 2, 0)) / abs(own["estimate"])
    columns = with_intervals(ratios, np.where(np.isnan(errors), np.inf, errors), degrees)
    return pd.DataFrame(columns, pd.Index(others, name="term"))
