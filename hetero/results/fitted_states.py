"""The states of a fit's consumers on their occasions, including those on which nobody saw them.

Up to their first purchase, a consumer is in the states that they were later seen in, each as often. Given their tastes,
those come from the same steady state. One who never bought is in each agent's steady state at their first occasion.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows, first_of_each, segment_ids, take_segments
from hetero.caching import cached_property
from hetero.data.states import Periods
from hetero.data.tables import UNSEEN, Tables
from hetero.markets.demand import MarketRule
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.habit.states import HeldStates, StateVisits
from hetero.model.curves import TermCurve
from hetero.results.answers.demand_kernel import OfferedProducts
from hetero.results.answers.settled_sums import settled_batches
from hetero.results.fitted_markets import fitted_terms, scale_values
from hetero.results.tastes import Tastes

_HARDLY = 1e-100  # in place of a zero, which a sparse matrix would drop


def fitted_states(
    habit: MarketHabit, fitted: Tastes, tables: Tables, tastes: Array, weights: sparse.csr_array
) -> tuple[MarketHabit, HeldStates]:
    """The habit with its `states`, and who holds them. `tastes` and `weights` are the population's."""
    assert tables.past is not None
    after_past = habit.among(tables.past)
    habit = after_past.among(tables.products)
    codes = np.vstack([habit.products, after_past.products])
    state, examples = distinct_rows(codes)
    state_of_row, state_of_past = np.split(state, [len(tables.products)])
    habit = replace(habit, states=codes[examples])

    occasions = tables.occasions()
    assert occasions.last is not None
    n_consumers = len(tables.consumers)
    later = _later_states(tables, state_of_row)
    never_bought = np.setdiff1d(np.arange(n_consumers), later.row)
    first_market = occasions.market[first_of_each(occasions.consumer)[never_bought]]
    rows, starts = take_segments(tables.market_starts, first_market)
    consumer = np.append(np.arange(n_consumers), never_bought[segment_ids(starts)])

    # What stands in for an unseen state: holders with a state and a share, consumer by consumer.
    holder = np.append(later.row, n_consumers + np.arange(len(rows)))
    stand_in = np.append(later.col, state_of_row[rows])
    share = np.append(later.data, np.ones(len(rows)))
    order = np.argsort(consumer[holder], kind="stable")
    is_unseen = occasions.last == UNSEEN
    taken, spans = take_segments(
        np.searchsorted(consumer[holder[order]], np.arange(n_consumers + 1)), occasions.consumer[is_unseen]
    )
    taken = order[taken]
    unseen = np.flatnonzero(is_unseen)[segment_ids(spans)]

    times = np.maximum(occasions.times, _HARDLY)
    visits = StateVisits(
        np.append(occasions.market[~is_unseen], occasions.market[unseen]),
        np.append(occasions.consumer[~is_unseen], holder[taken]),
        np.append(state_of_past[occasions.last[~is_unseen]], stand_in[taken]),
        np.append(times[~is_unseen], times[unseen] * share[taken]),
    )
    by_market = np.argsort(visits.market, kind="stable")
    visits = StateVisits(*(column[by_market] for column in visits))
    find_chances = _SteadyChances(habit, fitted, tables, never_bought, first_market)
    return habit, HeldStates(visits, consumer, np.bincount(occasions.consumer, times), find_chances, tastes, weights)


def _later_states(tables: Tables, state_of_row: Array) -> sparse.coo_array:
    """(N, S) the shares of the states in which each consumer's periods ended."""
    periods = Periods.of(tables)
    latest = periods.latest()
    consumer = periods.consumer[latest != UNSEEN]
    shares = 1 / np.bincount(consumer)[consumer]
    return sparse.csr_array((shares, (consumer, state_of_row[latest[latest != UNSEEN]]))).tocoo()


class _SteadyChances:
    """For some consumers' agents: the long-run chance that each product of that consumer's market was bought last."""

    def __init__(self, habit: MarketHabit, fitted: Tastes, tables: Tables, consumers: Array, market: Array) -> None:
        self._habit = habit
        self._fitted = fitted
        self._tables = tables
        self._consumers = consumers
        self._markets, self._market = np.unique(market, return_inverse=True)
        self._rows, self._starts = take_segments(tables.market_starts, self._markets)
        self._first_holder = take_segments(self._starts, self._market)[1]

    @cached_property
    def _offered(self) -> OfferedProducts:
        encoding = self._fitted.encoding
        products = self._tables.products.iloc[self._rows]
        rule = MarketRule.of_panel(encoding).among(products)
        return OfferedProducts(
            self._starts,
            TermCurve(fitted_terms(encoding), products, None).values,
            np.zeros(0, dtype=np.int64),
            np.zeros((len(products), 0)),
            np.zeros(len(products), dtype=np.int64),
            encoding.has_outside,
            rule.nest,
            rule.rho_columns,
            scale_values(encoding, self._tables)[self._markets],
        )

    def __call__(self, tastes: Array, weights: sparse.csr_array) -> sparse.csr_array:
        habit = replace(self._habit.take(self._rows), is_settled=True)
        shocks = None if self._fitted.effects is None else self._fitted.effects.shocks[self._rows]
        parts = []
        for batch in settled_batches(self._offered, habit, self._market, self._consumers, weights, tastes, shocks):
            chances = np.maximum(batch.choice.states, _HARDLY)
            visit, product, agent = np.nonzero(chances * (batch.mass[:, None] > 0))
            holder = self._first_holder[batch.visits[visit]] + product
            parts.append((chances[visit, product, agent], holder, batch.agents[visit, agent]))
        values, holders, agents = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((values, (holders, agents)), shape=(self._first_holder[-1], len(tastes)))
