"""What all estimators share: checks, timing, and turning a solution into a `Fit`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.data.panel import Panel
from hetero.errors import ConvergenceWarning, HeteroWarning, IdentificationWarning, ModelError, listing, require_count
from hetero.estimators.problem import Problem
from hetero.inference.population import Estimates, FirstStep, Moments, estimate_population
from hetero.likelihood.clock import working_seconds
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.threads import single_threaded_blas
from hetero.model.model import Model
from hetero.results.fit import Fit
from hetero.results.tastes import ShareModel, Tastes

_FEW_CONSUMERS = 20


@dataclass(kw_only=True)
class Solution:
    """An estimator's answer, in standardised units and with weights that average one."""

    optimum: Optimum  # its point holds curvature and scores
    moments: Callable[[Array], Moments]
    types: Array  # (M, Q)
    posterior: Array  # (N, M)
    shares: Array  # (M,)
    share_model: ShareModel | None = None
    log_likelihood: float | None = None  # if it is not the objective
    at_limit: Array | bool = False  # parameters stopped by a limit of our own making
    first_step: FirstStep | None = None
    spreads_are_parameters: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[HeteroWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    name: ClassVar[str]
    _needs_random_terms: ClassVar[bool] = True

    max_iterations: int = 500

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.type is int:
                require_count(option.name, value, least=0 if option.name == "seed" else 1)
            elif option.type is bool and value not in (True, False):
                raise ModelError(f"{option.name} must be True or False, not {value!r}.")

    def fit(self, model: Model, panel: Panel) -> Fit:
        with single_threaded_blas:
            started = working_seconds()
            problem = Problem(model, panel)
            self._check(problem)
            problem.require_identified()
            fit = _assemble(self.name, problem, self._solve(problem), started)
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=2)
        return fit

    def _check(self, problem: Problem) -> None:
        """Raises if the options do not suit the problem. It must be quick."""
        if self._needs_random_terms and not len(problem.random):
            raise ModelError(f"Method '{self.name}' needs a random term. List some in random, or use 'logit'.")

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...


def _assemble(method: str, problem: Problem, solution: Solution, started: float) -> Fit:
    design, encoding, optimum = problem.design, problem.encoding, solution.optimum
    unbounded = optimum.runaway | solution.at_limit
    estimates = estimate_population(
        design, optimum, solution.moments, unbounded, solution.first_step, solution.spreads_are_parameters
    )
    coefficients, parameters = _tables(problem, estimates)
    doubts = _doubts(problem, optimum, coefficients)
    if encoding.references:
        solution.notes.append(f"Reference levels, whose coefficient is zero: {', '.join(encoding.references)}.")
    weight_scale = problem.tables.weights.mean()
    log_likelihood = optimum.point.value if solution.log_likelihood is None else solution.log_likelihood
    return Fit(
        method=method,
        settings=solution.settings,
        coefficients=coefficients,
        parameters=parameters,
        log_likelihood=float(log_likelihood * weight_scale),
        objective=float(optimum.point.value * weight_scale),
        converged=not any(isinstance(doubt, ConvergenceWarning) for doubt in doubts),
        seconds=working_seconds() - started,
        warnings=(*doubts, *solution.warnings),
        notes=tuple(solution.notes),
        _panel=problem.panel,
        _tastes=Tastes(
            encoding,
            solution.types,
            solution.shares,
            problem.tables.consumers.index,
            solution.posterior,
            solution.share_model,
        ),
    )


def _tables(problem: Problem, estimates: Estimates) -> tuple[pd.DataFrame, pd.DataFrame]:
    encoding, size = problem.encoding, problem.size
    means, spreads, details = np.split(
        np.stack([estimates.values, estimates.errors]), [size, size + len(encoding.terms)], axis=1
    )
    estimate, error = means / encoding.coefficient_scale
    spread, spread_error = np.pad(spreads / encoding.scale, ((0, 0), (0, size - len(encoding.terms))))
    margin = error * stdtrit(max(np.count_nonzero(problem.design.weights) - 1, 1), 0.975)
    coefficients = {
        "estimate": estimate,
        "std_error": error,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "spread": spread,
        "spread_std_error": spread_error,
    }
    return (
        pd.DataFrame(coefficients, pd.Index(encoding.coefficient_names, name="term")),
        pd.DataFrame(details.T, pd.Index(estimates.detail_names, name="parameter"), ["estimate", "std_error"]),
    )


def _doubts(problem: Problem, optimum: Optimum, coefficients: pd.DataFrame) -> list[HeteroWarning]:
    doubts: list[HeteroWarning] = []
    runaway = optimum.runaway[: problem.size]
    if not optimum.converged:
        doubts.append(
            ConvergenceWarning(
                "The search stopped before it reached an optimum, so these are not estimates. "
                "Raise max_iterations, or simplify the model."
            )
        )
    elif runaway.any():
        doubts.append(
            ConvergenceWarning(
                f"The coefficient of {listing(coefficients.index[runaway])} has no finite estimate: the term predicts "
                "some choices perfectly, or marks a product that nobody chose. Remove the term, or pool that product."
            )
        )
    undetermined = np.isinf(coefficients[["std_error", "spread_std_error"]]).any(axis=1).to_numpy() & ~runaway
    weights = problem.design.weights
    if undetermined.any() and np.count_nonzero(weights) > 1:
        doubts.append(
            IdentificationWarning(
                f"The mean or spread of {listing(coefficients.index[undetermined])} is arbitrary, and its standard "
                "error infinite: the data put no limit on some consumers' taste, as when a group never buys a product. "
                "Use fewer groups or types, or set bounds."
            )
        )
    consumers = round(weights.sum() ** 2 / (weights @ weights))
    if consumers < _FEW_CONSUMERS:
        doubts.append(
            IdentificationWarning(f"Standard errors are not reliable with only {consumers} consumer(s), given weights.")
        )
    return doubts
