"""Formula parsing. Formulas arrive in files, so only a fixed list of functions may run."""

import ast
import math
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.utils.code import sanitize_variable_names

from hetero.errors import ModelError, listing, suggestion

NUMPY_FUNCTIONS = ("abs", "exp", "log", "log1p", "log2", "log10", "maximum", "minimum", "sqrt")
MOST_NESTING = 30
MOST_OPERATORS = 400
MOST_TERMS = 20_000
_FUNCTIONS = ("C", "I", *NUMPY_FUNCTIONS)
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.BitAnd, ast.BitOr, ast.UAdd, ast.USub)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_PARSER = DefaultFormulaParser(include_intercept=False)


class Parsed(NamedTuple):
    terms: tuple[Term, ...]
    columns: tuple[str, ...]  # every data column that the formula reads
    labels: tuple[str, ...]  # those that it declares categorical, with C() or by comparing them with text
    habits: tuple[str, ...]  # the columns inside last(), which are not thereby among the `columns`


def parse(text: str, option: str) -> Parsed:
    """The terms of a formula in the order written. `option` names it in errors."""
    if not isinstance(text, str):
        raise ModelError(f"{option} must be a formula such as 'price + size', not {text!r}.")
    return _parsed(text, option)


@lru_cache(maxsize=256)
def _parsed(text: str, option: str) -> Parsed:
    _require_modest(text, option)
    try:
        terms = _PARSER.get_terms(text)
        terms = terms.root if terms._has_root and not terms._has_structure else None
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        hint = " Put a name with spaces or signs in backticks: `unit price`." if "operator" in reason.lower() else ""
        raise ModelError(f"Cannot read the {option} formula '{text}': {reason}{hint}") from None
    if not terms or not all(isinstance(term, Term) for term in terms):
        raise ModelError(f"The {option} formula '{text}' must be a sum of terms, with no '~' or '|'.")
    _refuse_silent_arithmetic(text, terms, option)
    habits = dict.fromkeys(name for term in terms for name in term_habits(term))
    return Parsed(tuple(terms), *_read_columns(terms, option), tuple(habits))


