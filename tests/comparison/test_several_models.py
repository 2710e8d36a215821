import numpy as np
import pandas as pd
import pytest

import hetero
from hetero.comparison import candidates
from tests import helpers
from tests.helpers import MODEL, NEGATIVE_COSTS, expecting

TWO_TYPES = hetero.HeckmanSinger(types=2, starts=2)
MODELS = {"small": hetero.Model("price + tuna", "price", price="price"), "full": MODEL}
UNPRICED = hetero.Model("size + tuna", "size")
SCENARIOS = {"dearer": {"change_prices": {"p0": 2.5}}}


@pytest.fixture(scope="module")
def panel():
    panel = helpers.market_panel(consumers=60, markets=15)
    return helpers.rebuilt(panel, panel.products.assign(firm=panel.products["product"]))


def assert_rows_are_those_of_single_models(models, panel, methods, **options):
    together = hetero.compare(models, panel, methods, **options)
    for label, model in models.items():
        alone = hetero.compare(model, panel, methods[label] if isinstance(methods, dict) else methods, **options)
        assert (alone.table["error"] == "").all()
        expected = alone.table.drop(columns=["seconds", *alone.table.filter(like="gap")])
        rows = together.table.loc[[f"{label}/{method}" for method in expected.index]]
        pd.testing.assert_frame_equal(rows[expected.columns].set_axis(expected.index), expected)
        assert rows.drop(columns=alone.table.columns).isna().all(axis=None)
        assert together.held_out_choices == alone.held_out_choices
    return together


@pytest.mark.parametrize(
    "options",
    [{}, {"holdout": 0}, pytest.param({"folds": 2, "seed": 3}, marks=pytest.mark.slow), {"holdout": 0, "folds": 2}],
    ids=str,
)
def test_each_row_is_that_of_its_model_alone(panel, options):
    result = assert_rows_are_those_of_single_models(MODELS, panel, ["logit", TWO_TYPES], **options)
    assert list(result.table.index) == list(result.fits) == ["small/logit", "small/hs", "full/logit", "full/hs"]


def test_occasions_of_a_long_table_and_columns_that_models_spell_differently():
    frame = helpers.long_table(*helpers.market_tables(outside=False))
    models = {"upper": hetero.Model("PRICE + tuna", demographics="Income"), "lower": MODEL}
    assert_rows_are_those_of_single_models(models, hetero.Panel.from_long(frame, **helpers.LONG), "logit")


@pytest.mark.parametrize("store_shares", [True, False])
def test_models_with_and_without_instruments(store_shares):
    simulation = helpers.endogenous(store_shares=store_shares)
    models = {"iv": simulation.model, "exogenous": hetero.Model(simulation.model.utility, price="price")}
    result = assert_rows_are_those_of_single_models(models, simulation.panel, "logit", folds=2)
    assert "do not tell whether price is endogenous" in result.verdict
    assert "instrumented under Logit (iv)," in " ".join(repr(hetero.Report(result)).split())


def test_gaps_are_paired_across_models(panel):
    table = hetero.compare(MODELS, panel, "logit").table
    (earlier, later), logs = panel.split(0.2), {}
    for label, model in MODELS.items():
        scored = later.choices.merge(hetero.Logit().fit(model, earlier).predict(later)).merge(later.consumers)
        scored = scored.assign(n=scored["count"] * scored["weight"])
        logs[label] = (scored["n"] * np.log(scored["probability"])).groupby(scored["consumer"]).sum()
    counts, gaps = scored.groupby("consumer")["n"].sum(), logs["small"] - logs["full"]
    gap = gaps.sum() / counts.sum()
    assert table["gap"].tolist() == pytest.approx([gap, 0])
    assert table.loc["small/logit", "gap_std_error"] == pytest.approx((gaps - gap * counts).sem() / counts.mean())


def test_choices_that_one_model_cannot_score_are_left_out_for_all():
    offers, choices, people = helpers.market_tables(markets=10, tidy=True)
    offers, choices = (
        table.assign(product=table["product"].mask((table["market"] == "w9") & (table["product"] == "p1"), "new"))
        for table in (offers, choices)
    )
    panel = hetero.Panel.from_markets(offers, choices, people, outside="none")
    models = {"plain": hetero.Model("price"), "brands": hetero.Model("price + C(product)")}
    with pytest.warns(hetero.DataWarning, match="40 held-out choices are not scored.*model 'brands' cannot"):
        result = hetero.compare(models, panel, "logit")
    earlier, later = panel.split(0.2)
    scored = later.choices.merge(hetero.Logit().fit(models["plain"], earlier).predict(later)).query("market == 'w8'")
    assert result.held_out_choices == len(scored) == 40
    assert result.table.loc["plain/logit", "score"] == pytest.approx(np.log(scored["probability"]).mean())


@pytest.mark.parametrize(
    ("methods", "rows"),
    [
        ({"full": ["logit", TWO_TYPES], "small": "logit"}, ["small/logit", "full/logit", "full/hs"]),
        ({"small": {"mine": "logit"}, "full": TWO_TYPES}, ["small/mine", "full/hs"]),
        ({"mine": "logit"}, ["small/mine", "full/mine"]),
        (iter(["logit"]), ["small/logit", "full/logit"]),
    ],
)
def test_ways_to_list_methods(panel, methods, rows):
    assert list(hetero.compare(MODELS, panel, methods, holdout=0).fits) == rows


