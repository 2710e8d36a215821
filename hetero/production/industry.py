"""One method on one industry: the checks before, the estimate, and the doubts after."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hetero.arrays import Array
from hetero.errors import (
    ConvergenceWarning,
    DataError,
    HeteroWarning,
    IdentificationWarning,
    ModelError,
    listing,
    setting,
)
from hetero.production.algebra import factors, whitened
from hetero.production.bootstrap import Resampling
from hetero.production.columns import Industry
from hetero.production.methods import ProductionMethod, Tuning
from hetero.production.roots import Solutions, margins
from hetero.production.sample import FirmYears, absorbed

_FEWEST_FIRMS = 10
_ROWS_PER_COEFFICIENT = 3
_WEAK = 10.0  # the usual rule for a first-stage F
_NEAR_ZERO = 0.05
_LITTLE_VARIATION = 0.01
_MANY_DRAWS = 0.05
_FALSE_ROOT = "This may be the false root, at which free inputs take all and states nothing."


@dataclass(frozen=True)
class Estimate:
    """Coefficients are in the data's units."""

    label: object
    number: int  # among the industries, for the bootstrap's seed
    rows: Array
    firms: Array
    n_used: int
    found: Solutions
    chosen: int
    diagnostics: list[dict[str, float]]  # of each solution
    shock: Array
    draws: Array
    failed_draws: int

    @property
    def point(self) -> Array:
        return self.found.points[self.chosen]

    @property
    def converged(self) -> bool:
        return bool(self.found.converged[self.chosen])

    @property
    def n_firms(self) -> int:
        return int(self.firms[-1]) + 1


def is_weak(result: Estimate) -> bool:
    figures = result.diagnostics[result.chosen]
    return figures.get("strength", np.inf) < _WEAK or figures.get("free_variation", 1) < _LITTLE_VARIATION


def require_enough(kind: type[ProductionMethod], sample: FirmYears, tuning: Tuning) -> None:
    rows = sample.with_lags(kind.lags_for(sample))
    size = len(sample.regressors)
    n_firms = np.count_nonzero(np.bincount(sample.firms[rows]))
    needed = _ROWS_PER_COEFFICIENT * (len(factors(size + 1, tuning.degree)) if kind.lags else size + 1)
    if n_firms < _FEWEST_FIRMS or len(rows) < needed:
        which = f" that end {kind.lags_for(sample) + 1} consecutive years" if kind.lags else ""
        way_out = "Check the years, or choose a method that needs fewer" if kind.lags else "Add firms"
        raise DataError(
            f"{kind.title} needs at least {needed} rows{which}, of {_FEWEST_FIRMS} firms. There are {len(rows):,}, of "
            f"{n_firms:,}. {way_out}."
        )


def require_variation(kind: type[ProductionMethod], sample: FirmYears, names: list[str]) -> None:
    """`names` are those of the regressors and any proxy."""
    values = absorbed(sample.values[1:], sample.categories)
    within = (
        absorbed(sample.regressors, np.vstack([sample.firms, sample.categories])) if kind.ignores_firm_levels else ()
    )
    for variables, scope in ((values, ""), (within, " within firms")):
        if len(variables) and len(whitened(np.asarray(variables))[0]) < len(variables):
            first = next(n for n in range(len(variables)) if len(whitened(np.asarray(variables[: n + 1]))[0]) <= n)
            raise DataError(
                f"Column '{names[first]}' does not vary{scope} apart from the other inputs and controls, so "
                f"{kind.title} cannot use it. Leave it out, or choose another."
            )


