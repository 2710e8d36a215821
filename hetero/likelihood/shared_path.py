"""The path for shared choice sets: sufficient statistics and matrix products.

Consumers with the same demographics (`traits`) form a profile (P of them), and a choice set seen by a profile is a
cell. Since exp(utility) = profile factor x type factor, the denominators of a set are one (P x J)(J x M) product. Sets
are padded to a common width J with rows whose factors are zero.

With habit, the sets of a family differ in a few rows. They are then laid out as one set, with each distinct row once.
Each is a *variant* of it, which acts as a profile does: its factor is one for the rows that it offers, and else zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows, segment_ids, starts_of
from hetero.caching import cached_property
from hetero.likelihood import shared_kernels
from hetero.likelihood.evaluation import Predictive
from hetero.likelihood.exposure import Exposure
from hetero.model.design import Design

_SMALLEST_TOTAL = 1e-150
_FEW_TYPES = 16


class Layout(NamedTuple):
    """Where a design's choice sets and their rows are among T padded sets."""

    sizes: Array  # (T,)
    n_variants: int
    slot: Array  # by choice set: its padded set times `n_variants`, plus its variant
    place: Array  # by row, within its padded set

    @classmethod
    def of_sets(cls, design: Design) -> "Layout":
        """A padded set for each."""
        place = np.arange(len(design.attributes)) - design.set_starts[segment_ids(design.set_starts)]
        return cls(np.diff(design.set_starts), 1, np.arange(design.n_sets), place)

    @classmethod
    def of_families(cls, design: Design) -> "Layout":
        """A padded set for each family, if there are any."""
        if not len(design.set_family):
            return cls.of_sets(design)
        family = np.unique(design.set_family, return_inverse=True)[1]
        variant = _ranks(family)
        row_set = segment_ids(design.set_starts)
        kind = distinct_rows(np.column_stack([design.attributes, design.effects]))[0]
        copy = _ranks(distinct_rows(np.column_stack([row_set, kind]))[0])  # equal rows of one set stay apart
        item, first_rows = distinct_rows(np.column_stack([family[row_set], kind, copy]))
        item_family = family[row_set[first_rows]]
        n_variants = int(variant.max()) + 1
        return cls(np.bincount(item_family), n_variants, family * n_variants + variant, _ranks(item_family)[item])

    @property
    def n_slots(self) -> int:
        return len(self.sizes) * self.n_variants


def _ranks(codes: Array) -> Array:
    """How many earlier elements have the same code."""
    order = np.argsort(codes, kind="stable")
    ranks = np.empty(len(codes), dtype=np.int64)
    ranks[order] = np.arange(len(codes)) - starts_of(np.bincount(codes))[codes[order]]
    return ranks


class PaddedSets:
    def __init__(self, design: Design, layout: Layout | None = None) -> None:
        layout = layout or Layout.of_sets(design)
        self.sizes = layout.sizes
        self.slot = layout.slot
        self.n_variants = layout.n_variants
        self.width = int(self.sizes.max())
        row_slot = self.slot[segment_ids(design.set_starts)]
        self.padded_row = row_slot // self.n_variants * self.width + layout.place
        self.attributes = np.zeros((len(self.sizes) * self.width, design.n_terms))
        self.attributes[self.padded_row] = design.attributes
        self.effects = self.padded(design.effects) if design.effects.any() else None
        self.offers: Array | None = None
        """(T, variants, J) the variants' factors. One that nobody sees offers everything."""
        if self.n_variants > 1:
            offers = np.ones((layout.n_slots, self.width))
            offers[self.slot] = 0.0
            offers[row_slot, layout.place] = 1.0
            self.offers = offers.reshape(-1, self.n_variants, self.width)

    @property
    def n_slots(self) -> int:
        return len(self.sizes) * self.n_variants

    def padded(self, by_row: Array) -> Array:
        """(T, J) from (R,)."""
        padded = np.zeros(len(self.attributes))
        padded[self.padded_row] = by_row
        return padded.reshape(-1, self.width)

    def factors(self, tastes: Array, effects: Array | None = None) -> tuple[Array, Array]:
        """exp(utility - shift) as (T, J, len(tastes)), and the shift, which is each set's largest utility."""
        attributes = self.attributes
        varies = (tastes != tastes[0]).any(axis=0)
        if len(tastes) > _FEW_TYPES and 4 * varies.sum() < len(varies):
            # Product effects are common to all types, and act as one attribute with a taste of one.
            attributes = np.column_stack([attributes[:, varies], attributes @ (tastes[0] * ~varies)])
            tastes = np.column_stack([tastes[:, varies], np.ones(len(tastes))])
        utilities = (attributes @ tastes.T).reshape(len(self.sizes), self.width, len(tastes))
        if effects is not None:
            utilities += effects[:, :, None]
        return utilities, shared_kernels.exponentiate(utilities, self.sizes)

    @cached_property
    def products(self) -> Array | sparse.csr_array:
        """(K * K, T * J) every product of two attributes; dummies make it sparse."""
        columns = sparse.csr_array(self.attributes.T)
        first, second = np.divmod(np.arange(columns.shape[0] ** 2), columns.shape[0])
        products = columns[first] * columns[second]
        return products.toarray() if products.nnz > 0.25 * np.prod(products.shape) else products


