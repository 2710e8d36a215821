"""New choices on a sample's occasions, under the fit's own choice rule, habit and first purchase included."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, log
from hetero.data.tables import OUTSIDE, UNSEEN, Tables
from hetero.model.encoding import Encoding
from hetero.model.habit import Situations, loyalty_codes
from hetero.model.model import habit_columns
from hetero.model.rule import ALONE
from hetero.results.checks.sample import Sample


class _Shelves(NamedTuple):
    """The R product rows. A term counts only if the consumer's state meets all its `conditions`.

    Those are bits: one for each column inside last(), in which the row equals the last purchase, and then one for a
    consumer who has not yet bought.
    """

    market_starts: Array
    entry_starts: Array  # (R + 1,) into the attributes that are not zero
    entry_term: Array
    entry_value: Array  # standardised
    conditions: Array  # (K,)
    loyalty: Array  # (R, columns) codes
    product: Array  # (R,)
    nest: Array  # (R,) the last is that of the first purchase, and the one before it has the rows that are alone
    rho_term: Array  # (nests,) or ALONE
    scale_values: Array  # (markets, G) for the last G terms
    has_outside: bool
    most_offers: int  # in one market
    n_products: int


class Simulator:
    """`agent` has, for each of the sample's choices, the row of the tastes with which it is made."""

    def __init__(self, encoding: Encoding, tables: Tables, sample: Sample, agent: Array) -> None:
        self._shelves = _shelves(encoding, tables)
        self._sample = sample
        self._agent = agent

    def choose(self, tastes: Array, effects: Array, generator: np.random.Generator) -> Array:
        """Each choice's row, given (agents, K) standardised tastes and an effect for each product row."""
        sample = self._sample
        chosen = np.empty(len(sample.row), dtype=np.int64)
        uniforms = generator.random(len(chosen))
        timing = sample.consumer, sample.period, sample.market.astype(np.int64)
        _choose_in_turn(self._shelves, *timing, self._agent, np.ascontiguousarray(tastes), effects, uniforms, chosen)
        return chosen


def _shelves(encoding: Encoding, tables: Tables) -> _Shelves:
    n_rows = len(tables.products)
    columns = habit_columns(encoding.model)
    values, habits = encoding.values_if_loyal(tables)
    conditions = np.zeros(len(encoding.terms), dtype=np.int64)
    for term, positions in habits.items():
        conditions[term] = sum(1 << position for position in positions)

    rule = encoding.rule
    nest = np.full(n_rows, ALONE)
    rho_term = np.array([ALONE, ALONE])
    scale_values = np.zeros((len(tables.markets), 0))
    if rule is not None:
        nest, rho_of_nest = rule.nests_of(tables.products)
        rho_term = np.append(np.where(rho_of_nest == ALONE, ALONE, len(encoding.utility_terms) + rho_of_nest), rho_term)
        scale_values = rule.scale_values(tables)

    loyalty = np.zeros((n_rows, 0), dtype=np.int64)
    if encoding.first_purchase is not None:
        loyalty = loyalty_codes(columns, tables.products, tables.products)[0]
        markets = np.arange(len(tables.markets))
        unseen = Situations(tables, markets, np.arange(n_rows), np.ones(len(markets), dtype=bool))
        of_utility = values[:, : len(encoding.utility_terms)]
        values[:, encoding.first_terms] = encoding.first_purchase.attributes(unseen, of_utility)
        conditions[encoding.first_terms] = 1 << len(columns)
        rho_term[-1] = encoding.first_terms[-1]

    entries = sparse.csr_array(values / encoding.scale)
    return _Shelves(
        market_starts=np.array(tables.market_starts, dtype=np.int64),
        entry_starts=entries.indptr.astype(np.int64),
        entry_term=entries.indices.astype(np.int64),
        entry_value=entries.data,
        conditions=conditions,
        loyalty=np.array(loyalty, dtype=np.int64, order="C"),
        product=tables.products["product"].cat.codes.to_numpy().astype(np.int64),
        nest=np.where(nest == ALONE, len(rho_term) - 2, nest).astype(np.int64),
        rho_term=rho_term.astype(np.int64),
        scale_values=np.array(scale_values, order="C"),
        has_outside=encoding.has_outside,
        most_offers=int(np.diff(tables.market_starts).max()),
        n_products=len(tables.products["product"].cat.categories),
    )


