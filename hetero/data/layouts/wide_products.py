"""The products of a wide table, and which of them each row chose."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.layouts.opt_out import looks_like_opt_out
from hetero.data.layouts.wide_columns import Reading, unmatched_groups
from hetero.errors import DataError, listing, removal, setting, suggestion
from hetero.files.column_names import folded
from hetero.files.columns import as_text, identifiers, require_answers, where, with_outside
from hetero.files.labels import composed


class Products(NamedTuple):
    names: list[str]
    codes: dict[str, str]  # each value of the choice column that is not the product's own name, with that name
    answers: pd.Series | None  # each row's product, or the outside good
    outside: str | None
    is_listed: bool
    is_numbered: bool

    @classmethod
    def of(
        cls, column: pd.Series | None, alternatives: Iterable[object] | Mapping[object, object] | None, outside: object
    ) -> "Products":
        """In the order of a mapping or of a categorical `column`, and otherwise sorted."""
        if isinstance(outside, bool):
            example = setting("outside", "none")
            raise DataError(f"In a wide table, name the answer that means no purchase, as in {example}.")
        codes = _codes(alternatives)
        label = None if outside is None else _text(outside)
        label = codes.get(label or "", label)
        answers = None
        declared = []
        if column is not None:
            which, values = identifiers(require_answers(with_outside(column, outside), outside), as_declared=True)
            by_name = {folded(name): name for name in codes.values()} if isinstance(alternatives, Mapping) else {}
            declared = [codes.get(answer) or by_name.get(folded(answer), answer) for answer in map(_text, values)]
            answers = pd.Series(np.array(declared, dtype=object)[which], column.index, name=column.name)
        names = [name for name in dict.fromkeys(declared if alternatives is None else codes.values()) if name != label]
        if not names:
            source = "There is no choice" if column is None else f"Column '{column.name}' holds no purchase"
            raise DataError(f"{source} to tell the products by. List them in {setting('alternatives')}.")
        if not isinstance(alternatives, Mapping):
            is_declared = column is not None and isinstance(column.dtype, pd.CategoricalDtype)
            names = _in_order(names, declared if is_declared else [])
        is_numeric = column is None or pd.api.types.is_numeric_dtype(column)
        renamed = {code: name for code, name in codes.items() if code != name}
        return cls(names, renamed, answers, label, alternatives is not None, is_numeric)

    @property
    def column(self) -> object:
        return None if self.answers is None else self.answers.name

    @property
    def ids(self) -> pd.Index:
        are_numbers = self.is_numbered and all(name.isdecimal() and name == str(int(name)) for name in self.names)
        return pd.Index([int(name) for name in self.names] if are_numbers else self.names)

    @property
    def chosen(self) -> Array | None:
        """By row: a position among the products, or -1 for the outside good."""
        return None if self.answers is None else pd.Index(self.names).get_indexer(self.answers)

    @property
    def described(self) -> list[str]:
        codes = {name: code for code, name in self.codes.items()}
        return [
            f"{name} ({self.column} {codes[name]})" if name in codes and self.column else name for name in self.names
        ]

    def settled(self, reading: Reading, names: list[str]) -> tuple["Products", list[str]]:
        """With those that only column names show, and any doubts. Answers and columns must agree."""
        inferred = list(reading.inferred)
        having = {product for _, product in reading.columns.values()}
        shares_any = any(len(owners) > 1 for owners in reading.attributes.values()) or len(self.names) == 1
        if not shares_any and not (self.is_listed and not self.codes):
            self._refuse_unmatched_columns(names)
        self._refuse_unlisted()
        for name in self.names if having else []:
            if name not in having:
                self._check_bare(name, reading, names)
        if not inferred:
            return self, []
        everything = _in_order(self.names + inferred, [] if self.names == _in_order(self.names, []) else self.names)
        return self._replace(names=everything), [
            f"Nobody chose {listing(inferred)}, but column names make that a product on offer. List the products in "
            f"{setting('alternatives')} to confirm or correct this."
        ]

    def _refuse_unmatched_columns(self, names: list[str]) -> None:
        """Or else a table whose columns call the products otherwise would pass for one without attributes."""
        if not (words := unmatched_groups(names, len(self.names))):
            return
        answers = [answer for answer in self.codes or self.names if answer != "0" or len(self.names) <= len(words)]
        example = setting("alternatives", dict(zip(map(_as_typed, answers), words, strict=False)))
        raise DataError(
            f"The products are {listing(self.names)}, but the columns name {listing(words)}. Say which answer is "
            f"which, as in {example}, after checking that order. If no column is a product's attribute, confirm "
            f"that with {setting('alternatives', [_as_typed(answer) for answer in self.codes or self.names])}."
        )

    def _refuse_unlisted(self) -> None:
        if self.answers is not None and (unknown := ~self.answers.isin([*self.names, self.outside]).to_numpy()).any():
            label = self.answers[unknown].iloc[0]
            raise DataError(
                f"Column '{self.column}' holds '{label}' in {where(self.answers, (self.answers == label).to_numpy())}, "
                f"but {setting('alternatives')} lacks it. {self._remedies(label)} If it is a product, add it there."
            )

    def _remedies(self, label: str) -> str:
        may_be_outside = self.outside is None and (looks_like_opt_out(label) or label == "0")
        outside = f"If it means no purchase, set {setting('outside', label)}. " if may_be_outside else ""
        return f"{outside}If the answer is unknown, {removal(self.column, _as_typed(label))}."

    def _check_bare(self, name: str, reading: Reading, names: list[str]) -> None:
        """A product without any column must be listed and chosen, and no columns may be left over."""
        strangers = [product for product in (*reading.strangers(names), *reading.inferred) if product != self.outside]
        example = reading.style.name(next(iter(reading.attributes)), name)
        is_chosen = self.answers is None or (self.answers == name).any()
        if self.is_listed and (strangers or not is_chosen) and not (is_chosen and looks_like_opt_out(name)):
            hint = suggestion(name, strangers) if strangers else "Nobody chose it either, so remove it."
            raise DataError(
                f"{setting('alternatives')} lists '{name}', but there is no column like '{example}'. {hint}"
            )
        if not self.is_listed:
            assert self.answers is not None
            near = f"If the columns call it {listing(strangers)}, spell the two alike. " if strangers else ""
            listed = setting("alternatives", [_as_typed(product) for product in (*self.names, *reading.inferred)])
            raise DataError(
                f"Column '{self.column}' holds '{name}' in {where(self.answers, (self.answers == name).to_numpy())}, "
                f"but there is no column like '{example}'. {near}{self._remedies(name)}"
                + f" If it is a product whose attributes are all zero, set {listed}."
            )


def _text(label: object) -> str:
    return str(composed(as_text(label)))


def _as_typed(label: str) -> object:
    return int(label) if label.isdecimal() and label == str(int(label)) else label


def _codes(alternatives: Iterable[object] | Mapping[object, object] | None) -> dict[str, str]:
    if alternatives is None:
        return {}
    if isinstance(alternatives, str):
        alternatives = alternatives.split(",")
    if not isinstance(alternatives, Iterable):
        raise DataError(f"alternatives must list the products or map codes to them, not {alternatives!r}.")
    pairs = (
        alternatives.items() if isinstance(alternatives, Mapping) else ((product, product) for product in alternatives)
    )
    return {_text(code).strip(): _text(name).strip() for code, name in pairs}


def _in_order(names: list[str], declared: list[str]) -> list[str]:
    first = [name for name in dict.fromkeys(declared) if name in names]
    return first + [name for name in identifiers(pd.Series(names, dtype=object))[1] if name not in first]