class Cells(NamedTuple):
    """Cell t * P + p is the choice set in slot t as profile p sees it."""

    profile: Array  # (N,)
    members: Array  # (P,) one consumer of each profile
    exposure: Exposure


class SharedBlock:
    """The statistics of a block of consumers that do not depend on tastes."""

    def __init__(self, design: Design, sets: PaddedSets) -> None:
        self.design = design
        self.sets = sets
        self.chosen_terms = design.chosen_attributes()
        self.chosen = self.chosen_terms[:, design.coefficient_term] * design.multipliers
        self.chosen_effects = None if sets.effects is None else design.choices() @ design.effects

    @cached_property
    def cells(self) -> Cells:
        return self.cells_for(self.design.traits, reused=True)

    def cells_for(self, keys: Array, *, reused: bool = False) -> Cells:
        profile, members = distinct_rows(keys)
        return Cells(profile, members, Exposure(self.cell_counts(profile), reused=reused))

    def cell_counts(self, profile: Array) -> sparse.csr_array:
        """(N, T * P) how many choices each consumer made in each cell."""
        design = self.design
        n_profiles = int(profile.max()) + 1
        cell = self.sets.slot[design.visit_set] * n_profiles + np.repeat(profile, np.diff(design.visit_starts))
        shape = (design.n_consumers, self.sets.n_slots * n_profiles)
        return sparse.csr_array((design.visit_count, cell, design.visit_starts), shape=shape)

    @cached_property
    def choices(self) -> sparse.csr_array:
        """(N, T * J) how often each consumer chose each padded row."""
        design = self.design
        entries = (design.choice_count, self.choice_rows, design.choice_starts[design.visit_starts])
        return sparse.csr_array(entries, shape=(design.n_consumers, len(self.sets.attributes)))

    @cached_property
    def choice_rows(self) -> Array:
        return self.sets.padded_row[self.design.choice_row]


