"""Methods from outside the package, written with public names alone."""

import json
import re
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import hetero
from hetero.report import records
from hetero.report.folder import write_results
from hetero.report.screen import comparison_text

SMALL = {"consumers": 40, "markets": 10}
MERGER = {"merger": {"merge": [1, 2]}}


def alternatives(panel):
    offers = panel.products[["market", "product"]]
    if panel.outside is not None:
        offers = pd.concat([offers, offers[["market"]].drop_duplicates().assign(product=panel.outside)])
    return panel.choices[["consumer", "market"]].drop_duplicates().merge(offers)


class Popularity:
    """Each product in proportion to its sales. Like scikit-learn's estimators, it is its own result."""

    def fit(self, model, panel):
        self.sales = panel.choices.groupby("product")["count"].sum()
        return self

    def predict(self, panel):
        rows = alternatives(panel)
        odds = rows["product"].map(self.sales).fillna(0) + 1
        return rows.assign(probability=odds / odds.groupby([rows["consumer"], rows["market"]]).transform("sum"))


class TrueTypes:
    """The four types of experiment 1, with their true shares."""

    TYPES = pd.DataFrame({"x1": [2.0, 0.0, 2.0, 0.0], "x2": [0.0, 0.0, -2.0, -2.0], "price": -2.0})

    def fit(self, model, panel):
        time.sleep(0.01)
        return hetero.Fit.from_types(model, panel, self.TYPES, shares=[0.2, 0.3, 0.4, 0.1])


class Altered:
    """The logit's predictions, after a `change`."""

    def __init__(self, change):
        self.change = change

    def fit(self, model, panel):
        fit = hetero.Logit().fit(model, panel)
        return SimpleNamespace(predict=lambda panel: self.change(fit.predict(panel)))


@pytest.fixture(scope="module")
def simulation():
    return hetero.simulate(1, seed=0, **SMALL)


@pytest.fixture(scope="module")
def comparison(simulation):
    return hetero.compare(simulation.model, simulation.panel, {"popular": Popularity(), "logit": "logit"})


def test_a_method_that_only_predicts_is_scored(simulation, comparison):
    earlier, later = simulation.panel.split(0.2)
    odds = earlier.choices["product"].value_counts() + 1
    row = comparison.table.loc["popular"]
    assert row["score"] == pytest.approx(np.log(later.choices["product"].map(odds / odds.sum())).mean())
    assert row["gap"] < 0 < row["seconds"]
    assert row.filter(regex="mean|spread").isna().all()
    assert comparison.fits["popular"].sales.sum() == simulation.panel.n_choices
    assert "popular is clearly worse" in comparison.verdict
    assert "popular gives only predictions" in comparison.verdict


def test_what_it_cannot_answer_is_left_out_with_a_note(comparison):
    with pytest.warns(hetero.HeteroWarning, match="popular gives only predictions"):
        assert list(comparison.elasticities().index.unique("method")) == ["logit"]
    with pytest.warns(hetero.HeteroWarning, match="popular gives only"), pytest.warns(match="cost is negative"):
        assert list(comparison.counterfactuals(MERGER, [1]).index.unique("method")) == ["logit"]
    assert "popular gives only" in " ".join(repr(hetero.table(comparison)).split())
    record = json.loads(records.as_json(records.comparison_record(comparison)))["methods"]["popular"]
    assert record["seconds"] > 0 > record["score"]
    assert "coefficients" not in record
    assert "popular" in comparison_text(comparison, None, verbose=True, only_price=False, with_scenario=False)


def test_outside_methods_go_through_compare_and_the_report(simulation):
    methods = {"given": TrueTypes(), "popular": Popularity(), "logit": "logit"}
    result = hetero.compare(simulation.model, simulation.panel, methods)
    row = result.table.loc["given"]
    assert row["gap"] == 0
    assert row["seconds"] >= 0.01
    assert row[["mean[x1]", "mean[price]"]].tolist() == pytest.approx([1.2, -2])
    assert row.filter(like="std_error[").isna().all()

    with pytest.warns(hetero.IdentificationWarning, match="cost is negative"):
        report = hetero.Report(result, MERGER)
    merger = report.tables["scenarios"].xs(("merger", "profit"), level=["scenario", "quantity"])
    assert merger["change"].notna().to_dict() == {"given": True, "logit": True}
    assert merger["change_std_error"].notna().to_dict() == {"given": False, "logit": True}
    assert list(report.tables["elasticities"].index.unique("method")) == ["given", "logit"]
    assert [axis.get_ylabel() for axis in report.figures["tastes"].axes[::2]] == ["given", "Logit"]
    assert {label.get_text() for label in report.figures["held_out"].axes[0].get_yticklabels()} >= {"given", "popular"}
    report.save("report.html")
    text = re.sub("<[^>]*>", " ", Path("report.html").read_text("utf-8"))
    assert "popular gives only predictions" in text
    assert not re.search(r"\b(nan|inf)\b", text, re.IGNORECASE)
    with pytest.raises(hetero.ModelError, match="cannot be bootstrapped"):
        hetero.bootstrap(result.fits["given"])


