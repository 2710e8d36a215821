import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.helpers import MODEL

TERMS = ["price", "size", "tuna"]


@pytest.mark.parametrize("estimator", helpers.small_estimators(), ids=helpers.by_name)
def test_predictions_for_known_and_new_consumers(estimator):
    fit = estimator.fit(MODEL, helpers.market_panel(consumers=30))
    later = helpers.market_panel(seed=1, consumers=36, markets=3)
    choices, types = later.choices, fit.types
    weights = fit.posterior.reindex(choices["consumer"]).fillna(types["type_share"]).to_numpy()
    by_type = np.exp(helpers.record_log_probabilities(later, TERMS, lambda _: types[TERMS].to_numpy()))
    expected = (weights * by_type).sum(axis=1)

    predicted = fit.predict(later)
    assert_allclose(predicted.groupby(["consumer", "market"])["probability"].sum(), 1)
    assert_allclose(choices.merge(predicted, how="left")["probability"], expected, rtol=1e-10)
    counts = choices.merge(later.consumers, how="left").eval("count * weight")
    assert fit.score(later) == pytest.approx(np.average(np.log(expected), weights=counts))


def test_prediction_keeps_the_fitted_coding_of_levels_and_demographics():
    offers, choices, people = helpers.market_tables(outside=False, tidy=True)
    model = hetero.Model("price + C(product)", demographics={"price": "income"})
    fit = hetero.Logit().fit(model, hetero.Panel.from_markets(offers, choices, people))
    remaining = offers.query("market == 'w0' and product != 'p0'")
    one = pd.DataFrame({"consumer": ["h3"], "market": "w0", "product": "p1"})
    predicted = fit.predict(hetero.Panel.from_markets(remaining, one, people.query("consumer == 'h3'")))
    tastes = fit.tastes.loc["h3"]
    odds = np.exp(tastes["price"] * remaining["price"].to_numpy() + tastes.iloc[1:].to_numpy())
    assert_allclose(predicted["probability"], odds / odds.sum())

    with pytest.raises(hetero.DataError, match=r"'C\(product\)\[p9\]'.*was not in the data"):
        fit.predict(hetero.Panel.from_markets(remaining.replace("p2", "p9"), one, people.query("consumer == 'h3'")))
    with pytest.raises(hetero.DataError, match="outside good"):
        fit.score(helpers.market_panel(outside=True))


def test_changing_a_returned_frame_does_not_change_the_fit():
    panel = helpers.market_panel()
    fit = hetero.HeckmanSinger(types=2, starts=1).fit(MODEL, panel)
    before = fit.score(panel)
    for frame in (fit.posterior, fit.types, fit.tastes):
        frame.iloc[:] = 0.5
    assert fit.score(panel) == before


def test_ids_and_levels_that_turn_into_floats_still_match():
    offers, choices, _ = helpers.market_tables(tidy=True)
    choices["consumer"] = choices["consumer"].str[1:]
    panel = hetero.Panel.from_markets(offers, choices, outside="none")
    fit = hetero.HeckmanSinger(types=2, starts=1).fit(hetero.Model("price + C(tuna)", "price"), panel)
    floats = hetero.Panel.from_markets(
        offers.astype({"tuna": float}), choices.astype({"consumer": float}), outside="none"
    )
    assert fit.score(floats) == pytest.approx(fit.score(panel))
    with pytest.raises(hetero.DataError, match="must be a hetero.Panel"):
        fit.predict(choices)
