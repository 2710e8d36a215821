"""Every model and method on one panel, ranked by how well it predicts choices that it has not seen."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from hetero.comparison.candidates import Candidate, MethodsOfModels, Models, make_candidates
from hetero.comparison.result import ONE_STEP_AHEAD, Comparison, MethodRecord, table_of
from hetero.comparison.scores import PREFIXES, STATISTICS, HeldOutFit, Scored, score_on
from hetero.comparison.splits import Split, folds_of_consumers, make_splits
from hetero.compute.clock import working_seconds
from hetero.compute.threads import thread_count
from hetero.data.panel import Panel
from hetero.errors import HeteroWarning, ModelError, naming_model, warn_of
from hetero.estimators.core.problem import sharing_problems
from hetero.model.model import Model
from hetero.progress import showing_progress, task
from hetero.results.fit import Fit
from hetero.results.history.lags import uses_history
from hetero.runs.methods import Method, Predictor, as_error, describe_failure, is_outside, option_faults, run_fit
from hetero.runs.registry import ESTIMATORS
from hetero.runs.runner import Runner

_SLOW = 2.0  # seconds of fitting, after which helpers are worth their start
_MOST_HELPERS = 3
_SMALL_PANEL = 5000  # consumers; larger ones keep the threads busy, and copies of them cost memory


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
    records = {label: MethodRecord(error=faults.get(label, "")) for label in labels}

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

    with showing_progress(progress), sharing_problems():
        interrupted = _run(usable, splits, records, scheduler)
    if interrupted:
        doubts.append(HeteroWarning("The comparison was interrupted. It keeps the fits and scores that had finished."))
    doubts += _labelled_warnings(candidates, records)
    warn_of(doubts)

    table = table_of(records, list(PREFIXES) if folds > 1 else ["known"])
    if is_cross_section:
        table[list(STATISTICS)] = table[[PREFIXES["new"] + name for name in STATISTICS]]
    if one_step_ahead:
        table.insert(list(table).index("converged"), ONE_STEP_AHEAD, True)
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


def _labelled_warnings(candidates: list[Candidate], records: dict[str, MethodRecord]) -> list[HeteroWarning]:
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


def _shared_warnings(records: list[MethodRecord]) -> dict[str, HeteroWarning]:
    """By message: those of all the fits, if there are several."""
    messages = [{str(doubt) for doubt in record.warnings} for record in records if record.fit is not None]
    common = set.intersection(*messages) if len(messages) > 1 else set()
    return {str(doubt): doubt for record in records for doubt in record.warnings if str(doubt) in common}


def _run(
    candidates: list[Candidate],
    splits: dict[str, list[Split]],
    records: dict[str, MethodRecord],
    scheduler: str | None,
) -> bool:
    """Fills in the `records` that have no error yet, and says whether it was interrupted."""
    owners = {label: candidate for candidate in candidates for label in candidate.methods if not records[label].error}
    # The methods of one split follow one another, so that they share its problem.
    cases = [
        _Case(label, method, candidate.model, split)
        for candidate in candidates
        for split in splits[candidate.label]
        for label, method in candidate.methods.items()
        if label in owners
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


def _fit_whole_panel(method: Method, model: Model, panel: Panel, record: MethodRecord) -> None:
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


def _add_score(result: HeldOutFit | str, split: Split, n_consumers: int, record: MethodRecord) -> None:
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
