"""`factors.py` under nests: the same logit within each group of a choice set's rows, and then one among its groups.

A *group* is a nest in a choice set, or the set's rows that are in none, whose rho is zero. Each of the G groups is a
choice set of its own, in which utility is multiplied by the sharpness 1 / (1 - rho). So here a cell is a group as one
profile sees it, and arrays by cell and type are (G, P, M). Arrays by row still come and go as (T, J), by market. That
is all that habit needs: its several sets for a market are just more groups.

This is `choice_rule.nested_logit`, rearranged for speed, and is tested against it.
"""

import numpy as np
from scipy import sparse

from hetero.arrays import Array, first_of_each, order_by, segment_ids, starts_of
from hetero.caching import cached_property
from hetero.compute.compiled import exp, kernel, log
from hetero.likelihood.choice_rule import NestedChoice, Nests
from hetero.likelihood.shared_path import PaddedSets, SharedBlock
from hetero.likelihood.type_table import Table
from hetero.model.design import Design
from hetero.model.rule import ALONE
from hetero.share_inversion.factors import Factors, Probabilities
from hetero.share_inversion.markets import Markets

_SMALLEST_SHARE = 1e-100


class Groups:
    """Those of a design's S choice sets."""

    def __init__(self, design: Design, markets: Markets) -> None:
        rule = design.rule
        assert rule is not None
        self.markets = markets
        self.first_nest = rule.first_nest
        self.sets = PaddedSets(design)
        self.rho_terms = design.n_terms - rule.n_terms + np.maximum(rule.rho_of_nest, 0)
        n_nests = len(rule.rho_of_nest)
        self._row_nest = np.where(rule.nest == ALONE, n_nests, rule.nest)
        self._codes = self.sets.padded(self._row_nest + 1).astype(np.int64) - 1

        pairs, group = np.unique(segment_ids(design.set_starts) * (n_nests + 1) + self._row_nest, return_inverse=True)
        self.of_set, self.nest = np.divmod(pairs, n_nests + 1)  # by group
        self.starts = starts_of(np.bincount(self.of_set))  # of each set's groups
        self._members = sparse.csr_array((np.ones(len(pairs)), np.arange(len(pairs)), self.starts))
        sizes = np.bincount(group)
        new_row = np.argsort(np.argsort(group, kind="stable"))
        regrouped = _regrouped(design, new_row, starts_of(sizes))
        self._unsharpened = SharedBlock(regrouped, PaddedSets(regrouped))
        self._latest = (np.zeros(n_nests + 1), self._unsharpened)

        self._place = self._unsharpened.sets.padded_row[new_row]
        # Padding repeats a row of its group, so that it is never the largest.
        self._source = np.repeat(markets.padded_row[first_of_each(group), None], sizes.max(), axis=1)
        self._source.ravel()[self._place] = markets.padded_row
        self.anchor = self.laid_out(markets.sets.padded(markets.design.effects))
        self.choices = (design.weights @ self._unsharpened.choices).reshape(self._source.shape)

    def rho_of(self, tastes: Array) -> Array:
        """(..., nests + 1) from (..., K or more). The last is for the rows in no nest."""
        return np.insert(tastes[..., self.rho_terms], len(self.rho_terms), 0.0, axis=-1)

    def nests(self, tastes: Array) -> Nests:
        """Of the padded choice sets."""
        return Nests(self._codes, self.rho_of(tastes))

    def sharpest(self, rho: Array) -> Array:
        """(T, J) each row's largest sharpness in its market's sets, and at least one."""
        largest = np.zeros(len(self.markets.sets.attributes))
        np.maximum.at(largest, self.markets.padded_row, rho[self._row_nest])
        return 1 / (1 - largest.reshape(-1, self.sets.width))

    def block(self, rho: Array) -> SharedBlock:
        """With utility times its sharpness. Only a first purchase's rho changes during a search."""
        latest_rho, block = self._latest
        if not np.array_equal(rho, latest_rho):
            design = self._unsharpened.design
            sharpness = np.repeat(1 / (1 - rho[self.nest]), np.diff(design.set_starts))
            attributes = design.attributes * sharpness[:, None]
            design = design._replace(attributes=attributes, effects=design.effects * sharpness)
            block = SharedBlock(design, PaddedSets(design))
            block.cells = self._unsharpened.cells
            block.choices = self._unsharpened.choices
            self._latest = (rho, block)
        return block

    def laid_out(self, by_market: Array) -> Array:
        """(G, rows of a group) from (T, J)."""
        return by_market.ravel()[self._source]

    def by_market(self, by_group: Array) -> Array:
        """(T, J) summed from (G, rows of a group)."""
        return self.markets.padded_sums(by_group.ravel()[self._place])

    def by_set(self, by_group: Array) -> Array:
        """(S, J, A) from (G, rows of a group, A)."""
        padded = np.zeros((self._codes.size, by_group.shape[2]))
        padded[self.sets.padded_row] = by_group.reshape(-1, by_group.shape[2])[self._place]
        return padded.reshape(*self._codes.shape, -1)

    def summed(self, by_cell: Array) -> Array:
        """(S, ...) over each set's groups, from (G, ...)."""
        return (self._members @ by_cell.reshape(len(by_cell), -1)).reshape(-1, *by_cell.shape[1:])


