"""Every model and method on one panel, ranked by how well it predicts choices that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetero.caching import cached_property
from hetero.comparison.candidates import Candidate, MethodsOfModels, Models, labelled_models, make_candidates, model_of
from hetero.comparison.counterfactuals import Scenario, elasticity_table, scenario_table
from hetero.comparison.prices import have_habit, predictor_caveats, price_caveats
from hetero.comparison.scores import PREFIXES, STATISTICS, HeldOutFit, Scored, gaps_to_best, score_on
from hetero.comparison.splits import Question, Split, folds_of_consumers, make_splits
from hetero.comparison.verdict import Elasticities, check_remark, one_step_remark, usable, verdict
from hetero.compute.clock import working_seconds
from hetero.compute.threads import thread_count
from hetero.data.panel import Panel
from hetero.errors import DataError, HeteroWarning, ModelError, listing, naming_model, warn_of
from hetero.files.text_tables import NO_MATHEMATICS
from hetero.model.model import Model
from hetero.progress import showing_progress, task
from hetero.results.checks.check import Check
from hetero.results.fit import Fit
from hetero.results.history.lags import uses_history
from hetero.runs.learner import LearnerFit
from hetero.runs.methods import Method, Predictor, as_error, describe_failure, is_outside, option_faults, run_fit
from hetero.runs.registry import ESTIMATORS
from hetero.runs.runner import Runner

_ONE_STEP_AHEAD = "one_step_ahead"
_STATUS = ["converged", "seconds", "warnings", "error"]

_SLOW = 2.0  # seconds of fitting, after which helpers are worth their start
_MOST_HELPERS = 3
_SMALL_PANEL = 5000  # consumers; larger ones keep the threads busy, and copies of them cost memory


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """Several methods on one panel, as `compare` returns them.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per method: held-out `score`, its `gap` to the best with `gap_std_error`, `converged`, `seconds`, any
        `error`, the number of `warnings`, and `mean[term]`, `spread[term]` and their standard errors. With `folds`,
        `new_score`, `new_gap` and `new_gap_std_error` are those of new consumers. With several models, a row's label is
        "model/method". A term that a model lacks is NaN, as are all terms of a method that only predicts.
        A column `one_step_ahead` is there if the scores are.
    fits : dict
        By label, what each method returned for the whole panel: a `Fit`, or another object with `predict`. A method
        that failed has none.
    warnings : tuple of HeteroWarning
        Those of all methods, under their labels.
    held_out_choices : float
        How many of known consumers' choices were scored.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"])
    >>> list(comparison.fits), comparison.held_out_choices
    (['logit'], 100)
    """

    table: pd.DataFrame
    fits: dict[str, Any]
    warnings: tuple[HeteroWarning, ...]
    held_out_choices: float
    _model: Models
    _panel: Panel
    _seed: int
    _holdout: float
    _folds: int
    _interrupted: bool
    _one_step_ahead: bool

    @property
    def verdict(self) -> str:
        """Which methods predict best, whether elasticities differ, and whether the best fit passes its `check`."""
        return "\n".join(self._verdict)

    @cached_property
    def _verdict(self) -> list[str]:
        # A cross-section's scores are copies of those of new consumers.
        table = self.table if self.held_out_choices else self.table.drop(columns=list(STATISTICS))
        models = labelled_models(self._model)
        model_by_row = {label: models[model_of(label, self._model)] for label in self.fits}
        found = verdict(table, model_by_row, self._full_fits, self._panel._tables.weights, self._elasticities)
        if self._elasticities.matrices and have_habit(self._full_fits):
            found.append("The verdict and the table of methods give short-run elasticities, with last purchases held.")
        if self._checked is not None:
            found.append(check_remark(*self._checked))
        if self._one_step_ahead:
            # A `Learner` does learn from the held-out choices.
            without_history = [label for label in self._predictors if not isinstance(self.fits[label], LearnerFit)]
            found.append(one_step_remark(without_history))
        return found

    @property
    def _best(self) -> str | None:
        """The label of the fit with tastes that predicts best."""
        scores = usable(self.table).filter(items=list(self._full_fits), axis=0)["score"].dropna()
        return None if scores.empty else str(scores.idxmax())

    @cached_property
    def _checked(self) -> tuple[str, Check] | None:
        """That label, and its fit's check. None if it allows none."""
        if (label := self._best) is None:
            return None
        try:
            return label, self._full_fits[label]._check
        except (DataError, ModelError):
            return None

    @property
    def _full_fits(self) -> dict[str, Fit]:
        """Those that have tastes, and so answer more than `predict`."""
        return {label: fit for label, fit in self.fits.items() if isinstance(fit, Fit)}

    @property
    def _predictors(self) -> list[str]:
        """The labels of the others."""
        return [label for label, fit in self.fits.items() if not isinstance(fit, Fit)]

    @cached_property
    def _elasticities(self) -> Elasticities:
        return Elasticities.of(self._full_fits)

    @property
    def _scores(self) -> list[str]:
        names = [prefix + name for prefix in PREFIXES.values() for name in STATISTICS]
        return [name for name in (*names, _ONE_STEP_AHEAD) if name in self.table]

    def elasticities(
        self, market: object | None = None, products: Any = None, *, horizon: str = "short"
    ) -> pd.DataFrame:
        """Each method's price elasticities.

        Models that name no price and methods that only predict are left out with a warning, here and in
        `counterfactuals`.

        Parameters
        ----------
        market : optional
            A market's id. By default the elasticities are over the whole panel.
        products : list, optional
            By default the five largest.
        horizon : {"short", "long"}
            As in `Fit.elasticities`.

        Returns
        -------
        pandas.DataFrame
            By method and product: the elasticity of its demand to the price of each column's product.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
        >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"])
        >>> comparison.elasticities(products=[1, 2]).shape
        (2, 2)
        """
        table = elasticity_table(self._fitted, market, products, horizon)
        warn_of(map(HeteroWarning, price_caveats(self._full_fits) + predictor_caveats(self._predictors)))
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
        """The same scenarios under every method.

        Parameters
        ----------
        scenarios : mapping
            By name: a function such as `lambda market: market.merge(["A", "B"])`, or steps as in a study file.
        markets : list, optional
            Their ids, as in `Fit.markets`. By default all.
        by : optional
            Segments of consumers, as in `Outcome.table`.
        intervals : bool
            Whether to give standard errors and intervals.
        **options
            Those of `Fit.markets`, such as `horizon`, and `between` of `Outcome.table`.

        Returns
        -------
        pandas.DataFrame
            `Outcome.table` for every scenario and method, with `converged`, the number of `warnings` and any `error`.
            If a model has habit, a column gives the `horizon`.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate("endogenous", seed=0, markets=20, products=6)
        >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"], holdout=0)
        >>> changes = comparison.counterfactuals({"merger": {"merge": [1, 2]}}, markets=[1])
        >>> bool(changes.loc[("merger", "logit", "profit"), "change"] > 0)
        True
        """
        table, doubts = scenario_table(self._fitted, scenarios, markets, by, intervals, **options)
        warn_of([*doubts, *map(HeteroWarning, predictor_caveats(self._predictors))])
        return table

    @property
    def _fitted(self) -> dict[str, Fit]:
        if not self.fits:
            raise ModelError("Every method failed, so there is no fit to compute from. See the table's column 'error'.")
        if not self._full_fits:
            raise ModelError(
                f"No method has tastes to compute from, since {listing(self._predictors)} can only predict. To give a "
                "method tastes, let its fit return Fit.from_types(...)."
            )
        return self._full_fits

    def __repr__(self) -> str:
        return self.table[self._scores + _STATUS].to_string()

    def _repr_html_(self) -> str:
        return self.table[self._scores + _STATUS].to_html(classes=NO_MATHEMATICS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OneFit(Comparison):
    """A fit that is compared with nothing, in the form that a report reads."""

    @classmethod
    def of(cls, fit: Fit) -> "OneFit":
        record = _MethodRecord(fit, fit.seconds, converged=fit.converged, warnings=list(fit.warnings))
        return cls(
            table=_table({fit.method: record}, ["known"]),
            fits={fit.method: fit},
            warnings=fit.warnings,
            held_out_choices=0,
            _model=fit.model,
            _panel=fit._panel,
            _seed=0,
            _holdout=0.0,
            _folds=1,
            _interrupted=False,
            _one_step_ahead=False,
        )

    @property
    def _best(self) -> str | None:
        return next(iter(usable(self.table).index), None)


@dataclass
class _MethodRecord:
    """What is known so far of one row of the table."""

    fit: Predictor | None = None  # to the whole panel
    seconds: float = np.nan
    scores: dict[Question, Scored] = field(default_factory=dict)  # of all the panel's consumers
    converged: bool = False
    error: str = ""
    warnings: list[HeteroWarning] = field(default_factory=list)


class _Case(NamedTuple):
    """One fit behind a held-out score."""

    label: str
    method: Method
    model: Model
    split: Split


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

    A method that fails is reported in the table and by a warning, and the others go on. Ctrl-C ends the comparison
    early, with the methods that have finished.

    If any model has `last()`, or a column that was computed from earlier choices, all are scored one step ahead: the
    parameters have not seen the held-out choices, but each consumer's posterior has seen all their earlier ones.

    Parameters
    ----------
    model : Model or mapping
        A mapping gives labels to several models, which are all scored on the same choices. The rows of a model whose
        label is empty get no prefix.
    panel : Panel
        The choices.
    methods : list or mapping, optional
        Names or estimators, or a mapping from labels to them. An estimator is any object whose `fit(model, panel)`
        returns an object with `predict(panel)`, in the form of `Fit.predict`. The default is all but "blp", with a
        correlated mixed logit beside the independent one, and without "fg" if terms are many. They apply to every
        model, unless a model's label is among the keys: the mapping must then give every model its methods, or None.
    holdout : float
        The share of each consumer's last occasions or markets that is scored; 0 skips scoring. A cross-section has no
        later choices, so it is scored on new consumers alone, by default in 1 / `holdout` folds.
    folds : int
        Two or more cross-validate. The held-out occasions are then scored in that many steps, each by a fit to all
        before it, and as many groups of consumers are each scored as new ones, by a fit to the others.
    seed : int
        For the folds, and for the methods that are given by name.
    scheduler : str, optional
        The address of a Dask scheduler, on whose cluster the package's own methods make the fits behind their scores.
    progress : bool
        Whether to show progress bars on a terminal.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> methods = {"plain": "logit", "classes": hetero.HeckmanSinger(types=2, starts=1)}
    >>> hetero.compare(simulation.model, simulation.panel, methods).table["score"].idxmax()
    'classes'
    """
    candidates = make_candidates(model, panel, methods, seed)
    faults: dict[str, str] = {}
    for candidate in candidates:
        with naming_model(candidate.label):
            faults |= option_faults(candidate.methods, candidate.model, candidate.panel)
    labels = [label for candidate in candidates for label in candidate.methods]
    if len(faults) == len(labels):
        raise as_error(faults)
    records = {label: _MethodRecord(error=faults.get(label, "")) for label in labels}

    # A model that no method can fit must not cost the others any held-out choices.
    usable = [candidate for candidate in candidates if candidate.methods.keys() - faults.keys()]
    is_cross_section = holdout != 0 and panel._tables.is_cross_section
    if is_cross_section:
        folds = folds_of_consumers(holdout, folds)
        holdout = 0.0
    is_scored = holdout != 0 or folds != 1
    one_step_ahead = is_scored and any(uses_history(candidate.model, candidate.panel._tables) for candidate in usable)
    splits, doubts = make_splits(usable, holdout, folds, seed, one_step_ahead)
    for candidate in usable:
        doubts += [HeteroWarning(f"{label} is left out. {why}") for label, why in candidate.left_out.items()]

    with showing_progress(progress):
        interrupted = _run(usable, splits, records, scheduler)
    if interrupted:
        doubts.append(HeteroWarning("The comparison was interrupted. It keeps the fits and scores that had finished."))
    doubts += _labelled_warnings(candidates, records)
    warn_of(doubts)

    table = _table(records, list(PREFIXES) if folds > 1 else ["known"])
    if is_cross_section:
        table[list(STATISTICS)] = table[[PREFIXES["new"] + name for name in STATISTICS]]
    if one_step_ahead:
        table.insert(list(table).index("converged"), _ONE_STEP_AHEAD, True)
    return Comparison(
        table=table,
        fits={label: record.fit for label, record in records.items() if record.fit is not None},
        warnings=tuple(doubts),
        held_out_choices=sum(split.scored.n_choices for split in splits[usable[0].label] if split.question == "known"),
        _model=dict(model) if isinstance(model, Mapping) else model,
        _panel=panel if isinstance(model, Mapping) else candidates[0].panel,
        _seed=seed,
        _holdout=holdout,
        _folds=folds,
        _interrupted=interrupted,
        _one_step_ahead=one_step_ahead,
    )


def _labelled_warnings(candidates: list[Candidate], records: dict[str, _MethodRecord]) -> list[HeteroWarning]:
    """What every method says, or every method of one model, is about the data or the model, and is said once."""
    everywhere = _shared_warnings(list(records.values()))
    doubts = [type(doubt)(f"every method: {message}") for message, doubt in everywhere.items()]
    for candidate in candidates:
        shared = _shared_warnings([records[label] for label in candidate.methods])
        doubts += [
            type(doubt)(f"every method of {candidate.label}: {message}")
            for message, doubt in shared.items()
            if message not in everywhere
        ]
        said = everywhere | shared
        for label in candidate.methods:
            record = records[label]
            doubts += [type(doubt)(f"{label}: {doubt}") for doubt in record.warnings if str(doubt) not in said]
            if record.error:
                doubts.append(HeteroWarning(f"{label} failed: {record.error}"))
    return doubts


def _shared_warnings(records: list[_MethodRecord]) -> dict[str, HeteroWarning]:
    """By message: those of all the fits, if there are several."""
    messages = [{str(doubt) for doubt in record.warnings} for record in records if record.fit is not None]
    common = set.intersection(*messages) if len(messages) > 1 else set()
    return {str(doubt): doubt for record in records for doubt in record.warnings if str(doubt) in common}


def _run(
    candidates: list[Candidate],
    splits: dict[str, list[Split]],
    records: dict[str, _MethodRecord],
    scheduler: str | None,
) -> bool:
    """Fills in the `records` that have no error yet, and says whether it was interrupted."""
    owners = {label: candidate for candidate in candidates for label in candidate.methods if not records[label].error}
    cases = [
        _Case(label, owner.methods[label], owner.model, split)
        for label, owner in owners.items()
        for split in splits[owner.label]
    ]
    jobs = {number: partial(score_on, case.method, case.model, case.split) for number, case in enumerate(cases)}
    # Another process may be unable to import or unpickle a method that is not ours.
    staying = {number for number, case in enumerate(cases) if type(case.method) not in ESTIMATORS.values()}
    n_consumers = candidates[0].panel.n_consumers
    started = working_seconds()
    results: dict[int, HeldOutFit | str] = {}
    interrupted = False
    with Runner(jobs, staying) as runner, task("comparing methods", len(owners) + len(jobs)) as advance:

        def step() -> None:
            advance()
            if working_seconds() - started > _SLOW and n_consumers <= _SMALL_PANEL:
                runner.call_helpers(min(thread_count() - 1, _MOST_HELPERS))

        if scheduler is not None:
            runner.distribute(scheduler=scheduler)
        try:
            for label, owner in owners.items():
                with task(f"{label}: fitting"):
                    _fit_whole_panel(owner.methods[label], owner.model, owner.panel, records[label])
                step()
            for number, result in runner.finish():
                results[number] = result
                step()
        except KeyboardInterrupt:
            if all(record.fit is None for record in records.values()):
                raise
            interrupted = True
            results |= runner.finished_elsewhere()

    for label, record in records.items():
        if record.fit is None and not record.error:
            record.error = "Interrupted."
        numbers = [number for number, case in enumerate(cases) if case.label == label]
        if all(number in results for number in numbers):
            for number in numbers:
                _add_score(results[number], cases[number].split, n_consumers, record)
    return interrupted


def _fit_whole_panel(method: Method, model: Model, panel: Panel, record: _MethodRecord) -> None:
    try:
        fit, converged, doubts, seconds = run_fit(method, model, panel)
        if not isinstance(fit, Predictor):
            raise ModelError(
                "To be compared, a method's fit must return a hetero.Fit or another object with predict(panel), not "
                f"{type(fit).__name__}."
            )
    except Exception as error:
        record.error = describe_failure(error)
        return
    record.fit = fit
    record.converged = converged
    record.warnings = list(doubts)
    # The Fit of an outside method does not know how long that method worked.
    record.seconds = fit.seconds if isinstance(fit, Fit) and not is_outside(method) else seconds


def _add_score(result: HeldOutFit | str, split: Split, n_consumers: int, record: _MethodRecord) -> None:
    if record.error:
        return
    if isinstance(result, str):
        record.error = f"No held-out score. {result}"
        record.scores = {}
        return
    totals = record.scores.setdefault(split.question, Scored(np.zeros(n_consumers), np.zeros(n_consumers)))
    totals.logs[split.consumers] += result.scored.logs
    totals.counts[split.consumers] += result.scored.counts
    record.converged &= result.converged
    reported = {type(doubt) for doubt in record.warnings}
    record.warnings += [
        type(doubt)(f"In a fit behind the held-out score: {doubt}")
        for doubt in result.warnings
        if type(doubt) not in reported
    ]


def _table(records: dict[str, _MethodRecord], questions: list[Question]) -> pd.DataFrame:
    converged = {label: record.converged for label, record in records.items()}
    rows: dict[str, dict[str, object]] = {label: {} for label in records}
    for question in questions:
        scores = {label: record.scores[question] for label, record in records.items() if question in record.scores}
        statistics = gaps_to_best(scores, converged)
        columns = [PREFIXES[question] + name for name in STATISTICS]
        for label, row in rows.items():
            row.update(zip(columns, statistics.get(label, [np.nan] * len(columns)), strict=True))
    for label, record in records.items():
        row = rows[label]
        row |= {"converged": record.converged, "seconds": record.seconds, "error": record.error}
        row |= {"warnings": len(record.warnings)}
        if isinstance(record.fit, Fit):
            for term, taste in record.fit.coefficients.iterrows():
                row |= {f"mean[{term}]": taste["estimate"], f"mean_std_error[{term}]": taste["std_error"]}
                row |= {f"spread[{term}]": taste["spread"], f"spread_std_error[{term}]": taste["spread_std_error"]}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
