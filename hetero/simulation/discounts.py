"""What a method's targeted discounts earn under the true tastes."""

from dataclasses import replace

import numpy as np

from hetero.arrays import Array
from hetero.data.tables import OUTSIDE, Records, Tables
from hetero.files.columns import numbers
from hetero.results.answers.targeting import ProbabilitiesIn, Promotion, gains_from
from hetero.results.tastes import Tastes
from hetero.runs.methods import Predictor
from hetero.runs.predictions import predicted_probabilities
from hetero.simulation.true_choices import TrueChoices

_OCCASIONS = 5  # each consumer's last, on which the discounts hold
_DISCOUNTS = np.array([0.0, 0.1, 0.2, 0.3, 0.4])  # of the margin
_STEP = 1e-6  # of the prices' size
_POSTERIOR_AT_ONCE = 10_000_000


class DiscountTrial:
    """On the best seller. Its margin is that at which its prices are right on average, so only targeting can gain.

    `tastes` (N, K) are the true ones. With habit, `states` are each record's true last purchase.
    """

    def __init__(self, tables: Tables, states: Array | None, distribution: Tastes, tastes: Array) -> None:
        self._tables = tables
        self._distribution = distribution
        self._price = str(distribution.encoding.model.price)
        records = tables.records
        number, count = tables.occasion_numbers()
        self._is_late = number >= count - _OCCASIONS
        bought = records.take(records.row != OUTSIDE)
        product = tables.products["product"].cat
        sales = np.bincount(product.codes.to_numpy()[bought.row], bought.times, minlength=1)
        self._product = product.categories[sales.argmax()]

        # A true state is a row of all the products, so the truth keeps them all.
        truly = replace(tables, records=records._replace(last=states).take(self._is_late))
        promotion = self._promotion(truly)
        shocks = None if distribution.effects is None else distribution.effects.shocks

        def true_probabilities(variants: list[Tables], offers: Records) -> list[Array]:
            truths = [TrueChoices(distribution.encoding, cheaper, tastes, shocks) for cheaper in variants]
            return [padded[places] for padded, places in (truth.probabilities(offers) for truth in truths)]

        prices = numbers(tables.products[self._price])
        step = _STEP * np.abs(prices).mean()
        sold, if_cheaper = tables.weights @ promotion.sales(true_probabilities, np.array([0.0, step]))
        self._margin = sold * step / (if_cheaper - sold) if if_cheaper > sold else 0.0
        lowest = prices[tables.products["product"] == self._product].min()
        discounts = _DISCOUNTS * self._margin
        self._discounts = np.unique(discounts[discounts < lowest] if lowest > 0 else discounts)
        gains = gains_from(promotion.sales(true_probabilities, self._discounts), self._discounts, self._margin)
        self._true_gains = gains / (tables.weights @ promotion.occasions)

    @classmethod
    def of(cls, tables: Tables, states: Array | None, distribution: Tastes, tastes: Array) -> "DiscountTrial | None":
        """None unless there is a price that can be lowered, and demand rises when it is."""
        encoding = distribution.encoding
        if encoding.model.price is None or encoding.model.price in encoding.categories:
            return None
        trial = cls(tables, states, distribution, tastes)
        return trial if len(trial._discounts) > 1 else None

    def _promotion(self, tables: Tables) -> Promotion:
        return Promotion(tables, self._price, (tables.products["product"] == self._product).to_numpy())

    def _chosen(self, late: Tables, probabilities_in: ProbabilitiesIn) -> Array:
        """By consumer: the position of the discount that these probabilities favour."""
        sales = self._promotion(late).sales(probabilities_in, self._discounts)
        return gains_from(sales, self._discounts, self._margin).argmax(axis=1)

    def _true_gain(self, chosen: Array) -> float:
        return float(self._tables.weights @ self._true_gains[np.arange(len(chosen)), chosen])

    def gain_of(self, predictor: Predictor) -> float:
        """Per occasion."""

        def predicted(variants: list[Tables], _: Records) -> list[Array]:
            return [predicted_probabilities(predictor, cheaper) for cheaper in variants]

        return self._true_gain(self._chosen(self._tables.keep(self._is_late), predicted))

    def oracle_gain(self) -> float:
        """From the posteriors under the true distribution. Those of all consumers at once might not fit in memory."""
        tables = self._tables
        count = len(tables.consumers)
        pieces = min(-(-count * len(self._distribution.shares) // _POSTERIOR_AT_ONCE), count)
        piece = tables.records.consumer * pieces // count
        chosen = []
        for is_in_piece in (piece == number for number in range(pieces)):
            tastes = self._distribution.given(tables.keep(is_in_piece))
            chosen.append(self._chosen(tables.keep(is_in_piece & self._is_late), tastes.probabilities_in))
        return self._true_gain(np.concatenate(chosen))
