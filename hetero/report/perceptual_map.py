"""The public `perceptual_map`."""

import numpy as np

from hetero.blp.fit import GMMFit
from hetero.errors import ModelError
from hetero.files.picture import Picture, picture
from hetero.report.figures import plain
from hetero.results.fit import Fit
from hetero.runs.registry import colour


def has_factors(fit: Fit) -> bool:
    """A mixed logit's factors do not count: its parameters are correlations with them, and no positions."""
    return isinstance(fit, GMMFit) and fit._specification.n_factors > 0


def perceptual_map(fit: Fit) -> Picture:
    """Each brand at its loadings on the first two factors.

    Parameters
    ----------
    fit : Fit
        By `BLP(factors=...)`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import hetero
    >>> import numpy as np
    >>> import pandas as pd
    >>> generator = np.random.default_rng(0)
    >>> prices = generator.uniform(1, 3, (60, 3))  # weeks x brands
    >>> tastes = np.array([[1.4, 0.0], [0.8, 1.0], [-0.9, 0.6]]) @ generator.normal(size=(2, 2000))
    >>> odds = np.exp((generator.normal(2, 0.01, prices.shape) - 2 * prices)[:, :, None] + tastes)
    >>> shares = (odds / (1 + odds.sum(axis=1, keepdims=True))).mean(axis=2)
    >>> week, brand = np.indices(prices.shape).reshape(2, -1)
    >>> products = pd.DataFrame({"market": week, "product": brand, "price": prices.ravel(), "share": shares.ravel()})
    >>> for first, second in np.ndindex(3, 3):  # each brand's share follows each brand's price
    ...     products[f"z{first}{second}"] = (brand == first) * np.exp(-prices[week, second])
    >>> model = hetero.Model("price + C(product)", "C(product)", price="price", instruments="z*")
    >>> fit = hetero.BLP(factors=2, starts=1).fit(model, hetero.Aggregate(products))
    >>> [label.get_text() for label in hetero.perceptual_map(fit).axes[0].texts]
    ['0', '1', '2']
    """
    if not isinstance(fit, Fit) or not has_factors(fit):
        raise ModelError("A perceptual map needs a fit by hetero.BLP(factors=2).")
    rows = fit.parameters
    terms = [term for term in fit._tastes.encoding.terms if f"factor 1: {term}" in rows.index]
    across, up = (rows.reindex([f"factor {number}: {term}" for term in terms]).fillna(0.0) for number in (1, 2))
    figure = picture(6.0, 5.6)
    axis = figure.subplots()
    for line in (axis.axhline, axis.axvline):
        line(0, color="#BBBBBB", linewidth=0.8, zorder=0)
    yerr, xerr = (np.nan_to_num(1.96 * loadings["std_error"].to_numpy(), posinf=0.0) for loadings in (up, across))
    axis.errorbar(across["estimate"], up["estimate"], yerr, xerr, "o", color=colour(fit.method), elinewidth=0.9)
    is_vague = np.isinf(across["std_error"].to_numpy() + up["std_error"].to_numpy())
    for term, x, y, vague in zip(terms, across["estimate"], up["estimate"], is_vague, strict=True):
        brand = term.partition("[")[2].removesuffix("]") + (" (not determined)" if vague else "")
        axis.annotate(brand, (x, y), (5, 5), textcoords="offset points", fontsize=10, parse_math=False)
    axis.set_aspect("equal", "datalim")
    axis.margins(0.12)
    axis.set(xlabel="factor 1", ylabel="factor 2")
    status = " (see the fit's warnings)" if fit.warnings else ""
    if not fit.converged:
        status = " (NOT CONVERGED)"
    axis.set_title(
        f"Perceptual map, with 95% intervals{status}\nThe same households like brands that lie in one direction.\n"
        "The farther out a brand lies, the more tastes for it differ.",
        fontsize=10,
    )
    plain(axis)
    return figure
