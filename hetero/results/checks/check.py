"""Simulates a fit many times, and sets limits that all of a true model's statistics keep to together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.compute.threads import in_parallel
from hetero.data.tables import Tables
from hetero.errors import ModelError
from hetero.inference.population import Estimates
from hetero.results.answers.attributes import ids_are_positions
from hetero.results.checks.new_tastes import NewTastes
from hetero.results.checks.purchases import Choices
from hetero.results.checks.sample import sample_of
from hetero.results.checks.simulator import Simulator
from hetero.results.checks.statistics import Statistic, Statistics
from hetero.results.contract import MethodInfo
from hetero.results.response import Response, SharedResponse
from hetero.results.tastes import Tastes
from hetero.results.unexplained_shocks import allows_for_shocks, unexplained_shocks

_PANELS = 200
_BATCH = 20  # panels whose tastes are drawn together
_SEED = 0
_LEVEL = 0.05
_MOST_REMEDIES = 3
_ROUNDING = 1e-9


class Check(NamedTuple):
    table: pd.DataFrame
    advice: dict[str, str]  # by failed statistic, from the most telling on. Some have none

    @property
    def outcome(self) -> str:
        """The rest of a sentence about the fit."""
        if not self.advice:
            return f"passes all {len(self.table)} checks against the data"
        return f"fails {len(self.advice)} of {len(self.table)} checks against the data"

    def findings(self, most: int = _MOST_REMEDIES) -> list[str]:
        """For the first failures that have different causes: the figures, and what to do."""
        first: dict[str, str] = {}
        for name, advice in self.advice.items():
            first.setdefault(advice, name)
        if len(first) > 1:
            first.pop("", None)
        found = []
        for advice, name in list(first.items())[:most]:
            observed, simulated = self.table.loc[name, ["observed", "simulated"]]
            found.append(f"'{name}' is {observed:z.3f}, where the model gives {simulated:z.3f}. {advice}".strip())
        return found


def check(tastes: Tastes, estimates: Estimates, tables: Tables, info: MethodInfo, response: Response | None) -> Check:
    """See `Fit.check`."""
    tastes.require_single_choices()
    encoding = tastes.encoding
    sample = sample_of(tables, np.random.default_rng(_SEED))
    effects = tastes.row_effects(tables, encoding.attribute_values(tables))
    if effects is None:
        effects = np.zeros(len(tables.products))
    shocks = unexplained_shocks(tastes, tables) if allows_for_shocks(tastes) else None

    agent, owners = sample.consumer, sample.members
    if isinstance(response, SharedResponse) and response.scoring == "each choice":  # which has tastes of its own
        agent, owners = np.arange(len(agent)), sample.members[agent]
    new_tastes = NewTastes(tastes, estimates, tables, owners, keeps_posteriors=not info.estimates_distribution)
    simulator = Simulator(encoding, tables, sample, agent)
    named = replace(tables, has_product_ids=not ids_are_positions(encoding, tables))
    available = Statistics(encoding, named, sample, has_tastes=info.tastes != "common")
    statistics = list(available)

    def measured(row: Array) -> list[float | Array]:
        choices = Choices(sample, available.product, row)
        return [statistic.measure(choices) for statistic in statistics]

    def batch(generator: np.random.Generator) -> list[list[float | Array]]:
        panels = []
        for drawn in new_tastes.draw(_BATCH, generator):
            by_row = np.array(effects)
            if shocks is not None:
                by_row += generator.normal(0, shocks.spread, shocks.of_row.max() + 1)[shocks.of_row]
            panels.append(measured(simulator.choose(drawn, by_row, generator)))
        return panels

    batches = in_parallel(batch, np.random.default_rng(_SEED).spawn(_PANELS // _BATCH))
    found = _judged(statistics, [measured(sample.row), *(panel for panels in batches for panel in panels)])
    if sample.n_consumers < (everybody := np.count_nonzero(tables.weights)):
        found.table.columns.name = f"{sample.n_consumers:,} of {everybody:,} consumers"
    return found


def _judged(statistics: list[Statistic], panels: list[list[float | Array]]) -> Check:
    """The first panel is the real one.

    All limits lie equally many standard deviations from the simulated mean: as many as keep 95% of the simulated panels
    inside every one of them (Westfall and Young, 1993).
    """
    by_statistic = [np.array(values) for values in zip(*panels, strict=True)]
    is_distance = np.array([values.ndim == 2 for values in by_statistic])
    values = np.column_stack([_distances(values) if values.ndim == 2 else values for values in by_statistic])

    # A statistic that is mostly undefined, or that no panel could change, checks nothing.
    kept = np.isfinite(values[0]) & (np.isfinite(values).mean(axis=0) > 0.5)
    kept[kept] = np.nanmax(values[:, kept], axis=0) - np.nanmin(values[:, kept], axis=0) > _ROUNDING
    if not kept.any():
        raise ModelError("There is nothing to check: that takes product ids, an outside good, or histories.")
    statistics = [statistic for statistic, is_kept in zip(statistics, kept, strict=True) if is_kept]
    observed = values[0, kept]
    simulated = values[1:, kept]
    is_distance = is_distance[kept]

    mean = np.nanmean(simulated, axis=0)
    spread = np.maximum(np.nanstd(simulated, axis=0, ddof=1), _ROUNDING)
    gaps = np.nan_to_num(simulated - mean) / spread
    widest = np.where(is_distance, gaps, np.abs(gaps)).max(axis=1)
    margin = np.quantile(widest, 1 - _LEVEL, method="higher") * spread
    lower = np.where(is_distance, 0.0, mean - margin)
    upper = mean + margin
    passes = (lower <= observed) & (observed <= upper)

    names = pd.Index([statistic.name for statistic in statistics], name="statistic")
    table = pd.DataFrame({"observed": observed, "simulated": mean, "lower": lower, "upper": upper}, names)
    advice = {
        statistic.name: statistic.if_high if is_high else statistic.if_low
        for statistic, is_high, is_passed in zip(statistics, observed > mean, passes, strict=True)
        if not is_passed
    }
    vague = [statistic.name for statistic in statistics if statistic.is_vague and statistic.name in advice]
    if any(text for name, text in advice.items() if name not in vague):
        advice |= dict.fromkeys(vague, "")
    return Check(table.assign(passes=passes), advice)


def _distances(shares: Array) -> Array:
    """By panel: the share of all choices that would have to change, for it to equal the simulated mean."""
    return np.abs(shares - shares[1:].mean(axis=0)).sum(axis=1) / 2
