"""From an estimator's solution to its findings: the second step, the standard errors and the doubts."""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import ConvergenceWarning, HeteroWarning, IdentificationWarning, listing, percent
from hetero.estimators.core.data_doubts import data_doubts, who_is_extreme, why_unbounded
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.rule_doubts import rule_doubts, unbounded_scale
from hetero.estimators.core.second_step_shift import conclude
from hetero.estimators.core.solution import Solution
from hetero.estimators.core.starts import AGREEMENT, Rival
from hetero.estimators.core.tuning import tuning_table
from hetero.inference.population import Estimates, Shift, estimate_population
from hetero.results.contract import Findings
from hetero.results.estimate_tables import coefficient_table
from hetero.results.tastes import Tastes

_FEW_CONSUMERS = 20
_FEW_TERMS, _MOST_NAMED = 4, 20  # in a warning
_PART_OF_A_CONSUMER = 0.5  # who may be expected beyond a bound, without a warning
_NO_ERROR = 1e-6  # of a standardised statistic that is fixed


def findings_of(solution: Solution, restricted: Array) -> Findings:
    """`restricted` flags the terms whose tastes the second step must not move."""
    problem = solution.problem
    design = problem.design
    encoding = problem.encoding
    solution.release_rhos()
    optimum = solution.optimum
    # With instruments, the second step regresses the mean utilities on the terms, which shifts all tastes.
    second = None if problem.mean_utilities is None else conclude(problem, restricted, solution.gaps())
    second_shift = None if second is None else second.shift
    shift = problem.fixed.closing_gaps(second_shift, design, solution.moments, optimum.parameters)
    if shift is not None and problem.mean_utilities is not None:
        shift = shift.through_parameters(problem.mean_utilities.second_step.rhos, optimum)
    # Shared shocks move all tastes as a shift does, so their errors need its derivatives.
    no_shift = None if problem.clustering is None else Shift.none(design, len(optimum.parameters))
    estimates = estimate_population(
        design,
        optimum,
        solution.moments,
        optimum.runaway | solution.at_limit,
        solution.first_step,
        solution.spreads_are_parameters,
        shift or no_shift,
        solution.prior_precision,
        solution.has_much_leverage,
    )
    estimates = estimates.with_undetermined(_arbitrary(problem, solution, estimates))
    response = solution.response(shift, second)
    doubts = _doubts(problem, solution, coefficient_table(encoding, estimates))
    doubts += _rival_doubts(solution, estimates)
    notes = list(solution.notes)
    if second is not None:
        estimates = estimates._replace(degrees=min(estimates.degrees, second.clusters - 1))
        doubts += second.warnings
        notes += second.notes
    doubts += _broken_bounds(problem, response.tastes)
    doubts += data_doubts(problem, has_random_tastes=len(response.tastes.shares) > 1)
    # Inside a fit, weights average one.
    weight_scale = problem.tables.weights.mean()
    log_likelihood = optimum.point.value if solution.log_likelihood is None else solution.log_likelihood
    return Findings(
        panel=problem.panel,
        tables=problem.tables,
        tastes=response.tastes,
        specification=solution.reported_specification(shift),
        estimates=estimates,
        response=response,
        log_likelihood=float(log_likelihood * weight_scale),
        objective=float(optimum.point.value * weight_scale),
        simulation_error=solution.simulation_error and float(solution.simulation_error * weight_scale),
        settings=solution.settings,
        tuning=tuning_table(solution.tuning),
        second_step=None if second is None else second.report_at(estimates.values[: design.n_terms]),
        warnings=(*doubts, *solution.warnings, *solution.tuning_warnings),
        notes=notes,
    )


def _arbitrary(problem: Problem, solution: Solution, estimates: Estimates) -> Array:
    """(S,) the statistics that the solution itself declares arbitrary."""
    terms = np.broadcast_to(solution.arbitrary_terms, problem.design.n_terms)
    interactions = np.zeros(problem.size - len(terms), dtype=bool)
    details = np.array([name in solution.arbitrary_details for name in estimates.detail_names], dtype=bool)
    return np.concatenate([terms, interactions, terms, details])


def _rival_doubts(solution: Solution, estimates: Estimates) -> list[HeteroWarning]:
    """Other optima matter only as far as they change the means and spreads, beside their standard errors."""
    rivals = [*solution.rivals, *solution.tuning_rivals]
    if not rivals or not solution.optimum.converged:
        return []
    encoding = solution.problem.encoding
    gaps = np.abs([rival.gaps for rival in rivals])
    errors = estimates.errors[: gaps.shape[1]]
    distances = gaps / np.where(errors > _NO_ERROR, errors, np.inf)
    differing = [rival for rival, row in zip(rivals, distances, strict=True) if row.max() > AGREEMENT]
    if not differing:
        return []
    names = [*encoding.coefficient_names, *encoding.terms]
    by_statistic = pd.Series(distances.max(axis=0), names).sort_values(ascending=False, kind="stable")
    # So few rivals understate how far each term can move.
    terms = by_statistic.index[by_statistic > AGREEMENT / 2].unique()

    cause, remedy = _cause_and_remedy(solution, differing)
    message = (
        f"The data do not pin down the mean or spread of {_named(terms, encoding.random_names)}: {cause}. "
        f"Another seed may move them by about {by_statistic.iloc[0]:.1f} standard errors. {remedy}."
    )
    return [IdentificationWarning(message)]


