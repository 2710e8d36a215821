"""The public `Fit`."""

import textwrap
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hetero.data.panel import Panel, tables_of
from hetero.errors import HeteroWarning
from hetero.model.model import Model
from hetero.results.tastes import Tastes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """One method's estimates on one panel. Estimators make these; every method's fit answers the same questions."""

    method: str
    settings: dict[str, Any]
    """The tuning values used, including those that were chosen automatically."""
    coefficients: pd.DataFrame
    """By term: the population's mean taste with its standard error and 95% interval, and the spread of tastes."""
    parameters: pd.DataFrame
    """The method's own parameters, such as group values or correlations, with standard errors."""
    log_likelihood: float
    objective: float
    """What the method maximised. It cannot be compared between methods: use `score` on held-out choices."""
    converged: bool
    seconds: float
    warnings: tuple[HeteroWarning, ...]
    notes: tuple[str, ...]
    _panel: Panel
    _tastes: Tastes

    @property
    def model(self) -> Model:
        return self._tastes.encoding.model

    @property
    def tastes(self) -> pd.DataFrame:
        """Consumers x terms: the posterior mean of each coefficient, demographics included."""
        own = self._tastes
        means = own.posterior @ own.type_tastes + own.shifts(self._panel._tables)
        return pd.DataFrame(means, own.consumers, list(own.encoding.terms))

    @property
    def types(self) -> pd.DataFrame:
        """The estimated distribution: each type's tastes at average demographics, and its `type_share`."""
        encoding = self._tastes.encoding
        types = pd.DataFrame(self._tastes.type_tastes, columns=encoding.terms)
        types.insert(len(encoding.terms), "type_share", self._tastes.shares, allow_duplicates=True)
        return types.rename_axis("type")

    @property
    def posterior(self) -> pd.DataFrame:
        """Consumers x types: each consumer's weights, given their choices."""
        return pd.DataFrame(self._tastes.posterior.copy(), self._tastes.consumers).rename_axis(columns="type")

    def predict(self, panel: Panel) -> pd.DataFrame:
        """The probability of every alternative on every occasion: consumer, market, product, probability.

        Consumers are matched by id. Known ones keep their posterior from estimation, and new ones get the population's
        distribution. The choices in `panel` are not used.
        """
        tables = tables_of(panel)
        alternatives = tables.alternatives(tables.occasions())
        return tables.labelled(alternatives).assign(probability=self._tastes.probabilities(tables, alternatives))

    def score(self, panel: Panel) -> float:
        """The mean log of `predict`'s probability per choice, with consumer weights. Higher is better."""
        logs, counts = self._tastes.log_scores(tables_of(panel))
        return float(logs.sum() / counts.sum())

    def summary(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.settings.items())
        lines = [
            f"{self.method}{f' ({settings})' if settings else ''}: {self._status} in {self.seconds:.2f} s",
            f"{self._panel.n_consumers:,} consumers, {self._panel.n_choices:,} choices, "
            f"log likelihood {self.log_likelihood:,.3f}"
            + (f", objective {self.objective:,.3f}" if self.objective != self.log_likelihood else ""),
        ]
        for table in (self.coefficients, self.parameters):
            if len(table):
                lines += ["", table.rename_axis(None).to_string(float_format=lambda value: f"{value:.5g}")]
        remarks = ["Standard errors are clustered by consumer.", *self.notes]
        remarks += [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, "", *(textwrap.fill(remark, 100, subsequent_indent="  ") for remark in remarks)])

    @property
    def _status(self) -> str:
        return "converged" if self.converged else "NOT CONVERGED"

    def __repr__(self) -> str:
        doubts = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"Fit({self.method}, {self._status}, log likelihood {self.log_likelihood:,.3f}{doubts})"
