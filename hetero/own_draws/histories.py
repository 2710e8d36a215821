"""Consumers' choices, arranged to be evaluated at tastes that differ between them."""

import numpy as np

from hetero.arrays import Array, as_run, starts_of, take_segments
from hetero.caching import cached_property
from hetero.compute.lanes import NARROW, empty_tiles
from hetero.likelihood import assigned
from hetero.likelihood.evaluation import interleaved
from hetero.likelihood.parts import parts_of
from hetero.likelihood.rule_path import RuleHistories
from hetero.model.design import Design
from hetero.own_draws import kernels
from hetero.own_draws.factored_kernel import FactoredMenus, factored_logit, is_worth_factoring
from hetero.own_draws.narrow_kernel import narrow_logit

_NOTHING = np.empty((0, 0, 0))


class Histories:
    """An offer is one row of a choice set on one visit. `tastes` are (n, K, R), demographics included."""

    def __init__(self, design: Design, like: "Histories | None" = None, random: Array | None = None) -> None:
        """`like` has the same design but for its effects. Only the terms `random` vary between a consumer's draws.

        Either saves work.
        """
        self.design = design
        parts, self._set_part = parts_of(design)
        self._terms = parts[-1].terms  # of any second part
        self._parts: list[_Logit | _Ruled] = []
        for number, part in enumerate(parts):
            earlier = None if like is None else like._parts[number]
            if part.design.rule is not None:
                self._parts.append(_Ruled(part.design))
            else:
                is_random = None if random is None else np.isin(part.terms, random)
                self._parts.append(_Logit(part.design, earlier if isinstance(earlier, _Logit) else None, is_random))

    @classmethod
    def by_cost(cls, design: Design, random: Array) -> "Histories":
        """Knowing which terms are `random`, if that pays."""
        return cls(design, random=random if is_worth_factoring(design) else None)

    @cached_property
    def offer_starts(self) -> Array:
        """(N + 1,) into the offers."""
        return starts_of(self._visit_sizes)[self.design.visit_starts]

    @cached_property
    def _visit_sizes(self) -> Array:
        return np.diff(self.design.set_starts)[self.design.visit_set]

    @cached_property
    def offer_rows(self) -> Array:
        return take_segments(self.design.set_starts, self.design.visit_set)[0]

    @cached_property
    def offer_counts(self) -> Array:
        """How many choices were made on each offer's visit."""
        return np.repeat(self.design.visit_count, self._visit_sizes)

    @cached_property
    def chosen_offers(self) -> Array:
        """By choice record, in the panel's order."""
        return self.design.chosen_offers()[np.argsort(self.design.choice_record)]

    def logs(self, consumers: Array, tastes: Array) -> tuple[Array, Array]:
        """(n, R) log likelihoods of whole histories, and their (n, K, R) gradients."""
        logs, gradient = self._parts[0].logs(consumers, tastes)
        for part in self._parts[1:]:
            more_logs, more_gradient = part.logs(consumers, tastes[:, as_run(self._terms)])
            logs += more_logs
            gradient[:, as_run(self._terms)] += more_gradient
        return logs, gradient

    def probabilities(self, consumers: Array, tastes: Array, weights: Array | None = None) -> Array:
        """These consumers' offers in turn: (offers, R) at each draw, or (offers,) summed with (n, R) `weights`."""
        by_part = [self._parts[0].probabilities(consumers, tastes, weights)]
        if len(self._parts) == 1:
            return by_part[0]
        by_part.append(self._parts[1].probabilities(consumers, tastes[:, as_run(self._terms)], weights))
        visits = take_segments(self.design.visit_starts, consumers)[0]
        return interleaved(by_part, np.repeat(self._set_part[self.design.visit_set[visits]], self._visit_sizes[visits]))

    def curvature(self, consumers: Array, tastes: Array) -> tuple[Array, Array, Array]:
        """At one (n, K) taste each: log likelihoods, gradients, and (n, K, K) minus the Hessians."""
        logs, gradient, information = self._parts[0].curvature(consumers, tastes)
        for part in self._parts[1:]:
            more_logs, more_gradient, more_information = part.curvature(consumers, tastes[:, self._terms])
            logs += more_logs
            gradient[:, self._terms] += more_gradient
            information[:, self._terms[:, None], self._terms] += more_information
        return logs, gradient, information


