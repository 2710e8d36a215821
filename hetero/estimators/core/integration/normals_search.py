"""A mixture of normals with tuned components and shrinkage: the NPMLE with many terms, and the start of the chains."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from hetero.arrays import Array, sums_by
from hetero.estimators.core.integration.own_search import SEARCH_DRAWS, Found, IndexMoments, OwnSearch
from hetero.estimators.core.pilot import START_SPREAD, canonical_order
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import OwnSolution
from hetero.estimators.core.starts import Rival, k_means
from hetero.estimators.core.tuning import Trial, trials
from hetero.estimators.core.type_summaries import named_tastes
from hetero.inference.population import Moments, Statistics
from hetero.likelihood.integration_rules import evenly_spaced
from hetero.likelihood.maximize import Bounds
from hetero.own_draws.effort import GROWTH, work
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern, factors_for
from hetero.own_draws.penalty import Penalty
from hetero.progress import task

_SHRINKAGES = (np.inf, 128.0, 16.0, 2.0)
_FULL_SHRINKAGE = 1024.0  # stands in for infinity, beside a covariance with no correlations
_NEARLY_ALIKE = 2.0  # a gap in scores at which a shrinkage counts for 1 / e of the best
_MOST_COMPONENTS = 12
_FEWEST_MEMBERS = 30  # consumers for each component that tuning tries
_MOST_STARTS = 8  # for each number of components
_STARTS_WORK = 150_000_000  # their number times the `work` of one step. Two are always made
_DECISIVE = 3.0  # times the usual tastes
_SAME_OPTIMUM = 0.03  # log likelihood for each parameter, since rough searches stop short
_CLOSE_CALL = 3.0  # simulation errors of a score
_TIE = 2 / 3  # standard errors of a gain, by which scores also differ between neighbouring optima
_FINEST, _JUDGING_WORK = 512, 50_000_000  # draws, and `work`, up to which a close call is judged again
_CRITERION = "log likelihood less its optimism"
_NODES = evenly_spaced(512)


class JudgedMixture(NamedTuple):
    found: Found
    penalty: Penalty
    shrinkage: float
    worth: Array  # (N,) each consumer's weighted log likelihood, had they been left out of the fit
    optimism: float  # by which the fit's own log likelihood exceeds their sum

    @property
    def score(self) -> float:
        return float(self.worth.sum())

    @property
    def objective(self) -> float:
        return self.found.peak.optimum.point.value

    @property
    def n_components(self) -> int:
        return self.penalty.normals.n_components

    @property
    def draws(self) -> int:
        return self.found.integral.count

    @property
    def simulation_error(self) -> float:
        """Of the score, roughly. On public panels it grows with the optimism, whose Hessian is noisy."""
        return (1 / 3 + self.optimism / 20) * np.sqrt(SEARCH_DRAWS / self.draws)


class _Start(NamedTuple):
    shares: Array  # (C,) in any units
    means: Array  # (C, D)
    covariances: Array  # (C, D, D)

    def with_decisive_component(self) -> "_Start":
        """Some people choose far more consistently than others. Clusters of shrunken tastes do not reveal them."""
        mean = np.average(self.means, axis=0, weights=self.shares)
        return _Start(
            np.append(self.shares, self.shares.sum() / _DECISIVE),
            np.vstack([self.means, _DECISIVE * mean]),
            np.concatenate([self.covariances, _DECISIVE**2 * self.covariances[:1]]),
        )


class _Contest(NamedTuple):
    """Two mixtures as they were last judged, and whether the second has won."""

    holder: JudgedMixture
    challenger: JudgedMixture
    is_won: bool
    is_tie: bool  # so that another seed might decide otherwise


class NormalsSearch:
    def __init__(self, problem: Problem, bounds: Bounds, seed: int, iterations: int) -> None:
        self._problem = problem
        self._bounds = bounds
        self._seed = seed
        self._search = OwnSearch(problem, seed, iterations)
        self._independent = Pattern.independent(len(problem.random))
        self._shapes = shapes_within(bounds)
        # By the number of components: another optimum if the best was found only once, and what ties with it in tuning.
        self._runners_up: dict[int, list[Rival]] = {}
        self._ties: dict[int, list[Rival]] = {}

    def solve(self, components: int | None, shrinkage: float | None, draws: int | None) -> OwnSolution:
        best, path = self.tune(components, _SHRINKAGES if shrinkage is None else (shrinkage,))
        if shrinkage is None and np.isfinite(best.shrinkage):
            between = _averaged([trial for trial in path if trial.option == "shrinkage"])
            best = best._replace(penalty=best.penalty._replace(shrinkage=between), shrinkage=between)
        normals = best.penalty.normals
        solution = self._search.finish(
            best.found, best.penalty, partial(mixture_moments, self._problem, normals), draws
        )[0]
        solution.tuned = {"components": normals.n_components, "shrinkage": best.shrinkage}
        solution.settings = solution.tuned | solution.settings
        solution.rivals = self._runners_up.get(best.n_components, [])
        solution.tuning_rivals = self._ties.get(best.n_components, [])
        left_open = {"components": components is None, "shrinkage": shrinkage is None}
        solution.tuning[:0] = [trial for trial in path if left_open[trial.option]]
        return solution

    def tune(self, components: int | None, shrinkages: tuple[float, ...]) -> tuple[JudgedMixture, list[Trial]]:
        """A further component must gain more than the standard error of its gain."""
        most = int(np.clip(np.count_nonzero(self._problem.design.weights) // _FEWEST_MEMBERS, 1, _MOST_COMPONENTS))
        counts = range(1, most + 1) if components is None else [components]
        with task("trying components", len(counts)) as advance:
            best = self._single()
            by_count = {}
            ladder: dict[float, float] = {}
            for count in counts:
                independent = best if count == 1 else self._best_split(best, count)
                candidate, by_shrinkage = self._down_the_ladder(independent, shrinkages)
                advance()
                is_won = True
                if ladder:
                    best, candidate, is_won, is_tie = self._contest(best, candidate, errors=1.0)
                    by_count[best.n_components] = best.score
                    if is_tie:
                        winner, loser = (candidate, best) if is_won else (best, candidate)
                        rival = Rival(self._gaps(winner, loser), loser.n_components)
                        self._ties.setdefault(winner.n_components, []).append(rival)
                by_count[count] = candidate.score
                if not is_won:
                    break
                best = candidate
                ladder = by_shrinkage
        path = trials("components", _CRITERION, by_count, best.n_components)
        return best, path + trials("shrinkage", _CRITERION, ladder, best.shrinkage)

    def mean_indices(self, candidate: JudgedMixture) -> Array:
        return self._search.index_moments(candidate.found).means

    def _single(self) -> JudgedMixture:
        """One normal with independent tastes. Any product-market effects stay where it leaves them."""
        problem = self._problem
        size = len(self._problem.random)
        means = self._bounds.clip(problem.logit[problem.random])[None]
        first = self._fit(problem.logit, _Start(np.ones(1), means, START_SPREAD**2 * np.eye(size)[None]), np.inf)
        return self._judged(self._search.with_shares(first.found, first.penalty), first.penalty, np.inf)

    def _contest(self, holder: JudgedMixture, challenger: JudgedMixture, errors: float) -> _Contest:
        """The challenger must gain so many standard errors of its gain. A close call is judged on more draws."""
        weights = self._problem.design.weights
        while True:
            gains = challenger.worth - holder.worth
            std_error = np.linalg.norm(gains - gains.mean() * weights)
            lead = gains.sum() - errors * std_error
            draws = GROWTH * min(holder.draws, challenger.draws)
            is_affordable = draws <= _FINEST and work(challenger.found.integral, draws) <= _JUDGING_WORK
            error = max(holder.simulation_error, challenger.simulation_error)
            if abs(lead) > _CLOSE_CALL * error or not is_affordable:
                is_tie = abs(lead) < max(error, _TIE * std_error)
                return _Contest(holder, challenger, is_won=bool(lead > 0), is_tie=bool(is_tie))
            holder = self._on_draws(holder, draws)
            challenger = self._on_draws(challenger, draws)

    def _on_draws(self, mixture: JudgedMixture, draws: int) -> JudgedMixture:
        if mixture.draws >= draws:
            return mixture
        found = self._search.closer(mixture.found, mixture.penalty, draws)
        return self._judged(found, mixture.penalty, mixture.shrinkage)

    def _best_split(self, earlier: JudgedMixture, count: int) -> JudgedMixture:
        """Starts go on until two have reached the best optimum, or the budget is spent."""
        moments = self._search.index_moments(earlier.found)
        generator = np.random.default_rng([self._seed, count])
        n_random = len(self._problem.random)

        def from_start(number: int) -> JudgedMixture:
            if number == 0:
                start = self._clustered(moments, count, np.ones(n_random))
            elif number == 1:
                start = self._clustered(moments, count - 1, np.ones(n_random)).with_decisive_component()
            else:  # other tastes decide who goes with whom
                emphasis = generator.lognormal(size=n_random) / (moments.means.std(axis=0) + 1e-9)
                start = self._clustered(moments, count, emphasis)
            return self._fit(earlier.found.parameters, start, np.inf)

        ends = [from_start(0)]
        most = int(np.clip(_STARTS_WORK // work(ends[0].found.integral), 2, _MOST_STARTS))
        tolerance = _SAME_OPTIMUM * ends[0].penalty.normals.size
        with task(f"starts for {count} components", most - 1) as advance:
            for number in range(1, most):
                ends.append(from_start(number))
                advance()
                highest = max(end.objective for end in ends)
                reached = [end for end in ends if end.objective > highest - tolerance]
                if number > 1 and len(reached) > 1:
                    break
        best = reached[0]  # the draws' noise must not decide between those that are as good
        if len(reached) == 1:
            runner_up = max((end for end in ends if end is not best), key=lambda end: end.objective)
            self._runners_up[count] = [Rival(self._gaps(best, runner_up))]
        return best

    def _gaps(self, chosen: JudgedMixture, other: JudgedMixture) -> Array:
        """(Q + K,) in the coefficients and spreads."""
        problem = self._problem
        no_shift = np.zeros(problem.design.n_terms)
        population = Statistics(problem.design)
        both = [
            mixture_moments(problem, mixture.penalty.normals, mixture.found.parameters, no_shift)
            for mixture in (chosen, other)
        ]
        of_chosen, of_other = (population.statistics(moments._replace(details={})) for moments in both)
        return of_other - of_chosen

    def _clustered(self, moments: IndexMoments, count: int, emphasis: Array) -> _Start:
        """From k-means on the consumers' posterior means, times the `emphasis` on each term."""
        order = canonical_order(moments.means, self._problem.design.weights)
        weights = self._problem.design.weights[order]
        means = moments.means[order]
        with k_means(count, self._seed, n_init=4) as kmeans:
            clusters = kmeans.fit(means * emphasis, sample_weight=weights)
        centres = clusters.cluster_centers_ / emphasis
        shares = sums_by(clusters.labels_, weights[:, None], count)[:, 0] + 1
        gaps = means - centres[clusters.labels_]
        covariances = np.tile(moments.within + gaps.T @ (weights[:, None] * gaps) / weights.sum(), (count, 1, 1))
        return _Start(shares, centres, covariances)

    def _down_the_ladder(
        self, independent: JudgedMixture, shrinkages: tuple[float, ...]
    ) -> tuple[JudgedMixture, dict[float, float]]:
        """Less and less shrinkage, for as long as that helps. Returns the best, and the scores of all."""
        best = self._relaxed(independent, shrinkages[0])
        scores = {best.shrinkage: best.score}
        for shrinkage in shrinkages[1:]:
            best, candidate, is_won, _ = self._contest(best, self._relaxed(best, shrinkage), errors=0.0)
            scores |= {best.shrinkage: best.score, shrinkage: candidate.score}
            # Only the rungs on either side of the best can draw the average away from it.
            rival = self._other_shrinkage(best, candidate)
            self._ties[best.n_components] = [rival] if is_won else [*self._ties.get(best.n_components, []), rival]
            if not is_won:
                break
            best = candidate
        return best, scores

    def _other_shrinkage(self, first: JudgedMixture, second: JudgedMixture) -> Rival:
        """How far other draws would move the estimates, by moving the weights with which these two are averaged."""
        weight = expit((second.score - first.score) / _NEARLY_ALIKE)
        error = max(first.simulation_error, second.simulation_error)
        share = min(2 * weight * (1 - weight) * error / _NEARLY_ALIKE, 1.0)
        return Rival(share * self._gaps(first, second), option="shrinkage")

    def _relaxed(self, earlier: JudgedMixture, shrinkage: float) -> JudgedMixture:
        parameters = earlier.found.parameters
        normals = earlier.penalty.normals
        if np.isinf(shrinkage):
            return earlier
        if np.isfinite(earlier.shrinkage):
            penalty = earlier.penalty._replace(shrinkage=shrinkage)
            return self._judged(self._search.rough(parameters, penalty, earlier.found), penalty, shrinkage)
        shares = np.exp(normals.log_shares(parameters))
        means = parameters[normals.position[:, self._problem.random]]
        covariances = self._search.index_moments(earlier.found).by_component
        return self._fit(parameters, _Start(shares, means, covariances), shrinkage)

    def _fit(self, coefficients: Array, components: _Start, shrinkage: float) -> JudgedMixture:
        shares, means, covariances = components
        problem = self._problem
        pattern = self._independent
        if np.isfinite(shrinkage):
            factors = factors_for(len(problem.random))
            pooled = np.average(covariances, axis=0, weights=shares)
            pattern = Pattern.factors(pooled, factors) if factors else Pattern.correlated(len(problem.random))
        normals = Normals.of(problem.design, problem.random, self._shapes, self._bounds, pattern, len(shares))
        start = np.zeros(normals.size)
        start[: problem.size] = coefficients[: problem.size]
        start[normals.position[:, problem.random]] = means
        start[normals.position[:, problem.size :]] = [pattern.cells_near(covariance) for covariance in covariances]
        start[normals.odds] = np.log(shares[1:] / shares[0])
        penalty = Penalty(normals, pattern, problem.random, shrinkage if np.isfinite(shrinkage) else _FULL_SHRINKAGE)
        return self._judged(self._search.rough(start, penalty), penalty, shrinkage)

    def _judged(self, found: Found, penalty: Penalty, shrinkage: float) -> JudgedMixture:
        """Leaving a consumer out moves the optimum by one Newton step (Takeuchi, 1976; Stone, 1977)."""
        point = found.peak.optimum.point
        free = ~found.peak.optimum.held
        assert point.scores is not None and point.curvature is not None
        scores = point.scores[:, free]
        inverse = np.linalg.pinv(point.curvature[np.ix_(free, free)], hermitian=True)
        optimism = ((scores @ inverse) * scores).sum(axis=1)
        worth = self._problem.design.weights * found.peak.logs - optimism
        return JudgedMixture(found, penalty, shrinkage, worth, float(optimism.sum()))


