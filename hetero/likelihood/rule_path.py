"""The path for nests and a scale that is valid for any panel. It lays a design out for `rule_kernel`."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetero.arrays import Array, distinct_rows, from_lower_triangles, order_by, segment_ids, starts_of
from hetero.caching import cached_property
from hetero.compute.lanes import NARROW, WIDTH, empty_tiles
from hetero.compute.threads import in_parallel
from hetero.likelihood import assigned
from hetero.likelihood.evaluation import Predictive
from hetero.likelihood.items import items_met
from hetero.likelihood.maximize import Objective, Point
from hetero.likelihood.rule_kernel import Request, Room, RuleMenus, run_narrow, run_wide
from hetero.likelihood.visit_kernels import TINY_PROBABILITY
from hetero.model.design import Design
from hetero.model.rule import ALONE

_NUMBERS_AT_ONCE = 2_000_000  # in the cohorts' Hessians
_WORTH_THREADS = 20_000  # offers


class Results(NamedTuple):
    """See `Request`. Those that were not asked for are empty."""

    logs: Array
    gradient: Array
    information: Array
    probabilities: Array


class RuleHistories:
    """A design's choices, ready to be evaluated at any tastes."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self._menus = _menus(design)
        self.offer_starts = self._menus.offer_starts
        """(V + 1,) an offer is one row of a choice set on one visit."""
        self._most_seen = int(np.diff(self._menus.seen_starts).max())
        self._most_rows = int(np.diff(design.set_starts).max())

    def run(
        self,
        consumers: Array,
        tastes: Array,
        shifts: Array | None = None,
        *,
        gradient: bool = False,
        information: bool = False,
        probabilities: bool = False,
        in_coefficients: bool = False,
        weights: Array | None = None,
        ratios: Array | None = None,
    ) -> Results:
        """Derivatives are in the K terms, or else `in_coefficients`. `Request` explains the rest."""
        design = self.design
        n_consumers = len(consumers)
        n_types = tastes.shape[2]
        term = np.arange(design.n_terms)
        multipliers = np.ones((n_consumers, design.n_terms))
        if in_coefficients:
            term = design.coefficient_term
            multipliers = np.ascontiguousarray(design.traits[consumers][:, design.coefficient_trait])
        by_consumer = self.offer_starts[design.visit_starts[consumers + 1]]
        n_offers = int((by_consumer - self.offer_starts[design.visit_starts[consumers]]).sum())
        n_hessians = n_consumers if weights is None else 1
        results = Results(
            logs=np.empty((n_consumers, n_types)),
            gradient=np.empty((n_consumers if gradient else 0, len(term), n_types)),
            information=np.zeros((n_hessians if information else 0, len(term), len(term), n_types)),
            probabilities=np.zeros((n_offers if probabilities else 0, n_types if weights is None else 1)),
        )
        request = Request(
            np.array(consumers, dtype=np.int64),
            np.ascontiguousarray(tastes),
            np.zeros((n_consumers, design.n_terms)) if shifts is None else np.ascontiguousarray(shifts),
            term,
            multipliers,
            np.empty((0, 0)) if weights is None else np.ascontiguousarray(weights),
            np.empty(0) if ratios is None else ratios,
            *results,
        )
        if n_types <= 2 * NARROW:
            run_narrow(self._menus, request, self._room(NARROW, information))
        else:
            run_wide(self._menus, request, self._room(WIDTH, information))
        return results

    def curvature(self, consumers: Array, tastes: Array) -> tuple[Array, Array, Array]:
        """At one (n, K) taste each: log likelihoods, gradients, and (n, K, K) minus the Hessians."""
        results = self.run(consumers, tastes[:, :, None], gradient=True, information=True)
        information = from_lower_triangles(results.information[..., 0].transpose(1, 2, 0))
        return results.logs[:, 0], results.gradient[..., 0], information

    def _room(self, width: int, with_information: bool) -> Room:
        n_terms = self.design.n_terms
        sizes = dict.fromkeys(["tastes", "gradient", "group_mean", "visit_mean", "moves"], n_terms)
        sizes |= dict.fromkeys(["sharpness", "softness"], len(self._menus.rho_term))
        sizes |= dict.fromkeys(["utility", "scale", "item_odds", "residual"], self._most_seen)
        sizes |= dict.fromkeys(["odds", "logsum", "total", "inclusive", "share", "chosen"], self._most_rows)
        sizes |= {"information": n_terms**2 if with_information else 0, "result": 1}
        tiles = empty_tiles(sum(sizes.values()), width=width)
        parts = np.split(tiles, np.cumsum(list(sizes.values()))[:-1])
        return Room(
            varies=np.empty(n_terms, dtype=bool),
            level=np.empty(self._most_seen),
            varying_starts=np.zeros(self._most_seen + 1, dtype=np.uint64),
            varying=np.empty(self._most_seen * n_terms, dtype=np.uint32),
            move_terms=np.empty(n_terms, dtype=np.int64),
            **dict(zip(sizes, parts, strict=True)),
        )


