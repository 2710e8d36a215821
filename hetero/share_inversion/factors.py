"""Choice probabilities of all markets at any mean utilities, with no exponential of their size.

exp(utility) = profile factor (T, J, P) x type factor (T, J, M) x exp(mean utility) (T, J). Only the last changes while
shares are inverted. A cell is a market as one profile sees it; arrays by cell and type are (T, P, M).

This is `choice_rule.logit`, rearranged for speed, and is tested against it.
"""

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.likelihood.shared_path import SharedBlock
from hetero.likelihood.type_table import Table


class Exponentials:
    sharpness: Array | float = 1.0  # (T, J) under nests, a bound on the slope of a row's log share in its utility

    def __init__(self, by_profile: Array, by_type: Array) -> None:
        self.by_profile = by_profile
        self.by_type = by_type
        self._fewer_profiles = by_profile.shape[2] <= by_type.shape[2]

    def at(self, mean_utilities: Array) -> "Probabilities":
        return Probabilities(self, mean_utilities)

    def summed(self, values: Array) -> Array:
        """(T, P, M) the sum over a market's rows of both factors times `values` (T, J)."""
        if self._fewer_profiles:
            return transposed(self.by_profile * values[:, :, None]) @ self.by_type
        return transposed(self.by_profile) @ (self.by_type * values[:, :, None])

    def spread(self, by_cell: Array) -> Array:
        """(T, J) the transpose of `summed`."""
        if self._fewer_profiles:
            return np.einsum("tjp,tjp->tj", self.by_type @ transposed(by_cell), self.by_profile)
        return np.einsum("tjm,tjm->tj", self.by_profile @ by_cell, self.by_type)


class Factors(Exponentials):
    """Types that are assigned become part of the consumers' profiles, which leaves a single type of zeros."""

    def __init__(self, block: SharedBlock, table: Table, effects: Array | None = None) -> None:
        design = block.design
        self.block = block
        self.cells = block.cells
        self.table = table
        self.tastes = table.types[:, : design.n_terms]
        self.moves = design.demographic_shifts(table.types[0])
        if table.assigned is not None:
            self.cells = block.cells_for(np.column_stack([design.traits, table.assigned]))
            self.moves = self.moves + self.tastes[table.assigned]
            self.tastes = np.zeros((1, design.n_terms))
        by_type, type_shift = block.sets.factors(self.tastes, effects)
        by_profile, profile_shift = block.sets.factors(self.moves[self.cells.members])
        if (offers := block.sets.offers) is not None:  # each variant of a set acts as further profiles
            by_profile = (transposed(offers)[:, :, :, None] * by_profile[:, :, None]).reshape(*by_type.shape[:2], -1)
            profile_shift = np.tile(profile_shift, block.sets.n_variants)
        self.shift = profile_shift[:, :, None] + type_shift[:, None, :]
        super().__init__(by_profile, by_type)

    @cached_property
    def sharp_choices(self) -> Array:
        """(T, J) the weighted choices of each row. Under nests, each counts by its sharpness."""
        return (self.block.design.weights @ self.block.choices).reshape(self.by_type.shape[:2])

    def to_consumers(self, by_cell: Array) -> Array:
        """(N, M) summed over each consumer's choice occasions."""
        return self.cells.exposure.to_consumers(by_cell.reshape(-1, by_cell.shape[2]))

    def to_cells(self, by_consumer: Array) -> Array:
        return self.cells.exposure.to_cells(by_consumer).reshape(self.shift.shape)

    def laid_out(self, values: Array) -> Array:
        """(T, J) values by the rows of `block`."""
        return values

    def log_likelihood(self, at: "Probabilities") -> Array:
        """(N, M) of each consumer's whole history under each type."""
        return self._histories(np.log(at.totals) + self.shift, at.mean_utilities)

    def _histories(self, log_denominators: Array, mean_utilities: Array) -> Array:
        block = self.block
        logs = block.chosen_terms @ self.tastes.T - self.to_consumers(log_denominators)
        chosen = block.choices @ mean_utilities.ravel() + (block.chosen_terms * self.moves).sum(axis=1)
        return logs + chosen[:, None]


class Probabilities:
    """At mean utilities (T, J). `mass` and `made` are always numbers of choices by cell and type.

    Under nests a market has several cells, one for each nest. `expected`, `overall` and `pull` then pass between them,
    and here they have nothing to do.
    """

    def __init__(self, factors: Exponentials, mean_utilities: Array) -> None:
        self.factors = factors
        self.mean_utilities = mean_utilities
        self.odds = np.exp(mean_utilities)
        self.totals = factors.summed(self.odds)

    @cached_property
    def reciprocals(self) -> Array:
        return 1.0 / self.totals

    @property
    def denominators(self) -> Array:
        """(T, P, M) a row's probability is its factors times its odds, over these."""
        return self.totals

    @property
    def to_probabilities(self) -> Array:
        """One over the `denominators`."""
        return self.reciprocals

    def expected(self, made: Array) -> Array:
        """The choices that were `made` in each market, divided among its cells as the model predicts."""
        return made

    def overall(self, means: Array) -> Array:
        """Means over the whole market, from those within its cells."""
        return means

    def pull(self, made: Array) -> Array:
        """The slope of these choices' log probabilities in a row's utility is sharpness x (its choices - `counts` of
        this)."""
        return made

    def drag(self, change: Array) -> Array:
        """(T, P, M) a `change` (T, J) in utility moves a row's log probability by sharpness x its own, less this."""
        return self.mean(change)

    def rise(self, mass: Array, step: Array) -> Array:
        """(T,) of the summed logsums, after a step in the mean utilities."""
        ratios = self.factors.summed(np.exp(self.mean_utilities + step)) * self.reciprocals
        return np.einsum("tpm,tpm->t", mass, np.log(ratios))

    def mean(self, values: Array) -> Array:
        """(T, P, M) the expected value, over the row that is chosen, of `values` (T, J)."""
        return self.factors.summed(self.odds * values) * self.reciprocals

    def counts(self, mass: Array) -> Array:
        """(T, J) expected choices of each row."""
        return self.factors.spread(mass * self.reciprocals) * self.odds

    def sharp_counts(self, mass: Array) -> Array:
        """The same, each times its sharpness."""
        return self.counts(mass)

    def counts_by_type(self, mass: Array) -> Array:
        """(T, J, M)."""
        counts = self.factors.by_profile @ (mass * self.reciprocals)
        counts *= self.factors.by_type
        counts *= self.odds[:, :, None]
        return counts

    def counts_by_profile(self, mass: Array) -> Array:
        """(T, J, P)."""
        ratios = transposed(mass * self.reciprocals)
        if ratios.shape[1] == 1:
            return self.factors.by_profile * (self.factors.by_type * self.odds[:, :, None]) * ratios
        counts = self.factors.by_type @ ratios
        counts *= self.factors.by_profile
        counts *= self.odds[:, :, None]
        return counts
