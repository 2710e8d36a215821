"""The public `likelihood_ratio`."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from hetero.comparison.special_cases import (
    frees_rho,
    n_classes,
    offers_differ,
    random_terms,
    terms_at_bounds,
    why_not_nested,
)
from hetero.data.tables import Tables
from hetero.errors import ApproximationWarning, IdentificationWarning, ModelError, listing
from hetero.model.model import inverts_shares
from hetero.results.answers.statistics import is_weighted
from hetero.results.fit import Fit

_ROUNDING = 1e-4
_BY_OFFERS = 2.0  # how far another index of the first purchases' offers may lower the statistic
_OTHERWISE = "Compare held-out scores with hetero.compare."


def likelihood_ratio(small: Fit, large: Fit) -> pd.Series:
    """Tests a model against a larger one that contains it.

    Parameters
    ----------
    small, large : Fit
        Fits to the same choices, by maximum likelihood. A test of habit also counts the parameters of first purchases.

    Returns
    -------
    pandas.Series
        The `statistic`, its `degrees` of freedom and the `p_value`. If the models are not nested, a warning says why
        and the p value is NaN.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> small = hetero.Logit().fit(hetero.Model("x1 + price"), simulation.panel)
    >>> large = hetero.Logit().fit(hetero.Model("x1 + x2 + price"), simulation.panel)
    >>> hetero.likelihood_ratio(small, large)[["degrees", "p_value"]].round(2).tolist()
    [1.0, 0.0]
    """
    for fit in (small, large):
        _require_testable(fit)
    if not _have_same_choices(small._tables, large._tables):
        raise ModelError("The two fits are to different choices. Fit both to the same panel.")
    if n_classes(small) != n_classes(large):
        raise ModelError(
            f"Between numbers of latent classes the statistic is not chi-squared. {_OTHERWISE} Or use BIC."
        )
    degrees = large._likelihood_statistics["n_parameters"] - small._likelihood_statistics["n_parameters"]
    if degrees <= 0:
        raise ModelError("The second fit must have more parameters than the first. Give the smaller model first.")
    statistic = 2 * (large.log_likelihood / large._tables.weights[0] - small.log_likelihood / small._tables.weights[0])
    noise = 2 * np.hypot(*((fit.simulation_error or 0.0) / fit._tables.weights[0] for fit in (small, large)))
    is_rough = offers_differ(small, large)
    if statistic < -max(3 * noise, _BY_OFFERS if is_rough else _ROUNDING):
        raise ModelError(
            f"The larger model fits worse, by {-statistic / 2:.3g} in log likelihood. So it does not contain the "
            f"smaller one, or its search missed the optimum. {_OTHERWISE}"
        )
    if reason := why_not_nested(small, large):
        message = (
            f"The models are not nested: {reason}. So there is no p value, which needs the first to be a special case "
            f"of the second. {_OTHERWISE}"
        )
        warnings.warn(message, IdentificationWarning, stacklevel=2)
        return pd.Series({"statistic": max(statistic, 0.0), "degrees": degrees, "p_value": np.nan})
    p_value, highest, lowest = chdtrc(degrees, np.maximum(statistic + noise * np.array([0, -2, 2]), 0))
    if large._specification.shapes and random_terms(large) - random_terms(small) and p_value > 0.01:
        message = "A spread of zero lies on a boundary, so the p value is too large: with one such spread, twofold."
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if frees_rho(small, large) and p_value > 0.01:
        message = "A rho of zero lies on a boundary, so the p value is too large: with one such rho, twofold."
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if is_rough and p_value > 0.001:
        message = (
            "Each model sums its own terms to the offers of first purchases, so the first is only nearly a special "
            "case of the second, and the p value is a rough guide. The added terms' significance needs no such care."
        )
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if held := terms_at_bounds(small) or terms_at_bounds(large):
        message = f"A class's taste for {listing(held)} is at its bound, so the p value is a rough guide. {_OTHERWISE}"
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    if lowest < 0.05 < highest:
        message = f"Simulation error leaves the p value between {lowest:.3f} and {highest:.3f}. Raise draws."
        warnings.warn(message, ApproximationWarning, stacklevel=2)
    return pd.Series({"statistic": max(statistic, 0.0), "degrees": degrees, "p_value": p_value})


def _have_same_choices(first: Tables, second: Tables) -> bool:
    if (first.outside is None) != (second.outside is None):
        return False
    names = ("consumer", "market", "row", "times")
    same_records = all(np.array_equal(getattr(first.records, name), getattr(second.records, name)) for name in names)
    return same_records and np.array_equal(first.market_starts, second.market_starts)


def _require_testable(fit: Fit) -> None:
    if not isinstance(fit, Fit):
        raise ModelError(f"likelihood_ratio takes two fits, not {type(fit).__name__}.")
    if np.isnan(fit._likelihood_statistics["n_parameters"]):
        subject = "A fit with instruments" if inverts_shares(fit.model) else fit._info.title
        raise ModelError(f"{subject} does not maximise a likelihood in a set number of parameters. {_OTHERWISE}")
    if fit.model.cluster is not None or fit.model.instruments is not None:
        raise ModelError(
            "With shocks that consumers share, the statistic is not chi-squared. Use the fit's significance instead."
        )
    if is_weighted(fit._tables):
        raise ModelError("With unequal weights the statistic is not chi-squared. Use the fit's significance instead.")
    if not fit.converged:
        raise ModelError(f"The fit of '{fit.method}' did not converge, so its likelihood is no maximum.")
