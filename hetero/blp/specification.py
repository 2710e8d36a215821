"""From `BLP`'s options to the parameters that are estimated, and any values that they start from."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents import pair_values
from hetero.blp.parameters import SIGNS, Parameters
from hetero.data.tables import Tables
from hetero.errors import ModelError, listing, suggestion
from hetero.model.encoding import Encoding
from hetero.model.model import product_demographics
from hetero.model.nesting import LARGEST_RHO, Nesting
from hetero.model.term_options import per_random_term

_PLAIN_RHO = 0.5
_PLAIN_SIZE = 1.0  # log odds of buying nothing


class TasteOptions(Protocol):
    """The options of `BLP` that say which parameters there are."""

    @property
    def sigma(self) -> Any: ...
    @property
    def pi(self) -> Any: ...
    @property
    def beta(self) -> Any: ...
    @property
    def rho(self) -> Any: ...
    @property
    def correlated(self) -> bool: ...
    @property
    def factors(self) -> int | None: ...
    @property
    def distributions(self) -> Any: ...
    @property
    def bounds(self) -> Any: ...


class Start(NamedTuple):
    """Standardised."""

    matrix: Array  # (columns, K). NaN marks an entry that is free and has no stated value
    rest: Array  # of the parameters that follow the entries
    notes: list[str]


def specify(encoding: Encoding, tables: Tables, options: TasteOptions, with_size: bool) -> tuple[Parameters, Start]:
    """`with_size` says that the market's size is estimated too."""
    signs = _signs(encoding, options.distributions)
    factors = options.factors or 0
    notes = list[str]()
    if sum([options.sigma is not None, options.correlated, factors > 0]) > 1:
        raise ModelError("sigma, correlated and factors each say which covariances are estimated. Give one of them.")
    root = _factor_root(encoding, factors) if factors else _root(encoding, options.sigma, options.correlated)
    if np.triu(root, 1).any() and not factors:
        root = np.tril(root)
        notes.append("sigma is a lower-triangular root, so its entries above the diagonal are ignored.")
    root = root[:, (root != 0).any(axis=0)]
    by_draw = np.zeros((root.shape[1], len(signs)))
    by_draw[:, encoding.random_as_written] = root.T
    pi, pair_starts = _without_pairs(options.pi, product_demographics(encoding.model))
    scales = {name: _typical_size(name, tables) for name in pair_starts}
    slopes = _slopes(encoding, pi)
    beta, without_beta = _beta(encoding, options.beta, signs, np.count_nonzero(np.vstack([slopes, by_draw]), axis=0))
    stated = np.vstack([beta, slopes, by_draw])
    nesting, rho = _nesting(encoding.model.nests, tables.products, options.rho)
    parameters = Parameters(
        encoding, stated != 0, signs, with_size, factors, None, without_beta, scales, nesting, tuple(map(bool, rho))
    )
    stated = stated * parameters.scale
    stated[0] += parameters.free[0] * (
        parameters.centres @ np.nan_to_num(stated)
    )  # beta is stated at demographics of zero
    rest = [pair_starts[name] * scales[name] for name in scales] + [*rho[rho > 0][: parameters.by_rho.shape[1]]]
    if with_size:
        rest.append(_PLAIN_SIZE)
    start = Start(stated, np.array(rest), notes)
    return replace(parameters, limits=_limits(parameters, options.bounds)), start


def _signs(encoding: Encoding, distributions: Any) -> Array:
    signs = np.zeros(len(encoding.terms))
    for term, shape in zip(
        encoding.random, per_random_term(encoding, "distributions", distributions, "normal"), strict=True
    ):
        if not isinstance(shape, str) or shape not in SIGNS:
            raise ModelError(f"Method 'blp' has no distribution {shape!r}. {suggestion(shape, SIGNS)}")
        signs[term] = SIGNS[shape]
    return signs


def _beta(encoding: Encoding, beta: Any, signs: Array, varies: Array) -> tuple[Array, tuple[int, ...]]:
    """The tastes' constants that the search must find, and the terms that have none.

    Price's moves the implied costs, so with a supply side no regression can give it.
    """
    if not isinstance(beta, Mapping | pd.Series | None):
        raise ModelError(f"beta must map terms to values, such as {{'price': 0}}, not {beta!r}.")
    names = list(encoding.terms)
    is_fixed = ~np.isnan(encoding.fixed_values[: len(signs)])
    moves_costs = np.isin(np.arange(len(signs)), encoding.priced) & (encoding.model.costs is not None)
    stated = np.where((signs != 0) | (moves_costs & ~is_fixed), np.nan, 0.0)
    zeros = []
    for name, value in dict({} if beta is None else beta).items():
        if (key := "Intercept" if name == "1" else name) not in names:
            raise ModelError(f"beta names '{name}', which is not a term of utility. {suggestion(name, names)}")
        term = names.index(key)
        number = _as_numbers("beta", [value]).ravel()[0]
        if signs[term] or is_fixed[term]:
            raise ModelError(f"The taste for '{name}' is lognormal or fixed, so it has no beta. Remove one of the two.")
        if not number and not varies[term]:
            raise ModelError(f"With a beta of zero, '{name}' has no effect on anyone. Give it demographics.")
        if number and not moves_costs[term]:
            raise ModelError(
                f"A regression gives the beta of '{name}', so it needs no start value. Only 0 means something, and "
                "leaves the taste to its demographics. To hold a mean taste at a value, use the model's fixed."
            )
        stated[term] = number
        if not number:
            zeros.append(term)
    return stated, tuple(zeros)