def _require_modest(text: str, option: str) -> None:
    """Before the formula is expanded, which could take hours."""
    brackets = re.findall(r"[][(){}]", re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", "", text))
    if (depth := max(accumulate(1 if bracket in "([{" else -1 for bracket in brackets), default=0)) > MOST_NESTING:
        raise ModelError(
            f"The {option} formula nests {depth:,} levels of brackets, and the limit is {MOST_NESTING}. Compute the "
            "inner part as a column first."
        )
    if (operators := len(re.findall(r"[-+:*/^]", text))) > MOST_OPERATORS:
        raise ModelError(
            f"The {option} formula has {operators:,} operators, and the limit is {MOST_OPERATORS}. Write many dummies "
            "as one categorical, with C(), and many instruments as z*."
        )
    count = 0.0
    with suppress(FormulaicError, SyntaxError, ValueError, RecursionError):  # parsing reports these
        count = _most_terms(_PARSER.get_ast(text)) if re.search(r"[:*^]", text) else 0.0
    if count > MOST_TERMS:
        raise ModelError(
            f"The {option} formula multiplies out to {count:.3g} terms, and the limit is {MOST_TERMS:,}. List the "
            "interactions that you need."
        )


def _most_terms(node: Any) -> float:
    if not isinstance(node, ASTNode):
        return 1.0
    counts = [_most_terms(operand) for operand in node.args]
    symbol = node.operator.symbol
    if symbol in ("**", "^"):
        return min(counts[0], 1e6) ** min(float(getattr(node.args[1], "token", 1)), 50)
    if symbol == ":":
        return math.prod(counts)
    if symbol == "*":
        return math.prod(counts) + sum(counts)
    return sum(counts)


def with_numbered_columns(text: str, columns: Iterable[object] | None, option: str) -> str:
    """Spells out each `name*` as the `columns` name0, name1 and so on. With None, it only drops the stars."""

    def spelt(match: re.Match[str]) -> str:
        if columns is None:
            return match[1]
        names = [name for name in map(str, columns) if re.fullmatch(rf"{re.escape(match[1])}_?[0-9]+", name, re.I)]
        if not names:
            raise ModelError(
                f"'{match[0]}' in {option} stands for numbered columns such as '{match[1]}0', and the products have "
                f"none. {suggestion(match[1], columns)}"
            )
        return f"({' + '.join(names)})"

    return re.sub(r"([^\W\d][\w.]*)\*(?=\s*(?:[+:)-]|$))", spelt, text) if isinstance(text, str) else text


def term_columns(term: Term) -> tuple[str, ...]:
    """The data columns that one term of a parsed formula reads."""
    return _read_columns([term], "utility")[0]


def habit_name(column: str) -> str:
    """Of the term, and of the column of flags that a table needs for it."""
    return f"last({column})"


def habit_column(factor: Factor) -> str | None:
    """If the factor is last(column), that column."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return None
    match = re.fullmatch(r"last\(\s*(?:`([^`]+)`|([^\W\d]\w*))\s*\)", factor.expr)
    return None if match is None else match[1] or match[2]


def term_habits(term: Term) -> tuple[str, ...]:
    """The columns inside one term's last()."""
    return tuple(name for factor in term.factors if (name := habit_column(factor)) is not None)


def grouping_columns(text: str, option: str) -> list[tuple[str, ...]]:
    """For a formula of groupings, such as "product + firm:market": the columns whose values define each one."""
    terms = parse(text, option).terms
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is not Factor.EvalMethod.LOOKUP and not re.fullmatch(r"C\((\w+|`[^`]+`)\)", factor.expr):
            raise ModelError(f"{option} takes columns of ids, such as 'product' or 'firm:market', not '{factor.expr}'.")
    return [term_columns(term) for term in terms]


def _read_columns(terms: Iterable[Term], option: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    columns: list[str] = []
    labels: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            columns.append(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON and habit_column(factor) is None:
            reader = _ExpressionReader(factor.expr, option)
            columns += reader.columns
            labels += reader.labels
    return tuple(dict.fromkeys(columns)), tuple(labels)


def _refuse_silent_arithmetic(text: str, terms: Iterable[Term], option: str) -> None:
    """In the formula language `x ** 2` is just `x`, and a number in an interaction is ignored."""
    tokens = [token.token for token in tokenize(text)]
    power = any(token in ("**", "^") and before != ")" for before, token in pairwise(tokens))
    factors = [factor for term in terms for factor in term.factors]
    if power or any(factor.eval_method is Factor.EvalMethod.LITERAL and factor.expr != "1" for factor in factors):
        raise ModelError(f"In the {option} formula '{text}', put arithmetic inside I(), as in I(price ** 2).")


def arithmetic_doubts(text: str) -> list[str]:
    """`(x - y) ** 2` and `x - 2` are just `x` too. They only warn, since stored fits may hold them."""
    if not _hides_arithmetic(_PARSER.get_ast(text)):
        return []
    return [
        f"The formula '{text}' does no arithmetic, and has only the terms {listing(parse(text, 'utility').terms)}. Put "
        "arithmetic inside I(), as in I((price - 2) ** 2)."
    ]


def _hides_arithmetic(node: Any) -> bool:
    if isinstance(node, Token):
        return node.kind is Token.Kind.VALUE and node.token not in ("0", "1")
    if node.operator.symbol not in ("**", "^"):
        return any(map(_hides_arithmetic, node.args))
    crossed = [term for term in node.args[0].to_terms() if str(term) != "1"]
    return len(crossed) < 2 or _hides_arithmetic(node.args[0])


def syntax_tree(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """With the columns' real names, where backticks made aliases necessary."""
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(expression, {}, aliases), mode="eval").body, aliases


def as_computed(factor: Factor) -> Factor:
    """The same, with comparisons as 1 or 0 where NumPy would read a plus as 'or', or a minus as 'not'."""
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return factor
    tree, aliases = syntax_tree(factor.expr)
    counted = {comparison for node in ast.walk(tree) if _may_be_logic(node) for comparison in _comparisons(node)}
    if not counted:
        return factor

    class Counter(ast.NodeTransformer):
        def visit_Compare(self, node: ast.Compare) -> ast.expr:
            self.generic_visit(node)
            return ast.BinOp(ast.Constant(1), ast.Mult(), node) if node in counted else node

        def visit_Name(self, node: ast.Name) -> ast.expr:
            return ast.Name(f"`{aliases[node.id]}`") if node.id in aliases else node

    return Factor(ast.unparse(Counter().visit(tree)), eval_method="python")


def _comparisons(node: ast.AST) -> list[ast.Compare]:
    return [part for part in ast.walk(node) if isinstance(part, ast.Compare)]


def _may_be_logic(node: ast.AST) -> bool:
    match node:
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return bool(_comparisons(left) and _comparisons(right))
    return isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)


class _ExpressionReader:
    """Collects the columns of an expression, and refuses all but arithmetic, comparisons and known functions."""

    def __init__(self, expression: str, option: str) -> None:
        self.columns: list[str] = []
        self.labels: list[str] = []
        self._expression = expression
        self._refusal = ModelError(
            f"'{expression}' in the {option} formula is not allowed. Formulas may hold columns, arithmetic, "
            f"comparisons and the functions {', '.join(_FUNCTIONS)}. Compute anything else as a column first."
        )
        try:
            tree, self._aliases = syntax_tree(expression)
            self._read(tree)
        except (SyntaxError, RecursionError):
            raise self._refusal from None

    def _read(self, node: ast.expr) -> None:
        known = len(self.columns)
        match node:
            case ast.Name(id=name):
                self.columns.append(self._aliases.get(name, name))
            case ast.Constant(value=int() | float()):
                pass
            case ast.UnaryOp(op=operator, operand=operand) if isinstance(operator, _OPERATORS):
                self._read(operand)
            case ast.BinOp(left=left, op=operator, right=right) if isinstance(operator, _OPERATORS):
                self._read(left)
                self._read(right)
                if isinstance(operator, ast.Pow) and len(self.columns) == known:
                    raise self._refusal  # a tower of integer powers would never finish
            case ast.Compare(
                left=ast.Name() as column, ops=[ast.Eq() | ast.NotEq()], comparators=[ast.Constant(str())]
            ):
                self._read(column)
                self.labels.append(self.columns[-1])
            case ast.Compare(left=left, ops=[operator], comparators=[right]) if isinstance(operator, _COMPARISONS):
                self._read(left)
                self._read(right)
            case ast.Call(func=function, args=arguments, keywords=[]) if function_name(function) in _FUNCTIONS:
                # A further argument would be NumPy's `out`, which overwrites a column.
                if len(arguments) != (2 if function_name(function) in ("maximum", "minimum") else 1):
                    raise self._refusal
                for argument in arguments:
                    self._read(argument)
                if function_name(function) == "C" and isinstance(arguments[0], ast.Name):
                    self.labels.append(self.columns[-1])
            case ast.Call(func=ast.Name(id="last")):
                raise ModelError(
                    f"last() takes one column and stands by itself, and '{self._expression}' does not. Write "
                    "last(product), or an interaction such as last(brand):price."
                )
            case _:
                raise self._refusal


def function_name(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id="np"), attr=name) if name in NUMPY_FUNCTIONS:
            return name
    return None