def test_outside_methods_go_through_monte_carlo():
    methods = {"given": TrueTypes(), "popular": Popularity(), "logit": "logit"}
    table = hetero.montecarlo(1, methods, replications=2, workers=1, **SMALL).table
    tastes = table.loc["first taste", "mse"]
    assert tastes["given"] == pytest.approx(tastes["oracle"], rel=0.01)
    assert np.isnan(tastes["popular"])
    assert table.loc["price", "coverage"].dropna().index.tolist() == ["logit"]
    assert table.loc["probabilities", "mse"].dropna().sort_values().index.tolist() == ["given", "logit", "popular"]


def test_a_failing_method_costs_no_other_its_replications():
    methods = {
        "reader": SimpleNamespace(fit=lambda model, panel: Path("missing.csv").read_text()),
        "halved": Altered(lambda rows: rows.assign(probability=rows["probability"] / 2)),
        "logit": "logit",
    }
    with pytest.warns(match="reader: .* FileNotFoundError"), pytest.warns(match="halved: .* sum to 0.5"):
        result = hetero.montecarlo(1, methods, replications=2, workers=1, **SMALL)
    assert result.runs["failed"].tolist() == [2, 2, 0]


def test_its_row_of_the_files_is_blank_where_it_has_no_answer(comparison, tmp_path):
    write_results(tmp_path, "", comparison._full_fits, {"comparison": comparison.table})
    row = pd.read_csv(tmp_path / "comparison.csv", index_col="method").loc["popular"]
    assert row["score"] < 0
    assert np.isnan(row["mean[price]"])
    assert set(pd.read_csv(tmp_path / "coefficients.csv")["method"]) == {"logit"}


def test_with_no_other_method_there_is_still_a_report(simulation):
    alone = hetero.compare(simulation.model, simulation.panel, [Popularity()])
    page = hetero.Report(alone, MERGER)._html()
    assert f"{alone.table.loc['Popularity', 'score']:.4f}" in page
    assert "can only predict" in page
    with pytest.raises(hetero.ModelError, match="'Popularity' can only predict"):
        alone.elasticities()


def test_order_retyped_ids_and_further_rows_change_nothing(simulation):
    changes = {
        "shuffled": lambda rows: rows.sample(frac=1, random_state=0),
        "retyped": lambda rows: rows.astype({"consumer": str, "market": float, "product": "category"}),
        "indexed": lambda rows: rows.set_index(["consumer", "market", "product"]),
        "further": lambda rows: pd.concat([rows, rows.assign(consumer=-1)]),
    }
    methods = {"logit": "logit"} | {label: Altered(change) for label, change in changes.items()}
    scores = hetero.compare(simulation.model, simulation.panel, methods, folds=2).table[["score", "new_score"]]
    np.testing.assert_allclose(scores, scores.loc[["logit"] * len(methods)])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows["probability"].to_numpy(), "must return a frame .* not ndarray"),
        (lambda rows: rows.drop(columns="market"), "no columns 'market'"),
        (
            lambda rows: rows[1:],
            "no row for 1 of the 480 alternatives, first product '1' of consumer '1'",
        ),
        (lambda rows: rows[:0], "no row for 480 of"),
        (lambda rows: rows[rows["product"] != 0], "The outside good needs its rows"),
        (lambda rows: pd.concat([rows, rows[:1]]), "several rows for product '1'"),
        (lambda rows: rows.assign(market=rows["market"].map("w{}".format)), "column 'market' has ids such as 'w9'"),
        (lambda rows: rows.assign(probability=rows["probability"] * 0.9), "sum to 0.9 for consumer '1'"),
        (lambda rows: rows.assign(probability=np.nan), "gave nan for"),
        (lambda rows: rows.assign(probability=-rows["probability"]), "between 0 and 1"),
        (lambda rows: rows.assign(probability="high"), "must hold numbers"),
        (lambda rows: rows.assign(probability=rows["product"] == 0), "a probability of zero"),
        (lambda rows: 1 / 0, "ZeroDivisionError"),
        (lambda rows: sys.exit(3), r"sys.exit\(3\)"),
    ],
)
def test_a_faulty_prediction_is_named_and_costs_no_other_method(simulation, change, message):
    with pytest.warns(hetero.HeteroWarning, match=f"mine failed: No held-out score. .*{message}"):
        result = hetero.compare(simulation.model, simulation.panel, {"mine": Altered(change), "logit": "logit"})
    assert result.table["score"].isna().tolist() == [True, False]


def test_a_result_without_predict_is_refused(simulation):
    methods = {"mine": SimpleNamespace(fit=lambda model, panel: None), "logit": "logit"}
    with pytest.warns(hetero.HeteroWarning, match=r"with predict\(panel\), not NoneType"):
        hetero.compare(simulation.model, simulation.panel, methods)


