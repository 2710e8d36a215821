"""How well a fit does, with NaN for each figure that its method does not support."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from hetero.arrays import Array, segment_ids
from hetero.data.tables import OUTSIDE, WORST, Tables
from hetero.results.contract import MethodInfo, TasteSpecification
from hetero.results.response import LinearResponse, Response
from hetero.results.tastes import Tastes

NO_OPTIMUM = "A fit that did not converge has no p values, AIC or BIC, which hold only at an optimum."
_FEWEST_CHOICES = 5  # for each product, if the null model is to have constants
_MOST_STEPS = 5000


def likelihood_statistics(
    info: MethodInfo,
    specification: TasteSpecification,
    log_likelihood: float,
    response: Response | None,
    converged: bool,
) -> dict[str, float]:
    """All but the hit rate."""
    names = ("log_likelihood", "null_log_likelihood", "n_parameters", "aic", "bic", "rho_squared")
    figures = dict.fromkeys(names, np.nan)
    if response is None or info.likelihood == "conditional":
        return figures
    tables = response.tables
    null = null_log_likelihood(response.tables)
    figures |= {"log_likelihood": log_likelihood, "null_log_likelihood": null}
    if response.tastes.effects is not None:  # one for each product in each market, which no likelihood chose
        return figures
    figures["rho_squared"] = 1 - log_likelihood / null if null else np.nan
    if info.likelihood == "maximised":
        figures["n_parameters"] = count = _parameter_count(response) - specification.n_idle_parameters
        if converged and not is_weighted(tables):
            deviance = -2 * log_likelihood / tables.weights[0]
            figures |= {"aic": deviance + 2 * count, "bic": deviance + np.log(tables.records.times.sum()) * count}
    return figures


def is_weighted(tables: Tables) -> bool:
    return bool(np.ptp(tables.weights) > 0 or tables.weighs_occasions)


def _parameter_count(response: Response) -> int:
    assert isinstance(response, LinearResponse)
    n_fixed = np.count_nonzero(~np.isnan(response.tastes.encoding.fixed_values))
    return len(response.free) - int(n_fixed)


def null_log_likelihood(tables: Tables) -> float:
    """Of a logit with a constant for each product and nothing else, by Zermelo's iteration."""
    records = tables.records
    codes = tables.products["product"].cat.codes.to_numpy()
    counts = records.times * tables.weights[records.consumer]
    size = int(codes.max()) + 1
    offered = sparse.csr_array((np.ones(len(codes)), (segment_ids(tables.market_starts), codes)))
    offered = sparse.hstack([offered, 1.0 * tables.offers_outside[:, None]], format="csr")
    occasions = np.bincount(records.market, counts, offered.shape[0])
    chosen = np.bincount(np.where(records.row == OUTSIDE, size, codes[records.row]), counts, size + 1)
    offered = offered[occasions > 0]
    occasions = occasions[occasions > 0]
    # In a best-worst study the constants are the whole model.
    has_equal_shares = records.times.sum() < _FEWEST_CHOICES * size or tables.rows_asking(WORST).any()
    odds = np.ones(size + 1)
    value = -np.inf
    for _ in range(_MOST_STEPS):
        totals = offered @ odds
        last = value
        value = chosen[chosen > 0] @ np.log(odds[chosen > 0]) - occasions @ np.log(totals)
        if value - last <= 1e-13 * abs(value) or has_equal_shares:
            break
        odds = chosen / np.maximum(occasions / totals @ offered, 1e-300)
    return float(value)


def hit_rate(tastes: Tastes, tables: Tables) -> float:
    """Alternatives that tie for the highest probability share the hit."""
    occasions = tables.occasions()
    records = tables.records
    probabilities = tastes.probabilities(tables, tables.alternatives(occasions))
    sizes = tables.n_alternatives[occasions.market]
    starts = np.cumsum(sizes) - sizes
    occasion = records.occasion_numbers()
    is_top = probabilities >= np.repeat(np.maximum.reduceat(probabilities, starts), sizes) * (1 - 1e-12)
    place = np.where(records.row == OUTSIDE, sizes[occasion] - 1, records.row - tables.market_starts[records.market])
    hits = is_top[starts[occasion] + place] / np.add.reduceat(is_top.astype(int), starts)[occasion]
    return float(np.average(hits, weights=records.times * tables.weights[records.consumer]))


def significance(info: MethodInfo, coefficients: pd.DataFrame, degrees: int, converged: bool) -> pd.DataFrame:
    errors: Array = coefficients["std_error"].to_numpy()
    has_tests = converged and info.bias != "always" and info.errors != "posterior"
    is_valid = (errors > 0) & np.isfinite(errors) & has_tests
    z = coefficients["estimate"].to_numpy() / np.where(is_valid, errors, np.nan)
    return pd.DataFrame({"z": z, "p_value": 2 * stdtr(degrees, -np.abs(z))}, coefficients.index)
