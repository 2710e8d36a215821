"""Probabilities one step ahead: the parameters are the fit's, and each posterior has seen all earlier periods."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, first_of_each, starts_of, take_segments
from hetero.compute.threads import single_threaded_blas
from hetero.data.states import Periods
from hetero.data.tables import Tables
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.posterior import bayes
from hetero.likelihood.visit_kernels import TINY_PROBABILITY
from hetero.model.design import Design
from hetero.own_draws.histories import Histories
from hetero.own_draws.integral import Posterior
from hetero.results.history.timeline import Joint
from hetero.results.own_tastes import OwnTastes
from hetero.results.tastes import SharedTastes, Tastes

_NUMBERS_AT_ONCE = 4_000_000
_DRAWS = 1024  # for each consumer, over all components
_WORN = 0.5  # the share of their effective number at which a consumer's draws are laid anew


def log_probabilities(tastes: Tastes, fitted: Tables, tables: Tables, joint: Joint) -> Array:
    """Of each of the tables' records."""
    with single_threaded_blas:
        if isinstance(tastes, OwnTastes):
            logs = _Filter(tastes, fitted, tables, joint).run()
        else:
            assert isinstance(tastes, SharedTastes)
            logs = _on_shared_types(tastes, tables, _starting_weights(tastes, fitted, tables, joint))
    return np.maximum(logs, np.log(TINY_PROBABILITY))


def _each_record(design: Design) -> Design:
    """With each of the panel's records, in their order, as a consumer who chooses once."""
    return design.by_choice().take(np.argsort(design.choice_record))


def _starting_weights(tastes: SharedTastes, fitted: Tables, tables: Tables, joint: Joint) -> Array:
    """(N, M) log weights on the types, given each consumer's earlier choices in the fitted data.

    No choice could move a posterior that assigns a consumer to one group, so Bayes' rule over the groups replaces it.
    """
    consumer = fitted.records.consumer
    n_earlier = np.bincount(consumer, joint.is_earlier)
    has_history = np.append(n_earlier > 0, False)[joint.position]
    is_kept = np.append(n_earlier == np.bincount(consumer), False)[joint.position]
    if has_history.any() and (tastes.posterior.max(axis=1) == 1).all():
        is_kept[:] = False
    with np.errstate(divide="ignore"):
        logs = np.log(tastes.prior(tables))
        logs[is_kept] = np.log(tastes.posterior[joint.position[is_kept]])
    if (is_redone := has_history & ~is_kept).any():
        design = tastes.design(fitted, fitted.records).keep(joint.is_earlier)
        logs[is_redone] += Likelihood(design.take(joint.position[is_redone])).log_likelihoods(tastes.types)
    return logs


