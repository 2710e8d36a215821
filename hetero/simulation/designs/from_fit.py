"""A fit taken as the truth: new consumers' tastes and choices on a panel's own occasions."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hetero.data.panel import Panel
from hetero.data.tables import OUTSIDE, Records, Tables
from hetero.errors import DataError
from hetero.results.tastes import Tastes
from hetero.simulation.true_choices import TrueChoices
from hetero.simulation.truth import Simulation

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class FitTruth:
    """See `Truth`."""

    method: str
    tastes: Tastes
    tables: Tables

    def description(self) -> dict[str, Any]:
        encoding = self.tastes.encoding
        tables = self.tables
        digest = hashlib.sha256()
        occasions = tables.occasions()
        arrays = [self.tastes.type_tastes, self.tastes.prior(tables), self.tastes.shifts(tables), tables.weights]
        arrays += [encoding.attribute_values(tables), tables.market_starts]
        if encoding.rule is not None:
            arrays += [encoding.rule.nests_of(tables.products)[0], encoding.rule.scale_values(tables)]
        for array in (*arrays, occasions.consumer, occasions.market, occasions.times):
            digest.update(np.ascontiguousarray(array, dtype="<f4").tobytes())
        digest.update(tables.consumers.to_csv(lineterminator="\n").encode())  # a method may use further columns
        # Stored runs are recognised by exactly these keys.
        model = {name: getattr(encoding.model, name) for name in ("utility", "random", "price", "demographics")}
        for name in ("bounds", "nests", "scale"):
            if getattr(encoding.model, name) is not None:
                model[name] = getattr(encoding.model, name)
        return {"truth": self.method, "model": model, "estimates and panel": digest.hexdigest()[:16]}

    def terms(self) -> dict[str, str]:
        encoding = self.tastes.encoding
        price = encoding.model.price
        first = next(
            iter([name for name in encoding.random_names if name != price] or encoding.random_names or encoding.terms)
        )
        return ({"price": price} if price in encoding.terms else {}) | {"first taste": first}

    def population_means(self) -> dict[str, float]:
        means = np.average(self.tastes.prior_means(self.tables), axis=0, weights=self.tables.weights)
        return {quantity: means[self.tastes.encoding.terms.index(term)] for quantity, term in self.terms().items()}

    def distribution(self, simulation: Simulation) -> Tastes:
        return self.tastes

    def welfare(self, simulation: Simulation) -> None:
        return None

    def simulate(self, generator: np.random.Generator) -> Simulation:
        tables = self.tables
        encoding = self.tastes.encoding
        occasions = tables.occasions()
        if (occasions.times % 1).any():
            raise DataError("Choices can be simulated only for whole numbers of occasions. Round the column 'count'.")
        tastes = self.tastes.draw(tables, generator)
        truth = TrueChoices(encoding, tables, tastes)
        at_once = max(_NUMBERS_AT_ONCE // (np.diff(tables.market_starts).max() * len(encoding.terms)), 1)
        parts = [
            _choose(tables, occasions.take(slice(first, first + at_once)), truth, generator)
            for first in range(0, len(occasions.times), at_once)
        ]
        records = Records(*(np.concatenate(column) for column in zip(*parts, strict=True) if column[0] is not None))
        if tables.records.units is not None:
            records = records._replace(units=tables.consumer_units()[records.consumer] * (records.row != OUTSIDE))
        panel = Panel(
            replace(
                tables,
                records=records,
                notes=(),
                doubts=(),
                unsold=0.0,
                guessed=0.0,
                mixed_columns=(),
                shares_hold_choices=False,
                sample_flow=None,
                audit=None,
            )
        )
        return Simulation(panel, encoding.model, pd.DataFrame(tastes, tables.consumers.index, list(encoding.terms)))


def _choose(tables: Tables, occasions: Records, truth: TrueChoices, generator: np.random.Generator) -> Records:
    options = tables.alternatives(occasions)
    # Padding comes first, which matters because NumPy gives whatever rounding leaves over to the last column.
    probabilities, places = truth.probabilities(options)
    times = generator.multinomial(occasions.times.astype(np.int64), probabilities)[places].astype(float)
    return options._replace(times=times).take(times > 0)
