"""The product-market effects of a model with instruments, while it is being estimated.

Estimators work in a frame: the effects' level along every term is that of an anchor, and the coefficients are free as
they are without instruments. The second step then says how far all tastes must shift. The first anchor is the plain
logit's demand shocks, so shifts are small.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import eigh

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.observed_shares import Observed
from hetero.data.tables import OUTSIDE
from hetero.errors import ModelError, listing
from hetero.estimators.core.fixed_coefficients import Fixed
from hetero.inference.population import Shift
from hetero.inference.second_step import Regression, TwoStageLeastSquares
from hetero.likelihood.maximize import Bounds, Optimum, Point, maximize
from hetero.likelihood.type_table import Scoring, Table
from hetero.model.design import Design, build_design
from hetero.model.encoding import Encoding
from hetero.model.instrument_columns import read_instruments
from hetero.own_draws.integral import Integral
from hetero.share_inversion import own_equations
from hetero.share_inversion.equations import ShareEquations
from hetero.share_inversion.own_equations import OwnState
from hetero.share_inversion.profile import Profile, influence_through_shares
from hetero.share_inversion.solver import InversionFailure, matched

Precision = Literal["rough", "exact"]


class Search(NamedTuple):
    """A method's objective, as the share inversion needs it."""

    table_of: Callable[[Array], Table]
    bounds: Bounds
    scoring: Scoring = "history"
    uncertain: Array | bool = False  # pinned parameters that were estimated beforehand
    probed: Array | bool = False  # pinned parameters that the standard errors treat as free


class Matched(NamedTuple):
    """The outcome of the last search."""

    mean_utilities: Array  # (T, J)
    parameters: Array
    slopes: Array  # (parameters, T, J) of the mean utilities; empty after a rough search, and with own draws
    shift_slopes: Callable[[], tuple[Array, Array]] | None  # the second step's: in the parameters, and in each consumer