def _without_pairs(pi: Any, names: list[str]) -> tuple[Any, dict[str, float]]:
    """The rest of `pi`, and the start values for the demographics that differ by product."""
    starts = dict.fromkeys(names, 0.0)
    if not names or not isinstance(pi, Mapping | pd.Series):
        return pi, starts
    keys = {f"{term}:{name}": name for name in names for term in ("1", "Intercept")}
    starts |= {keys[key]: _as_numbers("pi", [value]).ravel()[0] for key, value in dict(pi).items() if key in keys}
    return {key: value for key, value in dict(pi).items() if key not in keys} or None, starts


def _typical_size(name: str, tables: Tables) -> float:
    values = np.concatenate([of_market.ravel() for of_market in pair_values(name, tables)])
    if not np.ptp(values):
        raise ModelError(f"The demographic '{name}' is the same for every agent and product. Remove it.")
    return float(values.std())


def _nesting(column: str | None, products: pd.DataFrame, rho: Any) -> tuple[Nesting | None, Array]:
    """With each nest's start value."""
    if column is None:
        if rho is not None:
            raise ModelError("rho is the parameter of nests, and the model has none. Name their column in its nests.")
        return None, np.zeros(0)
    is_each = isinstance(rho, str) and rho == "each"
    nesting = Nesting.learn(column, products, not (is_each or isinstance(rho, Mapping | pd.Series)))
    starts = nesting.stated(_PLAIN_RHO if rho is None or is_each else rho)
    sizes = pd.crosstab(products["market"].to_numpy(), nesting.codes(products)).max().to_numpy()
    idle = (sizes < 2) & (starts > 0)
    if idle.all() or (idle.any() and not nesting.is_common):
        raise ModelError(
            f"Nest {listing(nesting.labels[idle])} never has two products in a market, so rho has no effect there. "
            "Use wider nests" + ("." if nesting.is_common else ", or map that one to 0 in rho.")
        )
    return nesting, starts


def _limits(parameters: Parameters, bounds: Any) -> tuple[Array, Array] | None:
    """A key is a parameter's name, or the word with which several begin."""
    if bounds is None and parameters.nesting is None:
        return None
    if not isinstance(bounds, Mapping | None):
        raise ModelError(f"bounds must map parameters to (low, high), such as {{'sigma': (0, None)}}, not {bounds!r}.")
    limits = np.tile([[-np.inf], [np.inf]], parameters.size)
    names = parameters.names
    limits[:, parameters.rhos] = [[0.0], [LARGEST_RHO]]
    keys = [{name, name.partition(":")[0], name.removeprefix("pi: ").replace(", ", ":")} for name in names]
    keys = [set() if name.startswith(("beta", "mu", "market")) else key for name, key in zip(names, keys, strict=True)]
    for key, pair in sorted((bounds or {}).items(), key=lambda entry: ":" in str(entry[0])):  # families first
        if not (flags := np.array([key in known for known in keys], dtype=bool)).any():
            known = [name for name, some in zip(names, keys, strict=True) if some]
            raise ModelError(f"BLP's bounds name '{key}', which is no sigma, pi or rho. {suggestion(key, known)}")
        low, high = _range(key, pair)
        if str(key).startswith("rho"):
            low = 0.0 if low == -np.inf else low
            high = LARGEST_RHO if high == np.inf else high
            if not 0 <= low <= high < 1:
                raise ModelError(f"The nesting parameter rho must be at least 0 and below 1. Narrow the bounds {pair}.")
        limits[:, flags] = np.outer([low, high], parameters.units[flags])
    return limits[0], limits[1]


def _range(key: object, pair: Any) -> tuple[float, float]:
    try:
        low, high = (float(side if end is None else end) for end, side in zip(pair, (-np.inf, np.inf), strict=True))
    except (TypeError, ValueError):
        low = high = np.nan
    if not low <= high:
        raise ModelError(f"The bounds of '{key}' must be (low, high), with None for an open side, not {pair!r}.")
    return low, high


def _root(encoding: Encoding, sigma: Any, correlated: bool) -> Array:
    """Lower triangular, in the order of the formula `random`."""
    names = [encoding.terms[term] for term in encoding.random_as_written]
    if sigma is None:
        return np.where(np.tri(len(names)) if correlated else np.eye(len(names)), np.nan, 0.0)
    if isinstance(sigma, Mapping | pd.Series):
        spreads = dict(zip(encoding.random_names, per_random_term(encoding, "sigma", dict(sigma), np.nan), strict=True))
        _as_numbers("sigma", list(dict(sigma).values()))
        return np.diag([float(spreads[name]) for name in names])
    spreads_or_root = _as_numbers("sigma", sigma)
    if spreads_or_root.shape in ((), (len(names),)):
        sigma = spreads_or_root * np.eye(len(names))
    return _as_matrix("sigma", sigma, names, names)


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
    traits = encoding.trait_names
    size = len(encoding.terms)
    term = encoding.coefficient_term[size:]
    trait = encoding.coefficient_trait[size:] - 1
    slopes = np.zeros((len(traits), size))
    names = encoding.coefficient_names[size:]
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
    if np.ndim(_as_numbers("pi", pi)) == 0:
        slopes[trait, term] = pi
        return slopes
    rows = list(dict.fromkeys([*encoding.random_as_written, *np.unique(term)]))
    columns = list(dict.fromkeys(traits))
    matrix = _as_matrix("pi", pi, [encoding.terms[row] for row in rows], columns).copy()
    for of_term, position in zip(term, trait, strict=True):
        entry = rows.index(of_term), columns.index(traits[position])
        slopes[position, of_term] = matrix[entry]
        matrix[entry] = 0.0  # so that only the entries without a slope remain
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
