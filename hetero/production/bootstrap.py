"""The bootstrap by firm."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, cpu_count, delayed

from hetero.arrays import Array
from hetero.production.methods import ProductionMethod, Tuning
from hetero.production.roots import Equations, Solutions, solve
from hetero.production.sample import FirmYears
from hetero.progress import task

_WORTH_THREADS = 20_000  # rows; with fewer, threads only wait for the interpreter
_MOST_WORKERS = 8
_BATCH = 2_000_000  # numbers in the equations that wait to be solved


@dataclass(frozen=True)
class Resampling:
    """A draw depends on the seed, its number and the industry alone. So methods on one sample share their draws."""

    count: int
    seed: int
    workers: int | None

    def firms(self, industry: int, draw: int, n_firms: int) -> Array:
        return np.random.default_rng([self.seed, industry, draw]).integers(n_firms, size=n_firms)

    def run(
        self, kind: type[ProductionMethod], sample: FirmYears, tuning: Tuning, start: Array, industry: int
    ) -> tuple[Array, Array]:
        """Each draw's coefficients, from a search that starts at the estimate, and whether it converged."""

        def problem(draw: int) -> Equations | Solutions:
            return kind(sample.of_firms(self.firms(industry, draw, sample.n_firms)), tuning).problem(start)

        workers = self.workers or (min(cpu_count(), _MOST_WORKERS) if len(sample.run) >= _WORTH_THREADS else 1)
        problems = Parallel(workers, backend="threading", return_as="generator")(
            map(delayed(problem), range(self.count))
        )
        points = np.empty((self.count, len(start)))
        converged = np.empty(self.count, dtype=bool)
        with task(f"{kind.title}: bootstrap", self.count) as advance:
            for draws, found in _solved(problems, start, advance):
                points[draws], converged[draws] = found.points, found.converged
        return points, converged


def _solved(
    problems: Iterable[Equations | Solutions], start: Array, advance: Callable[[], object]
) -> Iterator[tuple[list[int], Solutions]]:
    """Equations of one shape are solved together. Shapes differ if, say, a rare control is constant in a draw."""
    waiting: dict[tuple, dict[int, Equations]] = defaultdict(dict)

    def together(batch: dict[int, Equations]) -> tuple[list[int], Solutions]:
        return list(batch), solve(list(batch.values()), np.tile(start, (len(batch), 1)))

    for draw, problem in enumerate(problems):
        advance()
        if isinstance(problem, Solutions):
            yield [draw], problem
            continue
        shapes = tuple(array.shape for array in problem.arrays)
        waiting[shapes][draw] = problem
        if len(waiting[shapes]) * sum(array.size for array in problem.arrays) > _BATCH:
            yield together(waiting.pop(shapes))
    yield from map(together, waiting.values())