def shapes_within(bounds: Bounds) -> list[str]:
    return ["bounded" if has_bound.any() else "normal" for has_bound in np.isfinite(bounds).T]


def _averaged(ladder: list[Trial]) -> float:
    """A shrinkage between those that score nearly alike. The best alone would jump with the draws."""
    weights = softmax([trial.score / _NEARLY_ALIKE for trial in ladder])
    logs = np.log([min(trial.value, _FULL_SHRINKAGE) for trial in ladder])
    return float(f"{np.exp(weights @ logs):.2g}")


def mixture_moments(problem: Problem, normals: Normals, parameters: Array, shift: Array) -> Moments:
    n_terms = problem.design.n_terms
    matrices = normals.matrices(parameters)
    shares = np.exp(normals.log_shares(parameters))
    centres = matrices[:, :, 0]
    variances = (matrices[:, :, normals.n_traits :] ** 2).sum(axis=2)
    for curve in normals.link.curves:
        index = centres[:, curve.entry, None] + np.sqrt(variances[:, curve.entry, None]) * _NODES.points.T
        values = curve(index)[0]
        centres[:, curve.term] = values @ _NODES.weights
        variances[:, curve.term] = (values - centres[:, curve.term, None]) ** 2 @ _NODES.weights
    centres = centres[:, :n_terms] + shift
    details = {}
    gaps = centres - centres[0]  # a common taste stays exactly constant
    variance = shares @ (variances[:, :n_terms] + (gaps - shares @ gaps) ** 2)
    if len(shares) > 1:
        for number, (share, centre) in enumerate(zip(shares, centres, strict=True), 1):
            details[f"component {number}: share"] = share
            details |= named_tastes(problem, f"component {number}", problem.random, centre[problem.random])
    mean = centres[0] + shares @ gaps + problem.design.demographic_shifts(parameters[: problem.size])
    return Moments(mean, variance[None], details)