def estimate(
    kind: type[ProductionMethod], industry: Industry, tuning: Tuning, resampling: Resampling, number: int
) -> Estimate:
    sample = industry.sample
    if tuning.near is not None and len(tuning.near) != sample.n_inputs:
        raise ModelError(f"{setting('near')} needs {sample.n_inputs} elasticities: the free inputs', then the states'.")
    method = kind(sample, tuning)
    found = method.solutions()
    chosen = method.choice(found)
    diagnostics = list(map(method.diagnostics, found.points))
    shock = method.shock
    del method  # its arrays would sit beside those of the draws
    draws = np.empty((0, len(industry.scale)))
    converged = np.empty(0, dtype=bool)
    if found.converged[chosen]:
        draws, converged = resampling.run(kind, sample, tuning, found.points[chosen], number)
    return Estimate(
        label=industry.label,
        number=number,
        rows=industry.rows,
        firms=sample.firms,
        n_used=len(sample.with_lags(kind.lags_for(sample))),
        found=Solutions(found.points / industry.scale, found.objectives, found.converged),
        chosen=chosen,
        diagnostics=diagnostics,
        shock=shock,
        draws=draws / industry.scale,
        failed_draws=int((~converged).sum()),
    )


def doubts(
    kind: type[ProductionMethod], result: Estimate, inputs: list[str], tuning: Tuning
) -> Iterator[tuple[str, HeteroWarning]]:
    """Each with its topic."""
    if not result.converged:
        message = (
            "NOT CONVERGED. No solution of its equations was found, so the figures are no estimates. "
            f"Try another method, or {setting('markov_degree', 1)}."
        )
        yield "no solution", ConvergenceWarning(message)
        return
    found = _doubts_of_instruments(result.diagnostics[result.chosen])
    if kind.lags:
        found |= _doubts_of_root(kind, result.found.points[:, : len(inputs)], result.chosen, inputs, tuning)
    yield from ((topic, IdentificationWarning(message)) for topic, message in found.items())
    if result.failed_draws > _MANY_DRAWS * len(result.draws):
        message = (
            f"{result.failed_draws} of {len(result.draws)} bootstrap draws have no solution near the estimate, and "
            "enter the standard errors where their search stopped. The solution is fragile."
        )
        yield "fragile", ConvergenceWarning(message)


def _doubts_of_instruments(figures: dict[str, float]) -> dict[str, str]:
    found = {}
    if figures.get("strength", np.inf) < _WEAK:
        found["weak"] = (
            f"The instruments are weak (F = {figures['strength']:.1f}, under {_WEAK:g}), so the estimates may be "
            "biased and their intervals too short."
        )
    if figures.get("free_variation", 1) < _LITTLE_VARIATION:
        found["collinear"] = (
            "The state inputs and the proxy all but determine the free inputs, whose elasticities are then not "
            "identified. Use the method 'acf'."
        )
    if figures.get("overidentification_p", 1) < 0.01:
        found["rejected"] = (
            f"The data reject its instruments (Hansen's test: p = {figures['overidentification_p']:.1g}). Productivity "
            "may not be a firm effect plus a linear process, or inputs' growth may depend on the firm effect."
        )
    return found


def _doubts_of_root(
    kind: type[ProductionMethod], elasticities: Array, chosen: int, inputs: list[str], tuning: Tuning
) -> dict[str, str]:
    found = {}
    margin = margins(elasticities)
    if margin[chosen] < _NEAR_ZERO:
        edge = np.array(inputs, dtype=object)[margins(elasticities[chosen, :, None]) < _NEAR_ZERO]
        cause = _FALSE_ROOT if kind.has_false_roots else "The proxy may not reveal productivity as this method assumes."
        found["edge"] = f"The elasticity of {listing(edge)} is not well between 0 and 1. {cause}"
    rivals = [number for number in np.flatnonzero(margin >= _NEAR_ZERO) if number != chosen]
    if kind.has_false_roots and rivals and tuning.near is None:
        points = " and ".join(
            f"({', '.join(f'{elasticity:.2f}' for elasticity in elasticities[rival])})" for rival in rivals[:3]
        )
        advice = setting("near", elasticities[rivals[0]].round(2).tolist())
        found["rivals"] = (
            f"Its equations are also solved by the plausible elasticities {points}. The data do not choose among "
            f"solutions, and the intervals are for one alone. Pick another with {advice}."
        )
    return found
