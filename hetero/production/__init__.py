"""Production functions for firms that differ, and the effect of weather on their productivity."""

from hetero.production.comparison import ProductionComparison, compare
from hetero.production.estimation import fit
from hetero.production.result import ProductionFit
from hetero.production.simulation import simulate
from hetero.production.stations import yearly_weather
from hetero.production.weather import WeatherEffects

__all__ = ["ProductionComparison", "ProductionFit", "WeatherEffects", "compare", "fit", "simulate", "yearly_weather"]
