"""The outside good in a user's table: its own rows, and signs that it was misdescribed."""

import re

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.layouts.long_rows import LongRows
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError, listing, setting, suggestion
from hetero.files.columns import as_text, blanks_are, positions_in, require_answers, user_missing, where

_OPT_OUT = r"no(ne.*|thing|choice|purchase|buy|option)?|neither.*|optout|outside(good|option)?"


def looks_like_opt_out(label: object) -> bool:
    return bool(re.fullmatch(_OPT_OUT, re.sub(r"[\W_]", "", str(label).lower())))


def with_opt_out_named(frame: pd.DataFrame, product: str | None, outside: object) -> pd.DataFrame:
    """Where a file's reader has blanked it."""
    if product is None:
        return frame
    if blanks_are(frame[product], outside):
        return frame.assign(**{product: frame[product].astype(object).fillna(outside)})
    require_answers(frame[product], None if outside is False else outside)
    return frame


def zero_is_a_label(rows: LongRows) -> bool:
    """Whether `outside=0` can name an opt-out: rows without attributes, or an answer that is no product."""
    is_zero = rows.product == positions_in(rows.product_ids, pd.Index([0]))[0]
    if not is_zero.any():
        if rows.columns.choice is None:
            return False
        answers = rows.frame[rows.columns.choice].map(as_text)
        return bool((answers == "0").any() and (answers.groupby(rows.occasion).nunique() == 1).all())
    for name, column in rows.frame.items():
        is_row_id = column.dtype.kind in "iu" and column.is_unique
        if name in rows.columns or is_row_id:
            continue
        values = column if column.dtype.kind == "f" else column.astype(str)  # lists cannot be counted
        if values[is_zero].nunique() > 1 and (values.groupby(rows.occasion).nunique() > 1).any():
            return False
    return True


def unknown_answer_doubts(rows: LongRows, outside: object) -> list[str]:
    """Without rows of the opt-out, a blank choice counts as no purchase, whatever an SPSS file had there."""
    if rows.columns.choice is None:
        return []
    column = rows.frame[rows.columns.choice]
    labels = user_missing(column)
    is_blank = (rows.tally(column.notna().to_numpy()) == 0)[rows.occasion]
    is_one_answer = len(labels) == 1 and (outside is True or blanks_are(column, outside))
    if not labels or is_one_answer or not is_blank.any():
        return []
    return [
        f"Column '{column.name}' has no value in {where(column, is_blank)}, which counts as no purchase. The file "
        f"declares {listing(filter(None, labels))} missing. Remove the occasions whose answer is unknown."
    ]


def opt_out_rows(rows: LongRows, label: object) -> tuple[Array, list[str]]:
    """Which rows are the opt-out's, and any doubts. It may have none, or rows only where it was chosen."""
    is_opt_out = rows.product == positions_in(rows.product_ids, pd.Index([label]))[0]
    answers = rows.frame[rows.columns.choice] if rows.columns.choice else pd.Series([], dtype=object)
    if not is_opt_out.any():
        if rows.columns.choice is None or as_text(label) in map(as_text, answers.unique()) or answers.isna().any():
            return is_opt_out, []
        raise DataError(
            f"{setting('outside', label)} names none of the products. {suggestion(label, rows.product_ids)} If the "
            f"opt-out has no rows, and its occasions no chosen one, set {setting('outside', True)} in its place."
        )
    only_if_chosen = len(answers) and answers[is_opt_out].nunique() == 1 and not rows.tally(is_opt_out).all()
    if not (only_if_chosen and str(answers[is_opt_out].iloc[0]).lower() not in ("0", "0.0", "false", "no")):
        remedy = (
            f"An outside good is always on offer. Leave {setting('outside')} unset, so that '{label}' is a product: "
            f"give it attributes of zero, and a constant with the term I(product == {label!r})."
        )
        rows.refuse((rows.tally(is_opt_out & rows.offered) == 0)[rows.occasion], f"does not offer '{label}'", remedy)
    return is_opt_out, _ignored_values(rows, label, is_opt_out)


def _ignored_values(rows: LongRows, label: object, is_opt_out: Array) -> list[str]:
    """A status quo with attributes of its own is a product. A constant value only moves the intercept."""
    sibling = np.zeros(rows.n_occasions, dtype=np.int64)
    sibling[rows.occasion[~is_opt_out]] = np.flatnonzero(~is_opt_out)
    names = list[object]()
    first = is_opt_out
    for name, column in rows.frame.select_dtypes("number").items():
        values = column.to_numpy(dtype=float, na_value=0.0)
        stands_apart = is_opt_out & (values != 0) & (values != values[sibling[rows.occasion]])
        is_row_id = column.dtype.kind in "iu" and column.is_unique
        if name not in rows.columns and not is_row_id and stands_apart.any() and np.ptp(values[is_opt_out]) > 0:
            first = first if names else stands_apart
            names.append(name)
    message = (
        f"The opt-out '{label}' has values of its own in {listing(names)}, as in {where(rows.frame.iloc[:, 0], first)}"
        f". They are not used, since its utility is zero. If they matter, leave {setting('outside')} unset."
    )
    return [message] if names else []


def outside_doubts(tables: Tables) -> list[str]:
    """With a second outside good beside the real one, coefficients can change sign."""
    if tables.outside is None or not tables.has_choices:
        return []
    labels = tables.products["product"].cat.categories
    suspects = [label for label in labels if looks_like_opt_out(label)]
    if (tables.records.row == OUTSIDE).any():
        fault = f"The product {listing(suspects)} may be an opt-out, beside the outside good '{tables.outside}'."
        return [f"{fault} If so, make the two one."] if suspects else []
    fault = f"Nobody chose the outside good '{tables.outside}', which distorts every coefficient."
    for label in suspects or _without_attributes(tables.products):
        return [f"{fault} If the product '{label}' is the opt-out, set {setting('outside', as_text(label))} instead."]
    return [f"{fault} If everyone had to choose a product, leave {setting('outside')} unset."]


def _without_attributes(products: pd.DataFrame) -> list[object]:
    """The products that are zero or blank in every numeric column that differs within some product and occasion."""
    numeric = products.select_dtypes("number").fillna(0)
    lowest, highest = (
        numeric.groupby(products["product"].array, observed=True).agg(extreme) for extreme in ("min", "max")
    )
    is_zero = (lowest == 0) & (highest == 0)
    telling = is_zero.loc[:, (lowest < highest).sum() == len(is_zero) - 1]
    return list(telling.index[telling.all(axis=1)]) if telling.shape[1] else []
