"""The covariance of GMM estimates, and the test of the overidentifying restrictions."""

import numpy as np
from scipy.special import chdtrc

from hetero.arrays import Array
from hetero.blp.criterion import Criterion, inverse_root
from hetero.blp.kept_search import Fitted
from hetero.blp.parameters import NEAR_ZERO
from hetero.caching import cached_property
from hetero.inference.influence import NEGLIGIBLE_LOADING, Linearised, differences, invert_curvature
from hetero.inference.population import Estimates, Shift, Statistics
from hetero.model.design import Design

_LEAST_ERROR = 1e-3


class Inference:
    """The full vector holds the D nonlinear parameters, the K linear coefficients, and those of any costs."""

    def __init__(self, criterion: Criterion, parameters: Array, root: Array, is_efficient: bool) -> None:
        setting, step = criterion.setting, criterion.step
        self.criterion, self.objective, self.is_signed = (
            criterion,
            criterion.value(parameters, root),
            criterion.integration.kind == "stated",
        )
        # Shares do not move with a spread of zero, but they do with its square, which a spread just above zero shows.
        self.at_zero = setting.parameters.collapsed(parameters)[: 0 if self.is_signed else None]
        self.at_zero = self.at_zero[~setting.parameters.is_pinned[self.at_zero]]
        self.parameters = parameters = parameters.copy()
        parameters[self.at_zero] = NEAR_ZERO
        self.gaps = gaps = criterion.gaps(parameters)
        self.linear, self.residuals = criterion.coefficients(parameters, root), criterion.residuals(parameters, root)
        solved = criterion.solved(parameters, root)
        self.moments, self.gamma = gaps.values + criterion.by_linear @ solved, solved[criterion.linear.sum() :]
        self.cost_shocks = None if criterion.supply is None else criterion.cost_shocks(parameters, root)
        self.moment_covariance = criterion.covariance(parameters, root)
        self._efficient_root = root if is_efficient else inverse_root(self.moment_covariance)

        searched = ~setting.parameters.is_pinned
        self._free = np.concatenate([searched, criterion.linear, np.ones(len(self.gamma), dtype=bool)])
        self._jacobian = np.zeros((criterion.size, len(self._free)))
        self._jacobian[:, self._free] = np.hstack([gaps.slopes[:, searched], criterion.by_linear])
        weighted = root @ self._jacobian
        inverse, self._flat = invert_curvature(weighted.T @ weighted, self._free)
        self._sensitivity = -inverse @ weighted.T @ root
        own = np.zeros(inverse.shape)
        if (absorbed := step.absorbed & setting.parameters.is_linear).any():
            kept, places = absorbed[step.absorbed], len(parameters) + np.flatnonzero(absorbed)
            unexplained = (gaps.mean_utilities - setting.terms @ self.linear)[step.rows]
            coefficients, covariance = step.among_effects(unexplained)
            self.linear[absorbed], own[np.ix_(places, places)] = coefficients[kept], covariance[np.ix_(kept, kept)]
            slopes = step.effects_reader[kept] @ np.hstack([gaps.utility_slopes, -setting.terms])[step.rows]
            slopes = np.pad(slopes, ((0, 0), (0, len(self.gamma))))
            self._sensitivity[places], self._flat[places] = slopes @ self._sensitivity, slopes @ self._flat
        self.covariance = self._sensitivity @ self.moment_covariance @ self._sensitivity.T + own

    @property
    def degrees(self) -> int:
        criterion, tables = self.criterion, self.criterion.setting.tables
        sizes = [criterion.step.n_clusters, *(block.sample_size for block in criterion.blocks)]
        return max(int(min(sizes + [np.count_nonzero(tables.weights)] * criterion.setting.observed.are_own)) - 1, 1)

    @property
    def is_determined(self) -> bool:
        return not self._flat.size

    @cached_property
    def overidentification(self) -> tuple[float, int, float] | None:
        """Hansen's J. After one step, it is what a second step would leave of the objective, to first order."""
        surplus = self.criterion.surplus
        if surplus <= 0:
            return None
        moments = self._efficient_root @ self.moments
        # A spread that rests on zero cannot absorb its moment.
        free = self._free & ~np.isin(np.arange(len(self._free)), self.at_zero)
        slopes = self._efficient_root @ self._jacobian[:, free]
        slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        left = moments - slopes @ np.linalg.lstsq(slopes, moments, rcond=1e-9)[0]
        return float(left @ left), surplus, float(chdtrc(surplus, left @ left))

    def move_under(self, other: Criterion) -> float:
        """How many standard errors the estimates would move, at most, under another integration rule."""
        if not other.frac:
            other.demand.inverted(self.parameters, other.setting.rows.padded(self.gaps.mean_utilities))
        moves = self._sensitivity @ (other.gaps(self.parameters).values - self.gaps.values)
        return float((np.abs(moves) / np.maximum(np.sqrt(np.abs(np.diag(self.covariance))), _LEAST_ERROR)).max())

    def distance(self, parameters: Array) -> float:
        """How many standard errors other nonlinear parameters lie from these, at most."""
        errors = np.sqrt(np.abs(np.diag(self.covariance)))
        gaps = self.criterion.setting.parameters.aligned(parameters, self.parameters) - self.parameters
        return float((np.abs(gaps) / np.maximum(errors[: len(gaps)], _LEAST_ERROR)).max())

    def misfit(self, parameters: Array) -> float:
        """The objective there under efficient weights, whose differences are on the scale of a chi-squared."""
        return self.criterion.value(parameters, self._efficient_root)

    def fitted(self) -> Fitted:
        criterion, setting = self.criterion, self.criterion.setting
        residuals = np.zeros(len(setting.terms))
        residuals[criterion.step.rows] = self.residuals
        of_demand = slice(len(self.parameters) + len(self.linear))
        return Fitted(
            observed=setting.observed,
            specification=setting.parameters,
            surveyed_columns=setting.columns,
            surveys=list(setting.surveys),
            seed=setting.seed,
            integration=criterion.integration,
            points=setting.points(criterion.integration),
            parameters=self.parameters,
            linear=self.linear,
            covariance=self.covariance[of_demand, of_demand],
            degrees=self.degrees,
            is_determined=self.is_determined,
            mean_utilities=criterion.demand.inverted(self.parameters).mean_utilities,
            residuals=residuals,
        )

    def estimates(self, design: Design) -> Estimates:
        """Means, slopes, spreads and the method's own parameters, by the delta method."""
        setting, population, size = self.criterion.setting, Statistics(design), len(self.parameters)
        own, encoding = setting.parameters, setting.encoding
        term, trait = encoding.coefficient_term, encoding.coefficient_trait
        is_slope = (trait > 0) & (own.signs[term] == 0)
        linear, supply = slice(size, size + len(self.linear)), self.criterion.supply

        def details(full: Array) -> dict[str, float]:
            found = own.details(full[:size], full[linear], self.is_signed)
            if supply is not None:
                names = (f"{'log ' * supply.in_logs}cost: {name}" for name in supply.regression.names)
                found |= dict(zip(names, full[linear.stop :] / supply.regression.scale, strict=True))
            return found | ({"market size": self.criterion.demand.market_size(full[:size])} if own.with_size else {})

        def statistics(full: Array) -> Array:
            moments = own.moments(full[:size], full[linear], design.traits)
            values = population.statistics(moments._replace(details=details(full)))
            values[: len(term)][is_slope] = own.matrix(full[:size])[trait, term][is_slope]  # so that zeros are exact
            return values

        full = np.concatenate([self.parameters, self.linear, self.gamma])
        values, names = statistics(full), list(details(full))
        jacobian = differences(statistics, full, values, np.ones(len(full), dtype=bool))
        covariance = jacobian @ self.covariance @ jacobian.T
        units = np.abs(jacobian).max(axis=1).clip(1e-300)
        undetermined = np.abs(jacobian @ self._flat).max(axis=1, initial=0.0) > NEGLIGIBLE_LOADING * units
        errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        # For a spread at zero, the root of its square's standard error says how large it could be.
        reach = np.abs(jacobian[:, self.at_zero]).max(axis=1, initial=0.0)
        at_zero = (np.abs(values) < 2 * NEAR_ZERO * reach) & (np.arange(len(values)) >= len(term))
        errors[at_zero] = np.sqrt(2 * np.abs(values) * errors)[at_zero]
        values[at_zero] = 0.0
        nothing, linearised = (
            np.empty((design.n_consumers, 0)),
            Linearised(values, jacobian, self.covariance, undetermined),
        )
        errors[undetermined] = np.inf
        return Estimates(linearised, covariance, errors, names, self.degrees, nothing, Shift.none(design, 0), nothing)
