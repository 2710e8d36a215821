"""Long tables as surveys produce them. Each message's remedy is followed."""

import unicodedata

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hetero
from hetero import DataError, DataWarning, Panel
from tests import surveys
from tests.helpers import FEW_CONSUMERS, FEW_POINTS, UNIFORM_PRIOR, by_name, expecting, small_estimators
from tests.surveys import IDS, MODEL, advised, estimates, logit, panel_of

TRIPS = surveys.trips()
TERMS = ["fare", "comfort"]
PLAIN = logit(TRIPS, TERMS)[0]
OPT_OUT = surveys.trips(modes=["bus", "car", "none"]).assign(inside=lambda own: own["mode"] != "none")
WITH_INTERCEPT = hetero.Model("1 + fare + comfort"), logit(OPT_OUT, ["inside", *TERMS])[0]


def refusal(work, *arguments, match, **options):
    with pytest.raises((DataError, hetero.ModelError), match=match) as caught:
        work(*arguments, **options)
    return caught.value


@pytest.mark.parametrize("product", ["mode", None])
def test_a_cross_section_needs_no_ids(product):
    panel = panel_of(TRIPS.sample(frac=1, random_state=0), consumer=None, product=product)
    assert (panel.n_consumers, "income" in panel.consumers) == (300, True)
    assert estimates(panel) == PLAIN


@pytest.mark.parametrize("product", ["mode", None])
def test_occasions_that_restart_ask_for_the_consumer(product):
    frame = TRIPS.assign(trip=TRIPS["trip"] % 5)
    refusal(panel_of, frame, consumer=None, product=product, match="restarts for each person.*with consumer")
    assert estimates(panel_of(frame, product=product)) == PLAIN


@pytest.mark.parametrize("blank", [0.0, np.nan])
@pytest.mark.parametrize("label", ["none", 4])
def test_an_opt_out_row(blank, label):
    frame = OPT_OUT.assign(mode=OPT_OUT["mode"].map({"bus": 1, "car": 2, "none": 4}) if label == 4 else OPT_OUT["mode"])
    frame.loc[~frame["inside"], [*TERMS, "income"]] = blank
    panel = panel_of(frame.drop(columns="rank"), outside=label)
    assert (panel.outside, panel.products["product"].nunique(), "income" in panel.consumers) == (label, 2, True)
    assert estimates(panel, WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]


@pytest.mark.parametrize("label", ["none", "stay home"])
def test_a_second_outside_good_is_warned_of_by_the_panel_and_the_fit(label):
    frame = OPT_OUT.drop(columns="rank").replace({"mode": {"none": label}})
    with pytest.warns(DataWarning, match="Nobody chose the outside good") as caught:
        panel = panel_of(frame, outside=True)
    with expecting("Nobody chose the outside good"):
        assert str(caught[0].message) in map(str, hetero.Logit().fit(MODEL, panel).warnings)
    remedy = advised(caught[0].message, "outside")
    assert estimates(panel_of(frame, **remedy), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]


def test_no_real_product_is_advised_as_the_outside_good():
    with pytest.warns(DataWarning, match="leave outside unset"):
        panel_of(TRIPS, outside=True)
    frame = TRIPS.assign(fare=TRIPS["fare"].mask(TRIPS["mode"] == "walk"))
    error = refusal(estimates, panel_of(frame), match="'fare' has no value in row 2.*'walk' never has one.*fill in 0")
    assert "outside" not in str(error)
    assert estimates(panel_of(frame.fillna(0))) == logit(frame.fillna(0), TERMS)[0]


def test_a_blank_opt_out_is_pointed_to():
    frame = OPT_OUT.drop(columns="rank").assign(fare=OPT_OUT["fare"].where(OPT_OUT["inside"]))
    error = refusal(estimates, panel_of(frame), match="'fare' has no value in row 2.*'none' never has one")
    assert estimates(panel_of(frame, **advised(error, "outside")), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]


def test_an_opt_out_that_is_not_always_offered_or_has_attributes_is_a_product():
    frame = OPT_OUT.drop(columns="rank")
    forced = frame[frame["inside"] | (frame["trip"] % 2 == 0) | (frame["chosen"] == 1)]
    refusal(panel_of, forced, outside="none", match=r"does not offer 'none'.*I\(product == 'none'\)")
    model = hetero.Model("I(product == 'none') + fare + comfort")
    assert estimates(panel_of(forced), model) == logit(forced.assign(out=~forced["inside"]), ["out", *TERMS])[0]
    with pytest.warns(DataWarning, match="'walk' has values of its own in 'fare', 'comfort'"):
        panel_of(TRIPS.drop(columns="rank"), outside="walk")


