"""What the estimates of the nests and of the scale give reason to say."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hetero.errors import ConvergenceWarning, HeteroWarning, IdentificationWarning, listing, setting
from hetero.model.encoding import Encoding
from hetero.model.nesting import LARGEST_RHO

_AT_BOUND = 1e-6
_VAGUE_RHO = 0.25  # a standard error with which the interval spans all of rho's range


def rule_doubts(encoding: Encoding, coefficients: pd.DataFrame) -> list[HeteroWarning]:
    """`coefficients` has a row for each of the Q."""
    is_estimated = ~encoding.is_utility & np.isnan(encoding.fixed_values)
    is_estimated[encoding.first_terms] = False  # which serve only occasions before a first purchase
    is_rho = np.isin(np.arange(len(coefficients)), encoding.rhos)
    messages = []
    for name, row in coefficients[is_estimated & is_rho].iterrows():
        if message := _doubt_of_rho(str(name), row["estimate"], row["std_error"]):
            messages.append(message)
    is_open = is_estimated & ~is_rho & np.isinf(coefficients["std_error"])
    if is_open.any():
        messages.append(
            f"{listing(coefficients.index[is_open])} is not identified. Some coefficient must be the same on both "
            "sides of it: remove interactions with its column from utility, or the term from the scale."
        )
    return [IdentificationWarning(message) for message in messages]


def _doubt_of_rho(name: str, estimate: float, error: float) -> str:
    if error > _VAGUE_RHO:
        return (
            f"'{name}' is not identified: these data allow about any value from 0 to 1, and substitution depends on "
            "it. It takes prices or assortments that vary within the nest from one occasion to another. Try wider "
            f"nests, or several values, as in {setting('fixed', {name: 0.5})}."
        )
    if estimate < _AT_BOUND:
        return (
            f"'{name}' is at its bound of 0, where intervals are only approximate. These products are no closer "
            "substitutes than the logit makes them. Remove the nests, or try others."
        )
    if estimate > LARGEST_RHO - _AT_BOUND:
        return (
            f"'{name}' is at its bound of {LARGEST_RHO}, where intervals are only approximate. What is on offer in the "
            "nest hardly changes how often it is chosen, so substitution out of it, and with that a merger's effect, "
            f"comes from the bound. Try other nests, or several values, as in {setting('fixed', {name: 0.9})}."
        )
    return ""


def unbounded_scale(names: Iterable[str]) -> HeteroWarning:
    return ConvergenceWarning(
        f"{listing(names)} has no finite estimate: some of these choices follow utility perfectly, or not at all. Pool "
        "them with others in the scale's formula."
    )
