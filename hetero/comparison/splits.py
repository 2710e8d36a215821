"""Panels to fit to, and the choices on which those fits are scored."""

from typing import Literal, NamedTuple

import numpy as np

from hetero.arrays import Array, first_of_each, segment_ids
from hetero.comparison.candidates import Candidate
from hetero.data.observed_shares import with_invertible_markets, without_leaking_shares
from hetero.data.panel import Panel, later_blocks
from hetero.data.states import Periods
from hetero.data.tables import Tables
from hetero.errors import (
    DataError,
    DataWarning,
    HeteroWarning,
    ModelError,
    listing,
    naming_model,
    require_count,
    require_share,
)
from hetero.estimators.core.problem import Problem
from hetero.files.columns import positions_in
from hetero.model.habit import to_be_fitted
from hetero.model.model import Model, inverts_shares
from hetero.runs.predictions import with_own_past

Question = Literal["known", "new"]  # consumers

_MOST_FOLDS = 10
_REMEDIES = {
    "known": "lower holdout; 0 skips scoring",
    "new": "raise folds; 1, with holdout 0 for a cross-section, skips scoring new consumers",
}


class Split(NamedTuple):
    question: Question
    seen: Panel
    scored: Panel
    consumers: Array  # the scored ones' positions in the whole panel
    one_step_ahead: bool


def make_splits(
    candidates: list[Candidate], holdout: float, folds: int, seed: int, one_step_ahead: bool
) -> tuple[dict[str, list[Split]], list[HeteroWarning]]:
    """By model. Each is fitted to what it can use, and all are scored on the choices that all can score."""
    # These differ in their columns alone, so a record has the same position in each.
    tables = {candidate.label: _to_be_split(candidate) for candidate in candidates}
    whole = candidates[0].panel._tables
    parts = _parts(whole, holdout, folds, seed, one_step_ahead)
    splits: dict[str, list[Split]] = {label: [] for label in tables}
    lost = 0.0
    levels: dict[str, list[str]] = {}  # unknown ones, by model
    for question, seen, scored in parts:
        scorable = np.ones(scored.sum(), dtype=bool)
        fitted = {}
        later = {}
        for candidate in candidates:
            label = candidate.label
            model = candidate.model
            with naming_model(label):
                fitted[label] = _fittable(model, with_own_past(tables[label].keep(seen)))
                later[label] = tables[label].keep(scored)
                for level, involved in _new_levels(model, fitted[label], later[label], question).items():
                    scorable &= ~involved
                    levels.setdefault(label, []).append(level)
        lost += whole.records.times[scored][~scorable].sum()
        if not scorable.any():
            continue
        for label in splits:
            kept = later[label].keep(scorable)
            consumers = positions_in(whole.consumers.index, kept.consumers.index)
            splits[label].append(Split(question, fitted[label], Panel(kept), consumers, one_step_ahead))
    names = dict.fromkeys(level for unknown in levels.values() for level in unknown)
    cause = f"involve {listing(names)}, which the fitted choices never do"
    culprits = f"model {listing(levels)}" if any(levels) else "the model"
    for question in {asked for asked, _, _ in parts} - {split.question for split in splits[candidates[0].label]}:
        raise ModelError(f"All held-out occasions {cause}. Simplify {culprits}, or {_REMEDIES[question]}.")
    message = f"{lost:g} held-out choices are not scored: they {cause}."
    if len(candidates) > 1:
        message += f" Since {culprits} cannot score them, no model does."
    return splits, [DataWarning(message)] if lost else []


def _to_be_split(candidate: Candidate) -> Tables:
    """Without any state from before the panel, which a model without habit could not see."""
    tables = to_be_fitted(candidate.model, candidate.panel._tables)
    return without_leaking_shares(tables) if candidate.reads_shares else tables


def folds_of_consumers(holdout: float, folds: int) -> int:
    """For a cross-section."""
    require_share("holdout", holdout)
    return int(np.clip(round(1 / holdout), 2, _MOST_FOLDS)) if folds == 1 else folds


def _parts(
    tables: Tables, holdout: float, folds: int, seed: int, by_period: bool
) -> list[tuple[Question, Array, Array]]:
    """The records that are seen and those that are scored.

    Known consumers' last occasions come in `folds` blocks, each scored from all before it; then folds of consumers.
    """
    require_count("folds", folds)
    parts: list[tuple[Question, Array, Array]] = []
    if holdout != 0:
        block = later_blocks(tables, holdout, folds)
        if by_period:  # the stores of one week stay on one side
            period = Periods.of(tables).of_record
            block = block[first_of_each(period)][period]
        parts += [("known", block < number, block == number) for number in np.unique(block[block >= 0])]
    if folds > 1:
        present = np.flatnonzero(tables.weights)
        if folds > len(present):
            raise ModelError(f"folds={folds} is more than the panel's {len(present)} consumers. Ask for fewer.")
        fold = np.full(len(tables.weights), -1)
        fold[np.random.default_rng(seed).permutation(present)] = np.arange(len(present)) % folds
        parts += [
            ("new", fold[tables.records.consumer] != number, fold[tables.records.consumer] == number)
            for number in range(folds)
        ]
    return parts


def _fittable(model: Model, tables: Tables) -> Panel:
    uses_own_shares = inverts_shares(model) and "share" not in tables.products
    return Panel(with_invertible_markets(tables) if uses_own_shares else tables)


def _new_levels(model: Model, fitted: Panel, later: Tables, question: Question) -> dict[str, Array]:
    """For each category level of products or consumers that the fit will not know: the records that involve it."""
    try:
        encoding = Problem(model, fitted).encoding
    except (DataError, ModelError) as error:
        raise type(error)(f"Without the held-out choices: {error} Or {_REMEDIES[question]}.") from None
    market = segment_ids(later.market_starts)
    records = later.records
    offered = {
        name: np.isin(records.market, market[rows]) for name, rows in encoding.rows_with_new_levels(later).items()
    }
    return offered | {
        name: is_new[records.consumer] for name, is_new in encoding.consumers_with_new_levels(later).items()
    }
