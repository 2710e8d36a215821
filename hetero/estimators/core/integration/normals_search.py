"""A mixture of normals with tuned components and shrinkage: the NPMLE with many terms, and the start of the chains."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, sums_by
from hetero.estimators.core.integration.own_search import Found, OwnSearch
from hetero.estimators.core.pilot import START_SPREAD, canonical_order
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.solution import OwnSolution
from hetero.estimators.core.starts import k_means
from hetero.estimators.core.tuning import Trial, trials
from hetero.estimators.core.type_summaries import named_tastes
from hetero.inference.population import Moments
from hetero.likelihood.integration_rules import evenly_spaced
from hetero.likelihood.maximize import Bounds
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern, factors_for
from hetero.own_draws.penalty import Penalty
from hetero.progress import task

_SHRINKAGES = (np.inf, 128.0, 16.0, 2.0)
_FULL_SHRINKAGE = 1024.0  # stands in for infinity, beside a covariance with no correlations
_MOST_COMPONENTS = 12
_FEWEST_MEMBERS = 30  # consumers for each component that tuning tries
_CRITERION = "log likelihood less its optimism"
_NODES = evenly_spaced(512)


class JudgedMixture(NamedTuple):
    found: Found
    penalty: Penalty
    shrinkage: float
    worth: Array  # (N,) each consumer's weighted log likelihood, had they been left out of the fit

    @property
    def score(self) -> float:
        return float(self.worth.sum())


class NormalsSearch:
    def __init__(self, problem: Problem, bounds: Bounds, seed: int, iterations: int) -> None:
        self._problem = problem
        self._bounds = bounds
        self._seed = seed
        self._search = OwnSearch(problem, seed, iterations)
        self._independent = Pattern.independent(len(problem.random))
        self._shapes = ["bounded" if has_bound.any() else "normal" for has_bound in np.isfinite(bounds).T]

    def solve(self, components: int | None, shrinkage: float | None, draws: int | None) -> OwnSolution:
        best, path = self.tune(components, _SHRINKAGES if shrinkage is None else (shrinkage,))
        normals = best.penalty.normals
        solution = self._search.finish(best.found, best.penalty, partial(_moments, self._problem, normals), draws)[0]
        solution.tuned = {"components": normals.n_components, "shrinkage": best.shrinkage}
        solution.settings = solution.tuned | solution.settings
        left_open = {"components": components is None, "shrinkage": shrinkage is None}
        solution.tuning[:0] = [trial for trial in path if left_open[trial.option]]
        return solution

    def tune(self, components: int | None, shrinkages: tuple[float, ...]) -> tuple[JudgedMixture, list[Trial]]:
        """A further component must gain more than the standard error of its gain."""
        most = int(np.clip(np.count_nonzero(self._problem.design.weights) // _FEWEST_MEMBERS, 1, _MOST_COMPONENTS))
        counts = range(1, most + 1) if components is None else [components]
        with task("trying components", len(counts)) as advance:
            single = self._single()
            best = single
            by_count = {}
            ladder: dict[float, float] = {}
            for count in counts:
                by_shrinkage = self._down_the_ladder(single if count == 1 else self._split(best, count), shrinkages)
                candidate = max(by_shrinkage.values(), key=lambda tried: tried.score)
                by_count[count] = candidate.score
                gains = candidate.worth - best.worth
                advance()
                if ladder and not gains.sum() > np.linalg.norm(gains - gains.mean() * self._problem.design.weights):
                    break
                best = candidate
                ladder = {value: tried.score for value, tried in by_shrinkage.items()}
        path = trials("components", _CRITERION, by_count, best.penalty.normals.n_components)
        return best, path + trials("shrinkage", _CRITERION, ladder, best.shrinkage)

    def mean_indices(self, candidate: JudgedMixture) -> Array:
        return self._search.index_moments(candidate.found).means

    def _single(self) -> JudgedMixture:
        """One normal with independent tastes. Any product-market effects stay where it leaves them."""
        problem = self._problem
        size = len(self._problem.random)
        means = self._bounds.clip(problem.logit[problem.random])[None]
        first = self._fit(problem.logit, np.ones(1), means, START_SPREAD**2 * np.eye(size)[None], np.inf)
        return self._judged(self._search.with_shares(first.found, first.penalty), first.penalty, np.inf)

    def _split(self, earlier: JudgedMixture, count: int) -> JudgedMixture:
        """From k-means on the consumers' posterior means."""
        weights = self._problem.design.weights
        means, within, _ = self._search.index_moments(earlier.found)
        order = canonical_order(means, weights)
        with k_means(count, self._seed, n_init=4) as kmeans:
            clusters = kmeans.fit(means[order], sample_weight=weights[order])
        shares = sums_by(clusters.labels_, weights[order, None], count)[:, 0] + 1
        gaps = means[order] - clusters.cluster_centers_[clusters.labels_]
        covariances = np.tile(within + gaps.T @ (weights[order, None] * gaps) / weights.sum(), (count, 1, 1))
        return self._fit(earlier.found.parameters, shares, clusters.cluster_centers_, covariances, np.inf)

    def _down_the_ladder(self, independent: JudgedMixture, shrinkages: tuple[float, ...]) -> dict[float, JudgedMixture]:
        """Less and less shrinkage, for as long as that helps."""
        last = independent
        tried = {}
        for shrinkage in shrinkages:
            earlier = last
            parameters = last.found.parameters
            normals = last.penalty.normals
            if np.isfinite(last.shrinkage):
                penalty = last.penalty._replace(shrinkage=shrinkage)
                last = self._judged(self._search.rough(parameters, penalty, last.found), penalty, shrinkage)
            elif np.isfinite(shrinkage):
                shares = np.exp(normals.log_shares(parameters))
                means = parameters[normals.position[:, self._problem.random]]
                last = self._fit(
                    parameters, shares, means, self._search.index_moments(last.found).by_component, shrinkage
                )
            tried[shrinkage] = last
            if last.score < earlier.score:
                break
        return tried

    def _fit(
        self, coefficients: Array, shares: Array, means: Array, covariances: Array, shrinkage: float
    ) -> JudgedMixture:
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
        return JudgedMixture(found, penalty, shrinkage, self._problem.design.weights * found.peak.logs - optimism)


def _moments(problem: Problem, normals: Normals, parameters: Array, shift: Array) -> Moments:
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
