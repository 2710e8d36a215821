"""The public `Report`."""

import platform
from collections.abc import Mapping
from dataclasses import replace
from html import escape
from importlib.metadata import version
from itertools import combinations
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from hetero.caching import cached_property
from hetero.comparison.candidates import labelled_models
from hetero.comparison.counterfactuals import MarketResults, Scenario, market_results
from hetero.comparison.prices import predictor_caveats
from hetero.comparison.result import Comparison, OneFit
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import single_threaded_blas
from hetero.errors import DataError, DataWarning, ModelError, warn_of
from hetero.files.column_names import name_in
from hetero.files.paths import user_path
from hetero.files.picture import Picture
from hetero.files.text_tables import TextRows, html
from hetero.files.writing import prepare_file, write_text
from hetero.report import counterfactuals, page, screen, taste_figures, text
from hetero.report.attributes import Attributes
from hetero.report.by_model import label_groups, table_parts
from hetero.report.check_figure import observed_against_simulated
from hetero.report.figures import held_out_gaps
from hetero.report.matrix_figures import correlation_map, elasticity_map
from hetero.report.summary import findings
from hetero.report.taste_ranges import one_fits_willingness_rows, taste_ranges, willingness_rows, willingness_table
from hetero.report.traces import traces
from hetero.results.bayes_fit import BayesFit
from hetero.results.fit import Fit
from hetero.results.fit_summary import TUNING_KEY
from hetero.results.projection import Projection
from hetero.runs.learner import LearnerFit
from hetero.runs.registry import real_name

_PACKAGES = ("hetero", "numpy", "scipy", "pandas", "numba", "scikit-learn", "formulaic", "pyhdfe")
_COMPARISON = "Comparison of methods"
_MOST_TERMS = 15
_MOST_JOINT = 3  # tastes, taken in pairs


def _lost_needed_fits(comparison: Comparison) -> bool:
    """Whether every fit that could have had elasticities failed or only predicts: no fault of what was asked for."""
    if any(fit.model.price for fit in comparison._full_fits.values()):
        return False
    return not comparison._full_fits or any(model.price for model in labelled_models(comparison._model).values())


