"""Brands whose customers return both by habit and by taste, in weekly markets that all consumers share."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, distinct_rows
from hetero.data.panel import Panel
from hetero.data.states import with_states
from hetero.data.tables import UNSEEN
from hetero.errors import ModelError, require_count
from hetero.likelihood.integration_rules import sobol
from hetero.model.encoding import learn_encoding
from hetero.model.model import Model
from hetero.results.tastes import SharedTastes
from hetero.simulation.designs.experiment_tastes import Experiment, Segment, read_segments
from hetero.simulation.habit import UNSEEN_PERIODS
from hetero.simulation.truth import Simulation

NAME = "habit"
SETTINGS = ("consumers", "occasions", "price_coefficient", "habit", "tastes", "outside_good")

_HABIT = "last(product)"
_UTILITIES = np.array([-1.0, -1.25, -1.5, -1.75])  # of the brands at the mean price, for the mean taste
_PRICES = (1.5, 2.5)
_FEWEST_WEEKS = 52
_NO_PURCHASE = 0
_ORACLE_POINTS = 8192


@dataclass(frozen=True)
class HabitTruth:
    """See `Truth`. The segments' tastes are for the brands. Without an outside good, a first brand takes its place."""

    segments: tuple[Segment, ...]
    consumers: int = 600
    occasions: int = 6
    price_coefficient: float = -2.0
    habit: float = 1.5
    outside_good: bool = True

    def __post_init__(self) -> None:
        require_count("consumers", self.consumers)
        require_count("occasions", self.occasions, 2)
        _require_number("price_coefficient", self.price_coefficient)
        _require_number("habit", self.habit)
        if self.outside_good not in (True, False):
            raise ModelError(f"outside_good must be True or False, not {self.outside_good!r}.")
        if self.n_brands < 2:
            raise ModelError("Habit needs at least two brands. In tastes, give each mean a number for each brand.")

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "HabitTruth":
        others = dict(settings)
        tastes = others.pop("tastes", None)
        if tastes is None:
            price_coefficient = others.get("price_coefficient", cls.price_coefficient)
            _require_number("price_coefficient", price_coefficient)
            means = _UTILITIES - price_coefficient * np.mean(_PRICES)
            if not others.get("outside_good", True):
                means = means[1:] - means[0]
            tastes = [{"mean": means, "covariance": 1.0}]
        return cls(read_segments(tastes), **others)

    @property
    def _n_tastes(self) -> int:
        return len(self.segments[0].mean)

    @property
    def n_brands(self) -> int:
        return self._n_tastes if self.outside_good else self._n_tastes + 1

    @property
    def _random_terms(self) -> list[str]:
        return [f"C(product)[{brand + 1}]" for brand in range(self.n_brands - self._n_tastes, self.n_brands)]

    def description(self) -> dict[str, Any]:
        return {"design": NAME} | asdict(self) | {"segments": [segment._asdict() for segment in self.segments]}

    def terms(self) -> dict[str, str]:
        return {"price": "price", "habit": _HABIT, "first taste": self._random_terms[0]}

    def population_means(self) -> dict[str, float]:
        first = sum(segment.share * segment.mean[0] for segment in self.segments)
        return {"price": self.price_coefficient, "habit": self.habit, "first taste": first}

    def welfare(self, simulation: Simulation) -> None:
        return None

    def _tastes_at(self, uniforms: Array) -> pd.DataFrame:
        """From one more column than there are random terms."""
        of_brands = Experiment(self.segments, dimensions=self._n_tastes).tastes_at(uniforms)
        common = {"price": float(self.price_coefficient), _HABIT: float(self.habit)}
        return pd.DataFrame(of_brands, columns=self._random_terms).assign(**common)

    def _chosen(self, tastes: pd.DataFrame, prices: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """(consumers, weeks) each: the brand's position or else `n_brands`, and the one bought last or UNSEEN."""
        brands = np.arange(self.n_brands)
        qualities = np.pad(tastes[self._random_terms], ((0, 0), (self.n_brands - self._n_tastes, 0)))
        chosen = np.empty((self.consumers, len(prices)), dtype=np.int64)
        states = np.empty_like(chosen)
        last = np.full(self.consumers, UNSEEN)
        for week, week_prices in enumerate(prices):
            utilities = qualities + self.price_coefficient * week_prices + self.habit * (last[:, None] == brands)
            if self.outside_good:
                utilities = np.pad(utilities, ((0, 0), (0, 1)))
            choice = (utilities + generator.gumbel(size=utilities.shape)).argmax(axis=1)
            chosen[:, week] = choice
            states[:, week] = last
            last = np.where(choice < self.n_brands, choice, last)
        return chosen, states

    def simulate(self, generator: np.random.Generator) -> Simulation:
        """Everybody chooses in every week, and the panel sees each consumer for a run of them."""
        n_weeks = max(_FEWEST_WEEKS, self.occasions)
        prices = generator.uniform(*_PRICES, (UNSEEN_PERIODS + n_weeks, self.n_brands))
        tastes = self._tastes_at(generator.uniform(1e-300, 1, (self.consumers, 1 + self._n_tastes)))
        first_week = generator.integers(n_weeks - self.occasions + 1, size=self.consumers)
        chosen, states = self._chosen(tastes, prices, generator)

        consumer, turn = np.indices((self.consumers, self.occasions)).reshape(2, -1)
        week = first_week[consumer] + turn
        choice = chosen[consumer, UNSEEN_PERIODS + week]
        product = np.where(choice == self.n_brands, _NO_PURCHASE, choice + 1)
        seen_weeks = np.unique(week)
        offers = pd.DataFrame({"market": np.repeat(seen_weeks + 1, self.n_brands)})
        offers["product"] = offers["firm"] = np.tile(np.arange(self.n_brands) + 1, len(seen_weeks))
        offers["price"] = prices[UNSEEN_PERIODS + seen_weeks].ravel()
        panel = Panel.from_markets(
            offers,
            pd.DataFrame({"consumer": consumer + 1, "market": week + 1, "product": product}),
            outside=_NO_PURCHASE if self.outside_good else None,
        )
        model = Model(f"C(product) + price + {_HABIT}", "C(product)", price="price")
        # A brand's position is also its row in the first market.
        true_states = states[consumer, UNSEEN_PERIODS + week]
        return Simulation(panel, model, tastes.set_axis(panel._tables.consumers.index), true_states)

    def distribution(self, simulation: Simulation) -> SharedTastes:
        """Sobol points of the true distribution. Equal ones merge, so a discrete distribution has its own types."""
        encoding = learn_encoding(simulation.model, with_states(simulation.panel._tables))[0]
        tastes = self._tastes_at(sobol(_ORACLE_POINTS, 1 + self._n_tastes, 0))
        points = tastes.reindex(columns=encoding.terms, fill_value=0.0).to_numpy()
        kind, first_of_kind = distinct_rows(points)
        types = points[first_of_kind] * encoding.scale
        return SharedTastes(encoding, types, np.bincount(kind) / len(kind), pd.Index([]), np.empty((0, len(types))))


def _require_number(name: str, value: object) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not np.isfinite(float(value)):
        raise ModelError(f"{name} must be a number, not {value!r}.")
