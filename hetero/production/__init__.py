"""Production functions for firms that differ, and the effect of weather on their productivity.

`fit` runs one method and `compare` several. `yearly_weather` and `WeatherEffects` relate productivity to the weather.
`simulate` gives firms whose function is known.

Examples
--------
>>> import hetero
>>> firms = hetero.production.simulate(firms=300).frame
>>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital", proxy="materials")
>>> fit = hetero.production.fit(firms, **columns, bootstrap=0)
>>> fit.coefficients["estimate"].round(1).to_dict()
{'labour': 0.6, 'capital': 0.4}
"""

from hetero.production.comparison import ProductionComparison, compare
from hetero.production.estimation import fit
from hetero.production.result import ProductionFit
from hetero.production.simulation import simulate
from hetero.production.stations import yearly_weather
from hetero.production.weather import WeatherEffects

__all__ = ["ProductionComparison", "ProductionFit", "WeatherEffects", "compare", "fit", "simulate", "yearly_weather"]
