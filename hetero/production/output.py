"""A comparison and its weather effects as the command's tables, text and figures."""

import warnings
from typing import TYPE_CHECKING

import pandas as pd

from hetero.errors import DataError, DataWarning
from hetero.files.text_tables import aligned, figure
from hetero.production.comparison import ProductionComparison
from hetero.production.result import HEADS
from hetero.production.weather import WeatherEffects

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def tables(result: ProductionComparison, effects: dict[str, WeatherEffects]) -> dict[str, pd.DataFrame]:
    def by_method(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
        marked = {name: table.assign(converged=result.fits[name].converged) for name, table in parts.items()}
        return pd.concat(marked, names=["method"])

    fits = result.fits
    keys = [result._source.roles.firm, result._source.roles.year]
    found = {
        "coefficients": result.table,
        "roots": pd.concat({name: fit.roots for name, fit in fits.items()}, names=["method"]),
        "rows": pd.concat({name: fit.rows for name, fit in fits.items()}, names=["method"]).to_frame(),
        "firm_effects_test": result.firm_effects_test,
        "productivity": by_method({name: fit.productivity.set_index(keys) for name, fit in fits.items()}),
    }
    if effects:
        found["weather_effects"] = by_method({name: regression.coefficients for name, regression in effects.items()})
    try:
        if projections := {
            name: regression.project().to_frame().T for name, regression in effects.items() if len(regression._future)
        }:
            found["projections"] = by_method(projections).droplevel(1)
    except DataError as error:
        warnings.warn(f"There is no projection. {error}", DataWarning, stacklevel=2)
    return found


def _featured(effects: dict[str, WeatherEffects]) -> WeatherEffects:
    """Of the last method that converged, which in the default order assumes the least."""
    return max(reversed(effects.values()), key=lambda regression: regression._fit.converged)


def text(result: ProductionComparison, effects: dict[str, WeatherEffects], found: dict[str, pd.DataFrame]) -> str:
    parts = [(next(iter(result.fits.values())) if len(result.fits) == 1 else result).summary()]
    if effects:
        parts.append(_featured(effects).summary())
    if "projections" in found:
        lines = [["Productivity in the future climate, %", *HEADS]]
        for name, row in found["projections"].iterrows():
            title = result.fits[str(name)]._title(row["converged"])
            lines.append(
                [title, *(figure(value, "z.2f") for value in row[["estimate", "std_error", "lower", "upper"]])]
            )
        parts.append(aligned(lines))
    return "\n\n".join(parts)


def figures(result: ProductionComparison, effects: dict[str, WeatherEffects]) -> dict[str, "Figure"]:
    drawn = {"weather": _featured(effects).figure()} if effects and _featured(effects)._bins else {}
    try:
        drawn["quartiles"] = result.figure()
    except DataError as error:
        warnings.warn(f"There is no figure of productivity. {error}", DataWarning, stacklevel=2)
    return drawn
