"""From `BLP`'s options to the parameters that are estimated, and any values that they start from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.parameters import SIGNS, Parameters
from hetero.errors import ModelError, listing, suggestion
from hetero.estimators.core.problem import per_random_term
from hetero.model.encoding import Encoding


def specify(
    encoding: Encoding, sigma: Any, pi: Any, correlated: bool, factors: int, distributions: Any, with_size: bool
) -> tuple[Parameters, Array]:
    """With the standardised (columns, K) starts. NaN marks an entry that is free and has none."""
    signs = np.zeros(len(encoding.terms))
    for term, shape in zip(
        encoding.random, per_random_term(encoding, "distributions", distributions, "normal"), strict=True
    ):
        if not isinstance(shape, str) or shape not in SIGNS:
            raise ModelError(f"Method 'blp' has no distribution {shape!r}. {suggestion(shape, SIGNS)}")
        signs[term] = SIGNS[shape]
    if sum([sigma is not None, correlated, factors > 0]) > 1:
        raise ModelError("sigma, correlated and factors each say which covariances are estimated. Give one of them.")
    root = _factor_root(encoding, factors) if factors else _root(encoding, sigma, correlated)
    root = root[:, (root != 0).any(axis=0)]
    by_draw = np.zeros((root.shape[1], len(signs)))
    by_draw[:, encoding.random_as_written] = root.T
    stated = np.vstack([np.where(signs, np.nan, 0.0), _slopes(encoding, pi), by_draw])
    parameters = Parameters(encoding, stated != 0, signs, with_size, factors)
    return parameters, stated * parameters.scale


def _root(encoding: Encoding, sigma: Any, correlated: bool) -> Array:
    """Lower triangular, in the order of the formula `random`."""
    names = [encoding.terms[term] for term in encoding.random_as_written]
    if sigma is None:
        return np.where(np.tri(len(names)) if correlated else np.eye(len(names)), np.nan, 0.0)
    if isinstance(sigma, Mapping | pd.Series):
        spreads = dict(zip(encoding.random_names, per_random_term(encoding, "sigma", dict(sigma), np.nan), strict=True))
        _as_numbers("sigma", list(dict(sigma).values()))
        return np.diag([float(spreads[name]) for name in names])
    if np.ndim(_as_numbers("sigma", sigma)) < 2 and np.size(sigma) == len(names):
        sigma = np.diag(np.atleast_1d(sigma))
    root = _as_matrix("sigma", sigma, names, names)
    if np.triu(root, 1).any():
        raise ModelError("sigma is the lower-triangular root of the tastes' covariance. Put zeros above its diagonal.")
    return root


def _factor_root(encoding: Encoding, factors: int) -> Array:
    """Other random terms are independent. Brand b loads on the first b factors, which fixes the rotation."""
    names = [encoding.terms[term] for term in encoding.random_as_written]
    is_brand = np.array(["[" in name for name in names], dtype=bool)
    families = {name.partition("[")[0] for name in np.array(names)[is_brand]}
    if len(families) != 1:
        raise ModelError("factors needs exactly one categorical among the random terms, such as C(brand).")
    if any(name.partition("[")[0] in families for name in encoding.references):
        raise ModelError(
            "With factors every brand needs a taste of its own, but one is a reference level. Remove 1 from utility, "
            "and any other categorical that serves as a constant."
        )
    if factors > is_brand.sum():
        raise ModelError(f"factors={factors} is more than the {is_brand.sum()} brands. Ask for fewer.")
    loadings = np.zeros((len(names), factors))
    loadings[is_brand] = np.tri(is_brand.sum(), factors)
    return np.where(np.hstack([np.diag(~is_brand), loadings]), np.nan, 0.0)


def _slopes(encoding: Encoding, pi: Any) -> Array:
    """(demographic columns, K)."""
    traits, size = [name for own in encoding.traits for name in own.names], len(encoding.terms)
    term, trait = encoding.coefficient_term[size:], encoding.coefficient_trait[size:] - 1
    slopes, names = np.zeros((len(traits), size)), encoding.coefficient_names[size:]
    slopes[trait, term] = np.nan
    if pi is None:
        return slopes
    if not names:
        raise ModelError("pi holds the slopes of tastes on demographics, and the model has none. Add demographics.")
    if isinstance(pi, Mapping | pd.Series):
        for name, value in pi.items():
            if (key := f"Intercept{name[1:]}" if str(name).startswith("1:") else name) not in names:
                raise ModelError(
                    f"pi names '{name}', which is not an interaction of the model. {suggestion(name, names)}"
                )
            slopes[trait[names.index(key)], term[names.index(key)]] = _as_numbers("pi", [value]).ravel()[0]
        return slopes
    rows, columns = list(dict.fromkeys([*encoding.random_as_written, *np.unique(term)])), list(dict.fromkeys(traits))
    matrix = _as_matrix("pi", pi, [encoding.terms[row] for row in rows], columns).copy()
    for own, position in zip(term, trait, strict=True):
        entry = rows.index(own), columns.index(traits[position])
        slopes[position, own], matrix[entry] = matrix[entry], 0.0
    for row, column in zip(*np.nonzero(matrix), strict=True):
        raise ModelError(
            f"pi is not zero for '{encoding.terms[rows[row]]}:{columns[column]}', which the model's demographics lack. "
            "Add it there, or make it zero."
        )
    return slopes


def _as_numbers(option: str, value: Any) -> Array:
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if not np.isfinite(numbers).all():
        raise ModelError(f"{option} must hold finite numbers, not {value!r}.")
    return numbers


def _as_matrix(option: str, value: Any, rows: list[str], columns: list[str]) -> Array:
    if isinstance(value, pd.DataFrame):
        value = value.rename(index={"1": "Intercept"}, columns={"1": "Intercept"})
        if set(value.index) == set(rows) and set(value.columns) == set(columns):
            value = value.loc[rows, columns]
        elif not isinstance(value.index, pd.RangeIndex):
            value = np.empty(0)
    matrix = _as_numbers(option, value)
    if matrix.ndim < 2 and min(len(rows), len(columns)) == 1 and matrix.size == len(rows) * len(columns):
        matrix = matrix.reshape(len(rows), len(columns))
    if matrix.shape != (len(rows), len(columns)):
        raise ModelError(
            f"{option} needs a row for each of {listing(rows, 20)} and a column for each of {listing(columns, 20)}, in "
            "that order. Or map names to values."
        )
    return matrix
