"""What a comparison finds: its table, its verdict, and every method's answers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hetero.caching import cached_property
from hetero.comparison.candidates import Models, labelled_models, model_of
from hetero.comparison.counterfactuals import Scenario, elasticity_table, scenario_table
from hetero.comparison.prices import have_habit, predictor_caveats, price_caveats
from hetero.comparison.scores import PREFIXES, STATISTICS, Scored, gaps_to_best
from hetero.comparison.splits import Question
from hetero.comparison.verdict import Elasticities, check_remark, one_step_remark, usable, verdict
from hetero.data.panel import Panel
from hetero.errors import DataError, HeteroWarning, ModelError, listing, warn_of
from hetero.files.text_tables import NO_MATHEMATICS
from hetero.results.checks.check import Check
from hetero.results.fit import Fit
from hetero.runs.learner import LearnerFit
from hetero.runs.methods import Predictor

ONE_STEP_AHEAD = "one_step_ahead"
_STATUS = ["converged", "seconds", "warnings", "error"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison:
    """Several methods on one panel, as `compare` returns them.

    Attributes
    ----------
    table : pandas.DataFrame
        One row per method: held-out `score`, its `gap` to the best with `gap_std_error`, `converged`, `seconds`, any
        `error`, the number of `warnings`, and `mean[term]`, `spread[term]` and their standard errors. With `folds`,
        `new_score`, `new_gap` and `new_gap_std_error` are those of new consumers. With several models, a row's label is
        "model/method". A term that a model lacks is NaN, as are all terms of a method that only predicts.
        A column `one_step_ahead` is there if the scores are.
    fits : dict
        By label, what each method returned for the whole panel: a `Fit`, or another object with `predict`. A method
        that failed has none.
    warnings : tuple of HeteroWarning
        Those of all methods, under their labels.
    held_out_choices : float
        How many of known consumers' choices were scored.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"])
    >>> list(comparison.fits), comparison.held_out_choices
    (['logit'], 100)
    """

    table: pd.DataFrame
    fits: dict[str, Any]
    warnings: tuple[HeteroWarning, ...]
    held_out_choices: float
    _model: Models
    _panel: Panel
    _seed: int
    _holdout: float
    _folds: int
    _interrupted: bool
    _one_step_ahead: bool

    @property
    def verdict(self) -> str:
        """Which methods predict best, whether elasticities differ, and whether the best fit passes its `check`."""
        return "\n".join(self._verdict)

    @cached_property
    def _verdict(self) -> list[str]:
        # A cross-section's scores are copies of those of new consumers.
        table = self.table if self.held_out_choices else self.table.drop(columns=list(STATISTICS))
        models = labelled_models(self._model)
        model_by_row = {label: models[model_of(label, self._model)] for label in self.fits}
        found = verdict(table, model_by_row, self._full_fits, self._panel._tables.weights, self._elasticities)
        if self._elasticities.matrices and have_habit(self._full_fits):
            found.append("The verdict and the table of methods give short-run elasticities, with last purchases held.")
        if self._checked is not None:
            found.append(check_remark(*self._checked))
        if self._one_step_ahead:
            # A `Learner` does learn from the held-out choices.
            without_history = [label for label in self._predictors if not isinstance(self.fits[label], LearnerFit)]
            found.append(one_step_remark(without_history))
        return found

    @property
    def _best(self) -> str | None:
        """The label of the fit with tastes that predicts best."""
        scores = usable(self.table).filter(items=list(self._full_fits), axis=0)["score"].dropna()
        return None if scores.empty else str(scores.idxmax())

    @cached_property
    def _checked(self) -> tuple[str, Check] | None:
        """That label, and its fit's check. None if it allows none."""
        if (label := self._best) is None:
            return None
        try:
            return label, self._full_fits[label]._check
        except (DataError, ModelError):
            return None

    @property
    def _full_fits(self) -> dict[str, Fit]:
        """Those that have tastes, and so answer more than `predict`."""
        return {label: fit for label, fit in self.fits.items() if isinstance(fit, Fit)}

    @property
    def _predictors(self) -> list[str]:
        """The labels of the others."""
        return [label for label, fit in self.fits.items() if not isinstance(fit, Fit)]

    @cached_property
    def _elasticities(self) -> Elasticities:
        return Elasticities.of(self._full_fits)

    @property
    def _scores(self) -> list[str]:
        names = [prefix + name for prefix in PREFIXES.values() for name in STATISTICS]
        return [name for name in (*names, ONE_STEP_AHEAD) if name in self.table]

    def elasticities(
        self, market: object | None = None, products: Any = None, *, horizon: str = "short"
    ) -> pd.DataFrame:
        """Each method's price elasticities.

        Models that name no price and methods that only predict are left out with a warning, here and in
        `counterfactuals`.

        Parameters
        ----------
        market : optional
            A market's id. By default the elasticities are over the whole panel.
        products : list, optional
            By default the five largest.
        horizon : {"short", "long"}
            As in `Fit.elasticities`.

        Returns
        -------
        pandas.DataFrame
            By method and product: the elasticity of its demand to the price of each column's product.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
        >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"])
        >>> comparison.elasticities(products=[1, 2]).shape
        (2, 2)
        """
        table = elasticity_table(self._fitted, market, products, horizon)
        warn_of(map(HeteroWarning, price_caveats(self._full_fits) + predictor_caveats(self._predictors)))
        return table

    def counterfactuals(
        self,
        scenarios: Mapping[str, Scenario],
        markets: Any = None,
        *,
        by: Any = None,
        intervals: bool = True,
        **options: Any,
    ) -> pd.DataFrame:
        """The same scenarios under every method.

        Parameters
        ----------
        scenarios : mapping
            By name: a function such as `lambda market: market.merge(["A", "B"])`, or steps as in a study file.
        markets : list, optional
            Their ids, as in `Fit.markets`. By default all.
        by : optional
            Segments of consumers, as in `Outcome.table`.
        intervals : bool
            Whether to give standard errors and intervals.
        **options
            Those of `Fit.markets`, such as `horizon`, and `between` of `Outcome.table`.

        Returns
        -------
        pandas.DataFrame
            `Outcome.table` for every scenario and method, with `converged`, the number of `warnings` and any `error`.
            If a model has habit, a column gives the `horizon`.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate("endogenous", seed=0, markets=20, products=6)
        >>> comparison = hetero.compare(simulation.model, simulation.panel, ["logit"], holdout=0)
        >>> changes = comparison.counterfactuals({"merger": {"merge": [1, 2]}}, markets=[1])
        >>> bool(changes.loc[("merger", "logit", "profit"), "change"] > 0)
        True
        """
        table, doubts = scenario_table(self._fitted, scenarios, markets, by, intervals, **options)
        warn_of([*doubts, *map(HeteroWarning, predictor_caveats(self._predictors))])
        return table

    @property
    def _fitted(self) -> dict[str, Fit]:
        if not self.fits:
            raise ModelError("Every method failed, so there is no fit to compute from. See the table's column 'error'.")
        if not self._full_fits:
            raise ModelError(
                f"No method has tastes to compute from, since {listing(self._predictors)} can only predict. To give a "
                "method tastes, let its fit return Fit.from_types(...)."
            )
        return self._full_fits

    def __repr__(self) -> str:
        return self.table[self._scores + _STATUS].to_string()

    def _repr_html_(self) -> str:
        return self.table[self._scores + _STATUS].to_html(classes=NO_MATHEMATICS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OneFit(Comparison):
    """A fit that is compared with nothing, in the form that a report reads."""

    @classmethod
    def of(cls, fit: Fit) -> "OneFit":
        record = MethodRecord(fit, fit.seconds, converged=fit.converged, warnings=list(fit.warnings))
        return cls(
            table=table_of({fit.method: record}, ["known"]),
            fits={fit.method: fit},
            warnings=fit.warnings,
            held_out_choices=0,
            _model=fit.model,
            _panel=fit._panel,
            _seed=0,
            _holdout=0.0,
            _folds=1,
            _interrupted=False,
            _one_step_ahead=False,
        )

    @property
    def _best(self) -> str | None:
        return next(iter(usable(self.table).index), None)


@dataclass
class MethodRecord:
    """What is known so far of one row of the table."""

    fit: Predictor | None = None  # to the whole panel
    seconds: float = np.nan
    scores: dict[Question, Scored] = field(default_factory=dict)  # of all the panel's consumers
    converged: bool = False
    error: str = ""
    warnings: list[HeteroWarning] = field(default_factory=list)


def table_of(records: dict[str, MethodRecord], questions: list[Question]) -> pd.DataFrame:
    converged = {label: record.converged for label, record in records.items()}
    rows: dict[str, dict[str, object]] = {label: {} for label in records}
    for question in questions:
        scores = {label: record.scores[question] for label, record in records.items() if question in record.scores}
        statistics = gaps_to_best(scores, converged)
        columns = [PREFIXES[question] + name for name in STATISTICS]
        for label, row in rows.items():
            row.update(zip(columns, statistics.get(label, [np.nan] * len(columns)), strict=True))
    for label, record in records.items():
        row = rows[label]
        row |= {"converged": record.converged, "seconds": record.seconds, "error": record.error}
        row |= {"warnings": len(record.warnings)}
        if isinstance(record.fit, Fit):
            for term, taste in record.fit.coefficients.iterrows():
                row |= {f"mean[{term}]": taste["estimate"], f"mean_std_error[{term}]": taste["std_error"]}
                row |= {f"spread[{term}]": taste["spread"], f"spread_std_error[{term}]": taste["spread_std_error"]}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
