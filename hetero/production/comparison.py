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
    """Estimate a production function by several methods.

    Parameters
    ----------
    frame : table
        With one row for each firm and year.
    methods : sequence of str, optional
        Those of `fit`. By default, all that the columns allow but "abito-iteration".
    **options
        The other arguments of `fit`.

    Returns
    -------
    ProductionComparison
        The fits side by side.

    Examples
    --------
    >>> import hetero
    >>> firms = hetero.production.simulate(firms=300).frame
    >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital", proxy="materials")
    >>> comparison = hetero.production.compare(firms, ["ols", "acf"], **columns, bootstrap=0)
    >>> comparison.table["estimate"].xs("labour", level="term").round(1).to_dict()
    {'ols': 0.9, 'acf': 0.6}
    """
    if "method" in options:
        raise ModelError(f"A comparison takes {setting('methods')}, in the plural.")
    allowed = ["ols", "fe"]
    if options.get("investment"):
        allowed.append("op")
    if options.get("proxy"):
        allowed += ["lp", "acf", "abito"]
    names = allowed if methods is None else list(dict.fromkeys(as_list(methods)))
    titles = {name: method_named(name).title for name in names}
    if not names:
        raise ModelError(f"{setting('methods')} is empty. Name some, or leave it out.")
    fits = {}
    errors = {}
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
    """Several methods' production functions, as `hetero.production.compare` returns them.

    Attributes
    ----------
    fits : dict of str to ProductionFit
        By method.
    table : pandas.DataFrame
        Their coefficients.
    firm_effects_test : pandas.DataFrame
        The test of ACF against Abito.
    verdict : str
        That test in words.
    warnings : list of HeteroWarning
        The fits' doubts, each once, and the reason why any method was left out.

    Examples
    --------
    >>> import hetero
    >>> firms = hetero.production.simulate(firms=100).frame
    >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
    >>> list(hetero.production.compare(firms, **columns, bootstrap=0).fits)
    ['ols', 'fe']
    """

    def __init__(self, fits: dict[str, ProductionFit], refusals: Sequence[HeteroWarning] = ()) -> None:
        self.fits = fits
        found = [*refusals, *(doubt for fitted in fits.values() for doubt in fitted.warnings)]
        self.warnings = list({str(doubt): doubt for doubt in found}.values())
        self._source = next(iter(fits.values()))._table

    @cached_property
    def table(self) -> pd.DataFrame:
        """The fits' coefficients, by method, and whether each converged."""
        tables = {
            name: fitted._stacked(
                fitted._coefficients(estimate).assign(converged=estimate.converged) for estimate in fitted._estimates
            )
            for name, fitted in self.fits.items()
        }
        return pd.concat(tables, names=["method"])

    @cached_property
    def firm_effects_test(self) -> pd.DataFrame:
        """By industry, the Wald test of ACF's estimates against Abito's instruments, which firm effects make fail.

        It needs both methods, and bootstrap draws of ACF. Where ACF is `weak`, its p value is a rough guide.
        """
        acf = self._by_label("acf")
        abito = self._by_label("abito")
        tests = {}
        if shared := acf.keys() & abito.keys():
            source = self.fits["acf"]
            with threadpool_limits(1):
                tests = {
                    industry.label: wald_test(acf[industry.label], industry, source._tuning, source._resampling)
                    for industry in source._table.by_industry()
                    if industry.label in shared
                }
        tests = {label: test for label, test in tests.items() if test is not None}
        columns = ["statistic", "degrees", "p_value", "weak"]
        return pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="industry"), columns)

    def _by_label(self, method: str) -> dict[object, Estimate]:
        return {estimate.label: estimate for estimate in self.fits[method]._estimates} if method in self.fits else {}

    def _lines(self) -> text_tables.TextRows:
        lines = [["", *self._source.terms, "returns to scale", "rows"]]
        estimates = {name: self._by_label(name) for name in self.fits}
        for label in self._source.labels:
            methods = [name for name in self.fits if label in estimates[name]]
            if methods and self._source.roles.industry is not None:
                lines.append([f"Industry {label}"])
            lines += [self._line(self.fits[name], estimates[name][label]) for name in methods]
        return lines

    def _line(self, fitted: ProductionFit, estimate: Estimate) -> list[str]:
        table = pd.concat([fitted._coefficients(estimate), fitted._returns(estimate)])
        values = table[["estimate", "std_error"]].itertuples()
        cells = [_cell(value, error, term in self._source.roles.controls) for term, value, error in values]
        mark = "†" if is_weak(estimate) else ""
        return [fitted._title(estimate.converged) + mark, *cells, f"{estimate.n_used:,}"]

    def _footnote(self) -> str:
        sentences = []
        if count := next(iter(self.fits.values()))._resampling.count:
            sentences.append(f"In parentheses: standard errors from {count} bootstrap draws of firms.")
        if self._source.absorbed:
            sentences.append(f"With effects of {listing(self._source.absorbed)}.")
        if any(is_weak(estimate) for fitted in self.fits.values() for estimate in fitted._estimates):
            sentences.append("† Weakly identified.")
        return " ".join(sentences)

    @property
    def verdict(self) -> str:
        """`firm_effects_test` in words, or an empty text if there is no test."""
        tests = self.firm_effects_test
        if tests.empty:
            return ""
        differ = tests["p_value"] < 0.05
        lowest = tests["p_value"].min()
        if self._source.roles.industry is not None:
            text = f"Abito's instruments reject ACF, at the 5% level, in {differ.sum()} of {len(tests)} industries."
        else:
            text = f"Abito's instruments {'reject' if differ.all() else 'do not reject'} ACF (p = {lowest:.2g})."
        if differ.any():
            text += " Firm effects would cause that, as would a poor proxy."
        if tests["weak"].any():
            text += " ACF's weak instruments make this test a rough guide."
        return text

    def summary(self) -> str:
        """Lay out the verdict, the methods' estimates, and any other roots.

        Returns
        -------
        str
            The text that `print` shows.
        """
        roots = with_rule([note for fitted in self.fits.values() for note in fitted._root_notes()])
        parts = [self.verdict, text_tables.aligned(self._lines()), "\n".join([self._footnote(), *roots]).strip()]
        return "\n\n".join(filter(None, parts))

    __repr__ = summary

    def to_markdown(self, title: str = "Production functions") -> str:
        """Write the methods' estimates as a Markdown table.

        Parameters
        ----------
        title : str, default "Production functions"
            The heading.

        Returns
        -------
        str
            The heading, the table and its footnote.

        Examples
        --------
        >>> import hetero
        >>> firms = hetero.production.simulate(firms=100).frame
        >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
        >>> comparison = hetero.production.compare(firms, **columns, bootstrap=0)
        >>> comparison.to_markdown("Plants").splitlines()[0]
        '# Plants'
        """
        return text_tables.markdown(self._lines(), title, self._footnote())

    def to_latex(self, title: str = "Production functions") -> str:
        """Write the methods' estimates as a LaTeX table.

        Parameters
        ----------
        title : str, default "Production functions"
            The caption.

        Returns
        -------
        str
            A table environment that needs the booktabs and graphicx packages.

        Examples
        --------
        >>> import hetero
        >>> firms = hetero.production.simulate(firms=100).frame
        >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
        >>> comparison = hetero.production.compare(firms, **columns, bootstrap=0)
        >>> "caption{Plants}" in comparison.to_latex("Plants")
        True
        """
        return text_tables.latex(self._lines(), title, self._footnote())

    def quartiles(self, industry: object = None) -> pd.DataFrame:
        """Follow the firms in each quartile of the first year's productivity, among those seen in all years.

        Firms are ranked within their industry, and productivity is taken from its median in the first year.

        Parameters
        ----------
        industry : label, optional
            Only this industry's firms.

        Returns
        -------
        pandas.DataFrame
            The median `tfp` by method and year, with a column for each quartile.

        Examples
        --------
        >>> import hetero
        >>> firms = hetero.production.simulate(firms=100).frame
        >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
        >>> comparison = hetero.production.compare(firms, **columns, bootstrap=0)
        >>> comparison.quartiles().loc["fe", 1998].round(1).to_dict()
        {1: -0.3, 2: -0.1, 3: 0.1, 4: 0.3}
        """
        tables = {name: starting_quartiles(fitted, industry) for name, fitted in self.fits.items()}
        return pd.concat(tables, names=["method"])

    def figure(self, industry: object = None) -> "Figure":
        """Draw `quartiles`. Lines that stay apart are lasting differences between firms.

        Parameters
        ----------
        industry : label, optional
            Only this industry's firms.

        Returns
        -------
        matplotlib.figure.Figure
            With a plot for each method.

        Examples
        --------
        >>> import hetero
        >>> firms = hetero.production.simulate(firms=100).frame
        >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
        >>> figure = hetero.production.compare(firms, **columns, bootstrap=0).figure()
        >>> [axis.get_title() for axis in figure.axes]
        ['Least squares', 'Firm effects']
        """
        from hetero.production.figures import quartile_figure

        titles = {name: fitted._title(fitted.converged) for name, fitted in self.fits.items()}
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
