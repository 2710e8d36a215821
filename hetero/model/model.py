"""The public `Model`."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

from formulaic.parser.types import Term

from hetero.errors import ModelError, setting, suggestion
from hetero.model.formula import grouping_columns, parse, with_numbered_columns

_MAPPINGS = {
    "bounds": ("terms to (low, high)", {"price": (-5, 0)}),
    "fixed": ("coefficients to values", {"price": -1}),
    "reference": ("columns to levels", {"product": "car"}),
}


@dataclass(frozen=True)
class Model:
    """What utility depends on, and whose coefficients differ between consumers.

    `utility` is a formula of product attributes; it has an intercept only where `1` is written. `random` lists the
    terms whose tastes vary for unobserved reasons. `price` names the price column. `demographics` is a formula of
    consumer columns to interact with every term, or a mapping from term to such a formula.

    `instruments` is a formula of product columns that move price but not demand. It gives every product in every
    market its own effect, and takes mean tastes from a second step by two-stage least squares. That step absorbs the
    fixed effects in `absorb` ("product + market"), and its errors are robust, or clustered by the column `cluster`.
    In `instruments`, "z*" stands for the numbered columns z0, z1 and so on.

    `bounds` maps random terms to the (low, high) range of their tastes, with None for an open side, in every method.
    `fixed` maps coefficients to values at which they are held; for a random term, that is its mean. `reference` maps a
    categorical column to its reference level.
    """

    utility: str
    random: str | None = None
    _: KW_ONLY
    price: str | None = None
    demographics: str | Mapping[str, str] | None = field(default=None, hash=False)
    instruments: str | None = None
    absorb: str | None = None
    cluster: str | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] | None = field(default=None, hash=False)
    fixed: Mapping[str, float] | None = field(default=None, hash=False)
    reference: Mapping[str, object] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        if isinstance(self.demographics, Mapping):
            object.__setattr__(self, "demographics", dict(self.demographics))
        for option, (meaning, example) in _MAPPINGS.items():
            if isinstance(stated := getattr(self, option), Mapping):
                object.__setattr__(self, option, dict(stated))
            elif stated is not None:
                raise ModelError(f"{option} must map {meaning}, such as {example}, not {stated!r}.")
        for name, value in (self.fixed or {}).items():
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise ModelError(f"{setting('fixed')} needs a finite number for '{name}', not {value!r}.")
        columns = parse(self.utility, "utility").columns
        if self.price is not None and self.price not in columns:
            raise ModelError(
                f"{setting('price', self.price)} is not a column of utility. {suggestion(self.price, columns)}"
            )
        random_terms(self)
        demographic_formulas(self)
        _check_second_step(self)


def _check_second_step(model: Model) -> None:
    if model.instruments is None:
        for option in ("absorb", "cluster"):
            if getattr(model, option) is not None:
                raise ModelError(f"{option} belongs to the second step, which needs instruments. Give them as well.")
        return
    if model.price is None:
        raise ModelError(f"instruments stand in for price, so name its column, as in {setting('price', 'price')}.")
    if model.price in parse(with_numbered_columns(model.instruments, None, "instruments"), "instruments").columns:
        raise ModelError(f"instruments cannot use '{model.price}', the column that they stand in for. Remove it.")
    if model.absorb is not None:
        grouping_columns(model.absorb, "absorb")
    if model.cluster is not None and len(grouping_columns(model.cluster, "cluster")) > 1:
        raise ModelError(f"cluster takes one grouping, such as 'product' or 'firm:market', not '{model.cluster}'.")


def random_terms(model: Model) -> list[Term]:
    return [] if model.random is None else _utility_terms(model, model.random, "random")


def demographic_formulas(model: Model) -> dict[Term, str]:
    """The formula of demographics for each utility term that has one."""
    if model.demographics is None:
        return {}
    by_key = model.demographics if isinstance(model.demographics, Mapping) else {model.utility: model.demographics}
    formulas: dict[Term, str] = {}
    for key, formula in by_key.items():
        parse(formula, "demographics")
        for term in _utility_terms(model, key, "demographics"):
            formulas[term] = f"{formulas[term]} + {formula}" if term in formulas else formula
    return formulas


def _utility_terms(model: Model, formula: str, option: str) -> list[Term]:
    utility = parse(model.utility, "utility").terms
    terms = list(parse(formula, option).terms)
    for term in terms:
        if term not in utility:
            raise ModelError(f"The {option} term '{term}' is not in utility. Add it there. {suggestion(term, utility)}")
    return terms
