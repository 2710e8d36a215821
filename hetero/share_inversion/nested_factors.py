"""`factors.py` under nests: the same logit within each group of a market's rows, and then one among its groups.

A *group* is a nest in a market, or the market's rows that are in none, whose rho is zero. Every market is padded to G
groups. Each is a choice set of its own, in which utility is multiplied by the sharpness 1 / (1 - rho). So here a cell
is a group as one profile sees it, and arrays by cell and type are (T * G, P, M).

This is `choice_rule.nested_logit`, rearranged for speed, and is tested against it.
"""

import numpy as np

from hetero.arrays import Array, order_by, segment_ids, starts_of
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import NestedChoice, Nests, choose
from hetero.likelihood.shared_path import PaddedSets, SharedBlock
from hetero.likelihood.type_table import Table
from hetero.model.design import Design
from hetero.model.rule import ALONE
from hetero.share_inversion.factors import Factors, Probabilities

_NEVER_CHOSEN = -1e4  # the utility of the one row of a group that is only padding
_SMALLEST_SHARE = 1e-100


class Groups:
    """The groups of a design whose markets are the padded `sets`."""

    def __init__(self, design: Design, sets: PaddedSets) -> None:
        rule = design.rule
        assert rule is not None
        self._rho_terms = design.n_terms - rule.n_terms + np.maximum(rule.rho_of_nest, 0)
        self._markets = sets
        market = segment_ids(design.set_starts)
        n_nests = len(rule.rho_of_nest)
        nest = np.where(rule.nest == ALONE, n_nests, rule.nest)
        self._codes = sets.padded(nest + 1).astype(np.int64) - 1

        is_offered = np.zeros((design.n_sets, n_nests + 1), dtype=bool)
        is_offered[market, nest] = True
        self.per_market = int(is_offered.sum(axis=1).max())
        group = market * self.per_market + (is_offered.cumsum(axis=1) - 1)[market, nest]
        sizes = np.bincount(group, minlength=design.n_sets * self.per_market)
        starts = starts_of(np.maximum(sizes, 1))
        rank = np.argsort(np.argsort(group, kind="stable")) - starts_of(sizes)[group]
        self._design = _regrouped(design, starts[group] + rank, starts)

        width = int(sizes.max())
        self._place = group * width + rank
        # Padding repeats a row of its group, so that it is never the largest.
        first_rows = np.zeros(len(sizes), dtype=np.int64)
        first_rows[group] = sets.padded_row
        self._source = np.repeat(first_rows, width).reshape(-1, width)
        self._source.ravel()[self._place] = sets.padded_row
        self.anchor = self.laid_out(sets.padded(design.effects))
        self._blocks: dict[bytes, SharedBlock] = {}

    def rho_of(self, tastes: Array) -> Array:
        """(..., nests + 1) from (..., K or more). The last is for the rows in no nest."""
        return np.insert(tastes[..., self._rho_terms], len(self._rho_terms), 0.0, axis=-1)

    def nests(self, tastes: Array) -> Nests:
        """Of the padded markets."""
        return Nests(self._codes, self.rho_of(tastes))

    def block(self, nests: Nests) -> SharedBlock:
        """With utility times its sharpness. A search holds rho, so there are few of these."""
        key = nests.rho.tobytes()
        if key not in self._blocks:
            design = self._design
            sharpness = np.repeat(self.laid_out(nests.sharpness)[:, 0], np.diff(design.set_starts))
            attributes = design.attributes * sharpness[:, None]
            design = design._replace(attributes=attributes, effects=design.effects * sharpness)
            self._blocks[key] = SharedBlock(design, PaddedSets(design))
        return self._blocks[key]

    def laid_out(self, by_market: Array) -> Array:
        """(T * G, rows of a group) from (T, J)."""
        return by_market.ravel()[self._source]

    def by_market(self, by_group: Array) -> Array:
        """(T, J, ...) from (T * G, rows of a group, ...)."""
        rest = by_group.shape[2:]
        padded = np.zeros((self._codes.size, *rest))
        padded[self._markets.padded_row] = by_group.reshape(-1, *rest)[self._place]
        return padded.reshape(*self._codes.shape, *rest)

    def summed(self, by_cell: Array) -> Array:
        """(T, 1, ...) over each market's groups, from (T * G, ...)."""
        return self.apart(by_cell).sum(axis=1, keepdims=True)

    def apart(self, by_cell: Array) -> Array:
        """(T, G, ...) from (T * G, ...)."""
        return by_cell.reshape(-1, self.per_market, *by_cell.shape[1:])


