"""The public `Model`."""

import math
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, fields
from numbers import Real

from formulaic.parser.types import Factor, Term

from hetero.errors import ModelError, setting, suggestion
from hetero.model.formula import grouping_columns, habit_name, parse, with_numbered_columns

_MAPPINGS = {
    "bounds": ("terms to (low, high)", {"price": (-5, 0)}),
    "fixed": ("coefficients to values", {"price": -1}),
    "reference": ("columns to levels", {"product": "car"}),
}
_CORRECTIONS = ("inversion", "control")
_STARRED = re.compile(r"(?:^|\+)\s*([^\W\d]\w*)\*\s*(?=\+|$)")


@dataclass(frozen=True)
class Model:
    """What utility depends on, and whose coefficients differ between consumers.

    Parameters
    ----------
    utility : str
        A formula of product attributes. It has an intercept only where `1` is written. `last(product)` is 1 for the
        product that the consumer bought last, and `last(brand)` for all that share its value in that column.
    random : str, optional
        The terms whose tastes vary for unobserved reasons.
    price : str, optional
        The name of the price column.
    demographics : str or mapping, optional
        A formula of consumer columns to interact with every term, or a mapping from term to such a formula. For `BLP`,
        `{"1": "distance*"}` gives utility a demographic that differs by product: the agents' columns distance0,
        distance1 and so on, in the order of each market's products.
    instruments : str, optional
        A formula of product columns that move price but not demand, in which "z*" stands for the numbered columns z0,
        z1 and so on.
    correction : {"inversion", "control"}
        How the instruments are used. The inversion gives every product in every market its own effect, and takes mean
        tastes from a second step by two-stage least squares. A control function adds the residual of a regression of
        price on the instruments to utility, and serves any panel.
    endogenous : str, optional
        The columns that the instruments stand in for, such as "price + advertising". Price is always among them.
    absorb : str, optional
        The fixed effects that the inversion's second step absorbs, such as "product + market".
    cluster : str, optional
        A column by which standard errors are clustered, as well as by consumer, such as "market". That is the default
        under a control function. Under the inversion it clusters the second step's errors, which are otherwise robust.
    bounds : mapping, optional
        From random terms to the (low, high) range of their tastes, with None for an open side, in every method but
        `BLP`.
    fixed : mapping, optional
        From coefficients to values at which they are held. For a random term, that is its mean. It also holds the
        parameters of `nests` and `scale`, as in `{"rho": 0.5}`.
    reference : mapping, optional
        From a categorical column to its reference level.
    nests : str, optional
        The product column of a nested logit's nests, which share one `rho`. "C(column)" gives each nest its own.
        "1" is one nest of all products, apart from the outside good. An expression such as "I(product == 'bus')" may
        stand for the column.
    scale : str, optional
        A formula for the log of the factor that multiplies utility, in columns of the occasions or the consumers. The
        factor is one at the reference levels, and at the mean of a number that never gets to zero. In rankings, `stage`
        is 1 for the best, 2 for the next, and so on.
    costs : str, optional
        For `BLP`: a formula of marginal cost, which adds the firms' pricing conditions to the moments.
    cost_instruments : str, optional
        For `BLP`: further columns that are unrelated to the cost shocks.

    Examples
    --------
    >>> import hetero
    >>> model = hetero.Model("1 + price + store_brand", price="price", demographics={"price": "income"})
    >>> fit = hetero.Logit().fit(model, hetero.datasets.soft_drinks())
    >>> list(fit.coefficients.index)
    ['Intercept', 'price', 'store_brand', 'price:income']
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
    nests: str | None = None
    scale: str | None = None
    costs: str | None = None
    cost_instruments: str | None = None
    correction: str = "inversion"
    endogenous: str | None = None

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
        _check_instruments(self)
        _check_endogenous(self)
        _check_supply(self)
        if not isinstance(self.nests, str | None):
            raise ModelError(f"nests must name a column of the products, not {self.nests!r}.")
        _check_scale(self)
        _check_habit(self)


def _check_habit(model: Model) -> None:
    if model.price in habit_columns(model):
        raise ModelError(f"last() takes a column that tells products apart, such as the brand, not '{model.price}'.")
    for formula in [*formulas_of(model)[1:], *filter(None, [model.scale])]:
        for column in parse(formula, "utility").habits:
            raise ModelError(
                f"{habit_name(column)} describes a product, and belongs in utility. Remove it from '{formula}'."
            )


def _check_scale(model: Model) -> None:
    if model.scale is None:
        return
    if model.price in parse(model.scale, "scale").columns:
        raise ModelError(f"scale cannot use '{model.price}', since demand would then not fall with it. Remove it.")
    if inverts_shares(model):
        raise ModelError(
            f"The share inversion behind {setting('instruments')} takes one scale for everybody. Remove "
            f"{setting('scale')}, or set {setting('correction', 'control')}."
        )


def _check_supply(model: Model) -> None:
    if model.costs is None:
        if model.cost_instruments is not None:
            raise ModelError(f"{setting('cost_instruments')} need a formula of marginal cost. Give that as well.")
        return
    if model.price is None:
        raise ModelError(f"Costs are inferred from price, so name its column, as in {setting('price', 'price')}.")
    for option in ("costs", "cost_instruments"):
        formula = getattr(model, option)
        if formula is not None and model.price in parse(with_numbered_columns(formula, None, option), option).columns:
            raise ModelError(f"{option} cannot use '{model.price}', which the cost shocks move. Remove it.")


def only_for_shares(model: Model) -> str:
    """What the model has that no likelihood of a panel serves, if anything."""
    parts = {"a formula of costs": model.costs}
    parts["demographics that differ by product"] = " ".join(product_demographics(model))
    return " and ".join(name for name, stated in parts.items() if stated)


def _check_instruments(model: Model) -> None:
    if model.correction not in _CORRECTIONS:
        raise ModelError(f"There is no correction {model.correction!r}. {suggestion(model.correction, _CORRECTIONS)}")
    if model.cluster is not None and len(grouping_columns(model.cluster, "cluster")) > 1:
        raise ModelError(f"cluster takes one grouping, such as 'market' or 'store:week', not '{model.cluster}'.")
    if model.instruments is None:
        if model.absorb is not None:
            raise ModelError("absorb belongs to the second step, which needs instruments. Give them as well.")
        if model.endogenous is not None or has_control(model):
            option = "endogenous" if model.endogenous is not None else "correction"
            raise ModelError(f"{setting(option)} needs {setting('instruments')}. Give them as well.")
        return
    if model.price is None:
        raise ModelError(f"instruments stand in for price, so name its column, as in {setting('price', 'price')}.")
    if model.absorb is not None:
        grouping_columns(model.absorb, "absorb")
    if model.absorb is not None and has_control(model):
        raise ModelError(
            f"A control function has no second step that could {setting('absorb')} fixed effects. Put them into "
            "utility, as in C(product), and its first stage has them too."
        )


def _check_endogenous(model: Model) -> None:
    if model.instruments is None:
        return
    if model.endogenous is not None:
        for term in parse(model.endogenous, "endogenous").terms:
            if len(term.factors) > 1 or term.factors[0].eval_method is not Factor.EvalMethod.LOOKUP:
                raise ModelError(
                    f"endogenous takes columns, such as 'price + advertising', not '{term}'. Every term that reads "
                    "one of them is then endogenous."
                )
    of_utility = parse(model.utility, "utility").columns
    of_instruments = parse(with_numbered_columns(model.instruments, None, "instruments"), "instruments").columns
    of_scale = () if model.scale is None else parse(model.scale, "scale").columns
    for name in endogenous_columns(model):
        if name not in of_utility:
            raise ModelError(f"The endogenous column '{name}' is not in utility. {suggestion(name, of_utility)}")
        if name in of_instruments:
            raise ModelError(f"instruments cannot use '{name}', the column that they stand in for. Remove it.")
        if name in of_scale:
            raise ModelError(f"scale cannot use '{name}', which is endogenous. Remove it.")


def stated_arguments(model: Model) -> dict[str, object]:
    """Those that differ from their defaults."""
    defaults = {argument.name: argument.default for argument in fields(model)}
    return {name: value for name, value in vars(model).items() if value != defaults[name]}


def has_control(model: Model) -> bool:
    """Whether it has a control function."""
    return model.correction == "control"


def inverts_shares(model: Model) -> bool:
    """Whether a method for panels gives every product an effect in every market."""
    return model.instruments is not None and not has_control(model)


def endogenous_columns(model: Model) -> tuple[str, ...]:
    """Price comes first. A model without instruments has none."""
    if model.instruments is None or model.price is None:
        return ()
    further = () if model.endogenous is None else parse(model.endogenous, "endogenous").columns
    return tuple(dict.fromkeys([model.price, *further]))


def residual_names(model: Model) -> list[str]:
    """Of a control function's terms, and of the columns that a table needs for them."""
    return [f"residual({name})" for name in endogenous_columns(model)] if has_control(model) else []


