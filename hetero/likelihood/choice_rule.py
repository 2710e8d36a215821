"""The choice rule: from utilities to probabilities and logsums, with their derivatives.

Arrays may have leading axes of markets, followed by J alternatives and A agents. An alternative whose utility is minus
infinity is not on offer. An outside good has utility zero and no row.

`choose` is the way in. `logit` and `nested_logit` state the rule in plain NumPy, and every fast kernel of the package
is tested against them.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.caching import cached_property
from hetero.compute.compiled import exp, kernel, log


class Nests:
    """`codes` (..., J) are positions in `rho`, and negative for padding.

    A nest's `rho` is the correlation parameter of Berry (1994): zero gives the logit, and one makes its products
    perfect substitutes.
    """

    def __init__(self, codes: Array, rho: Array) -> None:
        self.codes = codes
        self.rho = rho
        self.sharpness = 1 / (1 - rho[codes])
        """(..., J) the factor on utility within the nest."""

    @cached_property
    def members(self) -> Array:
        """(..., nests, J) flags."""
        return 1.0 * (self.codes[..., None, :] == np.arange(len(self.rho))[:, None])

    @cached_property
    def together(self) -> Array:
        """(..., J, J) flags of the pairs that share a nest."""
        return self.codes[..., :, None] == self.codes[..., None, :]

    def totals(self, values: Array) -> Array:
        """(..., J, A) the sums over each alternative's nest."""
        return transposed(self.members) @ (self.members @ values)

    def choice(self, utilities: Array) -> "NestedChoice":
        """`nested_logit` by its kernel, for rows that include any outside good and are all on offer or padding."""
        *markets, n_alternatives, n_agents = utilities.shape
        batch = np.ascontiguousarray(utilities.reshape(-1, n_alternatives, n_agents))
        codes = np.ascontiguousarray(self.codes.reshape(len(batch), n_alternatives))
        probabilities = np.zeros(batch.shape)
        within = np.zeros(batch.shape)
        logsums = np.empty((len(batch), n_agents))
        fill_nested_choice(batch, codes, self.rho, probabilities, within, logsums)
        shape = utilities.shape
        return NestedChoice(self, probabilities.reshape(shape), within.reshape(shape), logsums.reshape(*markets, -1))


class LogitChoice(NamedTuple):
    probabilities: Array  # (..., J, A)
    logsums: Array  # (..., A) the expected utility of the best alternative

    def growth(self, moves: Array) -> Array:
        """(..., J, A) of the log probabilities, when utilities move."""
        return moves - np.einsum("...ja,...ja->...a", moves, self.probabilities)[..., None, :]

    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        """(..., J, J) of the weighted sums of probabilities, in something of k that moves its utility by `slopes`."""
        moved = self.probabilities * slopes
        jacobian = -((self.probabilities * weights[..., None, :]) @ transposed(moved))
        diagonal = np.einsum("...jj->...j", jacobian)  # a view
        diagonal += (moved @ weights[..., None])[..., 0]
        return jacobian


class NestedChoice(NamedTuple):
    nests: Nests
    probabilities: Array  # (..., J, A)
    within: Array  # the same, given the nest
    logsums: Array  # (..., A) the expected utility of the best alternative

    def growth(self, moves: Array) -> Array:
        """See `LogitChoice.growth`."""
        sharpness = self.nests.sharpness[..., None]
        in_nest = self.nests.totals(self.within * moves)
        return sharpness * moves - (sharpness - 1) * in_nest - (self.probabilities * moves).sum(axis=-2, keepdims=True)

    def jacobian(self, weights: Array, slopes: Array | float = 1.0) -> Array:
        """See `LogitChoice.jacobian`."""
        sharpness = self.nests.sharpness[..., None]
        bought = self.probabilities * weights[..., None, :]
        diagonal = (bought * slopes).sum(axis=-1, keepdims=True) * sharpness * np.eye(bought.shape[-2])
        in_nest = (sharpness - 1) * self.nests.together * (bought @ transposed(self.within * slopes))
        return diagonal - in_nest - bought @ transposed(self.probabilities * slopes)

    @property
    def as_rho(self) -> Array:
        """(..., J, A). To first order, a rise in a nest's rho does to choices what this move in its utilities does."""
        return np.log(np.where(self.within > 0, self.within, 1.0))


Choice = LogitChoice | NestedChoice


