"""Utility's terms as nested lists, from which the page's script computes them for any product.

A factor is ["level", column, label], or an expression: ["column", name], ["constant", value], or an operation's name
followed by its operands.
"""

import ast
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from formulaic.parser.types import Factor, Term

from hetero.errors import ModelError, listing
from hetero.model.curves import Terms
from hetero.model.formula import function_name, parse, syntax_tree, term_columns

Factors = list[list[Any]]


def term_factors(terms: Terms, labels: Mapping[str, list[str]]) -> dict[str, Factors]:
    """By name, for every column that the formula can make from the categoricals' `labels`."""
    columns = dict(column for term in parse(terms.formula, "utility").terms for column in _columns(term, labels))
    if unknown := [name for name in terms.names if name not in columns]:
        raise ModelError(
            f"The simulator cannot compute {listing(unknown)}. Make that category a column of the data, and fit again."
        )
    return columns


def expression_tree(expression: str) -> list[Any]:
    return _tree(*syntax_tree(expression))


def _columns(term: Term, labels: Mapping[str, list[str]]) -> Iterator[tuple[str, Factors]]:
    factors = [factor for factor in term.factors if factor.eval_method is not Factor.EvalMethod.LITERAL]
    for parts in itertools.product(*(_variants(factor, labels) for factor in factors)):
        yield ":".join(name for name, _ in parts) or "Intercept", [tree for _, tree in parts]


def _variants(factor: Factor, labels: Mapping[str, list[str]]) -> list[tuple[str, list[Any]]]:
    """A name and a tree for each of its levels, or for itself if it is a number."""
    is_lookup = factor.eval_method is Factor.EvalMethod.LOOKUP
    tree = ["column", factor.expr] if is_lookup else expression_tree(factor.expr)
    is_column = tree[0] == "column" or (tree[0] == "C" and tree[1][0] == "column")
    if is_column and (name := term_columns(Term([factor]))[0]) in labels:
        return [(f"{factor.expr}[{label}]", ["level", name, label]) for label in labels[name]]
    return [(factor.expr, tree)]


def _tree(node: ast.expr, aliases: dict[str, str]) -> list[Any]:
    def of(*operands: ast.expr) -> list[Any]:
        return [_tree(operand, aliases) for operand in operands]

    match node:
        case ast.Name(id=name):
            return ["column", aliases.get(name, name)]
        case ast.Constant(value=value):
            return ["constant", value]
        case ast.UnaryOp(op=sign, operand=operand):
            return [type(sign).__name__, *of(operand)]
        case (
            ast.BinOp(left=left, op=operation, right=right)
            | ast.Compare(left=left, ops=[operation], comparators=[right])
        ):
            return [type(operation).__name__, *of(left, right)]
        case ast.Call(func=function, args=arguments):
            return [function_name(function), *of(*arguments)]
    raise AssertionError(node)  # the formula's parser allows nothing else
