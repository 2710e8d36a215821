"""From GMM estimates to the findings of a fit, with the doubts about them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents import Integration
from hetero.blp.criterion import Plan
from hetero.blp.doubts import doubts_about, sampled_agent_doubts
from hetero.blp.inference import Inference
from hetero.blp.search import GMMSearch
from hetero.data.panel import Panel
from hetero.data.tables import Records, Tables
from hetero.errors import DataWarning, ModelError
from hetero.estimators.core.data_doubts import purchase_doubts
from hetero.estimators.core.second_step_report import absorbed_notes, instrument_doubts, step_report
from hetero.estimators.core.tuning import tuning_table
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.integration_rules import Rule, draws, evenly_spaced
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes
from hetero.model.design import Design, build_design
from hetero.results.contract import Findings
from hetero.results.effects import Effects
from hetero.results.estimate_tables import estimate_tables
from hetero.results.second_step import SecondStep
from hetero.results.tastes import SharedTastes

_TYPES = 1024
_EVEN_TYPES = 64
_FRAC = (
    "FRAC expands the shares to second order in the spread of tastes. It understates large spreads, which its standard "
    "errors do not show."
)
_POSTERIORS = "The estimates do not use consumers' histories. Their tastes and predictions are then updated with them."


@dataclass(frozen=True, eq=False, kw_only=True)
class ScaledTastes(SharedTastes):
    """Demographics multiply some lognormal taste, by the exponential of the traits times `log_slopes`."""

    stored_as: ClassVar[str] = "scaled tastes"

    log_slopes: Array

    def marginal(self, term: int, tables: Tables) -> tuple[Array, Array]:
        if not self.log_slopes[:, term].any():
            return super().marginal(term, tables)
        logs, level = np.unique(
            (self.encoding.trait_values(tables) @ self.log_slopes[:, term]).round(2), return_inverse=True
        )
        shares = np.outer(np.bincount(level, tables.weights / tables.weights.sum()), self.shares)
        return np.outer(np.exp(logs), self.type_tastes[:, term]).ravel(), shares.ravel()

    def design(self, tables: Tables, records: Records) -> Design:
        raise ModelError(
            "Under 'blp', demographics multiply a lognormal taste, and the panel's likelihood can only add them. Fit "
            "hetero.Aggregate.from_panel(panel), which predicts markets and not consumers, or remove those "
            "demographics."
        )


def findings_of_gmm(search: GMMSearch, inference: Inference, optimum: Optimum, panel: Panel | None) -> Findings:
    setting = search.setting
    criterion = inference.criterion
    tables = setting.tables
    encoding = setting.encoding
    fitted = inference.fitted()
    shocks = fitted.mean_utilities[setting.rows.inside] - setting.terms @ inference.linear
    design = build_design(encoding, setting.terms * encoding.scale, tables, tables.records, shocks)
    estimates = inference.estimates(design)
    report = _report(search, inference, shocks, estimates.values[: design.n_terms])

    tastes = replace(
        _tastes(inference), effects=Effects(tables, shocks, setting.observed.are_own, np.zeros(design.n_terms))
    )
    log_likelihood = np.nan
    if panel is not None:
        logs = Likelihood(tastes.design(tables, tables.records)).log_likelihoods(tastes.types)
        posterior, logs = bayes(logs, np.log(tastes.shares)[None])
        tastes = replace(tastes, posterior=posterior)
        log_likelihood = float(tables.weights @ logs)

    doubts = doubts_about(search, inference, optimum, estimate_tables(encoding, estimates))
    if panel is None and optimum.converged:
        doubts += sampled_agent_doubts(inference)
    notes = []
    if criterion.frac:
        notes.append(_FRAC)
    if panel is not None:
        notes.append(_POSTERIORS)
    notes += search.notes
    notes += [note for block in criterion.blocks for note in block.notes]
    notes += absorbed_notes(encoding, search.step.absorbed & setting.parameters.is_linear)
    return Findings(
        panel=panel or Panel(tables),
        tables=tables,
        tastes=tastes,
        specification=setting.parameters.taste_specification,
        estimates=estimates,
        response=None,
        log_likelihood=log_likelihood,
        objective=inference.objective,
        settings=_settings(search.plan, criterion.integration),
        tuning=tuning_table(search.path),
        second_step=report,
        warnings=(
            *doubts,
            *setting.observed.warnings,
            *map(DataWarning, encoding.doubts),
            *purchase_doubts(encoding.model, tables),
            *instrument_doubts(encoding, search.step, report),
            *search.warnings,
            *(doubt for block in criterion.blocks for doubt in block.warnings),
        ),
        notes=notes,
        extras={"_fitted": fitted},
    )


def _settings(plan: Plan, rule: Integration) -> dict[str, Any]:
    """The steps, the other options that are not at their defaults, and the integration that was used."""
    settings: dict[str, Any] = {"steps": plan.steps}
    if plan.frac:
        settings["frac"] = True
    if plan.starts > 1:
        settings["starts"] = plan.starts
    if plan.optimal_instruments:
        settings["optimal_instruments"] = True
    if plan.log_costs:
        settings["log_costs"] = True
    if plan.resamples:
        settings["resamples"] = plan.resamples
    if rule.dimensions:
        settings |= {"nodes": "the agents'"} if rule.kind == "stated" else {rule.kind: rule.number}
    return settings


def _tastes(inference: Inference) -> SharedTastes:
    """On many more points than shares need, since a long history picks out a narrow range of them."""
    setting = inference.criterion.setting
    parameters = setting.parameters
    encoding = setting.encoding
    size = len(inference.linear)
    if parameters.dimensions == 0:
        rule = Rule(np.empty((1, 0)), np.ones(1))
    elif parameters.dimensions == 1:
        rule = evenly_spaced(_EVEN_TYPES)
    else:
        rule = draws(["normal"] * parameters.dimensions, _TYPES, setting.seed)
    mean, root = parameters.draw_moments
    average = np.tile(np.eye(parameters.n_traits)[0], (len(rule.points), 1))
    slopes = (
        parameters.matrix(inference.parameters)[: parameters.n_traits] * (np.arange(parameters.n_traits) > 0)[:, None]
    )
    added = (slopes * (parameters.signs == 0))[encoding.coefficient_trait, encoding.coefficient_term]
    types = np.tile(np.concatenate([inference.linear, added[size:]]), (len(average), 1))
    types[:, parameters.varying] += parameters.tastes(
        inference.parameters, np.hstack([average, mean + rule.points @ root])
    )
    consumers = setting.tables.consumers.index
    fields = encoding, types, rule.weights, consumers, np.broadcast_to(rule.weights, (len(consumers), len(types)))
    multiplied = slopes * (parameters.signs != 0)
    return ScaledTastes(*fields, log_slopes=multiplied) if multiplied.any() else SharedTastes(*fields)


def _report(search: GMMSearch, inference: Inference, shocks: Array, mean_tastes: Array) -> SecondStep:
    setting = search.setting
    criterion = inference.criterion
    observed = setting.observed._replace(shares=criterion.demand.shares(inference.parameters)[setting.rows.inside])
    report = step_report(
        observed, setting.encoding, search.step, shocks, inference.residuals, inference.overidentification
    )
    report.mean_utilities.insert(3, "mean_utility", shocks + setting.terms @ mean_tastes)
    if (costs := inference.gaps.costs) is not None:
        cost_shocks = np.full(len(shocks), np.nan)
        assert criterion.supply is not None and inference.cost_shocks is not None
        cost_shocks[search.step.rows] = np.where(criterion.supply.regression.has_data, inference.cost_shocks, np.nan)
        report = replace(report, mean_utilities=report.mean_utilities.assign(cost=costs.levels, omega=cost_shocks))
    if not criterion.blocks:
        return report
    values = np.concatenate([block.observed for block in criterion.blocks])
    micro = slice(criterion.n_aggregate, None)
    columns = {"observed": values, "predicted": values + inference.moments[micro]}
    names = pd.Index([name for block in criterion.blocks for name in block.names], name="moment")
    errors = np.sqrt(np.diag(inference.moment_covariance))[micro]
    return replace(report, moments=pd.DataFrame(columns, names).assign(std_error=errors))
