"""Panels to fit to, and the choices on which those fits are scored."""

from typing import Literal, NamedTuple

import numpy as np

from hetero.arrays import Array, segment_ids
from hetero.data.observed_shares import with_invertible_markets, without_leaking_shares
from hetero.data.panel import Panel, later_blocks
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, HeteroWarning, ModelError, listing, require_count
from hetero.estimators.core.problem import Problem
from hetero.files.columns import positions_in
from hetero.model.model import Model

Question = Literal["known", "new"]  # consumers

_REMEDIES = {"known": "lower holdout; 0 skips scoring", "new": "raise folds; 1 skips scoring new consumers"}


class Split(NamedTuple):
    question: Question
    seen: Panel
    scored: Panel
    consumers: Array  # the scored ones' positions in the whole panel


def make_splits(
    model: Model, panel: Panel, holdout: float, folds: int, seed: int, reads_shares: bool
) -> tuple[list[Split], list[HeteroWarning]]:
    """Known consumers' last occasions in `folds` blocks, each scored from all before it; then folds of consumers."""
    require_count("folds", folds)
    tables = without_leaking_shares(panel._tables) if reads_shares else panel._tables
    parts: list[tuple[Question, Array, Array]] = []
    if holdout != 0:
        block = later_blocks(tables, holdout, folds)
        parts += [("known", block < own, block == own) for own in np.unique(block[block >= 0])]
    if folds > 1:
        present = np.flatnonzero(tables.weights)
        if folds > len(present):
            raise ModelError(f"folds={folds} is more than the panel's {len(present)} consumers. Ask for fewer.")
        fold = np.full(len(tables.weights), -1)
        fold[np.random.default_rng(seed).permutation(present)] = np.arange(len(present)) % folds
        parts += [
            ("new", fold[tables.records.consumer] != own, fold[tables.records.consumer] == own) for own in range(folds)
        ]

    splits, lost, levels = [], 0.0, dict[str, Array]()
    for question, seen, scored in parts:
        fitted, later = _fittable(model, tables.keep(seen)), tables.keep(scored)
        new_levels = _new_levels(model, fitted, later, question)
        scorable = ~np.any([np.zeros(len(later.records.times), dtype=bool), *new_levels.values()], axis=0)
        lost, levels = lost + later.records.times[~scorable].sum(), levels | new_levels
        if scorable.any():
            later = later.keep(scorable)
            splits.append(
                Split(question, fitted, Panel(later), positions_in(tables.consumers.index, later.consumers.index))
            )
    cause = f"involve {listing(levels)}, which the fitted choices never do"
    for question in {part[0] for part in parts} - {split.question for split in splits}:
        raise ModelError(f"All held-out occasions {cause}. Simplify the model, or {_REMEDIES[question]}.")
    return splits, [DataWarning(f"{lost:g} held-out choices are not scored: they {cause}.")] if lost else []


def _fittable(model: Model, tables: Tables) -> Panel:
    uses_own_shares = model.instruments is not None and "share" not in tables.products
    return Panel(with_invertible_markets(tables) if uses_own_shares else tables)


def _new_levels(model: Model, fitted: Panel, later: Tables, question: Question) -> dict[str, Array]:
    """For each category level of products or consumers that the fit will not know: the records that involve it."""
    try:
        encoding = Problem(model, fitted).encoding
    except (DataError, ModelError) as error:
        raise type(error)(f"Without the held-out choices: {error} Or {_REMEDIES[question]}.") from None
    market, records = segment_ids(later.market_starts), later.records
    offered = {
        name: np.isin(records.market, market[rows]) for name, rows in encoding.rows_with_new_levels(later).items()
    }
    return offered | {name: own[records.consumer] for name, own in encoding.consumers_with_new_levels(later).items()}
