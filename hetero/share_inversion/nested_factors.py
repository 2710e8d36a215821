"""`factors.py` under nests: the same logit within each group of a choice set's rows, and then one among its groups.

Here a cell is a group as one profile sees it, so arrays by cell and type are (G, V * P, M): see `groups.py`. Mean
utilities and counts still come and go as (T, J), by market. That is all that habit needs.

This is `choice_rule.nested_logit`, rearranged for speed, and is tested against it.
"""

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.compiled import exp, kernel, log
from hetero.likelihood.choice_rule import NestedChoice
from hetero.likelihood.type_table import Table
from hetero.share_inversion.factors import Factors, Probabilities
from hetero.share_inversion.groups import Groups

_SMALLEST_SHARE = 1e-100


class NestedFactors(Factors):
    """The types' factors include the design's effects. In a sharp nest, either alone could underflow."""

    def __init__(self, groups: Groups, table: Table) -> None:
        self.groups = groups
        self.nests = groups.nests(table.types[0])
        self.softness = 1 - self.nests.rho[groups.nest, None]
        """(G, 1) one less rho."""
        block = groups.block(self.nests.rho)
        super().__init__(block, table, block.sets.effects)

    @cached_property
    def sharpness(self) -> Array:  # type: ignore[override]  # mypy takes a cached property for read-only
        return self.groups.sharpest(self.nests.rho)

    @cached_property
    def sharp_choices(self) -> Array:
        return self.groups.by_market(self.groups.choices / self.softness)

    def at(self, mean_utilities: Array) -> "NestedProbabilities":
        return NestedProbabilities(self, mean_utilities)

    def laid_out(self, values: Array) -> Array:
        return self.groups.laid_out(values)

    def log_likelihood(self, at: Probabilities) -> Array:
        assert isinstance(at, NestedProbabilities)
        log_denominators = self.groups.rivals.replaced(at.log_totals, at.rival_log_totals - at.rival_log_shares)
        return self._histories(log_denominators, self.laid_out(at.mean_utilities) / self.softness)


class NestedProbabilities(Probabilities):
    """`odds`, `totals` and `mean` are those within the groups. Only `Rivals` need the step among groups."""

    factors: NestedFactors

    def __init__(self, factors: NestedFactors, mean_utilities: Array) -> None:
        groups = self._groups = factors.groups
        rivals = self._rivals = groups.rivals
        self.factors = factors
        self.mean_utilities = mean_utilities
        sharpened = (groups.laid_out(mean_utilities) - groups.anchor) / factors.softness
        self._largest = sharpened.max(axis=1)[:, None, None]
        self.odds = np.exp(sharpened - self._largest[:, 0])
        self.totals = factors.summed(self.odds)
        # These are (R, P, M).
        self._softness = factors.softness[rivals.padded_set, None]
        self.rival_log_totals = np.log(rivals.of(self.totals)) + rivals.of(factors.shift)
        self.rival_log_totals += self._largest[rivals.padded_set]
        self._shares = self._softness * self.rival_log_totals
        self._logsums = _among_groups(self._shares, rivals.starts)

    @property
    def log_totals(self) -> Array:
        return np.log(self.totals) + self.factors.shift + self._largest

    @property
    def rival_log_shares(self) -> Array:
        return self._softness * self.rival_log_totals - self._logsums[self._rivals.of_set]

    @cached_property
    def denominators(self) -> Array:
        shares = np.maximum(self._shares, _SMALLEST_SHARE)
        return self._rivals.replaced(self.totals, self._rivals.of(self.totals) / shares)

    @cached_property
    def to_probabilities(self) -> Array:
        return 1.0 / self.denominators

    def _expected(self, made: Array) -> Array:
        return self._shares * self._rivals.totals(made)

    def _overall(self, means: Array) -> Array:
        return self._rivals.totals(self._shares * means)

    def expected(self, made: Array) -> Array:
        return self._rivals.replaced(made, self._expected(self._rivals.of(made)))

    def overall(self, means: Array) -> Array:
        return self._rivals.replaced(means, self._overall(self._rivals.of(means)))

    def pull(self, made: Array) -> Array:
        of_rivals = self._rivals.of(made)
        return self._rivals.replaced(made, of_rivals + self._softness * (self._expected(of_rivals) - of_rivals))

    def drag(self, change: Array) -> Array:
        means = self.mean(change)
        of_rivals = self._rivals.of(means)
        return self._rivals.replaced(means, (1 / self._softness - 1) * of_rivals + self._overall(of_rivals))

    def mean(self, values: Array) -> Array:
        return super().mean(self._groups.laid_out(values))

    def counts(self, mass: Array) -> Array:
        return self._groups.by_market(super().counts(mass))

    def sharp_counts(self, mass: Array) -> Array:
        return self._groups.by_market(super().counts(mass) / self.factors.softness)

    def rise(self, mass: Array, step: Array) -> Array:
        moved = self.factors.at(self.mean_utilities + step)
        of_rivals = (moved._logsums - self._logsums)[self._rivals.of_set]
        rises = self._rivals.replaced(moved.log_totals - self.log_totals, of_rivals)
        return np.bincount(self._groups.market, np.einsum("gpm,gpm->g", mass, rises))

    def jacobian(self, counts: Array, sizes: Array) -> Array:
        """(T, J, J) for agents who each stand for a type or a profile. Their choices and sizes are by group."""
        groups = self._groups
        weights = groups.summed(sizes)
        within = groups.by_set(counts / _nonzero(sizes)[:, None])
        probabilities = groups.by_set(counts) / _nonzero(weights)[:, None]
        choice = NestedChoice(self.factors.nests, probabilities, within, np.empty(0))
        return groups.markets.summed(choice.jacobian(weights))


@kernel
def _among_groups(inclusive: Array, starts: Array) -> Array:
    """In place on (R, P, M): from inclusive values to the groups' shares of their sets. Returns the sets' logsums."""
    n_groups, n_profiles, n_types = inclusive.shape
    n_agents = n_profiles * n_types
    by_agent = inclusive.reshape(n_groups, n_agents)
    logsums = np.empty((len(starts) - 1, n_agents))
    total = np.empty(n_agents)
    for s in range(len(logsums)):
        top = logsums[s]
        values = by_agent[starts[s] : starts[s + 1]]
        for a in range(n_agents):
            top[a] = values[0, a]
        for g in range(1, len(values)):
            for a in range(n_agents):
                top[a] = values[g, a] if values[g, a] > top[a] else top[a]
        total[:] = 0.0
        for g in range(len(values)):
            for a in range(n_agents):
                values[g, a] = exp(values[g, a] - top[a])
                total[a] += values[g, a]
        for g in range(len(values)):
            for a in range(n_agents):
                values[g, a] /= total[a]
        for a in range(n_agents):
            top[a] += log(total[a])
    return logsums.reshape(len(logsums), n_profiles, n_types)


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes == 0, 1.0, sizes)
