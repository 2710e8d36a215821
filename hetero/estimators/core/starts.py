"""Random restarts, for the methods whose objective has local optima."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from hetero.arrays import Array
from hetero.compute.clock import late_import
from hetero.compute.threads import in_parallel
from hetero.estimators.core.pilot import canonical_order
from hetero.inference.influence import VAST_VARIANCE, classical_variances
from hetero.likelihood.maximize import Bounds, Objective, Optimum, maximize
from hetero.notes import Note
from hetero.progress import task

Found = TypeVar("Found")

_SAME_OPTIMUM = 0.05
_STEPS_BEYOND = 20
_COLLAPSE = 3  # growth of a variance


def best_of_starts(
    method: str,
    climb: Callable[[np.random.Generator], Found],
    value: Callable[[Found], float],
    starts: int,
    seed: int,
    earlier: Sequence[Found] = (),
) -> tuple[Found, str]:
    """The best result, and a note on how many starts found it. More starts only add to the same sequence.

    `earlier` results, such as that of tuning, count as further starts.
    """
    with task(f"{method}: starts", starts) as advance:

        def run(generator: np.random.Generator) -> Found:
            found = climb(generator)
            advance()
            return found

        results = [*in_parallel(run, np.random.default_rng(seed).spawn(starts)), *earlier]
    values = [value(found) for found in results]
    # Rounding must not decide between starts that found the same optimum.
    best = next(found for found in results if value(found) > max(values) - 1e-6)
    reached = sum(other > max(values) - _SAME_OPTIMUM for other in values)
    advice = " A better one may exist: raise starts to look for it." if reached == 1 else ""
    text = f"{reached} of {len(results)} starts reached the best optimum found.{advice}"
    return best, Note(text, routine=not advice, minor=True)


def spread_out(tastes: Array, weights: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` start values among the rows of `tastes`, by k-means++."""
    order = canonical_order(tastes, weights)
    seed = int(generator.integers(2**31))
    with late_import("sklearn").config_context(assume_finite=True, skip_parameter_validation=True):
        seeds, _ = late_import("sklearn.cluster").kmeans_plusplus(
            tastes[order], count, sample_weight=weights[order], random_state=seed, n_local_trials=2
        )
    return seeds + generator.normal(scale=0.02, size=seeds.shape)  # equal start values would never part


@contextmanager
def k_means(count: int, seed: int, **options: Any) -> Iterator[Any]:
    """Scikit-learn's, held to one thread, since the order of its sums would depend on their number."""
    cluster = late_import("sklearn.cluster")  # first, so that the controller finds its OpenMP
    with _controller().limit(limits=1, user_api="openmp"):
        yield cluster.KMeans(count, random_state=seed % 2**32, **options)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def stopped_at_limit(optimum: Optimum, bounds: Bounds, stated: Bounds) -> Array:
    """Parameters held by one of our limits, rather than by a bound that the user stated."""
    at_lower = (optimum.parameters <= bounds.lower) & (bounds.lower > stated.lower)
    return optimum.held & (at_lower | ((optimum.parameters >= bounds.upper) & (bounds.upper < stated.upper)))


def lost_at_limit(objective: Objective, optimum: Optimum, bounds: Bounds, stated: Bounds) -> Array:
    """Parameters that our limits stopped, and those whose information vanishes as the search goes on beyond them.

    A type that never buys says nothing about any taste, though only its intercept need be infinite.
    """
    stopped = stopped_at_limit(optimum, bounds, stated)
    if not (stopped | optimum.runaway).any():
        return stopped
    here = objective(optimum.parameters, True).curvature
    beyond = maximize(objective, optimum.parameters, stated, iterations=_STEPS_BEYOND).point.curvature
    assert here is not None and beyond is not None
    free = stated.lower < stated.upper
    most = np.minimum(_COLLAPSE * classical_variances(here, free), VAST_VARIANCE)
    return stopped | (classical_variances(beyond, free) > most)


def has_finite_tastes(optimum: Optimum, bounds: Bounds, stated: Bounds, tastes: slice) -> bool:
    return not (optimum.runaway | stopped_at_limit(optimum, bounds, stated))[tastes].any()


def note_stated_bounds(optimum: Optimum, stated: Bounds) -> list[str]:
    at_bound = (optimum.parameters <= stated.lower) | (optimum.parameters >= stated.upper)
    count = np.count_nonzero(at_bound & (stated.lower < stated.upper))
    if not count:
        return []
    return [f"{count} taste(s) are held at a stated bound, and standard errors treat them as known."]
