"""The nested logit of `choice_rule`, in one pass over the alternatives however many nests there are."""

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, log


@kernel
def fill_nested_choice(
    utilities: Array, codes: Array, rho: Array, probabilities: Array, within: Array, logsums: Array
) -> None:
    """From (T, J, A) utilities. A row whose code is negative is padding, and is left as it is."""
    n_markets, width, n_agents = utilities.shape
    best = np.empty((len(rho), n_agents))
    sums = np.empty((len(rho), n_agents))
    top = np.empty(n_agents)
    total = np.empty(n_agents)
    for t in range(n_markets):
        best[:] = -np.inf
        sums[:] = 0.0
        top[:] = -np.inf
        total[:] = 0.0
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                for i in range(n_agents):
                    best[h, i] = utilities[t, j, i] if utilities[t, j, i] > best[h, i] else best[h, i]
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                sharpness = 1 / (1 - rho[h])
                for i in range(n_agents):
                    within[t, j, i] = exp((utilities[t, j, i] - best[h, i]) * sharpness)
                    sums[h, i] += within[t, j, i]
        # From here on, `best` holds each nest's inclusive value, and then its odds.
        for h in range(len(rho)):
            if sums[h, 0] != 0:
                for i in range(n_agents):
                    best[h, i] += (1 - rho[h]) * log(sums[h, i])
                    top[i] = best[h, i] if best[h, i] > top[i] else top[i]
        for h in range(len(rho)):
            if sums[h, 0] != 0:
                for i in range(n_agents):
                    best[h, i] = exp(best[h, i] - top[i])
                    total[i] += best[h, i]
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                for i in range(n_agents):
                    within[t, j, i] /= sums[h, i]
                    probabilities[t, j, i] = within[t, j, i] * best[h, i] / total[i]
        for i in range(n_agents):
            logsums[t, i] = top[i] + log(total[i])
