"""A score test of independent tastes: would the likelihood rise if some pair were allowed to correlate?"""

import numpy as np
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import SharedSolution
from hetero.own_draws.integral import Posterior
from hetero.own_draws.normals import Normals
from hetero.own_draws.sample import Sample

_LEVEL = 0.01  # for all pairs together, by Bonferroni's bound
_WORTH_A_WARNING = 0.1  # the correlation after one scoring step, which falls short of a large one


def shared_scores(problem: Problem, solution: SharedSolution) -> Array:
    """(N, pairs) each consumer's score for each correlation: their posterior's, less the population's."""
    tastes = solution.table.types[:, problem.random]
    centred = tastes - solution.shares @ tastes
    standard = centred / np.sqrt(solution.shares @ centred**2).clip(1e-12)
    later, earlier = np.tril_indices(len(problem.random), -1)
    products = standard[:, later] * standard[:, earlier]
    return solution.posterior @ products - solution.shares @ products


class OwnScores:
    """The same for consumers with draws of their own, gathered while something else passes over those."""

    def __init__(self, problem: Problem, normals: Normals, among: Array | None = None) -> None:
        """`among` are the random terms whose pairs are tested, by default all."""
        among = np.arange(len(problem.random)) if among is None else among
        self._later, self._earlier = among[np.array(np.tril_indices(len(among), -1))]
        self._normals = normals
        self._columns = normals.n_traits + np.arange(len(problem.random))
        self.values = np.zeros((problem.design.n_consumers, len(self._later)))

    def __call__(self, posterior: Posterior) -> None:
        def scores(sample: Sample) -> Array:
            loadings = sample.component.loadings
            rows = np.abs(loadings).argmax(axis=0)  # the one entry that each z moves
            spreads = loadings[rows, np.arange(len(rows))]
            in_cells = sample.scores[:, rows[self._later], self._columns[self._earlier]]
            return in_cells * spreads[self._later] * np.sign(spreads[self._earlier])

        self.values[posterior.consumers] = posterior.mean(scores)


def independence_warnings(problem: Problem, scores: Array, among: Array | slice = slice(None)) -> list[HeteroWarning]:
    """Sums are divided by the root of their own squares, so a few extreme consumers cannot make one significant."""
    weights = problem.design.weights
    names = np.array(problem.encoding.random_names)[among]
    sums = weights @ scores
    statistics = sums / np.sqrt(weights**2 @ scores**2 + 1e-300)
    statistics[np.abs(sums) < _WORTH_A_WARNING * (weights @ scores**2)] = 0.0
    rejected = np.abs(statistics) > -ndtri(_LEVEL / 2 / max(len(sums), 1))
    if not rejected.any():
        return []
    strongest = int(np.abs(statistics).argmax())
    second, first = (names[members[strongest]] for members in np.tril_indices(len(names), -1))
    others = f", as do those for {rejected.sum() - 1} other pair(s)" if rejected.sum() > 1 else ""
    message = (
        f"The tastes for '{first}' and '{second}' are taken as independent, but the choices show a "
        f"{'positive' if statistics[strongest] > 0 else 'negative'} correlation (score test, z = "
        f"{statistics[strongest]:.1f}){others}. Spreads and substitution can then be far off. Set correlated=True, or "
        "factors if the terms are many."
    )
    return [IdentificationWarning(message)]
