"""Demographics on random terms, for the methods that cannot tell them from the unobserved taste."""

from hetero.arrays import Array
from hetero.errors import IdentificationWarning, listing
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import Solution


def separate_effects(problem: Problem, coefficients: Array, separate: bool) -> dict[str, float]:
    """Rows of `Fit.parameters` for the demographic coefficients that Ma (2021) estimates."""
    if not separate:
        return {}
    encoding = problem.encoding
    effects = zip(encoding.coefficient_names, coefficients / encoding.coefficient_scale, problem.absorbed, strict=True)
    return {f"separate effect: {name}": effect for name, effect, absorbed in effects if absorbed}


def explain_absorbed(problem: Problem, solution: Solution, separate: bool) -> None:
    names = [problem.encoding.coefficient_names[position] for position in problem.absorbed.nonzero()[0]]
    if not names:
        return
    solution.notes.append(
        f"The coefficient of {listing(names)} is the slope of consumers' total tastes on the demographic, "
        "computed after the fit."
    )
    if separate:
        solution.warnings.append(
            IdentificationWarning(
                f"The separate effect of {listing(names)} is not identified: a consumer's unobserved taste can absorb "
                "it, so its value is an artefact of the grid or groups. Total tastes are not affected."
            )
        )
