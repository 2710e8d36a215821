"""Smooth distributions on a grid: mixtures of normal bumps, whose width is chosen by held-out consumers."""

import numpy as np

from hetero.arrays import Array, distinct_rows
from hetero.compute.threads import in_parallel
from hetero.estimators.core.tuning import climb
from hetero.estimators.grids.mixing_weights import best_weights
from hetero.estimators.grids.npmle_region import MOST_LATTICE_TERMS, GridPoints, Normal
from hetero.likelihood.posterior import bayes

WIDTHS = (0.9, 0.7, 0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05)  # in the population's spreads
FOLDS = 5
ROUGH = 1e-3  # log likelihood per consumer
_CENTRE_SPACING = 0.9  # widths
_PLAUSIBLE = 0.02
_MOST_CENTRES = 1500
_MOST_SCATTERED_CENTRES = 512
_NEGLIGIBLE = 1e-80  # products of smaller numbers become subnormal, and slow


def bumps(points: GridPoints, normal: Normal, width: float, likelihoods: Array, counted: Array) -> Array | None:
    """(C, M) distributions on the points. None stands for a single point each, which is a width of zero.

    No bump is centred in a gap, where the (N, M) `likelihoods` of all `counted` consumers are far below their best.
    """
    if width == 0:
        return None
    standard = normal.standardised(points.tastes)
    if standard.shape[1] > MOST_LATTICE_TERMS:
        # A bump adds its own variance, so the centres lie closer together than the tastes.
        centres = standard[:: -(-len(standard) // _MOST_SCATTERED_CENTRES) | 1] * np.sqrt(max(1 - width**2, 0.01))
    else:
        plausible = (likelihoods >= _PLAUSIBLE * likelihoods.max(axis=1, keepdims=True))[counted].any(axis=0)
        centres = _occupied_cells(standard[plausible], _CENTRE_SPACING * width)
    return _normal_weights(points, standard, centres, width)


def _normal_weights(points: GridPoints, standard: Array, centres: Array, width: float) -> Array:
    log_base = points.log_volumes - 0.5 * (standard**2).sum(axis=1) / width**2
    weights = bayes(centres @ standard.T / width**2, log_base[None])[0]
    weights[weights < _NEGLIGIBLE] = 0.0
    return weights


def _occupied_cells(standard: Array, spacing: float) -> Array:
    while True:
        cells = np.round(standard / spacing)
        first = np.sort(distinct_rows(cells)[1])
        if len(first) <= _MOST_CENTRES:
            return cells[first] * spacing
        spacing *= 1.1


def usable_widths(points: GridPoints, normal: Normal) -> list[float]:
    """The widths at which a bump spreads over several points, widest first, and then zero."""
    standard = normal.standardised(points.tastes)
    dimensions = len(normal.mean)
    central = (_normal_weights(points, standard, np.zeros((1, dimensions)), width) for width in WIDTHS)
    enough = 2.2 ** min(dimensions, MOST_LATTICE_TERMS)
    return [*(width for width, bump in zip(WIDTHS, central, strict=True) if enough * (bump**2).sum() <= 1), 0.0]


def relative_likelihoods(logs: Array) -> tuple[Array, Array]:
    """(N, M) likelihoods, scaled to sum to one for each consumer, in place of the logs; and the scales' logs."""
    return bayes(logs, np.zeros((1, logs.shape[1])), overwrite=True)


def smoothed(likelihoods: Array, shapes: Array | None) -> Array:
    """(C, N) each consumer's likelihood under each bump."""
    if shapes is None:
        return np.ascontiguousarray(likelihoods.T)
    whole = np.empty((len(shapes), len(likelihoods)))
    pieces = 2 if likelihoods.size * len(shapes) > 1e7 else 1
    parts = zip(np.array_split(shapes, pieces), np.array_split(whole, pieces), strict=True)
    in_parallel(lambda part: np.matmul(part[0], likelihoods.T, out=part[1]), list(parts))
    return np.add(whole, _NEGLIGIBLE**2, out=whole)


def held_out_scores(logs: Array, points: GridPoints, normal: Normal, weights: Array, fold: Array) -> dict[float, float]:
    """By width: the log likelihood of each fold's consumers under the distribution that the others give."""
    likelihoods, scales = relative_likelihoods(logs)

    def score(width: float) -> float:
        components = smoothed(likelihoods, bumps(points, normal, width, likelihoods, fold >= 0))
        start = best_weights(components, weights, tolerance=100 * ROUGH).shares

        def held_out(left_out: int) -> float:
            shares = best_weights(components, weights * (fold != left_out), start, ROUGH).shares
            mixed = shares[shares > 0] @ components[shares > 0]
            return float(weights[fold == left_out] @ np.log(mixed[fold == left_out] + _NEGLIGIBLE**2))

        return sum(in_parallel(held_out, range(fold.max() + 1))) + float(weights @ scales)

    return climb(usable_widths(points, normal), score)
