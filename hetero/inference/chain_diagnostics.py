"""Rank-normalised split R-hat and effective sample sizes (Vehtari, Gelman, Simpson, Carpenter and Buerkner, 2021).

Draws are (chains, draws, quantities). ArviZ computes the same, but is too heavy to be needed by every fit.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.compute.clock import late_import

_TAILS = (0.05, 0.95)


def diagnose(draws: Array, names: list[str]) -> pd.DataFrame:
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]])
    bulk = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    with np.errstate(divide="ignore", invalid="ignore"):  # a chain that never moves gives NaN, which fails every test
        tails = [_effective(1.0 * (split <= cut)) for cut in np.quantile(draws, _TAILS, axis=(0, 1))]
        columns = {"r_hat": np.maximum(_r_hat(bulk), _r_hat(folded)), "ess_bulk": _effective(bulk)}
    return pd.DataFrame(columns | {"ess_tail": np.minimum(*tails)}, pd.Index(names, name="parameter"))


def _normal_scores(draws: Array) -> Array:
    ranks = late_import("scipy.stats").rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Within the chains, and the estimate of the posterior's that also counts how the chains differ."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    between = draws.mean(axis=1).var(axis=0, ddof=1)
    return within, draws.var(axis=1).mean(axis=0) + between


def _r_hat(draws: Array) -> Array:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _effective(draws: Array) -> Array:
    """Autocorrelations are summed in pairs for as long as those are positive, each at most the last (Geyer, 1992)."""
    chains, length, _ = draws.shape
    fft = late_import("scipy.fft")
    spectrum = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    within, total = _variances(draws)
    correlations = 1 - (within - fft.irfft(spectrum.mean(axis=0), axis=0)[:length] / length) / total
    correlations[0] = 1.0
    evens, odds = (correlations[first : 2 * ((length - 1) // 2) : 2] for first in (0, 1))
    counted = np.logical_and.accumulate(evens + odds > 0)
    counted[-1] = False
    time = 2 * (np.minimum.accumulate(evens + odds) * counted).sum(axis=0) - 1
    time += np.maximum(evens[counted.sum(axis=0), np.arange(len(time))], 0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))
