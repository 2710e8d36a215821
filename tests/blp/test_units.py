"""No column's unit may matter, except under the first-step weights that PyBLP's tables ask for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from tests.blp import industry
from tests.helpers import OVERIDENTIFIED, expecting

MODEL = hetero.Model("1 + prices + size", "size", nests="nest", **industry.ROLES | industry.SUPPLY)
OTHER_UNITS = {"prices": 1e5, "size": 1e-4, "wage": 1e6, "income": 1e4}
OTHER_UNITS |= {"demand_instruments0": 1e7, "demand_instruments2": 1e-6, "supply_instruments1": 1e-5}


def pyblp_data(units):
    products, agents = industry.tables((0.3, 0.3), markets=40, shocks=0.03)
    for table in (products, agents):
        for name in units.keys() & set(table):
            table[name] *= units[name]
    return hetero.Aggregate.from_pyblp(products, agents)


def our_data(units):
    data = pyblp_data(units)
    return hetero.Aggregate(data.products, data.agents)


def fitted(estimator, data):
    """The model leaves out the spread of the taste for price, and uses the wrong nodes, which the J test may notice."""
    with expecting(OVERIDENTIFIED):
        return estimator.fit(MODEL, data)


def figures(fit, units):
    """Estimates and their errors, in the original units."""
    price, size, wage, income = (units.get(name, 1.0) for name in ("prices", "size", "wage", "income"))
    factors = {"prices": price, "size": size, "size:income": size * income, "sigma: size": size, "rho": 1.0}
    factors |= {"cost: Intercept": 1 / price, "cost: wage": wage / price, "log cost: wage": wage}
    table = pd.concat([fit.coefficients, fit.parameters])[["estimate", "std_error"]]
    return table.mul(pd.Series(factors), axis=0).dropna()


@pytest.mark.parametrize(
    ("options", "has_survey"),
    [
        ({"steps": 1}, False),
        ({}, False),
        ({"log_costs": True}, False),
        ({"optimal_instruments": True}, False),
        ({}, True),
    ],
)
def test_the_fit_is_the_same_in_any_units(options, has_survey):
    fits = []
    for units in ({}, OTHER_UNITS):
        value = 0.4 * units.get("size", 1) * units.get("income", 1)
        moment = micro.covariance(micro.Survey(50, weight="inside"), "size", "income", value)
        fits.append(fitted(hetero.BLP(moments=moment if has_survey else None, **options), our_data(units)))
    assert fits[1].objective == pytest.approx(fits[0].objective, rel=1e-5, abs=1e-8)
    assert_allclose(figures(fits[1], OTHER_UNITS), figures(fits[0], {}), rtol=1e-4)


def test_pyblps_weights_warn_where_the_unit_of_price_matters():
    cents = {"prices": 100.0}
    with pytest.warns(hetero.IdentificationWarning, match="depend on the unit of price.*initial_update"):
        theirs = fitted(hetero.BLP(steps=1), pyblp_data(cents))
    ours = fitted(hetero.BLP(steps=1), our_data(cents))
    gaps = (theirs.parameters - ours.parameters)["estimate"] / ours.parameters["std_error"]
    assert np.abs(gaps).max() > 0.25

    updated = [figures(fitted(hetero.BLP(initial_update=True), pyblp_data(units)), units) for units in ({}, cents)]
    assert_allclose(*updated, rtol=1e-4)


def test_pyblps_weights_are_silent_where_it_does_not():
    assert "unit of price" not in str(fitted(hetero.BLP(), pyblp_data({})).warnings)
