"""The usual spellings of dates."""

import re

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
_YEAR = r"(?:19|20)[0-9]{2}"
_YEAR_LAST = r"\b\d\d?[/.-]\d\d?[/.-]\d{4}\b"
_PERIOD_FIRST = (
    rf"(?<![a-z])(?:{_MONTH})(?![a-z])|^(?:[0-9]{{1,2}}[-/.]){{2}}[0-9]{{2}}|^[a-z]*\W?[0-9]{{1,2}}\W{_YEAR}$"
)
_PIVOT = 69  # two-digit years from here on are of the last century, as in POSIX


def date_readings(values: pd.Series) -> dict[str, pd.Series]:
    """The texts as times, for each of the `ORDERS` in which every one is a date."""
    values = values.str.lower().astype(object)
    if not values.head(1).str.match(_DATE).all():
        return _month_readings(values)
    parts = values.str.extract(_DATE)
    if parts[0].isna().any():
        return {}
    is_named = parts[[0, 1, 2]].apply(lambda part: part.str.isalpha())
    is_long = parts[[0, 1, 2]].map(len) == 4
    is_long &= ~is_named
    # Codes such as 1-2-10 are no dates.
    is_padded = values.str.match(r"[0-9]{2}\W[0-9]{2}\W[0-9]{2}\b") | values.str.contains("/")
    if not (is_named.any(axis=1) | is_long.any(axis=1) | is_padded).all():
        return {}
    numbers = parts[[0, 1, 2]].map(_number)
    hours, minutes, seconds = (pd.to_numeric(parts[group]).fillna(0) for group in (3, 4, 5))
    am_or_pm = parts[6]
    hours = hours.where(am_or_pm.isna(), hours % 12 + 12 * (am_or_pm == "pm"))
    seconds = 3600 * hours + 60 * minutes + seconds

    def read(order: str) -> pd.Series:
        day, month, year = map(order.index, "dmy")
        years = numbers[year] + ~is_long[year] * (1900 + 100 * (numbers[year] < _PIVOT))
        days = pd.to_datetime({"year": years, "month": numbers[month], "day": numbers[day]}, errors="coerce")
        fits = ~(is_named[day] | is_named[year] | is_long[day] | is_long[month] | (parts[year].str.len() == 1))
        return days.where(fits & (numbers[day] <= 31) & (numbers[month] <= 12)) + pd.to_timedelta(seconds, unit="s")

    plain = {order: read(order) for order in ORDERS.values()}
    # Where a value shows its own order, it has that in every reading.
    evident = plain["ymd"].where(is_long[0]).fillna(plain["mdy"].where(is_named[0]))
    around_name = plain["dmy"].where(is_named[1])
    readings = {
        name: evident.fillna(around_name.where(is_long[2] | (order != "ymd"))).fillna(plain[order])
        for name, order in ORDERS.items()
    }
    return {name: days for name, days in readings.items() if days.notna().all()}


def _month_readings(values: pd.Series) -> dict[str, pd.Series]:
    """Jul 2023 or 07/2023, as the month's first day. Without a leading zero, 10.2023 is a number."""
    pattern = rf"^({_MONTH}|0?[1-9]|1[0-2])[-/., ]+({_YEAR})$"
    if not (values.head(1).str.match(pattern).all() and values.str.match(pattern).all()):
        return {}
    if values.str.match(r"[1-9][0-9]?[., ]").all() or values.str.match(r"[1-9][.,]").any():
        return {}
    parts = values.str.extract(pattern)
    months = pd.to_datetime({"year": parts[1].astype(int), "month": parts[0].map(_number), "day": 1})
    return dict.fromkeys(ORDERS, months)


def _number(part: str) -> int:
    return _MONTHS.index(part[:3]) + 1 if part.isalpha() else int(part)


def usual_order(values: pd.Series, readings: dict[str, pd.Series]) -> set[str]:
    """01.02.24 and 01-Feb-24 are day-first, unless putting the year first brings the dates closer together."""
    spans = {name: days.max() - days.min() for name, days in readings.items()}
    if "day-first" not in spans or spans.get("year-first", spans["day-first"]) < spans["day-first"]:
        return set()
    return {"day-first"} if values.str.contains(r"^[0-9]{1,2}\.|[A-Za-z]{3}").all() else set()


def sorts_out_of_time(labels: list[object]) -> bool:
    """Whether one holds a date that ends in its year, or all name a month or give a period before the year."""
    texts = [str(label).lower() if isinstance(label, str | float) else "" for label in labels]
    return any(re.search(_YEAR_LAST, text) for text in texts) or all(re.search(_PERIOD_FIRST, text) for text in texts)
