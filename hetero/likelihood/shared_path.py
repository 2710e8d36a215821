"""The path for shared choice sets: sufficient statistics and matrix products.

Consumers with the same demographics (`traits`) form a profile (P of them), and a choice set seen by a profile is a
cell. Since exp(utility) = profile factor x type factor, the denominators of a set are one (P x J)(J x M) product. Sets
are padded to a common width J with rows whose factors are zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows, segment_ids
from hetero.caching import cached_property
from hetero.likelihood import shared_kernels
from hetero.likelihood.evaluation import Predictive
from hetero.likelihood.exposure import Exposure
from hetero.model.design import Design

_SMALLEST_TOTAL = 1e-150
_FEW_TYPES = 16


class PaddedSets:
    def __init__(self, design: Design) -> None:
        self.sizes = np.diff(design.set_starts)
        self.width = int(self.sizes.max())
        row_set = segment_ids(design.set_starts)
        self.padded_row = row_set * self.width + np.arange(len(row_set)) - design.set_starts[row_set]
        self.attributes = np.zeros((design.n_sets * self.width, design.n_terms))
        self.attributes[self.padded_row] = design.attributes
        self.effects = self.padded(design.effects) if design.effects.any() else None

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
    """Cell t * P + p is choice set t as profile p sees it."""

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
        self.cells = self.cells_for(design.traits, reused=True)

    def cells_for(self, keys: Array, *, reused: bool = False) -> Cells:
        design = self.design
        profile, members = distinct_rows(keys)
        cell = design.visit_set * len(members) + np.repeat(profile, np.diff(design.visit_starts))
        shape = (design.n_consumers, design.n_sets * len(members))
        counts = sparse.csr_array((design.visit_count, cell, design.visit_starts), shape=shape)
        return Cells(profile, members, Exposure(counts, reused=reused))

    @cached_property
    def choices(self) -> sparse.csr_array:
        """(N, T * J) how often each consumer chose each padded row."""
        design = self.design
        entries = (design.choice_count, self.choice_rows, design.choice_starts[design.visit_starts])
        return sparse.csr_array(entries, shape=(design.n_consumers, len(self.sets.attributes)))

    @cached_property
    def choice_rows(self) -> Array:
        return self.sets.padded_row[self.design.choice_row]


class SharedEvaluation:
    """See `Evaluation`. `offsets` (N, K) are added to each consumer's tastes."""

    def __init__(self, block: SharedBlock, types: Array, offsets: Array | None) -> None:
        design = self._design = block.design
        self._block = block
        self._sets = block.sets
        self._tastes = types[:, : design.n_terms]
        self._cells = block.cells if offsets is None else block.cells_for(np.hstack([design.traits, offsets]))
        self._traits = design.traits[self._cells.members]
        self._type_factors, shift = self._sets.factors(self._tastes, self._sets.effects)  # (T, J, M)
        self._shift = shift[:, None, :]
        self._moves = None
        if offsets is None and design.n_coefficients == design.n_terms:
            self._profile_factors = np.ones((design.n_sets, 1, self._sets.width))
        else:
            self._moves = design.demographic_shifts(types[0]) + (0.0 if offsets is None else offsets)
            factors, shift = self._sets.factors(self._moves[self._cells.members])
            self._profile_factors = np.ascontiguousarray(factors.transpose(0, 2, 1))  # (T, P, J)
            self._shift = self._shift + shift[:, :, None]
        self._totals = self._profile_factors @ self._type_factors  # (T, P, M)

    @property
    def is_accurate(self) -> bool:
        """False if the two factors peak at different products by so much that their product nears underflow."""
        return self._moves is None or bool(self._totals.min() > _SMALLEST_TOTAL)

    @cached_property
    def _reciprocals(self) -> Array:
        return 1.0 / self._totals

    @cached_property
    def log_likelihood(self) -> Array:
        logsums = np.log(self._totals)
        logsums += self._shift
        logs = self._block.chosen_terms @ self._tastes.T
        logs -= self._cells.exposure.to_consumers(logsums.reshape(-1, len(self._tastes)))
        if self._moves is not None:
            logs += (self._block.chosen_terms * self._moves).sum(axis=1, keepdims=True)
        if self._block.chosen_effects is not None:
            logs += self._block.chosen_effects[:, None]
        return logs

    @cached_property
    def _means(self) -> Array:
        """(T * P, Q, M) expected value of what each coefficient multiplies."""
        design = self._design
        n_sets, n_profiles, n_types = self._totals.shape
        width = self._sets.width
        attributes = self._sets.attributes.reshape(n_sets, width, -1)
        # The attributes join whichever factor is smaller.
        if n_profiles <= n_types:
            left = self._profile_factors[:, :, None, :] * attributes.transpose(0, 2, 1)[:, None]
            means = left.reshape(n_sets, -1, width) @ self._type_factors
        else:
            right = attributes[:, :, :, None] * self._type_factors[:, :, None, :]
            means = self._profile_factors @ right.reshape(n_sets, width, -1)
        means = means.reshape(n_sets, n_profiles, design.n_terms, n_types)
        means *= self._reciprocals[:, :, None]
        if design.n_coefficients > design.n_terms:
            means = means[:, :, design.coefficient_term]
            means *= self._traits[:, design.coefficient_trait, None]
        return means.reshape(n_sets * n_profiles, design.n_coefficients, n_types)

    @cached_property
    def scores(self) -> Array:
        expected = self._cells.exposure.to_consumers(self._means.reshape(len(self._means), -1))
        scores = expected.reshape(-1, *self._means.shape[1:])
        return np.subtract(self._block.chosen[:, :, None], scores, out=scores)

    def _row_weights(self, cell_weights: Array, by_profile: Array) -> Array:
        """(T * J, M) choice probabilities, summed over profiles with `cell_weights` times `by_profile`."""
        ratios = cell_weights.reshape(self._totals.shape) * self._reciprocals
        if self._moves is None:
            return (self._type_factors * ratios).reshape(-1, len(self._tastes))
        summed = (self._profile_factors * by_profile[:, None]).transpose(0, 2, 1) @ ratios
        summed *= self._type_factors
        return summed.reshape(-1, len(self._tastes))

    def _expected(self, cell_weights: Array) -> Array:
        """(Q, M) `_means` summed with `cell_weights`, without forming them."""
        design = self._design
        expected = np.empty((design.n_coefficients, len(self._tastes)))
        for trait in np.unique(design.coefficient_trait):
            coefficients = design.coefficient_trait == trait
            row_weights = self._row_weights(cell_weights, self._traits[:, trait])
            expected[coefficients] = self._sets.attributes[:, design.coefficient_term[coefficients]].T @ row_weights
        return expected

    def gradient(self, weights: Array) -> Array:
        return self._block.chosen.T @ weights - self._expected(self._cells.exposure.to_cells(weights))

    def information(self, weights: Array) -> Array:
        design = self._design
        cell_weights = self._cells.exposure.to_cells(weights)
        by_type = np.ascontiguousarray(self._means.transpose(2, 1, 0))
        information = -((by_type * cell_weights.T[:, None, :]) @ by_type.transpose(0, 2, 1))
        traits = np.unique(design.coefficient_trait)
        for position, first in enumerate(traits):
            for second in traits[position:]:
                row_weights = self._row_weights(cell_weights, self._traits[:, first] * self._traits[:, second])
                moments = (self._sets.products @ row_weights).T.reshape(-1, design.n_terms, design.n_terms)
                for left, right in {(first, second), (second, first)}:
                    rows, columns = np.ix_(design.coefficient_trait == left, design.coefficient_trait == right)
                    terms = design.coefficient_term
                    information[:, rows, columns] += moments[:, terms[rows], terms[columns]]
        return information

    def probabilities(self, posterior: Array) -> Array:
        return self._score(posterior, with_credit=False, by_consumer=False, apart=np.empty(0, np.int64)).probabilities

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        return self._score(posterior, True, by_consumer, apart)

    def _score(self, posterior: Array, with_credit: bool, by_consumer: bool, apart: Array) -> Predictive:
        design = self._design
        probabilities = np.empty(len(design.choice_row))
        expected = np.zeros(self._block.chosen.shape)
        credit = np.zeros(posterior.shape if with_credit else (0, 0))
        cell_credit = np.zeros_like(self._totals)
        chosen_by_type = np.zeros((len(apart), len(self._tastes)))
        shared_kernels.predictive(
            design,
            self._block.choice_rows,
            self._cells.profile,
            self._profile_factors,
            self._type_factors,
            self._reciprocals,
            self._means if by_consumer else np.empty((0, 0, 0)),
            np.ascontiguousarray(posterior),
            cell_credit,
            self._sets.attributes.take(apart, axis=1),
            chosen_by_type,
            probabilities,
            credit,
            expected,
        )
        chosen = self._block.chosen * design.weights[:, None]
        by_type = np.empty((0, 0))
        if with_credit:
            by_type = np.zeros((design.n_coefficients, len(self._tastes)))
            by_type[:, 0] = chosen.sum(axis=0)
            by_type[apart] = chosen_by_type
            by_type -= self._expected(cell_credit)
        return Predictive(probabilities, credit, chosen - expected if by_consumer else np.empty((0, 0)), by_type)
