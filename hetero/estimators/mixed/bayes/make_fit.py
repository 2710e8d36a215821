"""From the record of the chains to the findings of a fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.estimators.core.problem import Problem
from hetero.estimators.mixed.bayes.record import ChainRecord
from hetero.estimators.mixed.bayes.state import ChainState, Target
from hetero.inference.influence import Linearised
from hetero.inference.population import Estimates, Shift
from hetero.markets.population import CREDIBLE
from hetero.model.nesting import LARGEST_RHO
from hetero.notes import Note
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern
from hetero.results.bayes_fit import SampledResponse, SampledTastes, shared_errors
from hetero.results.contract import Findings, TasteSpecification

_POPULATION_STATES = 8  # of each chain, whose components together stand for new consumers
_DRAWS = 128  # of the oracle, when such a fit serves as the truth


def _correlation_names(problem: Problem, record: ChainRecord) -> list[str]:
    random = problem.encoding.random_names
    return [f"correlation: {random[column]}, {random[row]}" for row, column in zip(*record.pairs, strict=True)]


def named_draws(problem: Problem, record: ChainRecord) -> tuple[Array, list[str]]:
    """(R, draws, quantities) in the data's units, without the spreads of tastes that cannot vary."""
    encoding = problem.encoding
    varies = np.bincount(encoding.coefficient_term) > 1
    varies[problem.random] = True
    varies &= encoding.is_utility[: len(varies)]
    names = [f"mean: {name}" for name in encoding.coefficient_names] + [f"spread: {name}" for name in encoding.terms]
    names += [*_correlation_names(problem, record), "log likelihood"]
    units = [
        encoding.coefficient_scale,
        encoding.scale,
        np.ones(len(record.pairs[0])),
        np.array([1 / problem.tables.weights.mean()]),
    ]
    kept = np.flatnonzero(np.pad(varies, (problem.size, len(record.pairs[0]) + 1), constant_values=True))
    draws = record.statistics / np.concatenate(units)
    return draws[:, :, kept], [names[position] for position in kept]


def findings_of_chains(
    problem: Problem, target: Target, record: ChainRecord, diagnostics: pd.DataFrame, seed: int
) -> Findings:
    design = problem.design
    draws, names = named_draws(problem, record)
    pooled = np.concatenate(record.statistics)[:, :-1]
    nothing = np.zeros((pooled.shape[1], 0))
    covariance = np.cov(pooled.T)
    estimates = Estimates(
        Linearised(pooled.mean(axis=0), nothing, np.zeros((0, 0)), np.zeros(len(nothing), dtype=bool)),
        covariance,
        np.sqrt(np.diag(covariance)),
        _correlation_names(problem, record),
        max(design.n_consumers - 1, 1),
        np.zeros((design.n_consumers, 0)),
        Shift.none(design, 0),
        np.eye(len(nothing), design.n_terms),
    )
    tastes = _tastes(problem, target, record, seed)
    log_likelihood = float(draws[:, :, -1].mean())
    return Findings(
        panel=problem.panel,
        tables=problem.tables,
        tastes=tastes,
        specification=TasteSpecification.of_normals(problem.encoding, tastes.normals),
        estimates=estimates,
        response=SampledResponse(tastes, problem.tables),
        log_likelihood=log_likelihood,
        objective=log_likelihood,
        intervals=np.quantile(draws[:, :, : problem.size], CREDIBLE, axis=(0, 1)).T,
        extras={"diagnostics": diagnostics, "_draws": pd.DataFrame(np.concatenate(draws), columns=names)},
    )


def with_wider_draws(findings: Findings, of_posterior: Array, seed: int) -> Findings:
    """The posterior knows no shared shocks and no first stage, so each draw gets a draw of those errors.

    The `findings` have the whole covariance, and `of_posterior` is the posterior's part.
    """
    encoding = findings.tastes.encoding
    estimates = findings.estimates
    size = len(encoding.coefficient_term)
    draws = findings.extras["_draws"].copy()
    errors = shared_errors((estimates.covariance - of_posterior)[:size, :size], estimates.degrees, len(draws), seed)
    widened = draws.iloc[:, :size].to_numpy() + errors / encoding.coefficient_scale
    widened[:, encoding.rhos] = widened[:, encoding.rhos].clip(0.0, LARGEST_RHO)
    draws.iloc[:, :size] = widened
    note = (
        "The draws of the coefficients are the posterior's, each with a draw of the errors that consumers share. The "
        "diagnostics, spreads and correlations are the posterior's alone."
    )
    return replace(
        findings,
        intervals=np.quantile(widened, CREDIBLE, axis=0).T,
        notes=[*findings.notes, Note(note, routine=True)],
        extras={**findings.extras, "_draws": draws},
    )


def _tastes(problem: Problem, target: Target, record: ChainRecord, seed: int) -> SampledTastes:
    states = record.states
    means, variances = record.taste_moments
    indices = np.concatenate([state.consumers.indices for state in states], axis=2)
    coefficients = np.concatenate([state.coefficients for state in states])
    covariance = None if target.curves else record.correlations
    normals, parameters = _population(problem, target, states)
    return SampledTastes(
        problem.encoding,
        normals,
        parameters,
        _DRAWS,
        seed,
        problem.tables,
        None,
        covariance,
        indices=indices,
        coefficients=coefficients,
        means=means,
        variances=variances,
    )


def _population(problem: Problem, target: Target, states: list[ChainState]) -> tuple[Normals, Array]:
    """The components of several states as one mixture, moved to the mean of all the states."""
    random = problem.random
    overall = np.mean([state.with_means(problem.random) for state in states], axis=(0, 1))
    few = states[:: -(-len(states) // _POPULATION_STATES)]
    shares = np.concatenate([state.shares.ravel() for state in few]) + 1e-300
    means = np.concatenate([state.means.reshape(-1, len(random)) for state in few])
    precisions = np.concatenate([state.precisions.reshape(-1, len(random), len(random)) for state in few])
    bounded = [curve.term for curve in target.curves]
    pattern = Pattern.correlated(len(random))
    shapes = ["bounded" if term in bounded else "normal" for term in random]
    normals = Normals.of(problem.design, random, shapes, problem.stated_bounds(None), pattern, len(shares))
    normals = normals.with_demographics_inside()
    parameters = np.zeros(normals.size)
    parameters[: problem.size] = overall
    parameters[normals.position[:, random]] = means - shares @ means / shares.sum() + overall[random]
    parameters[normals.position[:, problem.size :]] = np.linalg.cholesky(np.linalg.inv(precisions))[:, *pattern]
    parameters[normals.odds] = np.log(shares[1:] / shares[0])
    return normals, parameters
