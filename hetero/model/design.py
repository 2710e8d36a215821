"""A panel as the plain arrays that the likelihood reads."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows, first_of_each, order_by, segment_ids, starts_of, take_segments
from hetero.data.tables import OUTSIDE, Records, Tables
from hetero.model.encoding import Encoding, demographic_shifts, from_origin
from hetero.model.habit import Situations, situations_of
from hetero.model.rule import ALONE, RuleArrays

_NO_FAMILIES = np.empty(0, dtype=np.int64)  # and not None, for which every kernel would be compiled again


class Design(NamedTuple):
    """Distinct choice sets, each consumer's visits to them, and what was chosen on each visit.

    Shapes, here and in the likelihood: N consumers, T choice sets with R rows in all, V visits, C choice records,
    K terms, Q coefficients (the terms, then their interactions with demographics), M types.
    """

    attributes: Array  # (R, K) standardised; an outside good is a row of zeros
    effects: Array  # (R,) utility that all consumers share beside the terms': a product's effect in its market
    set_starts: Array  # (T + 1,) into rows
    visit_starts: Array  # (N + 1,) into visits
    visit_set: Array  # (V,)
    visit_count: Array  # (V,) choices made on the visit
    choice_starts: Array  # (V + 1,) into choice records
    choice_row: Array  # (C,)
    choice_count: Array  # (C,)
    choice_record: Array  # (C,) position among the panel's records
    weights: Array  # (N,) with mean one
    traits: Array  # (N, 1 + demographic columns); the first column is all ones
    coefficient_term: Array  # (Q,) coefficient q multiplies attributes[:, coefficient_term[q]] ...
    coefficient_trait: Array  # (Q,) ... times traits[:, coefficient_trait[q]]
    rule: RuleArrays | None = None  # nests and a scale, without which choices follow the plain logit
    # (T,) with habit, the sets of one *family* are a market as different states see it.
    set_family: Array = _NO_FAMILIES

    @property
    def n_consumers(self) -> int:
        return len(self.weights)

    @property
    def n_sets(self) -> int:
        return len(self.set_starts) - 1

    @property
    def n_offers(self) -> int:
        """The rows that all visits see."""
        return int(np.diff(self.set_starts)[self.visit_set].sum())

    @property
    def n_terms(self) -> int:
        return self.attributes.shape[1]

    @property
    def n_coefficients(self) -> int:
        return len(self.coefficient_term)

    @property
    def is_rule(self) -> Array:
        """(Q,) flags the coefficients of nests and of the scale."""
        return self.coefficient_term >= self.n_terms - (0 if self.rule is None else self.rule.n_terms)

    @property
    def first_rho(self) -> Array:
        """The position of a first purchase's rho among the terms. Empty without habit."""
        if self.rule is None or self.rule.first_nest == ALONE:
            return np.empty(0, dtype=np.int64)
        return self.n_terms - self.rule.n_terms + self.rule.rho_of_nest[[self.rule.first_nest]]

    @property
    def choice_consumer(self) -> Array:
        return segment_ids(self.choice_starts[self.visit_starts])

    @property
    def multipliers(self) -> Array:
        """(N, Q) what each coefficient's attribute is multiplied by."""
        return np.ascontiguousarray(self.traits[:, self.coefficient_trait])

    def chosen_attributes(self) -> Array:
        """(N, K) the attributes of everything that each consumer chose, summed: the sufficient statistic."""
        return self.choices() @ self.attributes

    def choices(self) -> sparse.csr_array:
        """(N, R) how often each consumer chose each row."""
        entries = (self.choice_count, self.choice_row, self.choice_starts[self.visit_starts])
        return sparse.csr_array(entries, shape=(self.n_consumers, len(self.attributes)))

    def chosen_offers(self) -> Array:
        """(C,) each record's position among the rows of all visits' choice sets, laid end to end."""
        visit = segment_ids(self.choice_starts)
        offer_starts = starts_of(np.diff(self.set_starts)[self.visit_set])
        return offer_starts[visit] + self.choice_row - self.set_starts[self.visit_set[visit]]

    def exposure(self) -> sparse.csr_array:
        """(N, T) how many choices each consumer made in each set."""
        entries = (self.visit_count, self.visit_set, self.visit_starts)
        return sparse.csr_array(entries, shape=(self.n_consumers, self.n_sets))

    def demographic_shifts(self, coefficients: Array) -> Array:
        """(N, K) how far demographics move each consumer's tastes, given all Q coefficients."""
        return demographic_shifts(self.traits, self.coefficient_term, self.coefficient_trait, coefficients)

    def take(self, consumers: Array) -> "Design":
        visits, visit_starts = take_segments(self.visit_starts, consumers)
        choices, choice_starts = take_segments(self.choice_starts, visits)
        return self._replace(
            visit_starts=visit_starts,
            visit_set=self.visit_set[visits],
            visit_count=self.visit_count[visits],
            choice_starts=choice_starts,
            choice_row=self.choice_row[choices],
            choice_count=self.choice_count[choices],
            choice_record=self.choice_record[choices],
            weights=self.weights[consumers],
            traits=self.traits[consumers],
        )

    def keep(self, records: Array) -> "Design":
        """With only the flagged ones among the panel's choice records. Every consumer and choice set stays."""
        kept = records[self.choice_record]
        visit = segment_ids(self.choice_starts)
        sizes = np.bincount(visit[kept], minlength=len(self.visit_set))
        return self._replace(
            visit_starts=starts_of(np.bincount(segment_ids(self.visit_starts)[sizes > 0], minlength=self.n_consumers)),
            visit_set=self.visit_set[sizes > 0],
            visit_count=np.bincount(visit, self.choice_count * kept)[sizes > 0],
            choice_starts=starts_of(sizes[sizes > 0]),
            choice_row=self.choice_row[kept],
            choice_count=self.choice_count[kept],
            choice_record=self.choice_record[kept],
        )

    def with_terms(self, is_kept: Array) -> tuple["Design", Array]:
        """With only the flagged terms, and the positions of its coefficients among the Q."""
        positions = np.flatnonzero(is_kept[self.coefficient_term])
        smaller = self._replace(
            attributes=np.ascontiguousarray(self.attributes[:, is_kept]),
            coefficient_term=(np.cumsum(is_kept) - 1)[self.coefficient_term[positions]],
            coefficient_trait=self.coefficient_trait[positions],
        )
        return smaller, positions

    def pooled(self, members: Array, starts: Array) -> "Design":
        """Each run of `members` as one consumer, with all their weighted choices and the first one's traits."""
        n_pools = len(starts) - 1
        pools = sparse.csr_array((self.weights[members], members, starts), shape=(n_pools, self.n_consumers))
        choices = pools @ self.choices()
        choices.sort_indices()
        pool = segment_ids(choices.indptr)
        choice_set = segment_ids(self.set_starts)[choices.indices]
        visits = np.flatnonzero((np.diff(pool, prepend=-1) != 0) | (np.diff(choice_set, prepend=-1) != 0))
        return self._replace(
            visit_starts=starts_of(np.bincount(pool[visits], minlength=n_pools)),
            visit_set=choice_set[visits],
            visit_count=np.add.reduceat(choices.data, visits),
            choice_starts=np.append(visits, choices.nnz),
            choice_row=choices.indices.astype(np.int64),
            choice_count=choices.data,
            choice_record=np.arange(choices.nnz),
            weights=np.ones(n_pools),
            traits=self.traits[members[starts[:-1]]],
        )

    def by_choice(self) -> "Design":
        """Every choice record as a consumer of its own, who chooses once and is weighted by the record's count."""
        owner = self.choice_consumer
        one_each = np.arange(len(self.choice_row) + 1)
        return self._replace(
            visit_starts=one_each,
            visit_set=self.visit_set[segment_ids(self.choice_starts)],
            visit_count=np.ones(len(owner)),
            choice_starts=one_each,
            choice_count=np.ones(len(owner)),
            weights=self.weights[owner] * self.choice_count,
            traits=self.traits[owner],
        )


