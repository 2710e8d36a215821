"""The public `Fit`."""

import html
from dataclasses import dataclass, replace
from functools import cache, partial
from os import PathLike
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.caching import cached_property
from hetero.compute.threads import single_threaded_blas
from hetero.data.panel import Panel
from hetero.data.tables import Tables
from hetero.errors import ConvergenceWarning, HeteroWarning, IdentificationWarning, ModelError, suggestion, warn_of
from hetero.files.paths import user_path
from hetero.files.writing import prepare_file, write_text
from hetero.inference.influence import invert_curvature
from hetero.inference.population import Estimates
from hetero.markets.baseline import Baseline
from hetero.markets.habit.loyalty import is_long_run
from hetero.markets.market import Market, Markets
from hetero.markets.population import Population
from hetero.model.model import Model, demographic_formulas, habit_columns, inverts_shares
from hetero.notes import Note, as_note
from hetero.results import prediction
from hetero.results.answers import statistics, willingness
from hetero.results.answers.attributes import ids_are_positions
from hetero.results.answers.elasticities import PanelDemand
from hetero.results.answers.importances import importances
from hetero.results.answers.price_curve import PriceCurve
from hetero.results.answers.segments import segments
from hetero.results.answers.shares import simulated_shares, stated_shelf
from hetero.results.answers.spreads import split_spreads
from hetero.results.answers.targeting import target
from hetero.results.checks.check import Check, check
from hetero.results.contract import Findings, MethodInfo, TasteSpecification
from hetero.results.estimate_tables import estimate_tables, n_rule_rows
from hetero.results.fit_summary import Summary, clustered_note, shared_sources, tuning_paths
from hetero.results.fitted_markets import FittedMarkets
from hetero.results.fitted_population import behind_shared_points, fitted_population
from hetero.results.given_types import GIVEN_TYPES, findings_of_types
from hetero.results.marks import bias_footnotes, bias_mark
from hetero.results.own_tastes import OwnTastes
from hetero.results.projection import Projection
from hetero.results.response import LinearResponse, Response, SharedResponse
from hetero.results.second_step import SecondStep, without_p_values
from hetero.results.simulator.contents import simulator_contents
from hetero.results.simulator.page import simulator_page
from hetero.results.stored_form import write_fit
from hetero.results.tastes import Tastes

_ERROR_NOTES = {
    "hessian": "Standard errors come from the Hessian and any second step, and hold only if the model is right. "
    "They leave out which consumers were sampled.",
    "outer-product": "Standard errors follow Ma's recipe. They treat a consumer's choices as independent and leave "
    "out any second step's own error, so they are usually far too small.",
}
_MOST_DENSE = 50_000_000
_WILLINGNESS = ("ratio", "distribution", "consumers")
COVARIANCES = ("consumer", *_ERROR_NOTES)


class ChosenErrors(NamedTuple):
    """Other standard errors than the default."""

    estimates: Estimates
    note: str


