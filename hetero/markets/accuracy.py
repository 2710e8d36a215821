"""Whether the agents who stand for a continuum of tastes are enough for an answer.

A fit can lay out its agents at several *levels*, each with about four times as many fresh draws as the last. An answer
uses the first level that agrees with the next, to within 1% or a quarter of a standard error, or else it warns.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, segment_ids
from hetero.errors import ApproximationWarning, HeteroWarning
from hetero.markets.demand import Choices
from hetero.markets.surplus import surplus_after

SHARES = "shares"
RESPONSES = "responses of demand"
SURPLUS = "surplus"
PAYMENTS = "willingness to pay"
IMPORTANCES = "importances and part-worths"
EACH_SURPLUS = "single consumers' surplus"
EACH_PAYMENT = "single consumers' willingness to pay"

_REMEDIES = {
    **dict.fromkeys([SHARES, RESPONSES, IMPORTANCES], "Use fewer random terms, or read no more digits than that."),
    **dict.fromkeys(
        [SURPLUS, PAYMENTS],
        "Most of that comes from consumers who hardly mind price. Bound its coefficient further from zero.",
    ),
    **dict.fromkeys(
        [EACH_SURPLUS, EACH_PAYMENT],
        "That concerns a few consumers whose posteriors have long tails. Report groups of consumers in their place.",
    ),
}

_SHARE_OF_VALUE = 0.01
_SHARE_OF_ERROR = 0.25
_SHARE_OF_OWN_EFFECT = 0.0005
_MARGIN = 0.75  # of that tolerance, since the next level has some error too
# Among hundreds of figures the largest gaps are partly chance. So the last hundredth may be twice as large.
_MOST_FIGURES = 0.99
_RARE_MISS = 2.0
_ROUNDING = 1e-12
_CHECKED_MARKETS = 4


class Figures(NamedTuple):
    values: Array
    errors: Array  # rough and rather too small, where true standard errors would cost more than the answer


Measures = dict[str, Figures]  # by what they bear on, such as SHARES


class Precision(NamedTuple):
    """How well a fit can know an average over its consumers."""

    consumers: float  # their effective number
    relative: float = 0.0  # for a fit that has no sample of consumers: the relative error of its price coefficient

    def figures(self, mean: Array, mean_square: Array) -> Figures:
        """With the errors that they would have if each consumer's tastes had been seen."""
        spread = np.sqrt(np.maximum(mean_square - mean**2, 0.0))
        errors = np.maximum(spread / np.sqrt(self.consumers), self.relative * np.abs(mean))
        return Figures(np.ravel(mean), np.ravel(errors))

    def averages(self, by_agent: Array, weights: Array) -> Figures:
        """Of (..., A) values."""
        shares = weights / weights.sum()
        return self.figures(by_agent @ shares, by_agent**2 @ shares)


class Settled(NamedTuple):
    level: int
    doubts: dict[str, HeteroWarning]  # by what they bear on


def settle(
    measure: Callable[[int], Measures | None],
    level: int = 0,
    obstacle: Callable[[int], str] = lambda level: "",
) -> Settled:
    """The first level from this one on that is accurate enough, or else the last that can be used.

    `measure` gives None beyond the last level. If a level can only check, `obstacle` says what the user can do.
    """
    gaps: dict[str, float] = {}
    current = None
    remedy = ""
    while (finer := measure(level + 1)) is not None:
        current = measure(level) if current is None else current
        assert current is not None
        gaps = {topic: _gap(current[topic], finer[topic]) for topic in current if topic in finer}
        if not any(gap > _MARGIN for gap in gaps.values()):
            break
        if remedy := obstacle(level + 1):
            break
        level = level + 1
        current = finer
        # Should no further level tell, four times the draws have halved the error.
        gaps = {topic: gap / 2 for topic, gap in gaps.items()}
    doubts = {topic: _doubt(topic, gap, remedy) for topic, gap in gaps.items() if not gap <= 1}
    return Settled(level, doubts)


def settled_measures(measure: Callable[[int], Measures | None], level: int = 0) -> tuple[Measures, Settled]:
    """For measures that are themselves the answer: those at the level where `settle` ends, computed once."""
    measure = cache(measure)
    settled = settle(measure, level)
    measures = measure(settled.level)
    assert measures is not None
    return measures, settled


def _gap(coarse: Figures, fine: Figures) -> float:
    """In tolerances. NaN if only the finer figures are undefined."""
    is_given = np.isfinite(coarse.values)
    if not is_given.any():
        return 0.0
    if np.isnan(fine.values[is_given]).any():
        return np.nan
    # One extreme draw inflates an error as much as its figure, so the smaller one counts.
    errors = np.fmin(coarse.errors, fine.errors)[is_given]
    sizes = np.abs(coarse.values[is_given])
    gaps = np.abs(coarse.values[is_given] - fine.values[is_given])
    tolerances = np.fmax(_SHARE_OF_VALUE * sizes, _SHARE_OF_ERROR * errors) + _ROUNDING * sizes.max() + 1e-300
    tolerances = np.minimum(tolerances, 1e300)  # an infinite figure has an infinite error
    misses = gaps / tolerances
    return float(max(np.quantile(misses, _MOST_FIGURES, method="inverted_cdf"), misses.max() / _RARE_MISS))


