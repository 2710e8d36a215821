"""Estimates as frames in the data's units."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.inference.population import Estimates
from hetero.model.encoding import Encoding
from hetero.model.rule import LOG_SCALE
from hetero.model.term_names import stated_values

WTP, WTP_SPREAD = "willingness to pay: ", "spread of willingness to pay: "  # rows of a fit's parameters
_LARGEST_LOG = 700.0


def with_intervals(estimate: Array, error: Array, degrees: int) -> dict[str, Array]:
    margin = error * stdtrit(degrees, 0.975)
    return {"estimate": estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}


def estimate_tables(encoding: Encoding, estimates: Estimates) -> dict[str, pd.DataFrame]:
    """`Fit.coefficients`, and `Fit.parameters`, which begin with the nests and the scale, and end with habit's."""
    coefficients = coefficient_table(encoding, estimates)
    first = len(encoding.coefficient_term) + len(encoding.terms)
    details = {"estimate": estimates.values[first:], "std_error": estimates.errors[first:]}
    parameters = pd.DataFrame(details, pd.Index(estimates.detail_names))
    if encoding.rule is not None:
        columns = coefficients[["estimate", "std_error"]]
        of_rule = columns[_is_of_nests_or_scale(encoding)]
        tables = (of_rule, _factors(of_rule), parameters, columns.iloc[encoding.first_terms])
        parameters = pd.concat([table for table in tables if len(table)])
    return {"coefficients": coefficients[encoding.is_utility], "parameters": parameters.rename_axis("parameter")}


def n_rule_rows(encoding: Encoding) -> int:
    """How many rows of `Fit.parameters` are of the nests and the scale. Each slope of the scale has two."""
    return 2 * int(_is_of_nests_or_scale(encoding).sum()) - len(encoding.rhos)


def _is_of_nests_or_scale(encoding: Encoding) -> Array:
    """(Q,) flags."""
    flags = ~encoding.is_utility & ~encoding.is_placeholder
    flags[encoding.first_terms] = False
    return flags


def _factors(of_rule: pd.DataFrame) -> pd.DataFrame:
    """By how much one unit of each column multiplies the scale."""
    logs = of_rule[of_rule.index.str.startswith(LOG_SCALE)]
    factors = np.exp(logs["estimate"].clip(upper=_LARGEST_LOG))
    table = pd.DataFrame({"estimate": factors, "std_error": factors * logs["std_error"]})
    return table.set_axis(logs.index.str.removeprefix("log "))


def coefficient_table(encoding: Encoding, estimates: Estimates) -> pd.DataFrame:
    """Of all Q coefficients, the rule's included."""
    size = len(encoding.coefficient_term)
    n_terms = len(encoding.terms)
    means, spreads, _ = np.split(np.stack([estimates.values, estimates.errors]), [size, size + n_terms], axis=1)
    estimate, error = means / encoding.coefficient_scale
    stated = stated_values(encoding.model.fixed, encoding.coefficient_names)
    is_held = np.isclose(means[0], encoding.fixed_values, rtol=0, atol=1e-6)  # it differs by rounding alone
    estimate = np.where(is_held & ~np.isnan(stated), stated, estimate)
    error = np.where(is_held, 0.0, error)
    spread, spread_error = np.pad(spreads / encoding.scale, ((0, 0), (0, size - n_terms)))
    columns = with_intervals(estimate, error, estimates.degrees) | {"spread": spread, "spread_std_error": spread_error}
    return pd.DataFrame(columns, pd.Index(encoding.coefficient_names, name="term"))