class _Ruled:
    """A part of `Histories` with nests or a scale."""

    def __init__(self, design: Design) -> None:
        self._histories = RuleHistories(design)
        self.curvature = self._histories.curvature

    def logs(self, consumers: Array, tastes: Array) -> tuple[Array, Array]:
        results = self._histories.run(consumers, tastes, gradient=True)
        return results.logs, results.gradient

    def probabilities(self, consumers: Array, tastes: Array, weights: Array | None) -> Array:
        by_offer = self._histories.run(consumers, tastes, probabilities=True, weights=weights).probabilities
        return by_offer if weights is None else by_offer[:, 0]


class _Logit:
    """A part of `Histories` under the plain logit."""

    def __init__(self, design: Design, like: "_Logit | None", is_random: Array | None) -> None:
        self._design = design
        self._factored: FactoredMenus | None
        if like is None:
            self._factored = None if is_random is None else FactoredMenus.of(design, is_random)
            self._rows = assigned.SparseAttributes.of(design)
            self._chosen = design.chosen_attributes()
        else:
            self._rows = like._rows._replace(effect=design.effects)
            self._chosen = like._chosen
            self._menus = like._menus
            self._factored = like._factored and like._factored._replace(effects=design.effects)
        self._chosen_effects = design.choices() @ design.effects
        self._odds = np.exp(design.effects)

    @cached_property
    def _menus(self) -> kernels.Menus:
        return kernels.menus_of(self._design, self._design.attributes)

    def _run(self, consumers: Array, tastes: Array, gradient: Array, weights: Array, probabilities: Array) -> Array:
        logs = np.empty((len(consumers), tastes.shape[2]))
        tastes = np.ascontiguousarray(tastes)
        chosen = self._chosen[consumers]
        kernels.logit(
            self._design, self._menus, self._odds, consumers, chosen, tastes, logs, gradient, weights, probabilities
        )
        return logs + self._chosen_effects[consumers, None]

    def logs(self, consumers: Array, tastes: Array) -> tuple[Array, Array]:
        gradient = np.empty(tastes.shape)
        logs = np.empty((len(consumers), tastes.shape[2]))
        arguments = consumers, self._chosen[consumers], np.ascontiguousarray(tastes), logs, gradient
        is_done = False
        if self._factored is not None and self._factored.serves(tastes):
            starts = self._factored.items.seen_starts
            room = empty_tiles(2, int((starts[consumers + 1] - starts[consumers]).max(initial=1)))
            is_done = factored_logit(self._factored, *arguments, room)
        elif tastes.shape[2] == NARROW:
            is_done = narrow_logit(self._design, self._menus, self._odds, *arguments)
        if is_done:
            return logs + self._chosen_effects[consumers, None], gradient
        return self._run(consumers, tastes, gradient, np.empty((0, 0)), np.empty((0, 0))), gradient

    def probabilities(self, consumers: Array, tastes: Array, weights: Array | None) -> Array:
        offer_starts = self._menus.offer_starts
        visit_starts = self._design.visit_starts
        offers = int((offer_starts[visit_starts[consumers + 1]] - offer_starts[visit_starts[consumers]]).sum())
        if weights is None:
            by_draw = np.zeros((offers, tastes.shape[2]))
            self._run(consumers, tastes, _NOTHING, np.empty((0, 0)), by_draw)
            return by_draw
        summed = np.zeros((offers, 1))
        self._run(consumers, tastes, _NOTHING, np.ascontiguousarray(weights), summed)
        return summed[:, 0]

    def curvature(self, consumers: Array, tastes: Array) -> tuple[Array, Array, Array]:
        logs = self._chosen_effects[consumers]
        gradient = self._chosen[consumers]
        information = np.zeros((*tastes.shape, tastes.shape[1]))
        tastes = np.ascontiguousarray(tastes)
        assigned.each_consumer(self._design, self._rows, consumers, tastes, logs, gradient, information)
        return logs, gradient, information