def test_default_methods_are_chosen_once_for_each_model(panel, monkeypatch):
    asked = []
    monkeypatch.setattr(candidates, "default_methods", lambda model, panel: asked.append(model) or (["logit"], {}))
    assert list(hetero.compare(MODELS, panel).fits) == ["small/logit", "full/logit"]
    assert list(hetero.compare(MODELS, panel, {"small": TWO_TYPES, "full": None}).fits) == ["small/hs", "full/logit"]
    assert asked == [*MODELS.values(), MODEL]


@pytest.mark.parametrize(
    ("models", "methods", "message"),
    [
        ({}, None, "mapping of models is empty"),
        ([MODEL, MODEL], None, "not list. To compare several, map a label"),
        ({"a": "price + size"}, None, "Model 'a' must be a hetero.Model, such as"),
        ({1: MODEL, "1": MODEL}, None, "label must be text"),
        ({"a": MODEL, "a/b": MODEL}, {"a": {"b/c": "logit"}, "a/b": {"c": "logit"}}, "without '/'.*Rename"),
        (MODELS, {"small": "logit", "ful": "logit"}, "methods has the key 'ful'.*Did you mean 'full'"),
        (MODELS, {"smal": "logit", "ful": "logit"}, "methods has the key 'smal'"),
        (MODELS, {"other": ["logit"]}, "methods has the key 'other'"),
        (MODELS, {"small": "logit"}, "methods gives none for model 'full'"),
        (MODELS, {"small": "logit", "full": []}, "Model 'full': The list of methods is empty"),
        (MODELS, {"small": "logit", "full": MODEL}, "Model 'full': methods must be names or estimators"),
        (MODELS, {"small": ["hs", "hs"], "full": None}, "Model 'small': Method 'hs' is listed twice"),
    ],
)
def test_bad_models_and_methods(panel, models, methods, message):
    with pytest.raises(hetero.ModelError, match=message):
        hetero.compare(models, panel, methods)


def test_faults_name_their_model(panel):
    with pytest.raises(hetero.DataError, match="^Model 'odd': .*column 'colour'"):
        hetero.compare({"full": MODEL, "odd": hetero.Model("colour")}, panel, "logit")
    with pytest.warns(hetero.HeteroWarning, match="^small/css failed"):
        result = hetero.compare(MODELS, panel, {"small": hetero.CSS(groups=999), "full": "logit"})
    assert list(result.fits) == ["full/logit"]


def test_markets_are_each_fits_own_and_leave_out_a_model_without_price(panel):
    result = hetero.compare({"unpriced": UNPRICED} | MODELS, panel, "logit")
    assert "leave out unpriced/logit" in result.verdict
    with pytest.warns(hetero.HeteroWarning, match="leave out unpriced/logit"):
        elasticities = result.elasticities("w0")
    with pytest.warns(hetero.HeteroWarning) as said:
        scenarios = result.counterfactuals(SCENARIOS, ["w0"])
    assert "leave out unpriced/logit" in str(said[0].message)
    assert list(elasticities.index.unique("method")) == ["small/logit", "full/logit"]
    for label, model in MODELS.items():
        alone = hetero.compare(model, panel, "logit", holdout=0)
        own = elasticities.loc[f"{label}/logit"]
        pd.testing.assert_frame_equal(own, alone.fits["logit"].market("w0").elasticities(), check_like=True)
        with expecting(NEGATIVE_COSTS):
            pd.testing.assert_frame_equal(
                scenarios.xs(f"{label}/logit", level="method"),
                alone.counterfactuals(SCENARIOS, ["w0"]).xs("logit", level="method"),
            )


def test_a_report_outlives_the_only_model_with_a_price(panel):
    methods = {"unpriced": "logit", "full": hetero.CSS(groups=999)}
    with expecting("css failed"):
        result = hetero.compare({"unpriced": UNPRICED, "full": MODEL}, panel, methods)
    assert "CSS clustering (full) failed" in repr(hetero.Report(result, SCENARIOS))


@pytest.mark.slow
def test_figures_and_tables_of_models_whose_terms_differ(panel, tmp_path):
    models = {"unpriced": UNPRICED, "rich": hetero.Model("price + size", "size", demographics={"price": "Income"})}
    report = hetero.Report(hetero.compare(models | MODELS, panel, ["logit", TWO_TYPES]))
    absent = [text for axis in report.figures["tastes"].axes for text in axis.texts]
    assert [text.get_text() for text in absent] == ["not in this model"] * 4  # unpriced's price, and small's size

    def shown(name):
        return {axis.get_title().rpartition("(")[2][:-1] for axis in report.figures[name].axes}

    assert shown("joint[size, price]") == {"rich", "full"}
    assert shown("demographics[size]") == {"unpriced", "rich", "full"}
    assert set(report.tables["coefficients"].loc["small/hs"].index.unique("term")) == {"price", "tuna"}
    report.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    estimates = page.partition("<th>model unpriced</th>")[2].partition("</table>")[0]
    assert ">size<" in estimates
    assert ">price<" not in estimates
    assert ">converged<" in estimates
