"""How the share equations lay out a design with nests.

A *group* is a nest in a choice set, or the set's rows that are in none, whose rho is zero. Each is a choice set of its
own, in which utility is multiplied by the sharpness 1 / (1 - rho). With habit, the groups of one nest in one market are
the V variants of one padded set, as in `shared_path.py`. There are G padded sets of width W, and so G * V *slots*.
"""

import numpy as np
from scipy import sparse

from hetero.arrays import Array, as_run, first_of_each, order_by, segment_ids, starts_of
from hetero.likelihood.choice_rule import Nests
from hetero.likelihood.shared_path import Layout, PaddedSets, SharedBlock
from hetero.model.design import Design
from hetero.model.rule import ALONE
from hetero.share_inversion.markets import Markets


class Groups:
    """Those of a design's S choice sets."""

    def __init__(self, design: Design, markets: Markets) -> None:
        rule = design.rule
        assert rule is not None
        self.markets = markets
        self.sets = PaddedSets(design)
        self.first_nest = rule.first_nest
        self.rho_terms = design.n_terms - rule.n_terms + np.maximum(rule.rho_of_nest, 0)
        n_codes = len(rule.rho_of_nest) + 1
        self._row_nest = np.where(rule.nest == ALONE, n_codes - 1, rule.nest)
        self._codes = self.sets.padded(self._row_nest + 1).astype(np.int64) - 1

        pairs, group = np.unique(segment_ids(design.set_starts) * n_codes + self._row_nest, return_inverse=True)
        group_set, group_nest = np.divmod(pairs, n_codes)
        pairs, family = np.unique(markets.of_set[group_set] * n_codes + group_nest, return_inverse=True)
        self.market, self.nest = np.divmod(pairs, n_codes)  # (G,)
        old_row = np.argsort(group, kind="stable")
        regrouped = _regrouped(design, old_row, starts_of(np.bincount(group)), family)
        # Two products that look alike still have a mean utility each, so their numbers stand in for the effects.
        self._layout = Layout.of_families(regrouped._replace(effects=markets.of_row[old_row]))
        self.n_variants = self._layout.n_variants
        self._unsharpened = SharedBlock(regrouped, PaddedSets(regrouped, self._layout))
        self._latest = (np.zeros(n_codes), self._unsharpened)

        slot = self._layout.slot
        self._members = sparse.csr_array((np.ones(len(slot)), (group_set, slot)), (design.n_sets, self._layout.n_slots))
        self.rivals = Rivals(slot, group_set, self.n_variants)
        self._row_slot = slot[group]
        self._place = self._unsharpened.sets.padded_row[np.argsort(old_row)]
        # Padding repeats a row of its set, so that it is never the largest.
        width = self._unsharpened.sets.width
        self._source = np.repeat(markets.padded_row[first_of_each(family[group]), None], width, axis=1)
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
            sharpness = np.repeat(1 / (1 - rho[self.nest[design.set_family]]), np.diff(design.set_starts))
            attributes = design.attributes * sharpness[:, None]
            design = design._replace(attributes=attributes, effects=design.effects * sharpness)
            block = SharedBlock(design, PaddedSets(design, self._layout))
            block.cells = self._unsharpened.cells
            block.choices = self._unsharpened.choices
            self._latest = (rho, block)
        return block

    def laid_out(self, by_market: Array) -> Array:
        """(G, W) from (T, J)."""
        return by_market.ravel()[self._source]

    def by_market(self, counts: Array) -> Array:
        """(T, J) summed from (G, W), which are zero in the padding."""
        summed = np.bincount(self._source.ravel(), counts.ravel(), len(self.markets.sets.attributes))
        return summed.reshape(-1, self.sets.width)

    def by_set(self, counts: Array) -> Array:
        """(S, J, A) from (G, W, V * A)."""
        by_variant = counts.reshape(self._source.size, self.n_variants, -1)
        padded = np.zeros((self._codes.size, by_variant.shape[2]))
        padded[self.sets.padded_row] = by_variant[self._place, self._row_slot % self.n_variants]
        return padded.reshape(*self._codes.shape, -1)

    def summed(self, sizes: Array) -> Array:
        """(S, A) over each set's groups, from (G, V * A)."""
        return self._members @ sizes.reshape(self._layout.n_slots, -1)


class Rivals:
    """The R groups that share their choice set with another. Any other group holds the outside good, and is a logit."""

    def __init__(self, slot: Array, group_set: Array, n_variants: int) -> None:
        is_rival = np.bincount(group_set)[group_set] > 1
        self._n_variants = n_variants
        self._slots = as_run(slot[is_rival])
        self.padded_set = slot[is_rival] // n_variants
        self.of_set = np.unique(group_set[is_rival], return_inverse=True)[1]
        self.starts = starts_of(np.bincount(self.of_set))
        entries = (np.ones(len(self.of_set)), np.arange(len(self.of_set)), self.starts)
        self._members = sparse.csr_array(entries, shape=(len(self.starts) - 1, len(self.of_set)))

    def of(self, by_cell: Array) -> Array:
        """(R, P, M) from (G, V * P, M)."""
        return self._by_slot(by_cell)[self._slots]

    def replaced(self, by_cell: Array, of_rivals: Array) -> Array:
        """A copy of (G, V * P, M), with these (R, P, M) values."""
        if of_rivals.size == by_cell.size and isinstance(self._slots, slice):
            return of_rivals.reshape(by_cell.shape)
        by_cell = by_cell.copy()
        self._by_slot(by_cell)[self._slots] = of_rivals
        return by_cell

    def totals(self, values: Array) -> Array:
        """(R, P, M) the sums over each one's choice set."""
        by_set = self._members @ values.reshape(len(values), np.prod(values.shape[1:]))
        return by_set[self.of_set].reshape(values.shape)

    def _by_slot(self, by_cell: Array) -> Array:
        return by_cell.reshape(len(by_cell) * self._n_variants, -1, by_cell.shape[2])


def _regrouped(design: Design, old_row: Array, set_starts: Array, family: Array) -> Design:
    """With its rows in this order in new choice sets. A visit falls into one for each set of its choices."""
    choice_row = np.argsort(old_row)[design.choice_row]
    order = order_by(design.choice_consumer, choice_row)
    consumer = design.choice_consumer[order]
    choice_set = segment_ids(set_starts)[choice_row[order]]
    visits = np.flatnonzero((np.diff(consumer, prepend=-1) != 0) | (np.diff(choice_set, prepend=-1) != 0))
    return design._replace(
        attributes=design.attributes[old_row],
        effects=design.effects[old_row],
        set_starts=set_starts,
        visit_starts=starts_of(np.bincount(consumer[visits], minlength=design.n_consumers)),
        visit_set=choice_set[visits],
        visit_count=np.add.reduceat(design.choice_count[order], visits),
        choice_starts=np.append(visits, len(order)),
        choice_row=choice_row[order],
        choice_count=design.choice_count[order],
        choice_record=design.choice_record[order],
        rule=None,
        set_family=family,
    )
