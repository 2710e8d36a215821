"""Asking any fitted method for its probabilities, without showing it the choices, and checking what it answers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each
from hetero.data.panel import Panel
from hetero.data.states import Periods, with_past
from hetero.data.tables import Records, Tables
from hetero.errors import ModelError, listing
from hetero.files.columns import positions_in
from hetero.results.fit import Fit
from hetero.results.tastes import totals_by_consumer
from hetero.runs.methods import Predictor, quietly

_IDS = ["consumer", "market", "product"]
_FORM = "a frame with the columns consumer, market, product and probability, as Fit.predict does"
_ROUNDING = 1e-4  # of a sum of probabilities, which single precision keeps well within


class _Unanswered(Panel):
    """Occasions whose choices are withheld. `choices` still says who faces which market, but names no product."""

    @property
    def choices(self) -> pd.DataFrame:
        return self._tables.labelled(self._tables.records).assign(product=None, count=0.0)


def predicted_probabilities(predictor: Predictor, tables: Tables, *, by_period: bool = False) -> Array:
    """For each of `tables.alternatives(tables.occasions())`.

    A later occasion's state, or its lag column, would give a choice away. So tables with states are asked for period by
    period, as `by_period` does for any.
    """
    by_period |= tables.records.last is not None and not isinstance(predictor, Fit)
    alternatives = tables.alternatives(tables.occasions())
    probabilities = np.empty(len(alternatives.row))
    for part, is_in_part in _parts(tables, alternatives, by_period):
        answer, _ = quietly(predictor.predict, _without_choices(part))
        probabilities[is_in_part] = _checked(_as_frame(answer), part)
    return probabilities


def log_scores(predictor: Predictor, tables: Tables, *, one_step_ahead: bool = False) -> tuple[Array, Array]:
    """Each consumer's weighted sum of log probabilities, and weighted number of choices."""
    if not one_step_ahead:
        tables = replace(tables, records=tables.records._replace(last=None), past=None)
    records = tables.records
    chosen = predicted_probabilities(predictor, tables, by_period=one_step_ahead)[tables.chosen_alternatives()]
    counts = tables.weights[records.consumer] * records.times
    if (is_ruled_out := (chosen == 0) & (counts > 0)).any():
        raise ModelError(
            f"predict gave a probability of zero to {is_ruled_out.sum():,} of the choices that were made, first "
            f"{_first(tables, records, is_ruled_out)}, so the log score is minus infinity. Keep probabilities positive."
        )
    return totals_by_consumer(tables, np.log(np.where(counts > 0, chosen, 1.0)))


def with_own_past(tables: Tables) -> Tables:
    """Without the purchases that only other records' states refer to, which may be the ones to predict."""
    if tables.past is None or tables.records.last is None:
        return tables
    return with_past(tables, tables.past, tables.records.last)


def _parts(tables: Tables, alternatives: Records, by_period: bool) -> Iterator[tuple[Tables, Array | slice]]:
    """To be asked for in turn. A ranking's second stage lacks the best product, and would give it away."""
    records = tables.records
    if by_period:
        periods = Periods.of(tables)
        turn = periods.of_record - first_of_each(periods.consumer)[records.consumer]
    elif tables.stages is not None:
        turn = tables.stages[records.market]
    else:
        yield tables, slice(None)
        return
    turn_of_alternative = turn[records.opens_occasion()][alternatives.occasion_numbers()]
    for number in np.unique(turn):
        yield with_own_past(tables.keep(turn == number)), turn_of_alternative == number


def _without_choices(tables: Tables) -> Panel:
    """One record for each occasion, with a count of zero and its market's first row, whatever was chosen."""
    occasions = tables.occasions()
    blank = occasions._replace(row=tables.market_starts[occasions.market], times=np.zeros(len(occasions.times)))
    return _Unanswered(replace(tables, records=blank, sample_flow=None, audit=None))


