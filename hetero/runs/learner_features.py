"""What a `Learner` knows of each alternative: what the model's terms do, and the consumer's earlier choices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each, sums_by
from hetero.data.states import Periods
from hetero.data.tables import OUTSIDE, WORST, Records, Tables
from hetero.errors import ModelError
from hetero.files.columns import positions_in
from hetero.model.encoding import learn_encoding
from hetero.model.formula import term_columns, term_habits
from hetero.model.habit import to_be_fitted
from hetero.model.model import Model, habit_columns

_MEMORY = 0.7  # of a purchase's weight that the next leaves, as in Guadagni and Little's (1983) loyalty
_MOST_DUMMIES = 30  # products. More are known by their share alone


class Offers(NamedTuple):
    """Every alternative of every occasion."""

    records: Records
    features: Array
    chosen: Array  # times
    choices: Array  # on its occasion
    weights: Array  # of its consumer


class _Table(NamedTuple):
    """By offer. Consumers and products have codes that hold across tables."""

    records: Records
    consumer: Array
    turn: Array  # the period, within the consumer's history
    occasion: Array
    labels: Array  # (offers, groupings) the product, and then the columns inside last(). The outside good has -1
    values: Array  # the terms
    gaps: Array  # the same, less their occasion's mean
    chosen: Array


class Features:
    def __init__(self, model: Model, tables: Tables) -> None:
        if tables.rows_asking(WORST).any():
            raise ModelError(f"A Learner would take the worst for a purchase. {tables.several_answers[1]}")
        self._encoding = learn_encoding(model, to_be_fitted(model, tables))[0]
        self._fitted = tables
        self._groupings = list(dict.fromkeys(["product", *habit_columns(model)]))
        columns = {column.name: column for column in self._encoding.evaluated(tables).columns}
        # Terms for products' constants or for habit are left out. `_offers` and `_history` make features for those.
        self._terms = [
            term
            for term, name in enumerate(self._encoding.utility_terms)
            if not term_habits(columns[name].term) and tuple(term_columns(columns[name].term)) != ("product",)
        ]
        self._past = self._table(tables)
        product = self._past.labels[:, 0] + 1
        weights = tables.weights[self._past.consumer]
        offered = np.bincount(product, weights * _totals(self._past.occasion, self._past.chosen))
        self._sales = np.bincount(product, weights * self._past.chosen)
        self._shares = self._sales / np.maximum(offered, 1e-300)

    def of_fitted(self, with_latest: bool) -> Offers:
        """Each occasion has the history that came before it."""
        return self._offers(self._fitted, self._past, _history(self._past, with_latest))

    def of_later(self, tables: Tables, *, one_step_ahead: bool) -> Offers:
        """With all fitted choices as history and, one step ahead, the earlier ones of these tables too."""
        past = self._past
        table = self._table(tables)
        later = table._replace(
            turn=table.turn + past.turn.max() + 1,
            occasion=table.occasion + past.occasion.max() + 1,
            chosen=table.chosen * one_step_ahead,
        )
        both = _Table(table.records, *(np.concatenate(parts) for parts in zip(past[1:], later[1:], strict=True)))
        return self._offers(tables, table, _history(both, one_step_ahead)[len(past.turn) :])

    def _table(self, tables: Tables) -> _Table:
        fitted = self._fitted
        records = tables.records
        offers = tables.alternatives(tables.occasions())
        occasion = offers.occasion_numbers()
        firsts = first_of_each(occasion)

        periods = Periods.of(tables)
        turn = periods.of_record - first_of_each(periods.consumer)[records.consumer]
        consumer = _codes(fitted.consumers.index, tables.consumers.index)
        labels = [_codes(_levels(fitted.products[name]), tables.products[name]) for name in self._groupings]
        values = np.pad(self._encoding.attribute_values(tables)[:, self._terms], ((0, 1), (0, 0)))[offers.row]
        is_product = (offers.row != OUTSIDE)[:, None]
        means = np.add.reduceat(values, firsts) / np.add.reduceat(1.0 * is_product, firsts)
        return _Table(
            records=offers,
            consumer=consumer[offers.consumer],
            turn=turn[records.opens_occasion()][occasion],
            occasion=occasion,
            labels=np.vstack([np.column_stack(labels), np.full(len(labels), -1)])[offers.row],
            values=values,
            gaps=values - means[occasion],  # so the outside good has the level of the products' terms
            chosen=np.bincount(tables.chosen_alternatives(), records.times, len(occasion)),
        )

    def _offers(self, tables: Tables, table: _Table, history: Array) -> Offers:
        records = table.records
        columns = [table.values, table.gaps, records.row == OUTSIDE, np.bincount(table.occasion)[table.occasion]]
        if tables.has_product_ids:
            product = table.labels[:, 0] + 1
            is_known = product < len(self._shares)
            best_sellers = np.argsort(-self._sales, kind="stable")[:_MOST_DUMMIES]
            columns += [product[:, None] == best_sellers, self._shares[product * is_known] * is_known]
        columns += [self._encoding.trait_values(tables)[records.consumer, 1:], history]
        choices = _totals(table.occasion, table.chosen)
        features = np.column_stack(columns).astype(np.float32)
        return Offers(records, features, table.chosen, choices, tables.weights[records.consumer])


class _Tally:
    """What each consumer has done so far with each level of one grouping. A *cell* is a consumer and a level."""

    def __init__(self, consumer: Array, label: Array) -> None:
        self._cell_of_offer = pd.factorize(consumer * (label.max() + 2) + label + 1)[0]
        n_cells = self._cell_of_offer.max() + 1
        self._chosen = np.zeros(n_cells)
        self._offered = np.zeros(n_cells)
        self._latest = np.zeros(n_cells)  # the consumer's count of buying periods when they last bought it
        self._loyalty = np.zeros(n_cells)  # as it was then

    def rates(self, offers: Array, n_purchases: Array) -> list[Array]:
        cell = self._cell_of_offer[offers]
        return [self._chosen[cell] / (self._offered[cell] + 1), self._chosen[cell] / (n_purchases + 1)]

    def recency(self, offers: Array, n_buying_periods: Array) -> list[Array]:
        """The buying periods since it was last bought, or -1 if it never was; and the loyalty that is left."""
        cell = self._cell_of_offer[offers]
        since = np.where(self._latest[cell] > 0, n_buying_periods - self._latest[cell], -1)
        return [since, self._loyalty[cell] * _MEMORY ** np.maximum(since, 0)]

    def add_choices(self, offers: Array, chosen: Array, choices: Array) -> None:
        cell = self._cell_of_offer[offers]
        np.add.at(self._chosen, cell, chosen)
        np.add.at(self._offered, cell, choices)

    def add_purchases(self, offers: Array, shares: Array, n_buying_periods: Array) -> None:
        """Each of these offers has this share of its consumer's purchases in the period."""
        cell = self._cell_of_offer[offers]
        self._loyalty[cell] *= _MEMORY ** (n_buying_periods - self._latest[cell])
        np.add.at(self._loyalty, cell, (1 - _MEMORY) * shares)
        self._latest[cell] = n_buying_periods


