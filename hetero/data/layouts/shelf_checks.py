"""Whether the user's shelf table fits the purchases."""

import numpy as np
import pandas as pd

from hetero.data.layouts.weeks import OFFER
from hetero.errors import setting

_OTHER_UNIT = 1.5  # a factor between paid and listed prices that coupons do not explain
_LEAST_PRODUCT_WEEKS = 30  # with fewer, the slopes' standard errors are unreliable
_LEAST_CHANGE = 0.02  # in a price, to be more than rounding
_LEAST_OWN_SLOPE = 0.8
_MOST_OTHER_SLOPE = 0.05  # weeks that are one day out of step give 1/7
_STD_ERRORS = 3  # by which a slope must pass its limit
_WEEK = pd.Timedelta(weeks=1)


def table_doubts(rows: pd.DataFrame, listed: pd.DataFrame, sold: pd.DataFrame) -> list[str]:
    """`listed` has the weekly means of the table's `rows`, and `sold` has the prices that were paid."""
    both = listed.merge(sold, on=OFFER, suffixes=("", "_paid"))
    return [*_repeated(rows), *_unlisted(listed, sold), *_other_unit(both), *_out_of_step(both, listed)]


def _repeated(rows: pd.DataFrame) -> list[str]:
    prices = rows.groupby(["day", "store", "product"], as_index=False)["price"].nunique()
    repeated = prices[prices["price"] > 1]
    if repeated.empty:
        return []
    first = repeated.iloc[0]
    remedy = "Keep one row for each."
    if not first["store"]:
        remedy = f"If they are of different stores, set {setting('store')} to that column. Otherwise keep one row."
    return [
        f"The shelf table has several prices for one product and date in {len(repeated):,} case(s), such as "
        f"{_product_of(first)} on {first['day']:%Y-%m-%d}. Their mean is used, which may be a price that nobody faced. "
        f"{remedy}"
    ]


def _unlisted(listed: pd.DataFrame, sold: pd.DataFrame) -> list[str]:
    unlisted = sold[_prices_of(sold, listed).isna()]
    if unlisted.empty:
        return []
    first = unlisted.iloc[0]
    return [
        f"The shelf table lacks {len(unlisted):,} of the {len(sold):,} offers that sold, such as {_product_of(first)} "
        f"in the week ending {first['week']:%Y-%m-%d}. They have the price that was paid. Whatever else it lacks "
        "counts as not on offer, so add those rows, or leave out the stores and weeks that it does not cover."
    ]


def _other_unit(both: pd.DataFrame) -> list[str]:
    ratio = (both["price_paid"] / both["price"]).median()
    if both.empty or abs(np.log(ratio)) <= np.log(_OTHER_UNIT):
        return []
    return [
        f"Buyers typically paid {ratio:.3g} times the shelf table's price. It should be the price of one pack, in the "
        "currency of the purchases."
    ]


def _out_of_step(both: pd.DataFrame, listed: pd.DataFrame) -> list[str]:
    """Regresses the price paid on those listed for that week and the two beside it, in logs, within product and store.

    A table that is in step has slopes of 1, 0 and 0. Coupons and rounding add noise, which a correlation would count
    as disagreement and a slope does not.
    """
    product_weeks = both.groupby(["week", "product"]).ngroup()  # stores may share a coupon

    def is_frequent(changes: pd.Series) -> bool:
        return product_weeks[changes.abs() > _LEAST_CHANGE].nunique() >= _LEAST_PRODUCT_WEEKS

    prices = pd.DataFrame({"paid": both["price_paid"], "same": both["price"]})
    for name, shift in {"before": -_WEEK, "after": _WEEK}.items():
        beside = _prices_of(both.assign(week=both["week"] + shift), listed).fillna(both["price"])
        if is_frequent(beside / both["price"] - 1):
            prices[name] = beside
    logs = prices.apply(np.log)
    moves = logs - logs.groupby([both["store"], both["product"]]).transform("mean")
    if not is_frequent(moves["same"]):
        return []
    slopes, errors = _slopes(moves["paid"], moves.drop(columns="paid"), product_weeks)
    followed = slopes[slopes - _STD_ERRORS * errors > _MOST_OTHER_SLOPE].drop("same", errors="ignore")
    if followed.empty and slopes["same"] + _STD_ERRORS * errors["same"] >= _LEAST_OWN_SLOPE:
        return []
    doubt = (
        "Within products, the prices paid disagree with the shelf table: when its price rises by 10%, they rise by "
        f"{0.1 * slopes['same']:.1%}."
    )
    if not followed.empty:
        other = followed.idxmax()
        match = "match better" if slopes[other] > slopes["same"] else "partly follow"
        doubt += f" They {match} its prices of the week {other} ({0.1 * slopes[other]:.1%})."
    return [
        f"{doubt} A fit uses the table's prices, so this pulls the price coefficient toward zero. Check that each "
        f"row's date lies in the week in which its price held, and that {setting('week_ends')} is the day before "
        "prices change."
    ]


def _slopes(outcome: pd.Series, columns: pd.DataFrame, clusters: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Least squares, with clustered standard errors."""
    weights = pd.DataFrame(np.linalg.pinv(columns.to_numpy()).T, columns.index, columns.columns)
    slopes = weights.T @ outcome
    influence = weights.mul(outcome - columns @ slopes, axis=0).groupby(clusters).sum()
    return slopes, (influence**2).sum() ** 0.5


def _prices_of(offers: pd.DataFrame, listed: pd.DataFrame) -> pd.Series:
    return offers[OFFER].merge(listed, how="left", on=OFFER)["price"].set_axis(offers.index)


def _product_of(row: pd.Series) -> str:
    place = f" at store {row['store']}" if row["store"] else ""
    return f"product '{row['product']}'{place}"
