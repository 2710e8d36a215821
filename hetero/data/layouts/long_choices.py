"""What was chosen in a long table: from a mark, from the chosen product's name, or from ranks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, starts_of
from hetero.data.layouts.long_rows import LongRows
from hetero.data.layouts.opt_out import looks_like_opt_out
from hetero.data.tables import OUTSIDE
from hetero.errors import DataError, removal, setting, suggestion
from hetero.files.columns import FLAGS, as_text, flags, numbers, positions_in, where, with_outside


class Stages(NamedTuple):
    """Single choices, by occasion. A ranking is a choice of the best, then of the best of the rest, and so on."""

    occasion: Array
    number: Array  # from 1 within the occasion
    chosen: Array  # a row of the user's table, or OUTSIDE
    leaves_after: Array | None = None  # if occasions have several, by row: the last stage that offers it
    later_question: str | None = None  # that the stages after the first ask, unless it is a plain choice

    @classmethod
    def single(cls, chosen: Array | None) -> "Stages | None":
        return None if chosen is None else cls(np.arange(len(chosen)), np.ones(len(chosen), dtype=np.int64), chosen)


def chosen_rows(rows: LongRows, outside: object | None, is_opt_out: Array | None) -> Array | None:
    """By occasion. `is_opt_out` flags rows if `outside` is the user's own label."""
    if rows.columns.choice is None:
        return None
    column = rows.frame[rows.columns.choice]
    named_outside = None if is_opt_out is None else outside
    if _numbers_the_choice(rows, column):
        is_chosen, declined = _numbered_rows(rows, column, outside is not None)
    elif _holds_names(rows, column):
        is_chosen, declined = _named_rows(rows, with_outside(column, named_outside), named_outside)
    else:
        _refuse_other_answers(rows, column)
        is_chosen = flags(column)
        declined = np.zeros(rows.n_occasions, dtype=bool)
    remedy = f"Correct '{column.name}' or '{rows.columns.available}'."
    rows.refuse(is_chosen & ~rows.offered, "chose '{product}', which is marked unavailable", remedy)
    picks = rows.tally(is_chosen) + declined
    remedy = "Give each choice its own occasion"
    remedy += "." if rows.columns.best else f" or, if all count, use {setting('count', column.name)}."
    rows.refuse(is_chosen & (picks > 1)[rows.occasion], "has several chosen rows", remedy + rows.restart_hint)
    if outside is None or (is_opt_out is not None and is_opt_out.any()):
        remedy = "If the answer is missing, remove that occasion."
        is_plain = len(rows.columns.answers) == 1 and rows.columns.best is None
        if outside is None and is_plain and not any(map(looks_like_opt_out, rows.product_ids)):
            remedy = f"If that means no purchase, set {setting('outside', True)}. {remedy}"
        fault = "has no chosen row" if is_plain else f"has no chosen row in '{column.name}'"
        rows.refuse((picks == 0)[rows.occasion], fault, remedy)
    chosen = np.full(rows.n_occasions, OUTSIDE)
    chosen[rows.occasion[is_chosen]] = np.flatnonzero(is_chosen)
    return chosen


def _places_in_table(rows: LongRows) -> Array:
    """By row: 1 for the first of its occasion, as the user's table has them."""
    return pd.Series(rows.occasion).groupby(rows.occasion).cumcount().to_numpy() + 1


def _numbers_the_choice(rows: LongRows, column: pd.Series) -> bool:
    """Whether each occasion's first row has the chosen row's number, and the others zeros, as in R's ChoiceModelR."""
    if column.dtype.kind not in "iuf" or column.isna().any() or not column.max() > 1:
        return False
    is_later = _places_in_table(rows) > 1
    return bool(is_later.any() and not column[is_later].any() and not (column % 1).any())


