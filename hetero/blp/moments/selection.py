"""Which survey statistics to collect: those that best span the scores (Conlon and Gortmaker, appendix G).

They simulate respondents. The covariances here are the model's own, so there is no noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.kept_search import Fitted
from hetero.blp.moments.optimal import scores_as_moments
from hetero.blp.moments.survey_predictions import SurveyMoments
from hetero.blp.moments.surveys import Moment
from hetero.errors import ModelError, require_count, suggestion

_MOST_SUBSETS = 20_000
_CRITERIA = ("r-squared", "variance")


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The best of a survey's candidate moments.

    Attributes
    ----------
    moments : list of Moment
        Those chosen.
    explained : Series
        By parameter, the R-squared of its score on those moments: the share of its information that they keep.
    correlations : DataFrame
        Of every candidate with every parameter's score.
    """

    moments: list[Moment]
    explained: pd.Series
    correlations: pd.DataFrame

    def __repr__(self) -> str:
        chosen = "\n".join(f"  {moment.name}" for moment in self.moments)
        return f"Chosen:\n{chosen}\nShare of each score's variance that they explain:\n{self.explained.to_string()}"


def selected(fitted: Fitted, candidates: list[Moment], count: int, criterion: str) -> Selection:
    require_count("count", count)
    if criterion not in _CRITERIA:
        raise ModelError(f"There is no criterion '{criterion}'. {suggestion(criterion, _CRITERIA)}")
    if count > len(candidates) or len({moment.survey for moment in candidates}) > 1:
        raise ModelError(f"Give at least count={count} candidates, all of one survey.")
    scores = scores_as_moments(fitted, candidates[0].survey)
    size = len(candidates)
    if criterion == "variance" and count < len(scores):
        raise ModelError(f"The variance of {len(scores)} parameters needs as many moments. Raise count.")
    setting = fitted.setting.with_moments([*candidates, *scores.values()])
    demand = setting.demand(fitted.integration)
    (block,) = setting.blocks(demand.agents)
    assert isinstance(block, SurveyMoments)
    covariance = block.sampling_covariance(demand.inverted(fitted.parameters, fitted.mean_utilities))
    spreads = np.sqrt(np.diag(covariance))
    correlations = covariance / np.maximum(np.outer(spreads, spreads), 1e-300)

    def information(subset: tuple[int, ...]) -> Array:
        rows = correlations[list(subset)]
        return rows[:, size:].T @ np.linalg.lstsq(rows[:, subset], rows[:, size:], rcond=1e-10)[0]

    def loss(subset: tuple[int, ...]) -> float:
        if criterion == "r-squared":
            return -float(np.trace(information(subset)))
        inverse = np.linalg.inv(information(subset) + 1e-12 * np.eye(len(scores)))
        return float(np.linalg.norm(inverse / np.outer(spreads[size:], spreads[size:])))

    best = _best_subset(size, count, loss)
    names = pd.Index(list(scores), name="parameter")
    return Selection(
        [candidates[position] for position in best],
        pd.Series(np.diag(information(best)), names, name="explained"),
        pd.DataFrame(correlations[:size, size:], pd.Index(block.names[:size], name="moment"), names),
    )


def _best_subset(size: int, count: int, loss: Callable[[tuple[int, ...]], float]) -> tuple[int, ...]:
    """Of all or, if they are too many, one that no single exchange improves."""
    if math.comb(size, count) <= _MOST_SUBSETS:
        return min(combinations(range(size), count), key=loss)
    best: tuple[int, ...] = ()
    while len(best) < count:
        best = min(((*best, added) for added in range(size) if added not in best), key=loss)
    while True:
        others = [
            (*kept, added) for kept in combinations(best, count - 1) for added in range(size) if added not in best
        ]
        if loss(rival := min(others, key=loss)) >= loss(best):
            return tuple(sorted(best))
        best = rival
