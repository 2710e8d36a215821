"""Which of a panel's choices share a shock."""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, first_of_each, segment_ids
from hetero.data.tables import Tables
from hetero.errors import HeteroWarning, IdentificationWarning, ModelError, listing, setting
from hetero.estimators.core.second_step_report import few_clusters
from hetero.inference.clusters import Cells, equal_markets, row_codes, stated_clusters
from hetero.model.encoding import Encoding
from hetero.model.formula import parse
from hetero.model.instruments.first_stage import FirstStage

_MOSTLY = 0.5


class Clustering(NamedTuple):
    cells: Cells
    doubts: list[HeteroWarning]
    # With a control function, by market: its cluster, and whether it is the first with its prices and instruments.
    of_market: Array | None = None
    is_distinct: Array | None = None

    @property
    def n_independent(self) -> int:
        """The parts of the panel on which the errors rest."""
        if self.cells.are_private:
            return self.cells.n_consumers
        return min(self.cells.n_clusters, self.cells.n_consumers)


def find_clustering(encoding: Encoding, tables: Tables) -> Clustering | None:
    """For a model that inverts no shares. None if errors are by consumer alone."""
    if encoding.first_stage is not None:
        return _with_control(encoding.first_stage, tables)
    grouping = encoding.model.cluster
    if grouping is None:
        return None
    cells = Cells.of(tables, stated_clusters(grouping, tables))
    return Clustering(cells, _judged(cells, f"{setting('cluster', grouping)} makes"))


def _with_control(first_stage: FirstStage, tables: Tables) -> Clustering:
    """By default each market is a cluster. A long table repeats a market's prices for everybody who came there."""
    grouping = first_stage.model.cluster
    records = tables.records
    instruments = parse(first_stage.formula, "instruments").columns
    same_market = equal_markets(first_stage, tables)
    is_distinct = np.zeros(len(same_market), dtype=bool)
    is_distinct[first_of_each(same_market)] = True
    if grouping is None:
        cells = Cells.of(tables, same_market[records.market])
        doubts = _judged(cells, "The panel's prices and instruments make")
        doubts += _repeated_instruments(tables, instruments, is_distinct)
        return Clustering(cells, doubts, same_market, is_distinct)

    cluster = stated_clusters(grouping, tables)
    of_market = np.zeros(len(tables.markets), dtype=np.int64)
    of_market[records.market] = cluster
    if (is_split := of_market[records.market] != cluster).any():
        raise ModelError(
            f"All consumers of a market share its prices and its shocks, so a control function needs clusters of whole "
            f"markets. {setting('cluster', grouping)} splits market "
            f"{listing(tables.markets[records.market[is_split][:1]])}. Use a column of the markets, or remove it."
        )
    cells = Cells.of(tables, cluster)
    return Clustering(cells, _judged(cells, f"{setting('cluster', grouping)} makes"), of_market, is_distinct)


def _judged(cells: Cells, subject: str) -> list[HeteroWarning]:
    if cells.are_private:
        return []
    if cells.n_clusters < 2:
        raise ModelError(f"{subject} a single cluster, from which no standard error follows. It takes 20 or more.")
    return few_clusters("Standard errors", cells.n_clusters)


def _repeated_instruments(tables: Tables, instruments: tuple[str, ...], is_distinct: Array) -> list[HeteroWarning]:
    """In a long table, that is the sign of one market whose customers saw different shelves or had coupons."""
    if not tables.has_private_markets:
        return []
    codes = row_codes(tables, *instruments)[is_distinct[segment_ids(tables.market_starts)]]
    if np.mean(np.bincount(codes)[codes] > 1) <= _MOSTLY:
        return []
    message = (
        f"Occasions with different prices often have the same {listing(instruments)}, so they may be in one market, "
        "and standard errors would then be too small. Name the column that tells markets apart, as in "
        f"{setting('cluster', 'store:week')}. If no two consumers share a shock, set {setting('cluster', 'consumer')}."
    )
    return [IdentificationWarning(message)]
