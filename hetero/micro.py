"""Survey statistics for `BLP(moments=...)`, in the framework of Conlon and Gortmaker, and penetration data.

Examples
--------
>>> import hetero
>>> survey = hetero.micro.Survey(2000, weight="inside")
>>> estimator = hetero.BLP(moments=[hetero.micro.covariance(survey, "price", "income", 0.012)])
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc

from hetero.blp.fit import GMMFit
from hetero.blp.kept_search import Fitted
from hetero.blp.moments.from_panel import from_panel
from hetero.blp.moments.optimal import score_moments
from hetero.blp.moments.selection import Selection, selected
from hetero.blp.moments.surveys import Moment, Penetration, Survey, as_moments, covariance, mean
from hetero.compute.threads import single_threaded_blas
from hetero.errors import ModelError
from hetero.results.fit import Fit

__all__ = ["Moment", "Penetration", "Survey", "compatibility", "covariance", "from_panel", "mean", "scores", "select"]


@dataclass(frozen=True, eq=False, repr=False)
class Compatibility:
    """A Wald test of micro moments against a fit.

    Attributes
    ----------
    statistic : float
        Chi-squared if they agree.
    degrees : int
        Of freedom: the number of moments.
    p_value : float
        Small if they disagree. NaN if the fit did not converge.
    table : DataFrame
        By moment: `observed`, `predicted`, and the `std_error` of their difference.
    """

    statistic: float
    degrees: int
    p_value: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        verdict = "no p value: the fit did not converge" if np.isnan(self.p_value) else f"p = {self.p_value:.3g}"
        return f"{self.table}\nWald({self.degrees}) = {self.statistic:.2f}, {verdict}"


def scores(fit: Fit, survey: Survey, answers: pd.DataFrame, *, outside: object | None = None) -> list[Moment]:
    """The moments that use all that a survey's single answers say, given a first fit.

    Parameters
    ----------
    fit : Fit
        By `BLP`.
    survey : Survey
        Who was asked.
    answers : DataFrame
        `market`, `product`, the model's demographics, an optional `count`, and `second` for second choices.
    outside : object, optional
        The product that means no purchase. By default a missing one does.

    Returns
    -------
    list of Moment
        The mean score of each parameter that the answers inform, for `BLP(moments=...)`.

    Examples
    --------
    >>> import hetero
    >>> study = hetero.simulate("micro", seed=0, markets=10, consumers=50)
    >>> shares = hetero.Aggregate.from_panel(study.panel)
    >>> fit = hetero.BLP().fit(study.model, shares)
    >>> answers = study.panel.choices.merge(study.panel.consumers, on="consumer")
    >>> survey = hetero.micro.Survey(int(answers["count"].sum()))
    >>> [moment.name for moment in hetero.micro.scores(fit, survey, answers, outside=0)]
    ['score(pi: Intercept, income)', 'score(pi: x, income)']
    """
    if not isinstance(survey, Survey):
        raise ModelError(f"scores needs a hetero.micro.Survey, not {survey!r}.")
    with single_threaded_blas:
        return score_moments(_fitted(fit), survey, answers, outside)


def select(fit: Fit, candidates: Any, count: int, *, criterion: str = "r-squared") -> Selection:
    """Choose the moments of a survey that say most about the parameters of a first fit.

    Parameters
    ----------
    fit : Fit
        By `BLP`.
    candidates : list of Moment
        All of one survey. Their values are not read.
    count : int
        How many to choose.
    criterion : {"r-squared", "variance"}, default "r-squared"
        "r-squared" maximises the summed R-squared of the parameters' scores on the moments, and "variance" minimises
        the Frobenius norm of the covariance that the moments alone would give.

    Returns
    -------
    Selection
        The chosen `moments`, the share of each score that they have `explained`, and every candidate's `correlations`
        with the scores.

    Examples
    --------
    >>> import hetero
    >>> study = hetero.simulate("micro", seed=0, markets=10, consumers=50)
    >>> shares = hetero.Aggregate.from_panel(study.panel)
    >>> fit = hetero.BLP().fit(study.model, shares)
    >>> survey = hetero.micro.Survey(2000, weight="inside")
    >>> candidates = [hetero.micro.mean(survey, expression, 0.0) for expression in ("price", "income")]
    >>> hetero.micro.select(fit, candidates, 1).moments[0].name
    'mean(income)'
    """
    moments = as_moments(candidates)
    if not all(isinstance(moment, Moment) for moment in moments):
        raise ModelError("select chooses among a survey's moments. Remove the penetration data.")
    with single_threaded_blas:
        return selected(_fitted(fit), [moment for moment in moments if isinstance(moment, Moment)], count, criterion)


def compatibility(fit: Fit, moments: Any) -> Compatibility:
    """A Wald test that moments which a fit did not use agree with it. It counts the fit's error too.

    Parameters
    ----------
    fit : Fit
        By `BLP`.
    moments : Moment, Penetration or a list of them
        Of surveys that the fit has not used.

    Returns
    -------
    Compatibility
        The `statistic`, its `degrees` of freedom and `p_value`, and a `table` of observed and predicted moments.

    Examples
    --------
    >>> import hetero
    >>> study = hetero.simulate("micro", seed=0, markets=10, consumers=50)
    >>> shares = hetero.Aggregate.from_panel(study.panel)
    >>> fit = hetero.BLP().fit(study.model, shares)
    >>> survey = hetero.micro.Survey(2000, weight="inside")
    >>> test = hetero.micro.compatibility(fit, hetero.micro.mean(survey, "income", 1.0))
    >>> test.degrees, test.p_value > 0.05
    (1, True)
    """
    fitted = _fitted(fit)
    moments = as_moments(moments)
    setting = fitted.setting.with_moments(moments)
    if not moments:
        raise ModelError("There are no moments to test.")
    if not fitted.is_determined:
        raise ModelError("The fit does not determine every parameter, so it predicts nothing to test. Add moments.")
    with single_threaded_blas:
        demand = setting.demand(fitted.integration)
        size = len(fitted.parameters)
        blocks = setting.blocks(demand.agents)
        shares = demand.inverted(fitted.parameters, fitted.mean_utilities)
        errors = block_diag(*(block.covariance(shares, fitted.residuals) for block in blocks))
        predicted, slopes = map(np.concatenate, zip(*(block.predicted(shares) for block in blocks), strict=True))
    errors += slopes @ fitted.covariance[:size, :size] @ slopes.T
    observed = np.concatenate([block.observed for block in blocks])
    statistic = float((observed - predicted) @ np.linalg.solve(errors, observed - predicted))
    columns = {"observed": observed, "predicted": predicted, "std_error": np.sqrt(np.diag(errors))}
    table = pd.DataFrame(columns, pd.Index([name for block in blocks for name in block.names], name="moment"))
    used = None if fit.second_step is None else fit.second_step.moments
    repeated = used is not None and set(used["observed"].items()) & set(table["observed"].items())
    if repeated or set(fitted.surveys) & set(setting.surveys):
        raise ModelError("The fit has used this survey. Fit without it, or read the J test in fit.second_step.")
    p_value = float(chdtrc(len(table), statistic)) if fit.converged else np.nan
    return Compatibility(statistic, len(table), p_value, table)


def _fitted(fit: Fit) -> Fitted:
    if not isinstance(fit, GMMFit):
        raise ModelError(f"This needs a fit by hetero.BLP, not {fit!r}.")
    fit._warn_unless_converged()
    return fit._fitted
