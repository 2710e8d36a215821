"""What this data gives reason to say about GMM estimates."""

import numpy as np
import pandas as pd

from hetero.blp.inference import Inference
from hetero.blp.search import GMMSearch
from hetero.blp.setting import Setting
from hetero.blp.supply import stated_ownership
from hetero.data.positions import OWNERSHIP
from hetero.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DataError,
    DataWarning,
    HeteroWarning,
    IdentificationWarning,
    listing,
)
from hetero.likelihood.maximize import Optimum
from hetero.model.nesting import LARGEST_RHO

_MUCH_ABSORBED = 0.85
_MANY_FLOORED = 0.1
_WEAK = 10.0  # first-stage F
_WIDEST_RHO = 0.9999
_FAR = 3.0  # standard errors
_AS_GOOD = 3.84  # the 5% point of a chi-squared
_FEWEST_SAMPLED = 20  # agents in a market; fewer of equal weight are more likely groups than draws
_TRIAL_RESAMPLES = 10  # each costs a step of the search
_WIDER = 0.15  # at which a 95% interval covers in 91%


def doubts_about(
    search: GMMSearch, inference: Inference, optimum: Optimum, estimate_tables: dict[str, pd.DataFrame]
) -> list[HeteroWarning]:
    parameters = search.setting.parameters
    failure = inference.criterion.failure
    doubts = list[HeteroWarning]()
    if not optimum.converged or (optimum.runaway & ~inference.is_idle).any():
        remedy = "Raise max_iterations or starts, state sigma and pi, add moments, or simplify the model."
        doubts.append(
            ConvergenceWarning(
                "The search stopped before it reached an optimum, so these are not estimates. "
                + (remedy if failure is None else f"{search.describe(failure)} {remedy}")
            )
        )
    if not inference.is_determined:
        doubts.append(_undetermined(estimate_tables, parameters.names[parameters.rhos]))
    if len(inference.at_zero):
        terms = np.array(parameters.encoding.terms)[parameters.term[inference.at_zero]]
        doubts.append(
            IdentificationWarning(
                f"The independent spread of {listing(terms)} "
                "is estimated at zero, the edge of its range, where standard errors are only a rough guide. The "
                "taste may not vary, or the moments may say little about it."
            )
        )
    far = [rival for rival in search.rivals if inference.distance(rival) > _FAR]
    if close := [rival for rival in far if inference.misfit(rival) < inference.misfit(inference.parameters) + _AS_GOOD]:
        doubts.append(
            IdentificationWarning(
                f"Another minimum fits about as well, and lies {max(map(inference.distance, close)):.0f} standard "
                "errors away, so the intervals are too narrow. Add instruments or moments, or estimate less."
            )
        )
    if (shrinkage := search.step.shrinkage) < _MUCH_ABSORBED:
        doubts.append(
            IdentificationWarning(
                f"The fixed effects use up {1 - shrinkage:.0%} of the shares, so standard errors are about "
                f"{1 - np.sqrt(shrinkage):.0%} too small, and the J test rejects too often. "
                "Cluster by the absorbed groups."
            )
        )
    if parameters.draws is not None:
        doubts.append(
            DataWarning(
                "The agents' nodes are not standard normal. Means and spreads use their actual mean and covariance, "
                "and otherwise treat them as normal; markets use them as they are."
            )
        )
    if parameters.encoding.model.bounds is not None:
        message = "Method 'blp' ignores the model's bounds. To keep a taste's sign, make its distribution lognormal."
        doubts.append(IdentificationWarning(message))
    doubts += _unused_columns(search.setting) + _weak_for_rho(inference)
    return doubts + _at_bounds(inference, optimum) + _about_costs(inference)


