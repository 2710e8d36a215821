"""The public descriptions of surveys and of the statistics that they report."""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.moments.expressions import Expression, Part
from hetero.errors import ModelError, require_count, suggestion
from hetero.files.columns import as_list

_ROUNDING = 0.02  # of published shares


@dataclass(frozen=True)
class Survey:
    """Who was asked: independent choices, sampled from markets in proportion to their sizes.

    Equal surveys are one sample.

    Parameters
    ----------
    observations : int
        The number of choices in the sample.
    weight : str, default "1"
        An expression for the chance of being sampled, such as "inside" for buyers only.
    markets : label or list, optional
        Those that were sampled. By default, all.
    second_choices : bool or str, default False
        Whether respondents also say what they would choose without their first choice or, if this names a column,
        without all products that share its value.
    name : str, default ""
        Tells apart two surveys that are otherwise equal.

    Examples
    --------
    >>> import hetero
    >>> buyers = hetero.micro.Survey(2000, weight="inside", markets=[1, 2])
    >>> buyers == hetero.micro.Survey(2000, weight="inside", markets=[1, 2], name="second wave")
    False
    """

    observations: int
    _: KW_ONLY
    weight: str = "1"
    markets: Any = None
    second_choices: bool | str = False
    name: str = ""

    def __post_init__(self) -> None:
        require_count("observations", self.observations)
        Expression(self.weight)
        if not isinstance(self.second_choices, bool | str):
            raise ModelError(f"second_choices must be True, False or a column's name, not {self.second_choices!r}.")
        if self.markets is not None:
            object.__setattr__(self, "markets", tuple(as_list(self.markets)))


@dataclass(frozen=True, eq=False)
class Moment:
    """The observed value of a smooth function of a survey's averages.

    Parameters
    ----------
    name : str
        Its label in tables and messages.
    survey : Survey
        Who was asked.
    value : float
        What the survey found.
    parts : str or sequence of str
        The expressions that are averaged.
    function : callable, optional
        Takes the average of each part as an argument. Without it, the moment is the average of a single part.
    _influence : array, optional
        Each household's influence on the value, which `from_panel` sets. Leave it out.

    Examples
    --------
    >>> import hetero
    >>> survey = hetero.micro.Survey(2000, weight="inside")
    >>> moment = hetero.micro.Moment("unit price", survey, 0.4, ["price", "size"], lambda price, size: price / size)
    >>> moment.parts
    ('price', 'size')
    """

    name: str
    survey: Survey
    value: float
    parts: str | Sequence[str | Part]
    function: Callable[..., float] | None = None
    _influence: Array | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parts", tuple(as_list(self.parts)))
        if not isinstance(self.survey, Survey):
            raise ModelError(f"Moment '{self.name}' needs a hetero.micro.Survey, not {self.survey!r}.")
        if not isinstance(self.value, Real) or not np.isfinite(float(self.value)):
            raise ModelError(f"The value of moment '{self.name}' must be a finite number, not {self.value!r}.")
        if not self.parts or not (callable(self.function) or (self.function is None and len(self.parts) == 1)):
            raise ModelError(f"Moment '{self.name}' needs one part, or several and a function of their averages.")
        try:
            inspect.signature(self.function or abs).bind(*self.parts)
        except TypeError:
            raise ModelError(f"The function of moment '{self.name}' must take {len(self.parts)} average(s).") from None
        except ValueError:
            pass  # some built-in functions have no signature
        for part in self.parts:
            as_part(part)


def as_part(part: Any) -> Part:
    return part if hasattr(part, "on") else Expression(part)


def ratio(total: float, share: float) -> float:
    return total / share


def centred_product(both: float, first: float, second: float, share: float = 1.0) -> float:
    return both / share - first * second / share**2


def _among(expressions: list[str], given: str | None) -> list[str]:
    for expression in [*expressions[::-1], "1" if given is None else given]:
        Expression(expression)  # so that an error quotes what the user wrote
    chosen = f"(not not ({given}))"
    return expressions if given is None else [*(f"{chosen} * ({expression})" for expression in expressions), chosen]


def mean(survey: Survey, expression: str, value: float, *, given: str | None = None) -> Moment:
    """The average of an expression in a survey. That of a comparison is a share.

    Parameters
    ----------
    survey : Survey
        Who was asked.
    expression : str
        Of the columns of the respondent and of what they chose.
    value : float
        What the survey found.
    given : str, optional
        A condition. Only the respondents for whom it holds count.

    Returns
    -------
    Moment
        For `BLP(moments=...)`.

    Examples
    --------
    >>> import hetero
    >>> survey = hetero.micro.Survey(2000, weight="inside")
    >>> hetero.micro.mean(survey, "income", 11.3, given="tuna == 1").name
    'mean(income | tuna == 1)'
    """
    name = f"mean({expression}{'' if given is None else f' | {given}'})"
    return Moment(name, survey, value, _among([expression], given), None if given is None else ratio)


