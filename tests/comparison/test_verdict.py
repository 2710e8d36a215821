import re

import numpy as np
import pandas as pd
import pytest

import hetero
from hetero.comparison.verdict import Elasticities, verdict
from tests import helpers


def test_ranking_allows_for_the_number_of_methods_and_leaves_out_failures():
    table = pd.DataFrame(
        {"gap": [0, -0.1, -0.21, -0.3, -0.4, 0.5], "gap_std_error": [0, 0.1, 0.1, 0.1, 0.3, 0.1], "error": ""},
        index=list("abcdef"),
    ).assign(score=lambda own: own["gap"] - 1, converged=[True] * 5 + [False])
    fit = hetero.Logit().fit(hetero.Model("size"), helpers.market_panel())
    left_out, ranking, consequences = verdict(
        table,
        dict.fromkeys("abcdef", fit.model),
        dict.fromkeys("abcdef", fit),
        fit._panel._tables.weights,
        Elasticities.of({}),
    )
    assert left_out.startswith("f did NOT converge")
    assert ranking.startswith("a best predicts known consumers' later choices. b and c do as well, within the noise.")
    assert "The others score lower. That is beyond chance for d, but not for e," in ranking
    assert "names no price" in consequences


def test_elasticities_depend_on_the_method_only_if_tastes_vary():
    methods = ["logit", hetero.HeckmanSinger(types=4, starts=2), hetero.CSS(groups=2, starts=2)]
    varied = hetero.simulate(1, seed=0, consumers=200, markets=30)
    text = hetero.compare(varied.model, varied.panel, methods).verdict
    assert "Logit is clearly worse" in text
    assert "it depends on the method, but those that predict best agree within 10%.\n" in text

    alike = hetero.simulate(1, seed=0, consumers=200, markets=30, tastes={"mean": [1, -1]})
    text = hetero.compare(alike.model, alike.panel, ["logit", hetero.Parametric(draws=64)]).verdict
    assert text.count("hardly depends on the method") == 2


def test_the_figures_are_the_logits_closed_forms():
    panel = helpers.market_panel(tidy=True)
    result = hetero.compare(helpers.MODEL, panel, {"a": "logit", "b": "logit"}, holdout=0)
    fit, prices = result.fits["a"], panel.products.pivot(index="market", columns="product", values="price")
    shares = fit.predict(panel).groupby(["market", "product"])["probability"].mean().unstack()[prices.columns]
    sales, moved = (
        panel.choices.groupby("product")["count"].sum()[prices.columns],
        fit.tastes["price"].mean() * prices * shares,
    )
    largest, rival = sales.nlargest(2).index
    own = np.average((moved * (1 - shares)).sum() / shares.sum(), weights=sales)
    cross = -moved[largest] @ shares[rival] / shares[rival].sum()
    assert [float(own) for own in re.findall(r" is (-?[\d.]+):", result.verdict)] == pytest.approx(
        [own, cross], rel=5e-3
    )


def test_consumers_whom_price_does_not_deter_are_counted():
    grid = hetero.FixedGrid(grid={"price": [0.1, -1, -2]})
    methods, model = {"logit": "logit", "tail": grid}, hetero.Model("price + size + tuna", "price", price="price")
    result = hetero.compare(model, helpers.market_panel(), methods, holdout=0)
    share = result.fits["tail"].types.query("price > 0")["type_share"].sum()
    assert f"Surplus is undefined under tail: price does not deter up to {share:.2%}" in result.verdict