def build_design(
    encoding: Encoding, values: Array, tables: Tables, records: Records, effects: Array | None = None
) -> Design:
    """`values` are the encoding's attribute values on `tables`.

    With `effects`, one for each of those rows, every market stays a set of its own: its rows, then the outside good.
    With habit too, each situation does, and its family is the market's position.
    """
    if encoding.first_purchase is None:
        return _design(encoding, values, tables, records, effects, _rule_by_market(encoding, tables))
    situations = situations_of(encoding.model, tables, records)
    family = situations.market
    if effects is None:
        family = _merge_choice_sets(values, tables.market_starts, records)[0][family]
    tables = situations.tables
    by_market = _rule_by_market(encoding, tables)
    assert by_market is not None
    rule = _with_first_purchases(by_market, encoding, situations)
    effects = None if effects is None else effects[situations.rows]
    values = encoding.situation_values(situations)
    return _design(encoding, values, tables, tables.records, effects, rule, family)


def _design(
    encoding: Encoding,
    values: Array,
    tables: Tables,
    records: Records,
    effects: Array | None,
    rule: RuleArrays | None,
    family: Array | None = None,
) -> Design:
    """`rule` and `family` are by market of these tables."""
    starts = tables.market_starts
    row = records.row
    if encoding.has_outside:
        ends = starts[1:][tables.offers_outside]
        values = np.insert(values, ends, 0.0, axis=0)
        effects = None if effects is None else np.insert(effects, ends, 0.0)
        starts = starts_of(tables.n_alternatives)
        moved = row + (starts - tables.market_starts)[records.market]
        row = np.where(row == OUTSIDE, starts[records.market + 1] - 1, moved)
    if effects is None:
        # Rows are alike only if they are in the same nest and under the same scale.
        keys = values if rule is None else np.column_stack([values, rule.nest, rule.scale_values[segment_ids(starts)]])
        market_set, place, rows, set_starts = _merge_choice_sets(keys, starts, records)
    else:
        market_set = np.arange(len(starts) - 1)
        rows = np.arange(len(values))
        set_starts = starts
        place = rows - starts[segment_ids(starts)]
    if rule is not None:
        rule = rule._replace(nest=rule.nest[rows], scale_values=rule.scale_values[first_of_each(market_set)])

    choice_set = market_set[records.market]
    order = np.lexsort((place[row], choice_set, records.consumer))
    consumer = records.consumer[order]
    choice_set = choice_set[order]
    visits = np.flatnonzero((np.diff(consumer, prepend=-1) != 0) | (np.diff(choice_set, prepend=-1) != 0))
    return Design(
        attributes=np.ascontiguousarray(from_origin(values[rows], set_starts, encoding.has_outside) / encoding.scale),
        effects=np.zeros(len(rows)) if effects is None else effects,
        set_starts=set_starts,
        visit_starts=starts_of(np.bincount(consumer[visits], minlength=len(tables.consumers))),
        visit_set=choice_set[visits],
        visit_count=np.add.reduceat(records.times[order], visits),
        choice_starts=np.append(visits, len(order)),
        choice_row=set_starts[choice_set] + place[row][order],
        choice_count=records.times[order],
        choice_record=order,
        weights=tables.weights / tables.weights.mean(),
        traits=encoding.trait_values(tables),
        coefficient_term=encoding.coefficient_term.copy(),
        coefficient_trait=encoding.coefficient_trait.copy(),
        rule=rule,
        set_family=_NO_FAMILIES if family is None else family[first_of_each(market_set)],
    )


