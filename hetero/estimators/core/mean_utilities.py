"""The product-market effects of a model with instruments, while it is being estimated.

Choices cannot tell a rise in everybody's taste for a term from a rise of the effects along that term. So the search
holds the effects' level along every term at that of an anchor, and the coefficients are free as they are without
instruments. The second step then says how far all tastes must shift. The first anchor is the plain logit's demand
shocks, so shifts are small.

With so many effects, choices say nothing about a nesting parameter either, or only through the shape of the tastes. So
the search holds rho too, and the second step says how far it must move. That takes a new search.

Habit and the first purchase's terms differ between the consumers of one market, so the choices do tell them from the
effects. They have no level, no column in the second step and no shift.
"""

import copy
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.linalg import eigh

from hetero.arrays import Array, segment_ids, sums_by
from hetero.data.observed_shares import Observed
from hetero.data.tables import OUTSIDE
from hetero.errors import ModelError, listing, setting
from hetero.estimators.core.fixed_coefficients import Fixed
from hetero.inference.population import Shift
from hetero.inference.second_step import Regression, TwoStageLeastSquares, rho_error
from hetero.likelihood.maximize import Bounds, Optimum, Point, maximize
from hetero.likelihood.type_table import Scoring, Table
from hetero.model.design import Design, build_design
from hetero.model.encoding import Encoding
from hetero.model.first_purchase import FIRST_PURCHASE
from hetero.model.instruments.columns import MarketNests, read_instruments
from hetero.model.nesting import LARGEST_RHO
from hetero.own_draws.integral import Integral
from hetero.share_inversion import own_equations
from hetero.share_inversion.early_markets import Occasions, early_markets, held_first_terms, without_absorbed_terms
from hetero.share_inversion.equations import ShareEquations
from hetero.share_inversion.own_equations import OwnState
from hetero.share_inversion.profile import Profile, influence_through_shares
from hetero.share_inversion.solver import InversionFailure, matched

SharePrecision = Literal["rough", "exact"]
_SAME_RHO = 1e-8


class Search(NamedTuple):
    """A method's objective, as the share inversion needs it."""

    table_of: Callable[[Array], Table]
    bounds: Bounds
    scoring: Scoring = "history"
    uncertain: Array | bool = False  # pinned parameters that were estimated beforehand
    probed: Array | bool = False  # pinned parameters that the standard errors treat as free


class Matched(NamedTuple):
    """Mean utilities that reproduce the shares, and the parameters at which they do."""

    mean_utilities: Array  # (T, J)
    parameters: Array
    slopes: Array  # (parameters, T, J) of the mean utilities; empty after a rough search, and with own draws
    shift_slopes: Callable[[], tuple[Array, Array]] | None  # the second step's: in the parameters, and in each consumer


