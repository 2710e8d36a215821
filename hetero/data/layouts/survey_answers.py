"""Further answers in a long table: best and worst, a dual response, and allocations."""

import numpy as np

from hetero.arrays import Array
from hetero.data.layouts.long_choices import Stages, chosen_rows
from hetero.data.layouts.long_rows import LongRows
from hetero.data.tables import FORCED, OUTSIDE, WORST
from hetero.errors import DataError, setting, suggestion
from hetero.files.columns import flags, numbers, where


def best_and_worst(rows: LongRows, outside: object | None) -> Stages:
    """The best, and then the worst of the rest, for which utility changes its sign (Marley and Louviere, 2005)."""
    if outside is not None:
        raise DataError(
            f"Best and worst take no outside good. Leave {setting('outside')} unset, so that an opt-out is a product."
        )
    best = _marked(rows, str(rows.columns.best), 1)
    worst = _marked(rows, str(rows.columns.worst), -1)
    is_both = np.isin(np.arange(len(rows.frame)), best[best == worst])
    rows.refuse(is_both, "has '{product}' as both best and worst", "Correct it, or remove that occasion.")
    leaves_after = np.full(len(rows.frame), 2)
    leaves_after[best] = 1
    has_rest = rows.tally(rows.offered) > 2  # of two, the worst follows from the best
    return _in_two_stages(best, worst, has_rest, leaves_after, WORST)


def _marked(rows: LongRows, name: str, code: int) -> Array:
    """Each occasion's row. `code` marks it if one column holds both answers."""
    frame = rows.frame
    if rows.columns.best == rows.columns.worst:
        codes = numbers(frame[name].fillna(0))
        if (is_other := ~np.isin(codes, (1, 0, -1))).any():
            raise DataError(
                f"Column '{name}' holds {codes[is_other][0]:g} in {where(frame[name], is_other)}. To serve for both "
                "answers, it must hold 1 for the best, -1 for the worst, and otherwise 0."
            )
        frame = frame.assign(**{name: codes == code})
    chosen = chosen_rows(rows._replace(frame=frame, columns=rows.columns._replace(choice=name)), None, None)
    assert chosen is not None
    return chosen


def dual_response(rows: LongRows) -> Stages:
    """Both answers come from one set of utilities, so together they are a partial ranking.

    A yes says that the chosen product beats the others and the outside good. A no says that the outside good beats
    them all, and that the chosen one is the best of the rest.
    """
    chosen = chosen_rows(rows, None, None)
    assert chosen is not None
    buys = _buys(rows, chosen)
    has_rivals = rows.tally(rows.offered) > 1
    leaves_after = np.full(len(rows.frame), 2)
    return _in_two_stages(np.where(buys, chosen, OUTSIDE), chosen, ~buys & has_rivals, leaves_after, FORCED)


def _buys(rows: LongRows, chosen: Array) -> Array:
    """By occasion. The answer may stand on all of its rows, on any one, or on the chosen one beside zeros."""
    column = rows.frame[rows.columns.buys]
    is_given = column.notna().to_numpy()
    remedy = "Fill it in, or remove that occasion."
    rows.refuse((rows.tally(is_given) == 0)[rows.occasion], f"has no answer in '{column.name}'", remedy)
    is_yes = np.zeros(len(column), dtype=bool)
    is_yes[is_given] = flags(column[is_given])
    buys = rows.tally(is_yes) > 0
    is_mixed = buys & (rows.tally(is_given & ~is_yes) > 0)
    is_unclear = is_mixed & ~(is_yes[chosen] & (rows.tally(is_yes) == 1))
    remedy = "Give all of its rows the answer about the chosen product."
    rows.refuse(is_unclear[rows.occasion], f"has both yes and no in '{column.name}'", remedy)
    return buys


def _in_two_stages(first: Array, second: Array, has_second: Array, leaves_after: Array, question: str) -> Stages:
    is_asked = np.column_stack([np.ones(len(first), dtype=bool), has_second])
    occasion, stage = np.nonzero(is_asked)
    return Stages(occasion, stage + 1, np.column_stack([first, second])[is_asked], leaves_after, question)


def allocations(rows: LongRows, outside: object | None, is_opt_out: Array | None) -> Array:
    """By row: how many choices it got. A blank is none."""
    column = rows.frame[rows.columns.count]
    if outside is not None and (is_opt_out is None or not is_opt_out.any()):
        hint = "" if is_opt_out is None else f" {suggestion(outside, rows.product_ids)}"
        raise DataError(
            "An allocation must say how much the outside good got. Give it a row, and name it, as in "
            f"{setting('outside', 'none')}. Or leave {setting('outside')} unset.{hint}"
        )
    counts = numbers(column.fillna(0), nonnegative=True)
    remedy = f"Correct '{column.name}' or '{rows.columns.available}'."
    rows.refuse((counts > 0) & ~rows.offered, "gives some to '{product}', which is marked unavailable", remedy)
    remedy = "If the answer is missing, remove that occasion. If nothing was bought, give the outside good a row."
    rows.refuse((rows.tally(counts > 0) == 0)[rows.occasion], f"has only zeros in '{column.name}'", remedy)
    return counts