def _rule_by_market(encoding: Encoding, tables: Tables) -> RuleArrays | None:
    """Before any markets are merged. Each one's rows end with any outside good."""
    rule = encoding.rule
    if rule is None:
        return None
    nest, rho_of_nest = rule.nests_of(tables.products)
    nest = np.insert(nest, tables.market_starts[1:][tables.offers_outside], ALONE)
    return RuleArrays(len(rule.names), nest, rho_of_nest, rule.scale_values(tables))


def _with_first_purchases(rule: RuleArrays, encoding: Encoding, situations: Situations) -> RuleArrays:
    """Where the state is unseen, all products are in one further nest."""
    sizes = np.diff(situations.tables.market_starts)
    is_unseen = np.repeat(situations.is_unseen, sizes)
    if encoding.has_outside:
        is_unseen = np.insert(is_unseen, situations.tables.market_starts[1:], False)
    first_rho = encoding.first_terms[-1] - len(encoding.utility_terms)
    first_nest = len(rule.rho_of_nest)
    nest = np.where(is_unseen, first_nest, rule.nest)
    return rule._replace(nest=nest, rho_of_nest=np.append(rule.rho_of_nest, first_rho), first_nest=first_nest)


def _merge_choice_sets(values: Array, starts: Array, records: Records) -> tuple[Array, Array, Array, Array]:
    """Markets that offer the same attribute rows, in any order, become one choice set.

    Returns each market's set, each row's place in its set, and the rows and starts of the distinct sets.
    """
    market = segment_ids(starts)
    kind = distinct_rows(values)[0]
    order = order_by(market, kind)
    place = np.empty(len(values), dtype=np.int64)
    place[order] = np.arange(len(values)) - starts[market]
    menus = np.full((len(starts) - 1, np.diff(starts).max()), -1)
    menus[market, place] = kind
    market_set, first_markets = distinct_rows(menus)
    # In the order of their first visitors, sets that nobody shares are read straight through memory.
    first_visitor = np.full(len(first_markets), np.iinfo(np.int64).max)
    np.minimum.at(first_visitor, market_set[records.market], records.consumer.astype(np.int64))
    by_visitor = np.argsort(first_visitor, kind="stable")
    elements, set_starts = take_segments(starts, first_markets[by_visitor])
    return np.argsort(by_visitor)[market_set], place, order[elements], set_starts
