"""Tables to predict that do not mean what the fit's did. Each message's remedy is followed."""

import pytest

import hetero
from hetero import DataError, Panel
from tests import surveys
from tests.surveys import IDS, MODEL, advised, panel_of

TRIPS = surveys.trips()


def saved_fit(model, panel):
    hetero.Logit().fit(model, panel).save("fit.zip")
    return hetero.load("fit.zip")


def test_a_column_that_the_fit_had_is_not_taken_for_zero():
    table = surveys.wide(TRIPS).drop(columns="fare.walk")
    fit, new = saved_fit(MODEL, Panel.from_wide(table, choice="choice")), table.drop(columns="choice")
    assert len(fit.predict(Panel.from_wide(new, alternatives=surveys.MODES))) == 900
    lacking = Panel.from_wide(new.drop(columns="comfort.car"), alternatives=surveys.MODES)
    saved = Panel.from_wide(table.drop(columns="comfort.car"), choice="choice")
    saved.save("panel.zip")
    for panel in (lacking, hetero.load("panel.zip")):
        with pytest.raises(DataError, match="'car' has no column for 'comfort'.*list the others in alternatives"):
            fit.predict(panel)


@pytest.mark.parametrize("outside", [False, True])
def test_the_opt_out_is_not_counted_twice(outside):
    frame = surveys.trips(modes=["bus", "car", "none"]).drop(columns="rank")
    panel = panel_of(frame, outside="none")
    fit, new = saved_fit(MODEL, panel), frame.drop(columns="chosen")
    with pytest.raises(DataError, match="has it as a product") as caught:
        fit.predict(Panel.from_long(new, **IDS, outside=outside))
    assert fit.predict(Panel.from_long(new, **IDS, **advised(caught.value, "outside"))).equals(fit.predict(panel))


def test_constants_need_the_products_ids():
    numbered = TRIPS.assign(mode=TRIPS["mode"].map({"bus": 1, "car": 2, "walk": 3}))
    fit, new = saved_fit(hetero.Model("fare + C(product)"), panel_of(numbered)), numbered[1:3]
    with pytest.raises(DataError, match="give the column of their ids with product"):
        fit.predict(Panel.from_long(new, occasion="trip"))
