"""A conjoint study: many random terms, and choice sets that are every consumer's own."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetero.data.panel import Panel
from hetero.errors import ModelError, require_count
from hetero.likelihood.maximize import Bounds
from hetero.model.design import build_design
from hetero.model.encoding import learn_encoding
from hetero.model.model import Model
from hetero.own_draws.normals import Normals
from hetero.own_draws.pattern import Pattern
from hetero.results.own_tastes import OwnTastes
from hetero.simulation.designs.experiment_tastes import Segment, read_segments
from hetero.simulation.truth import Simulation

NAME = "conjoint"
SETTINGS = ("consumers", "occasions", "products", "dimensions", "price_coefficient", "tastes")

_DIMENSIONS = 10
_SEGMENTS = ((0.5, 0.25, 0.0), (0.3, 0.25, 0.3), (0.2, 0.5, 0.0))  # share, variance, correlation
_PRICES = (1.0, 3.0)
_ORACLE_DRAWS = 1024


@dataclass(frozen=True)
class ConjointTruth:
    """See `Truth`. Attributes are standard normal, prices are uniform, and all consumers mind price alike."""

    segments: tuple[Segment, ...]
    consumers: int = 1500
    occasions: int = 12
    products: int = 4
    price_coefficient: float = -1.0

    def __post_init__(self) -> None:
        for option, least in {"consumers": 1, "occasions": 1, "products": 2}.items():
            require_count(option, getattr(self, option), least)
        if not isinstance(self.price_coefficient, Real) or not np.isfinite(self.price_coefficient):
            raise ModelError(f"price_coefficient must be a number, not {self.price_coefficient!r}.")

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "ConjointTruth":
        others = dict(settings)
        dimensions = others.pop("dimensions", None)
        tastes = others.pop("tastes", None)
        if dimensions is not None:
            require_count("dimensions", dimensions)
        segments = read_segments(_three_segments(dimensions or _DIMENSIONS) if tastes is None else tastes)
        if dimensions not in (None, len(segments[0].mean)):
            raise ModelError(f"The means in tastes are not of length dimensions={dimensions}. Leave dimensions out.")
        return cls(segments, **others)

    @property
    def _attributes(self) -> list[str]:
        return [f"x{number + 1}" for number in range(len(self.segments[0].mean))]

    def description(self) -> dict[str, Any]:
        return {"design": NAME} | asdict(self) | {"segments": [segment._asdict() for segment in self.segments]}

    def terms(self) -> dict[str, str]:
        return {"price": "price", "first taste": self._attributes[0]}

    def population_means(self) -> dict[str, float]:
        first = sum(segment.share * segment.mean[0] for segment in self.segments)
        return {"price": self.price_coefficient, "first taste": first}

    def welfare(self, simulation: Simulation) -> None:
        return None

    def _normals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The segments' shares, means and Cholesky roots. A segment may be a single type."""
        shares, means, covariances = (np.array(part) for part in zip(*self.segments, strict=True))
        return shares, means, np.linalg.cholesky(covariances + 1e-11 * np.eye(means.shape[1]))

    def simulate(self, generator: np.random.Generator) -> Simulation:
        shares, means, roots = self._normals()
        shape = (self.consumers, self.occasions, self.products)
        segment = generator.choice(len(shares), self.consumers, p=shares)
        tastes = means[segment] + np.einsum(
            "ikl,il->ik", roots[segment], generator.standard_normal(means[segment].shape)
        )
        attributes = generator.standard_normal((*shape, means.shape[1]))
        prices = generator.uniform(*_PRICES, shape)
        utilities = np.einsum("itjk,ik->itj", attributes, tastes) + self.price_coefficient * prices
        chosen = (utilities + generator.gumbel(size=shape)).argmax(axis=2)

        consumer, occasion, product = np.indices(shape).reshape(3, -1)
        frame = pd.DataFrame(attributes.reshape(len(consumer), -1), columns=self._attributes).assign(
            price=prices.ravel(),
            consumer=consumer + 1,
            occasion=occasion + 1,
            product=product + 1,
            chosen=chosen[consumer, occasion] == product,
        )
        panel = Panel.from_long(frame, consumer="consumer", occasion="occasion", product="product", choice="chosen")
        random = " + ".join(self._attributes)
        true_tastes = pd.DataFrame(tastes, panel._tables.consumers.index, self._attributes)
        model = Model(f"{random} + price", random, price="price")
        return Simulation(panel, model, true_tastes.assign(price=float(self.price_coefficient)))

    def distribution(self, simulation: Simulation) -> OwnTastes:
        shares, means, roots = self._normals()
        tables = simulation.panel._tables
        encoding, values = learn_encoding(simulation.model, tables)
        random = encoding.random
        scale = encoding.scale
        pattern = Pattern.correlated(means.shape[1])
        design = build_design(encoding, values, tables, tables.records)
        normals = Normals.of(design, random, ["normal"] * len(random), Bounds.none(len(random)), pattern, len(shares))
        parameters = np.zeros(normals.size)
        parameters[len(random)] = self.price_coefficient * scale[-1]
        parameters[normals.position[:, random]] = means * scale[random]
        parameters[normals.position[:, len(scale) :]] = (roots * scale[random, None])[:, pattern.rows, pattern.columns]
        parameters[normals.odds] = np.log(shares[1:] / shares[0])
        return OwnTastes(encoding, normals, parameters, _ORACLE_DRAWS, 0, tables)


def _three_segments(dimensions: int) -> list[dict[str, Any]]:
    """Each term's three means lie a third of a turn apart on a circle, which the golden angle turns between terms."""
    turns = np.arange(dimensions) * (np.sqrt(5) - 1) / 2
    return [
        {
            "share": share,
            "mean": np.cos(2 * np.pi * (turns + number / len(_SEGMENTS))).round(2),
            "covariance": variance * (correlation + (1 - correlation) * np.eye(dimensions)),
        }
        for number, (share, variance, correlation) in enumerate(_SEGMENTS)
    ]
