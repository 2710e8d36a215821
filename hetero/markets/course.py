"""Markets on their way through a chain of changes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hetero.compute.threads import in_parallel, single_threaded_blas
from hetero.errors import DataWarning, HeteroWarning, IdentificationWarning, ModelError, listing
from hetero.markets import doubts
from hetero.markets.accuracy import PAYMENTS, Measures, change_measures
from hetero.markets.baseline import Baseline
from hetero.markets.demand import Choices
from hetero.markets.economy import Economy, Unsolvable
from hetero.markets.habit.choices import choices_at
from hetero.markets.population import LocalMarket


class Step(NamedTuple):
    change: Callable[[Economy], Economy]
    firms_respond: bool
    is_tax: bool = False
    warnings: tuple[HeteroWarning, ...] = ()


@dataclass(frozen=True, eq=False)
class Course:
    """Each list has one economy for each of the baseline's markets."""

    baseline: Baseline
    before: list[Economy]  # with their costs settled
    after: list[Economy]
    ready: list[Economy]  # as `after`, but with the prices free again that were frozen for one step
    last_tax: tuple[list[Economy], list[Economy]] | None = None  # just before and just after it
    steps: tuple[Step, ...] = ()
    warnings: tuple[HeteroWarning, ...] = ()
    is_replay: bool = False  # of a course that has raised its doubts already, and all of whose markets are needed

    @classmethod
    def start(cls, baseline: Baseline, *, is_replay: bool = False) -> "Course":
        baseline.require_price()
        observed = [market.observed for market in baseline.markets]
        course = cls(baseline, observed, observed, observed, is_replay=is_replay)
        if baseline.inherited is not None:
            before = observed
            found = list(baseline.inherited)
        elif not baseline.has_firms:
            before = [economy.without_supply() for economy in observed]
            found = []
        else:
            settle_costs = Economy.with_inferred_costs if observed[0].costs is None else Economy.solved
            course, before = course._where_possible(settle_costs, observed, threaded=True)
            with single_threaded_blas:
                found = [] if is_replay else doubts.cost_doubts(course.before, before)
        ready = [economy.continued(economy.held) for economy in before]
        return replace(course, before=before, after=before, ready=ready, warnings=tuple(found))

    def then(self, step: Step) -> "Course":
        course, changed = self._where_possible(step.change, self.ready, threaded=False)
        course = replace(course, after=changed)
        found = step.warnings
        if not step.firms_respond:
            after = [economy.frozen() for economy in changed]
        elif any(np.isnan(np.asarray(economy.costs)).any() for economy in changed):
            raise ModelError("Firms cannot respond while a new product has no cost. Give it cost, or cost_like.")
        else:
            if all(economy.held.all() for economy in course.ready + changed):
                found += (DataWarning("An earlier change_prices holds every price, so no firm can respond."),)
            course, after = course._where_possible(Economy.solved, changed, threaded=True)
        return replace(
            course,
            after=after,
            ready=[economy.continued(rules.held) for economy, rules in zip(after, course.after, strict=True)],
            last_tax=(course.ready, after) if step.is_tax else course.last_tax,
            steps=(*course.steps, step),
            warnings=(*course.warnings, *found),
        )

    def on(self, baseline: Baseline, *, is_replay: bool) -> "Course":
        """The same changes to these markets."""
        course = Course.start(baseline, is_replay=is_replay)
        for step in self.steps:
            course = course.then(step)
        return course

    def accurate(self) -> "Course":
        """On enough agents for these changes."""

        def measure(number: int, market: LocalMarket) -> Measures:
            precision = self.baseline.population.precision(market.occasions)
            return change_measures(*self.choices_of(number, market), precision)

        level, inexact = self.baseline.checked(measure)
        course = self
        if level != self.baseline.level:
            course = self.on(self.baseline.at_level(level), is_replay=False)
        return replace(course, baseline=replace(course.baseline, inexact=self.baseline.inexact | inexact))

    def choices_of(self, number: int, market: LocalMarket) -> tuple[Choices, Choices]:
        """Before and after, at the prices found, of the agents of `market`: market `number` at any level."""
        solved_on = self.baseline.markets[number].observed.demand
        other = market.observed.demand
        if other is solved_on:
            return self.before[number].choices, self.after[number].choices

        def moved(economy: Economy) -> Choices:
            xi = economy.demand.xi + economy.xi_map @ (other.xi - solved_on.xi)
            demand = replace(economy.demand, xi=xi, tastes=other.tastes, profile=other.profile)
            demand = replace(demand, weights=other.weights, decisions=other.decisions, state=other.state)
            return choices_at(demand, economy.prices)

        return moved(self.before[number]), moved(self.after[number])

    @property
    def all_warnings(self) -> list[HeteroWarning]:
        baseline = self.baseline
        inexact = [doubt for topic, doubt in baseline.inexact.items() if topic != PAYMENTS]
        return [*baseline.population.warnings, *baseline.left_out, *self.warnings, *inexact]

    def _where_possible(
        self, work: Callable[[Economy], Economy], economies: list[Economy], *, threaded: bool
    ) -> tuple["Course", list[Economy]]:
        """Its results, and this course without the markets in which it fails. If half of them do, it raises."""

        def attempt(economy: Economy) -> Economy | Unsolvable:
            try:
                return work(economy)
            except Unsolvable as failure:
                return failure

        with single_threaded_blas:
            results = in_parallel(attempt, economies) if threaded else [attempt(economy) for economy in economies]
        solved = [result for result in results if isinstance(result, Economy)]
        failures = {number: result for number, result in enumerate(results) if isinstance(result, Unsolvable)}
        if not failures:
            return self, solved
        if self.is_replay or len(failures) >= len(solved):
            raise next(iter(failures.values()))
        return self._without(failures), solved

    def _without(self, failures: dict[int, Unsolvable]) -> "Course":
        def kept(by_market: list) -> list:
            return [entry for number, entry in enumerate(by_market) if number not in failures]

        markets = self.baseline.markets
        occasions = np.array([market.occasions.sum() for market in markets])
        doubt = IdentificationWarning(
            f"All figures leave out market {listing(markets[number].observed.label for number in failures)}, with "
            f"{occasions[list(failures)].sum() / occasions.sum():.1%} of the occasions. {next(iter(failures.values()))}"
        )
        return replace(
            self,
            baseline=replace(self.baseline, markets=kept(markets), left_out=(*self.baseline.left_out, doubt)),
            before=kept(self.before),
            after=kept(self.after),
            ready=kept(self.ready),
            last_tax=None if self.last_tax is None else (kept(self.last_tax[0]), kept(self.last_tax[1])),
        )