class CellLogit:
    """The logit in every cell, under each of the (M, K) `tastes`.

    The profiles have these (P, columns) `traits`. Their (P, K) `moves` are added to the tastes.
    """

    def __init__(self, sets: PaddedSets, design: Design, tastes: Array, traits: Array, moves: Array | None) -> None:
        self._sets = sets
        self._design = design
        self._n_types = len(tastes)
        self._traits = traits
        self._has_moves = moves is not None or sets.offers is not None
        self.type_factors, shift = sets.factors(tastes, sets.effects)  # (T, J, M)
        self._shift = shift[:, None, :]
        if moves is None:
            self.profile_factors = np.ones((len(sets.sizes), 1, sets.width))
        else:
            factors, shift = sets.factors(moves)
            self.profile_factors = np.ascontiguousarray(factors.transpose(0, 2, 1))  # (T, P, J)
            self._shift = self._shift + np.tile(shift, sets.n_variants)[:, :, None]
        if sets.offers is not None:
            by_variant = sets.offers[:, :, None] * self.profile_factors[:, None]
            self.profile_factors = by_variant.reshape(len(sets.sizes), -1, sets.width)
            self._traits = np.tile(traits, (sets.n_variants, 1))
        self._totals = self.profile_factors @ self.type_factors  # (T, P, M)

    @property
    def is_accurate(self) -> bool:
        """False if the two factors peak at different products by so much that their product nears underflow."""
        return not self._has_moves or bool(self._totals.min() > _SMALLEST_TOTAL)

    @cached_property
    def reciprocals(self) -> Array:
        return 1.0 / self._totals

    def logsums(self) -> Array:
        """(T * P, M)."""
        logsums = np.log(self._totals)
        logsums += self._shift
        return logsums.reshape(-1, self._n_types)

    def means(self) -> Array:
        """(T * P, Q, M) expected value of what each coefficient multiplies."""
        design = self._design
        n_sets, n_profiles, n_types = self._totals.shape
        width = self._sets.width
        attributes = self._sets.attributes.reshape(n_sets, width, -1)
        # The attributes join whichever factor is smaller.
        if n_profiles <= n_types:
            left = self.profile_factors[:, :, None, :] * attributes.transpose(0, 2, 1)[:, None]
            means = left.reshape(n_sets, -1, width) @ self.type_factors
        else:
            right = attributes[:, :, :, None] * self.type_factors[:, :, None, :]
            means = self.profile_factors @ right.reshape(n_sets, width, -1)
        means = means.reshape(n_sets, n_profiles, design.n_terms, n_types)
        means *= self.reciprocals[:, :, None]
        if design.n_coefficients > design.n_terms:
            means = means[:, :, design.coefficient_term]
            means *= self._traits[:, design.coefficient_trait, None]
        return means.reshape(n_sets * n_profiles, design.n_coefficients, n_types)

    def _row_weights(self, cell_weights: Array, by_profile: Array) -> Array:
        """(T * J, M) choice probabilities, summed over profiles with `cell_weights` times `by_profile`."""
        ratios = cell_weights.reshape(self._totals.shape) * self.reciprocals
        if not self._has_moves:
            return (self.type_factors * ratios).reshape(-1, self._n_types)
        summed = (self.profile_factors * by_profile[:, None]).transpose(0, 2, 1) @ ratios
        summed *= self.type_factors
        return summed.reshape(-1, self._n_types)

    def expected(self, cell_weights: Array) -> Array:
        """(Q, M) `means` summed with `cell_weights`, without forming them."""
        design = self._design
        expected = np.empty((design.n_coefficients, self._n_types))
        for trait in np.unique(design.coefficient_trait):
            coefficients = design.coefficient_trait == trait
            row_weights = self._row_weights(cell_weights, self._traits[:, trait])
            expected[coefficients] = self._sets.attributes[:, design.coefficient_term[coefficients]].T @ row_weights
        return expected

    def add_products(self, cell_weights: Array, out: Array) -> None:
        """Adds to (M, Q, Q) the expected product of what two coefficients multiply, summed with `cell_weights`."""
        design = self._design
        terms = design.coefficient_term
        traits = np.unique(design.coefficient_trait)
        for position, first in enumerate(traits):
            for second in traits[position:]:
                row_weights = self._row_weights(cell_weights, self._traits[:, first] * self._traits[:, second])
                moments = (self._sets.products @ row_weights).T.reshape(-1, design.n_terms, design.n_terms)
                for left, right in {(first, second), (second, first)}:
                    rows, columns = np.ix_(design.coefficient_trait == left, design.coefficient_trait == right)
                    out[:, rows, columns] += moments[:, terms[rows], terms[columns]]


def outer_sums(means: Array, cell_weights: Array) -> Array:
    """(M, Q, Q) the outer products of (cells, Q, M) means, summed with `cell_weights`."""
    by_type = np.ascontiguousarray(means.transpose(2, 1, 0))
    return (by_type * cell_weights.T[:, None, :]) @ by_type.transpose(0, 2, 1)


def taste_moves(design: Design, types: Array, offsets: Array | None) -> Array | None:
    """(N, K) what demographics and offsets add to each consumer's tastes. None if there are neither."""
    if offsets is None and design.n_coefficients == design.n_terms:
        return None
    return design.demographic_shifts(types[0]) + (0.0 if offsets is None else offsets)


class Credited(NamedTuple):
    """See `Predictive`."""

    probabilities: Array  # (C,)
    credit: Array  # (N, M)
    cell_credit: Array  # (T * P, M) weighted
    chosen: Array  # (Q, M) what the coefficients multiply in the chosen rows, summed with the weighted credit
    expected: Array  # (N, Q) the cells' means, summed likewise


