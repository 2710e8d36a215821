"""Plain logit."""

from dataclasses import dataclass
from typing import ClassVar

from hetero.estimators.base import Estimator
from hetero.estimators.core.plain_logit import solve_logit
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import SharedSolution
from hetero.notes import Note
from hetero.results.contract import MethodInfo

_IGNORES_RANDOM_TERMS = Note(
    "The random terms are treated as common. If tastes do vary, that biases the estimates, and their intervals cover "
    "far too rarely. Compare 'npmle'.",
    routine=True,
)


@dataclass(frozen=True, kw_only=True)
class Logit(Estimator):
    """The baseline: tastes differ only with demographics, and the model's random terms are treated as common.

    Parameters
    ----------
    max_iterations : int, default 500
        The most steps that one search may take.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.Logit().fit(model, simulated.panel)
    >>> fit.converged, len(fit.types)
    (True, 1)
    """

    name: ClassVar[str] = "logit"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Logit",
        colour="#777777",
        tastes="common",
        likelihood="maximised",
        bias="if tastes vary",
        needs_random_terms=False,
    )

    def _solve(self, problem: Problem) -> SharedSolution:
        solution = solve_logit(problem, self.max_iterations)
        solution.notes += [_IGNORES_RANDOM_TERMS] if len(problem.random) else []
        return solution
