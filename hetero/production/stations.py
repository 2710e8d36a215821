"""From stations' daily readings to each place's yearly weather."""

import calendar
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics.pairwise import haversine_distances
from sklearn.neighbors import BallTree

from hetero.arrays import Array
from hetero.errors import DataError, DataWarning, ModelError, listing, setting, warn_of
from hetero.files.columns import as_list, complete, numbers, require_columns, require_unique, where
from hetero.files.frames import as_frame
from hetero.production.missing_codes import measurements

BINS = (-12.0, -7.0, -1.0, 4.0, 10.0, 16.0, 21.0, 27.0, 32.0)  # Celsius, near the chapter's steps of 10 Fahrenheit
BIN_PREFIX = "days "
_EARTH = 6371.0  # km
_NEAREST = 0.01  # km; a station at the place itself all but decides
_SLOTS = 12 * 31  # a year's days, in any calendar
_FEWEST_DAYS = 330
_FULL_YEAR = 358  # a 360-day calendar shares 358 days with ours
_BLOCK = 2000  # places at a time
_POSITION = ("latitude", "longitude")


def bin_names(edges: Sequence[float]) -> list[str]:
    inner = [f"{low:g} to {high:g}" for low, high in pairwise(edges)]
    return [BIN_PREFIX + span for span in (f"under {edges[0]:g}", *inner, f"from {edges[-1]:g}")]


def yearly_weather(
    readings: Any,
    places: Any,
    *,
    place: str = "place",
    climate_model: Any = None,
    bins: Sequence[float] = BINS,
    means: str | Sequence[str] = (),
    sums: str | Sequence[str] = (),
    radius: float = 200.0,
    model_radius: float = 300.0,
) -> pd.DataFrame:
    """Turn stations' daily readings into each place's yearly weather.

    A place's day is the mean of the readings within `radius`, weighted by inverse distance. Codes such as 99.99 and
    -9999 count as missing where they lie far from a column's other values, with a warning.

    Parameters
    ----------
    readings : table
        `latitude`, `longitude`, `date` and `temperature`.
    places : table
        The places' ids, `latitude` and `longitude`.
    place : str, default "place"
        The column of those ids.
    climate_model : table, optional
        With the columns of `readings`. Its later years are shifted by each day's bias in the shared ones, and marked
        `projected`.
    bins : sequence of float, optional
        The edges of the bins of temperature. By default from -12 to 32 Celsius.
    means, sums : str or sequence of str, optional
        Further columns of `readings`, to average or to sum over the year.
    radius : float, default 200
        Within which stations count, in km.
    model_radius : float, default 300
        The same for the climate model's grid.

    Returns
    -------
    pandas.DataFrame
        A row for each place and year: `projected`, the days in each bin, and the `means` and `sums`.

    Examples
    --------
    >>> import pandas as pd
    >>> import hetero
    >>> dates = pd.date_range("2001-01-01", "2001-12-31")
    >>> readings = pd.DataFrame({"latitude": 40, "longitude": 116, "date": dates, "temperature": 2.5 * dates.month})
    >>> places = pd.DataFrame({"place": ["Beijing"], "latitude": 39.9, "longitude": 116.4})
    >>> hetero.production.yearly_weather(readings, places, bins=[9, 21]).filter(like="days").iloc[0].to_dict()
    {'days under 9': 90.0, 'days 9 to 21': 153.0, 'days from 21': 122.0}
    """
    edges = np.array(as_list(bins), dtype=float)
    means = as_list(means)
    sums = as_list(sums)
    if not len(edges) or not (np.diff(edges) > 0).all():
        raise ModelError(f"{setting('bins')} must be rising temperatures, such as {BINS}.")
    if both := [name for name in means if name in sums]:
        raise ModelError(f"{listing(both)} is in both {setting('means')} and {setting('sums')}. Keep it in one.")
    places = as_frame(places, place, *_POSITION)
    require_columns(places, "places", place, *_POSITION)
    require_unique(places, "places", [place])
    variables = ["temperature", *means, *sums]
    observed = _Network(readings, "readings", variables, "radius", radius)
    places = observed.within_reach(places, place)
    model = None
    future = []
    if climate_model is not None:
        model = _Network(climate_model, "climate model", variables, "model_radius", model_radius)
        model.within_reach(places, place, needs_all=True)  # a projection is a mean over all firms
        future = _future_years(observed.years, model.years)
    tables = [
        _yearly(daily, year, edges, means, sums).assign(
            **{place: block[place].to_numpy()}, year=year, projected=is_model
        )
        for block in (places.iloc[start : start + _BLOCK] for start in range(0, len(places), _BLOCK))
        for year, is_model, daily in _days(block, observed, model, future)
    ]
    table = _without_thin_years(pd.concat(tables, ignore_index=True), place)
    names = bin_names(list(edges))
    if table[[names[0], names[-1]]].sum().max() > table[names].to_numpy().sum() / 2:
        message = f"Most days lie outside the bins. If temperatures are not in Celsius, give {setting('bins')}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return table[[place, "year", "projected", *names, *means, *sums]].reset_index(drop=True)


