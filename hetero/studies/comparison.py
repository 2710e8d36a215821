"""Every method on one panel, ranked by how well it predicts choices that it has not seen."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.panel import Panel
from hetero.data.shares import with_invertible_markets, without_leaking_shares
from hetero.errors import DataError, DataWarning, HeteroWarning, ModelError, listing, warn_of
from hetero.estimators.problem import Problem
from hetero.inference.influence import clustered_errors
from hetero.model.model import Model
from hetero.progress import showing_progress, task
from hetero.results.fit import Fit
from hetero.studies.counterfactuals import Scenario, elasticity_table, scenario_table
from hetero.studies.methods import (
    Method,
    Methods,
    as_error,
    describe_failure,
    fit_quietly,
    labelled_methods,
    option_faults,
)

_OVERVIEW = ["score", "gap", "gap_std_error", "converged", "seconds", "warnings", "error"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    table: pd.DataFrame
    """One row per method: held-out `score`, its `gap` to the best with `gap_std_error`, `converged`, `seconds`, any
    `error`, the number of `warnings`, and `mean[term]`, `spread[term]` and their standard errors."""
    fits: dict[str, Fit]
    """Fitted to the whole panel. A method that failed has none."""
    warnings: tuple[HeteroWarning, ...]
    held_out_choices: float
    _model: Model
    _panel: Panel
    _seed: int
    _holdout: float

    def elasticities(self, market: object, products: Any = None) -> pd.DataFrame:
        """Each method's price elasticities among some products of one market, by default the five largest."""
        return elasticity_table(self._fitted, market, products)

    def counterfactuals(
        self,
        scenarios: Mapping[str, Scenario],
        markets: Any = None,
        *,
        by: Any = None,
        intervals: bool = True,
        **options: Any,
    ) -> pd.DataFrame:
        """`Outcome.table` for every scenario and method, with `converged`, the number of `warnings` and any `error`.

        A scenario is a function such as `lambda market: market.merge(["A", "B"])`, or steps as in a study file.
        `markets` and `options` are those of `Fit.markets`.
        """
        table, doubts = scenario_table(self._fitted, scenarios, markets, by, intervals, **options)
        warn_of(doubts)
        return table

    @property
    def _fitted(self) -> dict[str, Fit]:
        if not self.fits:
            raise ModelError("Every method failed, so there is no fit to compute from. See the table's column 'error'.")
        return self.fits

    def __repr__(self) -> str:
        return self.table[_OVERVIEW].to_string()

    def _repr_html_(self) -> str:
        return self.table[_OVERVIEW].to_html()


@dataclass
class _Outcome:
    fit: Fit | None = None
    scores: tuple[Array, Array] | None = None  # by held-out consumer: summed log probability, and choices
    converged: bool = False
    error: str = ""
    warnings: list[HeteroWarning] = field(default_factory=list)


def compare(
    model: Model, panel: Panel, methods: Methods = None, *, holdout: float = 0.2, seed: int = 0, progress: bool = True
) -> Comparison:
    """Fits each method twice: to the whole panel for its estimates, and to earlier choices alone for its score.

    `methods` lists names or estimators, or maps labels to them; the default is all. `holdout` is the share of each
    consumer's last occasions or markets that is scored; 0 skips scoring. `seed` goes to methods given by name.
    A method that fails is reported in the table and by a warning, and the others go on.
    """
    labelled = labelled_methods(methods, seed)
    faults = option_faults(labelled, model, panel)
    if len(faults) == len(labelled):
        raise as_error(faults)
    outcomes = {label: _Outcome(error=faults.get(label, "")) for label in labelled}
    doubts: list[HeteroWarning] = []
    split = _split(model, panel, holdout, doubts) if holdout != 0 else None
    with showing_progress(progress), task("comparing methods", len(labelled)) as advance:
        for label, outcome in outcomes.items():
            if not outcome.error:
                with task(f"{label}: fitting"):
                    _run(labelled[label], model, panel, split, outcome)
            advance()
    # What every method says is about the data or the model, and is said once.
    messages = [{str(doubt) for doubt in outcome.warnings} for outcome in outcomes.values() if outcome.fit is not None]
    common = set.intersection(*messages) if len(messages) > 1 else set()
    every = {str(doubt): doubt for outcome in outcomes.values() for doubt in outcome.warnings}
    doubts += [type(doubt)(f"every method: {message}") for message, doubt in every.items() if message in common]
    for label, outcome in outcomes.items():
        doubts += [type(doubt)(f"{label}: {doubt}") for doubt in outcome.warnings if str(doubt) not in common]
        if outcome.error:
            doubts.append(HeteroWarning(f"{label} failed: {outcome.error}"))
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return Comparison(
        table=_table(outcomes),
        fits={label: outcome.fit for label, outcome in outcomes.items() if outcome.fit is not None},
        warnings=tuple(doubts),
        held_out_choices=0 if split is None else split[1].n_choices,
        _model=model,
        _panel=panel,
        _seed=seed,
        _holdout=holdout,
    )