def test_an_opt_out_with_rows_only_where_it_was_chosen():
    frame = OPT_OUT[OPT_OUT["inside"] | (OPT_OUT["chosen"] == 1)]
    assert estimates(panel_of(frame, outside="none"), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]
    error = refusal(panel_of, OPT_OUT[OPT_OUT["inside"]], outside="none", match="names none of the products")
    remedy = advised(str(error).rpartition("set")[2], "outside")
    assert estimates(panel_of(OPT_OUT[OPT_OUT["inside"]], **remedy), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]


def test_an_opt_out_may_be_numbered_zero():
    frame = OPT_OUT.drop(columns="rank").assign(mode=OPT_OUT["mode"].map({"none": 0, "bus": 1, "car": 2}))
    assert estimates(panel_of(frame, outside=0), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]
    without_its_rows = named(frame)[frame["inside"]]
    assert estimates(panel_of(without_its_rows, outside=0), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]
    refusal(panel_of, without_its_rows, match="set outside='0'")


def test_zero_stays_false_where_it_names_no_opt_out():
    assert panel_of(TRIPS, outside=0).outside is None
    numbered = TRIPS.assign(mode=TRIPS["mode"].map({"bus": 0, "car": 1, "walk": 2}))
    with pytest.warns(DataWarning, match="is read as False"):
        assert panel_of(numbered, outside=0).outside is None


def test_an_occasion_for_each_row_is_named_as_the_fault():
    frame = TRIPS.assign(row=range(len(TRIPS)))
    for table, options in ((frame, {}), (named(frame), {}), (frame, {"choice": None, "rank": "rank"})):
        error = refusal(panel_of, table, occasion="row", **options, match="Every occasion has one row")
        assert "outside" not in str(error)
    error = refusal(panel_of, frame, occasion="row", match="occasion='trip'")
    assert estimates(panel_of(frame, **advised(error, "occasion"))) == logit(frame, TERMS)[0]
    refusal(panel_of, OPT_OUT.assign(row=range(len(OPT_OUT))), occasion="row", outside="none", match="has one row")
    for table in (frame, frame.drop(columns="trip")):
        with pytest.warns(DataWarning, match="Every occasion has one row"):
            panel_of(table, occasion="row", outside=True)
    with pytest.warns(DataWarning, match="Every occasion has one row"):
        panel_of(frame, occasion="row", choice=None)


def test_offers_to_take_or_leave_raise_no_doubt():
    bought = np.random.default_rng(0).random(len(TRIPS)) < 0.3
    frame = TRIPS.assign(row=range(len(TRIPS)), chosen=bought)
    assert panel_of(frame, occasion="row", outside=True)._tables.doubts == ()


def named(frame):
    return frame.assign(chosen=frame["mode"].where(frame["chosen"] == 1).groupby(frame["trip"]).transform("first"))


@pytest.mark.parametrize("labels", [surveys.MODES, [1, 2, 3], [0, 1, 2]])
def test_the_choice_may_name_the_product(labels):
    frame = TRIPS.assign(mode=TRIPS["mode"].map(dict(zip(surveys.MODES, labels, strict=True))))
    assert estimates(panel_of(frame)) == PLAIN
    assert estimates(panel_of(named(frame))) == PLAIN
    on_first_rows = named(frame).assign(chosen=lambda own: own["chosen"].where(own.index % 3 == 0))
    assert estimates(panel_of(on_first_rows)) == PLAIN


def test_two_products_numbered_like_marks_are_told_from_marks():
    frame = surveys.trips(modes=[0, 1])
    assert estimates(panel_of(frame)) == logit(frame, TERMS)[0] == estimates(panel_of(named(frame)))


def test_a_name_without_a_row():
    frame = named(OPT_OUT)[OPT_OUT["inside"]]
    error = refusal(panel_of, frame, match="chose 'none' according to 'chosen', but has no such row")
    assert estimates(panel_of(frame, **advised(error, "outside")), WITH_INTERCEPT[0]) == WITH_INTERCEPT[1]
    error = refusal(panel_of, named(TRIPS).replace({"chosen": {"car": "cars"}}), match="Did you mean 'car'")
    assert "outside" not in str(error)
    refusal(panel_of, named(TRIPS), product=None, match="names with product")


def exploded(frame, stages):
    parts = [frame[frame["rank"] >= stage].assign(stage=stage) for stage in range(1, stages + 1)]
    return pd.concat(parts).assign(chosen=lambda own: (own["rank"] == own["stage"]).astype(int))