def credit_choices(
    block: SharedBlock,
    profile: Array,
    factors: tuple[Array, Array, Array],
    posterior: Array,
    apart: Array | None,
    means: Array | None = None,
) -> Credited:
    """A probability is the product of three `factors`: the profile's, the type's and the cell's.

    Without `apart`, which is as in `Evaluation.predictive`, only the probabilities are filled in.
    """
    design = block.design
    n_types = posterior.shape[1]
    rows = np.empty(0, np.int64) if apart is None else apart
    probabilities = np.empty(len(design.choice_row))
    credit = np.zeros((0, 0) if apart is None else posterior.shape)
    cell_credit = np.zeros_like(factors[2])
    chosen_apart = np.zeros((len(rows), n_types))
    expected = np.zeros(block.chosen.shape)
    visit_set, variant = np.divmod(block.sets.slot[design.visit_set], block.sets.n_variants)
    n_profiles = factors[0].shape[1] // block.sets.n_variants
    shared_kernels.predictive(
        design._replace(visit_set=visit_set),
        block.choice_rows,
        variant * n_profiles + np.repeat(profile, np.diff(design.visit_starts)),
        *factors,
        np.empty((0, 0, 0)) if means is None else means,
        np.ascontiguousarray(posterior),
        cell_credit,
        block.sets.attributes.take(rows, axis=1),
        chosen_apart,
        probabilities,
        credit,
        expected,
    )
    chosen = np.zeros((design.n_coefficients, n_types))
    chosen[:, 0] = (block.chosen * design.weights[:, None]).sum(axis=0)
    chosen[rows] = chosen_apart
    return Credited(probabilities, credit, cell_credit.reshape(-1, n_types), chosen, expected)


class SharedEvaluation:
    """See `Evaluation`. `offsets` (N, K) are added to each consumer's tastes."""

    def __init__(self, block: SharedBlock, types: Array, offsets: Array | None) -> None:
        design = block.design
        self._block = block
        self._tastes = types[:, : design.n_terms]
        self._cells = block.cells if offsets is None else block.cells_for(np.hstack([design.traits, offsets]))
        self._moves = taste_moves(design, types, offsets)
        members = self._cells.members
        by_profile = None if self._moves is None else self._moves[members]
        self._logit = CellLogit(block.sets, design, self._tastes, design.traits[members], by_profile)

    @property
    def is_accurate(self) -> bool:
        return self._logit.is_accurate

    @cached_property
    def log_likelihood(self) -> Array:
        logs = self._block.chosen_terms @ self._tastes.T
        logs -= self._cells.exposure.to_consumers(self._logit.logsums())
        if self._moves is not None:
            logs += (self._block.chosen_terms * self._moves).sum(axis=1, keepdims=True)
        if self._block.chosen_effects is not None:
            logs += self._block.chosen_effects[:, None]
        return logs

    @cached_property
    def _means(self) -> Array:
        return self._logit.means()

    @cached_property
    def scores(self) -> Array:
        expected = self._cells.exposure.to_consumers(self._means.reshape(len(self._means), -1))
        scores = expected.reshape(-1, *self._means.shape[1:])
        return np.subtract(self._block.chosen[:, :, None], scores, out=scores)

    def gradient(self, weights: Array) -> Array:
        return self._block.chosen.T @ weights - self._logit.expected(self._cells.exposure.to_cells(weights))

    def information(self, weights: Array) -> Array:
        cell_weights = self._cells.exposure.to_cells(weights)
        information = -outer_sums(self._means, cell_weights)
        self._logit.add_products(cell_weights, information)
        return information

    def probabilities(self, posterior: Array) -> Array:
        return self._credit(posterior, None, None).probabilities

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        credited = self._credit(posterior, apart, self._means if by_consumer else None)
        slopes = np.empty((0, 0))
        if by_consumer:
            slopes = self._block.chosen * self._block.design.weights[:, None] - credited.expected
        by_type = credited.chosen - self._logit.expected(credited.cell_credit)
        return Predictive(credited.probabilities, credited.credit, slopes, by_type)

    def _credit(self, posterior: Array, apart: Array | None, means: Array | None) -> Credited:
        factors = (self._logit.profile_factors, self._logit.type_factors, self._logit.reciprocals)
        return credit_choices(self._block, self._cells.profile, factors, posterior, apart, means)
