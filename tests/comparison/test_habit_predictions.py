"""Which last purchase a prediction follows, hand-made lags, and tests of habit by the likelihood ratio."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import chdtrc, softmax

import hetero
from hetero.cli.main import main
from hetero.comparison.special_cases import why_not_nested
from hetero.results.history.lags import hand_made_lags
from tests.comparison.habit_panels import habit_table, long_panel

MODEL = hetero.Model("price + x + last(product)")
TABLE = habit_table(outside=False, occasions=7)
TABLE = TABLE[TABLE["t"] >= TABLE["id"] % 2].reset_index(drop=True)  # histories of two lengths
EARLY = TABLE["t"] < 5


def wide(table, **options):
    frame = table.pivot(index=["id", "t"], columns="product", values=["price", "x"])
    frame.columns = [".".join(pair) for pair in frame.columns]
    frame = frame.assign(choice=table.loc[table["chosen"], "product"].to_numpy()).reset_index().drop(columns="t")
    return hetero.Panel.from_wide(frame, consumer="id", choice="choice", **options)


def with_ids(ids):
    return lambda table: long_panel(table.assign(t=ids(table["t"])), outside=False)


WAVES = pd.CategoricalDtype(list("gfedcba"), ordered=True)
LAYOUTS = {
    "numbers": with_ids(lambda t: t),
    "text": with_ids(lambda t: "w" + (t + 6).astype(str)),
    "dates": with_ids(lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * t, "D")),
    "stated order": with_ids(lambda t: pd.Categorical.from_codes(t, dtype=WAVES)),
    "serial numbers": with_ids(lambda t: t.index // 4),
    "row order": wide,
}


def by_hand(fit, table):
    """Each row's probability, after the purchase that the column `lag` marks."""
    utility = table[["price", "x", "lag"]].to_numpy() @ fit.coefficients["estimate"].to_numpy()
    return softmax(utility.reshape(-1, 4), axis=1).ravel()


@cache
def fitted(layout="numbers"):
    return hetero.Logit().fit(MODEL, LAYOUTS[layout](TABLE[EARLY]))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_later_panel_continues_the_fitted_one_and_others_start_over(layout):
    fit = fitted(layout)
    build = LAYOUTS[layout]
    assert fit.predict(build(TABLE[~EARLY]))["probability"].to_numpy() == pytest.approx(by_hand(fit, TABLE[~EARLY]))
    overlap = TABLE[TABLE["t"].between(3, 4)]
    assert fit.predict(build(overlap))["probability"].to_numpy() == pytest.approx(by_hand(fit, overlap))
    for table in (TABLE[EARLY], TABLE):
        strangers = fit.predict(build(table.assign(id=table["id"] + 100)))
        assert fit.predict(build(table))["probability"].to_numpy() == pytest.approx(strangers["probability"])


def test_ids_of_another_type_continue_too():
    later = TABLE[~EARLY]
    dates = (pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * later["t"], "D")).dt.strftime("%Y-%m-%d")
    for fit, ids in ((fitted("dates"), dates), (fitted(), later["t"].astype(str))):
        panel = long_panel(later.assign(t=ids, id=later["id"].astype(str)), outside=False)
        assert fit.predict(panel)["probability"].to_numpy() == pytest.approx(by_hand(fit, later))


@pytest.mark.slow
def test_without_choices_every_occasion_follows_the_last_fitted_purchase(tmp_path):
    fit = fitted()
    later = TABLE[~EARLY]
    held = later.assign(lag=later.groupby(["id", "product"])["lag"].transform("first"))
    chances = fit.predict(long_panel(later, outside=False, choice=None))["probability"]
    assert chances.to_numpy() == pytest.approx(by_hand(fit, held))

    fit.save(tmp_path / "fit.zip")
    later.to_csv(tmp_path / "later.csv", index=False)
    command = ["predict", str(tmp_path / "later.csv"), "--fit", str(tmp_path / "fit.zip"), "--overwrite"]
    command += ["--consumer", "id", "--occasion", "t", "--write", str(tmp_path / "out.csv")]
    for flags, table in (([], held), (["--choice", "chosen"], later), (["--choice", "absent"], held)):
        with pytest.raises(SystemExit, match="0"):
            main([*command, *flags])
        assert pd.read_csv(tmp_path / "out.csv")["probability"].to_numpy() == pytest.approx(by_hand(fit, table), 1e-4)


