"""Tables with one row per alternative."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each, starts_of, take_segments
from hetero.data.layouts.lone_rows import lone_row_doubts
from hetero.data.layouts.long_choices import Stages, chosen_rows, ranked_stages
from hetero.data.layouts.long_rows import Columns, LongRows, check_names
from hetero.data.layouts.opt_out import (
    opt_out_rows,
    outside_doubts,
    unknown_answer_doubts,
    with_opt_out_named,
    zero_is_a_label,
)
from hetero.data.layouts.purchases import NO_PURCHASE
from hetero.data.layouts.survey_answers import allocations, best_and_worst, dual_response
from hetero.data.tables import OUTSIDE, PLAIN, QUESTION, Records, Tables
from hetero.errors import DataError, DataWarning, setting
from hetero.files.columns import as_text, numbers, where
from hetero.files.labels import spelling_doubts

_FIRST_ROWS = 1000


def long_tables(frame: pd.DataFrame, columns: Columns, outside: object) -> Tables:
    """`outside` is True, False or None, or the label of the opt-out."""
    if outside is not None and not pd.api.types.is_scalar(outside):
        raise DataError(f"outside must be True, False or the opt-out's label, such as 'none', not {outside!r}.")
    if columns.product is None and "product" in getattr(frame, "columns", ()):
        columns = columns._replace(product="product")
    stages: Stages | None
    label: object
    check_names(frame, columns)
    rows = LongRows.of(with_opt_out_named(frame, columns.product, outside), columns)
    is_flag = isinstance(outside, bool | np.bool_ | None)
    is_label = not is_flag and (zero_is_a_label(rows) if outside == 0 else outside != 1)
    if is_label and columns.buys is not None:
        raise DataError(
            f"'{columns.buys}' tells who would buy nothing. Leave {setting('outside')} unset, and remove any rows of "
            f"'{outside}'."
        )
    doubts = lone_row_doubts(rows, outside if is_label else bool(outside))
    if not is_label:
        if not is_flag and outside in rows.product_ids:
            named = setting("outside", as_text(outside))
            doubts.append(f"outside={outside} is read as {bool(outside)}. If that product is the opt-out, set {named}.")
        label = NO_PURCHASE if outside else None
        is_opt_out = None
    else:
        label = outside
        is_opt_out, found = opt_out_rows(rows, outside)
        doubts += found
    if columns.count is not None:
        return with_doubts(_allocated(rows, label, is_opt_out), doubts, columns.product, columns.consumer)
    if columns.rank is not None:
        stages, found = ranked_stages(rows, label, is_opt_out)
        doubts += found
    elif columns.best is not None:
        stages = best_and_worst(rows, label)
    elif columns.buys is not None:
        stages = dual_response(rows)
        label = NO_PURCHASE
    else:
        stages = Stages.single(chosen_rows(rows, label, is_opt_out))
    if label is not None and (is_opt_out is None or not is_opt_out.any()):
        doubts += unknown_answer_doubts(rows, outside if is_label else True)
    return with_doubts(tables_from(rows, stages, label, is_opt_out), doubts, columns.product, columns.consumer)


def _allocated(rows: LongRows, outside: object | None, is_opt_out: Array | None) -> Tables:
    """With a record for each row that got anything."""
    counts = allocations(rows, outside, is_opt_out)
    tables = tables_from(rows, None, outside, is_opt_out)
    product_row = np.full(len(counts), OUTSIDE)
    on_offer = _on_offer(rows, is_opt_out)
    product_row[on_offer] = np.arange(len(on_offer))
    given = rows.order[counts[rows.order] > 0]
    market = rows.occasion[given]
    times = counts[given] * _weights(rows)[1][market]
    return replace(tables, records=Records(rows.consumer[given], market, product_row[given], times))


def _on_offer(rows: LongRows, is_opt_out: Array | None) -> Array:
    """The products' rows, by occasion and product."""
    is_product = rows.offered if is_opt_out is None else rows.offered & ~is_opt_out
    return rows.order[is_product[rows.order]]


def with_doubts(tables: Tables, doubts: list[str], product: str | None, consumer: str | None) -> Tables:
    """Warns of them, and of what the finished tables show. `product` and `consumer` are the user's columns."""
    doubts = doubts + outside_doubts(tables) + spelling_doubts(product, tables.products["product"].cat.categories)
    doubts += spelling_doubts(consumer, tables.consumers.index)
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=4)
    return replace(tables, doubts=tuple(doubts))