def _history(table: _Table, with_latest: bool) -> Array:
    """(offers, features) from each consumer's earlier periods. It goes through all consumers' periods in turn."""
    n_consumers = table.consumer.max() + 1
    choices = _totals(table.occasion, table.chosen)
    is_product = table.labels[:, 0] >= 0
    tallies = [_Tally(table.consumer, label) for label in table.labels.T]
    n_choices = np.zeros(n_consumers)
    n_purchases = np.zeros(n_consumers)
    n_buying_periods = np.zeros(n_consumers)
    idle = np.zeros(n_consumers)  # choices since the last purchase
    leanings = np.zeros((n_consumers, table.gaps.shape[1]))  # the sum of the gaps of what they bought

    parts = []
    order = np.argsort(table.turn, kind="stable")
    for now in np.split(order, np.flatnonzero(np.diff(table.turn[order])) + 1):
        who = table.consumer[now]
        leaning = leanings[who] / (n_purchases[who, None] + 1)
        columns = [n_choices[who], n_purchases[who] / (n_choices[who] + 1), leaning, leaning * table.gaps[now]]
        if with_latest:
            columns.append(idle[who])
        for tally in tallies:
            columns += tally.rates(now, n_purchases[who])
            if with_latest:
                columns += tally.recency(now, n_buying_periods[who])
        parts.append(np.column_stack(columns))

        bought = table.chosen[now] * is_product[now]
        purchases = np.bincount(who, bought, n_consumers)
        made = np.bincount(who, table.chosen[now], n_consumers)
        n_choices += made
        n_purchases += purchases
        n_buying_periods += purchases > 0
        idle = np.where(purchases > 0, 0.0, idle + made)
        if leanings.size:
            leanings += sums_by(who, bought[:, None] * table.gaps[now], n_consumers)
        is_bought = bought > 0
        buyer = who[is_bought]
        for tally in tallies:
            tally.add_choices(now, table.chosen[now], choices[now])
            tally.add_purchases(now[is_bought], bought[is_bought] / purchases[buyer], n_buying_periods[buyer])
    return np.vstack(parts)[np.argsort(order)]


def _totals(occasion: Array, chosen: Array) -> Array:
    return np.bincount(occasion, chosen)[occasion]


def _levels(column: pd.Series) -> pd.Index:
    return pd.Index(pd.unique(np.asarray(column))).infer_objects()


def _codes(known: pd.Index, labels: pd.Index | pd.Series) -> Array:
    """Positions among the known ones. Others follow those."""
    codes, distinct = pd.factorize(np.asarray(labels))
    positions = positions_in(known, pd.Index(distinct).infer_objects())
    return np.where(positions < 0, len(known) + np.arange(len(distinct)), positions)[codes]
