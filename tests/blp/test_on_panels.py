import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import hetero
from hetero import micro
from tests import helpers
from tests.helpers import ZERO_SPREAD, expecting

SIMULATION = helpers.endogenous(dimensions=1, consumers=60, markets=20)
MODEL, PANEL = SIMULATION.model, SIMULATION.panel
PLAIN = dataclasses.replace(MODEL, demographics=None, instruments="cost_shifter + I(cost_shifter * tuna)")


def test_a_panel_gives_the_estimates_of_its_shares():
    choices = PANEL.choices
    sales = choices.groupby(["market", "product"])["count"].sum() / choices.groupby("market")["count"].sum()
    products = PANEL.products.drop(columns="share")
    by_hand = hetero.Aggregate(products.merge(sales.rename("share").reset_index()))
    with expecting(ZERO_SPREAD):
        own, expected = (hetero.BLP(steps=1).fit(PLAIN, data) for data in (helpers.rebuilt(PANEL, products), by_hand))
    assert_allclose(own.coefficients[["estimate", "spread"]], expected.coefficients[["estimate", "spread"]], atol=1e-6)
    # The same households are behind every week's shares.
    assert (own.coefficients["std_error"] >= 0.999 * expected.coefficients["std_error"]).all()


def test_tastes_and_the_likelihood_are_those_of_the_estimated_distribution():
    with expecting(ZERO_SPREAD):
        fit = hetero.BLP(sigma=[1.0], steps=1).fit(PLAIN, PANEL)
    terms = list(fit.tastes.columns)
    panel = PANEL.assign(
        fit.second_step.mean_utilities[["market", "product"]].assign(
            Intercept=1.0, shock=fit.second_step.mean_utilities["xi"]
        )
    )
    types = fit.types[terms].assign(shock=1.0).to_numpy()
    logs = helpers.consumer_log_likelihoods(panel, [*terms, "shock"], lambda _: types) + np.log(
        fit.types["type_share"].to_numpy()
    )
    assert fit.log_likelihood == pytest.approx(logsumexp(logs, axis=1).sum())
    assert_allclose(fit.tastes, np.exp(logs - logsumexp(logs, axis=1, keepdims=True)) @ types[:, :-1])


def test_the_usual_moments_are_the_purchases_covariances_with_clustered_errors():
    model = dataclasses.replace(MODEL, demographics={"1 + size": "income"})
    bought = PANEL.choices.merge(PANEL.products).merge(PANEL.consumers)

    def statistics(frame):
        covariance = np.cov(frame["size"], frame["income"], aweights=frame["count"], ddof=0)[0, 1]
        return np.average(frame["income"], weights=frame["count"]), covariance

    moments = micro.from_panel(model, PANEL)
    assert_allclose([own.value for own in moments], statistics(bought))
    left_out = np.array([statistics(bought[bought["consumer"] != own]) for own in bought["consumer"].unique()])
    with expecting(ZERO_SPREAD):
        table = hetero.BLP().fit(model, PANEL).second_step.moments
    assert_allclose(table["std_error"], left_out.std(axis=0) * np.sqrt(len(left_out) - 1), rtol=0.06)


@pytest.mark.slow
def test_it_takes_its_place_in_a_comparison_and_its_report(tmp_path):
    with expecting(ZERO_SPREAD):
        result = hetero.compare(MODEL, PANEL, ["logit", "blp"], progress=False)
    assert result.table["converged"].all() and result.table["score"].notna().all()
    assert abs(result.table.loc["blp", "mean[price]"] + 2) < 2.5 * result.table.loc["blp", "mean_std_error[price]"]
    report = hetero.Report(result, {"Merger": {"merge": [1, 2]}})
    assert report.tables["scenarios"].loc[("Merger", "blp", "consumer surplus"), "percent"] < 0
    assert list(report.tables["projection"].index.unique("method")) == ["logit"]
    assert "approximate optimal ones were added" in report._html()


def test_it_takes_its_place_in_a_monte_carlo_run(tmp_path):
    options = {"replications": 2, "consumers": 400, "markets": 30, "workers": 1, "progress": False, "out": tmp_path}
    with expecting("Nobody in the panel bought"):
        table = hetero.montecarlo(4, "blp", **options).table
    assert table.loc[("price", "blp"), "replications"] == 2
    assert abs(table.loc[("price", "blp"), "mean_bias"]) < 0.3


def test_panels_that_have_no_shares():
    with pytest.raises(hetero.DataError, match="Market shares need an outside good"):
        hetero.BLP().fit(helpers.MODEL, helpers.market_panel(outside=False))
    long = hetero.Panel.from_long(helpers.long_table(*helpers.market_tables()), **helpers.LONG, outside=True)
    with pytest.raises(hetero.DataError, match="Market shares need markets that several consumers share"):
        hetero.BLP().fit(helpers.MODEL, long)
