"""What an estimator returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hetero.arrays import Array
from hetero.errors import HeteroWarning
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.second_step_shift import Conclusion
from hetero.estimators.core.starts import Rival
from hetero.estimators.core.tuning import Trial
from hetero.estimators.core.type_summaries import shifted
from hetero.inference.extreme_consumers import Extreme
from hetero.inference.population import Moments, Shift
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.type_table import Scoring, Table
from hetero.own_draws.integral import Integral
from hetero.own_draws.normals import Normals
from hetero.results.contract import TasteSpecification
from hetero.results.own_tastes import OwnTastes
from hetero.results.response import OwnResponse, Response, SharedResponse
from hetero.results.tastes import SharedTastes, ShareModel


@dataclass(kw_only=True)
class Solution(ABC):
    """In standardised units, and with weights that average one."""

    problem: Problem  # with instruments, at the product-market effects of the optimum
    optimum: Optimum  # its point holds curvature and scores
    moments: Callable[[Array, Array], Moments]  # of the parameters, and a (K,) shift of all consumers' tastes
    log_likelihood: float | None = None  # if it is not the objective
    simulation_error: float | None = None  # of the log likelihood
    covariance: Array | None = None  # of the random tastes, if the types only approximate it
    at_limit: Array | bool = False  # parameters that only a limit of our own making settles
    # Beside those: (K,) terms whose mean and spread the data leave open, such rows of the details, and who causes it.
    arbitrary_terms: Array | bool = False
    arbitrary_details: list[str] = field(default_factory=list)
    extremes: list[Extreme] = field(default_factory=list)
    # By position, the parameters that were estimated beforehand, and the (N,) consumers' influence on each.
    first_step: dict[int, Array] = field(default_factory=dict)
    spreads_are_parameters: bool = False
    prior_precision: Array | None = None  # (P, P) of any prior that the objective includes
    has_much_leverage: bool = False  # there are few consumers for each parameter, as with a taste for every product
    specification: TasteSpecification = field(default_factory=TasteSpecification)
    settings: dict[str, Any] = field(default_factory=dict)
    tuning: list[Trial] = field(default_factory=list)
    tuning_warnings: list[HeteroWarning] = field(default_factory=list)
    tuned: dict[str, Any] = field(default_factory=dict)  # the options that would repeat what tuning chose
    rivals: list[Rival] = field(default_factory=list)  # other optima that the search could not rule out
    tuning_rivals: list[Rival] = field(default_factory=list)  # and other numbers of groups or types
    trouble: str = ""  # what to do about a search that did not converge, if more steps would not help
    warnings: list[HeteroWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def flag_infinite(self, coefficients: Array) -> None:
        """Adds these (Q,) flags to the parameters that have no finite estimate."""
        runaway = self.optimum.runaway.copy()
        if self.prior_precision is not None:  # which keeps a coefficient finite
            coefficients = coefficients & (np.diag(self.prior_precision)[: len(coefficients)] == 0)
        runaway[: len(coefficients)] |= coefficients
        self.optimum = self.optimum._replace(runaway=runaway)

    def release_rhos(self) -> None:
        """An estimated rho that rests on a bound is not thereby known, so standard errors must carry its own."""
        problem = self.problem
        held = self.optimum.held.copy()
        for rho in problem.fixed.rhos:
            if not problem.fixed.flags[rho] and rho not in self.first_step:
                held[rho] = False
        self.optimum = self.optimum._replace(held=held)

    def gaps(self) -> Array:
        """(K,) how far the tastes must still move for the model's fixed coefficients to hold."""
        problem = self.problem
        nothing = np.zeros(problem.design.n_terms)
        if not problem.fixed.moves.any():
            return nothing
        return problem.fixed.gaps(problem.design, self.moments(self.optimum.parameters, nothing))

    def reported_specification(self, shift: Shift | None) -> TasteSpecification:
        return self.specification

    @abstractmethod
    def response(self, shift: Shift | None, second: Conclusion | None) -> Response:
        """With the tastes as they are reported, after any `shift`."""


@dataclass(kw_only=True)
class SharedSolution(Solution):
    table: Table
    posterior: Array  # (N, M)
    shares: Array  # (M,)
    scoring: Scoring = "history"
    share_model: ShareModel | None = None
    normals: Normals | None = None  # of a distribution that the table stands for, with the optimum's parameters

    def reported_specification(self, shift: Shift | None) -> TasteSpecification:
        if self.normals is None:
            return self.specification
        normals = self.normals if shift is None else self.normals.shifted(shift.value)
        specification = TasteSpecification.of_normals(self.problem.encoding, normals)
        return replace(specification, normals=normals, parameters=self.optimum.parameters)

    def response(self, shift: Shift | None, second: Conclusion | None) -> Response:
        problem = self.problem
        table = self.table._replace(second_derivatives=None)
        if shift is not None:
            table = table._replace(types=shifted(table.types, shift.value))
        tastes = SharedTastes(
            problem.encoding,
            table.types,
            self.shares,
            problem.tables.consumers.index,
            self.posterior,
            self.share_model,
            None if second is None else second.effects,
            covariance=self.covariance,
        )
        effect_slopes = None if second is None else second.effect_slopes
        return SharedResponse(tastes, problem.tables, table, self.scoring, ~self.optimum.held, effect_slopes)


@dataclass(kw_only=True)
class OwnSolution(Solution):
    integral: Integral  # the finest that was used

    def reported_specification(self, shift: Shift | None) -> TasteSpecification:
        return TasteSpecification.of_normals(self.problem.encoding, self.integral.normals)

    def response(self, shift: Shift | None, second: Conclusion | None) -> Response:
        problem = self.problem
        integral = self.integral
        tastes = OwnTastes(
            problem.encoding,
            integral.normals if shift is None else integral.normals.shifted(shift.value),
            self.optimum.parameters,
            integral.count,
            integral.seed,
            problem.tables,
            None if second is None else second.effects,
            self.covariance,
            integral.effort if integral.effort.any() else None,
            integral.products,
        )
        return OwnResponse(tastes, problem.tables, ~self.optimum.held)
