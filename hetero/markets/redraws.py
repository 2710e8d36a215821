"""Intervals from computing a market's figures at other draws of the estimates: the parametric bootstrap."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.errors import HeteroWarning, IdentificationWarning
from hetero.markets.baseline import Baseline
from hetero.markets.economy import NoEquilibrium
from hetero.markets.population import CREDIBLE


def with_bootstrap_intervals(
    table: pd.DataFrame, names: list[str], baseline: Baseline, table_of: Callable[[Baseline], pd.DataFrame]
) -> tuple[pd.DataFrame, list[HeteroWarning]]:
    """For the columns with these `names`. A draw in which a figure is undefined counts as beyond both ends."""

    def figures(redraw: Callable[[list[int]], Baseline]) -> Array:
        try:
            other = table_of(redraw(baseline.places))
        except NoEquilibrium:
            return np.full((len(table), len(names)), np.nan)
        return other.reindex(table.index)[names].to_numpy()

    draws = np.array(in_parallel(figures, baseline.redrawn))
    is_lost = np.isnan(draws) & table[names].notna().to_numpy()
    message = (
        f"In {is_lost.any(axis=(1, 2)).sum()} of the {len(draws)} bootstrap draws there is no equilibrium or no "
        "surplus, as when price does not deter. They widen the intervals, and the standard errors leave them out."
    )
    for number, name in enumerate(names):
        by_draw = pd.DataFrame(draws[:, :, number], columns=table.index)
        is_given = table[name].notna()
        table[f"{name}_std_error"] = by_draw.std().fillna(np.inf).where(is_given)
        table[f"{name}_lower"] = by_draw.fillna(-np.inf).quantile(CREDIBLE[0], interpolation="lower").where(is_given)
        table[f"{name}_upper"] = by_draw.fillna(np.inf).quantile(CREDIBLE[1], interpolation="higher").where(is_given)
    return table, [IdentificationWarning(message)] if is_lost.any() else []
