"""The likelihood of a panel: picks the path, cuts the consumers into blocks and runs them on threads.

A *profile* is a distinct row of demographics, and a *cell* is a choice set as one profile sees it. The shared path
works cell by cell, and the visit path consumer by consumer. Memory is counted in the *numbers* of a working array, and
*work* in about the time that one such number takes.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from hetero.arrays import Array, distinct_rows
from hetero.caching import cached_property
from hetero.compute.memory import fits_in_memory, memory_limit
from hetero.compute.threads import in_parallel
from hetero.errors import ModelError
from hetero.likelihood import assigned
from hetero.likelihood.evaluation import Evaluation, SummedEvaluation
from hetero.likelihood.maximize import Objective, Point
from hetero.likelihood.nested_path import NestedBlock, NestedEvaluation, NestedSets
from hetero.likelihood.parts import Part, parts_of
from hetero.likelihood.rule_path import RuleEvaluation, RuleHistories, cohorts_objective
from hetero.likelihood.shared_path import Layout, PaddedSets, SharedBlock, SharedEvaluation
from hetero.likelihood.visit_path import IndividualEvaluation
from hetero.model.design import Design

Result = TypeVar("Result")
# The most that is asked of an evaluation: log likelihoods, their summed gradient, or also each consumer's.
Need = Literal["values", "gradient", "scores"]

_BLOCK_NUMBERS = 2_000_000  # largest working array of a block
_SLICE_NUMBERS = 200_000  # of a slice of the types, so that it stays near the processor's cache
_LEAST_SLICE = 32  # types
_BLOCK_WORK = 150_000  # about a millisecond; less is not worth a thread
_HESSIAN_OVERHEAD = 4  # every block repeats a Hessian's algebra, so it needs this much more work
_MOST_THREADED_BLOCKS = 32
_KEPT_RECORDS = 5_000_000  # choice records, in all the partitions that are kept for later
_VISIT_OVERHEAD = 16  # laying out a visit costs as much as so many types
_CHOICES_PER_NUMBER = 32  # scored under one type in the time that a number of a working array takes
_TIE = 1e-9  # log likelihood


class _BlockCounts(NamedTuple):
    for_memory: int  # with fewer blocks, their arrays would be too large
    for_threads: int  # so many are worth a thread each


class _Part:
    """A design, or one of its parts, and what each path costs on it."""

    def __init__(self, part: Part, forced: bool | None) -> None:
        design = self.design = part.design
        self.coefficients = part.coefficients
        self._forced = forced
        self._layout = Layout.of_families(design)
        self._visited_rows = design.n_offers  # the visit path's
        self._padded_rows = len(self._layout.sizes) * int(self._layout.sizes.max())  # and the shared path's

    def is_shared(self, n_types: int, n_profiles: int) -> bool:
        """If that path is faster. Costs are per row, in units of one type in the visit kernel, and affect only time."""
        if self.design.rule is not None and self.design.rule.has_scale:  # exp(utility) then has no factors
            return False
        if self._forced is not None:
            return self._forced
        shared = self._padded_rows * (5 * n_types + n_profiles * self._layout.n_variants * (4 + n_types / 5))
        return shared < self._visited_rows * (n_types + 20)

    @cached_property
    def sets(self) -> PaddedSets | NestedSets:
        return PaddedSets(self.design, self._layout) if self.design.rule is None else NestedSets(self.design)

    def numbers_per_type(self, n_types: int, n_profiles: int) -> int:
        """That the shared path holds, if it is taken."""
        if not self.is_shared(min(n_types, 10**9), n_profiles):
            return 0
        return 4 * self._padded_rows + 6 * self._layout.n_slots * _n_groups(self.design) * self.design.n_coefficients

    def block_counts(self, n_types: int, need: Need, n_profiles: int, in_slices: bool) -> _BlockCounts:
        if self.is_shared(n_types, n_profiles):
            return self._shared_path_counts(n_types, need, n_profiles, in_slices)
        return self._visit_path_counts(n_types, need)

    def _shared_path_counts(self, n_types: int, need: Need, n_profiles: int, in_slices: bool) -> _BlockCounts:
        design = self.design
        # Only scores hold a number for each coefficient. A summed gradient comes from matrix products.
        per_type = design.n_coefficients if need == "scores" else 1
        types_at_once = min(n_types, _LEAST_SLICE) if in_slices else n_types
        # All types' log likelihoods, or the scores of the types at hand.
        per_consumer_or_cell = max(n_types, per_type * types_at_once)
        # exp(utility) is a profile's factor times a type's. A row holds the former, or attributes times the smaller.
        n_factors = n_profiles * self._layout.n_variants
        per_row = max(n_factors, per_type * min(n_factors, n_types))
        n_cells = self._layout.n_slots * n_profiles * _n_groups(design)
        numbers = (design.n_consumers + n_cells) * per_consumer_or_cell + self._padded_rows * per_row

        work = numbers
        if not in_slices:  # callers that take all types at once may also compute every choice's probability
            work += len(design.choice_row) * n_types // _CHOICES_PER_NUMBER
        # Every block computes the types' factors anew, so it must have a few times as much to do as that.
        type_factors = self._padded_rows * n_types
        return _BlockCounts(
            for_memory=_power_of_two_above(numbers / max(_BLOCK_NUMBERS, 4 * type_factors)),
            for_threads=_threaded_blocks(work, most=work // (2 * type_factors)),
        )

    def _visit_path_counts(self, n_types: int, need: Need) -> _BlockCounts:
        design = self.design
        # This path forms every consumer's scores even for a summed gradient.
        per_type = 1 if need == "values" else design.n_coefficients
        numbers = design.n_consumers * per_type * n_types
        work = self._visited_rows * (n_types + _VISIT_OVERHEAD)
        if need == "scores":
            work //= _HESSIAN_OVERHEAD
        return _BlockCounts(
            for_memory=_power_of_two_above(numbers / _BLOCK_NUMBERS),
            for_threads=_threaded_blocks(work, most=design.n_consumers),
        )

    @cached_property
    def _chosen(self) -> Array:
        return self.design.chosen_attributes()

    @cached_property
    def _chosen_effects(self) -> float:
        return float(self.design.weights @ (self.design.choices() @ self.design.effects))

    @cached_property
    def _rows(self) -> assigned.SparseAttributes:
        return assigned.SparseAttributes.of(self.design)

    @cached_property
    def _each_alone(self) -> RuleHistories:
        """With each consumer's choices weighted."""
        n_consumers = self.design.n_consumers
        return RuleHistories(self.design.pooled(np.arange(n_consumers), np.arange(n_consumers + 1)))

    def assigned_objective(self, cohort: Array, parameter: Array, with_scores: bool) -> Objective:
        """See `Likelihood.assigned_objective`. Consumers with the same `cohort` code have the same tastes."""
        design = self.design
        everyone = np.arange(design.n_consumers)
        pooled = not with_scores and 2 * len(design.attributes) < self._visited_rows
        cohorts = assigned.Cohorts.of(cohort if pooled else everyone, parameter)
        if design.rule is not None:
            histories = RuleHistories(design.pooled(cohorts.members, cohorts.starts)) if pooled else self._each_alone
            return cohorts_objective(histories, cohorts, with_scores)
        n_cohorts = len(cohorts.parameter)
        work = min(n_cohorts * len(design.attributes), self._visited_rows) * (8 + design.n_terms // 4)
        edges = np.linspace(0, n_cohorts, _threaded_blocks(work, n_cohorts) + 1).astype(int)
        pieces = [cohorts.between(first, last) for first, last in pairwise(edges)]
        rows = self._rows
        chosen = self._chosen
        constant = self._chosen_effects

        def objective(parameters: Array, _: bool) -> Point:
            def run(piece: assigned.Cohorts) -> tuple[float, Array, Array]:
                slopes = np.empty(piece.parameter.shape)
                curvature = np.zeros((len(parameters), len(parameters)))
                value = assigned.derivatives(design, rows, chosen, piece, parameters, slopes, curvature)
                return value, slopes, curvature

            values, parts, curvatures = zip(*in_parallel(run, pieces), strict=True)
            curvature = sum(curvatures[1:], curvatures[0])
            return cohorts.point(constant + sum(values), np.concatenate(parts), curvature, with_scores)

        return objective


class _PartOfBlock:
    def __init__(self, part: _Part, consumers: Array, is_shared: bool) -> None:
        design = self.design = part.design.take(consumers)
        self.coefficients = part.coefficients
        sets = part.sets if is_shared else None
        self.shared: SharedBlock | NestedBlock | None = None
        if isinstance(sets, PaddedSets):
            self.shared = SharedBlock(design, sets)
        elif isinstance(sets, NestedSets):
            self.shared = NestedBlock(design, sets)

    def n_slices(self, n_types: int) -> int:
        if self.shared is None:
            return 1
        design = self.design
        cells = self.shared.cells.exposure.n_cells * _n_groups(design)
        sets = self.shared.sets if isinstance(self.shared, SharedBlock) else self.shared.sets.whole
        n_rows = int(sets.sizes.sum())
        per_type = (design.n_consumers + cells) * design.n_coefficients + n_rows
        least = _LEAST_SLICE if design.rule is None else 2 * _LEAST_SLICE  # nests take more steps for each slice
        return min(_power_of_two_above(per_type * n_types / _SLICE_NUMBERS), n_types // least or 1)

    def evaluate(self, types: Array, offsets: Array | None, need: Need) -> Evaluation:
        if isinstance(self.shared, SharedBlock):
            evaluation = SharedEvaluation(self.shared, types, offsets)
            if evaluation.is_accurate:
                return evaluation
        if isinstance(self.shared, NestedBlock):
            nested = NestedEvaluation(self.shared, types, offsets)
            if nested.is_accurate:
                return nested
        if self.design.rule is not None:
            histories = self.shared.histories if isinstance(self.shared, NestedBlock) else self._histories
            return RuleEvaluation(histories, types, offsets, with_scores=need != "values")
        return IndividualEvaluation(self.design, types, offsets, with_scores=need != "values")

    @cached_property
    def _histories(self) -> RuleHistories:
        return RuleHistories(self.design)


class Block:
    """Some consumers' share of the likelihood."""

    def __init__(self, consumers: Array, design: Design, parts: list[_PartOfBlock], set_part: Array) -> None:
        """`design` and the `parts` have just these consumers."""
        self.consumers = consumers
        self.design = design
        self._parts = parts
        self._set_part = set_part

    def slices(self, n_types: int) -> list[slice]:
        """The types in even runs whose arrays stay near the processor's cache."""
        count = max(part.n_slices(n_types) for part in self._parts)
        return [slice(n_types * number // count, n_types * (number + 1) // count) for number in range(count)]

    def evaluate(self, types: Array, offsets: Array | None, need: Need) -> Evaluation:
        offsets = None if offsets is None else offsets[self.consumers]
        first = self._parts[0].evaluate(types, offsets, need)
        if len(self._parts) == 1:
            return first
        part = self._parts[1]
        if offsets is not None:
            offsets = offsets[:, part.coefficients[: part.design.n_terms]]
        second = part.evaluate(types.take(part.coefficients, axis=1), offsets, need)
        return SummedEvaluation(first, second, part.coefficients, self._choice_part)

    @cached_property
    def _choice_part(self) -> Array:
        return np.repeat(self._set_part[self.design.visit_set], np.diff(self.design.choice_starts))


class Likelihood:
    """`types` is always an (M, Q) table of standardised coefficients. `shared` forces one of the two paths.

    `dense` says that a share inversion will hold all markets' factors at once, which the memory checks must count.
    """

    def __init__(self, design: Design, *, shared: bool | None = None, dense: bool = False) -> None:
        self.design = design
        self._dense = dense
        self._profile, members = distinct_rows(design.traits)
        self._n_profiles = len(members)
        parts, self._set_part = parts_of(design)
        self._parts = [_Part(part, shared) for part in parts]
        self._partitions: dict[tuple[tuple[bool, ...], int], list[Block]] = {}

    def map(
        self, function: Callable[[Block, Evaluation], Result], types: Array, need: Need
    ) -> list[tuple[Block, Result]]:
        """`function` on every block. `need` is the most that it asks of the evaluation."""
        blocks = self.blocks(len(types), need)
        return in_parallel(lambda block: (block, function(block, block.evaluate(types, None, need))), blocks)

    def gather(self, parts: list[tuple[Block, Array]]) -> Array:
        """Blocks' rows in the order of the consumers."""
        whole = np.empty((self.design.n_consumers, *parts[0][1].shape[1:]), dtype=parts[0][1].dtype)
        for block, part in parts:
            whole[block.consumers] = part
        return whole

    def log_likelihoods(self, types: Array, offsets: Array | None = None) -> Array:
        """(N, M)."""
        logs = np.empty((self.design.n_consumers, len(types)))

        def run(block: Block) -> None:
            def fill(some_types: slice) -> None:
                logs[block.consumers, some_types] = block.evaluate(types[some_types], offsets, "values").log_likelihood

            in_parallel(fill, block.slices(len(types)))

        in_parallel(run, self._blocks_for_values(types, offsets))
        return logs

    def best_types(self, types: Array, current: Array, offsets: Array | None = None) -> Array:
        """(N,) the type that explains each consumer's choices best. Ties stay with the `current` one."""

        def run(block: Block) -> tuple[Block, Array]:
            logs = block.evaluate(types, offsets, "values").log_likelihood
            present = current[block.consumers]
            best = logs.argmax(axis=1)
            everyone = np.arange(len(logs))
            return block, np.where(logs[everyone, best] > logs[everyone, present] + _TIE, best, present)

        return self.gather(in_parallel(run, self._blocks_for_values(types, offsets)))

    def _blocks_for_values(self, types: Array, offsets: Array | None) -> list[Block]:
        n_profiles = None if offsets is None else len(distinct_rows(np.c_[self._profile, offsets])[1])
        return self.blocks(len(types), "values", n_profiles, in_slices=True)

    def probabilities(self, types: Array, posterior: Array) -> Array:
        """Of every choice record, in the panel's order, with each consumer's types weighted by `posterior`."""

        def of_block(block: Block, evaluation: Evaluation) -> Array:
            return evaluation.probabilities(posterior[block.consumers])

        probabilities = np.empty(len(self.design.choice_row))
        for block, part in self.map(of_block, types, "values"):
            probabilities[block.design.choice_record] = part
        return probabilities

    def assigned_objective(self, group: Array, parameter: Array, *, with_scores: bool = False) -> Objective:
        """The objective when consumer i's coefficient q is `parameters[parameter[i, q]]`.

        Consumers with the same `group` code must have the same row of `parameter`.
        """
        cohort = group * self._n_profiles + self._profile
        objectives = [
            part.assigned_objective(cohort, parameter[:, part.coefficients], with_scores) for part in self._parts
        ]
        if len(objectives) == 1:
            return objectives[0]

        def objective(parameters: Array, second_order: bool) -> Point:
            first, second = (of_part(parameters, second_order) for of_part in objectives)
            return first.plus(second)

        return objective

    def _bytes(self, n_types: int) -> int:
        design = self.design
        per_type = 3 * design.n_consumers + 6 * design.n_coefficients**2
        per_type += sum(part.numbers_per_type(n_types, self._n_profiles) for part in self._parts)
        if not self._dense:
            return 8 * per_type * n_types
        padded_rows = design.n_sets * int(np.diff(design.set_starts).max())
        n_cells = design.n_sets * self._n_profiles * _n_groups(design)
        per_type += 10 * (padded_rows + n_cells + design.n_consumers)
        return 8 * (per_type * n_types + 10 * padded_rows * self._n_profiles)

    def fits_memory(self, n_types: int) -> bool:
        return fits_in_memory(self._bytes(n_types))

    def require_memory(self, n_types: int, remedy: str) -> None:
        """Refuses a table of types that would not fit, before anything is allocated."""
        if not self.fits_memory(n_types):
            raise ModelError(
                f"For {self.design.n_consumers:,} consumers, these options need about "
                f"{self._bytes(n_types) // 10**9 + 1:,} GB of memory, and the limit is {memory_limit()}. {remedy}"
            )

    def blocks(
        self, n_types: int, need: Need, n_profiles: int | None = None, *, in_slices: bool = False
    ) -> list[Block]:
        """The consumers in blocks, which can be evaluated at `n_types` types independently of one another.

        There are enough blocks to keep each one's arrays small, and more if the work is worth threads. Their number
        does not depend on the cores, so sums are taken in the same order on every machine.

        A profile is a group of consumers with the same demographics. A caller who adds an offset to each consumer's
        tastes splits those groups, and gives the new count in `n_profiles`. `in_slices` says that the caller takes the
        types a few at a time, by `Block.slices`. Blocks are cached, and hold the consumers in the order of profiles.
        """
        n_profiles = n_profiles or self._n_profiles
        shared = tuple(part.is_shared(n_types, n_profiles) for part in self._parts)
        count = max(max(part.block_counts(n_types, need, n_profiles, in_slices)) for part in self._parts)
        return self._partition(shared, min(count, self.design.n_consumers))

    def _partition(self, shared: tuple[bool, ...], count: int) -> list[Block]:
        """`count` blocks, in which consumers of one profile lie together. `shared` says which parts take that path.

        Partitions are kept for the next call. Each is a copy of the panel, so a large one keeps just the last two.
        """
        others = dict(self._partitions)  # a copy, because other threads may be reading it
        blocks = others.pop((shared, count), None)
        if blocks is None:
            by_profile = np.argsort(self._profile, kind="stable")
            blocks = [self._block(consumers, shared) for consumers in np.array_split(by_profile, count)]
        n_records = max(len(self.design.choice_row), 1)
        n_kept = max(_KEPT_RECORDS // n_records, 1)
        latest = dict(list(others.items())[-n_kept:])
        self._partitions = latest | {(shared, count): blocks}
        return blocks

    def _block(self, consumers: Array, shared: tuple[bool, ...]) -> Block:
        parts = [_PartOfBlock(part, consumers, flag) for part, flag in zip(self._parts, shared, strict=True)]
        design = parts[0].design if self._parts[0].design is self.design else self.design.take(consumers)
        return Block(consumers, design, parts, self._set_part)


def _n_groups(design: Design) -> int:
    """On the shared path, each nest has cells of its own."""
    return 1 if design.rule is None else len(design.rule.rho_of_nest)


def _power_of_two_above(number: float) -> int:
    return 1 << max(int(np.ceil(number)) - 1, 0).bit_length()


def _threaded_blocks(work: int, most: int) -> int:
    """Rounded down to a power of two, so that blocks divide evenly among common numbers of cores."""
    count = max(min(work // _BLOCK_WORK, most, _MOST_THREADED_BLOCKS), 1)
    return 1 << (count.bit_length() - 1)
