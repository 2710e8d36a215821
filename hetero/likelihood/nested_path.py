"""The shared path under nests: the logit of `shared_path` within each nest, and then one among the nests.

`rule_kernel` has the derivatives and their notation. Here the rows that are in no nest form one more *group*, whose
sharpness h is one. Within a nest, tastes are multiplied by h, and the effects take the place of its rho's attribute,
with a taste of h. Then log q is linear in the attributes, and so are all moves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, segment_ids, starts_of, transposed
from hetero.caching import cached_property
from hetero.likelihood import shared_kernels
from hetero.likelihood.evaluation import Predictive
from hetero.likelihood.exposure import Exposure
from hetero.likelihood.rule_path import RuleEvaluation, RuleHistories
from hetero.likelihood.shared_path import (
    CellLogit,
    Credited,
    Layout,
    PaddedSets,
    SharedBlock,
    credit_choices,
    outer_sums,
    taste_moves,
)
from hetero.model.design import Design
from hetero.model.rule import ALONE


class Group(NamedTuple):
    """One nest's rows in every choice set. A set that has none gets a blank row, and is not `offered`."""

    rho: int | None  # its term
    members: Array  # (R,) flags among the design's rows
    renumbered: Array  # (R,) their positions among the group's
    offered: Array  # by slot of the `sets`
    rows: Design  # whose choices mean nothing
    sets: PaddedSets

    @classmethod
    def of(cls, design: Design, members: Array, rho: int | None) -> "Group":
        row_set = segment_ids(design.set_starts)
        sizes = np.bincount(row_set[members], minlength=design.n_sets)
        blanks_before = np.cumsum(sizes == 0) - (sizes == 0)
        renumbered = np.cumsum(members) - 1 + blanks_before[row_set]
        set_starts = starts_of(np.maximum(sizes, 1))
        attributes = np.zeros((set_starts[-1], design.n_terms))
        attributes[renumbered[members]] = design.attributes[members]
        effects = np.zeros(set_starts[-1])
        effects[renumbered[members]] = design.effects[members]
        if rho is not None:
            attributes[:, rho] = effects
            effects = np.zeros(len(effects))
        rows = design._replace(attributes=attributes, effects=effects, set_starts=set_starts, rule=None)
        sets = PaddedSets(rows, Layout.of_families(rows))
        offered = np.ones(sets.n_slots, dtype=bool)
        offered[sets.slot] = sizes > 0
        return cls(rho, members, renumbered, offered, rows, sets)

    @property
    def is_blank(self) -> bool:
        """Whether it is just an outside good, so that its inclusive value and its moves are zero."""
        rows = self.rows
        is_single = self.rho is None and self.offered.all() and self.sets.width == 1
        return bool(is_single and not rows.attributes.any() and not rows.effects.any())

    def block(self, design: Design) -> SharedBlock:
        """Of these consumers' choices in the group. `choice_record` has their positions among all their choices."""
        numbered = design._replace(choice_record=np.arange(len(design.choice_row)))
        kept = numbered.keep(self.members[design.choice_row])
        kept = kept._replace(
            attributes=self.rows.attributes,
            effects=self.rows.effects,
            set_starts=self.rows.set_starts,
            choice_row=self.renumbered[kept.choice_row],
            rule=None,
        )
        return SharedBlock(kept, self.sets)


class NestedSets:
    """The nests come first among the `groups`."""

    def __init__(self, design: Design) -> None:
        rule = design.rule
        assert rule is not None
        first_rho = design.n_terms - rule.n_terms
        nests = np.setdiff1d(rule.nest, ALONE)
        self.n_nests = len(nests)
        self.rhos = first_rho + np.setdiff1d(rule.rho_of_nest, ALONE)
        self.groups = [Group.of(design, rule.nest == nest, int(first_rho + rule.rho_of_nest[nest])) for nest in nests]
        self.outside = None
        if (rule.nest == ALONE).any():
            others = Group.of(design, rule.nest == ALONE, None)
            if others.is_blank and self.n_nests:
                self.outside = others
            else:
                self.groups.append(others)
        self.is_one_nest = self.outside is not None and self.n_nests == 1 and bool(self.groups[0].offered.all())
        self.whole = PaddedSets(design, Layout.of_families(design))


