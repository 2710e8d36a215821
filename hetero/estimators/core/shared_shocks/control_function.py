"""What a control function's first stage does to the estimates, and what it reports."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from hetero.arrays import Array, distinct_rows, segment_ids, sums_by
from hetero.errors import DataWarning, HeteroWarning, ModelError
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.second_step_report import weak_instruments
from hetero.inference.clusters import QualityResponse
from hetero.inference.influence import invert_curvature
from hetero.inference.population import Estimates
from hetero.inference.second_step import first_stage_f
from hetero.model.instruments.first_stage import first_stage_weights, independent_columns, least_squares
from hetero.model.model import endogenous_columns, residual_names
from hetero.results.second_step import SecondStep

_MOST_LEVERAGE = 0.5  # a row with a term of its own has a leverage of one, and no residual


class FirstStageInfluence(NamedTuple):
    by_market: Array  # (markets, K) on the mean tastes, for each of a market's weighted choices
    # (K, K) the part of such a move that shares and counterfactuals feel. The residuals' own error undoes the rest.
    felt: Array


class ControlFunction:
    """Of a problem whose model has one. Making it checks that the markets suffice, so that comes before any search."""

    def __init__(self, problem: Problem) -> None:
        first_stage = problem.encoding.first_stage
        clustering = problem.clustering
        assert first_stage is not None and clustering is not None
        assert clustering.of_market is not None and clustering.is_distinct is not None
        self._problem = problem
        self._first_stage = first_stage
        tables = problem.tables
        self._market = segment_ids(tables.market_starts)
        self._variables = first_stage.variables(tables)
        self._weights = first_stage_weights(tables) * self._variables.is_complete
        self._is_distinct = clustering.is_distinct[self._market]

        # Rows that repeat one market are no further observations.
        is_observation = self._is_distinct & (self._weights > 0)
        self._n_observations = int(is_observation.sum())
        self._degrees = self._n_observations
        if tables.outside is None:  # each market's mean was taken out
            self._degrees -= len(np.unique(self._market[is_observation]))
        self._exogenous = independent_columns(self._variables.exogenous, self._weights)
        self._n_regressors = len(self._exogenous) + len(first_stage.instruments)

        cluster = clustering.of_market.copy()
        if clustering.cells.are_private:
            cluster[tables.records.market] = tables.records.consumer
        self._clusters = pd.factorize(cluster[self._market][self._weights > 0])[0]
        if self._degrees <= self._n_regressors or self._clusters.max() < len(first_stage.instruments):
            raise ModelError(
                f"The first stage has {self._n_observations} product-markets in {self._clusters.max() + 1} cluster(s), "
                "too few for its instruments and terms. Use fewer of them, or smaller clusters."
            )

    def influence(self, means: Array) -> FirstStageInfluence:
        """`means` are the (K,) standardised mean tastes.

        An error in the first stage is one in each row's quality. The tastes make up for it as well as the terms can.
        With one instrument and one price term, they do so exactly.
        """
        encoding = self._problem.encoding
        variables = self._variables
        weights = self._weights
        terms = self._problem.term_values / encoding.scale
        quality = terms[:, encoding.residual_terms] @ means[encoding.residual_terms]
        is_free = ~self._problem.fixed.flags[: len(means)] & terms.any(axis=0)
        reader, information = QualityResponse.of(terms, self._problem.tables, self._logit_shares(terms), is_free)

        by_row = np.zeros(terms.shape)
        through_slopes = reader * variables.is_complete[:, None]
        if not variables.is_complete.all():  # those rows' quality is forecast by a further regression
            predictors = variables.predictors
            through_forecast = predictors @ least_squares(predictors, weights, reader - through_slopes)
            through_slopes += weights[:, None] * through_forecast
            missed = quality - predictors @ least_squares(predictors, weights, (weights * quality)[:, None])[:, 0]
            by_row -= through_forecast * missed[:, None]
        regressors = variables.regressors
        by_quality = regressors @ least_squares(regressors, weights, through_slopes)
        by_row += by_quality * quality[:, None]
        by_row /= 1 - self._leverages(by_quality, terms)[:, None]

        is_exogenous = is_free.copy()
        is_exogenous[[*encoding.endogenous, *encoding.residual_terms]] = False
        felt = np.eye(len(means)) - information @ invert_curvature(information, is_exogenous)[0]
        return FirstStageInfluence(sums_by(self._market, by_row * variables.is_complete[:, None]), felt)

    def _leverages(self, by_quality: Array, terms: Array) -> Array:
        """How much of its own shock each row's fit takes up, and so hides (MacKinnon and White, 1985).

        `by_quality` (rows, K) is the effect of a row's quality on the tastes, for each of its weighted choices.
        """
        explaining = np.setdiff1d(np.arange(terms.shape[1]), self._problem.encoding.residual_terms)
        if self._problem.tables.outside is None:  # only differences within a market count
            terms = terms - (sums_by(self._market, terms) / np.bincount(self._market)[:, None])[self._market]
        # A long table repeats a row for everybody who saw it.
        shock = distinct_rows(np.column_stack([self._variables.regressors, self._variables.endogenous]))[0]
        leverages = (by_quality[:, explaining] * terms[:, explaining]).sum(axis=1) * self._weights
        return np.bincount(shock, leverages)[shock].clip(0.0, _MOST_LEVERAGE)

    def _logit_shares(self, terms: Array) -> Array:
        """Each row's share of its market, under the plain logit."""
        tables = self._problem.tables
        firsts = tables.market_starts[:-1]
        utility = terms @ self._problem.logit[: terms.shape[1]]
        highest = np.maximum.reduceat(utility, firsts)
        of_outside = np.zeros(len(firsts))
        if tables.outside is not None:
            highest = np.maximum(highest, 0.0)
            of_outside = np.exp(-highest)
        odds = np.exp(utility - highest[self._market])
        return odds / (of_outside + np.add.reduceat(odds, firsts))[self._market]

    def report(self, estimates: Estimates) -> tuple[SecondStep, list[HeteroWarning]]:
        """`estimates` have their final errors."""
        encoding = self._problem.encoding
        tables = self._problem.tables
        robust, classical = self._strength()
        columns = endogenous_columns(encoding.model)
        statistic, p_value = self._exogeneity(estimates)

        parts = self._problem.term_values * (estimates.values[: len(encoding.terms)] / encoding.scale)
        table = pd.DataFrame(
            {"market": tables.markets[self._market], "product": np.asarray(tables.products["product"])}
        )
        table["mean_utility"] = parts.sum(axis=1)
        table["xi"] = parts[:, encoding.residual_terms].sum(axis=1)
        table[residual_names(encoding.model)] = self._problem.term_values[:, encoding.residual_terms]
        report = SecondStep(
            mean_utilities=table,
            shares=None,
            observations=self._n_observations,
            first_stage_f=dict(zip(columns, robust.tolist(), strict=True)),
            j_statistic=None,
            j_degrees=None,
            j_p_value=None,
            exogeneity_statistic=statistic,
            exogeneity_p_value=p_value,
        )
        doubts = self._missing_instruments()
        for name, strength in zip(columns, np.minimum(robust, classical), strict=True):
            doubts += weak_instruments(name, strength)
        return report, doubts

    def _strength(self) -> tuple[Array, Array]:
        variables = self._variables
        used = self._weights > 0
        root = np.sqrt(self._weights[used, None])
        columns = variables.endogenous, variables.exogenous[:, self._exogenous], variables.excluded
        endogenous, exogenous, excluded = (root * values[used] for values in columns)
        return first_stage_f(endogenous, exogenous, excluded, self._clusters, self._degrees, self._degrees)

    def _exogeneity(self, estimates: Estimates) -> tuple[float, float]:
        """Wald's F that no residual has a coefficient (Rivers and Vuong, 1988), and its p value."""
        terms = self._problem.encoding.residual_terms
        terms = terms[~self._problem.fixed.flags[terms]]
        if not len(terms) or not np.isfinite(estimates.errors[terms]).all():
            return np.nan, np.nan
        values = estimates.values[terms]
        statistic = float(values @ np.linalg.pinv(estimates.covariance[np.ix_(terms, terms)]) @ values / len(terms))
        return statistic, float(fdtrc(len(terms), estimates.degrees, statistic))

    def _missing_instruments(self) -> list[HeteroWarning]:
        is_missing = ~self._variables.is_complete[self._is_distinct]
        if not is_missing.any():
            return []
        message = (
            f"An instrument is missing in {is_missing.sum():,} of the {len(is_missing):,} product-markets "
            f"({is_missing.mean():.0%}), which the first stage leaves out. Their residuals are forecast from their "
            "prices, which is right only if those are set as the others are. Fill it in, or use another."
        )
        return [DataWarning(message)]
