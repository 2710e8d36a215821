"""Daily temperatures at stations and in a climate model, and their known effect on output."""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.production.stations import BINS, bin_names, yearly_weather

_EFFECTS = (-0.003, -0.002, -0.001, -0.0005, 0.0, 0.0, 0.0, -0.001, -0.003, -0.006)  # of a day in each bin
_PLACES = 100
_STATIONS_ACROSS = 6
_MODEL_ACROSS = 4
_SOUTH, _NORTH, _WEST, _EAST = 30.0, 40.0, 110.0, 120.0
_FUTURE = (2040, 2041, 2042)
_WARMING = 2.0
_MODEL_BIAS = -3.0


class Climate:
    def __init__(self, years: Array, generator: np.random.Generator) -> None:
        self._generator = generator
        positions = generator.uniform([_SOUTH, _WEST], [_NORTH, _EAST], (_PLACES, 2)).round(3)
        self.places = pd.DataFrame(positions, columns=["latitude", "longitude"])
        self.places.insert(0, "place", [f"p{number:03}" for number in range(1, _PLACES + 1)])
        self.readings = self._days(_STATIONS_ACROSS, years, 0.0)
        future = np.array(_FUTURE) + max(years[-1] + 1 - _FUTURE[0], 0)
        parts = self._days(_MODEL_ACROSS, years, _MODEL_BIAS), self._days(_MODEL_ACROSS, future, _MODEL_BIAS + _WARMING)
        self.model = pd.concat(parts, ignore_index=True)
        self.effects = pd.Series(_EFFECTS, bin_names(BINS))

    def _days(self, across: int, years: Array, shift: float) -> pd.DataFrame:
        dates = pd.date_range(f"{years[0]}-01-01", f"{years[-1]}-12-31")
        latitude, longitude = np.meshgrid(np.linspace(_SOUTH, _NORTH, across), np.linspace(_WEST, _EAST, across))
        latitude, longitude = latitude.reshape(-1, 1), longitude.reshape(-1, 1)
        season = -np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 20) / 365)
        months = 12 * (dates.year.to_numpy() - years[0]) + dates.month.to_numpy() - 1
        spells = self._generator.normal(0, 3, (len(latitude), 12 * len(years)))[:, months]
        temperature = 18 - 1.2 * (latitude - _SOUTH) + 15 * season + spells + self._generator.normal(0, 4, spells.shape)
        columns = {"latitude": latitude.repeat(len(dates)), "longitude": longitude.repeat(len(dates))}
        return pd.DataFrame(
            columns | {"date": np.tile(dates, len(latitude)), "temperature": temperature.ravel() + shift}
        )

    def surprises(self) -> Array:
        """Places by years: the effect of weather beyond the place's usual, and a shock that its firms share."""
        weather = yearly_weather(self.readings, self.places)
        effects = weather.assign(effect=weather[self.effects.index] @ self.effects)
        table = effects.pivot(index="place", columns="year", values="effect").to_numpy()
        return table - table.mean(axis=1, keepdims=True) + self._generator.normal(0, 0.03, table.shape)