def _menus(design: Design) -> RuleMenus:
    rule = design.rule
    assert rule is not None
    row_set = segment_ids(design.set_starts)
    set_first = design.set_starts[row_set]
    order = order_by(row_set, rule.nest - ALONE)
    nest = rule.nest[order]
    opens_group = (np.diff(row_set, prepend=-1) != 0) | (np.diff(nest, prepend=ALONE) != 0) | (nest == ALONE)
    group_rows = np.append(np.flatnonzero(opens_group), len(nest))
    group_set = row_set[group_rows[:-1]]
    set_groups = starts_of(np.bincount(group_set, minlength=design.n_sets))
    sorted_choice = np.argsort(order)[design.choice_row]

    scale_row, first_sets = distinct_rows(np.column_stack([np.zeros(design.n_sets), rule.scale_values]))
    keys = np.column_stack([design.attributes, design.effects, rule.nest, scale_row[row_set]])
    items = items_met(design, keys[order])
    item_rows = order[items.rows]
    attributes = sparse.csr_array(design.attributes[item_rows])
    return RuleMenus(
        entry_starts=attributes.indptr.astype(np.uint32),
        term=attributes.indices.astype(np.uint32),
        value=attributes.data,
        effect=design.effects[item_rows],
        item_nest=rule.nest[item_rows],
        item_scale=scale_row[row_set[item_rows]].astype(np.int64),
        scale_values=np.ascontiguousarray(rule.scale_values[first_sets]),
        rho_term=design.n_terms - rule.n_terms + np.maximum(rule.rho_of_nest, 0),
        seen_starts=items.seen_starts,
        seen=items.seen,
        offer_starts=items.offer_starts,
        place=items.place,
        set_groups=set_groups,
        group_first=(group_rows[:-1] - design.set_starts[group_set]).astype(np.uint32),
        group_last=(group_rows[1:] - design.set_starts[group_set]).astype(np.uint32),
        group_nest=nest[group_rows[:-1]],
        set_starts=design.set_starts,
        unsorted=order - set_first,
        visit_starts=design.visit_starts,
        visit_set=design.visit_set,
        visit_count=design.visit_count,
        choice_starts=design.choice_starts,
        choice_position=(sorted_choice - set_first[sorted_choice]).astype(np.uint32),
        choice_group=np.cumsum(opens_group)[sorted_choice] - 1 - set_groups[row_set[sorted_choice]],
        choice_count=design.choice_count,
    )


class RuleEvaluation:
    """See `Evaluation`. `offsets` (N, K) are added to each consumer's tastes."""

    def __init__(self, histories: RuleHistories, types: Array, offsets: Array | None, with_scores: bool) -> None:
        design = self._design = histories.design
        self._histories = histories
        self._with_scores = with_scores
        shifts = design.demographic_shifts(types[0]) + (0.0 if offsets is None else offsets)
        self._arguments = (np.arange(design.n_consumers), types[:, : design.n_terms].T[None], shifts)

    @cached_property
    def _first_pass(self) -> Results:
        return self._histories.run(*self._arguments, gradient=self._with_scores, in_coefficients=True)

    @property
    def log_likelihood(self) -> Array:
        return self._first_pass.logs

    @cached_property
    def scores(self) -> Array:
        if self._with_scores:
            return self._first_pass.gradient
        return self._histories.run(*self._arguments, gradient=True, in_coefficients=True).gradient

    def gradient(self, weights: Array) -> Array:
        return np.einsum("iqm,im->qm", self.scores, weights)

    def information(self, weights: Array) -> Array:
        results = self._histories.run(*self._arguments, information=True, in_coefficients=True, weights=weights)
        return from_lower_triangles(results.information[0])

    def probabilities(self, posterior: Array) -> Array:
        by_offer = self._histories.run(*self._arguments, probabilities=True, weights=posterior).probabilities[:, 0]
        return np.maximum(by_offer[self._design.chosen_offers()], TINY_PROBABILITY)

    def predictive(self, posterior: Array, by_consumer: bool, apart: Array) -> Predictive:
        design = self._design
        probabilities = self.probabilities(posterior)
        ratios = design.choice_count / probabilities
        counted = self._histories.run(*self._arguments, gradient=True, in_coefficients=True, ratios=ratios)
        weighted = posterior * design.weights[:, None]
        return Predictive(
            probabilities,
            credit=counted.logs * posterior,
            slopes=np.einsum("iqm,im->iq", counted.gradient, weighted),
            by_type=np.einsum("iqm,im->qm", counted.gradient, weighted),
        )


def cohorts_objective(histories: RuleHistories, cohorts: assigned.Cohorts, with_scores: bool) -> Objective:
    """See `Likelihood.assigned_objective`. In `histories`, each cohort is pooled into one consumer."""
    design = histories.design
    multipliers = design.multipliers
    to_terms = np.eye(design.n_terms)[design.coefficient_term]
    n_cohorts = design.n_consumers
    n_pieces = -(-n_cohorts * design.n_coefficients**2 // _NUMBERS_AT_ONCE)
    if histories.offer_starts[-1] > _WORTH_THREADS:
        n_pieces = max(n_pieces, 8)
    pieces = np.array_split(np.arange(n_cohorts), min(n_pieces, n_cohorts))

    def objective(parameters: Array, _: bool) -> Point:
        size = len(parameters)

        def run(some: Array) -> tuple[float, Array, Array]:
            parameter = cohorts.parameter[some]
            tastes = (parameters[parameter] * multipliers[some]) @ to_terms
            results = histories.run(some, tastes[:, :, None], gradient=True, information=True, in_coefficients=True)
            cells = parameter[:, :, None] * size + parameter[:, None, :]
            information = from_lower_triangles(results.information[..., 0].transpose(1, 2, 0))
            curvature = np.bincount(cells.ravel(), information.ravel(), size**2).reshape(size, size)
            return results.logs.sum(), results.gradient[..., 0], curvature

        values, parts, curvatures = zip(*in_parallel(run, pieces), strict=True)
        return cohorts.point(sum(values), np.concatenate(parts), sum(curvatures[1:], curvatures[0]), with_scores)

    return objective
