"""What the regression of mean utilities on the terms reports, and the doubts about it."""

import numpy as np
import pandas as pd

from hetero.arrays import Array, segment_ids
from hetero.data.observed_shares import Observed
from hetero.errors import DataWarning, HeteroWarning, IdentificationWarning, listing
from hetero.inference import second_step
from hetero.model.encoding import Encoding
from hetero.results.second_step import SecondStep

_WEAK = 10.0  # first-stage F, by the rule of Staiger and Stock (1997)
_REJECTED = 0.01
_FEW_CLUSTERS = 20


def step_report(
    observed: Observed,
    encoding: Encoding,
    step: second_step.TwoStageLeastSquares,
    shocks: Array,
    residuals: Array,
    overidentification: tuple[float, int, float] | None,
) -> SecondStep:
    """Without the column `mean_utility`. `residuals` are those of the rows with instruments."""
    tables = observed.tables
    by_row = np.full(len(shocks), np.nan)
    by_row[step.rows] = residuals
    ids = {
        "market": tables.markets[segment_ids(tables.market_starts)],
        "product": np.asarray(tables.products["product"]),
    }
    statistic, degrees, p_value = overidentification or (None, None, None)
    return SecondStep(
        mean_utilities=pd.DataFrame(ids).assign(share=observed.shares, xi=shocks, residual=by_row),
        shares="panel" if observed.are_own else "column",
        observations=len(step.rows),
        first_stage_f={
            encoding.terms[term]: float(value) for term, value in zip(step.endogenous, step.robust_f, strict=False)
        },
        j_statistic=statistic,
        j_degrees=degrees,
        j_p_value=p_value,
    )


def absorbed_notes(encoding: Encoding, absorbed: Array) -> list[str]:
    note = (
        f"The fixed effects absorb {listing(np.array(encoding.terms)[absorbed])}, whose mean comes from regressing "
        "those effects on the terms. That assumes that the rest of the effects is unrelated to them."
    )
    return [note] if absorbed.any() else []


def instrument_doubts(
    encoding: Encoding, step: second_step.TwoStageLeastSquares, report: SecondStep
) -> list[HeteroWarning]:
    doubts: list[HeteroWarning] = []
    rows = len(report.mean_utilities)
    if missing := step.n_missing:
        doubts.append(
            DataWarning(
                f"An instrument is missing in {missing:,} of the {rows:,} product-markets "
                f"({missing / rows:.0%}), which the second step leaves out. Fill it in, or use another."
            )
        )
    # A robust F alone can be fooled by a rare instrument, whose few residuals are near zero.
    for term, value in zip(report.first_stage_f, np.minimum(step.robust_f, step.classical_f), strict=True):
        if encoding.terms.index(term) in step.rhos:
            doubts += weak_instruments(term, value, second_step.ways_to_rho([term]))
        else:
            doubts += weak_instruments(term, value)
    if not step.has_constant and encoding.model.instruments is not None:
        doubts.append(
            IdentificationWarning(
                "The second step has no constant, so the mere level of the instruments and of the shares moves the "
                "price coefficient. Add 1 to utility, or absorb fixed effects."
            )
        )
    attributes = [name for name in np.array(encoding.terms)[step.absorbed] if name != "Intercept" and "[" not in name]
    if attributes and step.spare_groups < _FEW_CLUSTERS:
        doubts.append(
            IdentificationWarning(
                f"The mean of {listing(attributes)} comes from only {max(step.spare_groups, 0)} more fixed effects "
                "than absorbed terms. It is hard to tell from those effects, and its standard error is not reliable."
            )
        )
    if report.j_p_value is not None and report.j_p_value < _REJECTED:
        subject = "instruments"
        fault = "related to the demand or cost shocks" if encoding.model.costs else "related to the demand shocks"
        if report.moments is not None:
            subject = "moments"
            fault = f"measured on other consumers or {fault}"
        doubts.append(
            IdentificationWarning(
                f"The {subject} disagree (overidentification p = {report.j_p_value:.2g}): some may be {fault}, or the "
                "model is wrong. Compare the estimates with subsets of them."
            )
        )
    if encoding.model.cluster is not None:
        doubts += few_clusters("The second step's errors", step.n_clusters)
    return doubts


def weak_instruments(term: str, first_stage_f: float, remedy: str = "Find stronger ones.") -> list[HeteroWarning]:
    message = (
        f"The instruments are weak for '{term}': the first-stage F is {first_stage_f:.1f}, below {_WEAK:.0f}. Its "
        f"estimate leans toward least squares, and its interval cannot be trusted. {remedy}"
    )
    return [IdentificationWarning(message)] if first_stage_f < _WEAK else []


def few_clusters(errors: str, count: int) -> list[HeteroWarning]:
    message = f"{errors} are not reliable with only {count} clusters."
    return [IdentificationWarning(message)] if count < _FEW_CLUSTERS else []
