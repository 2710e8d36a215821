"""Which consumers get defensive draws, and how many: those whose integrals the usual ones get most wrong."""

import numpy as np

from hetero.arrays import Array
from hetero.own_draws.integral import MOST_DEFENSIVE, Integral, draws_of_each

GROWTH = 4  # of anyone's draws, each time that they are too few
_TOLERATED_MISS = 0.04  # log likelihood, times the root of the consumers' number as a standard error of it is
_MENDED = 0.9  # of the simulation's variance, by one round of further draws
_DEARER = 2.0  # a defensive draw than a usual one


def defended(integral: Integral, parameters: Array, look: int) -> Integral:
    """With defensive draws for those whose posteriors the usual ones miss. The same integral if that hardly matters."""
    weights = integral.histories.design.weights
    missed = weights * integral.missed(parameters, look)
    tolerated = _TOLERATED_MISS * np.linalg.norm(weights)
    if missed.sum() <= tolerated:
        return integral
    order = np.argsort(missed)
    is_needy = np.zeros(len(missed), dtype=bool)
    is_needy[order] = np.cumsum(missed[order]) > tolerated / 4
    # A survey overlooks some. Where most consumers are in need, the others probably are too.
    if np.mean(is_needy | (integral.effort > 0)) > 0.5:
        is_needy = integral.effort == 0
    return integral.redrawn(integral.count, np.where(is_needy, GROWTH, integral.effort))


def with_more_draws(integral: Integral, variances: Array) -> Integral:
    """For those who cause most of the (N,) simulation's `variances` if that is much cheaper, or else for all."""
    costs = _costs(integral, integral.count, integral.effort)
    worth = variances / costs * (integral.draws < MOST_DEFENSIVE)
    order = np.argsort(-worth)
    mended = np.cumsum(variances[order])
    needy = order[: np.searchsorted(mended, _MENDED * mended[-1]) + 1]
    effort = integral.effort.copy()
    effort[needy] = GROWTH * np.maximum(effort[needy], 1)
    if worth[needy].all() and _costs(integral, integral.count, effort).sum() < GROWTH / 2 * costs.sum():
        return integral.redrawn(integral.count, effort)
    return integral.redrawn(GROWTH * integral.count)


def work(integral: Integral, count: int | None = None) -> float:
    """Of one evaluation with its Hessian, in units of one offer at one draw. Another `count` may be supposed."""
    return float(_costs(integral, count or integral.count, integral.effort).sum())


def _costs(integral: Integral, count: int, effort: Array) -> Array:
    """(N,) each consumer's part of the work."""
    normals = integral.normals
    for_each_draw = np.diff(integral.histories.offer_starts) + 10 * normals.dimensions + len(normals.row) ** 2 / 40
    return normals.n_components * draws_of_each(count, effort) * np.where(effort > 0, _DEARER, 1.0) * for_each_draw
