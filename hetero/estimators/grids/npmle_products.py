"""The NPMLE with so many product tastes that its mixture keeps to one normal with factors."""

from hetero.arrays import Array
from hetero.estimators.core.integration.normals_search import mixture_moments, shapes_within
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import suits_chains
from hetero.estimators.core.products.search import ProductSearch
from hetero.estimators.core.solution import OwnSolution
from hetero.inference.population import Moments
from hetero.own_draws.pattern import DEFAULT_FACTORS, Pattern

_MOST_PRODUCTS = 60  # the cost of a mixture on weighted draws grows with about the cube of their number
_ONE_NORMAL = (
    f"With a taste for each of over {_MOST_PRODUCTS} products, no mixture was tried: tastes are one normal with "
    f"{DEFAULT_FACTORS} factors, as under 'parametric'. State components for more, which takes far longer."
)


class _OneNormal(Distribution):
    def moments(self, parameters: Array, shift: Array) -> Moments:
        return mixture_moments(self.problem, self.normals, parameters, shift)


def _shapes(problem: Problem) -> list[str]:
    return shapes_within(problem.stated_bounds(None))


def has_too_many_products(problem: Problem) -> bool:
    return suits_chains(problem, _shapes(problem), _MOST_PRODUCTS + 1)


def solve_one_normal(problem: Problem, seed: int, iterations: int) -> OwnSolution:
    distribution = _OneNormal(problem, _shapes(problem), Pattern.rotating(len(problem.random), DEFAULT_FACTORS))
    solution = ProductSearch(distribution, seed).solve(iterations)[0]
    solution.tuned = {"components": 1}
    solution.settings = solution.tuned | solution.settings
    solution.notes.insert(0, _ONE_NORMAL)
    return solution
