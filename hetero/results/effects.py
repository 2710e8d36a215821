"""Estimated product-market effects, and their forecast for products and markets that a fit has not seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsmr

from hetero.arrays import Array, segment_ids
from hetero.data.observed_shares import own_shares, stated_shares, without_leaking_shares
from hetero.data.states import Periods, with_past
from hetero.data.tables import OUTSIDE, UNSEEN, Records, Tables
from hetero.errors import DataError, listing
from hetero.files.columns import positions_in
from hetero.likelihood.type_table import Table
from hetero.model.design import build_design
from hetero.model.encoding import Encoding
from hetero.model.instruments.columns import MarketNests, absorbed_columns, group_labels
from hetero.share_inversion.early_markets import early_markets
from hetero.share_inversion.equations import ShareEquations, invert
from hetero.share_inversion.solver import InversionFailure


@dataclass(frozen=True, eq=False)
class Effects:
    tables: Tables  # the product-markets that have an effect, and the choices behind them
    shocks: Array  # by product row: the utility beside the tastes' that reproduces the shares, fixed effects included
    are_own: bool  # whether the shares are the panel's own
    panel_gap: Array  # (K,) standardised: the panel's mean tastes less those behind the shares

    def on(
        self, tables: Tables, encoding: Encoding, values: Array, customers: Callable[[], tuple[Array, Array]]
    ) -> Array:
        """What a panel's consumers add to the utility of each row of `tables`. Its choices are not used.

        `customers` gives (M, Q) types and the fitted consumers' weights on them, for a new market with known shares.
        """
        market, rows = self.tables.locate(tables)
        shocks = self.shocks[rows]
        if (rows < 0).any():
            means = np.zeros(len(encoding.terms)) if encoding.rule is None else customers()[0][0, : len(encoding.terms)]
            shocks[rows < 0] = self._forecast(tables, encoding, values, means)[rows < 0]
        if len(self.inverted_markets(tables)):
            new = (market < 0)[segment_ids(tables.market_starts)]
            shocks[new] = self._inverted(tables, encoding, values, *customers(), shocks, market < 0)
        # The gap is part of a row's effect, so a new price moves demand by the reported coefficient alone.
        fitted = np.where(rows[:, None] < 0, values, encoding.attribute_values(self.tables)[rows])
        return shocks + fitted / encoding.scale @ self.panel_gap

    @property
    def shares(self) -> Array:
        """By product row: those that the shocks reproduce."""
        return own_shares(self.tables) if self.are_own else stated_shares(self.tables)

    def inverted_markets(self, tables: Tables) -> pd.Index:
        """The new markets whose effects come from their `share` column."""
        new = tables.markets[positions_in(self.tables.markets, tables.markets) < 0]
        return new if len(new) and not self.are_own and "share" in without_leaking_shares(tables).products else new[:0]

    def _forecast(self, tables: Tables, encoding: Encoding, values: Array, tastes: Array) -> Array:
        """Least squares on the terms and the fixed effects. An endogenous price says something about its shock.

        Of the (K,) `tastes`, only the nesting parameters count.
        """
        used = ~early_markets(encoding, self.tables)[segment_ids(self.tables.market_starts)]
        shocks = self.shocks[used]
        fitted = [sparse.csr_array(encoding.attribute_values(self.tables)[used] / encoding.scale)]
        known_groups = []
        for columns in absorbed_columns(encoding.model):
            codes, labels = pd.factorize(group_labels(self.tables.products[used], columns, "absorb"))
            fitted.append(sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes))))
            known_groups.append((labels.get_indexer(group_labels(tables.products, columns, "absorb")), codes))
        regressors = sparse.hstack(fitted, format="csr")
        slopes = lsmr(regressors, shocks, atol=1e-12, btol=1e-12, maxiter=100 * regressors.shape[1])[0]
        by_term, *by_group = np.split(slopes, np.cumsum([part.shape[1] for part in fitted])[:-1])
        forecast = values / encoding.scale @ by_term
        for effects, (group, codes) in zip(by_group, known_groups, strict=True):
            forecast += np.where(group >= 0, effects[group], effects[codes].mean())
        # Shares are convex in a shock, so its spread raises their expectation (Duan, 1983).
        # Within a nest they are more so, and what counts is the nest's inclusive value of the residuals.
        nests = MarketNests.of(encoding, self.tables)
        softness = 1 - nests.has_rho[used] @ tastes
        sharpened = pd.Series((shocks - regressors @ slopes) / softness)
        largest = sharpened.groupby(nests.group[used]).transform("max")
        mean_odds = np.exp(sharpened - largest).groupby(nests.group[used]).transform("mean")
        return forecast + np.log(np.exp(softness * (largest + np.log(mean_odds))).mean())

    def _inverted(
        self, tables: Tables, encoding: Encoding, values: Array, types: Array, weights: Array, start: Array, new: Array
    ) -> Array:
        """By product row of the `new` markets, which are flagged."""
        customers = self._customers(tables, encoding)
        # With habit, a type of a consumer's own must stay with their state. That is large, so markets take turns.
        keeps_own = encoding.first_purchase is not None and len(weights) < len(customers.consumers)
        batches = np.flatnonzero(new)[:, None] if keeps_own else [np.flatnonzero(new)]
        found = []
        for markets in batches:
            some = customers.keep(np.isin(customers.records.market, markets))
            rows = np.isin(segment_ids(tables.market_starts), markets)
            design = build_design(encoding, values[rows], some, some.records, start[rows])
            table = Table.rigid(types, 0)._replace(log_prior=np.log(np.maximum(weights, 1e-300)))
            if keeps_own:
                design = design.take(np.arange(design.n_consumers).repeat(len(types) // design.n_consumers))
                table = table._replace(assigned=np.arange(len(types)))
            shares = np.insert(stated_shares(some), some.market_starts[1:], 0.0)
            equations = ShareEquations(design, shares, updating=False)
            try:
                found.append(invert(equations, table, equations.anchor).mean_utilities[equations.inside])
            except InversionFailure as failure:
                raise DataError(
                    f"The share inversion failed in market {listing(some.markets[failure.markets])}. Check those "
                    "markets' shares and attributes for outliers."
                ) from None
        return np.concatenate(found)

    def _customers(self, tables: Tables, encoding: Encoding) -> Tables:
        """With every fitted consumer in every market of `tables`, as often as they chose in the fit.

        With habit, they have the state that `tables` give them there, or else that of their last fitted purchase.
        """
        fitted = self.tables
        consumer, market = (ids.ravel() for ids in np.indices((len(fitted.consumers), len(tables.markets))))
        volume = np.bincount(fitted.records.consumer, fitted.records.times)
        visits = Records(consumer, market, np.full(len(market), OUTSIDE), volume[consumer])
        customers = replace(tables, consumers=fitted.consumers, weights=fitted.weights, records=visits)
        if encoding.first_purchase is None:
            return customers
        periods = Periods.of(fitted)
        is_last = np.diff(periods.consumer, append=-1) != 0
        last = periods.latest()[is_last][consumer]
        records = tables.records
        assert records.last is not None and tables.past is not None
        position = positions_in(fitted.consumers.index, tables.consumers.index)[records.consumer]
        stated = np.where(records.last == UNSEEN, UNSEEN, len(fitted.products) + records.last)
        last[(position * len(tables.markets) + records.market)[position >= 0]] = stated[position >= 0]
        return with_past(customers, pd.concat([fitted.products, tables.past], join="inner"), last)
