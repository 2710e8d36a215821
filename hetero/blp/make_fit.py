"""From GMM estimates to the fields of a `Fit`, with the doubts about them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.inference import Inference
from hetero.blp.search import Search
from hetero.data.panel import Panel
from hetero.data.tables import Records, Tables
from hetero.errors import ConvergenceWarning, DataWarning, HeteroWarning, IdentificationWarning, ModelError, listing
from hetero.estimators.core.second_step_report import absorbed_notes, instrument_doubts, step_report
from hetero.estimators.core.tuning import tuning_table
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.integration_rules import Rule, draws, evenly_spaced
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.posterior import bayes
from hetero.model.design import Design, build_design
from hetero.results.effects import Effects
from hetero.results.estimate_tables import estimate_tables
from hetero.results.second_step import SecondStep
from hetero.results.tastes import SharedTastes

_TYPES = 1024
_EVEN_TYPES = 64
_MUCH_ABSORBED = 0.85
_FAR = 3.0  # standard errors
_AS_GOOD = 3.84  # the 5% point of a chi-squared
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


def assemble(search: Search, inference: Inference, optimum: Optimum, panel: Panel | None) -> dict[str, Any]:
    setting, criterion = search.setting, inference.criterion
    tables, encoding = setting.tables, setting.encoding
    fitted = inference.fitted()
    shocks = fitted.mean_utilities[setting.rows.inside] - setting.terms @ inference.linear
    design = build_design(encoding, setting.terms * encoding.scale, tables, tables.records, shocks)
    estimates = inference.estimates(design)
    frames = estimate_tables(encoding, estimates)
    report = _report(search, inference, shocks, estimates.values[: design.n_terms])

    tastes = replace(
        _tastes(inference), effects=Effects(tables, shocks, setting.observed.are_own, np.zeros(design.n_terms))
    )
    log_likelihood = np.nan
    if panel is not None:
        logs = Likelihood(tastes.design(tables, tables.records)).log_likelihoods(tastes.types)
        posterior, logs = bayes(logs, np.log(tastes.shares)[None])
        tastes, log_likelihood = replace(tastes, posterior=posterior), float(tables.weights @ logs)

    doubts = _doubts(search, inference, optimum, frames)
    notes = [*[_FRAC] * criterion.frac, *[_POSTERIORS] * (panel is not None), *search.notes]
    notes += [note for block in criterion.blocks for note in block.notes]
    notes += absorbed_notes(encoding, search.step.absorbed & (setting.parameters.signs == 0))
    notes += encoding.notes
    rule = criterion.integration
    settings: dict[str, Any] = {"steps": search.plan.steps} | ({"frac": True} if criterion.frac else {})
    settings |= {"starts": search.plan.starts} if search.plan.starts > 1 else {}
    settings |= {"optimal_instruments": True} if search.plan.optimal_instruments else {}
    if rule.dimensions:
        settings |= {"nodes": "the agents'"} if rule.kind == "stated" else {rule.kind: rule.number}
    return frames | {
        "settings": settings,
        "tuning": tuning_table(search.path),
        "log_likelihood": log_likelihood,
        "objective": inference.objective,
        "converged": not any(isinstance(doubt, ConvergenceWarning) for doubt in doubts),
        "second_step": report,
        "warnings": (
            *doubts,
            *setting.observed.warnings,
            *map(DataWarning, encoding.doubts),
            *instrument_doubts(encoding, search.step, report),
            *search.warnings,
            *(doubt for block in criterion.blocks for doubt in block.warnings),
        ),
        "notes": tuple(dict.fromkeys(notes)),
        "_panel": panel or Panel(tables),
        "_tables": tables,
        "_tastes": tastes,
        "_estimates": estimates,
        "_response": None,
        "_fitted": fitted,
    }


def _tastes(inference: Inference) -> SharedTastes:
    """On many more points than shares need, since a long history picks out a narrow range of them."""
    setting = inference.criterion.setting
    own, encoding, size = setting.parameters, setting.encoding, len(inference.linear)
    rule = Rule(np.empty((1, 0)), np.ones(1))
    if own.dimensions:
        rule = (
            evenly_spaced(_EVEN_TYPES)
            if own.dimensions == 1
            else draws(["normal"] * own.dimensions, _TYPES, setting.seed)
        )
    mean, root = own.draw_moments
    average = np.tile(np.eye(own.n_traits)[0], (len(rule.points), 1))
    slopes = own.matrix(inference.parameters)[: own.n_traits] * (np.arange(own.n_traits) > 0)[:, None]
    added = (slopes * (own.signs == 0))[encoding.coefficient_trait, encoding.coefficient_term]
    types = np.tile(np.concatenate([inference.linear, added[size:]]), (len(average), 1))
    types[:, own.varying] += own.tastes(inference.parameters, np.hstack([average, mean + rule.points @ root]))
    consumers = setting.tables.consumers.index
    fields = encoding, types, rule.weights, consumers, np.broadcast_to(rule.weights, (len(consumers), len(types)))
    multiplied = slopes * (own.signs != 0)
    return ScaledTastes(*fields, log_slopes=multiplied) if multiplied.any() else SharedTastes(*fields)


def _report(search: Search, inference: Inference, shocks: Array, mean_tastes: Array) -> SecondStep:
    setting, criterion = search.setting, inference.criterion
    observed = setting.observed._replace(shares=criterion.demand.shares(inference.parameters)[setting.rows.inside])
    report = step_report(
        observed, setting.encoding, search.step, shocks, inference.residuals, inference.overidentification
    )
    report.mean_utilities.insert(3, "mean_utility", shocks + setting.terms @ mean_tastes)
    if not criterion.blocks:
        return report
    values, micro = np.concatenate([block.observed for block in criterion.blocks]), slice(criterion.n_instruments, None)
    columns = {"observed": values, "predicted": values + inference.moments[micro]}
    names = pd.Index([name for block in criterion.blocks for name in block.names], name="moment")
    errors = np.sqrt(np.diag(inference.moment_covariance))[micro]
    return replace(report, moments=pd.DataFrame(columns, names).assign(std_error=errors))


def _doubts(
    search: Search, inference: Inference, optimum: Optimum, frames: dict[str, pd.DataFrame]
) -> list[HeteroWarning]:
    own, failure, doubts = search.setting.parameters, inference.criterion.failure, list[HeteroWarning]()
    if not optimum.converged or optimum.runaway.any():
        remedy = "Raise max_iterations or starts, state sigma and pi, add moments, or simplify the model."
        doubts.append(
            ConvergenceWarning(
                "The search stopped before it reached an optimum, so these are not estimates. "
                + (remedy if failure is None else f"{search.describe(failure)} {remedy}")
            )
        )
    arbitrary = np.isinf(frames["coefficients"][["std_error", "spread_std_error"]]).any(axis=1)
    if not inference.is_determined:
        names = [*arbitrary.index[arbitrary]] or [
            *frames["parameters"].index[np.isinf(frames["parameters"]["std_error"])]
        ]
        doubts.append(
            IdentificationWarning(
                f"The moments do not determine the mean, slope or spread of {listing(names)}, whose standard error is "
                "infinite. Shares identify a spread only if choice sets differ between markets, and a slope only if "
                "demographics do. Add micro moments, or fix it at zero."
            )
        )
    if len(inference.at_zero):
        doubts.append(
            IdentificationWarning(
                f"The independent spread of {listing(np.array(own.encoding.terms)[own.term[inference.at_zero]])} "
                "is estimated at zero, the edge of its range, where standard errors are only a rough guide. The "
                "taste may not vary, or the moments may say little about it."
            )
        )
    far = [rival for rival in search.rivals if inference.distance(rival) > _FAR]
    if close := [rival for rival in far if inference.misfit(rival) < inference.misfit(inference.parameters) + _AS_GOOD]:
        doubts.append(
            IdentificationWarning(
                f"Another minimum fits about as well, and lies {max(map(inference.distance, close)):.0f} standard "
                "errors away, so the intervals are too narrow. Add instruments or moments, or estimate less."
            )
        )
    if (shrinkage := search.step.shrinkage) < _MUCH_ABSORBED:
        doubts.append(
            IdentificationWarning(
                f"The fixed effects use up {1 - shrinkage:.0%} of the shares, so standard errors are about "
                f"{1 - np.sqrt(shrinkage):.0%} too small, and the J test rejects too often. "
                "Cluster by the absorbed groups."
            )
        )
    if own.draws is not None:
        doubts.append(
            DataWarning(
                "The agents' nodes are not standard normal. Means and spreads use their actual mean and covariance, "
                "and otherwise treat them as normal; markets use them as they are."
            )
        )
    if own.encoding.model.bounds is not None:
        message = "Method 'blp' ignores the model's bounds. To keep a taste's sign, make its distribution lognormal."
        doubts.append(IdentificationWarning(message))
    return doubts