def test_a_no_purchase_leaves_the_fitted_state_alone():
    table = habit_table(seed=2)
    fit = hetero.Logit().fit(MODEL, long_panel(table.query("t < 4")))
    whole = fit.predict(long_panel(table))
    expected = whole.loc[[market[1] >= 4 for market in whole["market"]], "probability"]
    assert fit.predict(long_panel(table.query("t >= 4")))["probability"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("choice", ["chosen", None])
def test_ids_that_start_again_are_pointed_out(choice):
    panel = long_panel(TABLE[~EARLY].assign(t=TABLE["t"] - 5), outside=False, choice=choice)
    with pytest.warns(hetero.DataWarning, match="goes back in time by its ids") as caught:
        fitted().predict(panel)
    assert caught[0].filename == __file__


def hand_made(table, seed):
    """By name: a column, and whose `last` it follows."""
    rng = np.random.default_rng(seed)
    histories = table.groupby(["id", "product"])
    is_unseen = table.groupby(["id", "t"])["lag"].transform("sum") == 0
    previous = histories["chosen"].shift().astype(float)
    is_wrong = np.repeat(rng.random(len(table) // 4) < 0.04, 4)
    smoothed = (
        previous.fillna(0.25)
        .groupby([table["id"], table["product"]])
        .transform(lambda x: x.ewm(alpha=0.2, adjust=False).mean())
    )
    return {
        "plain": (table["lag"], "product"),
        "reset": (previous.fillna(0), "product"),
        "even at first": (table["lag"].mask(is_unseen, 0.25), "product"),
        "first choice": (table["lag"].mask(is_unseen, table["chosen"] * 1.0), "product"),
        "switch": (1 - table["lag"], "product"),
        "text": (table["lag"].map({0: "no", 1: "yes"}), "product"),
        "faulty": (table["lag"].mask(is_wrong, np.roll(table["lag"], 1)), "product"),
        "brand": (table.groupby(["id", "t", "brand"])["lag"].transform("sum"), "brand"),
        "smoothed": (smoothed, "product"),
    }


def lags_in(table, utility):
    return hand_made_lags(hetero.Model(utility), long_panel(table)._tables)


@pytest.mark.parametrize("seed", range(2))
def test_hand_made_lags_are_recognised(seed):
    table = habit_table(habit=2.0 * seed, consumers=60, seed=seed)
    columns = hand_made(table, seed)
    table = table.assign(**{f"c{number}": column for number, (column, _) in enumerate(columns.values())})
    found = lags_in(table, "price + x + " + " + ".join(f"c{number}:price" for number in range(len(columns))))
    assert found == {f"c{number}": key for number, (_, key) in enumerate(columns.values())}


def test_a_comparison_with_the_previous_choice_is_a_lag():
    table = habit_table()
    marked = table["product"].where(table["lag"] == 1).groupby([table["id"], table["t"]]).transform("first")
    codes = table.assign(previous=marked.fillna("z").map(ord), code=table["product"].map(ord))
    assert lags_in(codes, "price + I(code == previous)") == {"I(code == previous)": "product"}


@pytest.mark.parametrize("seed", range(6))
def test_ordinary_columns_raise_no_alarm(seed):
    rng = np.random.default_rng(seed)
    table = habit_table(
        rng.uniform(0, 4), rng.integers(5, 80), rng.integers(2, 12), seed=seed, spread=rng.uniform(0, 4)
    )
    liking = table.groupby(["id", "product"])["chosen"].transform("mean")
    columns = {
        "favourite": (liking > 0.5) * 1.0,
        "rating": liking + rng.normal(0, 0.2, len(table)),
        "promoted": table["chosen"] ^ (rng.random(len(table)) < 0.02),
        "rare": rng.random(len(table)) < 0.01,
        "trend": table["t"] * table["x"],
    }
    assert lags_in(table.assign(**columns), " + ".join(["price", "x", "C(brand)", *columns])) == {}


def test_the_fit_points_to_last():
    with pytest.warns(hetero.DataWarning, match=r"'lag' follows .* Put last\(product\) in its place"):
        hetero.Logit().fit(hetero.Model("price + lag"), long_panel(TABLE, outside=False))


@cache
def logit(utility, nests=None):
    table = habit_table(habit=0.3, consumers=150, spread=0.0)
    noise = np.random.default_rng(0).normal(size=len(table))
    return hetero.Logit().fit(hetero.Model("1 + price" + utility, nests=nests), long_panel(table.assign(noise=noise)))


def test_habit_contains_the_static_model_and_counts_the_first_purchase():
    small = logit("")
    large = logit(" + last(product)")
    test = hetero.likelihood_ratio(small, large)
    assert test["degrees"] == 1 + large.parameters.index.str.startswith("first purchase").sum() > 3
    assert test["statistic"] == pytest.approx(2 * (large.log_likelihood - small.log_likelihood))
    assert test["p_value"] == pytest.approx(chdtrc(test["degrees"], test["statistic"]))
    assert hetero.likelihood_ratio(large, logit(" + last(product) + last(brand)")).notna().all()


@pytest.mark.filterwarnings("ignore:'rho' is")
@pytest.mark.slow
def test_what_habit_does_not_contain():
    assert "terms" in why_not_nested(logit(" + last(brand)"), logit(" + last(product) + last(product):price"))
    assert "terms" in why_not_nested(logit(" + last(product)"), logit(" + x + noise"))
    assert "first purchases" in why_not_nested(logit("", "brand"), logit(" + last(product)", "brand"))
    assert why_not_nested(logit("", "1"), logit(" + last(product)", "1")) is None


def test_a_further_term_changes_the_offers_of_first_purchases():
    with pytest.warns(hetero.ApproximationWarning, match="only nearly a special case"):
        test = hetero.likelihood_ratio(logit(" + last(product)"), logit(" + last(product) + noise"))
    assert test["degrees"] == 1
    assert test["p_value"] > 0.01