def covariance(survey: Survey, first: str, second: str, value: float, *, given: str | None = None) -> Moment:
    """The covariance of two expressions in a survey.

    Parameters
    ----------
    survey : Survey
        Who was asked.
    first, second : str
        Expressions of the columns of the respondent and of what they chose.
    value : float
        What the survey found.
    given : str, optional
        A condition. Only the respondents for whom it holds count.

    Returns
    -------
    Moment
        For `BLP(moments=...)`.

    Examples
    --------
    >>> import hetero
    >>> survey = hetero.micro.Survey(2000, weight="inside")
    >>> hetero.micro.covariance(survey, "price", "income", 0.012).name
    'covariance(price, income)'
    """
    name = f"covariance({first}, {second}{'' if given is None else f' | {given}'})"
    return Moment(name, survey, value, _among([f"({first}) * ({second})", first, second], given), centred_product)


@dataclass(frozen=True, eq=False, kw_only=True)
class Penetration:
    """What households bought over several periods, as moments for `BLP`.

    It needs at least one of `category`, `brands` and `set_sizes`.

    Parameters
    ----------
    households : int, optional
        How many were surveyed. The moments are weighted by the sampling error among them.
    category : float, optional
        The share who bought at all.
    brands : mapping, optional
        From values of the column `by` to the share who ever bought them.
    set_sizes : sequence of float, optional
        The shares who bought exactly 0, 1, 2, ... different brands. It may stop early.
    by : str, default "product"
        The product column that names the brands.
    markets : label or list, optional
        The periods over which households were followed. By default, all markets.
    occasions : int, default 1
        A household's choices in each period.
    redraw_shocks : bool, default False
        Adds to the weighting how the moments vary with the demand shocks. Without `households`, that is the weighting
        of Albuquerque and Bronnenberg.

    Examples
    --------
    >>> import hetero
    >>> bought = hetero.micro.Penetration(households=5000, brands={"A": 0.4, "B": 0.25}, set_sizes=[0.5, 0.35])
    >>> estimator = hetero.BLP(factors=2, moments=bought)
    """

    households: int | None = None
    category: float | None = None
    brands: Mapping[Any, float] | None = None
    set_sizes: Sequence[float] | None = None
    by: str = "product"
    markets: Any = None
    occasions: int = 1
    redraw_shocks: bool = False

    def __post_init__(self) -> None:
        require_count("occasions", self.occasions)
        if self.households is not None:
            require_count("households", self.households)
        if not isinstance(self.brands, Mapping | pd.Series | None):
            raise ModelError(f"brands must map brands to the share who ever bought them, not {self.brands!r}.")
        if isinstance(self.set_sizes, Mapping | pd.Series) and list(self.set_sizes.keys()) != list(
            range(len(self.set_sizes))
        ):
            raise ModelError("set_sizes must list the shares for 0, 1, 2, ... brands, in that order and with no gap.")
        sizes = self.set_sizes.values() if isinstance(self.set_sizes, Mapping) else self.set_sizes
        sizes = () if sizes is None else tuple(as_list(sizes))
        brands = {} if self.brands is None else dict(self.brands)
        object.__setattr__(self, "brands", brands)
        object.__setattr__(self, "set_sizes", sizes)
        shares = [*brands.values(), *sizes]
        if self.category is not None:
            shares.insert(0, self.category)
        if not shares:
            raise ModelError("Penetration needs at least one of category, brands and set_sizes.")
        for share in shares:
            if not isinstance(share, Real) or not 0 <= float(share) <= 1:
                raise ModelError(f"Penetration takes shares of households from 0 to 1, not {share!r}.")
        if sum(sizes) > 1 + _ROUNDING:
            raise ModelError(f"set_sizes sums to {sum(sizes):.3g}, which is more than all households.")
        if self.category is not None and sizes and abs(self.category + sizes[0] - 1) > _ROUNDING:
            raise ModelError("set_sizes begins with the share who bought nothing, which must be one less category.")
        if self.households is None and self.redraw_shocks is not True:
            raise ModelError("Penetration needs the number of households surveyed, or else redraw_shocks=True.")


def as_moments(stated: Any) -> list[Moment | Penetration]:
    """From one or several, nested or not. A study file describes each by a table."""
    if isinstance(stated, Moment | Penetration):
        return [stated]
    if isinstance(stated, Mapping):
        return [_from_table(dict(stated))]
    if isinstance(stated, Iterable) and not isinstance(stated, str | bytes):
        return [moment for member in stated for moment in as_moments(member)]
    raise ModelError(f"moments must list the moments of hetero.micro, not {stated!r}.")


def _from_table(table: dict[str, Any]) -> Moment | Penetration:
    value: Any = table.get("value")

    def made(kind: Any, options: Any) -> Any:
        known = [option.name for option in fields(kind)]
        if not isinstance(options, Mapping) or (kind is Survey and "observations" not in options):
            raise ModelError("A moment's survey must be a table such as {observations = 1000}.")
        _require_keys(options, known)
        return kind(**options)

    if not {"mean", "covariance", "survey", "value"} & set(table):
        return made(Penetration, table)
    _require_keys(table, ["mean", "covariance", "survey", "value", "given"])
    survey = made(Survey, table.get("survey"))
    expressions = as_list(table.get("covariance", []))
    if "mean" in table and not expressions:
        return mean(survey, table["mean"], value, given=table.get("given"))
    if "mean" in table or len(expressions) != 2:
        raise ModelError("A moment needs either mean, one expression, or covariance, a list of two.")
    return covariance(survey, expressions[0], expressions[1], value, given=table.get("given"))


def _require_keys(table: Mapping[str, Any], known: list[str]) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"A moment has no key '{key}'. {suggestion(key, known)}")
