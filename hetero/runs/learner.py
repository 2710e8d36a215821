"""The public `Learner`: a classifier as a yardstick for how well the choices can be predicted."""

import inspect
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hetero.arrays import Array
from hetero.data.panel import Panel, tables_of
from hetero.data.states import has_order_of_time
from hetero.data.tables import Tables
from hetero.errors import ModelError, require_count
from hetero.model.model import Model, habit_columns
from hetero.model.spelling import as_read_by
from hetero.results.prediction import made_comparable
from hetero.runs.learner_features import Features, Offers

_SMALLEST = 1e-6  # of a probability, since trees can give a zero
_ENOUGH_TO_STOP = 200  # rows of each kind, of which a tenth tell when to stop


@dataclass(frozen=True)
class Learner:
    """A classifier on the model's attributes and each consumer's history. Its name is "boosting".

    It has no tastes, and so gives no elasticities or welfare. In `compare`, it shows how much of what can be predicted
    the other methods leave unexplained.

    Parameters
    ----------
    classifier : optional
        One of scikit-learn's with `predict_proba`, which tells for each alternative whether it is chosen. By default
        gradient-boosted trees that stop early.
    seed : int
        For the default classifier.

    Examples
    --------
    >>> import hetero
    >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
    >>> table = hetero.compare(simulation.model, simulation.panel, ["logit", hetero.Learner()]).table
    >>> table["score"].notna().to_dict()
    {'logit': True, 'boosting': True}
    """

    name: ClassVar[str] = "boosting"

    classifier: Any = None
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("seed", self.seed, least=0)
        is_classifier = hasattr(self.classifier, "predict_proba") and not isinstance(self.classifier, type)
        if self.classifier is not None and not is_classifier:
            raise ModelError(
                "classifier must be one of scikit-learn's with predict_proba, such as RandomForestClassifier(), not "
                f"{self.classifier!r}."
            )

    def fit(self, model: Model, panel: Panel) -> "LearnerFit":
        """Trains the classifier.

        Parameters
        ----------
        model : Model
            It names the columns. Which tastes are random does not matter.
        panel : Panel
            The consumers' choices.

        Returns
        -------
        object
            With `predict(panel)`, in the form of `Fit.predict`. It knows each consumer's fitted choices.

        Examples
        --------
        >>> import hetero
        >>> simulation = hetero.simulate(1, seed=0, consumers=50, markets=10)
        >>> earlier, later = simulation.panel.split(0.2)
        >>> hetero.Learner().fit(simulation.model, earlier).predict(later).columns.tolist()
        ['consumer', 'market', 'product', 'probability']
        """
        return LearnerFit(self, model, as_read_by(model, tables_of(panel)))

    def _trained(self, offers: Offers) -> Any:
        """An offer is a row for the times that it was chosen, and another for the times that it was not."""
        counts = np.concatenate([offers.chosen, offers.choices - offers.chosen])
        weights = counts * np.tile(offers.weights / offers.weights.mean(), 2)
        kept = np.flatnonzero(weights > 0)
        features = offers.features[kept % len(offers.chosen)]
        is_chosen = kept < len(offers.chosen)
        classifier = self._untrained(min(is_chosen.sum(), (~is_chosen).sum()))
        options = {} if (weights[kept] == 1).all() else {"sample_weight": weights[kept]}
        if options and "sample_weight" not in inspect.signature(classifier.fit).parameters:
            raise ModelError(
                f"The panel has weights or counts, and {type(classifier).__name__} takes no sample_weight. Use "
                "another classifier."
            )
        with threadpool_limits(1):  # OpenMP's threads wait for one another, a hundredfold if a core is busy
            return classifier.fit(features, is_chosen, **options)

    def _untrained(self, n_rarer: int) -> Any:
        from sklearn.base import clone
        from sklearn.ensemble import HistGradientBoostingClassifier

        if self.classifier is not None:
            return clone(self.classifier)
        stops = bool(n_rarer >= _ENOUGH_TO_STOP)
        return HistGradientBoostingClassifier(
            learning_rate=0.05,
            max_iter=500 if stops else 50,
            max_leaf_nodes=15,
            l2_regularization=10.0,
            early_stopping=stops,
            random_state=self.seed,
        )


class LearnerFit:
    """One classifier knows a consumer's history as a whole. Another also knows their latest purchases.

    The second serves where choices are scored one step ahead. Each is trained when it is first needed.
    """

    def __init__(self, learner: Learner, model: Model, tables: Tables) -> None:
        self._learner = learner
        self._model = model
        self._tables = tables
        self._features = Features(model, tables)
        self._classifiers: dict[bool, Any] = {}
        self._classifier(bool(habit_columns(model)) and has_order_of_time(tables))

    def _classifier(self, with_latest: bool) -> Any:
        if with_latest not in self._classifiers:
            self._classifiers[with_latest] = self._learner._trained(self._features.of_fitted(with_latest))
        return self._classifiers[with_latest]

    def predict(self, panel: Panel) -> pd.DataFrame:
        tables = as_read_by(self._model, tables_of(panel, needs_choices=False))
        offers = self._features.of_later(made_comparable(tables, self._tables, self._model), one_step_ahead=False)
        return tables.labelled(offers.records).assign(probability=self._probabilities(offers, False))

    def log_scores_ahead(self, tables: Tables) -> tuple[Array, Array]:
        """As `Tastes.log_scores`, for tables that follow the fitted ones. Each choice comes after all earlier ones."""
        offers = self._features.of_later(as_read_by(self._model, tables), one_step_ahead=True)
        counts = offers.weights * offers.chosen
        logs = counts * np.log(self._probabilities(offers, True))
        return np.bincount(offers.records.consumer, logs), np.bincount(offers.records.consumer, counts)

    def _probabilities(self, offers: Offers, with_latest: bool) -> Array:
        classifier = self._classifier(with_latest)
        with threadpool_limits(1):
            chances = np.maximum(classifier.predict_proba(offers.features)[:, 1], _SMALLEST)
        occasion = offers.records.occasion_numbers()
        return chances / np.bincount(occasion, chances)[occasion]
