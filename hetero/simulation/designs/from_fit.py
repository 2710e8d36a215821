"""A fit taken as the truth: new consumers' tastes and choices on a panel's own occasions."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hetero.data.panel import Panel
from hetero.data.states import times_of
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError
from hetero.model.encoding import Encoding
from hetero.model.habit import loyalty_codes
from hetero.model.model import habit_columns
from hetero.model.spelling import as_read_by
from hetero.results.tastes import Tastes
from hetero.simulation.habit import choices_in_turn
from hetero.simulation.true_choices import TrueChoices
from hetero.simulation.truth import Simulation


def true_terms(encoding: Encoding) -> list[str]:
    """All but the first purchase's, which only stand in for a past that a fit does not see."""
    return [name for term, name in enumerate(encoding.terms) if term not in encoding.first_terms]


@dataclass(frozen=True, eq=False)
class FitTruth:
    """See `Truth`."""

    method: str
    tastes: Tastes
    tables: Tables

    @classmethod
    def of(cls, method: str, tastes: Tastes, tables: Tables) -> "FitTruth":
        """Without the states that the real choices left."""
        if tastes.encoding.first_purchase is not None:
            tables = as_read_by(tastes.encoding.model, tables)  # which checks the order of time
        return cls(method, tastes, replace(tables, past=None, records=tables.records._replace(last=None)))

    def description(self) -> dict[str, Any]:
        encoding = self.tastes.encoding
        tables = self.tables
        digest = hashlib.sha256()
        occasions = tables.occasions()
        arrays = [self.tastes.type_tastes, self.tastes.prior(tables), self.tastes.shifts(tables), tables.weights]
        arrays += [encoding.attribute_values(tables), tables.market_starts]
        if encoding.rule is not None:
            arrays += [encoding.rule.nests_of(tables.products)[0], encoding.rule.scale_values(tables)]
        if columns := habit_columns(encoding.model):
            arrays += [encoding.values_if_loyal(tables)[0][:, : len(encoding.utility_terms)], times_of(tables.markets)]
            arrays += [loyalty_codes(columns, tables.products, tables.products)[0]]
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
        terms = {"price": price} if price in encoding.terms else {}
        if encoding.first_purchase is not None:
            terms["habit"] = encoding.terms[encoding.habit_terms[0]]
        return terms | {"first taste": first}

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
        if encoding.first_purchase is None:
            records = truth.choose(occasions, generator)
        else:
            records = choices_in_turn(truth, tables, generator)
        if tables.records.units is not None:
            records = records._replace(units=tables.consumer_units()[records.consumer] * (records.row != OUTSIDE))
        panel = Panel(
            replace(
                tables,
                records=records._replace(last=None),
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
        true_tastes = pd.DataFrame(tastes, tables.consumers.index, list(encoding.terms))
        return Simulation(panel, encoding.model, true_tastes[true_terms(encoding)], records.last)
