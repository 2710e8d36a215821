"""The model's side of penetration data (Albuquerque and Bronnenberg, appendix B).

A set of brands is the number whose bits flag them. The chance of buying only within a set is a product over periods,
and inclusion and exclusion turn those into the chance of buying exactly a set. Every moment is linear in them.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.blp.agents import PaddedAgents
from hetero.blp.demand import Shares
from hetero.blp.moments.expressions import Scene
from hetero.blp.moments.surveys import Penetration
from hetero.errors import HeteroWarning, IdentificationWarning, ModelError, listing, suggestion
from hetero.files.columns import identifiers, positions_in, require_columns
from hetero.markets.ids import as_index
from hetero.model.identification import redundant

MOST_BRANDS = 12
_REDRAWS = 200
_NUMBERS_AT_ONCE = 2_000_000
_FINEST = 1e-5  # share of households, below which no weighting tells moments apart
_BY_REDRAWS = (
    "Redrawn demand shocks leave out the sampling error of the penetration data. Unless those cover everyone, they get "
    "far too much weight, and the standard errors are too small. State households."
)


def exact_sets(within: Array, *, adjoint: bool = False) -> Array:
    """(..., sets) from the chances of staying within each set to those of buying all of it and nothing else."""
    exact = within.astype(float)
    smaller, larger = (1, 0) if adjoint else (0, 1)
    for bit in range(within.shape[-1].bit_length() - 1):
        halves = exact.reshape(*within.shape[:-1], -1, 2, 2**bit)
        halves[..., larger, :] -= halves[..., smaller, :]
    return exact


class _Reported(NamedTuple):
    share: float  # of households
    sets: Array  # nonzero for the sets of brands whose buyers count toward it


class PurchaseSets:
    """See `MomentBlock`."""

    sample_size = np.inf

    def __init__(self, stated: Penetration, scene: Scene, agents: PaddedAgents, seed: int) -> None:
        self._stated = stated
        self._markets = scene.markets
        self._seed = seed
        for by_market in (agents.columns[scene.markets], agents.weights[scene.markets]):
            if not np.allclose(by_market, by_market[0], 1e-9, 1e-12):
                raise ModelError(
                    "Penetration follows the same households through its markets, but the agents differ between them. "
                    "Give agents without a column 'market', or one Penetration for each city's markets."
                )
        require_columns(scene.tables.products, "products", stated.by)
        surveyed = np.isin(scene.rows.market, scene.markets)
        codes, brands = identifiers(scene.tables.products[stated.by][surveyed])
        if len(brands) > MOST_BRANDS:
            raise ModelError(
                f"Penetration can follow {MOST_BRANDS} brands, and column '{stated.by}' has {len(brands)}. Pool the "
                "small ones in another column, and name it with by."
            )
        brand = np.zeros(len(surveyed))
        brand[surveyed] = 1 + codes
        self._members = 1.0 * (scene.rows.padded(brand)[scene.markets, None] == np.arange(len(brands) + 1)[:, None])
        bits = np.arange(2 ** len(brands))[:, None] >> np.arange(len(brands)) & 1
        self._sets = np.column_stack([np.ones(len(bits)), bits])  # the outside good is in all

        found: dict[str, _Reported] = {}
        if stated.category is not None:
            found["penetration: category"] = _Reported(stated.category, bits.sum(axis=1) > 0)
        named = dict(stated.brands or {})
        for (label, share), position in zip(named.items(), positions_in(brands, as_index(named)), strict=True):
            if position < 0:
                raise ModelError(f"Penetration names '{label}', which is no {stated.by}. {suggestion(label, brands)}")
            found[f"penetration: {label}"] = _Reported(share, bits[:, position])
        if len(stated.set_sizes or ()) > len(brands) + 1:
            raise ModelError(f"set_sizes goes beyond the {len(brands)} brands of column '{stated.by}'. Shorten it.")
        for size, share in enumerate(stated.set_sizes or ()):
            found[f"set size: {size}"] = _Reported(share, bits.sum(axis=1) == size)
        features = np.array([moment.sets for moment in found.values()], dtype=float)
        implied = redundant(np.atleast_2d(np.cov(features)), list(range(len(features))))
        kept = [position for position in range(len(found)) if position not in implied]
        self.names = [list(found)[position] for position in kept]
        self._features = features[kept]
        self.observed = np.array([float(found[name].share) for name in self.names])
        self.notes: list[str] = []
        self.warnings: list[HeteroWarning] = [IdentificationWarning(_BY_REDRAWS)] if stated.households is None else []
        if implied:
            left_out = listing(list(found)[position] for position in implied)
            self.notes.append(f"The other moments imply {left_out}, left out here.")
        coefficients = exact_sets(self._features, adjoint=True)
        self._needed = np.flatnonzero(coefficients.any(axis=0))
        self._coefficients = coefficients[:, self._needed]

    def _pieces(self, shares: Shares, sets: Array) -> list[Array]:
        numbers = len(sets) * len(self._markets) * shares.probabilities.shape[2]
        return np.array_split(np.arange(len(sets)), min(-(-numbers // _NUMBERS_AT_ONCE), len(sets)))

    def _within(self, by_brand: Array, sets: Array) -> tuple[Array, Array]:
        """(T, sets, A) the chance of one choice within each set, and (sets, A) that of all choices."""
        once = np.maximum(self._sets[sets] @ by_brand, 1e-300)
        return once, once.prod(axis=0) ** self._stated.occasions

    def _population(self, shares: Shares, sets: Array) -> Array:
        by_brand = self._members @ shares.probabilities[self._markets]
        weights = shares.demand.agents.weights
        parts = (self._within(by_brand, sets[piece])[1] for piece in self._pieces(shares, sets))
        return np.concatenate([part @ weights[self._markets[0]] for part in parts])

    def predicted(self, shares: Shares) -> tuple[Array, Array]:
        by_brand = self._members @ shares.probabilities[self._markets]
        weights = shares.demand.agents.weights
        values = np.zeros(len(self.names))
        slopes = np.zeros((len(self.names), *by_brand.shape))
        for piece in self._pieces(shares, self._needed):
            sets = self._needed[piece]
            coefficients = self._coefficients[:, piece]
            once, always = self._within(by_brand, sets)
            values += coefficients @ always @ weights[self._markets[0]]
            slopes += (coefficients[:, None] * self._sets[sets].T)[:, None] @ (self._stated.occasions * always / once)
        return values, np.array(
            [shares.chain(transposed(self._members) @ of_moment, self._markets) for of_moment in slopes]
        )

    def covariance(self, shares: Shares, residuals: Array | None) -> Array:
        households = self._stated.households
        if residuals is None:  # far from the estimates, the model's own shares may be vanishingly small
            size = households or 1000
            return np.diag((self.observed * (1 - self.observed) + 1 / size) / size)
        redrawn = self._from_redraws(shares, residuals) if self._stated.redraw_shocks else 0.0
        if households is None:
            return redrawn + _FINEST**2 * np.eye(len(self.names))
        chances = np.maximum(exact_sets(self._population(shares, np.arange(len(self._sets)))), 0.0)
        centred = self._features - (self._features @ chances)[:, None]
        # One household more or less is as fine as a survey can tell.
        return redrawn + ((centred * chances) @ centred.T + np.eye(len(centred)) / households) / households

    def _from_redraws(self, shares: Shares, residuals: Array) -> Array:
        generator = np.random.default_rng(self._seed)
        rows = shares.demand.rows
        values = []
        for _ in range(_REDRAWS):
            change = rows.padded(generator.choice(residuals, len(residuals)) - residuals)
            redrawn = shares.with_mean_utilities(shares.mean_utilities + change)
            values.append(self._coefficients @ self._population(redrawn, self._needed))
        return np.atleast_2d(np.cov(np.transpose(values)))