def _named(terms: pd.Index, random_names: list[str]) -> str:
    """The least settled come first. If most random terms are among them, other rivals would move the rest."""
    is_random = terms.isin(random_names)
    if len(random_names) <= _FEW_TERMS or is_random.sum() <= len(random_names) / 2:
        return listing(terms, _MOST_NAMED)
    of_random = f"any random term, least of all {listing(terms[is_random][:_FEW_TERMS])}"
    if is_random.all():
        return of_random
    return f"{listing(terms[~is_random], _MOST_NAMED)}, or of {of_random}"


def _cause_and_remedy(solution: Solution, differing: list[Rival]) -> tuple[str, str]:
    if "factors" in solution.settings:
        return "other factors fit about as well", "Use fewer factors, or 'npmle', which shrinks the correlations"
    option = next(iter(solution.tuned))  # "groups", "types" or "components"
    counts = [str(rival.number) for rival in differing if rival.number is not None]
    others = list(dict.fromkeys(rival.option for rival in differing if rival.option is not None))
    has_other_optima = any(rival.number is None and rival.option is None for rival in differing)
    causes = []
    if has_other_optima:
        causes.append("the best optimum was found only once, and the next best differ")
    if counts:
        causes.append(f"tuning might as well have chosen {' or '.join(counts)} {option}")
    causes += [f"they hang on the {other}, which tuning cannot settle" for other in others]
    if has_other_optima or counts:
        others.insert(0, f"fewer {option}" if has_other_optima else option)
    remedy = f"State {' and '.join(others)}"
    if "starts" in solution.settings:
        remedy += ", raise starts for a longer search, or use 'npmle'"
    return ", and ".join(causes), remedy


def _broken_bounds(problem: Problem, reported: Tastes) -> list[HeteroWarning]:
    """Demographics add to a type's taste, and the plain logit and a stated grid know no bounds."""
    if problem.encoding.model.bounds is None:
        return []
    stated = problem.stated_bounds(None)
    found = []
    for name, term, low, high in zip(problem.encoding.random_names, problem.random, *stated, strict=True):
        if np.isinf([low, high]).all():
            continue
        tastes, shares = reported.marginal(term, problem.tables)
        tastes = tastes * problem.encoding.scale[term]
        share = shares[(tastes < low - 1e-9) | (tastes > high + 1e-9)].sum()
        if share * problem.design.n_consumers > _PART_OF_A_CONSUMER:
            found.append(
                f"The taste for '{name}' of {percent(share)} of the consumers lies outside the model's bounds, which "
                "do not hold demographics, the plain logit, or a method's own grid or bounds."
            )
    return [IdentificationWarning(message) for message in found]


def _doubts(problem: Problem, solution: Solution, coefficients: pd.DataFrame) -> list[HeteroWarning]:
    doubts: list[HeteroWarning] = []
    is_utility = problem.encoding.is_utility
    runaway = solution.optimum.runaway[: problem.size].copy()
    runaway[problem.encoding.first_terms] = False  # which serve only occasions before a first purchase
    runaway[problem.fixed.rhos] = False  # it has bounds. Where the objective is level, it is not identified
    if not solution.optimum.converged:
        trouble = solution.trouble if problem.mean_utilities is None else problem.mean_utilities.trouble
        doubts.append(
            ConvergenceWarning(
                "The search stopped before it reached an optimum, so these are not estimates. "
                + (trouble or "Raise max_iterations, or simplify the model.")
            )
        )
    elif (runaway & ~is_utility).any():
        doubts.append(unbounded_scale(coefficients.index[runaway & ~is_utility]))
    elif runaway.any():
        doubts.append(
            ConvergenceWarning(
                f"The coefficient of {listing(coefficients.index[runaway])} has no finite estimate: "
                + why_unbounded(problem, runaway)
            )
        )
    doubts += rule_doubts(problem.encoding, coefficients)
    undetermined = np.isinf(coefficients[["std_error", "spread_std_error"]]).any(axis=1).to_numpy() & ~runaway
    undetermined[problem.encoding.first_terms] = False
    if undetermined[~is_utility].any():  # which has been said, and is the cause of any others
        undetermined[:] = False
    weights = problem.design.weights
    if undetermined.any() and np.count_nonzero(weights) > 1:
        cause = ", as when a group never buys a product. Use fewer groups or types, or set bounds."
        if solution.extremes:
            terms = listing(dict.fromkeys(problem.encoding.terms[extreme.term] for extreme in solution.extremes))
            cause = f". {who_is_extreme(problem, solution.extremes)} Fit without them, or bound {terms} on both sides."
        doubts.append(
            IdentificationWarning(
                f"The mean or spread of {listing(coefficients.index[undetermined])} is arbitrary, and its standard "
                f"error infinite: the data put no limit on some consumers' taste{cause}"
            )
        )
    consumers = round(weights.sum() ** 2 / (weights @ weights))
    if consumers < _FEW_CONSUMERS:
        message = f"Standard errors are not reliable with only {consumers} consumer(s), given weights."
        if np.count_nonzero(weights) == 1:
            message += " For classical ones, use the fit's with_covariance('hessian')."
        doubts.append(IdentificationWarning(message))
    return doubts