class NestedBlock:
    """The statistics of a block of consumers that do not depend on tastes."""

    def __init__(self, design: Design, sets: NestedSets) -> None:
        self.design = design
        self.sets = sets
        self.whole = SharedBlock(design, sets.whole)
        self.parts = [group.block(design) for group in sets.groups]
        self.chosen = np.stack([part.chosen for part in self.parts])  # (groups, N, Q)
        self.cells = self.whole.cells
        self.in_nests = self.exposure_in_nests(self.cells.profile)

    def exposure_in_nests(self, profile: Array) -> Exposure:
        """To the cells of one group after another. Consumers who share a schedule still differ in their choices."""
        counts = sparse.hstack([part.cell_counts(profile) for part in self.parts], format="csr")
        return Exposure(counts, reused=False)

    @cached_property
    def outside(self) -> SharedBlock | None:
        return None if self.sets.outside is None else self.sets.outside.block(self.design)

    @cached_property
    def histories(self) -> RuleHistories:
        return RuleHistories(self.design)


class NestedEvaluation:
    """See `Evaluation`. `offsets` (N, K) are added to each consumer's tastes. Arrays by group have it first."""

    def __init__(self, block: NestedBlock, types: Array, offsets: Array | None) -> None:
        design = block.design
        self._block = block
        self._groups = block.sets.groups
        self._types = types
        self._offsets = offsets
        self._cells = block.cells
        self._in_nests = block.in_nests
        if offsets is not None:
            self._cells = block.whole.cells_for(np.hstack([design.traits, offsets]))
            self._in_nests = block.exposure_in_nests(self._cells.profile)
        self._sharpness = np.array(
            [1.0 if group.rho is None else 1 / (1 - types[0, group.rho]) for group in self._groups]
        )
        self._tastes = types.copy()  # (M, Q) in which the effects have a taste of one
        self._tastes[:, block.sets.rhos] = 1.0

        members = self._cells.members
        moves = taste_moves(design, types, offsets)
        self._logits = []
        for group, sharpness in zip(self._groups, self._sharpness, strict=True):
            tastes = sharpness * self._tastes[:, : design.n_terms]
            by_profile = None if moves is None else sharpness * moves[members]
            self._logits.append(CellLogit(group.sets, design, tastes, design.traits[members], by_profile))

    @property
    def is_accurate(self) -> bool:
        rhos = self._types[:, self._block.sets.rhos]
        return bool((rhos == rhos[0]).all()) and all(logit.is_accurate for logit in self._logits)

    @cached_property
    def _logsums(self) -> Array:
        """(groups, cells, M) L."""
        if len(self._logits) == 1:
            return self._logits[0].logsums()[None]
        return np.stack([logit.logsums() for logit in self._logits])

    @cached_property
    def _among_nests(self) -> tuple[Array, Array]:
        """(groups, cells, M) the shares Q, and the (cells, M) logsums of the whole choice."""
        sets = self._block.sets
        if sets.is_one_nest:
            shares = self._logsums / self._sharpness[0]
            return shares, shared_kernels.nest_or_nothing(shares)
        n_groups, n_cells, n_types = self._logsums.shape
        shares = np.zeros((n_groups + (sets.outside is not None), n_cells, n_types))
        np.divide(self._logsums, self._sharpness[:, None, None], out=shares[:n_groups])
        for group, inclusive in zip(self._groups, shares, strict=False):
            inclusive.reshape(len(group.offered), -1)[~group.offered] = -np.inf
        return shares[:n_groups], shared_kernels.among_nests(shares)

    @cached_property
    def _sharpened_chosen(self) -> Array:
        """(N, Q) with the effects in the places of the rhos."""
        return np.einsum("g,giq->iq", self._sharpness, self._block.chosen)

    @cached_property
    def log_likelihood(self) -> Array:
        logs = self._sharpened_chosen @ self._tastes.T
        by_cell = self._logsums * (1 / self._sharpness - 1)[:, None, None]
        logs += self._in_nests.to_consumers(by_cell.reshape(-1, len(self._types)))
        logs -= self._cells.exposure.to_consumers(self._among_nests[1])
        if self._offsets is not None:
            logs += (self._sharpened_chosen[:, : self._offsets.shape[1]] * self._offsets).sum(axis=1, keepdims=True)
        if (effects := self._block.parts[-1].chosen_effects) is not None:  # of the rows in no nest
            logs += effects[:, None]
        return logs

    def _in_rho(self, g: int, by_coefficient: Array) -> Array:
        """(..., M) sums of h v, from the (..., Q, M) sums of what the coefficients multiply in group g."""
        return np.einsum("...qm,qm->...m", by_coefficient, self._sharpness[g] * self._tastes.T)

    @cached_property
    def _mean_moves(self) -> list[Array]:
        """(cells, Q, M) for each group."""
        all_moves = []
        for g, group in enumerate(self._groups):
            moves = self._logits[g].means()
            if group.rho is not None:
                moves[:, group.rho] = self._in_rho(g, moves) - self._logsums[g]
            all_moves.append(moves)
        return all_moves

    @cached_property
    def _overall_moves(self) -> Array:
        shares = self._among_nests[0]
        overall = self._mean_moves[0] * shares[0][:, None]
        for moves, share in zip(self._mean_moves[1:], shares[1:], strict=True):
            overall += moves * share[:, None]
        return overall

    @cached_property
    def scores(self) -> Array:
        overall = self._overall_moves
        by_cell = np.empty((len(self._groups), *overall.shape))
        for g, group in enumerate(self._groups):
            np.multiply(self._mean_moves[g], 1 - self._sharpness[g], out=by_cell[g])
            if group.rho is not None:
                by_cell[g, :, group.rho] -= self._sharpness[g] * self._logsums[g]
        scores = self._in_nests.to_consumers(by_cell.reshape(-1, overall[0].size))
        scores -= self._cells.exposure.to_consumers(overall.reshape(len(overall), -1))
        scores = scores.reshape(-1, *overall.shape[1:])
        chosen = self._sharpened_chosen.copy()
        chosen[:, self._block.sets.rhos] = 0.0
        scores += chosen[:, :, None]
        for g, group in enumerate(self._groups):
            if group.rho is not None:
                scores[:, group.rho] += self._block.chosen[g] @ (self._sharpness[g] ** 2 * self._tastes.T)
        return scores

    def _counts(self, weights: Array) -> tuple[Array, Array, Array]:
        """Summed with `weights`: the (groups, Q, M) chosen rows, (groups, cells, M) n_g, and (cells, M) n."""
        chosen = transposed(self._block.chosen) @ weights
        in_nests = self._in_nests.to_cells(weights).reshape(self._logsums.shape)
        return chosen, in_nests, self._cells.exposure.to_cells(weights)

    def _gradient(self, chosen: Array, in_nests: Array, counts: Array) -> Array:
        gradient = np.zeros(chosen.shape[1:])
        for g, group in enumerate(self._groups):
            sharpness = self._sharpness[g]
            expected = counts * self._among_nests[0][g]
            part = sharpness * chosen[g] - self._logits[g].expected((sharpness - 1) * in_nests[g] + expected)
            if group.rho is not None:
                expected -= in_nests[g]
                part[group.rho] = self._in_rho(g, part) + np.einsum("cm,cm->m", expected, self._logsums[g])
            gradient += part
        return gradient

    def gradient(self, weights: Array) -> Array:
        return self._gradient(*self._counts(weights))

    def information(self, weights: Array) -> Array:
        chosen, in_nests, counts = self._counts(weights)
        is_one_nest = self._block.sets.is_one_nest
        size = chosen.shape[1]
        information = np.zeros((len(self._types), size, size))
        if not is_one_nest:
            information -= outer_sums(self._overall_moves, counts)
        for g, group in enumerate(self._groups):
            sharpness = self._sharpness[g]
            share = self._among_nests[0][g]
            within = sharpness * ((sharpness - 1) * in_nests[g] + counts * share)  # h c
            products = np.zeros(information.shape)
            self._logits[g].add_products(within, products)
            if group.rho is None:  # the covariance within and that among the groups cancel the means
                information += products
                continue
            among = counts * share * (1 - share) if is_one_nest else counts * share
            information += outer_sums(self._mean_moves[g], among - within)
            information += self._through_rho(g, group.rho, products, chosen[g], in_nests[g], within)
        return information

    def _through_rho(self, g: int, rho: int, products: Array, chosen: Array, in_nest: Array, within: Array) -> Array:
        """The expected products of attributes become those of moves, and gain what rho does to the sharpness."""
        sharpness = self._sharpness[g]
        logsums = self._logsums[g]
        products[:, rho] = self._in_rho(g, products.transpose(2, 1, 0)).T
        products[:, :, rho] = self._in_rho(g, products.transpose(1, 2, 0)).T
        # So far, the move of rho is h v, which exceeds log q by L.
        shifted = within * logsums
        across = np.einsum("cqm,cm->qm", self._mean_moves[g], sharpness**2 * in_nest - shifted)
        across[rho] -= np.einsum("cm,cm->m", shifted, logsums) / 2
        chosen_moves = chosen.copy()
        chosen_moves[rho] = self._in_rho(g, chosen) - np.einsum("cm,cm->m", in_nest, logsums)
        across -= sharpness**2 * chosen_moves
        products[:, rho] += across.T
        products[:, :, rho] += across.T
        return products

    def probabilities(self, posterior: Array) -> Array:
        return self._credit(posterior, None)[0]

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        if by_consumer:  # which is asked for only at an optimum
            evaluation = RuleEvaluation(self._block.histories, self._types, self._offsets, with_scores=False)
            return evaluation.predictive(posterior, by_consumer, apart)
        # The slope in rho weighs each term by its taste, so it needs every term in which the types differ.
        differs = np.flatnonzero((self._types != self._types[0]).any(axis=0))
        probabilities, parts = self._credit(posterior, np.union1d(apart, differs))
        of_groups = parts[: len(self._groups)]
        by_type = self._gradient(
            np.stack([part.chosen for part in of_groups]),
            np.stack([part.cell_credit for part in of_groups]),
            np.sum([part.cell_credit for part in parts], axis=0),
        )
        return Predictive(probabilities, np.sum([part.credit for part in parts], axis=0), np.empty((0, 0)), by_type)

    def _credit(self, posterior: Array, apart: Array | None) -> tuple[Array, list[Credited]]:
        """All choices' probabilities, and the credit in each group and then in any blank one."""
        shares, logsums = self._among_nests
        blocks = list(self._block.parts)
        all_factors = []
        for logit, share in zip(self._logits, shares, strict=True):
            of_cell = logit.reciprocals * share.reshape(logit.reciprocals.shape)
            all_factors.append((logit.profile_factors, logit.type_factors, of_cell))
        if self._block.outside is not None:
            n_sets, n_profiles, n_types = shape = all_factors[0][2].shape
            blocks.append(self._block.outside)
            ones = (np.ones((n_sets, n_profiles, 1)), np.ones((n_sets, 1, n_types)))
            all_factors.append((*ones, np.exp(-logsums).reshape(shape)))
        probabilities = np.empty(len(self._block.design.choice_row))
        parts = []
        for block, factors in zip(blocks, all_factors, strict=True):
            parts.append(credit_choices(block, self._cells.profile, factors, posterior, apart))
            probabilities[block.design.choice_record] = parts[-1].probabilities
        return probabilities, parts