class Report:
    """A comparison or a fit as one HTML page. It shows itself in a notebook, as do its `tables` and `figures`.

    Parameters
    ----------
    comparison : Comparison or Fit
        From `compare`, or one fit.
    scenarios : mapping, optional
        As in `Comparison.counterfactuals`.
    title : str, optional
        The page's heading.
    market : optional
        The id of the market for elasticities and scenarios, or "all". By default, elasticities are those of the whole
        panel, and scenarios those of the market with the most products.
    products : list, optional
        Whose elasticities are shown, by default the five largest.
    by : optional
        As in `Comparison.counterfactuals`.
    **options
        The further ones of `Comparison.counterfactuals`.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"])
    >>> hetero.Report(comparison, products=[1, 2]).tables["elasticities"].index.tolist()
    [('logit', 1), ('logit', 2)]
    """

    def __init__(
        self,
        comparison: Comparison | Fit,
        scenarios: Mapping[str, Scenario] | None = None,
        *,
        title: str = _COMPARISON,
        market: object | None = None,
        products: Any = None,
        by: Any = None,
        **options: Any,
    ) -> None:
        self._only_fit = comparison if isinstance(comparison, Fit) else None
        if isinstance(comparison, Fit):
            title = comparison._info.title if title == _COMPARISON else title
            comparison = OneFit.of(comparison)
        if not isinstance(comparison, Comparison):
            raise ModelError(f"A report needs a fit or the result of hetero.compare, not {type(comparison).__name__}.")
        self._comparison = comparison
        self._title = title
        self._command = ""
        self._markets: MarketResults | None = None
        self._no_elasticities = ""
        is_asked = bool(scenarios) or market is not None or products is not None
        try:
            self._markets = market_results(
                comparison._fitted, scenarios, market, products, by, whole=comparison._elasticities.matrices, **options
            )
        except (DataError, ModelError, MemoryError) as error:
            if is_asked and not _lost_needed_fits(comparison):
                raise
            self._no_elasticities = f"There are none. {error}"
        self._is_conjoint = any(fit._has_positions for fit in comparison._full_fits.values())
        self._shows_markets = is_asked or not self._is_conjoint
        new = self._markets.warnings if self._markets else []
        self._attributes = None
        if comparison._best is not None and (self._is_conjoint or self._only_fit is not None):
            self._attributes = Attributes(comparison._best, comparison._full_fits[comparison._best])
            new = [*new, *self._attributes.warnings]
        found = [*comparison.warnings, *new]
        of_panel = comparison._panel._tables.doubts  # some of which the fits repeat
        unsaid = [doubt for doubt in of_panel if not any(doubt in str(warning) for warning in found)]
        self._doubts = [*map(DataWarning, unsaid), *found]
        warn_of(new)

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those that apply of: sample_flow, comparison, coefficients, projection, willingness_to_pay, importances,
        part_worths, segments, elasticities and scenarios."""
        comparison = self._comparison
        levels = ["method", "converged"]
        fits = {(label, fit.converged): fit for label, fit in comparison._full_fits.items()}
        tables = {"sample_flow": comparison._panel.sample_flow, "comparison": comparison.table}
        if fits:
            tables["coefficients"] = pd.concat({key: fit.coefficients for key, fit in fits.items()}, names=levels)
        if fits and self._demographics:
            with single_threaded_blas:
                slopes = {
                    key: self._projection(fit).table(fit._response, fit._estimates)
                    for key, fit in fits.items()
                    if fit._response is not None
                }
            tables["projection"] = pd.concat(slopes, names=levels) if slopes else None
        tables["willingness_to_pay"] = self._willingness
        if self._attributes is not None:
            tables |= self._attributes.tables
        return {name: table for name, table in tables.items() if table is not None and len(table)} | self._market_tables

    @cached_property
    def _willingness(self) -> pd.DataFrame | None:
        return willingness_table(self._comparison._full_fits)

    @property
    def _market_tables(self) -> dict[str, pd.DataFrame]:
        if (markets := self._markets) is None:
            return {}
        converged = [self._comparison._full_fits[label].converged for label, _ in markets.elasticities.index]
        tables = {"elasticities": markets.elasticities.assign(converged=converged)}
        return tables if markets.scenarios is None else tables | {"scenarios": markets.scenarios}

    @cached_property
    def _demographics(self) -> list[str]:
        models = labelled_models(self._comparison._model).values()
        return taste_figures.numeric_demographics(models, self._comparison._panel)

    def _projection(self, fit: Fit) -> Projection:
        # The fit reads its model's spelling of a column, and the report's tables have one spelling for all models.
        consumers = fit._tables.consumers.copy()
        for name in self._demographics:
            consumers[name] = consumers[name_in(consumers, name)]
        tables = replace(fit._tables, consumers=consumers)
        return Projection(fit._tastes, tables, " + ".join(f"`{name}`" for name in self._demographics))

    @cached_property
    def figures(self) -> dict[str, Picture]:
        """Matplotlib figures: held_out, check, importances, part_worths, tastes, ranges, correlations, joint[a, b] for
        pairs of tastes, demographics[a], elasticities and traces[label]."""
        comparison = self._comparison
        fits = comparison._full_fits
        figures = {}
        if comparison.table["gap"].count() > 1:
            figures["held_out"] = held_out_gaps(comparison)
        if not fits:
            return figures
        if comparison._checked is not None:
            label, check = comparison._checked
            figures["check"] = observed_against_simulated(check.table, f"{real_name(label)} against the data")
        if self._attributes is not None:
            figures |= self._attributes.figures()
        figures["tastes"] = taste_figures.taste_distributions(fits)
        if len(terms := taste_figures.all_varying_terms(fits)) > taste_figures.MOST_TERMS:
            figures["ranges"] = taste_ranges(fits)
            terms = [term for term in terms if "[" not in term]
        terms = terms[:_MOST_JOINT]
        if (correlations := correlation_map(fits)) is not None:
            figures["correlations"] = correlations
        if self._markets is not None and self._markets.elasticities.size:
            title = counterfactuals.elasticity_title(self._markets)
            figures["elasticities"] = elasticity_map(self._markets.elasticities, fits, title)
        for pair in combinations(terms, 2):
            if any(set(pair) <= set(taste_figures.varying_terms(fit)) for fit in fits.values()):
                with_both = taste_figures.with_terms(fits, *pair)
                figures[f"joint[{', '.join(pair)}]"] = taste_figures.joint_tastes(with_both, *pair)
        for term in terms[:2] if self._demographics else []:
            bands = list(label_groups(comparison, taste_figures.with_terms(fits, term)).values())
            figures[f"demographics[{term}]"] = taste_figures.against_demographics(fits, term, self._demographics, bands)
        bayesian = {label: fit for label, fit in fits.items() if isinstance(fit, BayesFit)}
        return figures | {f"traces[{label}]": traces(label, fit) for label, fit in bayesian.items()}

    def _images(self, prefix: str, description: str) -> list[str]:
        return [
            page.image(figure, f"{description}: {name}")
            for name, figure in self.figures.items()
            if name.startswith(prefix)
        ]

    def _by_model(self, rows: TextRows) -> str:
        return "\n".join(map(html, table_parts(self._comparison, rows, real_name)))

    def _long(self, title: str, rows: TextRows) -> str:
        """A table of many terms is folded away."""
        table = self._by_model(rows) if self._only_fit is None else html(rows)
        terms = sum(len(row) == 1 for row in rows) or len(rows)
        return page.folded(title, table) if terms > _MOST_TERMS else page.paragraph(f"{title}:") + table

    def _with_status(self, rows: TextRows) -> TextRows:
        """With a last row that says which of the columns' fits did not converge, if there are any."""
        converged = [self._comparison._full_fits[label].converged for label in rows[0][1:]]
        if all(converged) or not rows[1:]:
            return rows
        heading = [["performance"]] if any(len(row) == 1 for row in rows) else []
        return [*rows, *heading, ["converged", *("yes" if is_converged else "NO" for is_converged in converged)]]

    def _payments(self) -> list[str]:
        if self._willingness is None or self._willingness.empty:
            return []
        if self._only_fit is None:
            rows = self._with_status(willingness_rows(self._willingness, text.shown_terms(self._comparison)))
        else:
            rows = one_fits_willingness_rows(self._willingness)
        remark = (
            "A dash for the mean says that it does not exist, because the price coefficient is normal or does not "
            "deter everyone. Those whom it does not deter would pay an unlimited amount to have a term, or to avoid it."
        )
        lacks_mean = self._willingness["mean"].isna().any()
        table = self._long("Among consumers, in units of price for one unit of each term", rows)
        if not rows[1:]:
            return []
        return [table, page.paragraph(remark)] if lacks_mean else [table]

    def _check(self) -> list[str]:
        if self._comparison._checked is None:
            return []
        label, check = self._comparison._checked
        parts = [page.paragraph(f"{real_name(label)}, simulated on the panel's own occasions, {check.outcome}.")]
        if findings := check.findings():
            parts.append(page.items(findings))
        parts += self._images("check", "Observed against simulated statistics")
        return [*parts, page.folded("The statistics and their limits", html(text.check_rows(check.table)))]

    def _data(self) -> list[str]:
        comparison = self._comparison
        flow = comparison._panel.sample_flow
        extent, *others = text.description(comparison._model, comparison._panel)
        if self._is_conjoint:
            extent = extent.replace(" products", " alternatives on a screen")
        if self._only_fit is not None and np.isnan(self._only_fit.log_likelihood):  # then it has no panel of choices
            extent = self._only_fit._extent
        parts = [page.items([extent, *others])]
        if flow is not None:
            counts = flow.astype(object).map(lambda count: "" if pd.isna(count) else f"{count:,}")
            heads = ["Purchase records", "Dropped", "Left", "Consumers"]
            if "free" in flow:
                heads.append("With free units")
            parts.append(html([heads, *counts.reset_index().to_numpy().tolist()]))
        return parts

    def _tastes(self) -> list[str]:
        parts = self._images("tastes", "Each method's distribution of each taste")
        parts += self._images("ranges", "The range of every taste")
        parts += self._images("correlations", "Correlations of the tastes")
        parts += self._images("joint", "Joint distribution of two tastes")
        parts += self._images("demographics", "Consumers' tastes against their demographics")
        fits = self._comparison._full_fits if self._demographics else {}
        shares = pd.DataFrame({label: self._projection(fit).explained for label, fit in fits.items()})
        if len(shares):
            rows: TextRows = [["", *shares.columns]]
            rows += [
                [str(term), *("-" if pd.isna(share) else f"{share:.0%}" for share in by_method)]
                for term, by_method in shares.iterrows()
            ]
            title = f"Share of each taste's variance explained by {' and '.join(self._demographics)}"
            parts.append(self._long(title, self._with_status(rows)))
        return parts

    def _market_sections(self) -> dict[str, list[str]]:
        markets = self._markets
        if not self._shows_markets:
            return {}
        if markets is None:
            return {"Elasticities": [page.paragraph(self._no_elasticities)]}
        rows = counterfactuals.elasticity_rows(markets.elasticities, self._comparison._full_fits)
        sections = {"Elasticities": self._images("elasticities", "Heat map")}
        sections["Elasticities"].append(page.folded(counterfactuals.elasticity_title(markets), html(rows)))
        sections["Elasticities"] += map(
            page.paragraph, markets.caveats + predictor_caveats(self._comparison._predictors)
        )
        if markets.scenarios is not None:
            remark = page.paragraph(f"Changes in {markets.place}. {counterfactuals.SCENARIO_REMARK}")
            sections["Scenarios"] = [remark, self._by_model(counterfactuals.scenario_rows(markets.scenarios))]
        return sections

    def _reproduction(self) -> list[str]:
        comparison = self._comparison
        lines = []
        if self._only_fit is None:
            lines.append(f"Seed {comparison._seed}; held-out share {comparison._holdout:g}; folds {comparison._folds}.")
        for label, fit in comparison.fits.items():
            estimator = fit._estimator if isinstance(fit, Fit) else None
            if isinstance(fit, LearnerFit):
                estimator = fit._learner
            lines.append(
                f"{label}: a method from outside hetero" if estimator is None else f"{label}: {estimator!r}"[:600]
            )
        lines += [f"Python {platform.python_version()}, " + ", ".join(f"{name} {version(name)}" for name in _PACKAGES)]
        if self._only_fit is None:
            lines.append(f"Seconds include standard errors but not compiling, on: {describe_machine()}.")
        command = [page.preformatted(self._command)] if self._command else []
        return [*command, page.items(lines)]

    def _findings(self) -> list[str]:
        found = findings(self._comparison, self._markets, self._doubts)
        if self._attributes is not None:
            found[-1:-1] = self._attributes.findings()  # before the count of warnings
        if (fit := self._only_fit) is None:
            return found
        if not fit.converged:  # in place of the verdict's remark that it is left out
            return [f"{fit._info.title} did NOT converge, so no figure here is an estimate.", *found[1:]]
        return [f"{fit._info.title} converged on {fit._extent}, with {fit._value}.", *found]

    def _methods(self) -> list[str]:
        if self._only_fit is not None:
            return []
        comparison = self._comparison
        estimates, _ = text.estimate_rows(comparison, text.shown_terms(comparison))
        overview = screen.overview_rows(comparison, None, with_labels=True)
        remarks = [" ".join(text.score_remarks(comparison)), *screen.footnotes(comparison, overview + estimates)]
        return [
            html(overview),
            *map(page.paragraph, filter(None, remarks)),
            *self._images("held_out", "Each method's gap to the best score"),
        ]

    def _estimates(self) -> list[str]:
        comparison = self._comparison
        if (fit := self._only_fit) is not None:
            rows = text.fit_rows(fit)
            remarks = [fit._error_note, *screen.footnotes(comparison, rows)]
            if references := fit._tastes.encoding.references:
                remarks.append(f"Levels are measured from {'; '.join(map(text.readable, references))}.")
            return [html(rows), page.paragraph(" ".join(remarks))]
        caveats = [page.paragraph(caveat) for caveat in predictor_caveats(comparison._predictors)]
        if comparison._predictors and not comparison._full_fits:
            return caveats
        estimates, remarks = text.estimate_rows(comparison, text.shown_terms(comparison))
        # Under a heading, since a model's part of the table may lack the term above it.
        status = [text.header_row(comparison), *estimates, ["performance"], text.convergence_row(comparison.table)]
        table = self._long("Means and random spreads, on the whole panel", status)
        return [table, page.paragraph(" ".join(remarks)), *caveats]

    def _attribute_sections(self) -> dict[str, list[str]]:
        if self._attributes is None:
            return {}
        images = [*self._images("importances", "Importances"), *self._images("part_worths", "Part-worths")]
        return {"Attributes": self._attributes.parts(images), "Segments": self._attributes.segment_parts()}

    def _html(self) -> str:
        comparison = self._comparison
        paths = [f"{label}: {path}" for label, fit in comparison._full_fits.items() for path in fit._tuning_paths]
        sections = {
            "Summary": [page.items(self._findings())],
            "Methods": self._methods(),
            **self._attribute_sections(),
            "Check": self._check(),
            "Data": self._data(),
            "Estimates": self._estimates(),
            "Tastes": self._tastes(),
            "Willingness to pay": self._payments(),
            **self._market_sections(),
            "Chains": self._images("traces", "The paths of the chains"),
            "Tuning": [page.paragraph(TUNING_KEY), page.items(paths)] if paths else [],
            "Warnings": [page.items(self._doubts, "warnings") if self._doubts else page.paragraph("None.")],
            "Notes": [page.items(notes)] if (notes := text.method_remarks(comparison._full_fits)) else [],
            "To reproduce": self._reproduction(),
        }
        return page.document(self._title, sections)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the page.

        Parameters
        ----------
        path : str or path
            Such as report.html.
        overwrite : bool
            Whether to replace a file that exists.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
        >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"])
        >>> hetero.Report(comparison).save("report.html")
        """
        write_text(prepare_file(user_path(path), overwrite), self._html(), overwrite)

    def _repr_html_(self) -> str:
        """In a frame, so that the page's style stays out of the notebook."""
        return f'<iframe sandbox srcdoc="{escape(self._html())}" style="width:100%;height:80vh;border:0"></iframe>'

    def __repr__(self) -> str:
        return "\n".join(map(text.paragraph, self._findings()))
