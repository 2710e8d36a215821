import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from tests import helpers


def fit(utility, outside=True, change=lambda offers: offers, **options):
    offers, choices, people = helpers.market_tables(outside=outside, markets=10, tidy=True)
    offers = offers.assign(firm=np.where(offers["product"] < "p2", "A", "B"), week=offers["market"].str[1:].astype(int))
    panel = hetero.Panel.from_markets(change(offers), choices, people, outside="none" if outside else None)
    return hetero.Logit().fit(hetero.Model(utility, **options), panel)


def levels(*numbers):
    return [f"C(product)[p{number}]" for number in numbers]


@pytest.mark.parametrize(
    ("utility", "outside", "terms"),
    [
        ("price", True, ["price"]),
        ("price + 1", True, ["price", "Intercept"]),
        ("C(product)", True, levels(0, 1, 2, 3)),
        ("C(product)", False, levels(1, 2, 3)),
        ("1 + C(product)", True, ["Intercept", *levels(1, 2, 3)]),
        ("C(product) + firm", True, [*levels(1, 3), "firm[A]", "firm[B]"]),
        ("price:firm", False, ["price:firm[A]", "price:firm[B]"]),
        ("price + price:firm", True, ["price", "price:firm[B]"]),
    ],
)
def test_a_level_is_dropped_only_where_it_must_be(utility, outside, terms):
    assert list(fit(utility, outside).coefficients.index) == terms


def test_functions_and_awkward_names():
    def computed(offers):
        return offers.assign(a=np.log(offers["price"]), b=offers["size"] ** 2, c=1.0 * (offers["firm"] == "A"))

    formula = "log(`unit price`) + I(size ** 2) + I(firm == 'A')"
    written = fit(formula, change=lambda offers: offers.rename(columns={"price": "unit price"}))
    assert_allclose(written.coefficients, fit("a + b + c", change=computed).coefficients)


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I((price > 1) + (size > 0))", lambda price, size: np.sum([price > 1, size > 0], axis=0)),
        ("I((price > 1) - (`the size` > 0))", lambda price, size: np.where(price > 1, 1, 0) - np.where(size > 0, 1, 0)),
        ("I(-(price > 2) * price)", lambda price, size: np.where(price > 2, -price, 0)),
        (
            "I(((price > 1) | (size > 0)) + (price > 2))",
            lambda price, size: 1 - (price <= 1) * (size <= 0) + (price > 2),
        ),
    ],
)
def test_comparisons_count_as_one_or_zero(term, values):
    def computed(offers):
        return offers.assign(x=values(offers["price"], offers["size"]), **{"the size": offers["size"]})

    written, expected = fit(f"price + {term}", change=computed, price="price"), fit("price + x", change=computed)
    assert_allclose(written.coefficients, expected.coefficients)
    assert list(written.coefficients.index) == ["price", term]
    market, predicted = written.market("w0"), expected.predict(expected._panel).query("market == 'w0'")
    assert_allclose(market.shares, predicted["probability"][:4])


def test_a_sum_of_comparisons_can_be_a_category():
    term = "C((price > 1) + (price > 2))"
    assert list(fit(term).coefficients.index) == [f"{term}[{level}]" for level in range(3)]


@pytest.mark.parametrize("utility", ["price + (price - 2)**2", "(price - size)**2", "(price - 1)^2", "price - 2"])
def test_arithmetic_that_the_formula_language_drops_is_a_warning(utility):
    with pytest.warns(hetero.DataWarning, match=r"has only the terms 'price'. Put arithmetic inside I\(\)"):
        fit(utility)
    with pytest.warns(hetero.DataWarning, match="has only the terms 'income'"):
        fit("size", demographics=utility.replace("price", "income"))


def test_a_power_of_a_sum_gives_its_interactions():
    assert set(fit("(price + size)**2").coefficients.index) == {"price", "size", "price:size"}


def test_demographics_equal_interactions_written_out():
    frame = helpers.long_table(*helpers.market_tables(tidy=True))
    panel = hetero.Panel.from_long(frame, **helpers.LONG, outside=True)
    declared = hetero.Logit().fit(hetero.Model("price + size", demographics="income"), panel)
    written = hetero.Logit().fit(hetero.Model("price + size + price:income + size:income"), panel)
    assert declared.log_likelihood == pytest.approx(written.log_likelihood)
    assert_allclose(declared.coefficients[2:], written.coefficients[2:], atol=1e-6)
    base, slope = written.coefficients.loc[["price", "price:income"], "estimate"]
    assert_allclose(declared.tastes["price"], base + slope * panel.consumers["income"], atol=1e-6)
    with pytest.raises(hetero.ModelError, match="'price:income' is collinear"):
        hetero.Logit().fit(hetero.Model("price + price:income", demographics={"price": "income"}), panel)


@pytest.mark.parametrize(
    ("utility", "options", "message"),
    [
        ("price + size + I(price - 2 * size)", {}, "is collinear with 'price', 'size'"),
        ("tuna + C(product)", {}, "is collinear with 'tuna'"),
        ("price + week", {"outside": False}, "'week' never varies within a choice set"),
        ("price + C(week)", {"outside": False}, r"'C\(week\)\[0\]' never varies"),
        ("1 + price", {"outside": False}, "intercept needs an outside good"),
        ("price", {"random": "size"}, "random term 'size' is not in utility"),
        ("price", {"price": "prize"}, "Did you mean 'price'"),
        ("price", {"demographics": "weight"}, "'weight' of demographics is the same for every consumer"),
        ("chosen ~ price", {}, "no '~'"),
        ("price + price**2", {}, r"inside I\(\)"),
        ("price + 2:size", {}, r"inside I\(\)"),
        ("price +", {}, "Cannot read"),
        ("", {}, "sum of terms"),
    ],
)
def test_faulty_models(utility, options, message):
    with pytest.raises(hetero.ModelError, match=message):
        fit(utility, **options)


@pytest.mark.parametrize(
    ("utility", "price", "message"),
    [
        ("prise", 1.0, "needs a column 'prise'. Did you mean 'price'"),
        ("price", np.nan, "'price' has no value in row 5"),
        ("I(price > 1)", np.nan, "'price' has no value in row 5"),
        ("price", np.inf, "'price' holds 'inf' in row 5"),
        ("price", "n/a", "'price' holds 'n/a' in row 5"),
        ("price", 1e13, "'price' in row 5 is over"),
        ("log(price)", 0.0, r"'log\(price\)' is not a finite number in row 5"),
    ],
)
def test_faulty_values(utility, price, message):
    with pytest.raises(hetero.DataError, match=message):
        fit(
            utility,
            change=lambda offers: offers.assign(price=[price if row == 5 else 1.0 + row for row in offers.index]),
        )


@pytest.mark.parametrize(
    "term",
    [
        "I(__import__('os').getcwd())",
        "{open('x', 'w')}",
        "price.to_csv('x')",
        "np.save('x', price)",
        "I([x for x in price])",
        "log(price, price)",
        "I(price * 9**9**9)",
        "C(price, contr.sum)",
    ],
)
def test_formulas_run_no_other_code(term):
    with pytest.raises(hetero.ModelError, match="is not allowed"):
        hetero.Model(f"price + {term}")
