"""The share equations of markets with many products and agents, whose Jacobians are worth factoring one by one."""

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.threads import in_pieces
from hetero.share_inversion.blocks import Blocks
from hetero.share_inversion.equations import Prediction

WIDE = 40  # products, and agents


class WidePrediction(Prediction):
    """For one profile. Each market's products follow its outside good."""

    @cached_property
    def blocks(self) -> Blocks:
        return _FactoredBlocks(self)


class _FactoredBlocks(Blocks):
    def __init__(self, state: Prediction) -> None:
        self.are_exact = True
        self._rows_of = [slice(1, 1 + size) for size in state.inside.sum(axis=1)]
        self._scale = np.divide(1.0, np.sqrt(state.counts), out=np.zeros(state.inside.shape), where=state.inside)
        by_product = self._scale * state.market.odds
        mass = state.mass[:, 0]
        by_agent = np.sqrt(np.abs(mass)) * state.market.reciprocals[:, 0]

        def factored(market: int) -> tuple[Array, Array]:
            rows = self._rows_of[market]
            columns = state.factors.by_type[market, rows] * by_agent[market]
            scale = by_product[market, rows]
            gram = columns @ (columns * np.sign(mass[market]) if mass[market].min() < 0 else columns).T
            return dgetrf((1 + 1e-13) * np.eye(len(gram)) - gram * scale * scale[:, None])[:2]

        self._factors = in_pieces(factored, len(mass), state.factors.by_type[0].size)

    def solve_each(self, counts: Array) -> Array:
        scaled = self._scale[:, :, None] * counts
        solved = np.zeros(counts.shape)
        for market, (rows, factors) in enumerate(zip(self._rows_of, self._factors, strict=True)):
            solved[market, rows] = dgetrs(*factors, scaled[market, rows])[0]
        return self._scale[:, :, None] * solved
