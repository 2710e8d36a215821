"""Mixed logit with a parametric distribution of tastes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.errors import IdentificationWarning, ModelError, listing, require_count, suggestion
from hetero.estimators.base import Estimator, refuse_share_parts
from hetero.estimators.core.data_doubts import extreme_warnings
from hetero.estimators.core.integration import own_search
from hetero.estimators.core.integration.check import vanishing
from hetero.estimators.core.integration.own_search import OwnSearch
from hetero.estimators.core.integration.taste_distribution import Distribution
from hetero.estimators.core.pilot import START_SPREAD
from hetero.estimators.core.plain_logit import solve_logit
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import suits_chains
from hetero.estimators.core.products.search import ProductSearch
from hetero.estimators.core.solution import Solution
from hetero.estimators.core.starts import Rival
from hetero.estimators.mixed.factor_starts import best_factors
from hetero.estimators.mixed.independence import OwnScores, independence_warnings, shared_scores
from hetero.estimators.mixed.on_shared_points import SharedSearch
from hetero.estimators.mixed.wtp_space import WtpDistribution, check_wtp, price_sign, price_term, with_payments
from hetero.inference.population import Estimates
from hetero.likelihood.integration_rules import HALF_WIDTH
from hetero.own_draws.link import LOGNORMAL_SIGN, SHAPES
from hetero.own_draws.pattern import Pattern, most_factors
from hetero.own_draws.penalty import Penalty
from hetero.results.contract import MethodInfo

_SPACES = ("preference", "wtp")
_IN_WTP_SPACE = (
    "The parameters give each term's willingness to pay, in units of '{}'. The coefficients are the tastes in utility "
    "that follow from them."
)
_MIRRORED = {"lognormal": "-lognormal", "-lognormal": "lognormal"}
_FEW_CONSUMERS = 100  # with fewer, standard errors say enough about a moderate tail
_FIRST_SHRINKAGE = 4.0
_TESTED_PRODUCTS = 15  # for independence
_MANY_VISITS = 2500  # with fewer, either way is quick
_LITTLE_SHARED = 4  # visits to each choice set, below which shared points save little


@dataclass(frozen=True, kw_only=True)
class Parametric(Estimator):
    """Mixed logit by maximum simulated likelihood. Each consumer keeps their tastes across choices.

    If neither `draws` nor `nodes` is given, the cheaper way to integrate is taken, and the points grow in number until
    their error is small beside the standard errors. A taste that the model bounds on one side is that bound plus or
    minus a lognormal. With a taste for each of 20 or more products, the draws come from Markov chains, and products
    with few buyers are shrunk toward their like.

    Parameters
    ----------
    draws : int, optional
        With few random terms, the number of scrambled Sobol points that all consumers share. With four or more, the
        number of draws for each consumer, which are placed around that consumer's posterior.
    correlated : bool, default False
        Estimate the covariances of normal and lognormal tastes.
    factors : int, optional
        Make the covariance so many common factors plus a diagonal.
    distributions : str or mapping, optional
        One shape, or a mapping from random term to shape: "normal" (the default), "lognormal", "-lognormal" (always
        negative), "uniform" or "triangular".
    nodes : int, optional
        Integrate by quadrature in place of draws, with so many nodes per term.
    panel : bool, default True
        False draws tastes anew for every choice, as Ma (2021) does in chapter 2, and so ignores the histories.
    space : {"preference", "wtp"}, default "preference"
        With "wtp", the distributions are those of the price coefficient and of each term's willingness to pay.
    seed : int, default 0
        Fixes the draws.
    max_iterations : int, default 500
        The most steps that one search may take.

    Notes
    -----
    Shared points start at 64, 1,024, 2,048 and 4,096 for one, two, three and more terms, or at 256 for one term that is
    uniform or triangular. If shares are inverted, `panel=False` leaves only demographics to identify the spreads, and
    weakly.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.Parametric().fit(model, simulated.panel)
    >>> fit.coefficients.loc["tuna", ["estimate", "spread"]].round(1).tolist()
    [-0.7, 0.9]
    """

    name: ClassVar[str] = "parametric"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Mixed logit",
        colour="#56B4E9",
        tastes="continuum",
        estimates_distribution=True,
        likelihood="maximised",
        bias="never",
    )

    draws: int | None = None
    correlated: bool = False
    factors: int | None = None
    distributions: str | Mapping[str, str] | None = None
    nodes: int | None = None
    panel: bool = True
    space: str = "preference"
    seed: int = 0

    def _shapes(self, problem: Problem) -> list[str]:
        """A bound of the model's makes a taste lognormal away from that bound."""
        shapes = problem.per_random_term("distributions", self.distributions)
        stated = problem.stated_bounds(None)
        is_negated = self.space == "wtp" and price_sign(problem) < 0
        for index, (name, low, high) in enumerate(
            zip(problem.encoding.random_names, *np.isfinite(stated), strict=True)
        ):
            needed = "lognormal" if low else "-lognormal" if high else None
            if low and high:
                raise ModelError(f"Method 'parametric' takes a bound on one side only, and '{name}' has two. Open one.")
            if needed is not None and shapes[index] not in (None, needed):
                raise ModelError(f"The model bounds '{name}', so its distribution must be '{needed}' or left unset.")
            is_scale = self.space == "wtp" and problem.random[index] in problem.encoding.priced
            usual = "normal"
            if is_scale:
                usual = "lognormal" if is_negated else "-lognormal"
            shape = needed or (usual if shapes[index] is None else shapes[index])
            # Payments are estimated in units of the price term, and stated in those of price.
            shapes[index] = _MIRRORED.get(str(shape), shape) if is_negated and not is_scale else shape
        return shapes

    def _distribution(self, problem: Problem, pattern: Pattern | None = None) -> Distribution:
        """Factors get their pattern from a first fit, in which tastes are independent."""
        default = Pattern.correlated if self.correlated and self.factors is None else Pattern.independent
        kind = WtpDistribution if self.space == "wtp" else Distribution
        return kind(problem, self._shapes(problem), pattern or default(len(problem.random)))

    def _shared_search(self, problem: Problem) -> SharedSearch:
        distribution = self._distribution(problem)
        return SharedSearch(distribution, self.draws, self.nodes, self.panel, self.seed, self.max_iterations)

    def _uses_chains(self, problem: Problem) -> bool:
        is_open = self.draws is None and self.nodes is None and self.panel and self.space == "preference"
        is_sparse = self.factors is not None or not self.correlated
        return is_open and is_sparse and suits_chains(problem, self._shapes(problem))

    def _prefers_own_draws(self, problem: Problem) -> bool:
        if self.nodes is not None or not self.panel:
            return False
        design = problem.design
        n_random = len(problem.random)
        if self.factors is not None or self.space == "wtp" or n_random >= own_search.FEWEST_TERMS:
            return True
        if self.draws is not None or n_random <= 1:
            return False
        # Beside stated shares, shared points give the more precise spreads.
        has_stated_shares = problem.mean_utilities is not None and not problem.mean_utilities.observed.are_own
        if problem.encoding.first_purchase is not None and not has_stated_shares:
            return True  # consumers in different states share too little to pay for thousands of points
        visits = len(design.visit_set)
        return _MANY_VISITS <= visits < _LITTLE_SHARED * design.n_sets

    def _check(self, problem: Problem) -> None:
        if self.space not in _SPACES:
            raise ModelError(f"There is no space {self.space!r}. {suggestion(self.space, _SPACES)}")
        if self.space == "wtp":
            check_wtp(problem, self.correlated or self.factors is not None)
            if self.nodes is not None or not self.panel:
                raise ModelError("space='wtp' needs each consumer's own draws. Leave nodes unset, and panel True.")
            if not len(problem.random):
                refuse_share_parts(problem.encoding.model)
                return
        super()._check(problem)
        for shape in self._shapes(problem):
            if shape not in SHAPES:
                raise ModelError(f"distributions holds the unknown shape '{shape}'. {suggestion(shape, SHAPES)}")
            if (self.correlated or self.factors is not None) and shape in HALF_WIDTH:
                raise ModelError(f"Only normal and lognormal tastes can be correlated, not {shape} ones.")
        if not self.panel and problem.mean_utilities is not None and problem.size == problem.design.n_terms:
            raise ModelError(
                "With panel=False and no demographics, the product-market effects fit every choice probability "
                "whatever the spreads are. Use panel=True."
            )
        if self.draws is not None and self.nodes is not None:
            raise ModelError("Give draws (simulation) or nodes (quadrature), not both.")
        for option in ("draws", "nodes"):
            if getattr(self, option) is not None:
                require_count(option, getattr(self, option), 2)
        if self.factors is not None:
            self._check_factors(self.factors, len(problem.random))
        if not self._prefers_own_draws(problem):
            self._shared_search(problem).require_memory()
        elif self.draws is not None:
            own_search.require_memory(problem, self.draws)

    def _check_factors(self, factors: int, n_random: int) -> None:
        require_count("factors", factors)
        if self.nodes is not None or not self.panel:
            raise ModelError("factors needs each consumer's own draws. Leave nodes unset, and panel True.")
        if factors > most_factors(n_random):
            raise ModelError(
                f"factors={factors} has more parameters than the covariances of {n_random} random term(s), which "
                f"allow at most {most_factors(n_random)}. Use correlated=True in its place."
            )

    def _restricted(self, problem: Problem) -> Array:
        return np.array([str(shape) in LOGNORMAL_SIGN for shape in self._shapes(problem)], dtype=bool)

    def _solve(self, problem: Problem) -> Solution:
        if not len(problem.random):
            return self._with_space(problem, with_payments(problem, solve_logit(problem, self.max_iterations)))
        if self._uses_chains(problem):
            return self._solve_with_chains(problem)
        if not self._prefers_own_draws(problem):
            search = self._shared_search(problem)
            is_open = self.draws is None and self.nodes is None and self.panel
            solution, estimates, check = search.solve()
            if check.is_adequate or not is_open or not solution.optimum.converged:
                solution.normals = search.distribution.normals
                _review(search.distribution, estimates, solution)
                if self.panel and not self.correlated:
                    solution.warnings += independence_warnings(problem, shared_scores(problem, solution))
                return solution
            problem = solution.problem  # with instruments, its effects are the better start
        return self._with_space(problem, self._solve_with_own_draws(problem))

    def _with_space(self, problem: Problem, solution: Solution) -> Solution:
        if self.space == "wtp":
            solution.settings["space"] = self.space
            solution.notes.insert(0, _IN_WTP_SPACE.format(problem.encoding.terms[price_term(problem)]))
        return solution

    def _solve_with_chains(self, problem: Problem) -> Solution:
        distribution = self._distribution(problem, Pattern.rotating(len(problem.random), self.factors or 0))
        search = ProductSearch(distribution, self.seed)
        if self.factors is not None:
            solution, estimates = search.solve(self.max_iterations)
            solution.settings["factors"] = self.factors
        else:
            # Pairs of rare products are seldom bought together, so their scores are far from normal.
            by_buyers = search.rare.products[np.argsort(-search.rare.buyers, kind="stable")]
            tested = np.flatnonzero(~np.isin(problem.random, by_buyers[_TESTED_PRODUCTS:]))
            scores = OwnScores(problem, distribution.normals, tested)
            solution, estimates = search.solve(self.max_iterations, scores)
            solution.warnings += independence_warnings(problem, scores.values, tested)
        _review(distribution, estimates, solution)
        return solution

    def _solve_with_own_draws(self, problem: Problem) -> Solution:
        search = OwnSearch(problem, self.seed, self.max_iterations)
        distribution = self._distribution(problem)
        start = distribution.start(problem.logit, np.full(len(problem.random), START_SPREAD))
        found = search.rough(start, _barrier(distribution))
        rivals: list[Rival] = []
        if (n_factors := self.factors) is not None:

            def near(covariance: Array) -> Distribution:
                return self._distribution(problem, Pattern.factors(covariance, n_factors))

            (distribution, found), rivals = best_factors(search, found, n_factors, near, _barrier)
        found = search.with_shares(found, _barrier(distribution))
        scores = OwnScores(problem, found.integral.normals) if distribution.pattern.is_independent else None
        solution, estimates = search.finish(found, None, distribution.moments, self.draws, scores)
        if self.factors is not None:
            solution.settings["factors"] = self.factors
            solution.rivals = rivals
        _review(distribution, estimates, solution)
        if scores is not None:
            solution.warnings += independence_warnings(problem, scores.values)
        return solution