def _numbered_rows(rows: LongRows, column: pd.Series, has_outside: bool) -> tuple[Array, Array]:
    """As `_named_rows`. The number after an occasion's last row means that nothing was chosen."""
    answer = np.bincount(rows.occasion, numbers(column, nonnegative=True))
    sizes = np.bincount(rows.occasion)
    is_chosen = _places_in_table(rows) == answer[rows.occasion]
    is_named = rows.product == positions_in(rows.product_ids, pd.Index(answer))[rows.occasion]
    rows.refuse(
        is_named & ~is_chosen,
        f"has a number in '{column.name}' that may be the id '{{product}}' or another row's place",
        f"If it is the id, blank the zeros in that column. If it is the place, leave {setting('product')} unset.",
    )
    declined = (answer == sizes + 1) & has_outside
    remedy = "Correct it." if has_outside else f"If the next number means no purchase, set {setting('outside', True)}."
    rows.refuse(((answer > sizes) & ~declined)[rows.occasion], f"has fewer rows than its '{column.name}'", remedy)
    return is_chosen, declined


def _refuse_other_answers(rows: LongRows, column: pd.Series) -> None:
    """Names the option for a column that is no mark, and no mark with a slip either."""
    if column.dtype.kind not in "iuf" or rows.columns.best is not None:
        return
    values = column.to_numpy(dtype=float, na_value=0.0)
    is_worst = values == -1
    if (rows.tally(is_worst) == 1).mean() > 0.5:
        both = f"{setting('best', column.name)} and {setting('worst', column.name)}"
        rows.refuse(is_worst, f"has -1 in '{column.name}'", f"If that is the worst, and 1 the best, give {both}.")
    is_amount = (values > 0) & (values != 1)
    if (rows.tally(is_amount) > 0).mean() > 0.5:
        remedy = (
            f"For an allocation, give {setting('count', column.name)}, and for ranks {setting('rank', column.name)}."
        )
        rows.refuse(is_amount, f"has other numbers than 1 and 0 in '{column.name}'", remedy)


def _holds_names(rows: LongRows, column: pd.Series) -> bool:
    """Products may be numbered 0 and 1. Then only a name is the same on all of an occasion's rows."""
    codes, values = pd.factorize(column)
    is_product = positions_in(rows.product_ids, pd.Index(values)) >= 0
    is_flag = np.array([str(value).strip().lower() in FLAGS for value in values], dtype=bool)
    if not is_flag.all() and (is_product & ~is_flag).any():
        # One stray 2 among the marks of numbered products is no name.
        return not is_flag.any() or _is_constant(rows, codes, mostly=True)
    is_varied = len(values) > 1 and len(column) > rows.n_occasions
    return bool(is_varied and (is_product.all() or not is_flag.any()) and _is_constant(rows, codes))


def _is_constant(rows: LongRows, codes: Array, mostly: bool = False) -> bool:
    differs = (codes >= 0) & (codes != _by_occasion(rows, codes)[rows.occasion])
    return bool((rows.tally(differs) > 0).mean() <= (0.5 if mostly else 0))


def _by_occasion(rows: LongRows, codes: Array) -> Array:
    """One of each occasion's codes other than -1, if it has any."""
    found = np.full(rows.n_occasions, -1)
    np.maximum.at(found, rows.occasion, codes)
    return found


def _named_rows(rows: LongRows, column: pd.Series, outside: object | None) -> tuple[Array, Array]:
    """The chosen rows, and the occasions that name an opt-out which has no row. One row of each may hold the name."""
    codes, values = pd.factorize(column)
    answer = _by_occasion(rows, codes)
    labels = pd.Index(values)
    remedy = "Give all of its rows the name of the one product that was chosen." + rows.restart_hint
    rows.refuse((codes >= 0) & (codes != answer[rows.occasion]), f"names several products in '{column.name}'", remedy)
    named_product = np.append(positions_in(rows.product_ids, labels), -1)[answer]  # a blank answer has the code -1
    is_chosen = rows.product == named_product[rows.occasion]
    is_outside = positions_in(pd.Index([outside]), labels) >= 0 if outside is not None else np.zeros(len(labels), bool)
    unmatched = (answer >= 0) & (rows.tally(is_chosen) == 0)
    declined = unmatched & np.append(is_outside, False)[answer]
    if (bad := (unmatched & ~declined)[rows.occasion]).any():
        label = labels[answer[rows.occasion[np.argmax(bad)]]]
        if positions_in(rows.product_ids, pd.Index([label]))[0] >= 0:
            remedy = "Add its row to that occasion, or remove the occasion."
        elif (looks_like_opt_out(label) or label == 0) and outside is None:
            remedy = f"If that means no purchase, set {setting('outside', as_text(label))}."
        elif rows.columns.product is None:
            remedy = f"Give the column of the products' names with {setting('product')}."
        else:
            remedy = f"{suggestion(label, rows.product_ids)} If the answer is unknown, {removal(column.name, label)}."
        rows.refuse(bad, f"chose '{label}' according to '{column.name}', but has no such row", remedy)
    return is_chosen, declined