def _as_frame(answer: Any) -> pd.DataFrame:
    """With the ids and the probabilities as columns."""
    if not isinstance(answer, pd.DataFrame):
        raise ModelError(f"predict must return {_FORM}, not {type(answer).__name__}.")
    if set(_IDS) & set(answer.index.names) - set(answer.columns):
        answer = answer.reset_index([name for name in answer.index.names if name in _IDS and name not in answer])
    for name in [*_IDS, "probability"]:
        if (count := list(answer.columns).count(name)) != 1:
            raise ModelError(f"predict must return {_FORM}, but it has {count or 'no'} columns '{name}'.")
    if answer["probability"].dtype.kind not in "biuf":
        raise ModelError(f"predict's column 'probability' must hold numbers, not {answer['probability'].dtype}.")
    return answer


def _checked(answer: pd.DataFrame, tables: Tables) -> Array:
    """The answer's probabilities in the order of the alternatives. Its rows may have any order."""
    alternatives = tables.alternatives(tables.occasions())
    probabilities = answer["probability"].to_numpy(dtype=float, na_value=np.nan)[_rows(answer, tables, alternatives)]
    if (is_invalid := ~((probabilities >= 0) & (probabilities <= 1 + _ROUNDING))).any():
        raise ModelError(
            f"predict gave {probabilities[is_invalid][0]:g} for {_first(tables, alternatives, is_invalid)}. A "
            "probability must lie between 0 and 1."
        )
    occasion = alternatives.occasion_numbers()
    sums = np.bincount(occasion, probabilities)[occasion]
    if (is_off := np.abs(sums - 1) > _ROUNDING).any():
        consumer, market, _ = _first_ids(tables, alternatives, is_off)
        included = "" if tables.outside is None else ", the outside good's included"
        raise ModelError(
            f"predict's probabilities sum to {sums[is_off][0]:.6g} for consumer {consumer} in market {market}. On "
            f"every occasion they must sum to one{included}."
        )
    return probabilities / sums  # or rounding up would earn a better score


def _rows(answer: pd.DataFrame, tables: Tables, alternatives: Records) -> Array:
    """The answer's row for each alternative. Rows about anything else are passed over."""
    asked = tables.labelled(alternatives)
    asked_codes = []
    answered_codes = []
    for name in _IDS:
        codes, ids = pd.factorize(asked[name].to_numpy(), use_na_sentinel=False)
        asked_codes.append(codes)
        answered_codes.append(_codes_among(ids, answer[name]))
    answered = _keys(*answered_codes)
    wanted = _keys(*asked_codes)
    relevant = np.flatnonzero(answered.isin(wanted))
    answered = answered[relevant]
    if not answered.is_unique:
        is_repeated = wanted.isin(answered[answered.duplicated()])
        raise ModelError(f"predict gave several rows for {_first(tables, alternatives, is_repeated)}. Give one.")
    position = answered.get_indexer(wanted)
    if (is_missing := position < 0).any():
        is_outside = tables.outside is not None and (asked["product"][is_missing] == tables.outside).all()
        advice = "The outside good needs its rows too." if is_outside else "Give every alternative of every occasion."
        raise ModelError(
            f"predict gave no row for {is_missing.sum():,} of the {len(asked):,} alternatives, first "
            f"{_first(tables, alternatives, is_missing)}. {advice}"
        )
    return relevant[position]


def _codes_among(ids: Array, column: pd.Series) -> Array:
    """-1 for an unknown id. As everywhere, ids match as text: 7, 7.0 and "7" are the same."""
    codes, given = pd.factorize(column.to_numpy(), use_na_sentinel=False)
    positions = positions_in(pd.Index(ids, tupleize_cols=False), pd.Index(given, tupleize_cols=False))
    if len(given) and (positions < 0).all():
        raise ModelError(
            f"predict's column '{column.name}' has ids such as {listing(given[:2])}, where the panel has "
            f"{listing(ids[:2])}. Return the panel's own ids."
        )
    return positions[codes]


def _keys(*columns: Array) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(columns)


def _first_ids(tables: Tables, records: Records, is_flagged: Array) -> list[str]:
    first = tables.labelled(records.take(np.flatnonzero(is_flagged)[:1]))
    return [listing(first[name]) for name in _IDS]


def _first(tables: Tables, records: Records, is_flagged: Array) -> str:
    consumer, market, product = _first_ids(tables, records, is_flagged)
    return f"product {product} of consumer {consumer} in market {market}"