@given(st.integers(0, 99), st.integers(1, 4), st.sampled_from([np.nan, 9]))
@expecting(FEW_CONSUMERS, FEW_POINTS)
def test_rankings_are_the_exploded_logit(seed, stages, unranked):
    frame = surveys.trips(seed, people=20, modes=list("abcd"))
    answers = frame.assign(rank=frame["rank"].where(frame["rank"] <= stages, unranked)).sample(
        frac=1, random_state=seed
    )
    fit = hetero.Logit().fit(MODEL, Panel.from_long(answers, **IDS, rank="rank"))
    expected, likelihood = logit(exploded(frame, stages), TERMS, by=["trip", "stage"])
    assert fit.coefficients["estimate"].to_numpy() == expected
    assert fit.log_likelihood == pytest.approx(likelihood)


def test_a_ranking_is_held_out_saved_and_counted_as_one_occasion():
    Panel.from_long(TRIPS, **IDS, rank="rank").save("ranked.zip")
    panel = hetero.load("ranked.zip")
    later = panel.split(0.3)[1].choices["market"]
    assert sorted(later) == [(trip, stage) for trip in range(300) if trip % 5 >= 3 for stage in (1, 2)]
    hetero.Logit().fit(hetero.Model("fare + comfort", price="fare"), panel).save("fit.zip")
    assert repr(hetero.load("fit.zip").markets()) == "Markets(300 markets)"


def test_ranks_below_the_opt_out_are_counted():
    with pytest.warns(DataWarning, match=f"{(OPT_OUT.loc[~OPT_OUT['inside'], 'rank'] == 1).sum()} ranks below"):
        panel = Panel.from_long(OPT_OUT.drop(columns="chosen"), **IDS, rank="rank", outside="none")
    stages = exploded(OPT_OUT, 2)
    stages = stages[~stages.groupby(["trip", "stage"])["inside"].transform("all")]
    assert estimates(panel, WITH_INTERCEPT[0]) == logit(stages, ["inside", *TERMS], by=["trip", "stage"])[0]


@pytest.mark.parametrize(
    "ranks, message",
    [
        ([1, 1, 3], "has a tie in 'rank', in row 1"),
        ([1, np.nan, 3], "skips a rank in 'rank', in row 2"),
        ([1, 2, 0], "holds '0.0' in row 2. The best rank is 1"),
        ([np.nan] * 3, "has no ranking"),
    ],
)
def test_doubtful_ranks_are_refused(ranks, message):
    frame = TRIPS.astype({"rank": float})
    frame.loc[:2, "rank"] = ranks
    refusal(Panel.from_long, frame, **IDS, rank="rank", match=message)


def test_weights_by_occasion():
    frame = TRIPS.assign(weight=np.random.default_rng(0).integers(0, 4, 300)[TRIPS["trip"]])
    panel = panel_of(frame, weight="weight")
    fit = hetero.Logit().fit(MODEL, panel)
    expected, likelihood = logit(frame, TERMS, weights=frame["weight"].to_numpy())
    assert (fit.coefficients["estimate"].to_numpy(), panel.n_choices) == (expected, 300)
    assert fit.log_likelihood == pytest.approx(likelihood)


@pytest.mark.parametrize("estimator", [*small_estimators()[1:], hetero.NPMLE(components=1)], ids=by_name)
def test_what_was_chosen_on_an_occasion_of_no_weight_changes_nothing(estimator):
    frame = surveys.trips(each=8, spread=1.0).assign(weight=lambda own: (own["trip"] % 8 != 2) * 1.0)
    other = frame.assign(chosen=frame["chosen"].where(frame["weight"] > 0, frame["rank"] // 3))
    model = hetero.Model("fare + comfort", "comfort")
    with expecting("occasions have different weights"):
        fit, same = (estimator.fit(model, panel_of(own, weight="weight")) for own in (frame, other))
    assert fit.converged and fit.log_likelihood == pytest.approx(same.log_likelihood)
    assert any("occasions have different weights" in str(own) for own in fit.warnings)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.set_index(["person", "trip", "mode"]),
        lambda frame: frame.set_index("trip"),
        lambda frame: frame.set_index(["person", "trip"], drop=False),
        polars.from_pandas,
        lambda frame: polars.from_pandas(frame).lazy(),
        lambda frame: polars.from_pandas(frame).cast({"mode": polars.Categorical}),
        pyarrow.Table.from_pandas,
    ],
)
def test_other_kinds_of_frame(convert):
    assert estimates(panel_of(convert(TRIPS))) == PLAIN


def test_large_ids_beside_a_null_keep_their_digits_or_are_warned_of():
    ids = [None, *(2**60 + TRIPS["person"][1:])]
    table = pyarrow.Table.from_pandas(TRIPS).append_column("card", pyarrow.array(ids, pyarrow.int64()))
    assert panel_of(table).products["card"].nunique() == 60
    with pytest.warns(DataWarning, match="'person' holds ids as large as"):
        panel_of(TRIPS.assign(person=2.0**60 + TRIPS["person"]))


