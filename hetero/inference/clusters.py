"""Standard errors for choices that share a shock with other consumers' choices, as those in one market do.

A *cluster* is a set of occasions. A *cell* is one consumer's occasions in one cluster. Errors that are clustered both
ways are those by consumer, plus those by cluster, less those by cell (Cameron, Gelbach and Miller, 2011).
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, distinct_rows, first_of_each, segment_ids, sums_by
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing, suggestion
from hetero.files.columns import identifiers
from hetero.inference.influence import invert_curvature
from hetero.model.design import Design
from hetero.model.formula import grouping_columns, parse
from hetero.model.instruments.first_stage import FirstStage, first_stage_weights
from hetero.model.model import endogenous_columns
from hetero.own_draws.histories import Histories

_NUMBERS_AT_ONCE = 4_000_000
_NO_VARIANCE = 1e-10  # eigenvalue, on a unit diagonal


def stated_clusters(grouping: str, tables: Tables) -> Array:
    """By choice record, from columns of the products or the consumers. 'market' and 'consumer' need no column."""
    columns = [_codes(name, tables) for name in grouping_columns(grouping, "cluster")[0]]
    return distinct_rows(np.column_stack(columns))[0]


def _codes(name: str, tables: Tables) -> Array:
    records = tables.records
    if name in tables.products:
        codes = identifiers(tables.products[name])[0]
        of_market = codes[tables.market_starts[:-1]]
        market = segment_ids(tables.market_starts)
        if (differs := codes != of_market[market]).any():
            raise ModelError(
                f"cluster must put each choice into one cluster, and '{name}' differs between the products of market "
                f"{listing(tables.markets[market[differs][:1]])}. Use a column of the markets or of the consumers, "
                "such as the week. For a lasting shock to each product, put C(product) into utility."
            )
        return of_market[records.market]
    if name in tables.consumers:
        return identifiers(tables.consumers[name])[0][records.consumer]
    if name == "market":
        return records.market
    if name == "consumer":
        return records.consumer
    known = ["market", *tables.products.columns, *tables.consumers.columns]
    raise DataError(f"cluster needs a column '{name}' of the products or the consumers. {suggestion(name, known)}")


def row_codes(tables: Tables, *columns: str) -> Array:
    """Equal for the rows of one product that agree in these columns."""
    return distinct_rows(np.column_stack([pd.factorize(tables.products[name])[0] for name in ("product", *columns)]))[0]


def equal_markets(first_stage: FirstStage, tables: Tables) -> Array:
    """Codes that are equal for markets with the same products, instruments and endogenous columns."""
    columns = *parse(first_stage.formula, "instruments").columns, *endogenous_columns(first_stage.model)
    starts = tables.market_starts
    market = segment_ids(starts)
    menus = np.full((len(starts) - 1, np.diff(starts).max()), -1)
    menus[market, np.arange(len(market)) - starts[market]] = row_codes(tables, *columns)
    return distinct_rows(menus)[0]


class Cells(NamedTuple):
    """Only consumers and clusters with some weight count."""

    of_record: Array
    consumer: Array  # of each cell
    cluster: Array
    share: Array  # of its consumer's choices
    n_consumers: int
    n_clusters: int

    @classmethod
    def of(cls, tables: Tables, cluster: Array) -> "Cells":
        """`cluster` is by choice record."""
        records = tables.records
        cell = pd.factorize(records.consumer * (int(cluster.max()) + 1) + cluster)[0]
        first = first_of_each(cell)
        consumer = records.consumer[first]
        choices = np.bincount(cell, records.times)
        share = choices / np.maximum(np.bincount(consumer, choices), 1e-300)[consumer]
        n_clusters = np.count_nonzero(np.bincount(cluster[first], choices * tables.weights[consumer]))
        return cls(cell, consumer, cluster[first], share, int(np.count_nonzero(tables.weights)), int(n_clusters))

    @property
    def are_private(self) -> bool:
        """Whether no two consumers share a cluster, so that errors by consumer already allow for its shock."""
        return bool((self.consumer == self.consumer[first_of_each(self.cluster)][self.cluster]).all())

    @property
    def hold_consumers(self) -> bool:
        """Whether each consumer is in a single cluster."""
        return len(self.consumer) == self.consumer.max() + 1

    def excess(self, influence: Array, deviations: Array, slopes: Array) -> Array:
        """(S, S) what clustering both ways adds to the covariance of some statistics by consumer.

        A cell's influence is its `share` of its consumer's (N, S) `influence`, plus its row of the (cells, D)
        `deviations` times the (D, S) `slopes`. That product is never formed, since it can be large.
        """
        shares = sparse.csr_array((self.share, (self.cluster, self.consumer)))
        by_cluster = shares @ influence + sums_by(self.cluster, deviations) @ slopes
        squared_shares = np.bincount(self.consumer, self.share**2)
        cross = influence.T @ sums_by(self.consumer, self.share[:, None] * deviations) @ slopes
        by_cell = influence.T @ (squared_shares[:, None] * influence) + cross + cross.T
        by_cell += slopes.T @ (deviations.T @ deviations) @ slopes
        # Errors by consumer have the factor that the cells get here, so the two cancel if each consumer has one cell.
        return by_cluster.T @ by_cluster * _factor(self.n_clusters) - by_cell * _factor(self.n_consumers)

    def deviations(self, by_cell: Array) -> Array:
        """Less each cell's share of its consumer's total."""
        return by_cell - self.share[:, None] * sums_by(self.consumer, by_cell)[self.consumer]


def _factor(count: int) -> float:
    return count / max(count - 1, 1)


class QualityResponse(NamedTuple):
    """How mean tastes make up for a change in each product row's quality: by a regression, weighted as a logit is."""

    reader: Array  # (rows, K)
    information: Array  # (K, K)

    @classmethod
    def of(cls, terms: Array, tables: Tables, shares: Array, is_free: Array) -> "QualityResponse":
        """From the rows' `terms` and their `shares` of their markets. `is_free` flags the terms that are estimated."""
        market = segment_ids(tables.market_starts)
        centred = terms - sums_by(market, shares[:, None] * terms)[market]
        weighted = (first_stage_weights(tables) * shares)[:, None] * centred
        information = terms.T @ weighted
        return cls(weighted @ invert_curvature(information, is_free & terms.any(axis=0))[0], information)