def sampled_agent_doubts(inference: Inference) -> list[HeteroWarning]:
    """A precise survey shows up the agents' own sampling error. Only the user knows whether they are a sample."""
    criterion = inference.criterion
    setting = criterion.setting
    if criterion.plan.resamples or not criterion.blocks or setting.observed.are_own or not inference.is_determined:
        return []
    by_market = pd.Series(setting.occasions).groupby(setting.visits.market)
    if by_market.size().min() < _FEWEST_SAMPLED or (by_market.nunique() > 1).any():
        return []
    widening = inference.widening_by_agents(_TRIAL_RESAMPLES)
    if not (affected := widening > _WIDER).any():
        return []
    names = np.array(setting.parameters.names)[affected]
    message = (
        f"If the agents are a random sample, the standard errors of {listing(names)} leave out their sampling error, "
        f"which adds up to about {round(widening[affected].max(), 1):.0%}. Then give BLP resamples=100, or more agents."
    )
    return [ApproximationWarning(message)]


def _unused_columns(setting: Setting) -> list[HeteroWarning]:
    """Those that PyBLP would use without being asked."""
    model = setting.encoding.model
    products = setting.tables.products
    doubts = list[HeteroWarning]()
    if "nesting_ids" in products and model.nests is None:
        message = "PyBLP would nest by column 'nesting_ids', and this model has no nests. To do so, name it in nests."
        doubts.append(DataWarning(message))
    first = next((name for name in ("demand_instruments0", "demand_instruments") if name in products), None)
    if first is not None and model.instruments is None:
        message = (
            f"PyBLP would instrument price with column '{first}', and this model takes price as exogenous. To use "
            f"it, give the model its price and instruments='{first.replace('0', '*')}'."
        )
        doubts.append(DataWarning(message))
    try:
        stated_ownership(setting.tables)
    except DataError as error:
        doubts.append(DataWarning(f"Markets go by 'firm', and not by the columns {OWNERSHIP}0, ... {error}"))
    return doubts


def _undetermined(estimate_tables: dict[str, pd.DataFrame], rho_names: list[str]) -> HeteroWarning:
    coefficients = estimate_tables["coefficients"]
    parameters = estimate_tables["parameters"]
    terms = list(coefficients.index[np.isinf(coefficients[["std_error", "spread_std_error"]]).any(axis=1)])
    rows = list(parameters.index[np.isinf(parameters["std_error"])])
    subjects = [f"the mean, slope or spread of {listing(terms)}"] if terms else []
    subjects += [listing(rows)] if rows else []
    message = f"The moments do not determine {', nor '.join(subjects)}, whose standard error is infinite."
    if set(rows) & set(rho_names):
        message += " rho needs an instrument that moves shares within nests, in a way that no fixed effect absorbs."
    else:
        message += " Shares identify a spread only if choice sets differ between markets, and a slope only if"
        message += " demographics do."
    return IdentificationWarning(f"{message} Add micro moments, or leave it out of the model.")


def _weak_for_rho(inference: Inference) -> list[HeteroWarning]:
    """The log share within the nest is an endogenous regressor. This is its F given price, if nothing else helps."""
    criterion = inference.criterion
    step = inference.criterion.step
    parameters = criterion.setting.parameters
    doubts = list[HeteroWarning]()
    if parameters.nesting is None or criterion.blocks or criterion.supply is not None:
        return doubts
    terms = step.within(criterion.setting.terms[step.rows])[:, criterion.linear]
    n_rows, n_instruments = step.basis.shape
    for position in range(parameters.size)[parameters.rhos]:
        if parameters.is_pinned[position] or inference.is_idle[position]:
            continue
        regressor = step.within(inference.gaps.utility_slopes[step.rows, position, None])[:, 0]
        regressor = regressor - terms @ np.linalg.lstsq(step.basis.T @ terms, step.basis.T @ regressor, rcond=None)[0]
        explained = step.basis @ (step.basis.T @ regressor)
        signal = explained @ explained / (n_instruments - terms.shape[1])
        noise = ((regressor - explained) ** 2).sum() / (step.shrinkage * n_rows - n_instruments)
        if signal < _WEAK * noise:
            message = (
                f"The instruments are weak for '{parameters.names[position]}': the first-stage F is "
                f"{signal / noise:.1f}, below {_WEAK:.0f}. Its estimate leans toward least squares, and its interval "
                "cannot be trusted. Use fewer, which move shares within nests, such as the nest's number of products."
            )
            doubts.append(IdentificationWarning(message))
    return doubts