def test_new_tables_need_no_choices():
    fit = hetero.Logit().fit(MODEL, panel_of(TRIPS))
    new = pd.DataFrame({"trip": [7, 7, 8, 8, 8], "fare": [1.0, 2, 1, 2, 3], "comfort": [0, 1, 0, 1, 0]})
    panel = Panel.from_long(new, occasion="trip")
    odds = np.exp(new[TERMS] @ fit.coefficients["estimate"])
    expected = odds / odds.groupby(new["trip"]).transform("sum")
    assert fit.predict(panel)["probability"].to_numpy() == pytest.approx(expected.to_numpy())
    assert (panel.n_choices, len(panel.choices)) == (0, 0)
    for work in (fit.score, lambda own: hetero.Logit().fit(MODEL, own), lambda own: hetero.BLP().fit(MODEL, own)):
        refusal(work, panel, match="has no choices.*with choice")


@pytest.mark.parametrize("estimator", [hetero.HeckmanSinger(types=2), hetero.NPMLE(components=1)])
def test_an_occasions_number_identifies_nobody(estimator):
    frame = surveys.trips(spread=1.5)
    fit = estimator.fit(hetero.Model("fare + comfort", "comfort"), panel_of(frame))
    first = frame[frame["trip"] < 3].drop(columns="chosen")
    anonymous, strangers, known = (
        fit.predict(Panel.from_long(own, occasion="trip", product="mode", consumer=consumer))["probability"].to_numpy()
        for own, consumer in [(first, None), (first.assign(person=-1), "person"), (first, "person")]
    )
    assert anonymous == pytest.approx(strangers)
    assert anonymous != pytest.approx(known, abs=0.01)


def test_a_cross_section_is_compared_on_new_consumers():
    panel, model = panel_of(TRIPS, consumer=None), hetero.Model("fare + comfort", "comfort")
    result = hetero.compare(model, panel, ["logit", "parametric"])
    stated = hetero.compare(model, panel, ["logit", "parametric"], holdout=0, folds=5)
    assert list(result.table["score"]) == list(result.table["new_score"]) == list(stated.table["new_score"])
    assert "new consumers" in result.verdict and "known consumers" not in result.verdict


def test_durations_are_one_slope_in_minutes():
    frame = TRIPS.assign(time=pd.to_timedelta(TRIPS["fare"] * 20, unit="min"))
    fit = hetero.Logit().fit(hetero.Model("time + comfort", price="time"), panel_of(frame))
    assert fit.coefficients["estimate"].to_numpy() * [20, 1] == PLAIN
    assert fit.notes == ("Durations, read in minutes: time.",)
    assert (np.diag(fit.market(0).elasticities()) < 0).all()


@pytest.mark.parametrize(
    "values", [pd.to_datetime(["2024-01-01 10:00", "2024-02-01 00:00"]), ["1:30", "0:45"], ["0 days 00:12:00"] * 2]
)
def test_dates_and_clock_times_are_neither_slopes_nor_dummies_unasked(values):
    frame = TRIPS.assign(when=pd.Series(values)[(TRIPS["fare"] > 2).astype(int)].array)
    refusal(estimates, panel_of(frame), hetero.Model("comfort + when"), match=r"'when' holds (dates|times).*C\(when\)")
    if len(set(values)) > 1:
        late = logit(frame.assign(late=frame["when"] == max(values)), ["comfort", "late"])[0]
        assert estimates(panel_of(frame), hetero.Model("comfort + C(when)")) == late


def test_two_spellings_are_named_and_two_forms_of_an_accent_are_one():
    is_odd = (TRIPS["trip"] % 2 == 1) & (TRIPS["mode"] == "car")
    for other in ("Car", "car "):
        with pytest.warns(DataWarning, match=f"'mode' has (?=.*'car')(?=.*'{other}')"):
            panel_of(TRIPS.assign(mode=TRIPS["mode"].mask(is_odd, other)))
    with pytest.warns(DataWarning, match="'kind' has 'Car', 'car'"):
        estimates(panel_of(TRIPS.assign(kind=TRIPS["mode"].mask(is_odd, "Car"))), hetero.Model("fare + kind"))
    modes = TRIPS["mode"].replace("car", "coupé").mask(is_odd, unicodedata.normalize("NFD", "coupé"))
    assert set(panel_of(TRIPS.assign(mode=modes)).products["product"]) == {"bus", "coupé", "walk"}


@pytest.mark.parametrize("estimator", [hetero.FixedGrid(), hetero.CSS(groups=2), hetero.Parametric()], ids=by_name)
def test_methods_that_need_histories_warn_on_a_cross_section(estimator):
    with expecting("choose only once", UNIFORM_PRIOR):
        fit = estimator.fit(hetero.Model("fare + comfort", "comfort"), panel_of(TRIPS, consumer=None))
    assert any("reads chance as taste" in str(own) for own in fit.warnings) == (estimator.name != "parametric")
