"""The two halves of a step of the chains, before and after the likelihood. A consumer's chains are one tile."""

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import kernel
from hetero.compute.lanes import WIDTH, load, repeated, store
from hetero.own_draws.chains.approximation import Approximation
from hetero.own_draws.chains.layout import Loadings


@kernel
def kick_and_turn(w: Array, momentum: Array, force: Array, kick: Array, cosine: Array, sine: Array) -> None:
    """The `force` acts for a time `kick`. Then all move as they would in the approximation, which is on a circle."""
    dimensions = w.shape[1]
    for n in range(len(w)):
        time = load(kick, n)
        along = load(cosine, n)
        across = load(sine, n)
        for tile in range(n * dimensions, (n + 1) * dimensions):
            place = load(w, tile)
            speed = load(momentum, tile) + time * load(force, tile)
            store(w, tile, along * place + across * speed)
            store(momentum, tile, along * speed - across * place)


@kernel
def fill_index(normal: Approximation, loadings: Loadings, centre: Array, w: Array, z: Array, index: Array) -> None:
    """And `z`, from `w`."""
    n_wide = len(loadings.wide)
    reduced = np.empty((n_wide + 1, WIDTH))
    for n in range(len(w)):
        own_w = w[n]
        own_z = z[n]
        together = repeated(0.0)
        for d in range(len(own_w)):
            together += normal.direction[n, d] * load(own_w, d)
        store(reduced, n_wide, together)
        for g in range(n_wide):
            store(reduced, g, load(own_w, loadings.wide[g]))
        for d in range(len(own_w)):
            value = normal.mean[n, d] + normal.scale[n, d] * load(own_w, d)
            for g in range(n_wide + 1):
                value += normal.low[n, d, g] * load(reduced, g)
            store(own_z, d, value)
        for g in range(n_wide):
            store(reduced, g, load(own_z, loadings.wide[g]))
        own_index = index[n]
        for e in range(len(own_index)):
            value = centre[n, e] + loadings.spread[e] * load(own_z, loadings.column[e])
            for g in range(n_wide):
                value += loadings.on_wide[e, g] * load(reduced, g)
            store(own_index, e, value)


@kernel
def fill_force(
    normal: Approximation, loadings: Loadings, w: Array, z: Array, gradient: Array, force: Array, logs: Array
) -> None:
    """The slope of the log posterior in `w`, less the approximation's. It also adds the log prior to `logs`."""
    n_wide = len(loadings.wide)
    reduced = np.empty((n_wide + 1, WIDTH))
    for n in range(len(w)):
        own_w = w[n]
        own_z = z[n]
        own_gradient = gradient[n]
        slope = force[n]  # in z, until the last loop
        squares = repeated(0.0)
        for d in range(len(own_z)):
            value = load(own_z, d)
            squares += value * value
            store(slope, d, 0.0 - value)
        store(logs, n, load(logs, n) - 0.5 * squares)
        for e in range(len(own_gradient)):
            column = loadings.column[e]
            store(slope, column, load(slope, column) + loadings.spread[e] * load(own_gradient, e))
        for g in range(n_wide):
            total = load(slope, loadings.wide[g])
            for e in range(len(own_gradient)):
                total += loadings.on_wide[e, g] * load(own_gradient, e)
            store(slope, loadings.wide[g], total)
        for g in range(n_wide + 1):
            total = repeated(0.0)
            for d in range(len(own_z)):
                total += normal.low[n, d, g] * load(slope, d)
            store(reduced, g, total)
        together = load(reduced, n_wide)
        for d in range(len(own_z)):
            store(slope, d, normal.scale[n, d] * load(slope, d) + normal.direction[n, d] * together + load(own_w, d))
        for g in range(n_wide):
            store(slope, loadings.wide[g], load(slope, loadings.wide[g]) + load(reduced, g))