def whole_utility(model: Model) -> str:
    """The formula, with the terms of any control function."""
    return model.utility + "".join(f" + `{name}`" for name in residual_names(model))


def habit_columns(model: Model) -> tuple[str, ...]:
    """Those inside utility's last(). A model without habit has none."""
    return parse(model.utility, "utility").habits


def random_terms(model: Model) -> list[Term]:
    return [] if model.random is None else _utility_terms(model, model.random, "random")


def demographic_formulas(model: Model) -> dict[Term, str]:
    """The formula of demographics for each utility term that has one."""
    if model.demographics is None:
        return {}
    by_key = model.demographics if isinstance(model.demographics, Mapping) else {model.utility: model.demographics}
    formulas: dict[Term, str] = {}
    for key, stated in by_key.items():
        if (formula := _without_stars(key, stated)) is None:
            continue
        parse(formula, "demographics")
        for term in _utility_terms(model, key, "demographics"):
            formulas[term] = f"{formulas[term]} + {formula}" if term in formulas else formula
    return formulas


def formulas_of(model: Model) -> list[str]:
    """Those that make columns, without any stars."""
    starred = (model.instruments, model.costs, model.cost_instruments)
    others = [with_numbered_columns(formula, None, "") for formula in starred if formula is not None]
    return list(dict.fromkeys([model.utility, *demographic_formulas(model).values(), *others]))


def product_demographics(model: Model) -> list[str]:
    """The stems of the agents' numbered columns that enter utility."""
    stated = model.demographics.get("1") if isinstance(model.demographics, Mapping) else None
    return list(dict.fromkeys(_STARRED.findall(stated))) if isinstance(stated, str) else []


def _without_stars(key: str, formula: str) -> str | None:
    if not isinstance(formula, str) or not _STARRED.search(formula):
        return formula
    if key != "1":
        raise ModelError(
            "A demographic that differs by product enters utility on its own, as in demographics={'1': 'distance*'}. "
            "To interact it with an attribute, multiply its columns beforehand."
        )
    return _STARRED.sub("", formula).strip(" +") or None


def _utility_terms(model: Model, formula: str, option: str) -> list[Term]:
    utility = parse(model.utility, "utility").terms
    terms = list(parse(formula, option).terms)
    for term in terms:
        if term not in utility:
            raise ModelError(f"The {option} term '{term}' is not in utility. Add it there. {suggestion(term, utility)}")
    return terms
