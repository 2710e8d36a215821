"""Estimates as frames in the data's units."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.errors import IdentificationWarning, ModelError, listing, setting
from hetero.inference.population import Estimates
from hetero.model.encoding import Encoding
from hetero.model.fixed import stated_values

WTP, WTP_SPREAD = "willingness to pay: ", "spread of willingness to pay: "  # rows of a fit's parameters


def with_intervals(estimate: Array, error: Array, degrees: int) -> dict[str, Array]:
    margin = error * stdtrit(degrees, 0.975)
    return {"estimate": estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}


def estimate_tables(encoding: Encoding, estimates: Estimates) -> dict[str, pd.DataFrame]:
    """`Fit.coefficients` and `Fit.parameters`."""
    size, n_terms = len(encoding.coefficient_term), len(encoding.terms)
    means, spreads, details = np.split(np.stack([estimates.values, estimates.errors]), [size, size + n_terms], axis=1)
    estimate, error = means / encoding.coefficient_scale
    stated = stated_values(encoding.model.fixed, encoding.coefficient_names)
    is_held = np.isclose(means[0], encoding.fixed_values, rtol=0, atol=1e-6)  # it differs by rounding alone
    estimate, error = np.where(is_held, stated, estimate), np.where(is_held, 0.0, error)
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
        raise ModelError(
            f"Willingness to pay needs to know the price column. Give the model {setting('price', '...')}."
        )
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


def estimated_willingness(encoding: Encoding, parameters: pd.DataFrame, degrees: int) -> pd.DataFrame:
    """Of a fit in willingness-to-pay space."""
    terms = [term for term in encoding.terms if WTP + term in parameters.index]
    means, spreads = (parameters.reindex([kind + term for term in terms], fill_value=0.0) for kind in (WTP, WTP_SPREAD))
    columns = with_intervals(means["estimate"].to_numpy(), means["std_error"].to_numpy(), degrees)
    columns |= dict(zip(["spread", "spread_std_error"], spreads.to_numpy().T, strict=True))
    return pd.DataFrame(columns, pd.Index(terms, name="term"))
