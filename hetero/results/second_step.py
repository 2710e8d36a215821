"""The public `SecondStep`."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class SecondStep:
    """What a model's instruments did.

    Under the inversion, that is the regression of mean utilities on the terms, whose slopes are the mean tastes. Under
    a control function, it is the first stage.
    """

    mean_utilities: pd.DataFrame = field(repr=False)
    """By market and product: `share`, `mean_utility`, `xi` (all of it that the terms leave) and `residual` (`xi`
    without the absorbed fixed effects; missing where an instrument is). With a supply side, also the implied
    marginal `cost` and its shock `omega`. A control function has `mean_utility`, the part `xi` of it that is due to
    the residuals, and those, as in `residual(price)`."""
    shares: str | None
    """Where they came from: "panel" or "column". A control function uses none."""
    observations: int
    first_stage_f: dict[str, float]
    """For each endogenous term, and under a panel method for each estimated `rho`: the F statistic of the
    instruments, robust or clustered like the errors."""
    j_statistic: float | None
    """Hansen's test of the overidentifying restrictions, if there are more moments than parameters."""
    j_degrees: int | None
    j_p_value: float | None
    """NaN if the fit did not converge."""
    moments: pd.DataFrame | None = field(default=None, repr=False)
    """For `BLP` with micro moments: each one's `observed` and `predicted` value, and the former's `std_error`."""
    exogeneity_statistic: float | None = None
    """Under a control function: Wald's F that the residuals have no coefficient, as they have none if price is
    exogenous."""
    exogeneity_p_value: float | None = None
    """NaN if the fit did not converge."""

    def __str__(self) -> str:
        if self.shares is None:
            text = f"Control function from {self.observations:,} product-markets."
        else:
            origin = "the panel's own shares" if self.shares == "panel" else "the column 'share'"
            text = f"Second step: {self.observations:,} mean utilities from {origin}."
        if strength := ", ".join(f"{value:,.1f} for {term}" for term, value in self.first_stage_f.items()):
            text += f" First-stage F: {strength}."
        if self.j_statistic is not None:
            text += _test(f"Overidentification: J({self.j_degrees})", self.j_statistic, self.j_p_value)
        if self.exogeneity_statistic is not None and not pd.isna(self.exogeneity_statistic):
            text += _test("Exogeneity: F", self.exogeneity_statistic, self.exogeneity_p_value)
        return text


def without_p_values(report: SecondStep) -> SecondStep:
    """For a fit that did not converge."""
    if report.j_p_value is not None:
        report = replace(report, j_p_value=np.nan)
    if report.exogeneity_p_value is not None:
        report = replace(report, exogeneity_p_value=np.nan)
    return report


def _test(name: str, statistic: float, p_value: float | None) -> str:
    text = f" {name} = {statistic:.2f}"
    if p_value is None or np.isnan(p_value):
        return f"{text}."
    return f"{text}, p < 0.001." if p_value < 0.001 else f"{text}, p = {p_value:.3f}."
