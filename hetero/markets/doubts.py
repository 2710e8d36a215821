"""What can make a market's numbers wrong or undefined, in words."""

import numpy as np

from hetero.compute.threads import in_parallel
from hetero.errors import DataWarning, HeteroWarning, IdentificationWarning, listing, percent, setting
from hetero.markets.economy import Economy
from hetero.markets.population import Population, Sampling
from hetero.markets.surplus import surplus_after

SIGN_REMEDY = (
    "Keep a random price coefficient negative with Model(bounds={'price': (None, -0.1)}), in your own units, and put "
    "no demographics on price."
)
_NEAR_ZERO = 0.2  # of the mean price coefficient
_DOMINANT = 0.5
_SAME_PRICE = 1e-6
_ENOUGH_CONSUMERS = 300


def at_zero(share: float) -> str:
    return (
        f"{percent(share)} of the consumers have a price coefficient at its bound of zero, and would pay any amount. "
        "Move that bound away from zero."
    )


def why_no_surplus(economies: list[Economy]) -> str:
    """Empty if surplus is defined."""
    with np.errstate(all="ignore"):
        if not all(economy.choices.is_linear_in_price for economy in economies):
            return (
                "Surplus in money is undefined, because utility is not linear in price with one slope for all "
                "products. Let price enter as a term of its own only."
            )
    if share := max(economy.demand.share_at_zero for economy in economies):
        return f"Surplus is undefined, because {at_zero(share)}"
    if share := max(economy.choices.upward_share for economy in economies):
        return (
            f"Surplus is undefined, because {percent(share)} of the consumers have a price coefficient of zero or "
            f"more. Firms could also charge them any price, so an equilibrium is at best a local one. {SIGN_REMEDY}"
        )
    return ""


def _somewhere(economies: list[Economy], flags: list[np.ndarray]) -> str:
    """Names the flagged products, and the market if there is just one."""
    hit = [(economy, flagged) for economy, flagged in zip(economies, flags, strict=True) if flagged.any()]
    if len(hit) < 2:
        return "".join(economy.named(flagged) for economy, flagged in hit)
    products = dict.fromkeys(label for economy, flagged in hit for label in economy.demand.labels[flagged])
    return f"product {listing(products)} in {len(hit)} markets"


def cost_doubts(observed: list[Economy], settled: list[Economy]) -> list[HeteroWarning]:
    """Either costs were inferred from the observed prices, or prices were solved for at given costs."""
    if observed[0].costs is None:
        return _inferred_cost_doubts(settled)
    doubts = optimum_doubts(settled, "earlier")
    pairs = zip(settled, observed, strict=True)
    move = max(np.abs(new.prices - old.prices).max() / np.abs(old.prices).mean() for new, old in pairs)
    if move > _SAME_PRICE:
        doubts.append(
            DataWarning(
                f"At the given costs, equilibrium prices differ from the observed ones by up to {move:.1%} "
                "of the mean price. Changes are measured from that equilibrium, not from the observed prices."
            )
        )
    return doubts


def _inferred_cost_doubts(economies: list[Economy]) -> list[HeteroWarning]:
    doubts: list[HeteroWarning] = []
    if found := _somewhere(economies, [np.asarray(economy.costs) < 0 for economy in economies]):
        doubts.append(
            IdentificationWarning(
                f"The implied marginal cost is negative for {found}: demand is too inelastic for Bertrand pricing to "
                "explain those prices. Instrument price, check the firm ids, or give costs."
            )
        )
    if found := _somewhere(economies, [economy.prices < economy.costs for economy in economies]):
        doubts.append(IdentificationWarning(f"The implied marginal cost is above the price for {found}."))
    return doubts + optimum_doubts(economies, "observed")


def optimum_doubts(economies: list[Economy], which: str) -> list[HeteroWarning]:
    found = _somewhere(economies, in_parallel(Economy.not_at_a_maximum, economies))
    message = (
        f"The {which} prices of {found} meet the first-order conditions but do not maximise their firm's profit, so "
        "they are at best a local equilibrium. Bound the price coefficient further from zero, or give costs."
    )
    return [IdentificationWarning(message)] if found else []


def surplus_doubts(before: list[Economy], after: list[Economy]) -> list[HeteroWarning]:
    if reason := why_no_surplus(before + after):
        return [IdentificationWarning(reason)]
    weights = np.concatenate([economy.demand.weights for economy in before])
    slopes = np.concatenate([economy.choices.slopes[0] for economy in before])
    levels = np.array([np.concatenate([economy.choices.surplus for economy in side]) for side in (before, after)])
    # Without an outside good the levels are arbitrary, so the change is examined.
    sizes = weights * np.abs(levels if before[0].demand.has_outside else np.diff(levels, axis=0))
    few = slopes > _NEAR_ZERO * np.average(slopes, weights=weights)
    if not (sizes[:, few].sum(axis=1) > _DOMINANT * sizes.sum(axis=1)).any():
        return []
    message = (
        f"Most of the surplus belongs to the {percent(weights[few].sum() / weights.sum())} of consumers whose price "
        "coefficient is under a fifth of the mean, so the results depend on the tail of the distribution or on its "
        "bound. Try other bounds."
    )
    return [IdentificationWarning(message)]


def _defies_the_offer(before: Economy, after: Economy) -> bool:
    """Whether surplus rises though no product has come or got cheaper, or falls though none has gone or got dearer."""
    earlier = before.demand.labels.get_indexer(after.demand.labels)
    stays = earlier >= 0
    if after.has_other_attributes:  # which may be better for some and worse for others
        return False
    rises = (after.prices[stays] - before.prices[earlier[stays]]) / np.abs(before.prices).mean()
    is_better = not stays.all() or (rises < -_SAME_PRICE).any()
    is_worse = stays.sum() < len(before.prices) or (rises > _SAME_PRICE).any()
    if is_better == is_worse:
        return False
    change = (surplus_after(before.choices, after.choices) - before.choices.surplus) @ before.demand.weights
    return bool(change > 0 if is_worse else change < 0)


def habit_doubts(before: list[Economy], after: list[Economy]) -> list[HeteroWarning]:
    if not before[0].demand.is_settled or not any(map(_defies_the_offer, before, after)):
        return []
    message = (
        "Long-run surplus moves against the change in what is on offer. It counts the utility of repeating a purchase, "
        "and consumers who do not look ahead repeat more often when they have fewer good choices. Do not read it as "
        f"their gain or loss: see the change in prices and purchases, or use {setting('horizon', 'short')}."
    )
    return [IdentificationWarning(message)]


def coverage_doubts(population: Population) -> list[HeteroWarning]:
    """Judged by the sample's size, since the samples that miss are those whose influences look tame."""
    consumers = len(population.consumers)
    sampling = population.sampling and population.sampling()
    is_sample = isinstance(sampling, Sampling) and sampling.is_sample
    is_mixture = population.weights.nnz > consumers  # methods that assign groups have a mark of their own
    if not (is_sample and population.matches_shares and is_mixture and consumers < _ENOUGH_CONSUMERS):
        return []
    message = (
        "The intervals of the percentages can be too narrow: with instruments, they rest on the spread of tastes "
        f"among only {consumers} consumers. In a simulation with 100, 95% intervals covered in 91%. Doubt the end "
        "that shows the greater harm."
    )
    return [IdentificationWarning(message)]