class MeanUtilities:
    """It never changes: each way to match the shares returns a new one, from which the next inversion starts."""

    def __init__(self, observed: Observed, encoding: Encoding, values: Array, anchor_shift: Array | None) -> None:
        """`anchor_shift` (K,) moves the anchor, and so raises the estimators' coefficients by that much.

        A rho that it takes past a bound stays at the bound, and the second step then leaves it there.
        """
        tables = observed.tables
        self.observed = observed
        self.terms = values / encoding.scale
        self._market = segment_ids(tables.market_starts)
        self.is_by_state = np.where(self.terms.any(axis=0), False, encoding.first_purchase is not None)
        """(K,) flags the terms of habit and of the first purchase."""
        self.is_by_state[encoding.rhos] = False
        self._first_rho = encoding.first_terms[-1:]
        self.is_early = early_markets(encoding, tables)
        if self.is_early.all():
            raise ModelError(
                "In every market most purchases are a consumer's first, whose state is unseen, so none is left for the "
                f"second step. Use longer histories, or remove last() or {setting('instruments')}."
            )
        self.instruments = read_instruments(encoding.model, tables.products, ~self.is_early[self._market])
        self._nests = MarketNests.of(encoding, tables)
        within_nests = np.log(observed.shares / self._nests.totals(observed.shares))
        self._regressors = self.terms + self._nests.has_rho * within_nests[:, None]
        self.second_step = self._second_step(encoding)
        log_odds = np.log(observed.shares) - np.log1p(-np.bincount(self._market, observed.shares))[self._market]
        level = self._plain_coefficients(encoding, log_odds)
        limits = Bounds.none(len(level))
        limits.lower[encoding.rhos] = 0.0
        limits.upper[encoding.rhos] = LARGEST_RHO
        self.shift_limits = Bounds(limits.lower - level, limits.upper - level)
        """Of the `anchor_shift` that keeps every rho within its bounds."""
        wanted = level if anchor_shift is None else level + anchor_shift
        self._level = limits.clip(wanted)
        self._at_bounds = None
        if (is_beyond := np.abs(wanted - self._level) > _SAME_RHO).any():
            self._at_bounds = self._second_step(encoding, held=is_beyond)
        self.design = build_design(encoding, values, tables, tables.records, log_odds - self._regressors @ self._level)
        self.held_first_terms = held_first_terms(encoding, observed, self.design)
        held = dict(zip(encoding.rhos, self._level[encoding.rhos], strict=True)) | self.held_first_terms
        fixed = Fixed.among_terms(encoding, self.design)
        self.fixed = fixed.with_second_step(encoding, self.second_step.reader, self.terms, held)
        self.design, self._absorbed = without_absorbed_terms(encoding, observed, self.design, ~self.fixed.pinned)
        self._equations = self._equations_for(self.design, updating=True)
        self._require_states_within_markets(encoding)
        self._start = self._equations.anchor
        self._matched: Matched | None = None
        self.trouble = ""  # what went wrong with an inversion in the search that led here, if anything did

    def _second_step(self, encoding: Encoding, held: Array | bool = False) -> TwoStageLeastSquares:
        return TwoStageLeastSquares(self._regressors, encoding, self.instruments, held | self.is_by_state)

    def _require_states_within_markets(self, encoding: Encoding) -> None:
        if (is_absorbed := self.is_by_state & self._equations.markets.has_level).any():
            raise ModelError(
                f"The term {listing(np.array(encoding.terms)[is_absorbed])} is the same for all consumers of a market, "
                f"so the product-market effects absorb it. Remove the term, or {setting('instruments')}."
            )

    def _plain_coefficients(self, encoding: Encoding, log_odds: Array) -> Array:
        """(K,) if tastes did not differ (Berry, 1994), with every rho within its bounds."""
        step = self.second_step
        known = np.nan_to_num(encoding.fixed_values[: len(encoding.terms)])
        coefficients = known + step.reader @ (log_odds - self._regressors @ known)
        rho = coefficients[step.rhos]
        if (is_one := np.abs(rho - 1) < _SAME_RHO).any():  # the regression is then an identity
            cause = "The fixed effects or terms absorb how often each nest is chosen in each market."
            raise rho_error(np.array(encoding.terms)[step.rhos[is_one]], cause, "Remove the markets' effects")
        if np.array_equal(rho, rho.clip(0.0, LARGEST_RHO)):
            return coefficients
        known[step.rhos] = rho.clip(0.0, LARGEST_RHO)
        step = self._second_step(encoding, held=self.is_estimated_rho)
        return known + step.reader @ (log_odds - self._regressors @ known)

    @property
    def is_estimated_rho(self) -> Array:
        """(K,) flags those that the second step estimates."""
        return np.isin(np.arange(self.terms.shape[1]), self.second_step.rhos)

    def _at(self, match: Matched, trouble: str = "") -> "MeanUtilities":
        moved = copy.copy(self)
        moved._start = match.mean_utilities
        moved._matched = match
        moved.trouble = trouble
        return moved

    def require_demographics_within_markets(self, encoding: Encoding) -> None:
        exposure = self._equations.exposure.T * self.design.weights
        demographics = self.design.traits[:, 1:]
        between = ((exposure @ demographics) ** 2 / exposure.sum(axis=1)[:, None]).sum(axis=0)
        is_same = between > (1 - 1e-9) * (exposure @ demographics**2).sum(axis=0)
        of_effects = self.design.coefficient_trait[~self.is_by_state[self.design.coefficient_term]]
        is_same &= np.isin(1 + np.arange(len(is_same)), of_effects)
        if is_same.any():
            names = np.array([name for formula in encoding.traits for name in formula.names])[is_same]
            raise ModelError(
                f"The demographic {listing(names)} is the same for all consumers of a market, so the product-market "
                "effects absorb it. Make it a column of the products, and interact it in utility."
            )

    def _equations_for(self, design: Design, *, updating: bool) -> ShareEquations:
        shares = np.insert(self.observed.shares, self.observed.tables.market_starts[1:], 0.0)
        return ShareEquations(design, None if self.observed.are_own else shares, updating=updating)

    @property
    def matched(self) -> Matched:
        assert self._matched is not None
        return self._matched

    def maximize(
        self, search: Search, start: Optimum, iterations: int, tolerance: float, precision: SharePrecision
    ) -> tuple["MeanUtilities", Optimum]:
        """With the shares matched at every step. A rough search keeps the curvature of `start`, and has no scores."""
        guess = start.point.curvature
        assert guess is not None
        equations = self._equations
        if search.scoring == "each choice":
            equations = self._equations_for(self.design.by_choice(), updating=False)
        lower, upper = search.bounds
        for_errors = Bounds(np.where(search.probed, -np.inf, lower), upper)
        varied = (for_errors.lower < upper) | search.uncertain
        varied[self.second_step.rhos] = True
        predictive = search.scoring == "predictive"
        profile = Profile(equations, search.table_of, self._start, for_errors, varied, predictive=predictive)

        def objective(parameters: Array, second_order: bool) -> Point:
            if precision == "rough":
                return profile(parameters, False)._replace(curvature=guess if second_order else None)
            point = profile(parameters, second_order)
            return point if point.scores is None else point._replace(scores=self._by_consumer(point.scores, search))

        try:
            optimum = maximize(
                objective,
                start.parameters,
                search.bounds,
                iterations=iterations,
                tolerance=tolerance,
                refresh=25,
                guess=guess,
            )
            state = profile.solved(optimum.parameters)[0]
        except InversionFailure as failure:
            raise ModelError(self._describe(failure)) from None
        trouble = "" if profile.failure is None else self._describe(profile.failure)

        def shift_slopes() -> tuple[Array, Array]:
            # The fixed grid's mean taste is the mean of the posteriors, which move with the effects.
            influence = influence_through_shares(state, self._readers, state.factors.tastes if predictive else None)
            return self.second_step.reader @ self._inside(profile.slopes).T, self._by_consumer(influence, search)

        match = Matched(state.mean_utilities, optimum.parameters, profile.slopes, shift_slopes)
        return self._at(match, trouble), optimum

    def match_own(self, integral: Integral, parameters: Array) -> tuple["MeanUtilities", OwnState]:
        """The mean utilities that reproduce the shares at these parameters, for consumers with draws of their own."""
        if not self.observed.are_own and not self.fixed.pinned[self._first_rho].all():
            # Their search holds the effects, so rho would take up any gap between the shares and the panel's choices.
            rho = f"{FIRST_PURCHASE}: rho"
            raise ModelError(
                f"Beside column 'share', a fit on each consumer's own draws cannot estimate '{rho}'. Hold it at "
                f"another method's estimate, as in {setting('fixed', {rho: 0.2})}. Or remove that column."
            )
        try:
            state = matched(OwnState(self._equations, integral, parameters, self._start))
        except InversionFailure as failure:
            raise ModelError(self._describe(failure)) from None
        return self._at(Matched(state.mean_utilities, parameters, np.empty(0), None), self.trouble), state

    def linearise_own(self, state: OwnState, point: Point) -> tuple["MeanUtilities", Point]:
        """From the likelihood's point at the fixed effects of `state` to one that allows for their estimation."""
        pinned = self.fixed.pinned[: self.design.n_terms]
        try:
            point, slopes, influence = own_equations.linearise(state, point, self._readers, pinned)
        except InversionFailure as failure:
            raise ModelError(self._describe(failure)) from None
        match = Matched(state.mean_utilities, state.parameters, np.empty(0), lambda: (slopes, influence))
        return self._at(match, self.trouble), point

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
        """With the effects that the likelihood sees at the optimum or, to first order, at `parameters`."""
        mean_utilities, optimum, slopes, _ = self.matched
        effects = self._equations.seen_by_panel(mean_utilities)
        if parameters is not None:
            effects = effects + self._equations.without_level(np.tensordot(parameters - optimum, slopes, 1))
        return self.design._replace(effects=self._equations.by_row(effects))

    @property
    def values(self) -> Array:
        """By row of the products table, before the second step's shift."""
        return (
            self._inside(self.matched.mean_utilities) - self._absorbed @ self.matched.parameters[: self.design.n_terms]
        )

    @property
    def panel_gap(self) -> Array:
        """(K,) how far the panel's own mean tastes exceed those that reproduce the shares."""
        return -self._equations.level(self.matched.mean_utilities - self._equations.anchor)

    def panel_slopes(self) -> Array:
        """(parameters, product rows) of the effects that the likelihood sees."""
        slopes = np.array([self._inside(self._equations.without_level(slope)) for slope in self.matched.slopes])
        return slopes - self._absorbed_slopes if len(slopes) else slopes

    @property
    def _absorbed_slopes(self) -> Array:
        """(parameters, product rows) of what the effects hold of the first purchase's terms."""
        return np.pad(self._absorbed.T, ((0, len(self.matched.parameters) - self.design.n_terms), (0, 0)))

    def regress(self, gaps: Array) -> Regression:
        """`gaps` (K,) are the shifts that bring the fixed terms to their values."""
        outcome = self.values - self.terms @ gaps
        regression = self.second_step.regress(outcome)
        if self._at_bounds is not None:  # a rho that rests on a bound is not thereby known, so the covariance stays
            bounded = self._at_bounds.regress(outcome)
            regression = regression._replace(coefficients=bounded.coefficients, residuals=bounded.residuals)
        return regression._replace(coefficients=regression.coefficients + gaps)

    def shift(self, regression: Regression) -> Shift:
        assert self.matched.shift_slopes is not None
        slopes, influence = self.matched.shift_slopes()
        return Shift(
            value=regression.coefficients,
            slopes=slopes - self.second_step.reader @ self._absorbed_slopes.T,
            influence=influence,
            covariance=regression.covariance,
            shock_covariance=self._without_noise(regression.covariance),
        )

    def _without_noise(self, covariance: Array) -> Array:
        """The panel's own shares put choice noise into the residuals, and consumers' influence counts it already."""
        if not self.observed.are_own or not covariance.any():
            return covariance
        tables = self.observed.tables
        records = tables.records
        weights = tables.weights[records.consumer]
        cell = np.where(records.row == OUTSIDE, len(self._market) + records.market, records.row)
        variances = np.bincount(cell, weights**2 * records.times) / np.bincount(cell, weights * records.times) ** 2
        by_row, by_market = np.split(variances, [len(self._market)])
        for rho in self.matched.parameters[self._first_rho]:  # first purchases follow the effects more sharply
            sharpness = 1 + Occasions.of(tables).first_share * max(rho / (1 - rho), 0.0)
            by_row = by_row / sharpness[self._market] ** 2
        softness = 1 - self._nests.has_rho @ self._level
        noise = self.second_step.covariance_of_noise(softness**2 * by_row, self._market, by_market)
        if (softness < 1).any():  # a part of each row's noise is then that of its nest's share
            group = self._nests.group
            within = self.observed.shares / self._nests.totals(self.observed.shares)
            by_nest = np.bincount(group, (1 - softness**2) * within**2 * by_row)
            noise += self.second_step.covariance_of_noise(np.zeros(len(group)), group, by_nest)
        # In the coordinates where the noise is white, no direction may be left with a negative variance.
        ratios, vectors = eigh(covariance, noise + 1e-12 * np.diag(np.diag(noise)) + np.diag(np.diag(noise) == 0))
        root = np.linalg.inv(vectors)
        return root.T @ (np.maximum(ratios - 1, 0)[:, None] * root)