def _radians(frame: pd.DataFrame) -> Array:
    latitude, longitude = (numbers(frame[name]) for name in _POSITION)
    for name, degrees, limit in (("latitude", latitude, 90), ("longitude", longitude, 360)):
        if (bad := np.abs(degrees) > limit).any():
            raise DataError(
                f"The {name} is {degrees[bad][0]:g} in {where(frame[name], bad)}. Give degrees, from -{limit} to "
                f"{limit}, or remove the rows whose position is unknown."
            )
    return np.radians(np.column_stack([latitude, longitude]))


def _years_and_slots(dates: pd.Series) -> tuple[Array, Array]:
    """Read as text, since a climate model's year may have a 30th of February."""
    codes, distinct = pd.factorize(complete(dates))
    parts = pd.Series(distinct.astype(str)).str.extract(r"^(\d{4})-?(0[1-9]|1[0-2])-?(0[1-9]|[12]\d|3[01])(?!\d)")
    if (bad := parts[0].isna().to_numpy()[codes]).any():
        raise DataError(
            f"Column 'date' holds '{dates[bad].iloc[0]}' in {where(dates, bad)}. Write dates as 2001-12-31."
        )
    year, month, day = parts.astype(int).to_numpy().T
    return year[codes], (31 * (month - 1) + day - 1)[codes]


class _Network:
    """Stations, or a climate model's grid. Each is known by its position."""

    def __init__(self, frame: Any, name: str, variables: list[str], option: str, radius: float) -> None:
        frame = as_frame(frame, "date", *_POSITION, *variables)
        require_columns(frame, name, "date", *_POSITION, *variables)
        self._name = name
        self._option = option
        self._radius = radius
        self._stations, positions = pd.MultiIndex.from_arrays(_radians(frame).T).factorize()
        self._positions = np.array(positions.to_list())
        self._years, self._slots = _years_and_slots(frame["date"])
        if (
            again := pd.Index((self._years * _SLOTS + self._slots) * len(positions) + self._stations).duplicated()
        ).any():
            raise DataError(
                f"The {name} table repeats a position and day in {where(frame['date'], again)}. Keep one row for each."
            )
        columns = [measurements(frame[variable], name) for variable in variables]
        self._values = np.stack([column.values for column in columns])
        if (coded := np.abs(self._values[0]) > 400).any():
            raise DataError(
                f"The {name} table has the temperature {self._values[0][coded][0]:g} in {where(frame['date'], coded)}. "
                "If that is a code for a missing reading, blank those cells."
            )
        warn_of([doubt for column in columns for doubt in column.doubts], stacklevel=4)
        self.years = np.unique(self._years).tolist()

    def within_reach(self, places: pd.DataFrame, place: str, needs_all: bool = False) -> pd.DataFrame:
        nearest = _EARTH * BallTree(self._positions, metric="haversine").query(_radians(places))[0][:, 0]
        is_far = nearest > self._radius
        if not is_far.any():
            return places
        names = listing(places[place][is_far])
        fault = f"The {self._name} table has nothing within {self._radius:g} km of {place} {names}."
        remedy = f"raise {setting(self._option)} to {np.ceil(nearest.max()):.0f}"
        if needs_all or is_far.all():
            raise DataError(f"{fault} Remove such places, or {remedy}.")
        warnings.warn(f"{fault} Such places are left out. To keep them, {remedy}.", DataWarning, stacklevel=3)
        return places[~is_far]

    def weights(self, places: pd.DataFrame) -> Array:
        distances = _EARTH * haversine_distances(_radians(places), self._positions)
        return (distances <= self._radius) / np.maximum(distances, _NEAREST)

    def daily(self, weights: Array, year: int) -> Array:
        """Variables by places by days, from the stations that reported on each."""
        rows = self._years == year
        values = np.full((len(self._values), len(self._positions), _SLOTS), np.nan)
        values[:, self._stations[rows], self._slots[rows]] = self._values[:, rows]
        return _ratio(weights @ np.nan_to_num(values), weights @ np.isfinite(values))