@dataclass(frozen=True, eq=False, repr=False, init=False, kw_only=True)
class Fit:
    """One method's estimates on one panel. Every method's fit answers the same questions.

    An estimator's `fit`, `Fit.from_types` and `hetero.load` make these.

    Attributes
    ----------
    method : str
        The method's name.
    settings : dict
        The tuning values used, including those that were chosen automatically.
    tuning : DataFrame
        Every `value` that was tried for an `option` left open, its `score` by a `criterion`, and which was `chosen`.
    coefficients : DataFrame
        By term: the population's mean taste with its standard error and 95% interval, and the spread of tastes.
    parameters : DataFrame
        Any `rho` and scale, then the method's own parameters, such as group values or correlations, with their errors.
    log_likelihood : float
    simulation_error : float or None
        The standard deviation of `log_likelihood` over sets of draws, if consumers have draws of their own.
    objective : float
        What the method optimised. It cannot be compared between methods: use `score` on held-out choices.
    converged : bool
    seconds : float
    warnings : tuple of HeteroWarning
    notes : tuple of str
    second_step : SecondStep or None
        For a model with instruments: the mean utilities, and the tests of the instruments.

    Examples
    --------
    >>> import hetero
    >>> panel = hetero.datasets.soft_drinks()
    >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
    >>> fit.converged
    True
    >>> fit.coefficients["estimate"].round(1).to_dict()
    {'Intercept': -3.3, 'price': -1.7, 'store_brand': -1.6}
    """

    method: str
    settings: dict[str, Any]
    tuning: pd.DataFrame
    coefficients: pd.DataFrame
    parameters: pd.DataFrame
    log_likelihood: float
    simulation_error: float | None = None
    objective: float
    converged: bool
    seconds: float
    warnings: tuple[HeteroWarning, ...]
    notes: tuple[Note, ...]
    second_step: SecondStep | None
    _info: MethodInfo
    _specification: TasteSpecification
    _panel: Panel
    _tastes: Tastes
    _estimates: Estimates
    _tables: Tables  # what the estimator saw
    _response: Response | None  # of a fit to the likelihood
    _estimator: Any
    _selected: ChosenErrors | None = None

    def __init__(self, **fields: Any) -> None:
        """Not for users: an estimator's `fit`, `Fit.from_types` and `hetero.load` make fits."""
        vars(self).update(fields)

    @classmethod
    def from_types(cls, model: Model, panel: Panel, types: Any, posterior: Any = None, shares: Any = None) -> "Fit":
        """A fit from the types that another method found, with every answer that needs no standard error.

        Parameters
        ----------
        model : Model
            Without instruments. The types may differ only in its random terms.
        panel : Panel
            The choices behind the types.
        types : DataFrame
            A row for each type, and a column for each coefficient under its name in `coefficients`, in the data's
            units. With demographics, tastes are those at their mean, and each slope is the same for all types.
            So are the parameters of nests and of a scale, under their names in `parameters`, unless they are fixed.
        posterior : DataFrame or array, optional
            Consumers x types, with rows that sum to one. A frame is indexed by the consumers' ids, and an array is in
            the order of `panel.consumers`. By default it follows from the shares and the choices, by Bayes' rule.
        shares : Series or array, optional
            The types' shares of the population. By default a column `type_share` of `types`, or else the mean of
            `posterior`, or else equal.

        Returns
        -------
        Fit
            Its standard errors are NaN.

        Examples
        --------
        >>> import pandas as pd
        >>> import hetero
        >>> model = hetero.Model("1 + price", random="price", price="price")
        >>> types = pd.DataFrame({"Intercept": -3.0, "price": [-1.0, -3.0]})
        >>> fit = hetero.Fit.from_types(model, hetero.datasets.soft_drinks(), types, shares=[0.25, 0.75])
        >>> fit.coefficients.loc["price", ["estimate", "spread"]].round(2).tolist()
        [-2.5, 0.87]
        """
        with single_threaded_blas:
            findings = findings_of_types(model, panel, types, posterior, shares)
        fit = Fit._assemble("types", GIVEN_TYPES, findings, seconds=0.0, estimator=None)
        warn_of(fit.warnings)
        return fit

    @classmethod
    def _assemble(cls, method: str, info: MethodInfo, findings: Findings, seconds: float, estimator: object) -> Self:
        """Every new fit is made here."""
        encoding = findings.tastes.encoding
        tables = estimate_tables(encoding, findings.estimates)
        if findings.intervals is not None:
            tables["coefficients"][["lower", "upper"]] = findings.intervals[encoding.is_utility]
        notes = dict.fromkeys(map(as_note, [*findings.notes, *encoding.notes]))
        converged = not any(isinstance(doubt, ConvergenceWarning) for doubt in findings.warnings)
        second_step = findings.second_step
        if not converged and second_step is not None:
            second_step = without_p_values(second_step)
        return cls(
            method=method,
            settings=findings.settings,
            tuning=findings.tuning,
            coefficients=tables["coefficients"],
            parameters=tables["parameters"],
            log_likelihood=findings.log_likelihood,
            simulation_error=findings.simulation_error,
            objective=findings.objective,
            converged=converged,
            seconds=seconds,
            warnings=tuple(findings.warnings),
            notes=tuple(notes),
            second_step=second_step,
            _info=info,
            _specification=findings.specification,
            _panel=findings.panel,
            _tastes=findings.tastes,
            _estimates=findings.estimates,
            _tables=findings.tables,
            _response=findings.response,
            _estimator=estimator,
            **findings.extras,
        )

    @property
    def _ignores_random_terms(self) -> bool:
        return self._info.tastes == "common" and len(self._tastes.encoding.random) > 0

    @property
    def _has_doubtful_intervals(self) -> bool:
        if self._info.bias == "if tastes vary":
            return len(self._tastes.encoding.random) > 0
        return self._info.bias == "always"

    @cached_property
    def _has_positions(self) -> bool:
        """In place of products, as a conjoint study has."""
        return ids_are_positions(self._tastes.encoding, self._tables)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self._tastes.encoding.model

    @property
    def tastes(self) -> pd.DataFrame:
        """Consumers x terms: the posterior mean of each coefficient, demographics included."""
        tastes = self._tastes
        means, _ = tastes.posterior_moments()
        terms = list(tastes.encoding.utility_terms)
        return pd.DataFrame((means + tastes.shifts(self._panel._tables))[:, : len(terms)], tastes.consumers, terms)

    @property
    def types(self) -> pd.DataFrame:
        """The estimated distribution: each type's tastes at average demographics, and its `type_share`.

        Where consumers have draws of their own, these are a few of each one's, consumer by consumer. With nests, `rho`
        is a column too, and so is each slope of the log scale on a column of the occasions.
        """
        encoding = self._tastes.encoding
        tastes, shares, _ = self._tastes.listing()
        types = pd.DataFrame(tastes, columns=encoding.terms).loc[:, ~encoding.is_placeholder[: len(encoding.terms)]]
        types.insert(types.shape[1], "type_share", shares, allow_duplicates=True)
        return types.rename_axis("type")

    @property
    def posterior(self) -> pd.DataFrame:
        """Consumers x types: each consumer's weights, given their choices. A very large one is sparse."""
        weights = self._tastes.listing().posterior
        consumers = self._tastes.consumers
        if isinstance(weights, np.ndarray):
            frame = pd.DataFrame(weights.copy(), consumers)
        elif np.prod(weights.shape) <= _MOST_DENSE:
            frame = pd.DataFrame(weights.toarray(), consumers)
        else:
            frame = pd.DataFrame.sparse.from_spmatrix(weights, consumers).fillna(0.0)
        return frame.rename_axis(columns="type")

    @property
    def correlations(self) -> pd.DataFrame:
        """Of the random tastes, among consumers with the same demographics. NaN for a taste with no spread."""
        names = pd.Index(self._tastes.encoding.random_names, name="term")
        return pd.DataFrame(self._tastes.correlations(), names, names)

    @property
    def _shown_estimates(self) -> Estimates:
        return self._estimates if self._selected is None else self._selected.estimates

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates in `coefficients`."""
        encoding = self._tastes.encoding
        shown = np.flatnonzero(encoding.is_utility)
        scale = encoding.coefficient_scale[shown]
        names = self.coefficients.index
        covariance = self._shown_estimates.covariance[np.ix_(shown, shown)] / np.outer(scale, scale)
        errors = self.coefficients["std_error"].to_numpy()
        unknown = np.isinf(errors)
        fixed = errors == 0
        covariance[fixed], covariance[:, fixed] = 0.0, 0.0
        covariance[unknown], covariance[:, unknown] = np.nan, np.nan
        covariance[unknown, unknown] = np.inf
        return pd.DataFrame(covariance, names, names)

    def with_covariance(self, kind: str) -> "Fit":
        """The same estimates with other standard errors. Shares, elasticities and counterfactuals keep the default.

        Parameters
        ----------
        kind : {"consumer", "hessian", "outer-product"}
            Clustered by consumer, as in every fit by default; classical; or as in Ma (2021), appendix C.

        Returns
        -------
        Fit

        Notes
        -----
        Both other kinds leave out which consumers were sampled, and "outer-product" also any second step's own error.
        With a `share` column, "hessian" makes a random term's mean too certain under the grid and groups, and too
        uncertain under the mixtures.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> classical = fit.with_covariance("hessian")
        >>> bool((classical.coefficients["std_error"] < fit.coefficients["std_error"]).all())
        True
        """
        self._require_errors("give another kind")
        if not isinstance(self._response, LinearResponse):
            raise ModelError(
                f"Method '{self.method}' has one kind of standard errors. To cluster them, set the model's cluster."
            )
        if kind not in COVARIANCES:
            raise ModelError(f"There is no covariance '{kind}'. {suggestion(kind, COVARIANCES)}")
        estimates = self._estimates
        if kind == "consumer":
            return self._with_errors(None, "")
        if self.settings.get("jackknife"):
            raise ModelError(
                f"Covariance '{kind}' describes one fit, and the jackknife combines three. Use 'consumer'."
            )
        if kind == "hessian":
            covariance = estimates.from_parameters(estimates.linearised.inverse)
            if inverts_shares(self.model):
                covariance += estimates.from_shift(estimates.shift.covariance)
        else:
            with single_threaded_blas:
                information = self._response.outer_product()
            covariance = estimates.from_parameters(invert_curvature(information, self._response.free)[0])
        note = _ERROR_NOTES[kind]
        if shared := shared_sources(self.model):
            note += f" They also leave out the error from {shared}, which can be many times as large."
        return self._with_errors(covariance, note, is_clustered=False)

    def _require_errors(self, purpose: str) -> None:
        if self._info.errors == "none":
            raise ModelError(
                f"A fit from given types has no standard errors, so it cannot {purpose}. To get some, repeat your "
                "method on resamples of the consumers."
            )

    def _with_errors(self, covariance: Array | None, note: str, *, is_clustered: bool = True) -> "Fit":
        estimates = self._estimates
        if covariance is not None:
            estimates = estimates.with_covariance(covariance, is_clustered=is_clustered)
        tables: dict[str, Any] = estimate_tables(self._tastes.encoding, estimates)
        return replace(self, _selected=None if covariance is None else ChosenErrors(estimates, note), **tables)

    @property
    def significance(self) -> pd.DataFrame:
        """By term: `z` and the two-sided `p_value` of a mean of zero. NaN where the method supports no such test, and
        if the fit did not converge."""
        return statistics.significance(self._info, self.coefficients, self._estimates.degrees, self.converged)

    @property
    def statistics(self) -> pd.Series:
        """`log_likelihood`, `null_log_likelihood` (of constants alone), `n_parameters`, `aic`, `bic`, McFadden's
        `rho_squared` and the `hit_rate` of `predict`. NaN for each that the method does not support, and for `aic`
        and `bic` if the fit did not converge."""
        self._warn_unless_converged()
        hits = np.nan if np.isnan(self.log_likelihood) else statistics.hit_rate(self._tastes, self._tables)
        return pd.Series(self._likelihood_statistics | {"hit_rate": hits}, name=self.method)

    @cached_property
    def _likelihood_statistics(self) -> dict[str, float]:
        return statistics.likelihood_statistics(
            self._info, self._specification, self.log_likelihood, self._response, self.converged
        )

    @property
    def _spreads(self) -> pd.DataFrame:
        encoding = self._tastes.encoding
        random = encoding.random[:0] if self._ignores_random_terms else encoding.random
        is_sampled = self._selected is None and isinstance(self._response, LinearResponse)
        return split_spreads(encoding, self._tables, self._shown_estimates, random, is_sampled)

    def willingness_to_pay(self, kind: str = "ratio") -> pd.DataFrame:
        """For one unit of each term, in units of the price column.

        Where no mean exists, a warning says why, and consumers get their posterior median.

        Parameters
        ----------
        kind : {"ratio", "distribution", "consumers"}
            "ratio" is the mean taste over minus the mean price coefficient, with its standard error and 95% interval.
            A fit in willingness-to-pay space gives its own estimates of the mean and the spread instead.
            "distribution" is the population's mean and quantiles. "consumers" is each one's posterior mean.

        Returns
        -------
        DataFrame
            By term or, for "consumers", consumers x terms.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> fit.willingness_to_pay()["estimate"].round(1).to_dict()
        {'Intercept': -2.0, 'store_brand': -1.0}
        """
        if kind not in _WILLINGNESS:
            raise ModelError(f"There is no kind '{kind}' of willingness to pay. {suggestion(kind, _WILLINGNESS)}")
        self._warn_unless_converged()
        money = willingness.Money.of(self._tastes.encoding, self._tables)
        if kind == "ratio":
            return self._ratios(money)
        method_bounds = None if self._response is None else getattr(self._estimator, "bounds", None)
        price = willingness.PriceTaste.of(money, self._shape(money), self._tastes, method_bounds)
        sources = (self._info, self._tastes, self._tables, self._population, self._continuum)
        points = cache(partial(willingness.population_points, *sources))
        with single_threaded_blas:
            if kind == "distribution":
                return willingness.distribution(price, points, self._population.precision(self._tables.weights))
            first = points(0)
            assert first is not None
            return willingness.by_consumer(price, self._with_posteriors, first)

    @property
    def _with_posteriors(self) -> Population:
        return self._population

    def _ratios(self, money: willingness.Money) -> pd.DataFrame:
        if self.settings.get("space") == "wtp":
            return willingness.as_estimated(money, self.parameters, self._estimates.degrees)
        return willingness.ratio_of_means(money, self.coefficients, self.covariance, self._estimates.degrees)

    def _shape(self, money: willingness.Money) -> willingness.Shape:
        """Of the distribution of the price coefficient."""
        if self._specification.shapes.get(money.name) == "normal":
            return "normal"
        return "continuous" if self._info.tastes in ("grid", "continuum") else "discrete"

    def shares(
        self, products: Any, *, by: Any = None, intervals: bool = False, horizon: str = "short"
    ) -> pd.Series | pd.DataFrame:
        """The consumers' shares among any products, and of the outside good if the model has one.

        They are shares of decisions, however much each one buys.

        Parameters
        ----------
        products : DataFrame
            The model's attributes, with ids as the index or in a column `product`. A column `like` lets a new product
            borrow a fitted one's effect, and a column `xi` adds to utility. Nests need their column. Each consumer has
            their own scale, and an occasion's column of the scale is at its reference level unless the table has it.
        by : str or Series, optional
            A column of the consumers, or their labels. Each segment then gets its own shares.
        intervals : bool
            Whether each share gets a row with its standard error and 95% interval.
        horizon : {"short", "long"}
            With habit: whether each consumer's last purchase is held, or habits have settled at the prices.

        Returns
        -------
        Series or DataFrame
            By product, with a column for each segment if there are any.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> import pandas as pd
        >>> shelf = pd.DataFrame({"price": [1.5, 0.7], "store_brand": [0, 1]}, ["national", "own label"])
        >>> fit.shares(shelf).round(3).to_dict()
        {'national': 0.003, 'own label': 0.002, 'no purchase': 0.995}
        """
        if intervals:
            self._require_errors("give intervals")
        warn_of(self._population.warnings)
        with single_threaded_blas:
            return simulated_shares(
                self._population.at_horizon(horizon), self._tastes, self._tables, products, by, intervals
            )

    def price_curve(
        self, products: Any, product: object, *, costs: Any = 0.0, prices: Any = None, horizon: str = "short"
    ) -> pd.DataFrame:
        """One product's share and profit as its price moves, while the others stay as they are.

        Parameters
        ----------
        products : DataFrame
            As in `shares`.
        product : id
            Whose price moves.
        costs : float or mapping, default 0
            Its marginal cost. With a mapping by product, the profit is that of all those products.
        prices : list, optional
            Those to try. By default they span the fitted data's, and include the most profitable one in that range.
        horizon : {"short", "long"}
            As in `shares`.

        Returns
        -------
        DataFrame
            By price: the `share` and the `profit` per choice, each with its standard error and 95% interval, and
            whether that price `is_best`. If it was searched for, `best_lower` and `best_upper` are its own interval.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> import pandas as pd
        >>> shelf = pd.DataFrame({"price": [1.5, 0.7], "store_brand": [0, 1]}, ["national", "own label"])
        >>> curve = fit.price_curve(shelf, "national", costs=0.5)
        >>> round(float(curve["profit"].idxmax()), 2)
        1.1
        """
        warn_of(self._population.warnings)
        with single_threaded_blas:
            shelf = stated_shelf(self._population.at_horizon(horizon), self._tastes, self._tables, products, None)
            curve = PriceCurve(shelf, self._tastes.encoding, self._tables, product, costs)
            return curve.table(prices, self._info.errors != "none")

    def simulator(
        self,
        products: Any,
        path: str | PathLike[str],
        *,
        by: Any = None,
        title: str = "What if?",
        overwrite: bool = False,
    ) -> None:
        """Writes one HTML file in which anyone can edit the products, and see their shares and a price curve.

        It needs no Python or network. It holds tastes, and no consumers' ids or choices.

        Parameters
        ----------
        products : DataFrame
            Those that it starts with, as in `shares`.
        path : str or path
            Such as "simulator.html".
        by : str, Series or list, optional
            As in `shares`, or several of those. The reader can choose among all their segments.
        title : str
            The page's heading.
        overwrite : bool
            Whether it may replace a file.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> import pandas as pd
        >>> shelf = pd.DataFrame({"price": [1.5, 0.7], "store_brand": [0, 1]}, ["national", "own label"])
        >>> fit.simulator(shelf, "simulator.html", by="household_size")
        """
        path = prepare_file(user_path(path), overwrite)
        warn_of(self._population.warnings)
        with single_threaded_blas:
            contents = simulator_contents(self._population, self._tastes, self._tables, products, by)
        about = f"{self._info.title}, fitted to {self._extent}."
        write_text(path, simulator_page(contents, title, about, [*self._unconverged, *self.warnings]), overwrite)

    def importances(self, kind: str = "attributes", *, by: Any = None) -> pd.DataFrame:
        """How much each attribute matters to the consumers, and what each of its levels is worth.

        Parameters
        ----------
        kind : {"attributes", "levels"}
            "attributes" gives the `importance`: the consumers' mean of an attribute's range of utility, over the sum
            of all attributes' ranges. "levels" gives the mean `part_worth`, centred within each attribute.
        by : str or Series, optional
            As in `shares`.

        Returns
        -------
        DataFrame
            By attribute, or by attribute and level, with standard errors and 95% intervals.

        Notes
        -----
        A number counts as an attribute with its values as levels. Of more than eight values, five span the range.
        Dummies that exclude one another, or effects coding, count as one attribute. An interaction is part of each of
        its attributes, averaged over the products that were shown. A consumer's or an occasion's column, an opt-out, a
        position on the screen and `last()` are no attributes.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> fit.importances()["importance"].round(1).to_dict()
        {'price': 0.6, 'store_brand': 0.4}
        """
        warn_of(self._population.warnings)
        with single_threaded_blas:
            return importances(self._population, self._tastes.encoding, self._tables, kind, by)

    def segments(self) -> pd.DataFrame:
        """The fit's classes or groups side by side, from the largest: what they like, and who is in them.

        Returns
        -------
        DataFrame
            A column for each. The rows are its `size`, its mean `taste` for each term, the `importance` of each
            attribute, and under `consumers` the mean of each of their columns, or the share of each label.

        Examples
        --------
        >>> import hetero
        >>> model = hetero.Model("1 + price + store_brand", "1 + store_brand", price="price")
        >>> fit = hetero.HeckmanSinger(types=2, starts=2).fit(model, hetero.datasets.soft_drinks())
        >>> fit.segments().loc["size"].round(1).to_numpy().tolist()
        [[0.8, 0.2]]
        """
        self._warn_unless_converged()
        with single_threaded_blas:
            return segments(self._info, self._tastes, self._tables, self._population)

    def target(self, product: Any, discounts: Any, margin: float, *, demographics: str | None = None) -> pd.DataFrame:
        """The discount that earns the most from each consumer, over their whole posterior and their own occasions.

        The gains are the model's own forecast, which flatters its discounts. Only a trial can confirm them.

        Parameters
        ----------
        product : id, list or dict
            What the discount is for. A dict names levels of one column, as in `{"brand": "A"}`.
        discounts : list of float
            The amounts to choose among, in the money of the price column. No discount is always an option.
        margin : float
            What one unit earns without a discount.
        demographics : str, optional
            A formula of the consumers' columns, for a rule that knows only those. By default the model's.

        Returns
        -------
        DataFrame
            By consumer: the best `discount`, and its expected `gain` per occasion. The same follow for the best
            `blanket_` discount and, if there are demographics, for a `demographic_` one. Multiply by `occasions` and
            `weight` for a total.

        Examples
        --------
        >>> import hetero
        >>> model = hetero.Model("1 + price + store_brand", "1 + store_brand", price="price")
        >>> fit = hetero.HeckmanSinger(types=2, starts=2).fit(model, hetero.datasets.soft_drinks())
        >>> coupons = fit.target(1092026, [0.1, 0.2, 0.3], margin=0.9)
        >>> bool((coupons["gain"] >= coupons["blanket_gain"]).all())
        True
        """
        if np.isnan(self.log_likelihood):
            raise ModelError("Targeting needs a panel of consumers' choices, and this fit has only market shares.")
        self._warn_unless_converged()
        with single_threaded_blas:
            return target(self._tastes, self._tables, product, discounts, margin, demographics)

    def elasticities(
        self, attribute: str | None = None, *, group: str = "product", intervals: bool = False, horizon: str = "short"
    ) -> pd.DataFrame:
        """Of demand over the whole panel, to an attribute that rises by the same percentage on every occasion.

        Demand is in volume, if the panel counts the packs behind its decisions.

        Parameters
        ----------
        attribute : str, optional
            A numeric column that utility reads. By default the price.
        group : str
            A column, such as the brand, that pools the products.
        intervals : bool
            Whether each pair gets a row with its standard error and 95% interval.
        horizon : {"short", "long"}
            With habit: whether each consumer's last purchase is held, or habits have settled at the prices.

        Returns
        -------
        DataFrame
            Row j, column k: of j's demand to k's attribute.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> round(float(fit.elasticities(group="firm").loc[103, 103]), 1)
        -1.9
        """
        with single_threaded_blas:
            return self._panel_demand(attribute, group, intervals, horizon).elasticities(intervals)

    def diversion(
        self, attribute: str | None = None, *, group: str = "product", intervals: bool = False, horizon: str = "short"
    ) -> pd.DataFrame:
        """Where lost sales go over the whole panel, when an attribute changes by the same small amount everywhere.

        Sales are in volume, if the panel counts the packs behind its decisions.

        Parameters
        ----------
        attribute : str, optional
            A numeric column that utility reads. By default the price.
        group : str
            A column, such as the brand, that pools the products.
        intervals : bool
            Whether each pair gets a row with its standard error and 95% interval.
        horizon : {"short", "long"}
            With habit: whether each consumer's last purchase is held, or habits have settled at the prices.

        Returns
        -------
        DataFrame
            Row j, column k: the share that k gains of what j loses. The diagonal holds the outside good's share.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> round(float(fit.diversion(group="firm").loc[103].sum()), 6)
        1.0
        """
        with single_threaded_blas:
            return self._panel_demand(attribute, group, intervals, horizon).diversion(intervals)

    def _panel_demand(self, attribute: str | None, group: str, intervals: bool, horizon: str) -> PanelDemand:
        if intervals:
            self._require_errors("give intervals")
        warn_of(self._population.warnings, stacklevel=4)
        population = self._population.at_horizon(horizon)
        all_markets = partial(self._baseline, None, horizon, is_many=True, firm="firm", ownership=None, costs=None)
        return PanelDemand(population, self._tastes.encoding, self._tables, all_markets, attribute, group)

    def projection(self, demographics: str | None = None) -> pd.DataFrame:
        """The regression of `tastes` on demographics, with standard errors clustered by consumer.

        With short histories, slopes on demographics that the model left out are shrunk toward zero.

        Parameters
        ----------
        demographics : str, optional
            A formula of the consumers' columns. By default the model's.

        Returns
        -------
        DataFrame
            By term whose taste varies: the slopes, their errors, and the share of its variance that is `explained`.

        Notes
        -----
        `FixedGrid` overstates a taste's variance, and so understates the share that is explained.

        Examples
        --------
        >>> import hetero
        >>> model = hetero.Model("1 + price", demographics={"price": "household_size"})
        >>> fit = hetero.Logit().fit(model, hetero.datasets.soft_drinks())
        >>> fit.projection()["explained"].round(6).to_dict()
        {'price': 1.0}
        """
        if self._response is None:
            raise ModelError(f"Method '{self.method}' has its slopes on demographics among the coefficients.")
        formula = demographics or " + ".join(dict.fromkeys(demographic_formulas(self.model).values()))
        if not formula:
            raise ModelError("The model has no demographics. Name some, as in fit.projection('income + size').")
        self._warn_unless_converged()
        with single_threaded_blas:
            return Projection(self._tastes, self._tables, formula).table(self._response, self._estimates)

    def market(
        self, label: object, *, firm: str = "firm", ownership: Any = None, costs: Any = None, horizon: str = "short"
    ) -> Market:
        """One of the panel's markets. Its customers are the consumers who chose there, with their posteriors.

        In a long or wide table, where a market is one occasion, they are the whole panel.

        Parameters
        ----------
        label : object
            The market's id or, where occasions are numbered within consumers, `(consumer, occasion)`.
        firm : str
            The products' column of firm ids.
        ownership : DataFrame, optional
            Labelled by product: the weight that the seller of each row puts on the profit of each column. By default
            the firm ids give it.
        costs : str, float, mapping or Series, optional
            Marginal costs: a column's name, one for all, or by product. By default they are inferred from the prices.
        horizon : {"short", "long"}
            With habit: whether each consumer's last purchase is held, or habits have settled at the prices.

        Returns
        -------
        Market

        Notes
        -----
        A column of utility belongs to each customer if it never changes for a consumer, or for a consumer and product,
        as a distance does. With one occasion for each consumer, only the first kind is recognised. Any other column,
        and the price, belongs to the market. Under `ownership`, a merged firm holds the largest of its parts' stakes.

        In the short run, a customer brings their last purchase before that occasion. In a long or wide table, and up to
        their first purchase, they bring each state that they were seen in, as often. One who never bought has the
        long-run distribution for their tastes. Loyalty to an absent product is loyalty to nothing. The long run is
        about ten times slower if it has no closed form, as under nests with `last(brand)`.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> round(float(fit.market("2017-08-13").shares.sum()), 2)
        0.22
        """
        self._warn_unless_converged()
        return Market._of(self._baseline([label], horizon, firm=firm, ownership=ownership, costs=costs, is_many=False))

    def markets(
        self,
        labels: Any = None,
        *,
        firm: str = "firm",
        ownership: Any = None,
        costs: Any = None,
        horizon: str = "short",
    ) -> Markets:
        """Several of the panel's markets, for counterfactuals that are summed over them.

        Parameters
        ----------
        labels : list, optional
            By default all.
        firm : str
            The products' column of firm ids.
        ownership : DataFrame, optional
            Labelled by product: the weight that the seller of each row puts on the profit of each column. By default
            the firm ids give it.
        costs : str, float, mapping or Series, optional
            Marginal costs: a column's name, one for all, or by product. By default they are inferred from the prices.
        horizon : {"short", "long"}
            With habit: whether each consumer's last purchase is held, or habits have settled at the prices.

        Returns
        -------
        Markets
            It offers the changes that a `Market` does.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> fit.markets(["2017-08-13", "2017-08-20"])
        Markets(2 markets)
        """
        self._warn_unless_converged()
        return Markets._of(self._baseline(labels, horizon, firm=firm, ownership=ownership, costs=costs, is_many=True))

    def _baseline(self, labels: Any, horizon: str, *, is_many: bool, **options: Any) -> Baseline:
        if not is_long_run(horizon) or not habit_columns(self.model):
            return self._markets(labels, is_many=is_many, **options)
        population = self._population.at_horizon(horizon)
        return FittedMarkets(self._tastes, self._tables, population, labels, **options).baseline(is_many=is_many)

    def _markets(self, labels: Any, *, is_many: bool, **options: Any) -> Baseline:
        return FittedMarkets(self._tastes, self._tables, self._population, labels, **options).baseline(is_many=is_many)

    @cached_property
    def _population(self) -> Population:
        assert self._response is not None
        return fitted_population(self._response, self._estimates, self._continuum, self._unconverged)

    @cached_property
    def _continuum(self) -> OwnTastes | None:
        """The distribution that the types stand for, unless they are that distribution."""
        if isinstance(self._tastes, OwnTastes):
            return self._tastes
        if self._specification.normals is not None:
            assert isinstance(self._response, SharedResponse)
            return behind_shared_points(self._response, self._specification)
        return None

    @property
    def _unconverged(self) -> list[HeteroWarning]:
        message = f"The fit of '{self.method}' did not converge, so nothing computed from it is an estimate."
        return [] if self.converged else [ConvergenceWarning(message)]

    def _warn_unless_converged(self) -> None:
        warn_of(self._unconverged, stacklevel=4)

    def predict(self, panel: Panel) -> pd.DataFrame:
        """The probability of every alternative on every occasion.

        Consumers are matched by id. Known ones keep their posterior from estimation, and new ones get the population's
        distribution, as do all if either panel has no consumer ids. With instruments, a new market's effects come from
        its `share` column if the fit's did, and are otherwise forecast. Under a control function, a fitted market keeps
        its residuals, and a new one's come from its prices and instruments. With habit, each occasion follows the
        consumer's last purchase in the panel or, before there is one, their last fitted one before it begins.

        Parameters
        ----------
        panel : Panel
            It needs no choices.

        Returns
        -------
        DataFrame
            With the columns `consumer`, `market`, `product` and `probability`.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> fit.predict(panel).columns.tolist()
        ['consumer', 'market', 'product', 'probability']
        """
        self._warn_unless_converged()
        return prediction.probabilities(self._tastes, self._tables, panel)

    def score(self, panel: Panel, *, one_step_ahead: bool | None = None) -> float:
        """The mean log of `predict`'s probability per choice, with consumer weights. Higher is better.

        Parameters
        ----------
        panel : Panel
            Usually choices that the fit has not seen.
        one_step_ahead : bool, optional
            Whether each consumer's posterior also follows their earlier choices in this panel. A model with habit
            sees those anyway, and is always scored so. To compare another with it, give True to both.

        Returns
        -------
        float

        Examples
        --------
        >>> import hetero
        >>> earlier, later = hetero.datasets.soft_drinks().split(0.2)
        >>> round(hetero.Logit().fit(hetero.Model("1 + price"), earlier).score(later), 1)
        -1.1
        """
        self._warn_unless_converged()
        return prediction.score(self._tastes, self._tables, panel, one_step_ahead, self._response)

    def check(self) -> pd.DataFrame:
        """Simulates the fitted model on the panel's own occasions, and sets the data beside it.

        The statistics cover repeats and runs, switching, penetration, how often people buy, the response to prices,
        and shares over time and by group. If some fail, a warning names the likely causes and the options for them.

        Returns
        -------
        DataFrame
            By statistic: its `observed` value, its mean in the `simulated` panels, the limits `lower` and `upper`, and
            whether it `passes`. The limits carry the estimates' error, and a true model keeps to all of them together
            in at least 95% of panels. A large panel is checked on a random part of its consumers, which the frame's
            heading then counts.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate(1, seed=0, consumers=100, markets=10)
        >>> fit = hetero.HeckmanSinger(types=4).fit(simulation.model, simulation.panel)
        >>> bool(fit.check()["passes"].all())
        True
        """
        self._warn_unless_converged()
        found = self._check
        if found.advice:
            warn_of([IdentificationWarning(" ".join([f"The fit {found.outcome}.", *found.findings()]))])
        return found.table.copy()

    @cached_property
    def _check(self) -> Check:
        if np.isnan(self.log_likelihood):
            raise ModelError("A check needs a panel of consumers' choices, and this fit has only market shares.")
        with single_threaded_blas:
            return check(self._tastes, self._estimates, self._tables, self._info, self._response)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Writes a file that `hetero.load` opens. It holds the data too.

        Parameters
        ----------
        path : str or path
            Such as "fit.zip".
        overwrite : bool
            Whether it may replace a file.

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> fit.save("fit.zip")
        >>> hetero.load("fit.zip").method
        'logit'
        """
        write_fit(self, prepare_file(user_path(path), overwrite), overwrite)

    def summary(self, *, verbose: bool = False) -> str:
        """The fit as text that fits a screen.

        Parameters
        ----------
        verbose : bool
            Adds long tables, the method's standing caveats, and the path of its tuning.

        Returns
        -------
        str

        Examples
        --------
        >>> import hetero
        >>> panel = hetero.datasets.soft_drinks()
        >>> fit = hetero.Logit().fit(hetero.Model("1 + price + store_brand", price="price"), panel)
        >>> print(fit.summary())
        Logit: converged in ...
        Standard errors are clustered by consumer.
        """
        return self._summary.text(verbose)

    @property
    def _summary(self) -> Summary:
        title = self._info.title + bias_mark(self)
        if self.settings:
            title += f" ({', '.join(f'{name}={value}' for name, value in self.settings.items())})"
        value = self._value
        if self.simulation_error is not None:
            value += f" (simulation error {self.simulation_error:.2f})"
        if self._response is not None and self.objective != self.log_likelihood:
            value += f", objective {self.objective:,.3f}"
        remarks = [self._error_note, *bias_footnotes([self])]
        if not self.converged:
            remarks.insert(0, statistics.NO_OPTIMUM)
        if self.second_step is not None:
            remarks.append(str(self.second_step))
        estimates = self.coefficients[["estimate", "std_error"]]
        intervals = self.coefficients[["lower", "upper"]]
        return Summary(
            heading=[f"{title}: {self._status} in {self.seconds:.2f} s", f"{self._extent}, {value}"],
            statistics=self._likelihood_statistics,
            coefficients=pd.concat([estimates, self.significance, intervals, self._spreads], axis=1),
            parameters=self.parameters,
            n_rule_parameters=n_rule_rows(self._tastes.encoding),
            parameters_come_first=self._info.errors == "gmm",
            moments=None if self.second_step is None else self.second_step.moments,
            remarks=remarks,
            ignores_random_terms=self._ignores_random_terms,
            notes=self.notes,
            tuning_paths=self._tuning_paths,
            warnings=self.warnings,
        )

    @property
    def _extent(self) -> str:
        return f"{self._panel.n_consumers:,} consumers, {self._panel.n_choices:,} choices"

    @property
    def _value(self) -> str:
        return f"log likelihood {self.log_likelihood:,.3f}"

    @property
    def _tuning_paths(self) -> list[str]:
        return tuning_paths(self.tuning)

    @property
    def _error_note(self) -> str:
        if self._selected is not None:
            return self._selected.note
        if self._info.errors == "none":
            return "The types were given, so there are no standard errors."
        return clustered_note(self.model)

    @property
    def _status(self) -> str:
        return "converged" if self.converged else "NOT CONVERGED"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def __repr__(self) -> str:
        doubts = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return f"Fit({self.method}, {self._status}, {self._value}{doubts})"
