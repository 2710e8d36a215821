"""What a survey measures, as arithmetic on the columns of a respondent and of what they chose.

Expressions arrive in files, so they are walked, and never run. Arrays broadcast to (markets, P, first, second choice).
The outside good's attributes are NaN: every comparison with them is false, and zero times them is zero.
"""

import ast
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents import ProductRows
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing, suggestion
from hetero.files.columns import complete, identifiers, numbers, positions_in
from hetero.model.formula import NUMPY_FUNCTIONS, function_name, syntax_tree

_OWNERS = ("first", "second", "agent")
_ARITHMETIC = {ast.Add: np.add, ast.Sub: np.subtract, ast.Div: np.divide, ast.Pow: np.power}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: lambda left, right: (left < right) | (left > right),
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Scene(NamedTuple):
    """Who could answer a survey, and what they could choose."""

    tables: Tables
    rows: ProductRows
    markets: Array
    members: Array  # (markets, P) a consumer of each profile
    has_second: bool

    def of_products(self, by_row: Array, second: bool = False) -> Array:
        padded = self.rows.padded(by_row, np.nan)[self.markets]
        return padded[:, None, None, :] if second else padded[:, None, :, None]

    def of_agents(self, by_consumer: Array) -> Array:
        return by_consumer[self.members][:, :, None, None]


class Part(Protocol):
    """A number for every respondent and choice, whose average a moment reads."""

    @property
    def columns(self) -> tuple[str, ...]:
        """Names that it may look up among the agents' columns."""

    def on(self, scene: Scene) -> Array: ...


def times(left: Array, right: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.where((left == 0) | (right == 0), 0.0, left * right)


class _Operand(NamedTuple):
    values: pd.Series
    place: Callable[[Array], Array]


def _describes_markets(column: pd.Series, scene: Scene) -> bool:
    """Such as the year or the city, which hold for those who buy nothing too."""
    codes = pd.factorize(column)[0]
    starts = scene.tables.market_starts[:-1]
    is_constant = np.array_equal(codes, codes[starts][scene.rows.market]) and len(starts) < len(codes)
    return column.name == "market" or (is_constant and column.name not in scene.tables.consumers)


class Expression:
    def __init__(self, text: str) -> None:
        self.text = text
        self._refusal = ModelError(
            f"Cannot read {text!r}. An expression may hold columns, first.x, second.x, agent.x, inside, arithmetic, "
            f"comparisons, and, or, not, and the functions {', '.join(NUMPY_FUNCTIONS)}."
        )
        try:
            self._tree, self._aliases = syntax_tree(text.strip())
        except (AttributeError, SyntaxError, ValueError, RecursionError):
            raise self._refusal from None
        nodes = list(ast.walk(self._tree))
        names = [node.id for node in nodes if isinstance(node, ast.Name)]
        names += [node.attr for node in nodes if isinstance(node, ast.Attribute)]
        self.columns = tuple(self._aliases.get(name, name) for name in names)

    def on(self, scene: Scene) -> Array:
        with np.errstate(all="ignore"):
            return self._value(self._tree, scene) + np.zeros((1, 1, 1, 1))

    def _value(self, node: ast.expr, scene: Scene) -> Any:
        def value(part: ast.expr) -> Any:
            return self._value(part, scene)

        def truth(part: ast.expr) -> Array:
            return np.abs(value(part)) > 0

        if (column := self._column(node, scene)) is not None:
            try:
                return column.place(numbers(column.values))
            except DataError as error:
                raise DataError(f"In '{self.text}': {error}") from None
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -value(operand)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return 1.0 * ~truth(operand)
            case ast.BoolOp(op=kind, values=operands):
                return 1.0 * reduce(
                    np.logical_and if isinstance(kind, ast.And) else np.logical_or, map(truth, operands)
                )
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return times(value(left), value(right))
            case ast.BinOp(left=left, op=kind, right=right) if type(kind) in _ARITHMETIC:
                return _ARITHMETIC[type(kind)](value(left), value(right))
            case ast.Compare(left=left, ops=[kind], comparators=[right]) if type(kind) in _COMPARISONS:
                sides = self._labels(left, right, scene) if isinstance(kind, ast.Eq | ast.NotEq) else None
                return 1.0 * _COMPARISONS[type(kind)](*sides or (value(left), value(right)))
            case ast.Call(func=function, args=arguments, keywords=[]) if function_name(function) in NUMPY_FUNCTIONS:
                ufunc = getattr(np, str(function_name(function)))
                if len(arguments) == ufunc.nin:
                    return ufunc(*map(value, arguments))
        raise self._refusal

    def _labels(self, left: ast.expr, right: ast.expr, scene: Scene) -> tuple[Any, Any] | None:
        """Codes, if a column is compared with text, or with itself in the other choice."""
        first = self._column(left, scene)
        second = self._column(right, scene)
        if first is None:
            return None if second is None else self._labels(right, left, scene)
        codes, labels = identifiers(first.values)
        if second is not None and second.values.equals(first.values):
            return first.place(1.0 * codes), second.place(1.0 * codes)
        if not (isinstance(right, ast.Constant) and isinstance(right.value, str)):
            return None
        if (code := positions_in(labels, pd.Index([right.value]))[0]) < 0:
            raise ModelError(
                f"In '{self.text}': column '{first.values.name}' never holds '{right.value}'. "
                + suggestion(right.value, labels)
            )
        return first.place(1.0 * codes), code

    def _column(self, node: ast.expr, scene: Scene) -> _Operand | None:
        match node:
            case ast.Name(id=name):
                owner = None
            case ast.Attribute(value=ast.Name(id=owner), attr=name) if owner in _OWNERS:
                pass
            case _:
                return None
        name = self._aliases.get(name, name)
        products = scene.tables.products
        agents = scene.tables.consumers
        if owner == "second" and not scene.has_second:
            raise ModelError(f"'{self.text}' reads a second choice. Give its survey second_choices=True.")
        if name == "inside" and owner != "agent":
            ones = pd.Series(np.ones(len(products)), name=name)
            return _Operand(ones, lambda values: np.nan_to_num(scene.of_products(values, owner == "second")))
        of_product = name in products and owner != "agent"
        of_agent = name in agents and owner in (None, "agent")
        if name in products and (of_product or name == "market") and _describes_markets(products[name], scene):
            by_market = complete(products[name]).iloc[scene.tables.market_starts[:-1]]
            return _Operand(by_market, lambda values: values[scene.markets, None, None, None])
        if of_product and of_agent:
            raise ModelError(f"Both products and agents have a column '{name}'. Write first.{name} or agent.{name}.")
        if of_product:
            return _Operand(complete(products[name]), lambda values: scene.of_products(values, owner == "second"))
        if of_agent:
            return _Operand(complete(agents[name]), scene.of_agents)
        known = suggestion(name, [*products.columns, *agents.columns, "inside"])
        raise DataError(f"'{self.text}' needs a column {listing([name])} of the products or the agents. {known}")