class ChoiceInfluence(NamedTuple):
    """On the Q coefficients."""

    by_cell: Array
    by_consumer: Array


def choice_influence(design: Design, cells: Cells, tastes: Array, is_free: Array) -> ChoiceInfluence:
    """How choices move the population's coefficients, for any method. `is_free` flags those that are estimated.

    `tastes` (N, K) are one draw from each consumer's posterior, which is as good as their true tastes: the slopes of
    their choices' log likelihood there have a mean of zero, but for any shared shocks. With H for the information in a
    history and V for the covariance of tastes, the part (I + H V)^-1 of a slope reaches the population's mean. The
    consumer's own tastes take up the rest. That is exact for the plain logit, and for normal posteriors.
    """
    term = design.coefficient_term
    shares = design.weights / design.weights.sum()
    regressors = design.traits * np.sqrt(shares)[:, None]
    gaps = tastes - tastes[0]  # which leaves a common taste exactly zero
    gaps = gaps - design.traits @ np.linalg.lstsq(regressors, gaps * np.sqrt(shares)[:, None], rcond=None)[0]
    covariance = gaps.T @ (shares[:, None] * gaps)

    by_record = np.empty((len(design.choice_row), design.n_terms))
    by_consumer = np.empty(tastes.shape)
    curvature = np.zeros((len(term), len(term)))
    n_blocks = min(by_record.size * design.n_terms // _NUMBERS_AT_ONCE + 1, design.n_consumers)
    for consumers in np.array_split(np.arange(design.n_consumers), n_blocks):
        block = design.take(consumers)
        owner = block.choice_consumer
        slopes, information = _derivatives(block, tastes[consumers])
        passed = block.weights[:, None, None] * np.linalg.inv(np.eye(design.n_terms) + information @ covariance)
        by_record[block.choice_record] = np.einsum("ckl,cl->ck", passed[owner], slopes)
        at_mean = sums_by(owner, slopes) + np.einsum("ikl,il->ik", information, gaps[consumers])
        by_consumer[consumers] = np.einsum("ikl,il->ik", passed, at_mean)
        felt = (passed @ information)[:, term[:, None], term]
        curvature += np.einsum("iq,iqr,ir->qr", block.multipliers, felt, block.multipliers)

    inverse = invert_curvature(curvature, is_free)[0]
    by_cell = sums_by(cells.of_record, by_record)[:, term] * design.multipliers[cells.consumer]
    return ChoiceInfluence(by_cell @ inverse, (by_consumer[:, term] * design.multipliers) @ inverse)


def _derivatives(design: Design, tastes: Array) -> tuple[Array, Array]:
    """Of the log likelihood in the tastes: each choice record's slopes, and minus each consumer's Hessian."""
    owner = design.choice_consumer
    records = np.arange(len(owner))
    _, slopes, information = Histories(design.by_choice()).curvature(records, tastes[owner])
    counts = sparse.csr_array((design.choice_count, (owner, records)))
    summed = counts @ information.reshape(len(owner), -1)
    return design.choice_count[:, None] * slopes, summed.reshape(-1, design.n_terms, design.n_terms)


def positive_part(excess: Array, base: Array) -> Array:
    """Of what is added to the covariance `base`. By chance it can be negative, and no error should shrink by that."""
    size = np.sqrt(np.abs(np.diag(base)) + np.abs(np.diag(excess)))
    is_uncertain = size > 0
    size[~is_uncertain] = 1.0
    units = np.outer(size, size)
    # Each direction is measured against the variance in it, so that closely related statistics keep their relation.
    values, vectors = np.linalg.eigh(excess / units)
    values, vectors = np.linalg.eigh(base / units + (vectors * np.abs(values)) @ vectors.T)
    spreads = np.sqrt(np.maximum(values, _NO_VARIANCE))
    ratios, axes = np.linalg.eigh((vectors / spreads).T @ (excess / units) @ (vectors / spreads))
    kept = (vectors * spreads) @ axes * np.sqrt(np.maximum(ratios, 0.0))
    return kept @ kept.T * units * np.outer(is_uncertain, is_uncertain)
