"""What the proxy methods share: the first stage, and productivity's innovation as a function of the elasticities."""

import math
from functools import cache

import numpy as np

from hetero.arrays import Array
from hetero.production.algebra import centred, chunks, factors, mean_products, monomials, solved, whitened
from hetero.production.roots import Equations
from hetero.production.sample import FirmYears


def first_stage(sample: FirmYears, degree: int, n_linear: int = 0) -> tuple[Array, Array]:
    """Output's fit on a polynomial in regressors and proxy, and the slopes of the first `n_linear`, which stay out."""
    linear = centred(sample.values[1 : 1 + n_linear])
    flexible = whitened(sample.values[1 + n_linear :])[0]

    def variables(rows: slice) -> Array:
        return np.concatenate([linear[:, rows], monomials(flexible[:, rows], degree), sample.values[:1, rows]])

    products = mean_products(variables, len(sample.output))
    coefficients = solved(products[:-1, :-1], products[:-1, -1])
    fitted = np.concatenate([coefficients @ variables(rows)[:-1] for rows in chunks(len(sample.output))])
    return fitted, coefficients[:n_linear]


def directions(points: Array) -> Array:
    """The weights that turn expected output and the regressors into productivity."""
    return np.concatenate([np.ones_like(points[..., :1]), -points], axis=-1)


@cache
def _expansion(variables: int, degree: int) -> Array:
    """By power and monomial, the multinomial coefficients of a weighted sum's powers."""
    table = np.zeros((degree + 1, len(factors(variables, degree))))
    for column, monomial in enumerate(factors(variables, degree)):
        counts = np.bincount(monomial, minlength=2)[1:]
        table[counts.sum(), column] = math.factorial(counts.sum()) / math.prod(map(math.factorial, counts))
    return table


class Innovation:
    """Productivity, less its fit on a polynomial in last year's.

    Every power of last year's productivity is a weighted sum of the same monomials. So one matrix of mean products
    serves for all elasticities, and the search never returns to the rows.
    """

    def __init__(self, now: Array, before: Array, others: Array, degree: int) -> None:
        """`now` and `before` hold expected output and the regressors. `others` will be set against the innovation."""
        lagged, self._loadings = whitened(before)
        now = centred(now)
        self.products = mean_products(
            lambda rows: np.concatenate([monomials(lagged[:, rows], degree), now[:, rows], others[:, rows]]),
            now.shape[1],
        )
        self._expansion = _expansion(len(lagged), degree)

    def equations(self, against: Array, offset: Array) -> Equations:
        """The innovation's weights on the monomials and on `now`, times `against`, plus `offset`."""
        size = self._expansion.shape[1]
        products = self.products[:size, : size + len(self._loadings)]
        return Equations(_residuals, (self._loadings, products, against, offset[None], self._expansion))


def _residuals(points: Array, loadings: Array, products: Array, against: Array, offset: Array, table: Array) -> Array:
    """Points are samples by nudges by coefficients. The rest have a first axis of samples too."""
    count, size = table.shape[1:]
    current = directions(points)
    lagged = current @ loadings
    lagged /= np.sqrt((lagged**2).sum(axis=2, keepdims=True))
    powers = table[0] * monomials(lagged.T, count - 1).T[:, :, None]
    crossed = (powers.reshape(len(points), -1, size) @ products).reshape(*powers.shape[:3], -1)
    normal = crossed[..., :size] @ powers.swapaxes(2, 3) + 1e-13 * np.eye(count)
    fit = np.linalg.solve(normal, crossed[..., size:] @ current[..., None])
    return np.concatenate([-(fit * powers).sum(axis=2), current], axis=2) @ against + offset
