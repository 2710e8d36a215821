"""What an estimator tells a fit: what kind of method it is, what form it gave the tastes, and what it found.

Nothing else may depend on a method's name, or on the wording of a note or of a row of `Fit.parameters`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from hetero.arrays import Array
from hetero.data.panel import Panel
from hetero.data.tables import Tables
from hetero.errors import HeteroWarning
from hetero.inference.population import Estimates
from hetero.model.encoding import Encoding
from hetero.own_draws.normals import Normals
from hetero.results.response import Response
from hetero.results.second_step import SecondStep
from hetero.results.tastes import Tastes

OTHER_COLOUR = "#8B6F47"
_TUNING_COLUMNS = ["option", "value", "criterion", "score", "chosen"]


@dataclass(frozen=True, kw_only=True)
class MethodInfo:
    """What holds for every fit of a method. The defaults claim the least."""

    title: str
    colour: str = OTHER_COLOUR  # in figures
    # What its types are. Those of a "grid" and of a "continuum" stand for the tastes around them.
    tastes: Literal["common", "groups", "classes", "grid", "continuum"] = "groups"
    # Whether it estimates a distribution at given demographics. Otherwise the posteriors describe the population.
    estimates_distribution: bool = False
    # "maximised" has an AIC. "integrated" is also of whole histories, but in no set number of parameters.
    # "conditional" is given each consumer's fitted tastes, and so cannot be compared with those.
    likelihood: Literal["maximised", "integrated", "conditional"] = "conditional"
    errors: Literal["clustered", "posterior", "gmm", "none"] = "clustered"
    # When its intervals leave out a bias: "if tastes vary" is for a method that then understates by how much.
    bias: Literal["never", "if tastes vary", "always"] = "always"
    needs_random_terms: bool = True
    needs_histories: bool = False  # several choices by most consumers
    needs_shared_markets: bool = False
    takes_instruments: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class TasteSpecification:
    """The form that one fit gave the tastes."""

    shapes: Mapping[str, str] = field(default_factory=dict)  # by random term, if it has a continuous distribution
    is_correlated: bool = False  # with a full covariance
    n_factors: int = 0
    n_classes: int = 1
    n_idle_parameters: int = 0  # that the search carries and never moves
    # The distribution that points stand for, if all consumers share them.
    normals: Normals | None = None
    parameters: Array | None = None

    @classmethod
    def of_normals(cls, encoding: Encoding, normals: Normals) -> "TasteSpecification":
        curved = {curve.term: curve.shape for curve in normals.link.curves}
        n_random = len(encoding.random)
        n_factors = normals.dimensions - n_random
        n_covariance_cells = len(normals.row) - len(encoding.coefficient_term)
        is_rotating = n_covariance_cells == n_random * (1 + n_factors)
        return cls(
            shapes={encoding.terms[term]: curved.get(term, "normal") for term in encoding.random},
            is_correlated=n_factors == 0 and n_covariance_cells > n_random,
            n_factors=n_factors,
            n_idle_parameters=n_factors * (n_factors - 1) // 2 if is_rotating else 0,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Findings:
    """All that `Fit._assemble` needs from one estimation."""

    panel: Panel  # as the user gave it
    tables: Tables  # as the estimator saw it
    tastes: Tastes
    specification: TasteSpecification
    estimates: Estimates
    response: Response | None  # if the fit is to a panel's choices
    log_likelihood: float
    objective: float
    tuning: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_TUNING_COLUMNS))
    settings: dict[str, Any] = field(default_factory=dict)
    simulation_error: float | None = None
    intervals: Array | None = None  # (coefficients, 2) if they do not follow from the standard errors
    second_step: SecondStep | None = None
    warnings: Sequence[HeteroWarning] = ()
    notes: Sequence[str] = ()  # each may be a `Note`
    extras: Mapping[str, Any] = field(default_factory=dict)  # the further fields of a subclass of `Fit`
