"""The terms of utility as a function of one attribute, with exact derivatives, quick enough for a price solver."""

import ast
import copy
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from hetero.arrays import Array
from hetero.errors import DataError, ModelError, listing, suggestion
from hetero.files.columns import holds_durations, numbers
from hetero.model.consumer_columns import ConsumerColumns
from hetero.model.formula import function_name, habit_column, habit_name, parse, syntax_tree, term_columns
from hetero.model.formula_columns import evaluate

Dual = tuple[Any, Any]  # a value and its derivative

_DERIVATIVES: dict[str, Callable[[Any], Any]] = {
    "abs": np.sign,
    "exp": np.exp,
    "log": lambda x: 1 / x,
    "log1p": lambda x: 1 / (1 + x),
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "sqrt": lambda x: 0.5 / np.sqrt(x),
}
_STEPS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
}


@dataclass(frozen=True)
class Terms:
    """The named columns of a formula. If `seen` is given, other category levels than those are refused."""

    formula: str
    names: tuple[str, ...]
    seen: frozenset[str] | None = None
    categories: frozenset[str] | None = None
    consumer_columns: ConsumerColumns | None = None
    check_combinations: Callable[[pd.DataFrame, Array], None] | None = None  # of new products, with market starts
    rule_columns: tuple[str, ...] = ()  # that a panel's nests or scale read
    residuals: tuple[str, ...] = ()  # a control function's columns, which stand for quality and are no attributes

    @property
    def attributes(self) -> tuple[str, ...]:
        return tuple(name for name in parse(self.formula, "utility").columns if name not in self.residuals)

    @property
    def habit_masks(self) -> Array:
        """By name, with a bit for each of the formula's `habits`: whether it has that last() as a factor."""
        parsed = parse(self.formula, "utility")
        masks = np.zeros(len(self.names), dtype=np.int64)
        for factor in {factor for term in parsed.terms for factor in term.factors}:
            if (column := habit_column(factor)) is not None:
                pattern = re.compile(f"(^|:){re.escape(factor.expr)}(:|$)")
                masks[[bool(pattern.search(name)) for name in self.names]] |= 1 << parsed.habits.index(column)
        return masks

    @property
    def n_profiles(self) -> int:
        return 1 if self.consumer_columns is None else self.consumer_columns.n_profiles

    def for_each_profile(self, products: pd.DataFrame) -> pd.DataFrame:
        if self.consumer_columns is None:
            return products
        return self.consumer_columns.beside(products, len(self.names))

    def require_determined(self, products: pd.DataFrame, market_size: int) -> None:
        """That the fitted data tell how these new products compare, within each market of so many rows."""
        if self.check_combinations is not None:
            rows = self.for_each_profile(products)
            self.check_combinations(rows, np.arange(0, len(rows) + 1, market_size))


