"""What all estimators share: checks, timing, and the way from a model and a panel to a `Fit`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.compute.clock import working_seconds
from hetero.compute.threads import single_threaded_blas
from hetero.data.panel import Panel
from hetero.errors import IdentificationWarning, ModelError, listing, require_count, setting, warn_of
from hetero.estimators.core.data_doubts import (
    allocation_doubts,
    has_few_histories,
    has_no_histories,
    is_short_for_habit,
)
from hetero.estimators.core.make_fit import findings_of
from hetero.estimators.core.problem import Problem, problem_of
from hetero.estimators.core.second_step_shift import AnchorSearch, unsettled
from hetero.estimators.core.shared_shocks.control_function import ControlFunction
from hetero.estimators.core.shared_shocks.errors import with_shared_shocks
from hetero.estimators.core.solution import Solution
from hetero.model.model import Model, has_control, only_for_shares
from hetero.model.term_options import order_doubts
from hetero.progress import showing_progress
from hetero.results.contract import OTHER_COLOUR, Findings, MethodInfo
from hetero.results.fit import Fit

_FEW_HISTORIES = (
    "Most consumers choose only once. This method then reads chance as taste, and overstates the spreads and the "
    "coefficients. Use 'parametric' or 'npmle'."
)
_SHORT_FOR_HABIT = (
    "This method reads each consumer's tastes from their own choices. With histories this short, it cannot tell those "
    "from habit, whose estimate can be off by half. Use 'parametric' or 'npmle'."
)
_MOST_ANCHORS = 12


def refuse_share_parts(model: Model) -> None:
    if parts := only_for_shares(model):
        raise ModelError(f"The model has {parts}, which only method 'blp' serves. Use that, or remove them.")


@dataclass(frozen=True, kw_only=True)
class BaseEstimator(ABC):
    """A method states its `name` and its `_info`, and makes `Findings`, from which every fit is assembled alike."""

    name: ClassVar[str]
    _info: ClassVar[MethodInfo]
    _fit_class: ClassVar[type[Fit]] = Fit

    max_iterations: int = 500

    def __init_subclass__(cls) -> None:
        # A renamed subclass is the same kind of method, under a title of its own.
        if "name" in vars(cls) and "_info" not in vars(cls):
            inherited = getattr(cls, "_info", MethodInfo(title=cls.name))
            cls._info = replace(inherited, title=cls.name, colour=OTHER_COLOUR)

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if option.type is int:
                require_count(option.name, value, least=0 if option.name == "seed" else 1)
            elif option.type is bool and value not in (True, False):
                raise ModelError(f"{option.name} must be True or False, not {value!r}.")

    def fit(self, model: Model, panel: Panel) -> Fit:
        """Estimates the model on the panel.

        Parameters
        ----------
        model : Model
            The utility, and which tastes vary.
        panel : Panel
            The consumers' choices. `BLP` also takes an `Aggregate` of market shares.

        Returns
        -------
        Fit
            The estimates, and every answer that follows from them. Its doubts are also raised as warnings. That of
            `HierarchicalBayes` also has the draws and their diagnostics.

        Raises
        ------
        ModelError
            If the model, the panel and the method's options do not suit one another.

        Examples
        --------
        >>> import hetero
        >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
        >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
        >>> fit = hetero.Logit().fit(model, simulated.panel)
        >>> fit.coefficients.index.tolist()
        ['Intercept', 'price', 'size', 'tuna']
        """
        started = working_seconds()
        with single_threaded_blas, showing_progress(getattr(self, "progress", True)):
            findings = self._estimate(model, panel)
        doubts = [*order_doubts(findings.tastes.encoding, self), *allocation_doubts(findings)]
        findings = replace(findings, warnings=(*findings.warnings, *doubts))
        fit = self._fit_class._assemble(self.name, self._info, findings, working_seconds() - started, self)
        warn_of(fit.warnings)
        return fit

    @abstractmethod
    def _estimate(self, model: Model, panel: Panel) -> Findings: ...


@dataclass(frozen=True, kw_only=True)
class PanelEstimator(BaseEstimator):
    """One that works on the panel's likelihood."""

    def _estimate(self, model: Model, panel: Panel) -> Findings:
        problem = problem_of(model, panel)
        self._check(problem)
        problem.require_identified()
        control = ControlFunction(problem) if has_control(model) else None
        findings = self._find(problem)
        if problem.clustering is None:
            return findings
        return self._with_shared_shocks(findings, problem, control)

    @abstractmethod
    def _find(self, problem: Problem) -> Findings:
        """With errors that take the consumers as independent, apart from any second step's."""

    def _with_shared_shocks(self, findings: Findings, problem: Problem, control: ControlFunction | None) -> Findings:
        return with_shared_shocks(findings, problem, control)

    def _check(self, problem: Problem) -> None:
        """Raises if the options do not suit the problem. It must be quick."""
        refuse_share_parts(problem.encoding.model)
        if self._info.needs_random_terms and not len(problem.random):
            raise ModelError(f"Method '{self.name}' needs a random term. List some in random, or use 'logit'.")
        if self._info.needs_random_terms and problem.mean_utilities is not None and has_no_histories(problem.tables):
            raise ModelError(
                "No consumer chooses more than once, so the product-market effects leave nothing from which to "
                "estimate unobserved tastes. Use 'logit', or a panel with repeated choices."
            )
        if problem.fixed.flags.any() and (fault := self._fault_of_fixed(problem)):
            raise ModelError(fault)

    def _fault_of_fixed(self, problem: Problem) -> str:
        """Why it cannot hold the model's fixed coefficients, if it cannot."""
        names = np.array(problem.encoding.coefficient_names)
        fixed_and_random = problem.fixed.flags & problem.is_random
        stuck = fixed_and_random & self._restricted_terms(problem)[problem.design.coefficient_term]
        if stuck.any():
            return (
                f"The tastes for {listing(names[stuck])} have bounds, a stated grid or a lognormal shape, so "
                f"{setting('fixed')} cannot hold their mean. Remove one of the two."
            )
        stuck = fixed_and_random & ~problem.fixed.movable & ~self._can_hold(problem)
        if stuck.any():
            return (
                f"Under method '{self.name}' the coefficient of {listing(names[stuck])} is a result and no parameter, "
                f"so {setting('fixed')} cannot hold it. Use 'parametric', 'hb', or 'npmle' without a grid."
            )
        return ""

    def _can_hold(self, problem: Problem) -> Array:
        """(Q,) which of the random terms' means and slopes on demographics the method can hold at a value."""
        return np.ones(problem.size, dtype=bool)

    def _restricted(self, problem: Problem) -> Array | bool:
        """For each random term, whether the options say where its tastes lie, as bounds or a stated grid do."""
        return False

    def _restricted_terms(self, problem: Problem) -> Array:
        """(K,) the same for every term."""
        restricted = np.zeros(problem.design.n_terms, dtype=bool)
        restricted[problem.random] = self._restricted(problem)
        return restricted


