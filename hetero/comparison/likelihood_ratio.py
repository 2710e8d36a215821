"""The public `likelihood_ratio`."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hetero.errors import ApproximationWarning, IdentificationWarning, ModelError
from hetero.model.encoding import from_origin
from hetero.model.term_options import per_random_term
from hetero.results.answers.statistics import is_weighted
from hetero.results.fit import Fit
from hetero.results.method_names import real_name

_ROUNDING = 1e-4
_OTHERWISE = "Compare held-out scores with hetero.compare."


def likelihood_ratio(small: Fit, large: Fit) -> pd.Series:
    """Tests a model against a larger one that contains it: the `statistic`, its `degrees` of freedom and `p_value`."""
    for fit in (small, large):
        _require_testable(fit)
    if not all(map(np.array_equal, small._tables.records, large._tables.records)):
        raise ModelError("The two fits are to different choices. Fit both to the same panel.")
    classes = [fit.settings["types"] if fit.method == "hs" else 1 for fit in (small, large)]
    if classes[0] != classes[1]:
        raise ModelError(
            f"Between numbers of latent classes the statistic is not chi-squared. {_OTHERWISE} Or use BIC."
        )
    degrees = large._likelihood_statistics["n_parameters"] - small._likelihood_statistics["n_parameters"]
    if degrees <= 0:
        raise ModelError("The second fit must have more parameters than the first. Give the smaller model first.")
    statistic = 2 * (large.log_likelihood / large._tables.weights[0] - small.log_likelihood / small._tables.weights[0])
    noise = 2 * np.hypot(*((fit.simulation_error or 0.0) / fit._tables.weights[0] for fit in (small, large)))
    if statistic < -max(3 * noise, _ROUNDING):
        raise ModelError(
            f"The larger model fits worse, by {-statistic / 2:.3g} in log likelihood. So it does not contain the "
            f"smaller one, or its search missed the optimum. {_OTHERWISE}"
        )
    p_value, *ends = chdtrc(degrees, np.maximum(statistic + noise * np.array([0, -2, 2]), 0))
    if not _is_nested(small, large):
        message = (
            f"The first model does not seem to be a special case of the second, which the test needs. {_OTHERWISE}"
        )
        warnings.warn(message, IdentificationWarning, stacklevel=2)
    if _random(large) - _random(small) and p_value > 0.01:
        message = "A spread of zero lies on a boundary, so the p value is too large: with one such spread, twofold."
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if ends[1] < 0.05 < ends[0]:
        message = f"Simulation error leaves the p value between {ends[1]:.3f} and {ends[0]:.3f}. Raise draws."
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    return pd.Series({"statistic": max(statistic, 0.0), "degrees": degrees, "p_value": p_value})


def _require_testable(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise ModelError(f"likelihood_ratio takes two fits, not {type(fit).__name__}.")
    if np.isnan(fit._likelihood_statistics["n_parameters"]):
        subject = "A fit with instruments" if fit.model.instruments else real_name(fit.method)
        raise ModelError(f"{subject} does not maximise a likelihood in a set number of parameters. {_OTHERWISE}")
    if is_weighted(fit._tables):
        raise ModelError("With unequal weights the statistic is not chi-squared. Use the fit's significance instead.")
    if not fit.converged:
        raise ModelError(f"The fit of '{fit.method}' did not converge, so its likelihood is no maximum.")


def _random(fit: Fit) -> set[str]:
    return set() if fit.method == "logit" else set(fit._tastes.encoding.random_names)


def _shapes(fit: Fit, terms: set[str]) -> dict[str, str]:
    """A bound or willingness-to-pay space makes a taste lognormal, though no option says so."""
    encoding = fit._tastes.encoding
    stated = per_random_term(encoding, "distributions", getattr(fit._estimator, "distributions", None), "normal")
    return {
        term: "lognormal" if f"{term}: mean of log" in fit.parameters.index else shape
        for term, shape in zip(encoding.random_names, stated, strict=True)
        if term in terms
    }


def _factors(fit: Fit) -> float:
    """How many the tastes' covariance may have."""
    is_full = any(name.startswith("correlation: ") for name in fit.parameters.index)
    return np.inf if is_full else fit.settings.get("factors", 0)


def _is_nested(small: Fit, large: Fit) -> bool:
    """The larger one's free terms reproduce the smaller one's, and it has all their slopes and random tastes."""
    free, offsets, slopes = [], [], []
    for fit in (small, large):
        encoding, tables = fit._tastes.encoding, fit._tables
        values = from_origin(encoding.attribute_values(tables), tables.market_starts, encoding.has_outside)
        values, fixed = values / encoding.scale, encoding.fixed_values[: len(encoding.terms)]
        free.append(values[:, np.isnan(fixed)])
        offsets.append(values @ np.nan_to_num(fixed))
        slopes.append(set(encoding.coefficient_names[len(encoding.terms) :]))
    wanted, offered = np.column_stack([free[0], offsets[0] - offsets[1]]), free[1]
    if not small._tastes.encoding.has_outside:
        starts = small._tables.market_starts
        wanted, offered = (own - np.repeat(own[starts[:-1]], np.diff(starts), axis=0) for own in (wanted, offered))
    left = wanted - offered @ np.linalg.lstsq(offered, wanted, rcond=None)[0]
    random = _random(small)
    is_alike = not random or all(small.settings.get(own) == large.settings.get(own) for own in ("space", "panel"))
    is_alike &= random <= _random(large) and _shapes(small, random) == _shapes(large, random)
    is_alike &= _factors(small) <= _factors(large)
    return is_alike and slopes[0] <= slopes[1] and bool(np.abs(left).max() < 1e-6)
