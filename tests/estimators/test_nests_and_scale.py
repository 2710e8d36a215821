"""Nests and a scale under every estimator, and beside the rest of a model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import hetero
from hetero.cli.main import app
from hetero.report.text import estimate_rows
from tests.helpers import (
    COARSE_GRID,
    GRID_EDGE,
    LONG,
    RIGID_GRID,
    by_name,
    central_differences,
    expecting,
    long_table,
    rebuilt,
    small_estimators,
)
from tests.likelihood.rule_by_hand import history_logs, log_probabilities, nested_panel, simulated_panel

UTILITY = "1 + price + size"
NESTED = hetero.Model(UTILITY, "size", price="price", nests="1")
SCALED = hetero.Model(UTILITY, "size", price="price", nests="1", scale="C(group)")
PANEL = cache(simulated_panel)


@cache
def logit_fit(model=SCALED):
    return hetero.Logit().fit(model, PANEL(scale=1.6, spread=0.0))


def assert_near(row, truth):
    assert 0 < row["std_error"] < 0.15
    assert abs(row["estimate"] - truth) < 3 * row["std_error"]


@pytest.mark.parametrize("estimator", small_estimators(), ids=by_name)
@expecting(COARSE_GRID, GRID_EDGE, RIGID_GRID)
def test_every_estimator_finds_rho_and_the_scale(estimator):
    panel = PANEL(scale=1.6, spread=0.4)
    fit = estimator.fit(SCALED, panel)
    assert list(fit.coefficients.index) == list(fit.tastes) == list(fit.covariance) == ["Intercept", "price", "size"]
    assert_near(fit.parameters.loc["rho"], 0.5)
    assert_near(fit.parameters.loc["log scale: C(group)[1]"], np.log(1.6))
    totals = fit.predict(panel).groupby(["consumer", "market"])["probability"].sum()
    np.testing.assert_allclose(totals, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.0, 0.5])
def test_the_posterior_of_rho_is_its_likelihood_within_its_range(rho):
    """With so many choices, Laplace's method can integrate the other parameters out."""
    panel = PANEL(rho=rho, seed=2)
    sampled = hetero.HierarchicalBayes(components=1, progress=False).fit(NESTED, panel)
    draws = sampled.draws["mean: rho"]
    grid = np.linspace(max(draws.mean() - 5 * draws.std(), 0), draws.mean() + 5 * draws.std(), 13)
    fixed = [hetero.Model(UTILITY, "size", nests="1", fixed={"rho": float(value)}) for value in grid]
    fits = [hetero.Parametric(nodes=24).fit(model, panel).with_covariance("hessian") for model in fixed]
    logs = np.array([fit.log_likelihood + np.linalg.slogdet(fit.covariance)[1] / 2 for fit in fits])
    density = np.exp(logs - logs.max())
    density[0] /= 2
    assert draws.min() >= 0
    assert draws.mean() == pytest.approx(np.average(grid, weights=density), abs=0.2 * draws.std())
    assert draws.std() == pytest.approx(np.sqrt(np.cov(grid, aweights=density, ddof=0)), rel=0.2)


@pytest.mark.parametrize("own_draws", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_nested_mixed_logit_equals_quadrature(own_draws, monkeypatch):
    panel = PANEL(consumers=40, markets=8, seed=3)
    panel = rebuilt(panel, products=panel.products.assign(one=1.0))
    monkeypatch.setattr(hetero.Parametric, "_prefers_own_draws", lambda self, problem: own_draws)
    fit = hetero.Parametric().fit(NESTED, panel)
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)

    def by_quadrature(values):
        tastes = values[:3] + np.outer(nodes, [0, 0, values[3]])
        logs = history_logs(panel, ["one", "price", "size"], lambda _: tastes, None, {"all": values[4]})
        return np.log(np.exp(logs) @ weights / weights.sum()).sum()

    rows = fit.coefficients
    found = np.array([*rows["estimate"], rows.loc["size", "spread"], fit.parameters.loc["rho", "estimate"]])
    errors = np.array(
        [*rows["std_error"], rows.loc["size", "spread_std_error"], fit.parameters.loc["rho", "std_error"]]
    )
    tolerance = 0.05 if own_draws else 1e-3
    assert fit.log_likelihood == pytest.approx(by_quadrature(found), abs=tolerance)
    assert np.abs(central_differences(by_quadrature, found) * errors).max() < 5 * tolerance


@pytest.mark.parametrize("estimator", [hetero.Logit(), hetero.HeckmanSinger(types=2), hetero.NPMLE()], ids=by_name)
def test_a_rho_of_zero_gives_the_logits_results(estimator):
    plain = estimator.fit(hetero.Model(UTILITY, "size"), PANEL())
    nested = estimator.fit(hetero.Model(UTILITY, "size", nests="pair", fixed={"rho": 0}), PANEL())
    assert nested.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    pd.testing.assert_frame_equal(nested.coefficients, plain.coefficients, rtol=1e-4, atol=1e-6)
    assert nested.parameters.loc["rho"].tolist() == [0.0, 0.0]