def _regrouped(design: Design, new_row: Array, set_starts: Array) -> Design:
    """With its rows moved to these places in new choice sets. A visit falls into one for each set of its choices."""
    attributes = np.zeros((set_starts[-1], design.n_terms))
    attributes[new_row] = design.attributes
    effects = np.full(set_starts[-1], _NEVER_CHOSEN)
    effects[new_row] = design.effects
    order = order_by(design.choice_consumer, new_row[design.choice_row])
    consumer = design.choice_consumer[order]
    choice_row = new_row[design.choice_row[order]]
    choice_set = segment_ids(set_starts)[choice_row]
    visits = np.flatnonzero((np.diff(consumer, prepend=-1) != 0) | (np.diff(choice_set, prepend=-1) != 0))
    return design._replace(
        attributes=attributes,
        effects=effects,
        set_starts=set_starts,
        visit_starts=starts_of(np.bincount(consumer[visits], minlength=design.n_consumers)),
        visit_set=choice_set[visits],
        visit_count=np.add.reduceat(design.choice_count[order], visits),
        choice_starts=np.append(visits, len(order)),
        choice_row=choice_row,
        choice_count=design.choice_count[order],
        choice_record=design.choice_record[order],
        rule=None,
    )


class NestedFactors(Factors):
    """The types' factors include the design's effects. In a sharp nest, either alone could underflow."""

    def __init__(self, groups: Groups, table: Table) -> None:
        self.groups = groups
        self.nests = groups.nests(table.types[0])
        self.sharpness = self.nests.sharpness
        self.softness = 1 / groups.laid_out(self.sharpness)[:, :1, None]
        """(T * G, 1, 1) one less rho."""
        block = groups.block(self.nests)
        super().__init__(block, table, block.sets.effects)

    def at(self, mean_utilities: Array) -> "NestedProbabilities":
        return NestedProbabilities(self, mean_utilities)

    def laid_out(self, values: Array) -> Array:
        return self.groups.laid_out(values)

    def log_likelihood(self, at: Probabilities) -> Array:
        assert isinstance(at, NestedProbabilities)
        return self._histories(at.log_totals - at.log_shares, self.laid_out(self.sharpness * at.mean_utilities))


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
        inclusive_values = groups.apart(factors.softness * self.log_totals)
        among_groups = choose(inclusive_values.reshape(*inclusive_values.shape[:2], -1), has_outside=False)
        self._shares = among_groups.probabilities.reshape(inclusive_values.shape)  # (T, G, P, M)
        self._logsums = among_groups.logsums.reshape(len(inclusive_values), 1, *self.totals.shape[1:])

    @property
    def log_shares(self) -> Array:
        """Of the groups."""
        inclusive_values = self._groups.apart(self.factors.softness * self.log_totals)
        return (inclusive_values - self._logsums).reshape(self.totals.shape)

    @cached_property
    def denominators(self) -> Array:
        return self.totals / np.maximum(self._shares, _SMALLEST_SHARE).reshape(self.totals.shape)

    @cached_property
    def to_probabilities(self) -> Array:
        return 1.0 / self.denominators

    def expected(self, made: Array) -> Array:
        return (self._shares * self._groups.summed(made)).reshape(made.shape)

    def overall(self, means: Array) -> Array:
        by_market = np.einsum("tgpm,tgpm->tpm", self._shares, self._groups.apart(means))
        return np.repeat(by_market, self._groups.per_market, axis=0)

    def pull(self, made: Array) -> Array:
        return made + self.factors.softness * (self.expected(made) - made)

    def drag(self, change: Array) -> Array:
        means = self.mean(change)
        return (1 / self.factors.softness - 1) * means + self.overall(means)

    def mean(self, values: Array) -> Array:
        return super().mean(self._groups.laid_out(values))

    def counts(self, mass: Array) -> Array:
        return self._groups.by_market(super().counts(mass))

    def rise(self, mass: Array, step: Array) -> Array:
        moved = self.factors.at(self.mean_utilities + step)
        return np.einsum("tgpm,tgpm->t", self._groups.summed(mass), moved._logsums - self._logsums)

    def merged(self, counts: Array, sizes: Array) -> tuple[NestedChoice, Array]:
        """Agents who each stand for a type or a profile, and their weights. Both arguments are by group."""
        groups = self._groups
        weights = groups.summed(sizes)[:, 0]
        within = groups.by_market(counts / _nonzero(sizes)[:, None])
        probabilities = groups.by_market(counts) / _nonzero(weights)[:, None]
        return NestedChoice(self.factors.nests, probabilities, within, np.empty(0)), weights


def _nonzero(sizes: Array) -> Array:
    return np.where(sizes == 0, 1.0, sizes)
