"""The change in surplus when packs differ in size, and utility reads the price of a unit of volume.

A unit of utility is then worth more money in a large pack than in a small one, so no logsum is a sum of money. The
change is the area under the demands for volume: each product's part in the change of the logsum, at its own worth. That
area depends a little on the path. On the one taken here it has a closed form: each nest's odds against the outside good
move in a straight line, and so do its products' odds within it.
"""

import numpy as np
from scipy.special import exprel

from hetero.arrays import Array
from hetero.markets.demand import Choices
from hetero.markets.habit.choices import SettledChoices

_LARGEST_GROWTH = 50.0  # of a nest's log odds. It stands for the infinite one of a nest that appears


def has_one_logsum(before: Choices, after: Choices) -> bool:
    """Whether the change in surplus is simply that of its level."""
    return after is before or (before.has_one_utility_of_money and after.has_one_utility_of_money)


def surplus_after(before: Choices, after: Choices) -> Array:
    """(A,) the earlier surplus plus its change, for each pack that an agent buys at a time."""
    if has_one_logsum(before, after) or np.isnan(after.surplus).any():
        return after.surplus
    if isinstance(before, SettledChoices):
        return _over_later_states(before, after)
    known = [choices.demand.nests.rho for choices in (before, after) if choices.demand.nests is not None]
    rho = max(known, key=len, default=np.zeros(1))  # the logit is one nest with a rho of zero
    sharpness = 1 / (1 - rho.reshape(len(rho), -1))
    share_before, worth_before = _by_nest(before, len(rho))
    share_after, worth_after = _by_nest(after, len(rho))

    # Each nest's odds, over the logarithmic mean of all the odds. Their differences add up to the logsum's change.
    change = after.logsums - before.logsums
    odds_before = share_before / exprel(change)
    odds_after = share_after / exprel(-change)
    with np.errstate(all="ignore"):  # a nest may be empty
        growth = np.nan_to_num(np.log(odds_after / odds_before)).clip(-_LARGEST_GROWTH, _LARGEST_GROWTH)
        moved_within = odds_before * exprel(growth) / (sharpness * exprel(sharpness * growth))
    gains = (odds_after - odds_before) * worth_after + moved_within * (worth_after - worth_before)
    return before.surplus + gains.sum(axis=0)


def _over_later_states(before: SettledChoices, after: Choices) -> Array:
    """In the long run, the change takes place in each state, and then the states move."""
    if not isinstance(after, SettledChoices):  # no product is left
        return after.surplus
    by_state = [surplus_after(before.in_state(state), after.in_state(state)) for state in after.habit.products]
    return (after.steady.states * np.array(by_state)).sum(axis=0)


def _by_nest(choices: Choices, n_nests: int) -> tuple[Array, Array]:
    """(nests, A) their shares, and the money that a unit of utility is worth in their average purchase."""
    nests = choices.demand.nests
    codes = np.zeros(len(choices.prices)) if nests is None else nests.codes
    members = 1.0 * (codes == np.arange(n_nests)[:, None])
    shares = members @ choices.probabilities
    worth = members @ (choices.probabilities / choices.utility_of_money)
    return shares, np.divide(worth, shares, out=np.zeros(shares.shape), where=shares > 0)