def test_the_grid_of_the_npmle_stretches_with_rho():
    """Choices within the nest fix tastes over 1 - rho. A rigid grid takes that for knowledge of rho."""
    panel = PANEL(consumers=200, markets=30, two_segments=True)
    classes = hetero.HeckmanSinger(types=2).fit(NESTED, panel).parameters.loc["rho"]
    for bounds in (None, {"size": (None, 3)}, {"size": (-2, 2)}):
        rho = hetero.NPMLE(bounds=bounds).fit(NESTED, panel).parameters.loc["rho"]
        assert rho["estimate"] == pytest.approx(classes["estimate"], abs=0.5 * classes["std_error"])
        assert rho["std_error"] == pytest.approx(classes["std_error"], rel=0.2)
    with pytest.warns(hetero.ApproximationWarning, match=RIGID_GRID):
        hetero.NPMLE(grid={"size": np.linspace(-2, 2, 41)}).fit(NESTED, panel)


def test_errors_of_rho_and_the_scale_are_the_sandwich_of_the_formula():
    panel = PANEL(consumers=30, markets=8, scale=1.6, spread=0.0)
    panel = rebuilt(panel, products=panel.products.assign(one=1.0))
    fit = hetero.Logit().fit(SCALED, panel)
    offers = panel.products[["one", "price", "size"]].to_numpy().reshape(8, 4, 3)
    choices = panel.choices
    chosen = choices["product"].map(dict(zip([*"ABCD", "none"], range(5), strict=True))).to_numpy(dtype=int)

    def by_consumer(values):
        utilities = np.pad(offers[choices["market"]] @ values[:3], ((0, 0), (0, 1))).T
        utilities *= np.exp(values[4] * (choices["consumer"].to_numpy() % 2))
        logs = log_probabilities(utilities, ["in"] * 4 + ["out"], {"in": values[3]})
        return np.bincount(choices["consumer"], logs[chosen, np.arange(len(chosen))])

    rows = pd.concat([fit.coefficients, fit.parameters.iloc[:2]])
    found = rows["estimate"].to_numpy()
    scores = central_differences(by_consumer, found)
    inverse = np.linalg.inv(central_differences(lambda at: central_differences(by_consumer, at).sum(0), found, 1e-4))
    expected = np.sqrt(np.diag(inverse @ scores.T @ scores @ inverse) * 30 / 29)
    np.testing.assert_allclose(rows["std_error"], expected, rtol=1e-4)
    factor = fit.parameters.loc["scale: C(group)[1]"]
    np.testing.assert_allclose(factor, np.exp(found[4]) * np.array([1, expected[4]]), rtol=1e-4)


def test_a_scale_is_the_same_from_a_column_of_consumers_or_of_occasions():
    panel = PANEL(consumers=30, markets=8, scale=1.6, spread=0.0)
    frame = long_table(*(table.astype({"market": str}) for table in (panel.products, panel.choices)), panel.consumers)
    long = hetero.Panel.from_long(frame, **LONG, outside=True)
    tables = long._tables
    by_occasion = hetero.Panel(type(tables)(**vars(tables) | {"consumers": tables.consumers.drop(columns="group")}))
    expected = hetero.Logit().fit(SCALED, panel)
    for other in (long, by_occasion):
        pd.testing.assert_frame_equal(hetero.Logit().fit(SCALED, other).parameters, expected.parameters, rtol=1e-4)
    reversed_levels = hetero.Model(UTILITY, nests="1", scale="C(group)", reference={"group": 1})
    slope = hetero.Logit().fit(reversed_levels, by_occasion).parameters.loc["log scale: C(group)[0]", "estimate"]
    assert slope == pytest.approx(-expected.parameters.loc["log scale: C(group)[1]", "estimate"], abs=1e-5)


