"""Consumers' choices, arranged to be evaluated at tastes that differ between them."""

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, distinct_rows, segment_ids, starts_of, take_segments
from hetero.caching import cached_property
from hetero.compute.lanes import NARROW
from hetero.likelihood import assigned
from hetero.model.design import Design
from hetero.own_draws import kernels
from hetero.own_draws.narrow_kernel import narrow_logit

_NOTHING = np.empty((0, 0, 0))


class Histories:
    """An offer is one row of a choice set on one visit. `tastes` are (n, K, R), demographics included."""

    def __init__(self, design: Design, like: "Histories | None" = None) -> None:
        """`like` has the same design but for its effects, which saves work."""
        self.design = design
        if like is None:
            self._rows = assigned.SparseAttributes.of(design)
            self._chosen = design.chosen_attributes()
            self._menus = _menus(design)
        else:
            self._rows = like._rows._replace(effect=design.effects)
            self._chosen = like._chosen
            self._menus = like._menus
        self._chosen_effects = design.choices() @ design.effects
        self._odds = np.exp(design.effects)

    @cached_property
    def offer_starts(self) -> Array:
        """(N + 1,) into the offers."""
        return self._menus.offer_starts[self.design.visit_starts]

    @cached_property
    def offer_rows(self) -> Array:
        return take_segments(self.design.set_starts, self.design.visit_set)[0]

    @cached_property
    def offer_counts(self) -> Array:
        """How many choices were made on each offer's visit."""
        return np.repeat(self.design.visit_count, np.diff(self._menus.offer_starts))

    @cached_property
    def chosen_offers(self) -> Array:
        """By choice record, in the panel's order."""
        design = self.design
        visit = segment_ids(self.design.choice_starts)
        offers = self._menus.offer_starts[visit] + design.choice_row - design.set_starts[design.visit_set[visit]]
        return offers[np.argsort(design.choice_record)]

    def _run(self, consumers: Array, tastes: Array, gradient: Array, weights: Array, probabilities: Array) -> Array:
        logs = np.empty((len(consumers), tastes.shape[2]))
        tastes = np.ascontiguousarray(tastes)
        chosen = self._chosen[consumers]
        kernels.logit(
            self.design, self._menus, self._odds, consumers, chosen, tastes, logs, gradient, weights, probabilities
        )
        return logs + self._chosen_effects[consumers, None]

    def logs(self, consumers: Array, tastes: Array) -> tuple[Array, Array]:
        """(n, R) log likelihoods of whole histories, and their (n, K, R) gradients."""
        gradient = np.empty(tastes.shape)
        if tastes.shape[2] == NARROW:
            logs = np.empty((len(consumers), NARROW))
            chosen = self._chosen[consumers]
            tastes = np.ascontiguousarray(tastes)
            if narrow_logit(self.design, self._menus, self._odds, consumers, chosen, tastes, logs, gradient):
                return logs + self._chosen_effects[consumers, None], gradient
        return self._run(consumers, tastes, gradient, np.empty((0, 0)), np.empty((0, 0))), gradient

    def probabilities(self, consumers: Array, tastes: Array, weights: Array | None = None) -> Array:
        """These consumers' offers in turn: (offers, R) at each draw, or (offers,) summed with (n, R) `weights`."""
        offers = int((self.offer_starts[consumers + 1] - self.offer_starts[consumers]).sum())
        if weights is None:
            by_draw = np.zeros((offers, tastes.shape[2]))
            self._run(consumers, tastes, _NOTHING, np.empty((0, 0)), by_draw)
            return by_draw
        summed = np.zeros((offers, 1))
        self._run(consumers, tastes, _NOTHING, np.ascontiguousarray(weights), summed)
        return summed[:, 0]

    def curvature(self, consumers: Array, tastes: Array) -> tuple[Array, Array, Array]:
        """At one (n, K) taste each: log likelihoods, gradients, and (n, K, K) minus the Hessians."""
        logs = self._chosen_effects[consumers]
        gradient = self._chosen[consumers]
        information = np.zeros((*tastes.shape, tastes.shape[1]))
        tastes = np.ascontiguousarray(tastes)
        assigned.each_consumer(self.design, self._rows, consumers, tastes, logs, gradient, information)
        return logs, gradient, information


def _menus(design: Design) -> kernels.Menus:
    item, first = distinct_rows(design.attributes)
    offer_starts = starts_of(np.diff(design.set_starts)[design.visit_set])
    place, seen = np.empty((2, offer_starts[-1]), dtype=np.uint32)
    seen_starts = kernels.list_items(design, item, place, seen)
    # Numbered in the order in which the consumers meet them, items that nobody shares are read straight through memory.
    seen, met = pd.factorize(seen[: seen_starts[-1]])
    items = sparse.csr_array(design.attributes[first[met]])
    return kernels.Menus(
        items.indptr.astype(np.uint32),
        items.indices.astype(np.uint32),
        items.data,
        seen_starts,
        seen.astype(np.uint32),
        offer_starts,
        place,
    )
