"""Slopes in the rho of the first purchase, the one nesting parameter that is searched for beside the effects.

To first order, a rise in rho does what a move in utility by the log of the probability within the nest does. So each
slope in it is a sum of slopes in utility, weighted by those logs.
"""

import numpy as np
from scipy.special import softmax

from hetero.arrays import Array
from hetero.share_inversion.factors import Exponentials, Probabilities
from hetero.share_inversion.nested_factors import NestedProbabilities


class FirstNests:
    """The groups that hold the products where the state is unseen. Every sum counts by their sharpness."""

    def __init__(self, at: Probabilities) -> None:
        assert isinstance(at, NestedProbabilities)
        factors = at.factors
        groups = factors.groups
        self.term = groups.rho_terms[groups.first_nest]
        self._at = at
        self._sharpness = 1 / (1 - factors.nests.rho[groups.first_nest])
        self._is_first = groups.nest == groups.first_nest
        self._n_profiles = len(factors.cells.members)  # each has just its first variant
        by_profile = factors.by_profile[self._is_first, :, : self._n_profiles]
        by_type = factors.by_type[self._is_first]
        self._logs = [_log(factor) for factor in (by_profile, by_type, at.odds[self._is_first])]
        self._within = Exponentials(by_profile, by_type).at(self._logs[2])

    def expected(self, mass: Array, values: Array | None = None) -> float:
        """The sum of the logs over the choices that a (G, V * P, M) `mass` makes, each times its row's (T, J) value."""
        of_profile, of_type, of_row = self._logs
        within = self._within
        mass = mass[self._is_first, : self._n_profiles]
        by_row = np.ones(of_row.shape) if values is None else self._at.factors.laid_out(values)[self._is_first]
        # The log of a probability is a sum of parts by profile, type, row and cell.
        summed = (within.counts_by_profile(mass) * of_profile).sum(axis=2)
        summed += (within.counts_by_type(mass) * (of_type + of_row[:, :, None])).sum(axis=2)
        summed -= within.counts(mass * np.log(within.totals))
        return self._sharpness * float((by_row * summed).sum())

    def of_choices(self, by_type: Array, posterior: Array | None) -> float:
        """The same over the choices that were made, with each consumer's (N, M) weights on the types.

        The fixed grid also gives the `posterior` with which it predicts each choice. Of the consumer's weights, that
        part goes to the types by their credit for the choice.
        """
        at = self._at
        block = at.factors.block
        design = block.design
        group, row = np.divmod(block.choice_rows, block.sets.width)
        is_first = self._is_first[group]
        group = group[is_first]
        row = row[is_first]
        consumer = design.choice_consumer[is_first]
        profile = at.factors.cells.profile[consumer]

        place = np.cumsum(self._is_first)[group] - 1
        of_profile, of_type, of_row = self._logs
        logs = of_type[place, row] + (of_profile[place, row, profile] + of_row[place, row])[:, None]
        logs -= np.log(at.totals[group, profile])
        weights = by_type[consumer]
        if posterior is not None:
            log_shares = np.log(at.totals[group, profile] / at.denominators[group, profile])
            credit = softmax(_log(posterior[consumer]) + logs + log_shares, axis=1)
            weights = weights + design.weights[consumer, None] * (credit - posterior[consumer])
        return self._sharpness * float(design.choice_count[is_first] @ (weights * logs).sum(axis=1))


def _log(values: Array) -> Array:
    """Finite, since padding and underflow leave zeros."""
    return np.log(np.maximum(values, 1e-300))