def choose(utilities: Array, nests: Nests | None = None, *, has_outside: bool = True) -> Choice:
    """What agents with these (..., J, A) utilities choose."""
    if nests is None:
        return logit(utilities, has_outside=has_outside)
    return _nested_logit_by_kernel(utilities, nests, has_outside)


def logit(utilities: Array, *, has_outside: bool = True) -> LogitChoice:
    largest = utilities.max(axis=-2, keepdims=True, initial=0.0 if has_outside else -np.inf)
    odds = np.subtract(utilities, largest, dtype=np.result_type(utilities, 1.0))
    np.exp(odds, out=odds)
    total = odds.sum(axis=-2, keepdims=True)
    if has_outside:
        total = total + np.exp(-largest)
    odds /= total
    return LogitChoice(odds, (largest + np.log(total))[..., 0, :])


def nested_logit(utilities: Array, nests: Nests, *, has_outside: bool = True) -> NestedChoice:
    """A logit within each nest, and then one among the nests' inclusive values."""
    within = np.zeros(utilities.shape)
    inclusive_values = []
    for code, rho in enumerate(nests.rho):
        members = np.where((nests.codes == code)[..., None], utilities / (1 - rho), -np.inf)
        with np.errstate(invalid="ignore"):  # a market may offer nothing of this nest
            in_nest = logit(members, has_outside=False)
        is_empty = members.max(axis=-2) == -np.inf
        within += np.where(is_empty[..., None, :], 0.0, in_nest.probabilities)
        inclusive_values.append(np.where(is_empty, -np.inf, (1 - rho) * in_nest.logsums))
    among_nests = logit(np.stack(inclusive_values, axis=-2), has_outside=has_outside)
    probabilities = within * (transposed(nests.members) @ among_nests.probabilities)
    return NestedChoice(nests, probabilities, within, among_nests.logsums)


def _nested_logit_by_kernel(utilities: Array, nests: Nests, has_outside: bool) -> NestedChoice:
    """The kernel takes the outside good as a last row, alone in its nest, and what is not on offer as padding."""
    *markets, n_alternatives, n_agents = utilities.shape
    codes = np.empty((*markets, n_alternatives + 1), dtype=np.int64)
    codes[..., :-1] = np.where(np.isneginf(utilities[..., 0]), -1, nests.codes)
    codes[..., -1] = len(nests.rho) if has_outside else -1
    with_outside = np.concatenate([utilities, np.zeros((*markets, 1, n_agents))], axis=-2)
    choice = Nests(codes, np.append(nests.rho, 0.0)).choice(with_outside)
    return NestedChoice(nests, choice.probabilities[..., :-1, :], choice.within[..., :-1, :], choice.logsums)


@kernel
def fill_nested_choice(
    utilities: Array, codes: Array, rho: Array, probabilities: Array, within: Array, logsums: Array
) -> None:
    """`nested_logit` in one pass over (T, J, A) utilities. A row whose code is negative is padding, and is left."""
    n_markets, width, n_agents = utilities.shape
    best = np.empty((len(rho), n_agents))
    sums = np.empty((len(rho), n_agents))
    top = np.empty(n_agents)
    total = np.empty(n_agents)
    for t in range(n_markets):
        best[:] = -np.inf
        sums[:] = 0.0
        top[:] = -np.inf
        total[:] = 0.0
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                for i in range(n_agents):
                    best[h, i] = utilities[t, j, i] if utilities[t, j, i] > best[h, i] else best[h, i]
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                sharpness = 1 / (1 - rho[h])
                for i in range(n_agents):
                    within[t, j, i] = exp((utilities[t, j, i] - best[h, i]) * sharpness)
                    sums[h, i] += within[t, j, i]
        # From here on, `best` holds each nest's inclusive value, and then its odds.
        for h in range(len(rho)):
            if sums[h, 0] != 0:
                for i in range(n_agents):
                    best[h, i] += (1 - rho[h]) * log(sums[h, i])
                    top[i] = best[h, i] if best[h, i] > top[i] else top[i]
        for h in range(len(rho)):
            if sums[h, 0] != 0:
                for i in range(n_agents):
                    best[h, i] = exp(best[h, i] - top[i])
                    total[i] += best[h, i]
        for j in range(width):
            h = codes[t, j]
            if h >= 0:
                for i in range(n_agents):
                    within[t, j, i] /= sums[h, i]
                    probabilities[t, j, i] = within[t, j, i] * best[h, i] / total[i]
        for i in range(n_agents):
            logsums[t, i] = top[i] + log(total[i])
