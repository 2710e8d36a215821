"""The day, week and store of scanner records. A market is a week at a store, and without stores there is only one."""

import numpy as np
import pandas as pd

from hetero.errors import DataError, suggestion
from hetero.files.columns import as_text, complete, identifiers, positions_in, where
from hetero.files.dates import date_readings

MARKET = ["week", "store"]
OFFER = [*MARKET, "product"]
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


def dated(table: pd.DataFrame, week_ends: str, store: str | None = None, known: pd.Index | None = None) -> pd.DataFrame:
    """Each row's `day`, `week` and `store`. Stores are text, spelt as in `known` if they are among those."""
    if week_ends not in _WEEKDAYS:
        raise DataError(f"week_ends='{week_ends}' is not a weekday. {suggestion(week_ends, _WEEKDAYS)}")
    days = _days(table["date"])
    weeks = days + pd.to_timedelta((_WEEKDAYS.index(week_ends) - days.dt.day_of_week) % 7, unit="D")
    stores = "" if store is None else _stores(table[store], known)
    return pd.DataFrame({"day": days.to_numpy(), "week": weeks.to_numpy(), "store": stores}, table.index)


def market_ids(table: pd.DataFrame, has_stores: bool) -> pd.Series:
    """The week, or text such as "2024-01-06 at 367". Either sorts by time."""
    if not has_stores:
        return table["week"]
    codes, weeks = pd.factorize(table["week"])
    return pd.Series(pd.DatetimeIndex(weeks).strftime("%Y-%m-%d at ")[codes], table.index) + table["store"]


def week_of(markets: pd.Index) -> pd.Index | None:
    """If these are the `market_ids` of stores, each one's week as text."""
    if pd.api.types.infer_dtype(markets) != "string" or not markets.str.match(r"\d{4}-\d\d-\d\d at ").all():
        return None
    return markets.str[:10]


def partial_weeks(records: pd.DataFrame) -> list[str]:
    """Notes on a first or last week that the records cover only in part."""
    days = records["day"].drop_duplicates()
    if days.dt.day_of_week.nunique() < 7:  # weekly or sparse records do not show when recording began
        return []
    first, last = records["week"].min(), records["week"].max()
    covered = {("first", first): (first - days.min()).days + 1, ("last", last): 7 - (last - days.max()).days}
    return [
        f"The {end} week, ending {week:%Y-%m-%d}, is partial: the records cover {count} of its 7 days."
        for (end, week), count in covered.items()
        if count < 7
    ]


def _stores(column: pd.Series, known: pd.Index | None) -> np.ndarray:
    codes, labels = identifiers(column)
    texts = np.array([as_text(label) for label in labels], dtype=object)
    if known is not None:
        positions = positions_in(known, labels)
        texts[positions >= 0] = [as_text(label) for label in known[positions[positions >= 0]]]
    return texts[codes]


def _days(dates: pd.Series) -> pd.Series:
    parsed = complete(dates)
    if not pd.api.types.is_datetime64_any_dtype(parsed):
        parsed = pd.to_datetime(dates.astype(str), format="ISO8601", errors="coerce")
        if (bad := parsed.isna().to_numpy()).any():
            parsed = _otherwise_spelt(dates, bad)
    return parsed.dt.tz_localize(None).dt.normalize()


def _otherwise_spelt(dates: pd.Series, bad: np.ndarray) -> pd.Series:
    codes, texts = pd.factorize(dates.astype(str))
    readings = date_readings(pd.Series(texts))
    days = list(readings.values())
    if days and all(reading.equals(days[0]) for reading in days):
        return days[0].iloc[codes].set_axis(dates.index)
    doubt = f", which may be {' or '.join(readings)}" if days else ""
    raise DataError(
        f"Column 'date' holds '{dates[bad].iloc[0]}' in {where(dates, bad)}{doubt}. Write dates as 2024-01-31, or read "
        "the file with hetero.read_table and its option dates."
    )