def tables_from(rows: LongRows, stages: Stages | None, outside: object | None, is_opt_out: Array | None) -> Tables:
    """Each stage of each occasion is a market. Without `stages`, the tables have occasions but no choices."""
    frame = rows.frame
    columns = rows.columns
    order = _on_offer(rows, is_opt_out)
    sizes = np.bincount(rows.occasion[order], minlength=rows.n_occasions)
    if not sizes.all():
        raise DataError(
            f"No product is on offer in {where(frame.iloc[:, 0], (sizes == 0)[rows.occasion])}. Remove that occasion."
        )
    known = stages or Stages.single(order[starts_of(sizes)[:-1]])
    assert known is not None
    places, starts = take_segments(starts_of(sizes), known.occasion)
    source = order[places]
    market = np.repeat(np.arange(len(known.occasion)), np.diff(starts))
    if known.leaves_after is not None:
        remains = known.leaves_after[source] >= known.number[market]
        source = source[remains]
        market = market[remains]
    chosen_row = np.full(len(known.occasion), OUTSIDE)
    is_chosen = source == known.chosen[market]
    chosen_row[market[is_chosen]] = np.flatnonzero(is_chosen)

    products = frame.iloc[source].drop(columns=columns.answers)
    if known.later_question is not None:
        is_later = known.number[market] > 1
        products[QUESTION] = pd.Categorical.from_codes(is_later.astype(int), [PLAIN, known.later_question])
    ids = pd.Categorical.from_codes(rows.product[source], rows.product_ids)
    products["product"] = ids if is_opt_out is None else ids.remove_unused_categories()
    keys = [name for name in (columns.consumer, columns.occasion, columns.product) if name is not None]
    consumers = _consumer_columns(frame.drop(columns=[*keys, *columns.answers]), rows.consumer, is_opt_out)
    weights, times = _weights(rows)
    return Tables(
        products=products,
        market_starts=starts_of(np.bincount(market)),
        markets=_market_labels(rows, known),
        consumers=consumers.set_axis(rows.consumer_ids.rename("consumer")),
        weights=weights,
        records=Records(
            rows.occasion_consumer[known.occasion],
            np.arange(len(known.occasion)),
            chosen_row,
            np.zeros(len(known.occasion)) if stages is None else times[known.occasion],
        ),
        outside=outside,
        stages=None if known.leaves_after is None else known.number,
        has_consumer_ids=columns.consumer is not None,
        has_product_ids=columns.product is not None,
        product_column=columns.product or "product",
    )


def _market_labels(rows: LongRows, stages: Stages) -> pd.Index:
    parts = [rows.occasion_ids[stages.occasion]]
    if rows.occasion_ids.has_duplicates:
        parts.insert(0, rows.consumer_ids[rows.occasion_consumer[stages.occasion]])
    if stages.leaves_after is not None:
        parts.append(pd.Index(stages.number))
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts).to_flat_index()


def _consumer_columns(frame: pd.DataFrame, consumer_code: Array, is_opt_out: Array | None) -> pd.DataFrame:
    """The columns that never change within a consumer, which can serve as demographics."""
    if is_opt_out is not None:  # such rows often leave them blank
        frame = frame[~is_opt_out]
        consumer_code = consumer_code[~is_opt_out]
    first = first_of_each(consumer_code)

    def is_constant(column: pd.Series) -> bool:
        try:
            codes = pd.factorize(column)[0]
        except TypeError:  # a column of lists is no demographic
            return False
        return bool((codes == codes[first[consumer_code[: len(codes)]]]).all())

    # Most columns show in their first rows that they vary.
    kept = [name for name, column in frame.items() if is_constant(column.iloc[:_FIRST_ROWS]) and is_constant(column)]
    return frame.iloc[first][kept]


def _weights(rows: LongRows) -> tuple[Array, Array]:
    """Each consumer's mean weight, and each occasion's weight over that, so that no history counts as longer."""
    if rows.columns.weight is None:
        return np.ones(len(rows.consumer_ids)), np.ones(rows.n_occasions)
    column = rows.frame[rows.columns.weight]
    consumer = rows.occasion_consumer
    values = numbers(column, nonnegative=True)
    by_occasion = values[first_of_each(rows.occasion)]
    if (changes := values != by_occasion[rows.occasion]).any():
        raise DataError(
            f"Column '{column.name}' changes within an occasion in {where(column, changes)}. Give all rows of an "
            "occasion one weight."
        )
    first = by_occasion[first_of_each(consumer)]
    weights = first + np.bincount(consumer, by_occasion - first[consumer]) / np.bincount(consumer)
    return weights, np.divide(by_occasion, weights[consumer], out=np.ones(len(consumer)), where=weights[consumer] > 0)
