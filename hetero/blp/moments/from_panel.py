"""The usual micro moments of a model's demographics, measured on a panel."""

from dataclasses import dataclass

import numpy as np

from hetero.arrays import Array
from hetero.blp.moments.expressions import Scene, times
from hetero.blp.moments.survey_predictions import with_gradient
from hetero.blp.moments.surveys import Moment, Survey, centred_product
from hetero.data.panel import Panel, tables_of
from hetero.data.tables import OUTSIDE, Tables
from hetero.errors import DataError, ModelError
from hetero.model.encoding import learn_encoding
from hetero.model.formula import parse
from hetero.model.formula_columns import evaluate
from hetero.model.habit import refuse_habit
from hetero.model.model import Model
from hetero.model.spelling import as_read_by


@dataclass(frozen=True)
class _Product:
    """A term of `utility` times a coded column of `demographics`. Either may be None, which stands for one."""

    utility: str
    term: str | None
    demographics: str
    trait: str | None

    @property
    def columns(self) -> tuple[str, ...]:
        return parse(self.demographics, "demographics").columns

    def factors(self, tables: Tables) -> tuple[Array, Array]:
        by_row = np.ones(len(tables.products))
        by_consumer = np.ones(len(tables.consumers))
        if self.term is not None:
            by_row = evaluate(self.utility, tables.products, "utility").select((self.term,))[:, 0]
        if self.trait is not None:
            by_consumer = evaluate(self.demographics, tables.consumers, "demographics").select((self.trait,))[:, 0]
        return by_row, by_consumer

    def on(self, scene: Scene) -> Array:
        by_row, by_consumer = self.factors(scene.tables)
        return (
            scene.of_products(by_row)
            if self.trait is None
            else times(scene.of_products(by_row), scene.of_agents(by_consumer))
        )


def from_panel(model: Model, panel: Panel) -> list[Moment]:
    """One moment for each of the model's slopes on a demographic, from the purchases of a market panel.

    It is the covariance of the term with the demographic or, for the intercept, buyers' mean demographic. Their
    sampling error is clustered by consumer.

    Parameters
    ----------
    model : Model
        With demographics.
    panel : Panel
        Of markets. The shares that the moments go with must include these markets.

    Returns
    -------
    list of Moment
        For `BLP(moments=...)`.

    Examples
    --------
    >>> import hetero
    >>> model = hetero.Model("1 + price", demographics="income")
    >>> [moment.name for moment in hetero.micro.from_panel(model, hetero.datasets.soft_drinks())]
    ['mean(income)', 'covariance(price, income)']
    """
    refuse_habit(model)
    tables = as_read_by(model, tables_of(panel))
    encoding = learn_encoding(model, tables, with_rule=False)[0]
    records = tables.records.take(tables.records.row != OUTSIDE)
    size = len(encoding.terms)
    traits = [(coded.formula, name) for coded in encoding.traits for name in coded.names]
    if not traits:
        raise ModelError("These moments identify the slopes on demographics, and the model has none. Add some.")
    weights = records.times * tables.weights[records.consumer]
    buyers = len(np.unique(records.consumer[weights > 0]))
    if buyers <= len(encoding.coefficient_term) - size:
        raise DataError(f"The panel's {buyers} buyers are too few for so many slopes on demographics. Use fewer.")
    weights /= weights.sum()
    survey = Survey(max(round(records.times.sum()), 1), weight="inside", markets=list(tables.markets), name="panel")
    moments = []
    for term, trait in zip(encoding.coefficient_term[size:], encoding.coefficient_trait[size:], strict=True):
        attribute = encoding.terms[term]
        formula, demographic = traits[trait - 1]
        pairs = [(attribute, demographic), (attribute, None), (None, demographic)]
        parts = [_Product(model.utility, first, formula, second) for first, second in pairs]
        by_row, by_consumer = parts[0].factors(tables)
        first = by_row[records.row]
        second = by_consumer[records.consumer]
        values = np.array([first * second, first, second])
        means = values @ weights
        if attribute == "Intercept":
            name = f"mean({demographic})"
            function = None
            parts = parts[-1:]  # the demographic alone
            value = means[-1]
            slopes = np.array([0.0, 0.0, 1.0])
        else:
            name = f"covariance({attribute}, {demographic})"
            function = centred_product
            value, slopes = with_gradient(centred_product, means, np.abs(values) @ weights)
        influence = np.bincount(records.consumer, weights * (slopes @ (values - means[:, None])), len(tables.weights))
        influence = influence[np.unique(records.consumer[weights > 0])] * np.sqrt(buyers / (buyers - 1))
        moments.append(Moment(name, survey, float(value), parts, function, _influence=influence))
    return moments