def _regrouped(design: Design, new_row: Array, set_starts: Array) -> Design:
    """With its rows moved to these places in new choice sets. A visit falls into one for each set of its choices."""
    old_row = np.argsort(new_row)
    order = order_by(design.choice_consumer, new_row[design.choice_row])
    consumer = design.choice_consumer[order]
    choice_row = new_row[design.choice_row[order]]
    choice_set = segment_ids(set_starts)[choice_row]
    visits = np.flatnonzero((np.diff(consumer, prepend=-1) != 0) | (np.diff(choice_set, prepend=-1) != 0))
    return design._replace(
        attributes=design.attributes[old_row],
        effects=design.effects[old_row],
        set_starts=set_starts,
        visit_starts=starts_of(np.bincount(consumer[visits], minlength=design.n_consumers)),
        visit_set=choice_set[visits],
        visit_count=np.add.reduceat(design.choice_count[order], visits),
        choice_starts=np.append(visits, len(order)),
        choice_row=choice_row,
        choice_count=design.choice_count[order],
        choice_record=design.choice_record[order],
        rule=None,
        set_family=design.set_family[:0],
    )


class NestedFactors(Factors):
    """The types' factors include the design's effects. In a sharp nest, either alone could underflow."""

    def __init__(self, groups: Groups, table: Table) -> None:
        self.groups = groups
        self.nests = groups.nests(table.types[0])
        self.softness = 1 - self.nests.rho[groups.nest, None, None]
        """(G, 1, 1) one less rho."""
        block = groups.block(self.nests.rho)
        super().__init__(block, table, block.sets.effects)

    @cached_property
    def sharpness(self) -> Array:  # type: ignore[override]  # mypy takes a cached property for read-only
        return self.groups.sharpest(self.nests.rho)

    @cached_property
    def sharp_choices(self) -> Array:
        return self.groups.by_market(self.groups.choices / self.softness[:, 0])

    def at(self, mean_utilities: Array) -> "NestedProbabilities":
        return NestedProbabilities(self, mean_utilities)

    def laid_out(self, values: Array) -> Array:
        return self.groups.laid_out(values)

    def log_likelihood(self, at: Probabilities) -> Array:
        assert isinstance(at, NestedProbabilities)
        return self._histories(at.log_totals - at.log_shares, self.laid_out(at.mean_utilities) / self.softness[:, 0])


class NestedProbabilities(Probabilities):
    """`odds`, `totals` and `mean` are those within the groups."""

    factors: NestedFactors

    def __init__(self, factors: NestedFactors, mean_utilities: Array) -> None:
        groups = self._groups = factors.groups
        self.factors = factors
        self.mean_utilities = mean_utilities
        sharpened = (groups.laid_out(mean_utilities) - groups.anchor) / factors.softness[:, 0]
        largest = sharpened.max(axis=1, keepdims=True)
        self.odds = np.exp(sharpened - largest)
        self.totals = factors.summed(self.odds)
        self.log_totals = np.log(self.totals) + factors.shift + largest[:, :, None]
        self._shares = factors.softness * self.log_totals
        logsums = _among_groups(self._shares.reshape(len(self._shares), -1), groups.starts)
        self._logsums = logsums.reshape(-1, *self.totals.shape[1:])  # (S, P, M)

    @property
    def log_shares(self) -> Array:
        """Of the groups."""
        return self.factors.softness * self.log_totals - self._logsums[self._groups.of_set]

    @cached_property
    def denominators(self) -> Array:
        return self.totals / np.maximum(self._shares, _SMALLEST_SHARE)

    @cached_property
    def to_probabilities(self) -> Array:
        return 1.0 / self.denominators

    def expected(self, made: Array) -> Array:
        return self._shares * self._groups.summed(made)[self._groups.of_set]

    def overall(self, means: Array) -> Array:
        return self._groups.summed(self._shares * means)[self._groups.of_set]

    def pull(self, made: Array) -> Array:
        return made + self.factors.softness * (self.expected(made) - made)

    def drag(self, change: Array) -> Array:
        means = self.mean(change)
        return (1 / self.factors.softness - 1) * means + self.overall(means)

    def mean(self, values: Array) -> Array:
        return super().mean(self._groups.laid_out(values))

    def counts(self, mass: Array) -> Array:
        return self._groups.by_market(super().counts(mass))

    def sharp_counts(self, mass: Array) -> Array:
        return self._groups.by_market(super().counts(mass) / self.factors.softness[:, 0])

    def rise(self, mass: Array, step: Array) -> Array:
        moved = self.factors.at(self.mean_utilities + step)
        by_set = np.einsum("spm,spm->s", self._groups.summed(mass), moved._logsums - self._logsums)
        return self._groups.markets.summed(by_set)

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
    """In place on (G, A): from inclusive values to the groups' shares of their sets. Returns the (S, A) logsums."""
    n_agents = inclusive.shape[1]
    logsums = np.empty((len(starts) - 1, n_agents))
    total = np.empty(n_agents)
    for s in range(len(logsums)):
        top = logsums[s]
        values = inclusive[starts[s] : starts[s + 1]]
        for a in range(n_agents):
            top[a] = values[0, a]
        if len(values) == 1:
            values[:] = 1.0
            continue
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
    return logsums


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes == 0, 1.0, sizes)
