"""The likelihood of a panel: picks the path, cuts the consumers into blocks and runs them on threads."""

from collections.abc import Callable
from itertools import pairwise
from typing import Literal, TypeVar

import numpy as np

from hetero.arrays import Array, distinct_rows
from hetero.caching import cached_property
from hetero.compute.memory import fits_in_memory, memory_limit
from hetero.compute.threads import in_parallel
from hetero.errors import ModelError
from hetero.likelihood import assigned
from hetero.likelihood.evaluation import Evaluation
from hetero.likelihood.maximize import Objective, Point
from hetero.likelihood.shared_path import PaddedSets, SharedBlock, SharedEvaluation
from hetero.likelihood.visit_path import IndividualEvaluation
from hetero.model.design import Design

Result = TypeVar("Result")
Need = Literal["values", "gradient", "scores"]

_BLOCK_NUMBERS = 2_000_000  # largest working array of a block
_SLICE_NUMBERS = 200_000
_LEAST_SLICE = 32
_BLOCK_WORK = 150_000  # about a millisecond; less is not worth a thread
_HESSIAN_OVERHEAD = 4  # every block repeats a Hessian's algebra, so it needs this much more work
_MOST_THREADED_BLOCKS = 32
_KEPT_RECORDS = 5_000_000
_CHOICES_PER_NUMBER = 32  # scored under one type in the time that a number of a working array takes
_TIE = 1e-9  # log likelihood