class TermCurve:
    """A column is the product of the factors that read `attribute`, and of the others, which are evaluated once.

    There is a row for each product. If utility reads consumers' columns, such as income, those rows repeat for each
    profile: a group of consumers with the same values in them.

    Every last() counts as 1. Whoever multiplies the values by tastes applies the `habit_masks`.
    """

    def __init__(self, terms: Terms, products: pd.DataFrame, attribute: str | None) -> None:
        parsed = parse(terms.formula, "utility")
        products = terms.for_each_profile(products)
        if parsed.habits:
            products = products.assign(**dict.fromkeys(map(habit_name, parsed.habits), 1.0))
        self.is_habit = terms.habit_masks != 0
        self.n_profiles = terms.n_profiles
        if attribute in terms.rule_columns:
            raise ModelError(
                f"The model's nests or scale read '{attribute}', so a change in it is more than one in utility. Use "
                "another attribute, or compare the fit's predictions at two values of this one."
            )
        if attribute is not None and attribute not in parsed.columns:
            raise ModelError(f"Utility does not depend on '{attribute}'. {suggestion(attribute, terms.attributes)}")
        if attribute in (*parsed.labels, *(terms.categories or ())) or (
            attribute in products
            and not (pd.api.types.is_numeric_dtype(products[attribute]) or holds_durations(products[attribute]))
        ):
            raise ModelError(
                f"'{attribute}' is a category, so demand has no derivative in it. Use a numeric attribute."
            )
        whole = evaluate(terms.formula, products, "utility", categories=terms.categories)
        if terms.seen is not None and (new := whole.unseen(terms.seen)):
            raise DataError(f"The level {listing(new)} has no coefficient. Use one that the fit has seen.")
        term_of = {column.name: column.term for column in whole.columns}
        if unknown := [name for name in terms.names if name not in term_of and not name.endswith("]")]:
            raise ModelError(f"tastes has a column {listing(unknown)}, but utility has {listing(term_of)}. Use those.")
        moving = {
            name: [factor for factor in term.factors if attribute in term_columns(Term([factor]))]
            for name, term in term_of.items()
        }
        self.moving = np.flatnonzero([bool(moving.get(name)) for name in terms.names])
        """The columns that depend on the attribute."""
        self._factors = [moving[terms.names[column]] for column in self.moving]
        self._trees = {factor.expr: _tree(factor) for factors in self._factors for factor in factors}
        self.values = whole.select(terms.names)
        rest = evaluate(terms.formula, products, "utility", categories=whole.categories, ones_for=attribute)
        self._rest = rest.select(terms.names)[:, self.moving]
        self.attribute = attribute
        self._columns = {
            name: products[name].astype(str).to_numpy() if name in parsed.labels else numbers(products[name])
            for factors in self._factors
            for name in term_columns(Term(factors))
        }

    @property
    def amounts(self) -> Array:
        """Of the attribute, by row."""
        assert self.attribute is not None
        return self._columns[self.attribute]

    def _by_profile(self, rows: Array) -> Array:
        return rows.reshape(self.n_profiles, len(rows) // self.n_profiles, *rows.shape[1:])

    def _remade(self, arrange: Callable[..., Array], *others: "TermCurve") -> "TermCurve":
        """With `arrange` applied to each (profiles, products, ...) array, and to the same one of the others."""

        def arranged(part: Callable[[TermCurve], Array]) -> Array:
            found = arrange(*(self._by_profile(part(curve)) for curve in (self, *others)))
            return found.reshape(found.shape[0] * found.shape[1], *found.shape[2:])

        made = copy.copy(self)
        made.values = arranged(lambda curve: curve.values)
        made._rest = arranged(lambda curve: curve._rest)
        made._columns = {name: arranged(lambda curve: curve._columns[name]) for name in self._columns}  # noqa: B023
        return made

    def take(self, products: slice | Array) -> "TermCurve":
        return self._remade(lambda part: part[:, products])

    def joined(self, other: "TermCurve") -> "TermCurve":
        return self._remade(lambda first, second: np.concatenate([first, second], axis=1), other)

    def for_agents(self, by_row: Array, profile: Array | None) -> Array:
        """(J, A) of one value for each row, or (J, 1) if all agents have the same."""
        return by_row[:, None] if profile is None else self._by_profile(by_row)[profile].T

    def times_tastes(self, values: Array, tastes: Array, profile: Array | None) -> Array:
        """(J, A) sums of (rows, L) values times the (A, L) tastes of agents with these profiles."""
        if profile is None:
            # NumPy multiplies a column by a row several times as fast as it takes their matrix product.
            return values * np.ascontiguousarray(tastes.T) if values.shape[1] == 1 else values @ tastes.T
        total = np.zeros((len(values) // self.n_profiles, len(tastes)))
        for column, taste in zip(values.T, tastes.T, strict=True):
            total += self.for_agents(column, profile) * taste
        return total

    def common_slopes(self, amounts: Array, per: Array | None = None) -> Array | None:
        """(profiles, moving) if the terms are linear in the attribute, with the same slopes for all products.

        With `per`, each product's slopes are first divided by its entry there.
        """
        if self.is_habit[self.moving].any():  # then the slope differs for the product that was bought last
            return None
        divisors = 1.0 if per is None else per[:, None]
        with np.errstate(all="ignore"):
            slopes = np.hstack([self._by_profile(self(factor * amounts)[1]) / divisors for factor in (1, 0.5, 3)])
            first = slopes[:, :1]
            return first[:, 0] if (np.abs(slopes - first) <= 1e-12 * np.abs(first)).all() else None

    def __call__(self, amounts: Array) -> tuple[Array, Array]:
        """(rows, moving) values and derivatives when the attribute is `amounts`, by product or by row."""
        if len(amounts) < len(self.values):
            amounts = np.tile(amounts, self.n_profiles)
        known = {expr: self._dual(tree, aliases, amounts) for expr, (tree, aliases) in self._trees.items()}
        values = self._rest.copy()
        slopes = np.zeros(self._rest.shape)
        for column, factors in enumerate(self._factors):
            for value, slope in (known[factor.expr] for factor in factors):
                slopes[:, column] = slopes[:, column] * value + values[:, column] * slope
                values[:, column] *= value
        return values, slopes

    def _dual(self, node: ast.expr, aliases: dict[str, str], amounts: Array) -> Dual:
        def of(part: ast.expr) -> Dual:
            return self._dual(part, aliases, amounts)

        match node:
            case ast.Name(id=name):
                name = aliases.get(name, name)
                return (amounts, 1.0) if name == self.attribute else (self._columns[name], 0.0)
            case ast.Constant(value=value):
                return value, 0.0
            case ast.UnaryOp(op=sign, operand=operand):
                return _arithmetic(ast.Mult(), (-1.0 if isinstance(sign, ast.USub) else 1.0, 0.0), of(operand))
            case (
                ast.BinOp(left=left, op=operation, right=right)
                | ast.Compare(left=left, ops=[operation], comparators=[right])
            ):
                return _arithmetic(operation, of(left), of(right))
            case ast.Call(func=function, args=arguments):
                return _call(str(function_name(function)), *map(of, arguments))
        raise AssertionError(node)  # the formula's parser allows nothing else


def _tree(factor: Factor) -> tuple[ast.expr, dict[str, str]]:
    return (ast.Name(factor.expr), {}) if factor.eval_method is Factor.EvalMethod.LOOKUP else syntax_tree(factor.expr)


def _arithmetic(operation: ast.AST, left: Dual, right: Dual) -> Dual:
    x, dx = left
    y, dy = right
    match operation:
        case ast.Add():
            return x + y, dx + dy
        case ast.Sub():
            return x - y, dx - dy
        case ast.Mult():
            return x * y, dx * y + x * dy
        case ast.Div():
            return x / y, (dx - x * dy / y) / y
        case ast.Pow():
            by_base = y * x ** (y - 1.0) * dx if np.any(dx) else 0.0
            return x**y, by_base + (x**y * np.log(x) * dy if np.any(dy) else 0.0)
    return 1.0 * _STEPS[type(operation)](x, y), 0.0


def _call(name: str, first: Dual, second: Dual | None = None) -> Dual:
    if name == "C":
        raise ModelError("Utility has a category that is computed from this attribute, so it has no derivative in it.")
    if name == "I":
        return first
    x, dx = first
    if second is None:
        return getattr(np, name)(x), _DERIVATIVES[name](x) * dx if np.any(dx) else 0.0
    y, dy = second
    value = getattr(np, name)(x, y)  # the larger or the smaller of the two
    return value, np.where(value == x, dx, dy)
