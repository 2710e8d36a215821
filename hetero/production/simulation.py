"""Firms with a known production function: the three designs of Ackerberg, Caves and Frazer (2015), and a fourth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import ModelError, require_count, setting
from hetero.production.simulated_weather import Climate

LABOUR, CAPITAL = 0.6, 0.4
_PERSISTENCE, _SPREAD = 0.7, 0.3  # of productivity
_SHOCK = 0.1  # the unforeseen shock's spread
_WAGE_PERSISTENCE = 0.3
_DEPRECIATION = 0.2
_DISCOUNT = 0.95
_COST_SPREAD = 0.6
_BURN_IN = 90
_HORIZON = 60
_FIRST_YEAR = 1998


@dataclass(frozen=True)
class _Design:
    wage_spread: float = 0.0
    lead: float = 0.0  # the part of a year by which labour is chosen ahead
    labour_error: float = 0.0
    labour_inertia: float = 0.0
    investment_error: float = 0.0


_DESIGNS = {
    1: _Design(wage_spread=0.1, lead=0.5),
    2: _Design(labour_error=0.37),
    3: _Design(wage_spread=0.1, lead=0.5, labour_error=0.37),
    4: _Design(wage_spread=0.1, labour_error=0.2, labour_inertia=0.9, investment_error=0.8),
}


@dataclass(frozen=True)
class SimulatedFirms:
    """`frame` has a row for each firm and year, in logs. The last four are None without weather."""

    frame: pd.DataFrame
    elasticities: pd.Series
    readings: pd.DataFrame | None = None
    climate_model: pd.DataFrame | None = None
    places: pd.DataFrame | None = None
    weather_effects: pd.Series | None = None


def simulate(
    design: int = 1,
    *,
    firms: int = 1000,
    years: int = 10,
    firm_effects: float = 0.0,
    measurement_error: float = 0.0,
    weather: bool = False,
    seed: int = 0,
) -> SimulatedFirms:
    """Simulate a panel of firms whose elasticities of labour and capital are 0.6 and 0.4.

    Parameters
    ----------
    design : {1, 2, 3, 4}, default 1
        Why labour varies. 1 to 3 are those of Ackerberg, Caves and Frazer (2015): wages differ and it is chosen ahead,
        firms err, or both. In 4 it adjusts slowly, which gives Abito's instruments some strength.
    firms : int, default 1000
        How many.
    years : int, default 10
        How many, from 1998.
    firm_effects : float, default 0
        The standard deviation of permanent productivity.
    measurement_error : float, default 0
        The variance of an error in materials, over their variance within firms.
    weather : bool, default False
        Whether firms have a `place`, where hot and cold days lower output.
    seed : int, default 0
        Of all the draws.

    Returns
    -------
    SimulatedFirms
        `frame` has a row for each firm and year, in logs, and `elasticities` the truth. With `weather` there are also
        `readings`, `climate_model` and `places` for `yearly_weather`, and the true `weather_effects`.

    Examples
    --------
    >>> import hetero
    >>> firms = hetero.production.simulate(firms=50, years=4)
    >>> len(firms.frame)
    200
    >>> firms.elasticities.to_dict()
    {'labour': 0.6, 'capital': 0.4}
    """
    if design not in _DESIGNS:
        raise ModelError(f"{setting('design')} must be 1, 2, 3 or 4, not {design!r}.")
    for name, count, least in (("firms", firms, 1), ("years", years, 1), ("seed", seed, 0)):
        require_count(setting(name), count, least)
    for name, size in (("firm_effects", firm_effects), ("measurement_error", measurement_error)):
        if not 0 <= size < np.inf:
            raise ModelError(f"{setting(name)} must be zero or more, not {size!r}.")
    generator = np.random.default_rng(seed)
    columns = _histories(_DESIGNS[design], firm_effects * generator.standard_normal(firms), years, generator)
    within = columns["materials"].var(axis=1).mean()
    columns["materials"] += np.sqrt(measurement_error * within) * generator.standard_normal((firms, years))
    calendar = _FIRST_YEAR + np.arange(years)
    keys = {"firm": np.repeat(np.arange(1, firms + 1), years), "year": np.tile(calendar, firms)}
    frame = pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
    elasticities = pd.Series({"labour": LABOUR, "capital": CAPITAL})
    if not weather:
        return SimulatedFirms(frame, elasticities)
    climate = Climate(calendar, generator)
    places = generator.integers(len(climate.places), size=firms)
    frame["place"] = climate.places["place"].to_numpy()[places].repeat(years)
    frame["output"] += climate.surprises()[places].ravel()
    return SimulatedFirms(frame, elasticities, climate.readings, climate.model, climate.places, climate.effects)


def _histories(design: _Design, effects: Array, years: int, generator: np.random.Generator) -> dict[str, Array]:
    """Firms by years."""

    def noise(spread: float) -> Array:
        return spread * generator.standard_normal(len(effects))

    def later(values: Array, persistence: float, spread: float) -> Array:
        return persistence * values + noise(spread * np.sqrt(1 - persistence**2))

    passing = noise(_SPREAD)
    wage = noise(design.wage_spread)
    costs = noise(_COST_SPREAD)
    capital = np.full(len(effects), -10.0)
    labour = np.full(len(effects), -10.0)
    kept = []
    late = _PERSISTENCE**design.lead
    for period in range(_BURN_IN + years):
        early = later(passing, _PERSISTENCE ** (1 - design.lead), _SPREAD)
        passing = later(early, late, _SPREAD)
        wage = later(wage, _WAGE_PERSISTENCE, design.wage_spread)
        foreseen = effects + late * early + _SPREAD**2 * (1 - late**2) / 2
        best = (np.log(LABOUR) + foreseen - wage + CAPITAL * capital) / (1 - LABOUR)
        planned = best + design.labour_inertia * (labour - best)
        labour = planned + noise(design.labour_error)
        investment = _worth_of_capital(design, passing, wage) + effects / (1 - LABOUR) - costs
        investment += noise(design.investment_error)
        if period >= _BURN_IN:
            productivity = effects + passing
            output = LABOUR * labour + CAPITAL * capital + productivity
            # With inertia, materials follow the labour in place. Otherwise the proxy would not reveal productivity.
            materials = output if design.labour_inertia else output + LABOUR * (planned - labour)
            kept.append([output + noise(_SHOCK), labour, capital, materials, investment, productivity])
        capital = np.logaddexp(np.log(1 - _DEPRECIATION) + capital, investment)
    names = ("output", "labour", "capital", "materials", "investment", "true_productivity")
    return {name: np.column_stack(by_year) for name, by_year in zip(names, zip(*kept, strict=True), strict=True)}


def _worth_of_capital(design: _Design, passing: Array, wage: Array) -> Array:
    """The log of the discounted profits that one more unit is expected to bring. Returns to scale are constant."""
    power = 1 / (1 - LABOUR)
    error = design.labour_error**2
    margin = LABOUR ** (LABOUR * power) * (np.exp(LABOUR**2 * error / 2) - LABOUR * np.exp(error / 2))
    unseen = _SPREAD**2 * (1 - _PERSISTENCE ** (2 * design.lead))
    total = np.zeros(len(passing))
    for ahead in range(1, _HORIZON):
        kept = _PERSISTENCE**ahead
        wage_kept = _WAGE_PERSISTENCE**ahead
        mean = power * (kept * passing + unseen / 2 - LABOUR * wage_kept * wage)
        variance = _SPREAD**2 * (1 - kept**2) - unseen + (LABOUR * design.wage_spread) ** 2 * (1 - wage_kept**2)
        total += (_DISCOUNT * (1 - _DEPRECIATION)) ** (ahead - 1) * np.exp(mean + power**2 * variance / 2)
    return np.log(_DISCOUNT * margin * total)
