"""The usual spellings of dates."""

import pandas as pd

ORDERS = {"day-first": "dmy", "month-first": "mdy", "year-first": "ymd"}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = (
    r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?"
)
_PART = rf"([0-9]{{4}}|[0-9]{{1,2}}|{_MONTH})(?:st|nd|rd|th)?"
_GAP = r"(?:[-/., ]+|(?<=[0-9])(?=[a-z])|(?<=[a-z])(?=[0-9]))"
_TIME = r"(?:[t ,]+([0-9]{1,2}):([0-9]{2})(?::([0-9]{2}(?:\.[0-9]+)?))? ?([ap]m)?z?)?"
_DATE = rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_PART}{_GAP}{_PART}{_GAP}{_PART}{_TIME}$"
_PIVOT = 69  # two-digit years from here on are of the last century, as in POSIX


def date_readings(values: pd.Series) -> dict[str, pd.Series]:
    """The texts as times, for each of the `ORDERS` in which every one is a date."""
    values = values.str.lower().astype(object)
    if not values.head(1).str.match(_DATE).all():
        return {}
    parts = values.str.extract(_DATE)
    if parts[0].isna().any():
        return {}
    is_named, is_long = parts[[0, 1, 2]].apply(lambda own: own.str.isalpha()), parts[[0, 1, 2]].map(len) == 4
    is_long &= ~is_named
    # Codes such as 1-2-10 are no dates.
    is_padded = values.str.match(r"[0-9]{2}\W[0-9]{2}\W[0-9]{2}\b") | values.str.contains("/")
    if not (is_named.any(axis=1) | is_long.any(axis=1) | is_padded).all():
        return {}
    numbers = parts[[0, 1, 2]].map(lambda own: _MONTHS.index(own[:3]) + 1 if own.isalpha() else int(own))
    hours = pd.to_numeric(parts[3]).fillna(0)
    hours = hours.where(parts[6].isna(), hours % 12 + 12 * (parts[6] == "pm"))
    seconds = 3600 * hours + 60 * pd.to_numeric(parts[4]).fillna(0) + pd.to_numeric(parts[5]).fillna(0)

    def read(order: str) -> pd.Series:
        day, month, year = map(order.index, "dmy")
        years = numbers[year] + ~is_long[year] * (1900 + 100 * (numbers[year] < _PIVOT))
        days = pd.to_datetime({"year": years, "month": numbers[month], "day": numbers[day]}, errors="coerce")
        fits = ~(is_named[day] | is_named[year] | is_long[day] | is_long[month] | (parts[year].str.len() == 1))
        return days.where(fits & (numbers[day] <= 31) & (numbers[month] <= 12)) + pd.to_timedelta(seconds, unit="s")

    # Where a value shows its own order, it has that in every reading. Dots part day-first dates.
    own = read("ymd").where(is_long[0])
    own = own.fillna(read("mdy").where(is_named[0]))
    own = own.fillna(read("dmy").where(is_named[1] | values.str.match(r"[0-9]{1,2}\.")))
    if own.notna().all():
        return dict.fromkeys(ORDERS, own)
    readings = {name: own.fillna(read(order)) for name, order in ORDERS.items()}
    return {name: days for name, days in readings.items() if days.notna().all()}