def _on_shared_types(tastes: SharedTastes, tables: Tables, log_weights: Array) -> Array:
    records = tables.records
    design = _each_record(tastes.design(tables, records))
    period = Periods.of(tables).of_record
    period_start = first_of_each(period)[period]
    starts = starts_of(np.bincount(records.consumer))
    n_consumers = len(log_weights)
    no_prior = np.zeros((1, len(tastes.types)))
    found = np.empty(len(period))
    pieces = min(len(period) * len(tastes.types) // _NUMBERS_AT_ONCE + 1, n_consumers)
    for consumers in np.array_split(np.arange(n_consumers), pieces):
        first = starts[consumers[0]]
        some = np.arange(first, starts[consumers[-1] + 1])
        logs = np.maximum(Likelihood(design.take(some)).log_likelihoods(tastes.types), np.log(TINY_PROBABILITY))
        before = np.vstack([no_prior, np.cumsum(logs * records.times[some, None], axis=0)])
        consumer = records.consumer[some]
        posterior = log_weights[consumer] + before[period_start[some] - first] - before[starts[consumer] - first]
        found[some] = bayes(posterior + logs, no_prior)[1] - bayes(posterior, no_prior)[1]
    return found


class _Part(NamedTuple):
    histories: Histories
    place: Array  # of each of the panel's consumers in these histories, or -1


class _JoinedHistories(Histories):
    """The choices in several designs, as far as an `Integral` reads them. `design` gives the consumers."""

    def __init__(self, design: Design, parts: list[_Part]) -> None:
        self.design = design
        self._joined = parts

    def logs(self, consumers: Array, tastes: Array) -> tuple[Array, Array]:
        totals = (np.zeros((len(consumers), tastes.shape[2])), np.zeros(tastes.shape))
        self._add("logs", consumers, tastes, totals)
        return totals

    def curvature(self, consumers: Array, tastes: Array) -> tuple[Array, Array, Array]:
        totals = (np.zeros(len(consumers)), np.zeros(tastes.shape), np.zeros((*tastes.shape, tastes.shape[1])))
        self._add("curvature", consumers, tastes, totals)
        return totals

    def _add(self, method: str, consumers: Array, tastes: Array, totals: tuple[Array, ...]) -> None:
        for histories, place in self._joined:
            if (has_choices := place[consumers] >= 0).any():
                values = getattr(histories, method)(place[consumers[has_choices]], tastes[has_choices])
                for total, value in zip(totals, values, strict=True):
                    total[has_choices] += value


def _parts_of(tastes: OwnTastes, design: Design, position: Array) -> list[_Part]:
    """One, or none if these consumers have no choices in the design."""
    has_choices = np.append(np.diff(design.visit_starts) > 0, False)[position]
    if not has_choices.any():
        return []
    place = np.where(has_choices, np.cumsum(has_choices) - 1, -1)
    return [_Part(tastes.histories_of(design.take(position[has_choices])), place)]


class _Filter:
    """Importance sampling along each history.

    A round lays draws around each consumer's posterior so far, and reweights them period by period until they are worn.
    So their accuracy does not fall with the history's length, and no later choice has a part in a probability.
    """

    def __init__(self, tastes: OwnTastes, fitted: Tables, tables: Tables, joint: Joint) -> None:
        self._tastes = tastes
        self._records = tables.records
        self._design = tastes.design(tables, tables.records)
        self._singles = tastes.histories_of(_each_record(self._design))
        self._fitted: list[_Part] = []
        self._moved = np.zeros((len(joint.position), len(tastes.encoding.terms)))  # by a change in demographics
        if joint.is_earlier.any():
            earlier = tastes.design(fitted, fitted.records).keep(joint.is_earlier)
            self._fitted = _parts_of(tastes, earlier, joint.position)
            self._moved = tastes._value_shifts(tables) - tastes._value_shifts(fitted)[joint.position]
        periods = Periods.of(tables)
        self._period = periods.of_record
        self._period_starts = starts_of(np.bincount(periods.of_record))
        self._next = first_of_each(periods.consumer)  # by consumer, the period that is to be predicted
        self._ends = np.cumsum(np.bincount(periods.consumer))
        self._logs = np.empty(len(self._period))

    def run(self) -> Array:
        tastes = self._tastes
        count = max(tastes.draws, _DRAWS // tastes.normals.n_components)
        modes = None
        effort = tastes.effort_on_other_choices(len(self._ends))
        while (is_left := self._next < self._ends).any():
            seen = self._design.keep(self._period < self._next[self._records.consumer])
            parts = self._fitted + _parts_of(tastes, seen, np.where(is_left, np.arange(len(is_left)), -1))
            histories = _JoinedHistories(self._design, parts)
            integral = tastes.integral_on(histories, count, tastes.seed, effort, modes)
            integral.map(self._advance, tastes.parameters, np.flatnonzero(is_left))
            modes = integral.modes
        return self._logs

    def _advance(self, posterior: Posterior) -> None:
        consumers = posterior.consumers
        tastes, log_weights = self._draws(posterior)
        no_prior = np.zeros((1, log_weights.shape[1]))
        weights, totals = bayes(log_weights, no_prior)
        most_squares = (weights**2).sum(axis=1) / _WORN
        going = np.arange(len(consumers))
        while len(going):
            records, starts = take_segments(self._period_starts, self._next[consumers[going]])
            owner = np.repeat(going, np.diff(starts))
            logs = np.maximum(self._singles.logs(records, tastes[owner])[0], np.log(TINY_PROBABILITY))
            self._logs[records] = bayes(log_weights[owner] + logs, no_prior)[1] - totals[owner]
            log_weights[going] += np.add.reduceat(logs * self._records.times[records, None], starts[:-1])
            weights, totals[going] = bayes(log_weights[going], no_prior)
            self._next[consumers[going]] += 1
            is_fresh = (weights**2).sum(axis=1) <= most_squares[going]
            going = going[is_fresh & (self._next < self._ends)[consumers[going]]]

    def _draws(self, posterior: Posterior) -> tuple[Array, Array]:
        """(n, K, R) tastes from all components, and their (n, R) log weights."""
        consumers = posterior.consumers
        all_tastes = []
        all_weights = []
        for component, (some, sample) in posterior.samples.items():
            tastes = np.zeros((len(consumers), *sample.tastes.shape[1:]))
            weights = np.zeros((len(consumers), sample.weights.shape[1]))
            tastes[some] = sample.tastes
            weights[some] = sample.weights * posterior.membership[some, component, None]
            all_tastes.append(tastes)
            all_weights.append(weights)
        tastes = np.concatenate(all_tastes, axis=2)
        with np.errstate(divide="ignore"):
            log_weights = np.log(np.hstack(all_weights))
        if self._moved[consumers].any():  # the fitted choices were made with the demographics of that time
            fitted = _JoinedHistories(self._design, self._fitted)
            former = self._tastes.normals.link.shifted(tastes, -self._moved[consumers, :, None])
            log_weights += fitted.logs(consumers, former)[0] - fitted.logs(consumers, tastes)[0]
        return tastes, log_weights