def _ratio(totals: Array, counts: Array) -> Array:
    return totals / np.where(counts > 0, counts, np.nan)


def _future_years(observed: list[int], modelled: list[int]) -> list[int]:
    future = [year for year in modelled if year > observed[-1]]
    if not future or not set(observed) & set(modelled):
        raise DataError(
            "The climate model needs years that the readings have, to correct its bias, and later ones. Add them."
        )
    if unused := [year for year in modelled if year not in (*observed, *future)]:
        message = (
            f"The climate model's years {listing(unused, 3)} are left out: they have no readings to correct its bias, "
            f"and the future starts after the last readings, of {observed[-1]}."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    return future


def _days(
    places: pd.DataFrame, observed: _Network, model: _Network | None, future: list[int]
) -> Iterator[tuple[int, bool, Array]]:
    weights = observed.weights(places)
    for year in observed.years:
        yield year, False, observed.daily(weights, year)
    if model is None:
        return
    shared = [year for year in model.years if year in observed.years]
    model_weights = model.weights(places)
    totals = np.zeros(1)
    counts = np.zeros(1)
    for year in shared:
        gaps = observed.daily(weights, year) - model.daily(model_weights, year)
        totals = totals + np.nan_to_num(gaps)
        counts = counts + np.isfinite(gaps)
    for year in future:
        yield year, True, model.daily(model_weights, year) + _ratio(totals, counts)


def _yearly(daily: Array, year: int, edges: Array, means: list[str], sums: list[str]) -> pd.DataFrame:
    """Counts and sums are scaled up to the whole year."""
    length = 365 + calendar.isleap(year)
    known = np.isfinite(daily).sum(axis=2)
    below = np.stack([(daily[0] < edge).sum(axis=1) for edge in (-np.inf, *edges, np.inf)])
    table = pd.DataFrame(_ratio(length * np.diff(below, axis=0), known[0]).T, columns=bin_names(list(edges)))
    for name, average in zip([*means, *sums], _ratio(np.nansum(daily, axis=2), known)[1:], strict=True):
        table[name] = average * (length if name in sums else 1)
    variables = np.array(["temperature", *means, *sums], dtype=object)
    return table.assign(known=known.min(axis=0), scarcest=variables[known.argmin(axis=0)])


def _without_thin_years(table: pd.DataFrame, place: str) -> pd.DataFrame:
    is_thin = table["known"] < _FEWEST_DAYS
    if is_thin.all():
        raise DataError(
            f"No place has readings of {listing(table['scarcest'].unique())} for {_FEWEST_DAYS} days of a year. Give "
            "daily readings, for whole years. Where a missing value means none, as of snow, write 0."
        )
    for flagged, fate in (
        (is_thin, f"have readings for under {_FEWEST_DAYS} days, and are left out"),
        (~is_thin & (table["known"] < _FULL_YEAR), "lack over a week of readings, and are scaled up to a whole year"),
    ):
        if flagged.any():
            first = table[flagged].iloc[0]
            message = f"{flagged.sum():,} place-years, such as {place} '{first[place]}' in {first['year']}, {fate}."
            gaps = f"The gaps are in {listing(table['scarcest'][flagged].unique())}."
            warnings.warn(f"{message} {gaps}", DataWarning, stacklevel=3)
    return table[~is_thin]
