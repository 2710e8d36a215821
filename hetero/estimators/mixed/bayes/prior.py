"""What is believed about the population before any choice is seen."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.errors import ModelError, suggestion
from hetero.model.encoding import Encoding

DEFAULTS = {"mean_spread": 10.0, "spread_scale": 2.5, "degrees": 4.0, "concentration": 3.0}
BAYESM = "bayesm"


class Prior(NamedTuple):
    """Each covariance is inverse Wishart around a diagonal scatter matrix that the components share.

    By default the scatter has a gamma prior, which makes every spread half-t (Huang and Wand, 2013).
    """

    precision: Array  # (Q,) of normals at zero: a random term's is that of each component's mean
    anchor: float  # if positive, each component's mean is also normal at zero, with its covariance over this
    degrees: float
    scatter: Array | None  # (D,) if it is fixed
    scatter_rate: float  # of its gamma prior, whose shape is a half
    concentration: float  # of the shares' Dirichlet

    @classmethod
    def of(cls, stated: str | Mapping[str, float] | None, encoding: Encoding) -> "Prior":
        n_random = len(encoding.random)
        if stated == BAYESM:  # that package's defaults, which are in the data's units
            precision = 0.01 / encoding.coefficient_scale**2
            precision[encoding.random] = 0.0
            precision[encoding.rhos] = 0.0
            return cls(precision, 0.01, n_random + 3, (n_random + 3) * encoding.scale[encoding.random] ** 2, 0.0, 5.0)
        if stated is not None and not isinstance(stated, Mapping):
            raise ModelError(f"prior must be '{BAYESM}' or a mapping, such as {{'spread_scale': 1}}, not {stated!r}.")
        for name, value in (stated or {}).items():
            if name not in DEFAULTS:
                raise ModelError(f"prior has no setting '{name}'. {suggestion(name, DEFAULTS)}")
            least = 1 if name == "degrees" else 1e-3
            if not isinstance(value, Real) or isinstance(value, bool) or not least <= value <= 1e6:
                raise ModelError(f"The prior's {name} must be a number from {least:g} to 1e6, not {value!r}.")
        settings = DEFAULTS | dict(stated or {})
        precision = np.full(len(encoding.coefficient_term), settings["mean_spread"] ** -2.0)
        precision[encoding.rhos] = 0.0  # uniform between its bounds
        rate = 1 / (2 * settings["degrees"] * settings["spread_scale"] ** 2)
        return cls(precision, 0.0, settings["degrees"] + n_random - 1, None, rate, settings["concentration"])
