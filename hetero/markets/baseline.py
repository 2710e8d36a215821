"""The markets from which changes are measured, with their costs settled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hetero.caching import cached_property
from hetero.compute.threads import in_parallel, single_threaded_blas
from hetero.errors import DataError, DataWarning, HeteroWarning, ModelError, setting
from hetero.markets import doubts
from hetero.markets.economy import Economy
from hetero.markets.population import Population, Site

_SAME_PRICE = 1e-6


@dataclass(frozen=True, eq=False)
class Baseline:
    """Markets as they are, which changes are measured from."""

    population: Population
    sites: list[Site]
    is_many: bool = False  # whether results are indexed by market as well
    inherited: tuple[HeteroWarning, ...] | None = None  # if these are an earlier outcome's markets: its warnings
    inherits_no_firms: bool = False
    redrawn: tuple[Callable[[], "Baseline"], ...] = ()  # the same markets at a bootstrap's draws of the estimates

    def require_price(self) -> None:
        if self.sites[0].observed.demand.price is None:
            raise ModelError("This needs to know the price column. Give the model price='...'.")

    @cached_property
    def has_firms(self) -> bool:
        """Without them, only what consumers do at stated prices can be told."""
        return not self.inherits_no_firms and any(site.observed.has_firms for site in self.sites)

    def require_firms(self, otherwise: str = "") -> None:
        if not self.has_firms:
            raise DataError(
                f"No firm is given for any product. Give the products a column 'firm', or name that column with "
                f"{setting('firm', 'owner')}.{otherwise}"
            )

    def with_costs(self) -> list[Economy]:
        observed = [site.observed for site in self.sites]
        if not self.has_firms:
            return [economy.without_supply() for economy in observed]
        with single_threaded_blas:
            return in_parallel(Economy.with_inferred_costs if observed[0].costs is None else Economy.solved, observed)

    @cached_property
    def _settled(self) -> tuple[list[Economy], list[HeteroWarning]]:
        self.require_price()
        observed = [site.observed for site in self.sites]
        if self.inherited is not None:
            return observed, list(self.inherited)
        economies = self.with_costs()
        if not self.has_firms:
            return economies, []
        if observed[0].costs is None:
            with single_threaded_blas:
                return economies, doubts.cost_doubts(economies)
        found = doubts.optimum_doubts(economies, "earlier")
        moves = [
            np.abs(new.prices - old.prices).max() / np.abs(old.prices).mean()
            for new, old in zip(economies, observed, strict=True)
        ]
        if max(moves) > _SAME_PRICE:
            found.append(
                DataWarning(
                    f"At the given costs, equilibrium prices differ from the observed ones by up to {max(moves):.1%} "
                    "of the mean price. Changes are measured from that equilibrium, not from the observed prices."
                )
            )
        return economies, found

    @property
    def economies(self) -> list[Economy]:
        return self._settled[0]

    @property
    def warnings(self) -> list[HeteroWarning]:
        return self._settled[1]
