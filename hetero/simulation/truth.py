"""What a simulation knows and an estimator does not."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.data.panel import Panel
from hetero.model.model import Model
from hetero.results.tastes import Tastes


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated panel with its truth, as `simulate` returns it.

    Attributes
    ----------
    panel : Panel
        The choices.
    model : Model
        The model that made them.
    tastes : pandas.DataFrame
        Consumers x terms: the true tastes.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> list(simulation.tastes.columns)
    ['x1', 'x2', 'price']
    """

    panel: Panel
    model: Model
    tastes: pd.DataFrame = field(repr=False)
    # With habit, each record's true `last`, as a row of the products. The panel itself does not show the first ones.
    _states: Array | None = field(default=None, repr=False)


class Truth(Protocol):
    """A way to make panels."""

    def description(self) -> dict[str, Any]:
        """Plain values that tell this design from every other."""

    def simulate(self, generator: np.random.Generator) -> Simulation: ...

    def population_means(self) -> dict[str, float]:
        """The true mean taste, by the quantity's name in a Monte Carlo table: "price", "habit" and "first taste"."""

    def terms(self) -> dict[str, str]:
        """The model's term for each of those quantities."""

    def distribution(self, simulation: Simulation) -> Tastes:
        """The true distribution, for the oracle."""

    def welfare(self, simulation: Simulation) -> Callable[[pd.DataFrame], Array] | None:
        """A function from rows of tastes to their gains from a new product, if the design has one.

        A gain is NaN where the price coefficient is not negative.
        """
