"""A model and a panel, checked and ready for any estimator."""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from hetero.arrays import Array
from hetero.data.observed_shares import Observed, observed_shares
from hetero.data.panel import Panel, tables_of
from hetero.data.tables import Tables
from hetero.errors import DataError, setting
from hetero.estimators.core.fixed_coefficients import Fixed
from hetero.estimators.core.mean_utilities import MeanUtilities, Search, SharePrecision
from hetero.estimators.core.pooled_logit import PooledLogit
from hetero.estimators.core.shared_shocks.clustering import Clustering, find_clustering
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Optimum
from hetero.model.design import build_design
from hetero.model.encoding import learn_encoding
from hetero.model.habit import to_be_fitted
from hetero.model.model import Model, inverts_shares
from hetero.model.spelling import as_read_by
from hetero.model.term_options import per_random_term, stated_bounds

TermBounds = Mapping[str, tuple[float | None, float | None]]


def _invertible(tables: Tables) -> Observed:
    try:
        return observed_shares(tables)
    except DataError as error:
        raise DataError(f"{error} Or set {setting('correction', 'control')}, which inverts no shares.") from None


class Problem:
    """What an estimator works on. It never changes: `match_shares` and its like return a new problem.

    There are N consumers and K terms. The Q = `size` standardised coefficients are those of the terms, and then their
    slopes on demographics. Every estimator's parameters begin with them.

    Under the inversion, each product in each market also has an *effect* on utility, and a fit has three steps:

    1. The method finds its optimum while `likelihood` holds the effects at their starting values.
    2. `match_shares` goes on from there, moving the effects so that predicted market shares equal the observed ones.
       It returns a problem whose `likelihood` has the final effects. Use `design` for sizes, and not for effects.
    3. A regression of the effects on the terms, the *second step*, corrects the mean tastes (`second_step_shift.py`).

    A coefficient that the model holds `fixed` is *pinned* during the search. But if other terms or the effects can make
    up for it, it is *movable*: the search leaves it free, and it is moved to its value afterwards.
    """

    # Solves for the effects: BLP's mean utilities, less what the coefficients already give. None without instruments,
    # or if the effects are frozen.
    mean_utilities: MeanUtilities | None
    # Which choices share a shock, if the model has `cluster` or a control function. The inversion has its own.
    clustering: Clustering | None
    term_values: Array  # (product rows, K) in the data's units. Only a control function keeps them
    pilots: dict[bool, Any] | None = None  # what `run_pilot` found, if several methods share this problem

    def __init__(self, model: Model, panel: Panel, anchor_shift: Array | None = None) -> None:
        """With instruments, a regression after the search shifts the mean tastes. When an estimator fits again so that
        its bounds hold for the final tastes, it gives that (K,) shift beforehand, as `anchor_shift`."""
        self.panel = Panel(to_be_fitted(model, as_read_by(model, tables_of(panel))))
        observed = _invertible(tables_of(self.panel)) if inverts_shares(model) else None
        self.tables = tables_of(self.panel) if observed is None else observed.tables
        self.encoding, term_values = learn_encoding(model, self.tables)
        if observed is None:
            if self.encoding.first_stage is not None:
                self.tables = self.encoding.first_stage.tables
                self.term_values = term_values
            self.clustering = find_clustering(self.encoding, self.tables)
            self.mean_utilities = None
            self.design = build_design(self.encoding, term_values, self.tables, self.tables.records)
            self.fixed = Fixed.among_terms(self.encoding, self.design)
        else:
            self.clustering = None
            self.mean_utilities = MeanUtilities(observed, self.encoding, term_values, anchor_shift)
            self.design = self.mean_utilities.design
            self.fixed = self.mean_utilities.fixed
        self.random = self.encoding.random  # the positions of the random terms
        self.size = self.design.n_coefficients
        self.likelihood = Likelihood(self.design, dense=observed is not None)
        # Derived problems reuse this logit, since a part of the choices may not identify every coefficient.
        self.pooled = PooledLogit(self.likelihood, self.fixed, self.random)

    def require_identified(self) -> None:
        """Terms were checked among themselves when they were coded; interactions with demographics were not."""
        if self.size > self.design.n_terms:
            self.pooled.require_independent_coefficients(self.encoding)
            if self.mean_utilities is not None:
                self.mean_utilities.require_demographics_within_markets(self.encoding)

    # Problems that derive from this one

    def _with(self, **changes: object) -> "Problem":
        derived = copy.copy(self)
        vars(derived).update(changes, pilots=None)
        return derived

    def match_shares(
        self,
        search: Search,
        optimum: Optimum,
        iterations: int,
        tolerance: float = GAIN_TOLERANCE,
        precision: SharePrecision = "exact",
    ) -> tuple["Problem", Optimum]:
        """Searches on from an `optimum` at constant effects, now moving them so as to reproduce the market shares.

        `search` is the method's objective: its table of types as a function of the parameters, and their bounds.
        `precision` says how closely the shares must be met.

        Returns the problem at the effects where that ends, and the optimum there. Without instruments there are no
        effects, and both come back as they are.
        """
        if self.mean_utilities is None:
            return self, optimum
        matched, optimum = self.mean_utilities.maximize(search, optimum, iterations, tolerance, precision)
        return self.at_effects(matched), optimum

    def at_effects(self, matched: MeanUtilities) -> "Problem":
        """With the likelihood at these product-market effects."""
        return self._with(mean_utilities=matched, likelihood=Likelihood(matched.design_at(), dense=True))

    def with_records(self, records: Array) -> "Problem":
        """The same consumers with only the flagged choice records. Any effects are frozen, and no longer matched."""
        design = self.likelihood.design.keep(records)
        return self._with(design=design, likelihood=Likelihood(design), mean_utilities=None)

    def with_common_terms_frozen(self, coefficients: Array) -> tuple["Problem", Array]:
        """A smaller problem, in which the terms that are the same for everybody stay at their `coefficients`.

        Also returns the positions of its coefficients among the Q. Its `encoding`, `logit` and `separated` still
        describe the whole model.
        """
        design = self.likelihood.design
        varies = np.bincount(design.coefficient_term) > 1  # a term's further coefficients are slopes on demographics
        varies[self.random] = True
        varies[len(self.encoding.utility_terms) :] = True  # nests and a scale do not act through the effects
        held = np.where(varies, 0.0, coefficients[: design.n_terms])
        design, positions = design._replace(effects=design.effects + design.attributes @ held).with_terms(varies)
        smaller = self._with(
            design=design,
            likelihood=Likelihood(design),
            random=np.searchsorted(positions, self.random),
            size=len(positions),
            fixed=self.fixed.among(positions),
        )
        return smaller, positions

    # What the model says of the coefficients

    @property
    def logit(self) -> Array:
        """(Q,) the plain logit's coefficients, from which the other methods start."""
        return self.pooled.optimum.parameters

    @property
    def separated(self) -> Array:
        """(Q,) flags the coefficients that have no finite estimate even in the plain logit."""
        return self.pooled.optimum.runaway

    @property
    def is_random(self) -> Array:
        """(Q,) flags the random terms' means and demographic interactions."""
        return np.isin(self.design.coefficient_term, self.random)

    @property
    def absorbed(self) -> Array:
        """(Q,) flags the random terms' slopes on demographics, which a freely chosen type for each consumer absorbs."""
        return self.is_random & (self.design.coefficient_trait > 0)

    @property
    def held_means(self) -> Array:
        """The random terms whose mean is fixed and not movable, so that the search itself must hold it."""
        return self.random[(self.fixed.flags & ~self.fixed.movable)[self.random]]

    def common_bounds(self, *, pin_absorbed: bool) -> Bounds:
        """For methods whose types include the random terms' means, which must then be zero among the Q coefficients.

        With `pin_absorbed`, so are the `absorbed` slopes.
        """
        at_zero = self.absorbed if pin_absorbed else np.zeros(self.size, dtype=bool)
        at_zero[self.random] = True
        lower, upper = self.fixed.bounds(self.size)
        return Bounds(np.where(at_zero, 0.0, lower), np.where(at_zero, 0.0, upper))

    def stated_bounds(self, bounds: TermBounds | None) -> Bounds:
        """A method's bounds on the random terms, or else the model's, standardised; infinite where there is none."""
        return Bounds(*stated_bounds(self.encoding, bounds))

    def per_random_term(self, option: str, value: Any, default: Any = None) -> list[Any]:
        """A method's option as a list, with one value for each random term."""
        return per_random_term(self.encoding, option, value, default)


_latest: ContextVar[list[tuple[Model, Panel, Problem]] | None] = ContextVar("latest_problem", default=None)


@contextmanager
def sharing_problems() -> Iterator[None]:
    """Inside, successive fits of one model to one panel share their design, their plain logit and their pilot."""
    token = _latest.set([])
    try:
        yield
    finally:
        _latest.reset(token)


def problem_of(model: Model, panel: Panel) -> Problem:
    """Only the latest is kept for sharing, since each holds a design."""
    latest = _latest.get()
    if latest is None:
        return Problem(model, panel)
    for its_model, its_panel, problem in latest:
        if its_model is model and its_panel is panel:
            return problem
    problem = Problem(model, panel)
    problem.pilots = {}
    latest[:] = [(model, panel, problem)]
    return problem