@dataclass(frozen=True, kw_only=True)
class Estimator(PanelEstimator):
    """One that maximises it, or something like it."""

    def _find(self, problem: Problem) -> Findings:
        solution = self._solve(problem)
        restricted = self._restricted_terms(problem)
        if problem.mean_utilities is not None:
            restricted &= ~problem.mean_utilities.is_by_state  # which the second step leaves alone
            solution = self._solve_until_unshifted(solution, restricted | problem.mean_utilities.is_estimated_rho)
        if self._info.needs_random_terms:  # no search reaches a taste that is infinite even in the plain logit
            solution.flag_infinite(solution.problem.separated)
        if self._info.needs_histories and has_few_histories(problem.tables):
            solution.warnings.append(IdentificationWarning(_FEW_HISTORIES))
        if self._info.needs_histories and is_short_for_habit(problem):
            solution.warnings.append(IdentificationWarning(_SHORT_FOR_HABIT))
        return findings_of(solution, restricted)

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution:
        """The method itself. It ends with `problem.match_shares`, whose problem and optimum go into the solution."""

    def _solve_until_unshifted(self, first: Solution, restricted: Array) -> Solution:
        """With instruments, the second step shifts all tastes after the search, past any bounds or off a stated grid.

        So for the `restricted` terms the shift goes in before the search instead, by moving the anchor of the
        product-market effects (see `MeanUtilities`). That is repeated until no shift is left to make afterwards.
        A nesting parameter that the second step estimates is found in the same way.
        """
        assert first.problem.mean_utilities is not None
        if not restricted.any():
            return first
        tuned = replace(self, **first.tuned)  # tuning anew would make the shift jump
        anchors = AnchorSearch(restricted, first.problem.mean_utilities.shift_limits)
        solution = first
        for _ in range(_MOST_ANCHORS):
            problem = solution.problem
            assert problem.mean_utilities is not None
            second_step = problem.mean_utilities.regress(solution.gaps())
            if not unsettled(second_step, restricted).any():
                break
            anchor_shift = anchors.next(remaining=second_step.coefficients)
            solution = tuned._solve(Problem(problem.encoding.model, problem.panel, anchor_shift))
        solution.tuning = first.tuning
        solution.tuning_warnings = first.tuning_warnings
        solution.tuning_rivals = first.tuning_rivals
        return solution
