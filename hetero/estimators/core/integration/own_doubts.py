"""What a fit with own draws says about its search, and about the check on fresh draws."""

import numpy as np

from hetero.errors import IdentificationWarning, listing
from hetero.estimators.core.integration.check import Check
from hetero.estimators.core.solution import OwnSolution
from hetero.notes import Note
from hetero.own_draws.integral import Integral


def report_stall(solution: OwnSolution) -> None:
    """For a search that only the draws' noise still moved."""
    if not solution.optimum.converged:
        solution.trouble = "The draws' noise kept it from settling. Raise draws, or simplify the model."
        return
    terms = listing(solution.problem.encoding.random_names)
    message = (
        f"The likelihood is nearly flat over a range of distributions for {terms}. Another seed may move their spreads "
        "by about a standard error. Use fewer random terms, or a method with fewer parameters for their covariance."
    )
    solution.warnings.append(IdentificationWarning(message))


def report_check(check: Check, solution: OwnSolution, integral: Integral, *, is_default: bool) -> None:
    """`integral` is that of the search. `is_default` says that the user left the draws open."""
    finding = (
        f"With {solution.integral.count:,} fresh draws for each consumer in place of {integral.count:,}, estimates "
        f"would move by up to {check.shift:.2f} standard errors. The standard errors come from those, with a "
        f"simulation error of up to {check.stretch:.0%}."
    )
    if needy := np.count_nonzero(integral.effort):
        finding += f" {needy:,} consumer(s) needed defensive draws, and got up to {solution.integral.draws.max():,}."
    report_finding(check._replace(finding=finding), solution, is_default=is_default)


def report_finding(check: Check, solution: OwnSolution, *, is_default: bool) -> None:
    if is_default and solution.optimum.converged and check.has_settled_estimates and not check.is_adequate:
        # Once the estimates are settled, only a likelihood that is nearly flat leaves so much to chance.
        solution.notes.append(Note(check.finding, routine=True))
        solution.warnings.append(
            IdentificationWarning(
                f"The likelihood is nearly flat in the mean or spread of {listing(check.stretched)}, as when few "
                f"consumers ever choose a product, so those standard errors are good only to about "
                f"{check.stretch:.0%}. Pool rare products, or give those terms one taste for all."
            )
        )
        return
    check.report(solution, "draws")
