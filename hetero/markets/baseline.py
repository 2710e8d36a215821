"""The markets from which changes are measured."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hetero.caching import cached_property
from hetero.compute.threads import single_threaded_blas
from hetero.errors import DataError, HeteroWarning, ModelError, setting
from hetero.markets.accuracy import Measures, Settled, checked_markets, market_measures, pooled, settle
from hetero.markets.population import LocalMarket, Population

_MOST_NUMBERS = 20_000_000  # products x agents, over all the markets that are solved on finer agents


@dataclass(frozen=True, eq=False)
class Baseline:
    """Markets as they are. A *place* is a market's position among those that the user asked for."""

    population: Population
    markets: list[LocalMarket]
    is_many: bool = False  # whether results are indexed by market as well
    inherited: tuple[HeteroWarning, ...] | None = None  # if these are an earlier outcome's markets: its warnings
    inherits_no_firms: bool = False
    left_out: tuple[HeteroWarning, ...] = ()  # which name the markets that could not be solved
    redrawn: tuple[Callable[[list[int]], "Baseline"], ...] = ()  # these places at a bootstrap's draws of the estimates
    # For a continuum of tastes: see `accuracy`.
    lay_out: Callable[[int, list[int]], "Baseline | None"] | None = None  # these places at a level, if it exists
    level: int = 0
    inexact: dict[str, HeteroWarning] = field(default_factory=dict)
    fixed_agents: str = ""  # if the agents are part of the estimates, so that finer ones only check them: what to do

    def require_price(self) -> None:
        if self.markets[0].observed.demand.price is None:
            raise ModelError("This needs to know the price column. Give the model price='...'.")

    @cached_property
    def has_firms(self) -> bool:
        """Without them, only what consumers do at stated prices can be told."""
        return not self.inherits_no_firms and any(market.observed.has_firms for market in self.markets)

    def require_firms(self, otherwise: str = "") -> None:
        if not self.has_firms:
            raise DataError(
                f"No firm is given for any product. Give the products a column 'firm', or name that column with "
                f"{setting('firm', 'owner')}.{otherwise}"
            )

    @property
    def places(self) -> list[int]:
        return [market.place for market in self.markets]

    def at_level(self, level: int) -> "Baseline":
        if level == self.level:
            return self
        assert self.lay_out is not None
        other = self.lay_out(level, self.places)
        assert other is not None
        return replace(self, population=other.population, markets=other.markets, level=level)

    def markets_at(self, level: int, numbers: Sequence[int]) -> Iterator[tuple[Population, LocalMarket]]:
        """These of the `markets`, on the agents of that level. None come if it does not exist.

        They are laid out one by one, to save memory, unless each market has agents of its own.
        """
        if level == self.level:
            yield from ((self.population, self.markets[number]) for number in numbers)
            return
        places = [self.markets[number].place for number in numbers]
        for together in [places] if self.fixed_agents else [[place] for place in places]:
            other = None if self.lay_out is None else self.lay_out(level, together)
            if other is None:
                return
            yield from ((other.population, market) for market in other.markets)

    def checked(self, measure: Callable[[int, LocalMarket], Measures]) -> Settled:
        """Judges a few evenly spaced markets. `measure` takes one's number, and that market on some level's agents."""
        if self.lay_out is None:
            return Settled(self.level, {})
        numbers = checked_markets(len(self.markets))
        agents_each = {}

        def at(level: int) -> Measures | None:
            parts = []
            for number, (population, market) in zip(numbers, self.markets_at(level, numbers), strict=False):
                agents_each[level] = population.agents_each
                parts.append(measure(number, market))
            return pooled(parts) if parts else None

        def obstacle(level: int) -> str:
            if self.fixed_agents:
                return self.fixed_agents
            if self.is_many and self.offers * agents_each[level] > _MOST_NUMBERS:
                return "That concerns single markets more than totals. Name fewer markets, which then get more draws."
            return ""

        with single_threaded_blas:
            return settle(at, self.level, obstacle)

    @cached_property
    def offers(self) -> int:
        """Products times customers, summed over the markets."""
        return sum(len(market.observed.prices) * int(np.count_nonzero(market.occasions)) for market in self.markets)

    def accurate(self) -> "Baseline":
        """On enough agents for the markets as they are."""
        level, doubts = self.checked(
            lambda _, market: market_measures(market.observed.choices, self.population.precision(market.occasions))
        )
        return replace(self.at_level(level), inexact=doubts)