def _barrier(distribution: Distribution) -> Penalty:
    """For the first search alone. A covariance that turns singular on the way can trap it far below the optimum."""
    return Penalty(distribution.normals, distribution.pattern, distribution.problem.random, _FIRST_SHRINKAGE)


def _review(distribution: Distribution, estimates: Estimates, solution: Solution) -> None:
    problem = distribution.problem
    names = np.array(distribution.problem.encoding.random_names)
    solution.covariance = distribution.covariance(solution.optimum.parameters)
    shrinks = solution.prior_precision is not None
    solution.warnings += extreme_warnings(problem, None, "the assumed distribution", shrinks=shrinks)
    if (near_zero := vanishing(problem, estimates)).any():
        solution.notes.append(
            f"The spread of {listing(names[near_zero])} cannot be told from zero. Near that boundary its standard "
            "error is only a rough guide."
        )
    factor = distribution.factor(solution.optimum.parameters)
    pattern = distribution.pattern
    singular = (np.diag(factor) ** 2 < 1e-3 * (factor**2).sum(axis=1)).any()
    if not pattern.is_independent and not pattern.n_factors and (singular or near_zero.any()):
        solution.warnings.append(
            IdentificationWarning(
                "The tastes' covariance matrix is singular or nearly so, and the correlations and their standard "
                "errors cannot be trusted. Use fewer random terms, factors, or correlated=False."
            )
        )
    # Half of a lognormal's mean comes from beyond as many standard deviations as the spread of its log.
    reach = ndtri(1 - 1 / max(problem.design.n_consumers, _FEW_CONSUMERS))
    if (is_in_tail := (distribution.signs != 0) & (np.linalg.norm(factor, axis=1) > reach)).any():
        solution.warnings.append(
            IdentificationWarning(
                f"The mean and spread of {listing(names[is_in_tail])} come from the lognormal's far tail, where "
                "probably no consumer lies. Report the median, or use 'npmle', with bounds to keep the sign."
            )
        )
    if (opposed := distribution.taste_signs * (problem.logit[problem.random] - distribution.origins) < 0).any():
        solution.warnings.append(
            IdentificationWarning(
                f"The plain logit gives {listing(names[opposed])} the opposite sign to its distribution. "
                "'lognormal' is always positive, and '-lognormal' always negative."
            )
        )