class MeanUtilities:
    def __init__(self, observed: Observed, encoding: Encoding, values: Array, frame: Array | None) -> None:
        """`frame` (K,) moves the anchor, and so raises the estimators' coefficients by that much."""
        self.observed, tables = observed, observed.tables
        self.terms, self._market = values / encoding.scale, segment_ids(tables.market_starts)
        self.instruments = read_instruments(encoding.model, tables.products)
        self.second_step = TwoStageLeastSquares(self.terms, encoding, self.instruments)
        logit = np.log(observed.shares) - np.log1p(-np.bincount(self._market, observed.shares))[self._market]
        known = np.nan_to_num(encoding.fixed_values[: len(encoding.terms)])
        level = known + self.second_step.reader @ (logit - self.terms @ known) + (0.0 if frame is None else frame)
        self.design = build_design(encoding, values, tables, tables.records, logit - self.terms @ level)
        self.fixed = Fixed.among_terms(encoding, self.design)
        self.fixed = self.fixed.with_second_step(encoding, self.second_step.reader, self.terms)
        self._equations = self._equations_for(self.design, True)
        self._start = self._equations.anchor
        self._matched: Matched | None = None
        self.trouble = ""
        """What went wrong with an inversion during the last search, if anything did."""

    def _equations_for(self, design: Design, updating: bool) -> ShareEquations:
        shares = np.insert(self.observed.shares, self.observed.tables.market_starts[1:], 0.0)
        return ShareEquations(design, None if self.observed.are_own else shares, updating=updating)

    @property
    def matched(self) -> Matched:
        assert self._matched is not None
        return self._matched

    def maximize(
        self, search: Search, start: Array, guess: Array, iterations: int, tolerance: float, precision: Precision
    ) -> Optimum:
        """`guess` approximates the curvature. A rough search never computes the exact one, nor scores."""
        each_choice = search.scoring == "each choice"
        equations = self._equations_for(self.design.by_choice(), False) if each_choice else self._equations
        lower, upper = search.bounds
        for_errors = Bounds(np.where(search.probed, -np.inf, lower), upper)
        varied = (for_errors.lower < upper) | search.uncertain
        predictive = search.scoring == "predictive"
        profile = Profile(equations, search.table_of, self._start, for_errors, varied, predictive=predictive)

        def objective(parameters: Array, second_order: bool) -> Point:
            if precision == "rough":
                return profile(parameters, False)._replace(curvature=guess if second_order else None)
            point = profile(parameters, second_order)
            return point if point.scores is None else point._replace(scores=self._by_consumer(point.scores, search))

        try:
            optimum = maximize(
                objective, start, search.bounds, iterations=iterations, tolerance=tolerance, refresh=25, guess=guess
            )
            state = profile.solved(optimum.parameters)[0]
        except InversionFailure as failure:
            raise ModelError(self._describe(failure)) from None
        self.trouble = "" if profile.failure is None else self._describe(profile.failure)

        def shift_slopes() -> tuple[Array, Array]:
            # The fixed grid's mean taste is the mean of the posteriors, which move with the effects.
            influence = influence_through_shares(state, self._readers, state.factors.tastes if predictive else None)
            return self.second_step.reader @ self._inside(profile.slopes).T, self._by_consumer(influence, search)

        self._start = state.mean_utilities
        self._matched = Matched(state.mean_utilities, optimum.parameters, profile.slopes, shift_slopes)
        return optimum

    def match_own(self, integral: Integral, parameters: Array) -> OwnState:
        """The mean utilities that reproduce the shares at these parameters, for consumers with draws of their own."""
        try:
            state = matched(OwnState(self._equations, integral, parameters, self._start))
        except InversionFailure as failure:
            raise ModelError(self._describe(failure)) from None
        self._start = state.mean_utilities
        self._matched = Matched(state.mean_utilities, parameters, np.empty(0), None)
        return state

    def linearise_own(self, state: OwnState, point: Point) -> Point:
        """From the likelihood's point at the fixed effects of `state` to one that allows for their estimation."""
        try:
            point, *of_shift = own_equations.linearise(state, point, self._readers)
        except InversionFailure as failure:
            raise ModelError(self._describe(failure)) from None
        self._matched = Matched(state.mean_utilities, state.parameters, np.empty(0), lambda: (of_shift[0], of_shift[1]))
        return point

    @property
    def _readers(self) -> Array:
        """(K, T, J) the second step's coefficients, as weights on the mean utilities."""
        readers = np.zeros((len(self.second_step.reader), *self._equations.inside.shape))
        readers[:, self._equations.inside] = self.second_step.reader
        return readers

    def _describe(self, failure: InversionFailure) -> str:
        return (
            f"The share inversion failed in market {listing(self.observed.tables.markets[failure.markets])}. Check "
            "those markets' shares and attributes for outliers, or narrow the tastes with bounds or fewer random terms."
        )

    def _by_consumer(self, rows: Array, search: Search) -> Array:
        return sums_by(self.design.choice_consumer, rows) if search.scoring == "each choice" else rows

    def _inside(self, padded: Array) -> Array:
        return padded[..., self._equations.inside]

    def design_at(self, parameters: Array | None = None) -> Design:
        """With the effects that the likelihood sees at the last optimum or, to first order, at `parameters`."""
        mean_utilities, optimum, slopes, _ = self.matched
        effects = self._equations.seen_by_panel(mean_utilities)
        if parameters is not None:
            effects = effects + self._equations.without_level(np.tensordot(parameters - optimum, slopes, 1))
        return self.design._replace(effects=self._equations.by_row(effects))

    @property
    def values(self) -> Array:
        """By row of the products table, in the estimator's frame."""
        return self._inside(self.matched.mean_utilities)

    @property
    def panel_gap(self) -> Array:
        """(K,) how far the panel's own mean tastes exceed those that reproduce the shares."""
        return -self._equations.level(self.matched.mean_utilities - self._equations.anchor)

    def panel_slopes(self) -> Array:
        """(parameters, product rows) of the effects that the likelihood sees."""
        return np.array([self._inside(self._equations.without_level(slope)) for slope in self.matched.slopes])

    def regress(self, gaps: Array) -> Regression:
        """`gaps` (K,) are the shifts that bring the fixed terms to their values."""
        regression = self.second_step.regress(self.values - self.terms @ gaps)
        return regression._replace(coefficients=regression.coefficients + gaps)

    def shift(self, regression: Regression) -> Shift:
        assert self.matched.shift_slopes is not None
        slopes, influence = self.matched.shift_slopes()
        return Shift(
            value=regression.coefficients,
            slopes=slopes,
            influence=influence,
            covariance=regression.covariance,
            shock_covariance=self._without_noise(regression.covariance),
        )

    def _without_noise(self, covariance: Array) -> Array:
        """The panel's own shares put choice noise into the residuals, and consumers' influence counts it already."""
        if not self.observed.are_own or not covariance.any():
            return covariance
        tables, records = self.observed.tables, self.observed.tables.records
        weights = tables.weights[records.consumer]
        cell = np.where(records.row == OUTSIDE, len(self._market) + records.market, records.row)
        variances = np.bincount(cell, weights**2 * records.times) / np.bincount(cell, weights * records.times) ** 2
        by_row, by_market = np.split(variances, [len(self._market)])
        noise = self.second_step.covariance_of_noise(by_row, self._market, by_market)
        # In the coordinates where the noise is white, no direction may be left with a negative variance.
        ratios, vectors = eigh(covariance, noise + 1e-12 * np.diag(np.diag(noise)) + np.diag(np.diag(noise) == 0))
        root = np.linalg.inv(vectors)
        return root.T @ (np.maximum(ratios - 1, 0)[:, None] * root)
