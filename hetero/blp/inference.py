"""The covariance of GMM estimates, and the test of the overidentifying restrictions."""

import numpy as np
from scipy.special import chdtrc

from hetero.arrays import Array
from hetero.blp.criterion import Criterion, inverse_root
from hetero.blp.kept_search import Fitted
from hetero.blp.parameters import NEAR_ZERO
from hetero.caching import cached_property
from hetero.inference.influence import NEGLIGIBLE_LOADING, Linearised, differences
from hetero.inference.population import Estimates, Shift, Statistics
from hetero.likelihood.maximize import scaled_spectrum
from hetero.model.design import Design

_LEAST_ERROR = 1e-3
_IDLE = 1e-5  # utils by which a standardised parameter moves the typical shock


class Inference:
    """The full vector holds the D nonlinear parameters, the K linear coefficients, and those of any costs."""

    def __init__(self, criterion: Criterion, parameters: Array, root: Array, is_efficient: bool) -> None:
        setting = criterion.setting
        step = criterion.step
        self.criterion = criterion
        self.objective = criterion.value(parameters, root)
        self.is_signed = criterion.integration.kind == "stated"
        # Shares do not move with a spread of zero, but they do with its square, which a spread just above zero shows.
        collapsed = np.empty(0, dtype=np.int64) if self.is_signed else setting.parameters.collapsed(parameters)
        self.at_zero = collapsed[~setting.parameters.is_pinned[collapsed]]
        self.parameters = parameters = parameters.copy()
        parameters[self.at_zero] = NEAR_ZERO
        self.gaps = gaps = criterion.gaps(parameters)
        self.linear = criterion.coefficients(parameters, root)
        self.residuals = criterion.residuals(parameters, root)
        solved = criterion.solved(parameters, root)
        self.moments = gaps.values + criterion.by_linear @ solved
        self.gamma = solved[criterion.linear.sum() :]
        supply = criterion.supply
        self.cost_shocks = None if supply is None else supply.unit * criterion.cost_shocks(parameters, root)
        self.moment_covariance = criterion.covariance(parameters, root)
        self._efficient_root = root if is_efficient else inverse_root(self.moment_covariance)

        searched = ~setting.parameters.is_pinned
        self._free = np.concatenate([searched, criterion.linear, np.ones(len(self.gamma), dtype=bool)])
        self._jacobian = np.zeros((criterion.size, len(self._free)))
        self._jacobian[:, self._free] = np.hstack([gaps.slopes[:, searched], criterion.by_linear])
        determined, self._flat, self.is_idle = self._directions()
        self._sensitivity = -determined @ np.linalg.pinv(root @ self._jacobian @ determined) @ root
        of_effects = np.zeros((len(self._free), len(self._free)))
        if (absorbed := step.absorbed & setting.parameters.is_linear).any():
            kept = absorbed[step.absorbed]
            places = len(parameters) + np.flatnonzero(absorbed)
            unexplained = (gaps.mean_utilities - setting.terms @ self.linear)[step.rows]
            coefficients, covariance = step.among_effects(unexplained)
            self.linear[absorbed] = coefficients[kept]
            of_effects[np.ix_(places, places)] = covariance[np.ix_(kept, kept)]
            slopes = step.effects_reader[kept] @ np.hstack([gaps.utility_slopes, -setting.terms])[step.rows]
            slopes = np.pad(slopes, ((0, 0), (0, len(self.gamma))))
            self._sensitivity[places] = slopes @ self._sensitivity
            self._flat[places] = slopes @ self._flat
        self.covariance = self._sensitivity @ self.moment_covariance @ self._sensitivity.T + of_effects

    def _directions(self) -> tuple[Array, Array, Array]:
        """Of the full vector: those that move the moments, those that do not, and the parameters that move none.

        The weights play no part. Under them, one very precise moment would make all the others look like nothing.
        """
        criterion = self.criterion
        slopes = self._jacobian.copy()
        typical = np.sqrt(len(criterion.step.rows))  # the length of a standardised term's column
        micro = slopes[criterion.n_aggregate :]
        errors = np.sqrt(np.diag(self.moment_covariance))[criterion.n_aggregate :]
        micro /= np.maximum(errors, np.linalg.norm(micro, axis=1) / typical)[:, None]
        lengths = np.linalg.norm(slopes, axis=0)
        lengths[self.at_zero] /= NEAR_ZERO
        is_idle = self._free & (lengths < _IDLE * typical)
        is_idle[len(self.parameters) :] = False
        slopes[:, is_idle] = 0.0
        _, among_free, is_flat = scaled_spectrum((slopes.T @ slopes)[np.ix_(self._free, self._free)])
        directions = np.zeros((len(self._free), len(is_flat)))
        directions[self._free] = among_free
        flat = directions[:, is_flat]
        directions[is_idle] *= is_flat  # rounding would be blown up by their scale
        return directions[:, ~is_flat], flat / np.linalg.norm(flat, axis=0), is_idle[: len(self.parameters)]

    def unbounded(self) -> Array:
        """The nonlinear parameters to which the moments would lead without any bounds, to first order."""
        return self.parameters + (self._sensitivity @ self.moments)[: len(self.parameters)]

    @property
    def degrees(self) -> int:
        criterion = self.criterion
        tables = self.criterion.setting.tables
        sizes = [criterion.step.n_clusters, *(block.sample_size for block in criterion.blocks)]
        if criterion.setting.observed.are_own:
            sizes.append(int(np.count_nonzero(tables.weights)))
        return max(int(min(sizes)) - 1, 1)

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

    def widening_by_agents(self, resamples: int) -> Array:
        """Of each nonlinear parameter's standard error, as a share of it, if the agents are a random sample."""
        sensitivity = self._sensitivity[: len(self.parameters)]
        added = np.diag(sensitivity @ self.criterion.through_agents(self.parameters, resamples) @ sensitivity.T)
        variances = np.maximum(np.diag(self.covariance)[: len(added)], _LEAST_ERROR**2)
        return np.sqrt(1 + added / variances) - 1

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
        criterion = self.criterion
        setting = self.criterion.setting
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

    def _confounded_spreads(self) -> list[str]:
        """A slope that is idle at zero spreads its taste to second order, so only the total spread is determined."""
        parameters = self.criterion.setting.parameters
        is_stationary = (self.is_idle & (np.abs(self.parameters) < NEAR_ZERO))[: parameters.n_entries]
        terms = parameters.term[is_stationary & ~parameters.is_draw & (parameters.column > 0)]
        entries = np.flatnonzero(parameters.is_draw & np.isin(parameters.term, terms))
        return [parameters.names[entry] for entry in entries if not parameters.is_pinned[entry]]

    def estimates(self, design: Design) -> Estimates:
        """Means, slopes, spreads and the method's own parameters, by the delta method."""
        setting = self.criterion.setting
        population = Statistics(design)
        size = len(self.parameters)
        specification = setting.parameters
        encoding = setting.encoding
        term = encoding.coefficient_term
        trait = encoding.coefficient_trait
        is_slope = (trait > 0) & (specification.signs[term] == 0)
        linear = slice(size, size + len(self.linear))
        supply = self.criterion.supply

        def details(full: Array) -> dict[str, float]:
            found = specification.details(full[:size], full[linear], self.is_signed)
            if supply is not None:
                family = "log cost" if supply.in_logs else "cost"
                names = (f"{family}: {name}" for name in supply.regression.names)
                found |= dict(zip(names, full[linear.stop :] * supply.unit / supply.regression.scale, strict=True))
            if specification.with_size:
                found["market size"] = self.criterion.demand.market_size(full[:size])
            return found

        def statistics(full: Array) -> Array:
            moments = specification.moments(full[:size], full[linear], design.traits)
            values = population.statistics(moments._replace(details=details(full)))
            values[: len(term)][is_slope] = specification.matrix(full[:size])[trait, term][
                is_slope
            ]  # so that zeros are exact
            return values

        full = np.concatenate([self.parameters, self.linear, self.gamma])
        values = statistics(full)
        names = list(details(full))
        jacobian = differences(statistics, full, values, np.ones(len(full), dtype=bool))
        covariance = jacobian @ self.covariance @ jacobian.T
        units = np.abs(jacobian).max(axis=1).clip(1e-300)
        undetermined = np.abs(jacobian @ self._flat).max(axis=1, initial=0.0) > NEGLIGIBLE_LOADING * units
        undetermined[len(values) - len(names) :] |= np.isin(names, self._confounded_spreads())
        errors = np.sqrt(np.maximum(np.diag(covariance), 0.0))
        # For a spread at zero, the root of its square's standard error says how large it could be.
        reach = np.abs(jacobian[:, self.at_zero]).max(axis=1, initial=0.0)
        at_zero = (np.abs(values) < 2 * NEAR_ZERO * reach) & (np.arange(len(values)) >= len(term))
        errors[at_zero] = np.sqrt(2 * np.abs(values) * errors)[at_zero]
        values[at_zero] = 0.0
        nothing = np.empty((design.n_consumers, 0))
        linearised = Linearised(values, jacobian, self.covariance, undetermined)
        errors[undetermined] = np.inf
        return Estimates(linearised, covariance, errors, names, self.degrees, nothing, Shift.none(design, 0), nothing)