class Block:
    """Some consumers' part of the likelihood."""

    def __init__(self, design: Design, consumers: Array, sets: PaddedSets | None) -> None:
        self.consumers = consumers
        self.design = design.take(consumers)
        self._shared = None if sets is None else SharedBlock(self.design, sets)

    def slices(self, n_types: int) -> list[slice]:
        """The types in even runs whose arrays stay near the processor's cache."""
        if self._shared is None:
            return [slice(None)]
        design = self.design
        cells = self._shared.cells.exposure.n_cells
        per_type = (design.n_consumers + cells) * design.n_coefficients + len(design.attributes)
        count = min(_power_of_two_above(per_type * n_types / _SLICE_NUMBERS), n_types // _LEAST_SLICE or 1)
        return [slice(n_types * part // count, n_types * (part + 1) // count) for part in range(count)]

    def evaluate(self, types: Array, offsets: Array | None, need: Need) -> Evaluation:
        offsets = None if offsets is None else offsets[self.consumers]
        if self._shared is not None:
            evaluation = SharedEvaluation(self._shared, types, offsets)
            if evaluation.is_accurate:
                return evaluation
        return IndividualEvaluation(self.design, types, offsets, with_scores=need != "values")


class Likelihood:
    """`types` is always an (M, Q) table of standardised coefficients. `shared` forces one of the two paths.

    `dense` says that a share inversion will hold all markets' factors at once, which the memory checks must count.
    """

    def __init__(self, design: Design, *, shared: bool | None = None, dense: bool = False) -> None:
        self.design, self._dense = design, dense
        self._forced = shared
        self._profile, members = distinct_rows(design.traits)
        self._n_profiles = len(members)
        sizes = np.diff(design.set_starts)
        self._visited_rows = int(sizes[design.visit_set].sum())
        self._padded_rows = design.n_sets * int(sizes.max())
        self._partitions: dict[tuple[bool, int], list[Block]] = {}

    def _shares_work(self, n_types: int, n_profiles: int) -> bool:
        """Whether the shared path is the faster. Costs are per row, in units of one type in the visit kernel."""
        if self._forced is not None:
            return self._forced
        shared = self._padded_rows * (5 * n_types + n_profiles * (4 + n_types / 5))
        return shared < self._visited_rows * (n_types + 20)

    @cached_property
    def _sets(self) -> PaddedSets:
        return PaddedSets(self.design)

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
            def fill(own: slice) -> None:
                logs[block.consumers, own] = block.evaluate(types[own], offsets, "values").log_likelihood

            in_parallel(fill, block.slices(len(types)))

        in_parallel(run, self._blocks_for_values(types, offsets))
        return logs

    def best_types(self, types: Array, current: Array, offsets: Array | None = None) -> Array:
        """(N,) the type that explains each consumer's choices best. Ties stay with the `current` one."""

        def run(block: Block) -> tuple[Block, Array]:
            logs, own = block.evaluate(types, offsets, "values").log_likelihood, current[block.consumers]
            best, everyone = logs.argmax(axis=1), np.arange(len(logs))
            return block, np.where(logs[everyone, best] > logs[everyone, own] + _TIE, best, own)

        return self.gather(in_parallel(run, self._blocks_for_values(types, offsets)))

    def _blocks_for_values(self, types: Array, offsets: Array | None) -> list[Block]:
        n_profiles = None if offsets is None else len(distinct_rows(np.c_[self._profile, offsets])[1])
        return self.blocks(len(types), "values", n_profiles, in_slices=True)

    def probabilities(self, types: Array, posterior: Array) -> Array:
        """Of every choice record, in the panel's order, with each consumer's types weighted by `posterior`."""
        probabilities = np.empty(len(self.design.choice_row))
        for block, part in self.map(lambda block, at: at.probabilities(posterior[block.consumers]), types, "values"):
            probabilities[block.design.choice_record] = part
        return probabilities

    @cached_property
    def chosen(self) -> Array:
        return self.design.chosen_attributes()

    @cached_property
    def _chosen_effects(self) -> float:
        return float(self.design.weights @ (self.design.choices() @ self.design.effects))

    @cached_property
    def _rows(self) -> assigned.SparseAttributes:
        return assigned.SparseAttributes.of(self.design)

    def assigned_objective(self, group: Array, parameter: Array, *, with_scores: bool = False) -> Objective:
        """The objective when consumer i's coefficient q is `parameters[parameter[i, q]]`.

        Consumers with the same `group` code must have the same row of `parameter`.
        """
        design = self.design
        everyone = np.arange(design.n_consumers)
        pooled = not with_scores and 2 * len(design.attributes) < self._visited_rows
        cohorts = assigned.Cohorts.of(group * self._n_profiles + self._profile if pooled else everyone, parameter)
        n_cohorts = len(cohorts.parameter)
        work = min(n_cohorts * len(design.attributes), self._visited_rows) * (8 + design.n_terms // 4)
        edges = np.linspace(0, n_cohorts, _threaded_blocks(work, n_cohorts) + 1).astype(int)
        pieces = [cohorts.between(first, last) for first, last in pairwise(edges)]
        rows, chosen, constant = self._rows, self.chosen, self._chosen_effects

        def objective(parameters: Array, _: bool) -> Point:
            def run(piece: assigned.Cohorts) -> tuple[float, Array, Array]:
                slopes, curvature = np.empty(piece.parameter.shape), np.zeros((len(parameters), len(parameters)))
                value = assigned.derivatives(design, rows, chosen, piece, parameters, slopes, curvature)
                return value, slopes, curvature

            values, parts, curvatures = zip(*in_parallel(run, pieces), strict=True)
            slopes, scores = np.concatenate(parts), None
            if with_scores:
                scores = np.zeros((design.n_consumers, len(parameters)))
                np.add.at(scores, (everyone[:, None], parameter), slopes)
            gradient = np.bincount(cohorts.parameter.ravel(), slopes.ravel(), len(parameters))
            return Point(constant + sum(values), gradient, sum(curvatures[1:], curvatures[0]), scores)

        return objective

    def _bytes(self, n_types: int) -> int:
        design = self.design
        per_type = 3 * design.n_consumers + 6 * design.n_coefficients**2
        if self._shares_work(min(n_types, 10**9), self._n_profiles):
            per_type += 4 * self._padded_rows + 6 * design.n_sets * design.n_coefficients
        if self._dense:
            per_type += 10 * (self._padded_rows + design.n_sets * self._n_profiles + design.n_consumers)
        return 8 * (per_type * n_types + 10 * self._dense * self._padded_rows * self._n_profiles)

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
        """Enough to bound the memory and feed the threads. `in_slices` says that the caller uses `Block.slices`."""
        design, n_profiles = self.design, n_profiles or self._n_profiles
        shared = self._shares_work(n_types, n_profiles)
        depth = 1 if need == "values" or (shared and need == "gradient") else design.n_coefficients
        if shared:
            per_row = max(n_types, depth * min(n_types, _LEAST_SLICE)) if in_slices else n_types * depth
            numbers = (design.n_consumers + design.n_sets * n_profiles) * per_row + self._padded_rows * max(
                n_profiles, min(n_profiles, n_types) * depth
            )
            # Every block repeats the type factors, so a block must have more to do than that.
            repeated = self._padded_rows * n_types
            work = numbers + (0 if in_slices else len(design.choice_row) * n_types // _CHOICES_PER_NUMBER)
            count = _threaded_blocks(work, work // (2 * repeated))
            count = max(count, _power_of_two_above(numbers / max(_BLOCK_NUMBERS, 4 * repeated)))
        else:
            work = self._visited_rows * (n_types + 16) // (_HESSIAN_OVERHEAD if need == "scores" else 1)
            count = _threaded_blocks(work, design.n_consumers)
            count = max(count, _power_of_two_above(design.n_consumers * depth * n_types / _BLOCK_NUMBERS))
        count = min(count, design.n_consumers)
        return self._partition(shared, count)

    def _partition(self, shared: bool, count: int) -> list[Block]:
        """Each is a copy of the panel, so a large one keeps only those that it used last."""
        known = dict(self._partitions)  # other threads may be reading it
        blocks = known.pop((shared, count), None)
        earlier = list(known.items())[-max(_KEPT_RECORDS // max(len(self.design.choice_row), 1), 1) :]
        if blocks is None:
            parts = np.array_split(np.argsort(self._profile, kind="stable"), count)
            blocks = [Block(self.design, part, self._sets if shared else None) for part in parts]
        self._partitions = dict([*earlier, ((shared, count), blocks)])
        return blocks


def _power_of_two_above(number: float) -> int:
    return 1 << max(int(np.ceil(number)) - 1, 0).bit_length()


def _threaded_blocks(work: int, most: int) -> int:
    """A power of two, so that blocks divide evenly among common numbers of cores."""
    return 1 << (max(min(work // _BLOCK_WORK, most, _MOST_THREADED_BLOCKS), 1).bit_length() - 1)
