"""From start values to estimates: FRAC, the GMM steps, and the check of the integration."""

from dataclasses import dataclass, field

import numpy as np

from hetero.arrays import Array
from hetero.blp.agents import Integration, fits_memory
from hetero.blp.criterion import Criterion, Plan, inverse_root
from hetero.blp.inference import Inference
from hetero.blp.optimal_instruments import optimal_columns, with_columns
from hetero.blp.setting import Setting
from hetero.blp.specification import Start
from hetero.compute.threads import in_parallel
from hetero.errors import ApproximationWarning, HeteroWarning, IdentificationWarning, ModelError, listing
from hetero.estimators.core.tuning import Trial, trials
from hetero.inference.second_step import TwoStageLeastSquares
from hetero.likelihood.maximize import Optimum
from hetero.model.instruments.columns import read_instruments
from hetero.share_inversion.solver import InversionFailure

_PLAIN_SPREAD = 0.5
_LEAST_START = 0.2
_STEEPER = 1.5
_MOST_STEEPENINGS = 12
_SAME_MINIMUM = 0.1
_EXCHANGES_PER_START = 3
_ROUNDS_OF_EXCHANGES = 3
_TOLERATED_MOVE = 0.25  # standard errors
_MOST_REFINEMENTS = 3
_MOST_AUTOMATIC_NUMBERS = 30_000_000


