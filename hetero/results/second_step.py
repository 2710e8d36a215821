"""The public `SecondStep`."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False, kw_only=True)
class SecondStep:
    """The regression of mean utilities on the terms, for a model with instruments. Its slopes are the mean tastes."""

    mean_utilities: pd.DataFrame = field(repr=False)
    """By market and product: `share`, `mean_utility`, `xi` (all of it that the terms leave) and `residual` (`xi`
    without the absorbed fixed effects; missing where an instrument is). With a supply side, also the implied
    marginal `cost` and its shock `omega`."""
    shares: str
    """Where they came from: "panel" or "column"."""
    observations: int
    first_stage_f: dict[str, float]
    """For each term that involves price, and under a panel method for each estimated `rho`: the F statistic of the
    instruments, robust or clustered like the errors."""
    j_statistic: float | None
    """Hansen's test of the overidentifying restrictions, if there are more moments than parameters."""
    j_degrees: int | None
    j_p_value: float | None
    """NaN if the fit did not converge."""
    moments: pd.DataFrame | None = field(default=None, repr=False)
    """For `BLP` with micro moments: each one's `observed` and `predicted` value, and the former's `std_error`."""

    def __str__(self) -> str:
        origin = "the panel's own shares" if self.shares == "panel" else "the column 'share'"
        strength = ", ".join(f"{value:,.1f} for {term}" for term, value in self.first_stage_f.items())
        text = f"Second step: {self.observations:,} mean utilities from {origin}."
        if strength:
            text += f" First-stage F: {strength}."
        if self.j_statistic is None:
            return text
        text += f" Overidentification: J({self.j_degrees}) = {self.j_statistic:.2f}"
        return f"{text}." if pd.isna(self.j_p_value) else f"{text}, p = {self.j_p_value:.3f}."
