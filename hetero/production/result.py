"""A fitted production function."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from hetero.arrays import Array
from hetero.errors import HeteroWarning, listing
from hetero.files.text_tables import aligned, decimals_for, figure
from hetero.production.bootstrap import Resampling
from hetero.production.columns import FirmTable
from hetero.production.industry import Estimate
from hetero.production.methods import ProductionMethod, Tuning


def with_intervals(estimate: Array, error: Array, degrees: int, index: pd.Index) -> pd.DataFrame:
    margin = error * stdtrit(degrees, 0.975)
    columns = {"estimate": estimate, "std_error": error, "lower": estimate - margin, "upper": estimate + margin}
    return pd.DataFrame(columns, index)


def decimals(errors: Array) -> list[int]:
    """The same for all, but that no standard error is rounded to nothing."""
    return [max(decimals_for(10 * errors), decimals_for(np.array([100 * error]))) for error in errors]


def estimate_lines(table: pd.DataFrame) -> list[list[str]]:
    places = decimals(table["std_error"].fillna(table["estimate"].abs() / 10).to_numpy())
    rows = zip(table.index, table.to_numpy(), places, strict=True)
    return [[str(term), *(figure(value, f"z.{count}f") for value in row)] for term, row, count in rows]


def _marked(title: str, converged: bool) -> str:
    return title if converged else f"{title} (NOT CONVERGED)"


HEADS = ["estimate", "std. error", "95% from", "to"]


class ProductionFit:
    """One method's production function, as `hetero.production.fit` returns it.

    Tables have the industry as a first level of their index, if the fit has industries.

    Attributes
    ----------
    method : str
        Its name, such as "acf".
    converged : bool
        Whether a solution was found in every industry.
    warnings : list of HeteroWarning
        The doubts that the fit raised.
    coefficients, returns_to_scale : pandas.DataFrame
        Estimates, standard errors and 95% intervals.
    productivity : pandas.DataFrame
        For each row of the firms' table.
    roots : pandas.DataFrame
        Every solution that was found.
    rows : pandas.Series
        How many rows were used, and why the others were not.

    Examples
    --------
    >>> import hetero
    >>> firms = hetero.production.simulate(firms=300).frame
    >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital", proxy="materials")
    >>> fit = hetero.production.fit(firms, **columns, bootstrap=0)
    >>> fit.rows.to_dict()
    {'used': 2700, 'first stage and lags only': 300}
    >>> list(fit.productivity)
    ['firm', 'year', 'tfp', 'omega']
    """

    def __init__(
        self,
        method: str,
        kind: type[ProductionMethod],
        table: FirmTable,
        estimates: list[Estimate],
        tuning: Tuning,
        resampling: Resampling,
        left_out: dict[str, int],
        warnings: list[HeteroWarning],
    ) -> None:
        self.method = method
        self.warnings = warnings
        self.converged = all(estimate.converged for estimate in estimates)
        self._kind = kind
        self._table = table
        self._estimates = estimates
        self._tuning = tuning
        self._resampling = resampling
        self._left_out = left_out

    def _stacked(self, tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
        if self._table.roles.industry is None:
            return next(iter(tables))
        return pd.concat(list(tables), keys=[estimate.label for estimate in self._estimates], names=["industry"])

    def _combined(self, estimate: Estimate, weights: Array, names: list[str]) -> pd.DataFrame:
        errors = (estimate.draws @ weights).std(axis=0, ddof=1) if len(estimate.draws) else np.full(len(names), np.nan)
        degrees = min(estimate.n_firms, self._resampling.count) - 1
        return with_intervals(estimate.point @ weights, errors, degrees, pd.Index(names, name="term"))

    def _coefficients(self, estimate: Estimate) -> pd.DataFrame:
        return self._combined(estimate, np.eye(len(estimate.point)), self._table.terms)

    def _returns(self, estimate: Estimate) -> pd.DataFrame:
        is_input = np.arange(len(estimate.point)) < len(self._table.roles.inputs)
        return self._combined(estimate, 1.0 * is_input[:, None], ["returns to scale"])

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """By input and numeric control: `estimate`, `std_error`, and a 95% interval from `lower` to `upper`."""
        return self._stacked(map(self._coefficients, self._estimates))

    @cached_property
    def returns_to_scale(self) -> pd.DataFrame:
        """The sum of the inputs' elasticities, with the same columns."""
        return self._stacked(map(self._returns, self._estimates))

    @cached_property
    def roots(self) -> pd.DataFrame:
        """Every solution that the search found, with its objective and diagnostics, and which one was `chosen`."""

        def of_industry(estimate: Estimate) -> pd.DataFrame:
            found = estimate.found
            table = pd.concat(
                [pd.DataFrame(found.points, columns=self._table.terms), pd.DataFrame(estimate.diagnostics)], axis=1
            )
            table = table.assign(
                objective=found.objectives, converged=found.converged, chosen=table.index == estimate.chosen
            )
            return table.rename_axis("root")

        return self._stacked(map(of_industry, self._estimates))

    @cached_property
    def rows(self) -> pd.Series:
        """What became of the table's rows. The counts sum to its length."""
        n_used = sum(estimate.n_used for estimate in self._estimates)
        n_rows = sum(len(estimate.rows) for estimate in self._estimates)
        counts = {"used": n_used} | {"first stage and lags only": n_rows - n_used} | self._left_out
        return pd.Series({reason: count for reason, count in counts.items() if count}, name="rows").rename_axis("fate")

    @cached_property
    def productivity(self) -> pd.DataFrame:
        """In logs, for the table's rows in their order: `tfp`, and the part `omega` that the firm foresaw.

        `tfp` is output less the inputs' contribution, and needs neither proxy nor lags. `omega` needs a proxy.
        """
        table = self._table
        roles = self._table.roles
        tfp, shock = np.full((2, len(table.frame)), np.nan)
        for estimate in self._estimates:
            rows = table.industries == table.labels.get_loc(estimate.label)
            contribution = sum(
                slope * table.columns[name][rows] for slope, name in zip(estimate.point, roles.inputs, strict=False)
            )
            tfp[rows] = table.columns[roles.output][rows] - contribution
            shock[estimate.rows] = estimate.shock
        keys = dict.fromkeys(name for name in (roles.firm, roles.year, roles.industry) if name is not None)
        return table.frame[list(keys)].assign(tfp=tfp, omega=tfp - shock)

    def _title(self, converged: bool = True) -> str:
        return _marked(self._kind.title, converged)

    def _row_counts(self) -> str:
        return "Rows: " + "; ".join(f"{count:,} {reason}" for reason, count in self.rows.items()) + "."

    def _root_notes(self) -> list[str]:
        notes = []
        for estimate in self._estimates:
            others = np.delete(estimate.found.points[:, : len(self._table.roles.inputs)], estimate.chosen, axis=0)
            if self._kind.has_false_roots and len(others):
                points = ", ".join(
                    f"({', '.join(f'{elasticity:z.2f}' for elasticity in point)})" for point in others[:3]
                )
                place = f" in industry '{estimate.label}'" if self._table.roles.industry is not None else ""
                more = f" and {len(others) - 3} more" if len(others) > 3 else ""
                notes.append(f"{self._kind.title}{place} is also solved by {points}{more}.")
        return notes

    def summary(self) -> str:
        """Lay out the estimates, what became of the rows, and any other roots.

        Returns
        -------
        str
            The text that `print` shows.
        """
        lines = [["", *HEADS]]
        for estimate in self._estimates:
            if self._table.roles.industry is not None:
                lines.append([_marked(f"Industry {estimate.label}", estimate.converged)])
            coefficients = self._coefficients(estimate)
            split = len(self._table.roles.inputs)
            lines += estimate_lines(pd.concat([coefficients[:split], self._returns(estimate)]))
            lines += [line for name in coefficients.index[split:] for line in estimate_lines(coefficients.loc[[name]])]
        head = f"{self._title(self.converged)}, for '{self._table.roles.output}'"
        if self._table.absorbed:
            head += f", with effects of {listing(self._table.absorbed)}"
        return "\n".join([head, aligned(lines), "", self._row_counts(), *with_rule(self._root_notes())])

    __repr__ = summary


def with_rule(notes: list[str]) -> list[str]:
    rule = "The root shown has its elasticities farthest inside 0 and 1, unless you named one to be near."
    shown = (
        notes if len(notes) <= 4 else ["Several industries have more than one root, which the table of roots lists."]
    )
    return [*shown, rule] if notes else []
