import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers
from tests.blp import markets
from tests.helpers import expecting

PRODUCTS, AGENTS = markets.tables(markets=6, people=5)
SALES = PRODUCTS.rename(columns={"share": "sales"})


@pytest.mark.parametrize(
    ("products", "agents", "message"),
    [
        (PRODUCTS.assign(share=PRODUCTS["share"].mask(PRODUCTS.index == 1, 0)), None, "zero in row 1, in market '0'"),
        (
            PRODUCTS.assign(share=PRODUCTS["share"].mask(PRODUCTS["market"] == 2, 0.4)),
            None,
            "one or more in market '2'",
        ),
        (SALES.assign(sales=SALES["sales"].mask(SALES.index == 1, 0)), None, "'sales' is zero in row 1"),
        (SALES.assign(market_size=1e-3), None, "Sales reach 'market_size' in market '0'"),
        (SALES.assign(market_size=SALES.index + 1.0), None, "one positive number for each market"),
        (PRODUCTS.drop(columns="share"), None, "needs a column 'share' or 'sales'"),
        (pd.concat([PRODUCTS, PRODUCTS.head(1)]), None, "lists market '0', product '0' again"),
        (PRODUCTS, AGENTS.query("market != 3"), "Market '3' has no agents"),
        (PRODUCTS, AGENTS.assign(weight=1.0 * (AGENTS["market"] != 3)), "Market '3' has no agents"),
        (PRODUCTS.query("market != 3"), AGENTS, "market '3' in row .* is not in the products table"),
        (PRODUCTS, AGENTS.rename(columns={"weight": "weights"}), "PyBLP's column 'weights'"),
        (PRODUCTS, AGENTS[["market"]].assign(weight=-1), "'weight' holds '-1'"),
        (PRODUCTS, AGENTS.assign(weight=-1), "none with a positive weight in sum"),
    ],
)
def test_bad_tables(products, agents, message):
    with pytest.raises(hetero.DataError, match=message):
        hetero.Aggregate(products, agents)


def test_agents_without_markets_are_in_every_one():
    agents = hetero.Aggregate(PRODUCTS, pd.DataFrame({"income": [1, 5], "weight": [1, 3]})).agents
    assert agents.to_numpy().tolist() == [row for market in range(6) for row in ([market, 0.25, 1], [market, 0.75, 5])]


def test_a_panels_aggregate_has_its_weighted_shares_and_customers():
    panel = helpers.market_panel(consumers=200, markets=3)
    data, choices = (
        hetero.Aggregate.from_panel(panel),
        panel.choices.merge(panel.consumers).eval("mass = count * weight"),
    )
    total = choices.groupby("market")["mass"].sum()
    shares = (choices.groupby(["market", "product"])["mass"].sum() / total).drop("none", level=1)
    assert_allclose(data.products["share"], shares)
    income = choices.eval("mass * income").groupby(choices["market"]).sum() / total
    assert_allclose(data.agents.eval("weight * income").groupby(data.agents["market"]).sum(), income)


def test_assigned_instruments_join_the_products_and_leave_the_original():
    data = hetero.Aggregate(PRODUCTS)
    assert "size_rivals" in data.assign(hetero.instruments.differentiation(data.products, "size")).products
    assert "size_rivals" not in data.products


def test_pyblp_tables_in_any_of_its_forms():
    products, agents = markets.for_pyblp(PRODUCTS, AGENTS)
    as_dictionary = {name: agents[name] for name in ("market_ids", "weights")} | {"nodes": agents.filter(like="nodes")}
    data = hetero.Aggregate.from_pyblp(products.to_records(index=False), as_dictionary)
    assert_allclose(data.products[["price", "prices", "share", "firm"]], PRODUCTS[["price", "price", "share", "firm"]])
    assert_allclose(data.agents[["weight", "nodes1"]], AGENTS[["weight", "nodes1"]])
    with pytest.warns(hetero.DataWarning, match="'availability0' has a meaning in PyBLP"):
        hetero.Aggregate.from_pyblp(products.drop(columns="product_ids").assign(availability0=1))
    with pytest.raises(hetero.ModelError, match="'prices' is a copy of the price column"):
        hetero.BLP().fit(hetero.Model("price + prices:size", price="price"), data)
    with pytest.raises(hetero.DataError, match="both 'prices' and 'price'"):
        hetero.Aggregate.from_pyblp(products.assign(price=1.0))


@pytest.mark.filterwarnings("ignore:Integration weights in the following markets")  # PyBLP's
@expecting("agents' weights sum to")
def test_importance_sampling_weights_mean_what_they_do_in_pyblp():
    products, agents = markets.for_pyblp(PRODUCTS, AGENTS.assign(weight=0.8 * AGENTS["weight"]))
    model = hetero.Model("1 + prices + size", "size", price="prices", instruments="demand_instruments*")
    fit = hetero.BLP(steps=1).fit(model, hetero.Aggregate.from_pyblp(products, agents))
    assert any("weights sum to 0.8" in str(doubt) for doubt in fit.warnings)
    problem = pyblp.Problem(
        (pyblp.Formulation("1 + prices + size"), pyblp.Formulation("0 + size")), products, agent_data=agents
    )
    peer = problem.solve(fit.parameters["estimate"].item(), method="1s", optimization=pyblp.Optimization("return"))
    assert_allclose(fit.coefficients["estimate"], np.ravel(peer.beta))


@pytest.mark.parametrize("column", ["covariance_instruments0", "covariance_instruments", "lag_indices"])
def test_pyblps_columns_that_would_change_the_moments_are_named(column):
    products = markets.for_pyblp(PRODUCTS, AGENTS)[0]
    with pytest.warns(hetero.DataWarning, match=f"'{column}' has a meaning in PyBLP, and none here: .*moment"):
        hetero.Aggregate.from_pyblp(products.assign(**{column: 1}))


def test_pyblps_instruments_are_not_passed_over_in_silence():
    data = hetero.Aggregate.from_pyblp(markets.for_pyblp(PRODUCTS, AGENTS)[0])
    with pytest.warns(hetero.DataWarning, match=r"price as exogenous.*instruments='demand_instruments\*'"):
        hetero.BLP().fit(hetero.Model("1 + prices + size", price="prices"), data)


def test_a_single_column_of_pyblps_nodes_needs_no_number():
    products, agents = markets.for_pyblp(PRODUCTS, AGENTS.drop(columns="nodes1").rename(columns={"nodes0": "nodes"}))
    assert_allclose(hetero.Aggregate.from_pyblp(products, agents).agents["nodes0"], AGENTS["nodes0"])