def _doubt(topic: str, gap: float, remedy: str) -> HeteroWarning:
    if np.isnan(gap):
        return ApproximationWarning(
            f"With more draws of tastes, {topic} is undefined, because a few have a price coefficient of zero or "
            "more. These figures leave out that tail. Keep the price coefficient negative with the model's bounds."
        )
    return ApproximationWarning(
        f"With more draws of tastes, some figures for {topic} move by {gap:.1f} times their tolerance, which is 1% or "
        f"a quarter of a standard error. {remedy or _REMEDIES[topic]}"
    )


def checked_markets(count: int) -> list[int]:
    """A few evenly spaced ones among so many. They share their agents, so that further ones would tell little more."""
    return np.unique(np.linspace(0, count - 1, _CHECKED_MARKETS).astype(int)).tolist()


def pooled(parts: list[Measures]) -> Measures:
    """Several markets' figures, to be judged together."""
    topics = dict.fromkeys(topic for measures in parts for topic in measures)
    together = {}
    for topic in topics:
        values, errors = zip(*(measures[topic] for measures in parts if topic in measures), strict=True)
        together[topic] = Figures(np.concatenate(values), np.concatenate(errors))
    return together


def demand_measures(
    probabilities: Array, slopes: Array, weights: Array, precision: Precision, jacobian: Array | None = None
) -> Measures:
    """From (J, A) arrays: the averages of which shares, elasticities, diversion, costs and prices are functions.

    Long-run responses are no such averages. Their `jacobian` is judged, with the relative errors of a logit's.
    """
    shares = weights / weights.sum()
    moved = probabilities * slopes
    mean = (probabilities * shares) @ moved.T
    mean_square = (probabilities**2 * shares) @ (moved**2).T
    own_price_effects = moved * (1 - probabilities)
    np.fill_diagonal(mean, own_price_effects @ shares)
    np.fill_diagonal(mean_square, own_price_effects**2 @ shares)
    # Between products that few consider together, a cross effect is next to nothing, and no draws would settle it.
    own_effects = np.abs(np.diag(mean))
    negligible = _SHARE_OF_OWN_EFFECT * np.minimum.outer(own_effects, own_effects).ravel()
    values, errors = precision.figures(mean, mean_square)
    if jacobian is not None:
        of_logit = np.maximum(np.abs(values), 1e-300)
        values = np.ravel(jacobian / weights.sum())
        errors = errors / of_logit * np.abs(values)
    responses = Figures(values, np.maximum(errors, negligible / _SHARE_OF_ERROR))
    return {SHARES: precision.averages(probabilities, weights), RESPONSES: responses}


def market_measures(choices: Choices, precision: Precision) -> Measures:
    demand = choices.demand
    jacobian = choices.jacobian(choices.price_slopes) if demand.is_settled else None
    measures = demand_measures(choices.probabilities, choices.slopes, demand.weights, precision, jacobian)
    if demand.price is None or not len(choices.prices):
        return measures
    if demand.has_outside:
        measures[SURPLUS] = precision.averages(choices.surplus, demand.weights)
    tastes = demand.scaled(demand.tastes[:, : len(demand.terms.names)].T)
    payments = np.full(tastes.shape, np.nan) if choices.upward_share else tastes / -choices.slopes[0]
    measures[PAYMENTS] = precision.averages(payments, demand.weights)
    return measures


def change_measures(before: Choices, after: Choices, precision: Precision) -> Measures:
    """Of the later market, and of the changes in surplus and in the shares of the products that stay."""
    weights = before.demand.weights
    earlier = before.demand.labels.get_indexer(after.demand.labels)
    gains = after.probabilities[earlier >= 0] - before.probabilities[earlier[earlier >= 0]]
    changes = {
        SHARES: precision.averages(gains, weights),
        SURPLUS: precision.averages(surplus_after(before, after) - before.surplus, weights),
    }
    later = market_measures(after, precision)
    later.pop(PAYMENTS, None)  # which no change affects
    return pooled([later, changes])


def posterior_figures(weights: sparse.csr_array, values: Array) -> Figures:
    """Each consumer's mean of one value for each stored entry of `weights`, with its posterior spread as its error."""
    consumer = segment_ids(weights.indptr)
    shares = weights.data / weights.sum(axis=1)[consumer]
    mean, mean_square = (np.bincount(consumer, shares * power, weights.shape[0]) for power in (values, values**2))
    return Precision(1).figures(mean, mean_square)
