"""Adds shared shocks and a first stage to the errors that a method found for independent consumers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, sums_by
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.shared_shocks.control_function import ControlFunction
from hetero.inference.clusters import choice_influence, positive_part
from hetero.inference.population import Estimates
from hetero.results.contract import Findings
from hetero.results.tastes import Tastes


class _Added(NamedTuple):
    statistics: Array  # (S, S)
    answers: Array  # (K, K) as a shift of all tastes, for whatever is computed from the fit


def with_shared_shocks(findings: Findings, problem: Problem, control: ControlFunction | None) -> Findings:
    """The findings' `by_shift` must be known. A posterior has no influences, and then they are approximated."""
    clustering = problem.clustering
    assert clustering is not None
    estimates = findings.estimates
    cells = clustering.cells
    # If clusters hold whole consumers, every later answer can add up their influences, as the statistics do here.
    is_exact = cells.hold_consumers and not cells.are_private and estimates.on_statistics is not None
    added = _added(problem, findings.tastes, estimates, control, is_exact)

    of_means = slice(problem.design.n_terms)
    known = np.nan_to_num(estimates.covariance)
    more = added.statistics if is_exact else positive_part(added.statistics, known)
    shift = estimates.shift._replace(
        covariance=positive_part(added.statistics[of_means, of_means], known[of_means, of_means]),
        shock_covariance=positive_part(added.answers, known[of_means, of_means]),
    )
    estimates = estimates._replace(
        covariance=estimates.covariance + more,
        errors=np.sqrt(np.maximum(estimates.errors**2 + np.diag(more), 0.0)),
        degrees=max(clustering.n_independent - 1, 1),
        shift=shift,
        clusters=cells.cluster if is_exact else None,
    )
    report, doubts = (None, []) if control is None else control.report(estimates)
    warnings = (*findings.warnings, *doubts, *clustering.doubts)
    return replace(findings, estimates=estimates, second_step=report, warnings=warnings)


def _added(
    problem: Problem, tastes: Tastes, estimates: Estimates, control: ControlFunction | None, is_exact: bool
) -> _Added:
    """The S statistics and the K shifts for answers are treated alike, side by side.

    Each cell moves them in Q + K directions: its choices move the coefficients, and its prices the first stage.
    """
    assert problem.clustering is not None
    cells = problem.clustering.cells
    n_terms = problem.design.n_terms
    n_statistics = len(estimates.values)
    by_coefficient = np.eye(problem.size, n_statistics)
    by_coefficient[:n_terms] = estimates.by_shift.T
    slopes = np.hstack([by_coefficient, np.eye(problem.size, n_terms)])
    by_cell = np.zeros((len(cells.consumer), problem.size))

    influence = np.zeros((problem.design.n_consumers, n_statistics))
    if not cells.are_private and not is_exact:
        is_free = ~problem.fixed.flags & np.isfinite(estimates.errors[: problem.size])
        by_cell, by_consumer = choice_influence(problem.design, cells, tastes.one_draw_each(problem.tables), is_free)
        influence = by_consumer @ by_coefficient
    if estimates.on_statistics is not None:
        influence = estimates.influence()
    of_choices = np.hstack([influence, influence[:, :n_terms]])

    total = of_choices
    if control is not None:
        first_stage = control.influence(estimates.values[:n_terms])
        records = problem.tables.records
        choices = records.times * problem.tables.weights[records.consumer]
        of_prices = sums_by(cells.of_record, choices[:, None] * first_stage.by_market[records.market])
        price_slopes = np.hstack([by_coefficient[:n_terms], first_stage.felt])
        total = of_choices + sums_by(cells.consumer, of_prices) @ price_slopes
        by_cell = np.hstack([by_cell, of_prices])
        slopes = np.vstack([slopes, price_slopes])

    added = (total.T @ total - of_choices.T @ of_choices) * cells.n_consumers / max(cells.n_consumers - 1, 1)
    if not cells.are_private:
        added += cells.excess(total, cells.deviations(by_cell), slopes)
    answers = added[n_statistics:, n_statistics:]
    if is_exact:  # the answers get the choices' part from the consumers' clusters
        no_deviations = np.zeros((len(cells.consumer), 1))
        answers = answers - cells.excess(influence[:, :n_terms], no_deviations, np.zeros((1, n_terms)))
    return _Added(added[:n_statistics, :n_statistics], answers)