def panels_shown(model, panel):
    """To `predict`."""
    shown = []

    class Watcher(Popularity):
        def predict(self, panel):
            shown.append(panel)
            return super().predict(panel)

    assert hetero.compare(model, panel, [Watcher()]).table["score"].notna().all()
    return shown


def test_the_panel_to_predict_is_the_same_whatever_was_chosen(simulation):
    shown = []
    for shift in (0, 1):
        choices = simulation.panel.choices
        choices["product"] = (choices["product"] + shift * (choices["market"] > 8)) % 6
        shares = (choices.groupby(["market", "product"]).size() / SMALL["consumers"]).rename("share").reset_index()
        products = simulation.panel.products.merge(shares, how="left").fillna({"share": 0.0})
        shown += panels_shown(simulation.model, hetero.Panel.from_markets(products, choices, outside=0))
    first, second = shown
    assert first.choices["product"].isna().all()
    pd.testing.assert_frame_equal(first.products, second.products)
    np.testing.assert_equal(tuple(first._tables.records), tuple(second._tables.records))


def test_a_rankings_later_stage_does_not_give_away_the_first():
    generator = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([range(20), range(5), list("abc")], names=["id", "task", "alt"]).to_frame(False)
    frame["price"] = generator.random(len(frame))
    frame["rank"] = generator.random((100, 3)).argsort().ravel() + 1
    panel = hetero.Panel.from_long(frame, consumer="id", occasion="task", product="alt", rank="rank")
    shown = panels_shown(hetero.Model("price"), panel)
    assert [set(stage.products.groupby("market").size()) for stage in shown] == [{3}, {2}]


def test_no_fit_remembers_another(simulation, comparison):
    class Hoarder(Popularity):
        def __init__(self):
            self.seen = []

        def fit(self, model, panel):
            self.seen.append(panel)
            return super().fit(model, self.seen[0])

    table = hetero.compare(simulation.model, simulation.panel, {"popular": Hoarder()}).table
    assert table.loc["popular", "score"] == comparison.table.loc["popular", "score"]


def test_a_method_that_cannot_be_pickled_still_runs(simulation, comparison):
    locked = Popularity()
    locked.lock = threading.Lock()
    table = hetero.compare(simulation.model, simulation.panel, {"popular": locked}).table
    assert table.loc["popular", "score"] == comparison.table.loc["popular", "score"]
    with pytest.warns(hetero.HeteroWarning, match="'popular' cannot be pickled"):
        result = hetero.montecarlo(1, {"popular": locked}, replications=2, workers=2, **SMALL)
    assert result.table.loc[("probabilities", "popular"), "replications"] == 2


@pytest.mark.parametrize(
    ("design", "settings"), [(1, SMALL), ("endogenous", {"consumers": 20, "markets": 6, "products": 6})]
)
def test_monte_carlo_measures_predictions_against_the_true_probabilities(design, settings, tmp_path):
    result = hetero.montecarlo(design, [Popularity()], replications=1, out=tmp_path / "run", **settings)
    simulation = hetero.simulate(design, seed=result.replications["seed"][0], **settings)
    rows = Popularity().fit(None, simulation.panel).predict(simulation.panel)
    offers = rows.merge(simulation.panel.products.assign(Intercept=1.0), how="left").fillna(0.0)
    tastes = simulation.tastes.loc[rows["consumer"]]
    utilities = (offers[tastes.columns] * tastes.to_numpy()).sum(axis=1) + offers.get("xi", 0.0)
    occasions = [rows["consumer"], rows["market"]]
    squares = (rows["probability"] - utilities.groupby(occasions).transform(softmax)) ** 2
    table = result.table.xs("Popularity", level="method")
    assert table.loc["probabilities", "mse"] == pytest.approx(squares.groupby(occasions).sum().mean())
    assert table.drop("probabilities")["mse"].isna().all()
    pd.testing.assert_frame_equal(hetero.MonteCarlo.load(tmp_path / "run").table, result.table)


def test_only_a_run_with_an_outside_method_measures_probabilities():
    for is_outside, method in enumerate(["logit", Popularity()]):
        result = hetero.montecarlo(1, [method], replications=1, **SMALL)
        assert ("probabilities" in result.table.index) == is_outside
        assert len(result.discounts) == 2


def test_a_run_that_began_in_format_1_goes_on_in_it(tmp_path):
    methods = {"wrapped": SimpleNamespace(fit=hetero.Logit().fit)}
    hetero.montecarlo(1, methods, replications=1, out=tmp_path, **SMALL)
    manifest = tmp_path / "design.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 1}))
    (tmp_path / "replication-00000.parquet").unlink()
    result = hetero.montecarlo(1, methods, replications=1, out=tmp_path, **SMALL)
    assert "probabilities" not in result.table.index and result.discounts.empty
    pd.testing.assert_frame_equal(hetero.MonteCarlo.load(tmp_path).table, result.table)