@kernel
def _choose_in_turn(
    shelves: _Shelves,
    consumer: Array,
    period: Array,
    market: Array,
    agent: Array,
    tastes: Array,
    effects: Array,
    uniforms: Array,
    chosen: Array,
) -> None:
    """The state follows the rule of `Periods`."""
    has_habit = shelves.loyalty.shape[1] > 0
    cumulative = np.empty(shelves.most_offers)
    by_nest = np.empty((4, len(shelves.rho_term)))
    so_far = np.empty(shelves.n_products)
    in_period = np.empty(shelves.n_products)
    last = UNSEEN
    main = UNSEEN  # the purchase that will be the next period's state
    total = 0.0
    for c in range(len(chosen)):
        opens_period = c == 0 or period[c] != period[c - 1]
        if has_habit and opens_period:
            if c == 0 or consumer[c] != consumer[c - 1]:
                so_far[:] = 0
                main = UNSEEN
            in_period[:] = 0
            last = main

        first = shelves.market_starts[market[c]]
        size = shelves.market_starts[market[c] + 1] - first
        if opens_period or market[c] != market[c - 1] or agent[c] != agent[c - 1]:
            total = _fill_odds(shelves, market[c], last, tastes[agent[c]], effects, cumulative, by_nest)
        level = uniforms[c] * total
        place = 0
        while place < size and cumulative[place] < level:
            place += 1
        chosen[c] = OUTSIDE if place == size else first + place

        if has_habit and place < size:
            product = shelves.product[first + place]
            so_far[product] += 1
            in_period[product] += 1
            rival = shelves.product[main]
            lead = in_period[product] - in_period[rival]
            if lead == 0:
                lead = so_far[product] - so_far[rival]
            if main == UNSEEN or lead > 0 or (lead == 0 and product < rival):
                main = first + place


@kernel
def _fill_odds(
    shelves: _Shelves, market: int, last: int, tastes: Array, effects: Array, cumulative: Array, by_nest: Array
) -> float:
    """Sums the products' odds into `cumulative`, and returns the total with that of any outside good."""
    first = shelves.market_starts[market]
    size = shelves.market_starts[market + 1] - first
    n_columns = shelves.loyalty.shape[1]
    is_first_purchase = n_columns > 0 and last == UNSEEN
    first_nest = len(shelves.rho_term) - 1

    n_scales = shelves.scale_values.shape[1]
    log_scale = 0.0
    for g in range(n_scales):
        log_scale += shelves.scale_values[market, g] * tastes[len(tastes) - n_scales + g]
    scale = exp(log_scale)

    best, sharpness, sums, factor = by_nest[0], by_nest[1], by_nest[2], by_nest[3]
    for h in range(len(best)):
        best[h] = -np.inf
        sums[h] = 0.0
        sharpness[h] = 1.0 if shelves.rho_term[h] == ALONE else 1 / (1 - tastes[shelves.rho_term[h]])

    top = 0.0 if shelves.has_outside else -np.inf
    for row in range(first, first + size):
        met = 1 << n_columns
        if last != UNSEEN:
            met = 0
            for column in range(n_columns):
                met |= (shelves.loyalty[row, column] == shelves.loyalty[last, column]) << column
        utility = effects[row]
        for entry in range(shelves.entry_starts[row], shelves.entry_starts[row + 1]):
            term = shelves.entry_term[entry]
            if shelves.conditions[term] & ~met == 0:
                utility += shelves.entry_value[entry] * tastes[term]
        utility *= scale
        cumulative[row - first] = utility
        h = first_nest if is_first_purchase else shelves.nest[row]
        best[h] = max(best[h], utility)
        top = max(top, utility)

    for row in range(first, first + size):
        h = first_nest if is_first_purchase else shelves.nest[row]
        cumulative[row - first] = exp((cumulative[row - first] - best[h]) * sharpness[h])
        sums[h] += cumulative[row - first]
    for h in range(len(best)):
        if sums[h] > 0:  # the nest's odds, over the sum of those within it
            factor[h] = exp(best[h] - top + log(sums[h]) * (1 / sharpness[h] - 1))

    total = 0.0
    for row in range(first, first + size):
        h = first_nest if is_first_purchase else shelves.nest[row]
        total += cumulative[row - first] * factor[h]
        cumulative[row - first] = total
    return total + exp(-top) if shelves.has_outside else total
