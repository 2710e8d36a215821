"""Products whose levels the fitted data never had together."""

import numpy as np
import pandas as pd
import pytest

import hetero

IDS = {"consumer": "id", "occasion": "task", "product": "alt"}
ORDERS = ["C(brand) + C(wifi) + price", "1 + C(wifi) + C(brand) + price"]


def survey(outside):
    """Only brand B has wifi."""
    generator, row = np.random.default_rng(0), np.arange(1800)
    table = pd.DataFrame({"id": row // 18, "task": row // 3 % 6, "alt": row % 3})
    table["brand"] = generator.choice(["A", "B", "C"], len(row))
    table["wifi"] = np.where(table.brand == "B", generator.choice(["fast", "slow"], len(row)), "absent")
    table["price"] = generator.choice([1.0, 2, 3], len(row))
    table["chosen"] = np.eye(4)[generator.integers(3 + outside, size=600), :3].ravel()
    return hetero.Panel.from_long(table, **IDS, choice="chosen", outside=outside)


def shelf(brands, wifi, outside):
    table = pd.DataFrame({"id": 0, "task": 0, "alt": ["x", "y"], "brand": brands, "wifi": wifi, "price": 2.0})
    return hetero.Panel.from_long(table.assign(chosen=[int(not outside), 0]), **IDS, choice="chosen", outside=outside)


def fitted(formula, outside, **options):
    formula = formula if outside else formula.removeprefix("1 + ")
    return hetero.Logit().fit(hetero.Model(formula, **options), survey(outside))


@pytest.mark.parametrize("outside", [False, True])
def test_levels_never_seen_together_are_refused_and_the_others_ignore_the_formulas_order(outside):
    fits = [fitted(formula, outside) for formula in ORDERS]
    seen = shelf(["B", "C"], ["fast", "absent"], outside)
    np.testing.assert_allclose(*(fit.predict(seen).probability for fit in fits), atol=1e-6)
    for answer in (fits[0].predict, fits[1].score):
        with pytest.raises(hetero.DataError, match=r"'x' \(with .*C\(wifi\)\[fast\].*never had those levels together"):
            answer(shelf(["A", "C"], ["fast", "absent"], outside))


def test_a_combination_that_all_products_share_matters_only_beside_an_outside_good():
    both_fast = (["A", "C"], ["fast", "fast"])
    shares = [fitted(formula, False).predict(shelf(*both_fast, False)).probability for formula in ORDERS]
    np.testing.assert_allclose(*shares, atol=1e-6)
    with pytest.raises(hetero.DataError, match="with the outside good"):
        fitted(ORDERS[0], True).predict(shelf(*both_fast, True))


def test_fixed_coefficients_settle_what_the_data_cannot():
    fit = fitted(ORDERS[0], False, fixed={"C(wifi)[absent]": 0, "C(wifi)[fast]": 1})
    share = fit.predict(shelf(["A", "A"], ["fast", "absent"], False)).probability[0]
    assert share == pytest.approx(np.e / (1 + np.e))
    with pytest.raises(hetero.DataError, match="never had those levels together"):
        fitted(ORDERS[0], False, fixed={"price": -1}).predict(shelf(["A", "A"], ["fast", "absent"], False))