@dataclass
class GMMSearch:
    setting: Setting
    stated: Start
    plan: Plan
    notes: list[str] = field(default_factory=list)
    warnings: list[HeteroWarning] = field(default_factory=list)
    path: list[Trial] = field(default_factory=list)
    rivals: list[Array] = field(default_factory=list)  # other minima

    def __post_init__(self) -> None:
        encoding = self.setting.encoding
        self._has_exchanged = False
        self.instruments = read_instruments(encoding.model, self.setting.tables.products)
        self.step = TwoStageLeastSquares(self.setting.terms, encoding, self.instruments)
        self.notes += self.stated.notes
        if self.setting.parameters.factors:
            self.notes.append(
                "Which brands lie together rests on how their shares move, and quite different maps can fit alike. "
                "The standard errors hold only near this one, and are often too small."
            )

    def run(self, integration: Integration, refines: bool) -> tuple[Inference, Optimum]:
        try:
            criterion = self._identified(Criterion(self.setting, integration, self.step, self.plan))
            starts = self._more_starts(self._start(criterion))
            inference, optimum = self._refined(criterion, starts, refines)
            self._check_unit_of_price(criterion, starts, inference)
            return inference, optimum
        except InversionFailure as failure:
            raise ModelError(self.describe(failure)) from None

    def _check_unit_of_price(self, criterion: Criterion, starts: list[Array], inference: Inference) -> None:
        """Where PyBLP's weights depend on it, by estimating again with weights that do not."""
        plan = self.plan
        if not plan.weights_as_pyblp or not plan.has_supply or plan.log_costs:
            return
        if plan.weighting is not None or criterion.updates_at_start:
            return
        search = GMMSearch(self.setting, self.stated, plan._replace(weights_as_pyblp=False))
        unit_free = Criterion(self.setting, inference.criterion.integration, criterion.step, search.plan)
        reference, _ = search._estimated(unit_free, starts)
        if (move := reference.distance(inference.parameters)) > _TOLERATED_MOVE:
            message = (
                "For PyBLP's tables the first step has PyBLP's weights, which with linear costs depend on the unit of "
                f"price. Weights that do not would move the estimates by up to {move:.2g} standard errors. For those, "
                "fit hetero.Aggregate(data.products, data.agents). With initial_update the unit does not matter either."
            )
            self.warnings.append(IdentificationWarning(message))

    def describe(self, failure: InversionFailure) -> str:
        return (
            f"The share inversion failed in market {listing(self.setting.tables.markets[failure.markets])}. Check "
            "those markets' shares and attributes for outliers, or start from smaller sigma and pi."
        )

    def _plain_start(self, criterion: Criterion, spread: float = _PLAIN_SPREAD) -> Array:
        """The stated values. Elsewhere, modest independent spreads around the plain logit's tastes."""
        parameters = self.setting.parameters
        stated = self.stated.matrix
        rest = self.stated.rest
        plain = np.zeros(stated.shape)
        leading = parameters.leading
        first_factor = len(plain) - parameters.factors
        plain[parameters.column[leading], parameters.term[leading]] = spread
        if parameters.factors:
            # Brands start spread over a quarter circle or more, since equal positions would never part.
            brands = np.flatnonzero(np.isnan(stated[first_factor]))
            angles = np.outer(np.arange(parameters.factors), np.pi * (np.arange(len(brands)) + 0.5) / len(brands))
            plain[first_factor:, brands] = 2 * spread * np.cos(angles)
        means = self.step.reader @ criterion.demand.logit(parameters.vector(plain, rest))[self.setting.rows.inside]
        plain[0] = np.where(parameters.signs, np.log(np.maximum(parameters.signs * means, 0.1)), means)
        for term in parameters.without_beta:  # its slopes must make up a typical agent's taste
            slopes = np.flatnonzero(parameters.free[: parameters.n_traits, term])
            columns = self.setting.traits[:, slopes] + parameters.centres[slopes]
            is_set = np.abs(columns) > 1e-9
            typical = np.array([np.median(values[flags]) for values, flags in zip(columns.T, is_set.T, strict=True)])
            plain[slopes, term] = means[term] * typical / (typical**2 + 1e-6) / max(is_set.sum(axis=1).mean(), 1.0)
        return parameters.bounds.clip(parameters.vector(np.where(np.isnan(stated), plain, stated), rest))

    def _identified(self, criterion: Criterion) -> Criterion:
        parameters = self.setting.parameters
        of_spreads = parameters.is_draw | (parameters.column == 0)
        if self.plan.builds_instruments and criterion.n_instruments - criterion.linear.sum() < of_spreads.sum():
            start = self._plain_start(criterion)
            slopes = optimal_columns(criterion, start, criterion.plain_root)[1]
            columns = np.hstack([self.instruments.values, slopes[:, np.flatnonzero(of_spreads)]])
            step = with_columns(criterion, self.instruments, columns)
            criterion = Criterion(self.setting, criterion.integration, step, self.plan)
            self.notes.append(
                "The model has too few instruments for the spreads, so approximate optimal ones were added, computed "
                "at the start values."
            )
        if criterion.surplus < 0:
            raise ModelError(_too_few_moments(criterion))
        if self.step.n_clusters <= criterion.n_aggregate and (
            self.plan.steps > 1 or criterion.blocks or self.plan.initial_update
        ):
            raise ModelError(
                f"{self.step.n_clusters} clusters are too few to weight {criterion.n_aggregate} instruments and "
                "exogenous terms. Use smaller clusters, absorb dummies or, without micro moments, set steps=1."
            )
        return criterion

    def _start(self, criterion: Criterion) -> Array:
        """For what is not stated: with a supply side, demand's own estimates. Otherwise FRAC's, if they fit well."""
        parameters = self.setting.parameters
        plain = self._plain_start(criterion)
        is_open = np.isnan(parameters.vector(self.stated.matrix, 0.0))
        if self.plan.frac or not is_open.any():
            return plain
        quick = self.plan._replace(has_supply=False, initial_update=None, weighting=None)
        if criterion.supply is not None:
            alone = Criterion(self.setting, criterion.integration, criterion.step, quick)
            if alone.surplus < 0:
                return self._with_positive_costs(criterion, plain)
            found = self._descended(alone, plain, parameters.extended(is_open[: parameters.n_entries], True))
            return self._with_positive_costs(criterion, found)
        if parameters.nesting is not None or parameters.pair_scales:
            return plain
        quick = quick._replace(frac=True, micro_covariance=None)
        frac = Criterion(self.setting, criterion.integration, criterion.step, quick)
        room = frac.n_instruments - frac.by_linear.shape[1]
        if is_open.sum() > room:
            is_open[: parameters.n_entries] &= parameters.is_draw | (parameters.column == 0)
        if not 0 < is_open.sum() <= room:
            return plain
        found = self._descended(frac, plain, is_open)
        root = criterion.first_root(plain)
        return min((plain, found), key=lambda start: criterion.value(start, root))

    def _descended(self, criterion: Criterion, start: Array, is_open: Array) -> Array:
        parameters = self.setting.parameters
        found = criterion.descend(start, criterion.first_root(start), self.plan.iterations, ~is_open).parameters.copy()
        # A spread of zero is a stationary point, which no search would leave.
        leading = parameters.leading[is_open[parameters.leading]]
        found[leading] = np.copysign(np.maximum(np.abs(found[leading]), _LEAST_START), found[leading])
        return parameters.bounds.clip(found)

    def _with_positive_costs(self, criterion: Criterion, start: Array) -> Array:
        """With demand that falls, and so steeply that costs are positive. The search rarely finds its way there."""
        parameters = self.setting.parameters
        supply = criterion.supply
        is_open = np.isnan(parameters.vector(self.stated.matrix, 0.0))
        of_price = is_open & parameters.extended(
            np.isin(parameters.term, parameters.encoding.priced) & ~parameters.is_draw, False
        )
        if supply is None or not of_price.any():
            return start
        is_log = parameters.extended(parameters.signs[parameters.term] != 0, False)
        is_constant = parameters.extended(parameters.column == 0, False)
        for attempt in range(_MOST_STEEPENINGS):
            try:
                costs = criterion.gaps(start).costs
            except InversionFailure:
                break
            if costs is None or ((costs.levels > supply.floor) & (costs.levels < supply.prices)).all():
                break
            rises = attempt == 0 and np.median(costs.levels - supply.prices) > 0
            steeper = np.where(is_log, start + np.log(_STEEPER) * is_constant, (-1 if rises else _STEEPER) * start)
            start = parameters.bounds.clip(np.where(of_price, steeper, start))
        return start

    def _more_starts(self, start: Array) -> list[Array]:
        moves = np.random.default_rng(self.setting.seed).normal(size=(self.plan.starts - 1, len(start)))
        moves[:, self.setting.parameters.rhos] /= 2
        others = start + moves * np.maximum(np.abs(start) / 2, _PLAIN_SPREAD)
        return [start, *self.setting.parameters.bounds.clip(others)]

    def _differ(self, minimum: Array, other: Array) -> bool:
        return bool(np.abs(self.setting.parameters.aligned(minimum, other) - other).max(initial=0.0) > _SAME_MINIMUM)

    def _minima(self, criterion: Criterion, starts: list[Array], root: Array) -> list[Array]:
        """The distinct ones that these starts lead to, the best first."""

        def descend(start: Array) -> Optimum:
            return criterion.fresh().descend(start, root, self.plan.iterations)

        distinct = list[Array]()
        for optimum in sorted(in_parallel(descend, starts), key=lambda optimum: -round(optimum.point.value, 2)):
            if np.isfinite(optimum.point.value) and all(self._differ(optimum.parameters, other) for other in distinct):
                distinct.append(optimum.parameters)
        return distinct or starts

    def _with_brands_exchanged(self, criterion: Criterion, minima: list[Array], root: Array) -> list[Array]:
        """Penetration says how far out each brand lies, but little of which go together. Random starts miss that."""
        generator = np.random.default_rng(self.setting.seed)
        self._has_exchanged = True
        for _ in range(_ROUNDS_OF_EXCHANGES):
            best = minima[0]
            maps = self.setting.parameters.exchanged(minima[0])
            some = [maps[pair] for pair in generator.permutation(len(maps))[: _EXCHANGES_PER_START * self.plan.starts]]
            minima = self._minima(criterion, [*minima, *some], root)[: self.plan.starts]
            if not self._differ(minima[0], best):
                break
        return minima

    def _minimum(self, criterion: Criterion, starts: list[Array], root: Array, is_last_step: bool) -> Optimum:
        """The best of the starts' minima. The distinct others become `rivals`, since other weights may favour them."""
        if len(starts) > 1:
            starts = self._minima(criterion, starts, root)
        if is_last_step and self.setting.parameters.factors and self.plan.starts > 1 and not self._has_exchanged:
            starts = self._with_brands_exchanged(criterion, starts, root)
        self.rivals = starts[1:]
        criterion.gaps(starts[0])  # raises if the shares cannot be inverted there
        return criterion.minimize(starts[0], root, self.plan.iterations)

    def _next_starts(self, optimum: Optimum) -> list[Array]:
        return [self._off_zero(minimum) for minimum in (optimum.parameters, *self.rivals)]

    def _steps(self, criterion: Criterion, starts: list[Array]) -> tuple[Array, Optimum]:
        """The last weights and optimum."""
        root = criterion.first_root(starts[0])
        optimum = self._minimum(criterion, starts, root, self.plan.steps == 1)
        if self.plan.steps == 2:
            root = inverse_root(criterion.covariance(optimum.parameters, root))
            optimum = self._minimum(criterion, self._next_starts(optimum), root, True)
        return root, optimum

    def _off_zero(self, parameters: Array) -> Array:
        moved = parameters.copy()
        moved[self.setting.parameters.collapsed(parameters)] = _LEAST_START
        return self.setting.parameters.bounds.clip(moved)

    def _estimated(self, criterion: Criterion, starts: list[Array]) -> tuple[Inference, Optimum]:
        root, optimum = self._steps(criterion, starts)
        if self.plan.optimal_instruments:
            starts = self._next_starts(optimum)
            columns = np.hstack(optimal_columns(criterion, starts[0], root))
            for excluded in (columns, np.hstack([columns, self.instruments.values])):
                step = with_columns(criterion, self.instruments, excluded)
                criterion = Criterion(self.setting, criterion.integration, step, self.plan)
                if criterion.surplus >= 0:
                    break
            root, optimum = self._steps(criterion, starts)
        return Inference(criterion, optimum.parameters, root, self.plan.steps > 1), optimum

    def _refined(self, criterion: Criterion, starts: list[Array], refines: bool) -> tuple[Inference, Optimum]:
        moves = {}
        for refinement in range(_MOST_REFINEMENTS + 1):
            inference, optimum = self._estimated(criterion, starts)
            rule = criterion.integration
            if rule.kind == "stated" or not rule.dimensions or not optimum.converged:
                return inference, optimum
            finer = rule.finer()
            if not fits_memory(self.setting.numbers(finer)):
                self.notes.append("The integration was not checked, because a finer one would not fit in memory.")
                break
            moves[rule.number] = inference.move_under(
                Criterion(self.setting, finer, inference.criterion.step, self.plan)
            )
            if moves[rule.number] < _TOLERATED_MOVE:
                break
            if not refines or refinement == _MOST_REFINEMENTS or self.setting.numbers(finer) > _MOST_AUTOMATIC_NUMBERS:
                message = (
                    f"With {rule.kind}={finer.number} in place of {rule.number}, estimates would move by up to "
                    f"{moves[rule.number]:.2g} standard errors. Raise {rule.kind}."
                )
                if moves[rule.number] > 2 * _TOLERATED_MOVE:
                    self.warnings.append(ApproximationWarning(message))
                break
            criterion = Criterion(self.setting, finer, criterion.step, self.plan)
            starts = self._next_starts(optimum)
        if refines:
            self.path += trials(rule.kind, "move on a finer rule, in standard errors", moves, rule.number)
        return inference, optimum


def _too_few_moments(criterion: Criterion) -> str:
    parameters = criterion.setting.parameters
    encoding = criterion.setting.encoding
    searched = ~parameters.is_pinned
    message = (
        f"There are fewer moments than parameters: {criterion.n_aggregate} from the instruments and the exogenous "
        f"terms, and {criterion.size - criterion.n_aggregate} micro moments, for {criterion.by_linear.shape[1]} linear "
        f"parameters and {listing(np.array(parameters.names)[searched])}. Add {-criterion.surplus} instrument(s) or "
        "micro moment(s), or estimate less."
    )
    if searched[parameters.rhos].any():
        message += " For rho, an instrument must move shares within nests, as the number of products in the nest does."
    if searched[: parameters.n_entries][parameters.column > 0].any():
        message += " For spreads and slopes, try hetero.instruments.differentiation."
    if criterion.supply is not None:
        message += " Those in cost_instruments count too."
    if encoding.model.instruments is None and len(encoding.priced):
        message += " With instruments, price needs one as well. To keep it exogenous, list a copy of its column."
    return message
