"""A model and a panel, checked and ready for any estimator."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.data.observed_shares import observed_shares
from hetero.data.panel import Panel, tables_of
from hetero.errors import ModelError, listing, require_count
from hetero.estimators.core.fixed_coefficients import Fixed
from hetero.estimators.core.mean_utilities import MeanUtilities, Precision, Search
from hetero.inference.influence import VAST_VARIANCE, classical_variances, invert_curvature
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.maximize import GAIN_TOLERANCE, Bounds, Objective, Optimum, maximize
from hetero.model.design import build_design
from hetero.model.encoding import NEVER_VARIES, learn_encoding
from hetero.model.identification import require_independent
from hetero.model.model import Model
from hetero.model.spelling import named_as_in
from hetero.model.term_options import per_random_term, stated_bounds

TermBounds = Mapping[str, tuple[float | None, float | None]]

_HUGE = 10.0  # standardised
TASTE_LIMIT = 20.0  # how far, in standardised units, a group's taste may stray from the plain logit's


class Problem:
    """Every estimator's parameters begin with the Q standardised coefficients; its own follow."""

    def __init__(self, model: Model, panel: Panel, frame: Array | None = None) -> None:
        """For `frame`, see `MeanUtilities`."""
        panel = Panel(named_as_in(model, tables_of(panel)))
        observed = None if model.instruments is None else observed_shares(tables_of(panel))
        self.panel, self.tables = panel, tables_of(panel) if observed is None else observed.tables
        self.encoding, values = learn_encoding(model, self.tables)
        self.mean_utilities = None if observed is None else MeanUtilities(observed, self.encoding, values, frame)
        if self.mean_utilities is None:
            self.design = build_design(self.encoding, values, self.tables, self.tables.records)
            self.fixed = Fixed.among_terms(self.encoding, self.design)
        else:
            self.design, self.fixed = self.mean_utilities.design, self.mean_utilities.fixed
        self.likelihood = Likelihood(self.design, dense=observed is not None)
        """With instruments, it holds the product-market effects fixed where `match_shares` last left them."""
        self.random = self.encoding.random
        self.size = self.design.n_coefficients

    def on(self, records: Array) -> "Problem":
        """The same consumers with only the flagged choice records, and with any product-market effects fixed."""
        part = copy.copy(self)
        part.design, part.mean_utilities = self.likelihood.design.keep(records), None
        part.likelihood = Likelihood(part.design)
        vars(part)["_logit"] = self._logit  # a part of the choices may not identify every coefficient
        return part

    def with_plain_terms_fixed(self, coefficients: Array) -> tuple["Problem", Array]:
        """A smaller likelihood, in which the terms that nothing varies are part of the effects, and its coefficients'
        positions among the Q. Its `encoding` still describes the whole model."""
        design = self.likelihood.design
        varies = np.bincount(design.coefficient_term) > 1
        varies[self.random] = True
        renumbered, positions = np.cumsum(varies) - 1, np.flatnonzero(varies[design.coefficient_term])
        part = copy.copy(self)
        part.design = design._replace(
            attributes=np.ascontiguousarray(design.attributes[:, varies]),
            effects=design.effects + design.attributes @ (coefficients[: design.n_terms] * ~varies),
            coefficient_term=renumbered[design.coefficient_term[positions]],
            coefficient_trait=design.coefficient_trait[positions],
        )
        part.likelihood, part.random, part.size = Likelihood(part.design), renumbered[self.random], len(positions)
        part.fixed = Fixed(self.fixed.values[positions], self.fixed.pinned[positions], np.zeros((0, 0)))
        return part, positions

    def require_identified(self) -> None:
        """Terms were checked among themselves when they were coded; interactions with demographics were not."""
        if self.size > self.design.n_terms:
            curvature = self._pooled(False)(np.zeros(self.size), True).curvature
            assert curvature is not None
            free, names = ~self.fixed.flags, np.array(self.encoding.coefficient_names)
            require_independent(curvature[np.ix_(free, free)], list(names[free]), NEVER_VARIES)
            if self.mean_utilities is not None:
                self._require_demographics_within_markets()

    def _require_demographics_within_markets(self) -> None:
        design = self.design
        exposure, traits = design.exposure().T * design.weights, design.traits[:, 1:]
        between = ((exposure @ traits) ** 2 / exposure.sum(axis=1)[:, None]).sum(axis=0)
        same = between > (1 - 1e-9) * (exposure @ traits**2).sum(axis=0)
        if same.any():
            names = np.array([name for own in self.encoding.traits for name in own.names])[same]
            raise ModelError(
                f"The demographic {listing(names)} is the same for all consumers of a market, so the product-market "
                "effects absorb it. Make it a column of the products, and interact it in utility."
            )

    def match_shares(
        self,
        search: Search,
        optimum: Optimum,
        iterations: int,
        tolerance: float = GAIN_TOLERANCE,
        precision: Precision = "exact",
    ) -> Optimum:
        """From an optimum at fixed effects to the one at which they reproduce the shares. Only with instruments."""
        if self.mean_utilities is None:
            return optimum
        assert optimum.point.curvature is not None
        optimum = self.mean_utilities.maximize(
            search, optimum.parameters, optimum.point.curvature, iterations, tolerance, precision
        )
        self.likelihood = Likelihood(self.mean_utilities.design_at(), dense=True)
        return optimum

    def likelihood_near(self, parameters: Array) -> Likelihood:
        """With the effects that match the shares at `parameters`, which are close to those last matched."""
        return self.likelihood if self.mean_utilities is None else Likelihood(self.mean_utilities.design_at(parameters))

    def _pooled(self, with_scores: bool) -> Objective:
        everyone = np.zeros(self.design.n_consumers, dtype=np.int64)
        parameter = everyone[:, None] + np.arange(self.size)
        return self.likelihood.assigned_objective(everyone, parameter, with_scores=with_scores)

    def fit_logit(self, iterations: int, *, with_scores: bool) -> Optimum:
        bounds = self.fixed.bounds(self.size)
        optimum = maximize(self._pooled(False), np.zeros(self.size), bounds, iterations=iterations)
        if optimum.converged and (is_huge := np.abs(optimum.parameters) > _HUGE).any():
            # Coefficients that run off together, as from a reference level that nobody chose, leave a flat direction.
            assert optimum.point.curvature is not None
            is_loose = (np.abs(invert_curvature(optimum.point.curvature, ~optimum.held)[1]) > 1e-3).any(axis=1)
            optimum = optimum._replace(runaway=optimum.runaway | (is_loose & is_huge[is_loose].any()))
        if optimum.runaway.any():
            # They take others with them, such as the slopes of a product that nobody chose.
            assert optimum.point.curvature is not None
            is_lost = classical_variances(optimum.point.curvature, ~optimum.held) > VAST_VARIANCE
            optimum = optimum._replace(runaway=optimum.runaway | is_lost)
        return optimum._replace(point=self._pooled(True)(optimum.parameters, True)) if with_scores else optimum

    @cached_property
    def _logit(self) -> Optimum:
        return self.fit_logit(100, with_scores=False)

    @property
    def logit(self) -> Array:
        """The plain logit's coefficients, from which the other methods start."""
        return self._logit.parameters

    @property
    def separated(self) -> Array:
        """(Q,) the coefficients that have no finite estimate even in the plain logit."""
        return self._logit.runaway

    @property
    def logit_information(self) -> Array:
        assert self._logit.point.curvature is not None
        return self._logit.point.curvature

    @property
    def drift(self) -> Array:
        """(random terms, Q) how fixed points should give way to the common coefficients.

        Raising all product effects does what raising a random intercept does. Unless the points move to undo it, long
        histories make the objective bumpy in that direction.
        """
        information = self.logit_information
        drift = -np.linalg.lstsq(information[np.ix_(self.random, self.random)], information[self.random], rcond=None)[0]
        drift[:, self.random] = 0.0
        drift[:, self.separated] = 0.0  # or the tastes would seem to depend on an infinite coefficient
        return drift

    @property
    def is_random(self) -> Array:
        """(Q,) the random terms' means and demographic interactions."""
        return np.isin(self.design.coefficient_term, self.random)

    @property
    def absorbed(self) -> Array:
        """(Q,) the demographic interactions of random terms, which free memberships cannot tell from the taste."""
        return self.is_random & (self.design.coefficient_trait > 0)

    @property
    def held_means(self) -> Array:
        """The random terms whose fixed mean is a true restriction."""
        return self.random[(self.fixed.flags & ~self.fixed.movable)[self.random]]

    def common_bounds(self, *, without_absorbed: bool) -> Bounds:
        """For methods whose types carry the random terms: their places among the Q coefficients stay at zero."""
        pinned = self.absorbed & without_absorbed
        pinned[self.random] = True
        return Bounds(*(np.where(pinned, 0.0, side) for side in self.fixed.bounds(self.size)))

    def per_random_term(self, option: str, value: Any, default: Any = None) -> list[Any]:
        return per_random_term(self.encoding, option, value, default)

    def stated_bounds(self, bounds: TermBounds | None) -> Bounds:
        """A method's bounds on the random terms, or else the model's, standardised; infinite where there is none."""
        return Bounds(*stated_bounds(self.encoding, bounds))

    def is_bounded(self, bounds: TermBounds | None) -> Array:
        stated = self.stated_bounds(bounds)
        return np.isfinite(stated.lower) | np.isfinite(stated.upper)

    def taste_bounds(self, bounds: TermBounds | None) -> tuple[Bounds, Bounds]:
        """The bounds on estimated types, and the part of them that the user stated."""
        stated = self.stated_bounds(bounds)
        centre = stated.clip(self.logit[self.random])
        lower = np.where(np.isfinite(stated.lower), stated.lower, centre - TASTE_LIMIT)
        return Bounds(lower, np.where(np.isfinite(stated.upper), stated.upper, centre + TASTE_LIMIT)), stated

    def group_count(self, option: str, value: int | None) -> int:
        """`value`, checked against the panel, or zero if it is left to tuning."""
        consumers = np.count_nonzero(self.design.weights)
        if value is None:
            return 0
        require_count(option, value)
        if value > consumers:
            raise ModelError(f"{option}={value} is more than the panel's {consumers} consumers. Ask for fewer.")
        return int(value)

    def population_shares(self, posterior: Array) -> Array:
        return self.design.weights @ posterior / self.design.weights.sum()

    def shifted(self, types: Array, shift: Array) -> Array:
        """(..., Q) coefficients with `shift` (K,) added to the terms'."""
        return types + np.pad(shift, (0, self.size - len(shift)))

    def taste_moments(self, types: Array, weights: Array) -> tuple[Array, Array]:
        """The mean and variance of each consumer's tastes, given their weights on the types."""
        gaps = types[:, self.random] - types[:, self.random].mean(axis=0)
        mean = types[0, : self.design.n_terms] + self.design.demographic_shifts(types[0])
        mean[:, self.random] += weights @ gaps - gaps[0]
        variance = np.zeros((len(weights), self.design.n_terms))
        variance[:, self.random] = np.maximum(weights @ gaps**2 - (weights @ gaps) ** 2, 0)
        return mean, variance

    def named_tastes(self, owner: str, terms: Array, tastes: Array) -> dict[str, float]:
        """Standardised tastes as rows of `Fit.parameters`."""
        names, scale = self.encoding.terms, self.encoding.scale
        return {f"{owner}: {names[term]}": taste / scale[term] for term, taste in zip(terms, tastes, strict=True)}
