"""Methods side by side, and the test of ACF against Abito."""

import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hetero.errors import DataError, DataWarning, HeteroWarning, ModelError, listing, setting, warn_of
from hetero.files import text_tables
from hetero.files.columns import as_list
from hetero.production.estimation import fit, method_named
from hetero.production.firm_effects_test import wald_test
from hetero.production.industry import Estimate, is_weak
from hetero.production.result import ProductionFit, with_rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def compare(frame: Any, methods: Sequence[str] | None = None, **options: Any) -> "ProductionComparison":
    """Several methods, with the options of `fit`. By default, all that the columns allow but the iteration."""
    if "method" in options:
        raise ModelError(f"A comparison takes {setting('methods')}, in the plural.")
    allowed = [
        "ols",
        "fe",
        *["op"] * bool(options.get("investment")),
        *["lp", "acf", "abito"] * bool(options.get("proxy")),
    ]
    names = allowed if methods is None else list(dict.fromkeys(as_list(methods)))
    titles = {name: method_named(name).title for name in names}
    if not names:
        raise ModelError(f"{setting('methods')} is empty. Name some, or leave it out.")
    fits, errors = {}, {}
    for name in names:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HeteroWarning)  # each is given once, below
            try:
                fits[name] = fit(frame, method=name, **options)
            except DataError as error:
                errors[name] = error
    if errors and (methods is not None or not fits):
        raise next(iter(errors.values()))
    refusals = [DataWarning(f"{titles[name]} is left out. {error}") for name, error in errors.items()]
    comparison = ProductionComparison(fits, refusals)
    warn_of(comparison.warnings)
    return comparison


def _cell(estimate: float, error: float, is_control: bool) -> str:
    decimals = text_tables.decimals_for(np.array([estimate if np.isnan(error) else 10 * error])) if is_control else 3
    return f"{estimate:z.{decimals}f}" if np.isnan(error) else text_tables.with_error(estimate, error, decimals)


class ProductionComparison:
    def __init__(self, fits: dict[str, ProductionFit], refusals: Sequence[HeteroWarning] = ()) -> None:
        self.fits = fits
        found = [*refusals, *(doubt for own in fits.values() for doubt in own.warnings)]
        self.warnings = list({str(doubt): doubt for doubt in found}.values())
        self._source = next(iter(fits.values()))._table

    @cached_property
    def table(self) -> pd.DataFrame:
        """The fits' coefficients, by method, and whether each converged."""
        tables = {
            name: own._stacked(own._coefficients(one).assign(converged=one.converged) for one in own._estimates)
            for name, own in self.fits.items()
        }
        return pd.concat(tables, names=["method"])

    @cached_property
    def firm_effects_test(self) -> pd.DataFrame:
        """By industry, the Wald test of ACF's estimates against Abito's instruments, which firm effects make fail.

        It needs both methods, and bootstrap draws of ACF. Where ACF is `weak`, its p value is a rough guide.
        """
        acf, abito, tests = self._by_label("acf"), self._by_label("abito"), {}
        if shared := acf.keys() & abito.keys():
            source = self.fits["acf"]
            with threadpool_limits(1):
                tests = {
                    own.label: wald_test(acf[own.label], own, source._tuning, source._resampling)
                    for own in source._table.by_industry()
                    if own.label in shared
                }
        tests = {label: test for label, test in tests.items() if test is not None}
        columns = ["statistic", "degrees", "p_value", "weak"]
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="industry"), columns)

    def _by_label(self, method: str) -> dict[object, Estimate]:
        return {own.label: own for own in self.fits[method]._estimates} if method in self.fits else {}

    def _lines(self) -> text_tables.TextRows:
        lines = [["", *self._source.terms, "returns to scale", "rows"]]
        for label in self._source.labels:
            found = [(own, self._by_label(name).get(label)) for name, own in self.fits.items()]
            if self._source.roles.industry is not None and any(one for _, one in found):
                lines.append([f"Industry {label}"])
            for own, one in found:
                if one is not None:
                    values = pd.concat([own._coefficients(one), own._returns(one)]).iloc[:, :2].itertuples()
                    cells = [_cell(value, error, term in self._source.roles.controls) for term, value, error in values]
                    lines.append([own._title(one.converged) + "†" * is_weak(one), *cells, f"{one.n_used:,}"])
        return lines

    def _footnote(self) -> str:
        count = next(iter(self.fits.values()))._resampling.count
        errors = f"In parentheses: standard errors from {count} bootstrap draws of firms." * bool(count)
        is_marked = any(is_weak(one) for own in self.fits.values() for one in own._estimates)
        errors += f" With effects of {listing(self._source.absorbed)}." * bool(self._source.absorbed)
        return (errors + " † Weakly identified." * is_marked).strip()

    @property
    def verdict(self) -> str:
        tests = self.firm_effects_test
        if tests.empty:
            return ""
        differ, lowest = tests["p_value"] < 0.05, tests["p_value"].min()
        if self._source.roles.industry is not None:
            text = f"Abito's instruments reject ACF, at the 5% level, in {differ.sum()} of {len(tests)} industries."
        else:
            text = f"Abito's instruments {'reject' if differ.all() else 'do not reject'} ACF (p = {lowest:.2g})."
        text += " Firm effects would cause that, as would a poor proxy." * bool(differ.any())
        return text + " ACF's weak instruments make this test a rough guide." * bool(tests["weak"].any())

    def summary(self) -> str:
        roots = with_rule([note for own in self.fits.values() for note in own._root_notes()])
        parts = [self.verdict, text_tables.aligned(self._lines()), "\n".join([self._footnote(), *roots]).strip()]
        return "\n\n".join(filter(None, parts))

    __repr__ = summary

    def to_markdown(self, title: str = "Production functions") -> str:
        return text_tables.markdown(self._lines(), title, self._footnote())

    def to_latex(self, title: str = "Production functions") -> str:
        return text_tables.latex(self._lines(), title, self._footnote())

    def quartiles(self, industry: object = None) -> pd.DataFrame:
        """By method and year, the median `tfp` of firms in each quartile of the first year's, among those in all years.

        Firms are ranked within their industry, and productivity is taken from its median in the first year.
        """
        tables = {name: starting_quartiles(own, industry) for name, own in self.fits.items()}
        return pd.concat(tables, names=["method"])

    def figure(self, industry: object = None) -> "Figure":
        """Of `quartiles`. Lines that stay apart are lasting differences between firms."""
        from hetero.production.figures import quartile_figure

        titles = {name: own._title(own.converged) for name, own in self.fits.items()}
        return quartile_figure(self.quartiles(industry).rename(titles, level="method"))


def starting_quartiles(fit: ProductionFit, industry: object) -> pd.DataFrame:
    table = fit._table
    rows = pd.DataFrame({"firm": table.firms, "industry": table.industries, "year": table.years})
    rows = rows.assign(tfp=fit.productivity["tfp"].to_numpy())[table.rows_of(industry)].dropna()
    balanced = rows.pivot(index=["industry", "firm"], columns="year", values="tfp").dropna()
    if len(balanced) < 8:
        raise DataError(
            f"The quartiles need 8 firms that are seen in every year, and there are {len(balanced)}. Keep fewer years."
        )
    first = balanced.iloc[:, 0].groupby("industry")
    quartile = np.ceil(4 * first.rank(pct=True)).astype(int).rename("quartile")
    return balanced.sub(first.transform("median"), axis=0).groupby(quartile).median().T