def test_later_ranks_have_a_scale_of_their_own():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 4))
    best = (x + rng.gumbel(size=x.shape)).argmax(axis=1)
    later = 0.4 * x + rng.gumbel(size=x.shape)
    later[np.arange(len(x)), best] = np.inf
    task, option = np.indices(x.shape).reshape(2, -1)
    ranks = (-later).argsort(axis=1).argsort(axis=1).ravel() + 1
    frame = pd.DataFrame({"id": task // 5, "task": task, "option": option, "x": x.ravel(), "rank": ranks})
    panel = hetero.Panel.from_long(frame, consumer="id", occasion="task", product="option", rank="rank")
    fit = hetero.Logit().fit(hetero.Model("x", scale="I(stage > 1)"), panel)
    assert_near(fit.coefficients.loc["x"], 1.0)
    assert_near(fit.parameters.loc["scale: I(stage > 1)"], 0.4)
    with pytest.raises(hetero.ModelError, match="ranking .* nests would bias"):
        hetero.Logit().fit(hetero.Model("x", nests="I(x > 0)"), panel)


def test_a_number_far_from_zero_has_a_scale_of_one_at_its_mean():
    panel = PANEL(scale=1.6, spread=0.0)
    panel = rebuilt(panel, consumers=panel.consumers.assign(born=1980 + panel.consumers["group"]))
    fit = hetero.Logit().fit(hetero.Model(UTILITY, nests="1", scale="born"), panel)
    factor = logit_fit().parameters.loc["scale: C(group)[1]", "estimate"]
    assert fit.parameters.loc["scale: born", "estimate"] == pytest.approx(factor, rel=1e-5)
    np.testing.assert_allclose(fit.coefficients["estimate"], logit_fit().coefficients["estimate"] * factor**0.5, 1e-4)
    assert "at the mean: born = 1980" in fit.summary()


def test_a_fits_types_make_a_stated_market():
    fit = logit_fit(NESTED)
    products = PANEL().products.query("market == 0")
    stated = hetero.Market(products, fit.types, nests="1")
    np.testing.assert_allclose(stated.diversion(), fit.market(0).diversion())
    with pytest.raises(hetero.ModelError, match="needs both nests"):
        hetero.Market(products, fit.types)


def test_a_comparison_shows_the_rule_and_skips_levels_that_it_has_not_seen():
    panel = PANEL(spread=0.0)
    panel = rebuilt(panel, products=panel.products.assign(wave=np.minimum(panel.products["market"] // 9, 2)))
    with pytest.warns(hetero.DataWarning, match=r"C\(wave\)\[2\]"):
        comparison = hetero.compare(hetero.Model(UTILITY, nests="1", scale="C(wave)"), panel, ["logit"])
    assert np.isfinite(comparison.table["score"]).all()
    rows = {row[0].strip(): row[1:] for row in estimate_rows(comparison, ["price"])[0]}
    for name in ("rho", "scale: C(wave)[1]"):
        assert float(rows[name][0]) == round(comparison.fits["logit"].parameters.loc[name, "estimate"], 3)


def test_each_nest_may_have_its_own_rho_and_a_lone_product_has_none():
    panel = nested_panel(consumers=40)
    model = hetero.Model("price + size + tuna", nests="C(nest)", fixed={"rho: a": 0.3, "rho: b": 0.6})
    fit = hetero.Logit().fit(model, panel)
    assert fit.parameters["estimate"].to_dict() == {"rho: a": 0.3, "rho: b": 0.6}
    tastes = fit.coefficients["estimate"].to_numpy()[None]
    logs = history_logs(panel, ["price", "size", "tuna"], lambda _: tastes, "nest", {"a": 0.3, "b": 0.6})
    assert fit.log_likelihood == pytest.approx(panel.consumers["weight"] @ logs[:, 0])
    given = hetero.Fit.from_types(model, panel, fit.types[["price", "size", "tuna"]])
    assert given.log_likelihood == pytest.approx(fit.log_likelihood)


def test_an_expression_may_stand_for_the_column_of_nests():
    by_column, by_expression = (logit_fit(hetero.Model(UTILITY, nests=nests)) for nests in ("pair", "I(size > 0)"))
    pd.testing.assert_frame_equal(by_expression.parameters, by_column.parameters)


def test_a_saved_fit_keeps_its_rule(tmp_path):
    fit = logit_fit()
    fit.save(tmp_path / "fit.zip")
    loaded = hetero.load(tmp_path / "fit.zip")
    assert loaded.summary() == fit.summary()
    assert loaded.score(PANEL()) == fit.score(PANEL())


def test_choices_simulated_from_a_fit_follow_its_rule():
    fit = logit_fit()
    simulation = hetero.simulate(fit, seed=1, panel=PANEL(consumers=600))
    again = hetero.Logit().fit(simulation.model, simulation.panel)
    for name in ("rho", "log scale: C(group)[1]"):
        assert_near(again.parameters.loc[name], fit.parameters.loc[name, "estimate"])


@pytest.mark.slow
def test_comparisons_runs_and_the_bootstrap_take_a_rule(tmp_path):
    panel = PANEL(scale=1.6)
    models = {"logit": hetero.Model(UTILITY, "size", price="price"), "nested": SCALED}
    comparison = hetero.compare(models, panel, ["npmle"])
    assert "nested" in str(comparison.table["score"].idxmax())
    hetero.Report(comparison).save(tmp_path / "report.html")
    assert "rho" in (tmp_path / "report.html").read_text(encoding="utf-8")
    run = hetero.montecarlo(hetero.Parametric().fit(SCALED, panel), "parametric", replications=2, workers=1)
    errors = run.table.loc["first taste", "mse"]
    assert errors["parametric"] < 1.2 * errors["oracle"]
    resampled = hetero.bootstrap(logit_fit(), replications=100, workers=1).parameters["std_error"]
    assert not resampled.equals(logit_fit().parameters["std_error"])
    np.testing.assert_allclose(resampled, logit_fit().parameters["std_error"], rtol=0.25)


def test_the_likelihood_ratio_knows_which_rules_contain_others():
    plain, nested, scaled = (logit_fit(model) for model in (hetero.Model(UTILITY, "size"), NESTED, SCALED))
    assert hetero.likelihood_ratio(plain, nested)[["degrees", "p_value"]].round(6).tolist() == [1, 0]
    assert hetero.likelihood_ratio(nested, scaled)[["degrees", "p_value"]].round(6).tolist() == [1, 0]
    with pytest.warns(hetero.IdentificationWarning, match="nests cannot reproduce"):
        hetero.likelihood_ratio(logit_fit(hetero.Model(UTILITY, nests="pair")), scaled)
    with pytest.warns(hetero.IdentificationWarning, match="scale cannot reproduce"):
        hetero.likelihood_ratio(logit_fit(hetero.Model("1 + price", scale="group")), nested)


def test_a_rho_at_either_bound_is_named():
    with pytest.warns(hetero.IdentificationWarning, match="'rho' is at its bound of 0,"):
        fit = hetero.Logit().fit(NESTED, PANEL(rho=-0.5, spread=0.0))
    assert fit.converged
    assert 0.03 < fit.parameters.loc["rho", "std_error"] < 0.25
    with pytest.warns(hetero.IdentificationWarning, match="'rho' is at its bound of 0.99"):
        hetero.Logit().fit(NESTED, PANEL(rho=0.999, spread=0.0, seed=1))


@expecting("at its bound of 0")
def test_a_mixed_logit_whose_rho_rests_at_zero_has_converged():
    model = hetero.Model("1 + price + size", "size", nests="pair")
    fit = hetero.Parametric().fit(model, simulated_panel(rho=-0.3))
    assert fit.parameters.loc["rho", "estimate"] == 0
    assert fit.converged


def test_a_rho_that_the_data_leave_open_is_named():
    """The same products on every occasion, each with a constant."""
    with pytest.warns(hetero.IdentificationWarning, match="'rho' is not identified"):
        fit = hetero.Logit().fit(hetero.Model("C(product)", nests="1"), PANEL())
    assert np.isinf(fit.parameters.loc["rho", "std_error"])


def test_a_scale_that_the_data_leave_open_is_named():
    model = hetero.Model(UTILITY, scale="group", demographics="group")
    with pytest.warns(hetero.IdentificationWarning, match="'log scale: group' is not identified"):
        hetero.Logit().fit(model, PANEL())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nests": "blank"}, "'blank' has no value in .* in no nest"),
        ({"nests": "product"}, "rho has no effect"),
        ({"nests": "brand"}, "brand"),
        ({"nests": "1", "fixed": {"rho": 1}}, "between 0 and 0.99"),
        ({"scale": "size"}, "'size' differs among them"),
        ({"scale": "price", "price": "price"}, "scale cannot use 'price'"),
        ({"scale": "1 + group"}, "takes no constant"),
        ({"scale": "grup"}, "needs a column 'grup'.*group"),
        ({"scale": "group:market"}, "separate terms"),
        ({"scale": "group", "price": "price", "instruments": "cost"}, "one scale for everybody"),
    ],
)
def test_a_rule_that_makes_no_sense_is_refused_by_name(options, message):
    products = PANEL().products
    panel = rebuilt(PANEL(), products=products.assign(blank=products["pair"].where(products["product"] != "A")))
    with pytest.raises((hetero.ModelError, hetero.DataError), match=message):
        hetero.Logit().fit(hetero.Model(UTILITY, **options), panel)


def test_one_nest_needs_an_outside_good():
    with pytest.raises(hetero.ModelError, match=r"rho is not identified.*outside"):
        hetero.Logit().fit(hetero.Model("price", nests="1"), nested_panel(outside=False))


def test_the_command_line_takes_nests_and_a_scale(tmp_path):
    PANEL(scale=1.6, spread=0.0).save(tmp_path / "panel.zip")
    arguments = ["fit", str(tmp_path / "panel.zip"), "--utility", UTILITY, "--nests", "1", "--scale", "C(group)"]
    printed = CliRunner().invoke(app, arguments).output
    for name, estimate in logit_fit().parameters["estimate"].items():
        assert any(line.startswith(name) and f"{estimate:.5g}" in line for line in printed.splitlines())