def _at_bounds(inference: Inference, optimum: Optimum) -> list[HeteroWarning]:
    parameters = inference.criterion.setting.parameters
    doubts = list[HeteroWarning]()
    held = np.setdiff1d(np.flatnonzero(optimum.held & ~parameters.is_pinned), inference.at_zero)
    for position in held:
        name = parameters.names[position]
        value = optimum.parameters[position] / parameters.units[position]
        message = f"The estimate of '{name}' rests on its bound of {value:g}, where standard errors do not hold."
        if name in parameters.names[parameters.rhos]:
            message += _beyond_the_bound(name, value, inference.unbounded()[position])
        doubts.append(IdentificationWarning(message))
    return doubts


def _beyond_the_bound(name: str, bound: float, wanted: float) -> str:
    if bound > 0 and 0 <= wanted < _WIDEST_RHO:
        wider = {name: (0, _WIDEST_RHO)}
        return f" The moments call for about {wanted:.4g}. To allow that, give BLP bounds={wider}."
    if 0 < bound < LARGEST_RHO:  # a user's bound is too far from either end to tell what lies there
        return " Widen it."
    return (
        " The moments call for a nesting parameter outside the range from 0 to 1, in which the model agrees with "
        "utility maximisation. Try other nests, or instruments that move shares within them."
    )


def _about_costs(inference: Inference) -> list[HeteroWarning]:
    supply = inference.criterion.supply
    costs = inference.gaps.costs
    doubts = list[HeteroWarning]()
    if supply is None or costs is None:
        return doubts
    if (low := costs.levels <= (supply.floor if supply.in_logs else 0.0)).any():
        tables = inference.criterion.setting.tables
        rows = inference.criterion.setting.rows
        effect = ""
        alternative = ""
        if supply.in_logs:
            effect = f", so their logarithm is taken of {supply.floor:.2g}, which distorts every estimate"
            alternative = ", or use linear costs"
        doubts.append(
            IdentificationWarning(
                f"{low.sum():,} of the {len(low):,} implied marginal costs are negative or nil, in market "
                f"{listing(tables.markets[np.unique(rows.market[low])])}{effect}. Demand is too inelastic for those "
                f"prices. Check the firm ids and the instruments{alternative}."
            )
        )
    with_data = inference.criterion.step.rows[supply.regression.has_data]
    if supply.in_logs and low[with_data].mean() > _MANY_FLOORED:
        message = "Costs on that floor fit any regression, so these are not estimates. Start from a steeper demand."
        doubts.append(ConvergenceWarning(message))
    if (high := costs.levels > supply.prices).any():
        doubts.append(
            IdentificationWarning(
                f"{high.sum():,} of the {len(high):,} implied marginal costs are above the price, as when demand rises "
                "with price. Try other start values or instruments."
            )
        )
    if supply.regression.n_excluded == len(supply.regression.endogenous):
        doubts.append(
            IdentificationWarning(
                "There are too few cost instruments for the firms' pricing to say anything about demand, so the supply "
                "side only describes the implied costs. List shifters of markups in cost_instruments."
            )
        )
    if not supply.regression.has_constant:
        message = (
            "The formula of costs has no constant, so their mere level moves the estimates of demand. Add 1 to it."
        )
        doubts.append(IdentificationWarning(message))
    if (lacking := ~supply.regression.has_data).any():
        setting = inference.criterion.setting
        markets = setting.tables.markets[np.unique(setting.rows.market[inference.criterion.step.rows[lacking]])]
        doubts.append(
            DataWarning(
                f"A column of the costs is missing in {lacking.sum():,} of the {len(lacking):,} product-markets "
                f"(market {listing(markets)}), which add nothing to the supply side's moments. Demand uses them all."
            )
        )
    if supply.regression.reads_quantities:
        doubts.append(
            IdentificationWarning(
                f"Marginal cost depends on {listing(supply.regression.reads_quantities)}, but counterfactuals hold "
                "each product's at its observed level."
            )
        )
    return doubts