def _split(model: Model, panel: Panel, holdout: float, doubts: list[HeteroWarning]) -> tuple[Panel, Panel]:
    has_effects = model.instruments is not None
    earlier, later = (Panel(without_leaking_shares(panel._tables)) if has_effects else panel).split(holdout)
    if has_effects and "share" not in earlier._tables.products:
        earlier = Panel(with_invertible_markets(earlier._tables))
    try:
        encoding = Problem(model, earlier).encoding
    except (DataError, ModelError) as error:
        raise type(error)(f"Without the held-out choices: {error} Or lower holdout; 0 skips scoring.") from None
    tables = later._tables
    new_levels = encoding.rows_with_new_levels(tables)
    if not new_levels:
        return earlier, later
    with_new_level = segment_ids(tables.market_starts)[np.any(list(new_levels.values()), axis=0)]
    scorable = ~np.isin(tables.records.market, with_new_level)
    cause = f"offer {listing(new_levels)}, which the earlier choices never do"
    if not scorable.any():
        raise ModelError(f"All held-out occasions {cause}. Change holdout; 0 skips scoring.")
    doubts.append(
        DataWarning(f"{tables.records.times[~scorable].sum():g} held-out choices are not scored: their sets {cause}.")
    )
    return earlier, Panel(tables.keep(scorable))


def _run(method: Method, model: Model, panel: Panel, split: tuple[Panel, Panel] | None, outcome: _Outcome) -> None:
    try:
        fit = fit_quietly(method, model, panel)[0]
        if not isinstance(fit, Fit):
            raise ModelError(f"To be compared, a method's fit must return a hetero.Fit, not {type(fit).__name__}.")
        outcome.fit = fit
        outcome.converged = outcome.fit.converged
        outcome.warnings += outcome.fit.warnings
        if split is not None:
            trained = fit_quietly(method, model, split[0])[0]
            outcome.scores = trained._tastes.log_scores(split[1]._tables)
            outcome.converged &= trained.converged
            reported = {type(doubt) for doubt in fit.warnings}
            for doubt in trained.warnings:
                if type(doubt) not in reported:
                    outcome.warnings.append(type(doubt)(f"In the fit behind the held-out score: {doubt}"))
    except Exception as error:
        outcome.error = ("" if outcome.fit is None else "No held-out score. ") + describe_failure(error)


def _table(outcomes: dict[str, _Outcome]) -> pd.DataFrame:
    scored = {label: outcome.scores for label, outcome in outcomes.items() if outcome.scores is not None}
    # A fit that did not converge is no yardstick, unless there is no other.
    best = max(scored, key=lambda label: (outcomes[label].converged, scored[label][0].sum()), default=None)
    rows = {}
    for label, outcome in outcomes.items():
        row: dict[str, object] = dict.fromkeys(["score", "gap", "gap_std_error"], np.nan)
        if best is not None and label in scored:
            logs, counts = scored[label]
            gaps = logs - scored[best][0]
            gap = gaps.sum() / counts.sum()
            error = clustered_errors((gaps - gap * counts)[:, None] / counts.sum(), counts)[0]
            row |= {"score": logs.sum() / counts.sum(), "gap": gap, "gap_std_error": error}
        seconds = np.nan if outcome.fit is None else outcome.fit.seconds
        row |= {"converged": outcome.converged, "seconds": seconds, "error": outcome.error}
        row |= {"warnings": len(outcome.warnings)}
        if outcome.fit is not None:
            for term, own in outcome.fit.coefficients.iterrows():
                row |= {f"mean[{term}]": own["estimate"], f"mean_std_error[{term}]": own["std_error"]}
                row |= {f"spread[{term}]": own["spread"], f"spread_std_error[{term}]": own["spread_std_error"]}
        rows[label] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
