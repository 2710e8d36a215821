import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose

import hetero


@pytest.fixture(scope="module")
def products():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(np.ndindex(3, 2, 7), columns=["week", "city", "product"]).sample(frac=0.8, random_state=0)
    values = {name: rng.uniform(1, 3, len(table)) for name in ("price", "size", "sold")}
    return table.assign(market=2 * table["week"] + table["city"], firm=table["product"] % 3, **values)


def test_hausman_prices_come_from_the_other_cities(products):
    more = pd.concat([products, products.query("city == 0").assign(city=2, market=-1, price=1.5)], ignore_index=True)
    found = hetero.instruments.hausman(more, period="week", weight="sold")["hausman"]
    for label, row in more.iterrows():
        others = more[(more["product"] == row["product"]) & (more["week"] == row["week"])].drop(label)
        expected = np.average(others["price"], weights=others["sold"]) if len(others) else np.nan
        assert found[label] == pytest.approx(expected, nan_ok=True)
    assert found.isna().any()
    with pytest.raises(hetero.ModelError, match="No product is in two markets"):
        hetero.instruments.hausman(products, period="market")


@pytest.mark.parametrize("owner", ["firm", None])
def test_rival_quantiles(products, owner):
    found = hetero.instruments.rival_quantiles(products, "size", quantiles=(0.1, 0.5), firm=owner)
    assert list(found) == ["size_q10", "size_q50"]
    for label, row in products.iterrows():
        rivals = products[
            (products["market"] == row["market"]) & (products[owner or "product"] != row[owner or "product"])
        ]
        assert_allclose(found.loc[label], rivals["size"].quantile([0.1, 0.5]))


@pytest.mark.parametrize("version", ["local", "quadratic"])
def test_differentiation_instruments_equal_pyblps(products, version):
    table = products.rename(columns={"market": "market_ids", "firm": "firm_ids"})
    theirs = pyblp.build_differentiation_instruments(pyblp.Formulation("0 + size + sold"), table, version=version)
    assert_allclose(
        hetero.instruments.differentiation(products, ["size", "sold"], version=version, firm="firm"), theirs
    )
    without_firms = hetero.instruments.differentiation(products, "size", version=version)
    assert_allclose(without_firms["size_rivals"], theirs[:, 0] + theirs[:, 2])
