import dataclasses
import re

import numpy as np
import pandas as pd
import pytest

import hetero
from hetero.comparison.verdict import verdict
from tests import helpers


def test_ranking_allows_for_the_number_of_methods_and_leaves_out_failures():
    table = pd.DataFrame(
        {"gap": [0, -0.1, -0.21, -0.3, -0.4, 0.5], "gap_std_error": [0, 0.1, 0.1, 0.1, 0.3, 0.1], "error": ""},
        index=list("abcdef"),
    ).assign(score=lambda own: own["gap"] - 1, converged=[True] * 5 + [False])
    fit = hetero.Logit().fit(hetero.Model("size"), helpers.market_panel())
    left_out, ranking, consequences = verdict(table, dict.fromkeys("abcdef", fit))
    assert left_out.startswith("Method f did NOT converge")
    assert "Method a best" in ranking
    assert "cannot tell it from b, c and e. It is clearly ahead of d. The gap to e is larger" in ranking
    assert "names no price" in consequences


def test_elasticities_and_welfare_depend_on_the_method_only_if_tastes_vary():
    methods = ["logit", hetero.HeckmanSinger(types=4, starts=2), hetero.CSS(groups=2, starts=2)]
    varied = hetero.simulate(1, seed=0, consumers=200, markets=30)
    text = hetero.compare(varied.model, varied.panel, methods).verdict
    assert "It is clearly ahead of logit" in text
    assert "surplus from it" in text.splitlines()[-1]
    assert text.endswith("it depends on the method, but those that predict best agree within 10%.")

    alike = hetero.simulate(1, seed=0, consumers=200, markets=30, tastes={"mean": [1, -1]})
    text = helpers.quiet(hetero.compare, alike.model, alike.panel, ["logit", hetero.Parametric(draws=64)]).verdict
    assert text.count("hardly depends on the method") == 3


def test_the_figures_are_the_logits_closed_forms():
    panel = helpers.market_panel(tidy=True)
    result = hetero.compare(helpers.MODEL, panel, {"a": "logit", "b": "logit"}, holdout=0)
    market, slope = result.fits["a"].market("w0"), result.fits["a"].coefficients.loc["price", "estimate"]
    share, price = market.shares.max(), market.prices[market.shares.idxmax()]
    figures = [float(own) for own in re.findall(r" is (-?[\d.]+):", result.verdict)]
    expected = [slope * price * (1 - share), -slope * price * share, np.log(1 - share) / slope]
    assert figures == pytest.approx(expected, rel=5e-3)

    curved = dataclasses.replace(helpers.MODEL, utility="log(price) + size", random="size")
    assert "Surplus is undefined under a and b" in hetero.compare(curved, panel, {"a": "logit", "b": "logit"}).verdict


def test_surplus_that_rests_on_the_tail_is_called_so():
    grid = hetero.FixedGrid(grid={"price": [-0.001, -1, -2]})
    methods, model = {"logit": "logit", "tail": grid}, hetero.Model("price + size + tuna", "price", price="price")
    text = helpers.quiet(hetero.compare, model, helpers.market_panel(), methods, holdout=0).verdict
    assert "Under tail most surplus belongs to a few consumers" in text
