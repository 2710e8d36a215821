"""Every model and method on one panel, ranked by how well it predicts choices that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.comparison.candidates import Candidate, MethodsOfModels, Models, make_candidates
from hetero.comparison.counterfactuals import Scenario, elasticity_table, scenario_table
from hetero.comparison.prices import price_caveats
from hetero.comparison.scores import PREFIXES, STATISTICS, Scored, gaps_to_best, score_on
from hetero.comparison.splits import Question, Split, folds_of_consumers, make_splits
from hetero.comparison.verdict import Elasticities, verdict
from hetero.compute.clock import working_seconds
from hetero.compute.threads import thread_count
from hetero.data.panel import Panel
from hetero.errors import HeteroWarning, ModelError, naming_model, warn_of
from hetero.files.text_tables import NO_MATHEMATICS
from hetero.model.model import Model
from hetero.progress import showing_progress, task
from hetero.results.fit import Fit
from hetero.runs.backlog import Backlog
from hetero.runs.methods import Method, as_error, describe_failure, fit_quietly, option_faults
from hetero.runs.registry import ESTIMATORS

_STATUS = ["converged", "seconds", "warnings", "error"]

_SLOW = 2.0  # seconds of fitting, after which helpers are worth their start
_MOST_HELPERS = 3
_SMALL_PANEL = 5000  # consumers; larger ones keep the threads busy, and copies of them cost memory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    table: pd.DataFrame
    """One row per method: held-out `score`, its `gap` to the best with `gap_std_error`, `converged`, `seconds`, any
    `error`, the number of `warnings`, and `mean[term]`, `spread[term]` and their standard errors. With `folds`,
    `new_score`, `new_gap` and `new_gap_std_error` are those of new consumers. With several models, a row's label is
    "model/method", and a term that a model lacks is NaN."""
    fits: dict[str, Fit]
    """Fitted to the whole panel. A method that failed has none."""
    warnings: tuple[HeteroWarning, ...]
    held_out_choices: float
    _model: Models
    _panel: Panel
    _seed: int
    _holdout: float
    _folds: int
    _interrupted: bool

    @property
    def verdict(self) -> str:
        """Which methods predict best, which do as well within the noise, and whether elasticities differ."""
        return "\n".join(self._verdict)

    @cached_property
    def _verdict(self) -> list[str]:
        # A cross-section's scores are copies of those of new consumers.
        return verdict(
            self.table if self.held_out_choices else self.table.drop(columns=list(STATISTICS)),
            self.fits,
            self._elasticities,
        )

    @cached_property
    def _elasticities(self) -> Elasticities:
        return Elasticities.of(self.fits)

    @property
    def _scores(self) -> list[str]:
        return [prefix + name for prefix in PREFIXES.values() for name in STATISTICS if prefix + name in self.table]

    def elasticities(self, market: object | None = None, products: Any = None) -> pd.DataFrame:
        """Each method's price elasticities in one market, or else over the whole panel, by default of five products.

        Models that name no price are left out with a warning, here and in `counterfactuals`.
        """
        table = elasticity_table(self._fitted, market, products)
        warn_of(map(HeteroWarning, price_caveats(self.fits)))
        return table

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
        return self.table[self._scores + _STATUS].to_string()

    def _repr_html_(self) -> str:
        return self.table[self._scores + _STATUS].to_html(classes=NO_MATHEMATICS)


@dataclass
class _Outcome:
    fit: Fit | None = None
    sums: dict[Question, Array] = field(default_factory=dict)  # those of `Scored`, for every consumer
    converged: bool = False
    error: str = ""
    warnings: list[HeteroWarning] = field(default_factory=list)


def compare(
    model: Models,
    panel: Panel,
    methods: MethodsOfModels = None,
    *,
    holdout: float = 0.2,
    folds: int = 1,
    seed: int = 0,
    scheduler: str | None = None,
    progress: bool = True,
) -> Comparison:
    """Fits each method twice: to the whole panel for its estimates, and to earlier choices alone for its score.

    `methods` lists names or estimators, or maps labels to them; `seed` goes to those given by name. The default
    is all but "blp", with a correlated mixed logit beside the independent one, and without "fg" if terms are many.
    `holdout` is the share of each consumer's last occasions or markets that is scored; 0 skips scoring.
    Two or more `folds` cross-validate. The held-out occasions are then scored in that many steps, each by a fit to all
    before it, and as many groups of consumers are each scored as new ones, by a fit to the others.
    A cross-section has no later choices, so it is scored on new consumers alone, by default in 1 / `holdout` folds.
    With the address of a Dask `scheduler`, the fits behind the scores run on its cluster, before the others.
    A method that fails is reported in the table and by a warning, and the others go on. Ctrl-C ends the comparison
    early, with the methods that have finished.

    `model` may map labels to several models, which are all scored on the same choices. `methods` then applies to each,
    unless it is a mapping with a model's label among its keys: that must give every model its methods, or None.
    The rows of a model whose label is empty get no prefix.
    """
    candidates, faults = make_candidates(model, panel, methods, seed), dict[str, str]()
    for own in candidates:
        with naming_model(own.label):
            faults |= option_faults(own.methods, own.model, own.panel)
    outcomes = {label: _Outcome(error=faults.get(label, "")) for own in candidates for label in own.methods}
    if len(faults) == len(outcomes):
        raise as_error(faults)
    # A model that no method can fit must not cost the others any held-out choices.
    usable = [own for own in candidates if own.methods.keys() - faults.keys()]
    if is_cross_section := holdout != 0 and panel._tables.is_cross_section:
        holdout, folds = 0.0, folds_of_consumers(holdout, folds)
    splits, doubts = make_splits(usable, holdout, folds, seed)
    doubts += [HeteroWarning(f"{label} is left out. {why}") for own in usable for label, why in own.left_out.items()]
    with showing_progress(progress):
        if interrupted := _run(usable, splits, outcomes, scheduler):
            doubts.append(
                HeteroWarning("The comparison was interrupted. It keeps the fits and scores that had finished.")
            )
    doubts += _labelled_warnings(candidates, outcomes)
    warn_of(doubts)
    table = _table(outcomes, list(PREFIXES) if folds > 1 else ["known"])
    if is_cross_section:
        table[list(STATISTICS)] = table[[PREFIXES["new"] + name for name in STATISTICS]]
    return Comparison(
        table=table,
        fits={label: outcome.fit for label, outcome in outcomes.items() if outcome.fit is not None},
        warnings=tuple(doubts),
        held_out_choices=sum(split.scored.n_choices for split in splits[usable[0].label] if split.question == "known"),
        _model=dict(model) if isinstance(model, Mapping) else model,
        _panel=panel if isinstance(model, Mapping) else candidates[0].panel,
        _seed=seed,
        _holdout=holdout,
        _folds=folds,
        _interrupted=interrupted,
    )


def _labelled_warnings(candidates: list[Candidate], outcomes: dict[str, _Outcome]) -> list[HeteroWarning]:
    """What every method says, or every method of one model, is about the data or the model, and is said once."""
    everywhere = _shared_warnings(list(outcomes.values()))
    doubts = [type(doubt)(f"every method: {message}") for message, doubt in everywhere.items()]
    for candidate in candidates:
        shared = _shared_warnings([outcomes[label] for label in candidate.methods])
        doubts += [
            type(doubt)(f"every method of {candidate.label}: {message}")
            for message, doubt in shared.items()
            if message not in everywhere
        ]
        said = everywhere | shared
        for label in candidate.methods:
            outcome = outcomes[label]
            doubts += [type(doubt)(f"{label}: {doubt}") for doubt in outcome.warnings if str(doubt) not in said]
            if outcome.error:
                doubts.append(HeteroWarning(f"{label} failed: {outcome.error}"))
    return doubts


def _shared_warnings(outcomes: list[_Outcome]) -> dict[str, HeteroWarning]:
    """By message: those of all the fits, if there are several."""
    messages = [{str(doubt) for doubt in outcome.warnings} for outcome in outcomes if outcome.fit is not None]
    common = set.intersection(*messages) if len(messages) > 1 else set()
    return {str(doubt): doubt for outcome in outcomes for doubt in outcome.warnings if str(doubt) in common}


def _run(
    candidates: list[Candidate], splits: dict[str, list[Split]], outcomes: dict[str, _Outcome], scheduler: str | None
) -> bool:
    """Fills in the `outcomes` that have no error yet, and says whether it was interrupted."""
    owners = {label: own for own in candidates for label in own.methods if not outcomes[label].error}
    methods, panel = {label: own.methods[label] for label, own in owners.items()}, candidates[0].panel
    cases = [(label, split) for label, own in owners.items() for split in splits[own.label]]
    jobs = [partial(score_on, methods[label], owners[label].model, split) for label, split in cases]
    # A user's own estimator may keep state, which another process would not share.
    portable = [type(methods[label]) in ESTIMATORS.values() for label, _ in cases]
    backlog = Backlog(jobs, portable)
    if scheduler is not None:
        backlog.send_to_cluster(scheduler)
    started, results, interrupted = working_seconds(), {}, False
    with backlog, task("comparing methods", len(methods) + len(jobs)) as advance:

        def step() -> None:
            advance()
            if working_seconds() - started > _SLOW and panel.n_consumers <= _SMALL_PANEL:
                backlog.call_helpers(min(thread_count() - 1, _MOST_HELPERS))

        try:
            for label, method in methods.items():
                with task(f"{label}: fitting"):
                    _fit(method, owners[label].model, owners[label].panel, outcomes[label])
                step()
            for number, result in backlog.finish():
                results[number] = result
                step()
        except KeyboardInterrupt:
            if all(outcome.fit is None for outcome in outcomes.values()):
                raise
            interrupted, results = True, backlog.finished | results
    for label, outcome in outcomes.items():
        if outcome.fit is None and not outcome.error:
            outcome.error = "Interrupted."
        own = [number for number, case in enumerate(cases) if case[0] == label]
        for number in own if set(own) <= set(results) else []:
            _record(results[number], cases[number][1], panel.n_consumers, outcome)
    return interrupted


def _fit(method: Method, model: Model, panel: Panel, outcome: _Outcome) -> None:
    try:
        fit = fit_quietly(method, model, panel)[0]
        if not isinstance(fit, Fit):
            raise ModelError(f"To be compared, a method's fit must return a hetero.Fit, not {type(fit).__name__}.")
        outcome.fit, outcome.converged, outcome.warnings = fit, fit.converged, list(fit.warnings)
    except Exception as error:
        outcome.error = describe_failure(error)


def _record(result: Scored | str, split: Split, n_consumers: int, outcome: _Outcome) -> None:
    if outcome.error:
        return
    if isinstance(result, str):
        outcome.error, outcome.sums = f"No held-out score. {result}", {}
        return
    outcome.sums.setdefault(split.question, np.zeros((2, n_consumers)))[:, split.consumers] += result.sums
    outcome.converged &= result.converged
    reported = {type(doubt) for doubt in outcome.warnings}
    outcome.warnings += [
        type(doubt)(f"In a fit behind the held-out score: {doubt}")
        for doubt in result.warnings
        if type(doubt) not in reported
    ]


def _table(outcomes: dict[str, _Outcome], questions: list[Question]) -> pd.DataFrame:
    converged, rows = {label: outcome.converged for label, outcome in outcomes.items()}, {}
    statistics = {
        question: gaps_to_best(
            {label: own.sums[question] for label, own in outcomes.items() if question in own.sums}, converged
        )
        for question in questions
    }
    for label, outcome in outcomes.items():
        row: dict[str, object] = {
            PREFIXES[question] + name: value
            for question in questions
            for name, value in zip(STATISTICS, statistics[question].get(label, [np.nan] * 3), strict=True)
        }
        seconds = np.nan if outcome.fit is None else outcome.fit.seconds
        row |= {"converged": outcome.converged, "seconds": seconds, "error": outcome.error}
        row |= {"warnings": len(outcome.warnings)}
        if outcome.fit is not None:
            for term, own in outcome.fit.coefficients.iterrows():
                row |= {f"mean[{term}]": own["estimate"], f"mean_std_error[{term}]": own["std_error"]}
                row |= {f"spread[{term}]": own["spread"], f"spread_std_error[{term}]": own["spread_std_error"]}
        rows[label] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