def ranked_stages(rows: LongRows, outside: object | None, is_opt_out: Array | None) -> tuple[Stages, list[str]]:
    """The exploded logit (Beggs, Cardell and Hausman, 1981), and any doubts. Unranked rows are the worst."""
    if outside is not None and (is_opt_out is None or not is_opt_out.any()):
        raise DataError(
            "A ranking must say where the outside good stands. Give it a row with its rank, and name it, as in "
            f"{setting('outside', 'none')}. Or leave {setting('outside')} unset."
        )
    place = _places(rows)
    last = np.minimum(rows.tally(np.isfinite(place)), rows.tally(rows.offered) - 1).clip(1).astype(float)
    doubts = []
    if is_opt_out is not None:
        # Every market has the outside good, so no stage can follow the one that takes it.
        until = np.full(rows.n_occasions, np.inf)
        until[rows.occasion[is_opt_out]] = place[is_opt_out]
        if lost := int((last - until).clip(0).sum()):
            doubts.append(
                f"{lost:,} ranks below that of '{outside}' are not used. To use them, leave {setting('outside')} "
                f"unset, so that '{outside}' is a product whose attributes are zero."
            )
        last = np.minimum(last, until)
    chosen = np.flatnonzero(place <= last[rows.occasion])
    chosen = chosen[np.lexsort((place[chosen], rows.occasion[chosen]))]
    return Stages(rows.occasion[chosen], place[chosen].astype(np.int64), chosen, place), doubts


def _places(rows: LongRows) -> Array:
    """By row: 1 for the best of its occasion, 2 for the next, and infinity if it is unranked or tied for last."""
    assert rows.columns.rank is not None
    column = rows.frame[rows.columns.rank]
    ranks = np.full(len(rows.frame), np.inf)
    is_given = column.notna().to_numpy() & rows.offered
    ranks[is_given] = numbers(column[is_given])
    if (low := ranks < 1).any():
        raise DataError(
            f"Column '{column.name}' holds '{column[low].iloc[0]}' in {where(column, low)}. The best rank is 1, and an "
            "unranked product's is blank."
        )
    remedy = f"Correct '{column.name}' or '{rows.columns.available}'."
    rows.refuse(
        ~rows.offered & (column == 1).fillna(False).to_numpy(bool), "ranks an unavailable product first", remedy
    )
    order = np.flatnonzero(rows.offered)
    order = order[np.lexsort((ranks[order], rows.occasion[order]))]
    occasion = rows.occasion[order]
    place = np.full(len(ranks), np.inf)
    worst = np.full(rows.n_occasions, -np.inf)
    np.maximum.at(worst, occasion, ranks[order])
    is_worst = ranks == worst[rows.occasion]
    is_ranked = is_given & ~(is_worst & (rows.tally(is_worst & rows.offered) > 1)[rows.occasion])
    place[order] = np.arange(len(order)) - starts_of(rows.tally(rows.offered))[occasion] + 1
    place[~is_ranked] = np.inf

    remedy = "Rank at least the best one, or remove that occasion." + rows.restart_hint
    rows.refuse((rows.tally(is_ranked) == 0)[rows.occasion], f"has no ranking in '{column.name}'", remedy)
    is_tied = np.zeros(len(ranks), dtype=bool)
    is_tied[order[1:]] = (np.diff(occasion) == 0) & (ranks[order][1:] == ranks[order][:-1])
    remedy = "Only the last place can be shared. Blank these ranks and all worse ones." + rows.restart_hint
    rows.refuse(is_tied & is_ranked, f"has a tie in '{column.name}'", remedy)
    # Beside blanks, a gap may mean best and worst, and then the worst is no second choice.
    has_blanks = rows.tally(rows.offered & ~is_given) > 0
    remedy = "Unranked products count as worse than all ranked ones, so blank the ranks after the gap."
    rows.refuse(is_ranked & (ranks != place) & has_blanks[rows.occasion], f"skips a rank in '{column.name}'", remedy)
    return place
