"""What a check compares, and what a gap in each statistic points to.

One fault moves many statistics. So they are listed from the most telling cause to the least, and the first that fails
gives the first advice.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, first_of_each
from hetero.data.states import has_order_of_time
from hetero.data.tables import Tables
from hetero.errors import setting
from hetero.model.encoding import Encoding
from hetero.model.model import habit_columns
from hetero.results.checks.columns import Columns
from hetero.results.checks.purchases import Choices, pairs, persistence, ratio
from hetero.results.checks.sample import Sample

_MOST_PENETRATIONS = 3
_LOW_PRICES = 0.2  # the share of offers that count as cheap
_MOST_OPTIONS = 30  # products whose shares are compared one by one


class Statistic(NamedTuple):
    """The advice is for an observed value above or below the simulated ones. It is empty if there is none to give.

    A `measure` may give an array of shares. The statistic is then its distance from their mean in the simulations.
    """

    name: str
    measure: Callable[[Choices], float | Array]
    if_high: str = ""
    if_low: str = ""
    is_vague: bool = False  # other faults move it too, so its advice counts only if none but such statistics have any


class Statistics:
    """Those that a panel and a model allow."""

    def __init__(self, encoding: Encoding, tables: Tables, sample: Sample, *, has_tastes: bool) -> None:
        self._model = encoding.model
        self._encoding = encoding
        self._tables = tables
        self._sample = sample
        self._has_tastes = has_tastes
        self._columns = Columns(encoding, tables, sample)
        self._consumer_weights = tables.weights[sample.members]
        self._has_histories = bool(sample.period[-1] + 1 > sample.n_consumers)
        self._has_order = self._has_histories and has_order_of_time(tables)
        self.product = self._columns.product

    def __iter__(self) -> Iterator[Statistic]:
        tables = self._tables
        if tables.has_product_ids:
            yield from self._units()
            yield from self._order()
        loyalty = list(self._loyalty()) if tables.has_product_ids else []
        attributes = list(self._attributes())
        if self._columns.is_in_utility("product") or self._columns.groupings:
            yield from loyalty + attributes
        else:  # the model explains the products by their attributes
            yield from attributes + loyalty
        if tables.outside is not None:
            yield from self._buying()
        if self._model.price is not None:
            yield from self._prices()
        yield from self._shares()

    def _vary(self, term: str, is_random: bool) -> str:
        """The advice where consumers differ more than the model lets them."""
        if not self._has_tastes:
            return f"Tastes for {term} differ. Have it in {setting('random')}, under a method such as 'npmle'."
        if not is_random:
            return f"Tastes for {term} differ. Add it to {setting('random')}."
        return f"Tastes for {term} differ in a way that this method misses. Try 'npmle' or 'correlated'."

    def _units(self) -> Iterator[Statistic]:
        sample = self._sample
        if len(sample.row) == sample.occasion[-1] + 1:
            return

        def excess(choices: Choices) -> float:
            bought = choices.purchases
            within = pairs(sample.occasion[bought.choice], bought.product, bought.weight).rate
            return within - (choices.same_product.rate if self._has_histories else 0.0)

        remedy = f"Build the panel with {setting('count', 'decisions')}."
        if self._tables.is_allocated:
            remedy = "Scale the counts down."
        yield Statistic("repeats within an occasion", excess, f"Several units seem to be one decision. {remedy}")

    def _order(self) -> Iterator[Statistic]:
        if not self._has_order:
            return
        drift = "Tastes seem to drift, which no option describes. Fit shorter spans of time, and compare them."
        if habit_columns(self._model):
            habit = f"The last purchase does not explain the runs. {drift}"
            variety = "The model has too much habit. Let more tastes vary, since what it misses counts as habit."
        else:
            habit = "People seem to form habits. Add last(product) to utility."
            variety = "People seem to seek variety. Add last(product) to utility."

        def beyond_shuffled(choices: Choices) -> float:
            return choices.repeat_rate - choices.same_product.rate

        def within_halves(choices: Choices) -> float:
            history = choices.history
            place = np.arange(len(history.row)) - first_of_each(history.consumer)[history.consumer]
            is_late = 2 * place >= np.bincount(history.consumer)[history.consumer]
            halves = pairs(2 * history.consumer + is_late, history.product, history.weight)
            return halves.rate - choices.same_product.rate

        def longest_run(choices: Choices) -> float:
            starts = np.flatnonzero(~choices.is_repeat)
            longest = np.zeros(self._sample.n_consumers)
            np.maximum.at(longest, choices.history.consumer[starts], np.diff(starts, append=len(choices.is_repeat)))
            return self._per_consumer(longest)

        yield Statistic("repeats beyond shuffling", beyond_shuffled, habit, variety)
        yield Statistic("drift between halves", within_halves, drift, is_vague=True)
        yield Statistic("repeat rate", lambda choices: choices.repeat_rate)
        yield Statistic("longest run", longest_run)

    def _loyalty(self) -> Iterator[Statistic]:
        if not self._has_histories:
            return
        columns = self._columns
        vary = self._vary("C(product)", columns.is_random("product"))

        def stays_within(group: Array, choices: Choices) -> float:
            history = choices.history
            same_product = choices.same_product
            same_group = pairs(history.consumer, group[history.row], history.weight)
            return ratio(same_group.alike - same_product.alike, same_product.total - same_product.alike)

        def products_bought(choices: Choices) -> float:
            return self._per_consumer(np.bincount(choices.ever_bought.consumer, minlength=self._sample.n_consumers))

        def penetration(product: int, choices: Choices) -> float:
            buyers = choices.ever_bought.consumer[choices.ever_bought.product == product]
            return self._consumer_weights[buyers].sum() / self._consumer_weights.sum()

        yield Statistic("repeat rate if shuffled", lambda choices: choices.same_product.rate, vary)
        for name, group in columns.groupings.items():
            advice = self._vary(f"C({name})", columns.is_random(name))
            yield Statistic(f"switches within {name}", partial(stays_within, group), advice)
        yield Statistic("products per consumer", products_bought, "", vary)
        for product in columns.best_sellers[:_MOST_PENETRATIONS]:
            yield Statistic(f"penetration of {columns.label(product)}", partial(penetration, product))

    def _attributes(self) -> Iterator[Statistic]:
        if not self._has_histories:
            return

        def of_chosen(values: Array, choices: Choices) -> float:
            history = choices.history
            return persistence(history.consumer, values[history.row], history.weight)

        for column, values in self._columns.attributes:
            advice = self._vary(str(column.term), column.name in self._encoding.random_names)
            yield Statistic(f"persistence of {column.name}", partial(of_chosen, values), advice)

    def _buying(self) -> Iterator[Statistic]:
        sample = self._sample
        occasion_weights = sample.weight[first_of_each(sample.occasion)]

        def with_purchase(choices: Choices) -> float:
            has_purchase = np.bincount(sample.occasion[choices.purchases.choice], minlength=len(occasion_weights)) > 0
            return occasion_weights @ has_purchase / occasion_weights.sum()

        def spread(choices: Choices) -> float:
            rates = choices.buying_rates
            return np.sqrt(self._per_consumer((rates - self._per_consumer(rates)) ** 2))

        if self._has_histories:
            advice = self._vary("the intercept, 1,", "Intercept" in self._encoding.random_names)
            yield Statistic("spread of buying rates", spread, advice)
        yield Statistic("occasions with a purchase", with_purchase)

    def _prices(self) -> Iterator[Statistic]:
        sample = self._sample
        columns = self._columns
        gaps = columns.price_gaps
        if gaps is None:
            return
        shape = "Price may not act linearly. Try its logarithm, or add a column for promotions."
        all_in_one = f"Price moves people between products more than into buying. Set {setting('nests', '1')}."

        def mean_of_chosen(values: Array, choices: Choices) -> float:
            bought = choices.purchases
            return ratio(bought.weight @ values[bought.row], bought.weight.sum())

        def rise_in_buying(fall: Array, choices: Choices) -> float:
            return fall[choices.purchases.choice] @ choices.purchases.weight / sample.weight.sum()

        if self._tables.outside is not None and (fall := columns.fall_in_prices(gaps)) is not None:
            others = "Buying rises more than prices explain. Add columns for any promotions or seasons."
            nest = all_in_one if self._model.nests is None else ""
            yield Statistic("buying when prices fall", partial(rise_in_buying, fall), others, nest, is_vague=True)
        for name, group in columns.groupings.items():
            if (dearness := columns.dearness_of_rivals(gaps, group)) is not None:
                advice = f"Products of one {name} are closer substitutes. Set {setting('nests', name)}."
                advice = "" if self._model.nests == name else advice
                pull = partial(mean_of_chosen, dearness)
                yield Statistic(f"pull of rivals within {name}", pull, advice, is_vague=True)
        is_cheap = 1.0 * (gaps < np.quantile(gaps, _LOW_PRICES))
        yield Statistic("purchases at low prices", partial(mean_of_chosen, is_cheap), shape, shape, is_vague=True)

    def _shares(self) -> Iterator[Statistic]:
        tables = self._tables
        sample = self._sample
        # The last two options are all other products, and no purchase.
        option = np.full(self.product.max() + 1, _MOST_OPTIONS)
        if tables.has_product_ids:
            named = self._columns.best_sellers[:_MOST_OPTIONS]
            option[named] = np.arange(len(named))
        option_of_row = np.append(option[self.product], _MOST_OPTIONS + 1)
        n_options = _MOST_OPTIONS + 2
        weights = sample.weight / sample.weight.sum()

        def overall(choices: Choices) -> Array:
            return np.bincount(option_of_row[choices.row], weights, n_options)

        def by_band(band: Array, choices: Choices) -> Array:
            cells = band * n_options + option_of_row[choices.row]
            shares = np.bincount(cells, weights, (band.max() + 1) * n_options).reshape(-1, n_options)
            return (shares - np.outer(shares.sum(axis=1), shares.sum(axis=0))).ravel()

        constants = "The attributes do not explain the shares. Add C(product) to utility."
        yield Statistic("gap in shares", overall, "" if self._columns.is_in_utility("product") else constants)
        for name, band in self._columns.consumer_bands.items():
            advice = f"Choices differ with {name}. Add it to {setting('demographics')}."
            yield Statistic(f"gap in shares by {name}", partial(by_band, band[sample.consumer]), advice)
        if (times := self._columns.time_bands(self._has_order)) is not None:
            shocks = (
                "Demand moves with something that the model lacks, such as promotions or what was on the shelf. Add "
                f"such columns, or allow for shocks with {setting('cluster', 'market')} or with instruments."
            )
            yield Statistic("gap in shares over time", partial(by_band, times), shocks, is_vague=True)

    def _per_consumer(self, values: Array) -> float:
        return float(np.average(values, weights=self._consumer_weights))
