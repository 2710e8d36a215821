"""A taste for each of many products."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.products.rare import product_terms
from tests import helpers
from tests.helpers import expecting
from tests.shelves import PRICE, shelves

MODEL = hetero.Model("price + display + C(product)", "C(product)", price="price")

pytestmark = pytest.mark.slow  # the chains' kernels take long to compile


def price_gap(fit):
    """From the truth, in standard errors."""
    estimate, error = fit.coefficients.loc["price", ["estimate", "std_error"]]
    return abs(estimate - PRICE) / error


@pytest.fixture(scope="module")
def with_unsold():
    """The products 1 and 2 are of different brands."""
    panel = shelves(consumers=200, unsold=(1, 2))
    return hetero.Parametric(factors=1).fit(MODEL, panel), panel


def test_only_the_levels_of_one_column_are_products():
    panel = shelves(consumers=30, products=6)
    terms = "price + C(product) + C(product):display"
    problem = Problem(hetero.Model(terms, terms), panel)
    assert [problem.encoding.terms[term] for term in product_terms(problem)] == [
        f"C(product)[{j}]" for j in range(1, 7)
    ]


def test_a_product_that_nobody_bought_gets_a_finite_taste_like_its_brands(with_unsold):
    fit = with_unsold[0]
    table = fit.coefficients.filter(like="C(product)", axis=0)
    assert fit.converged and "chains" in fit.settings
    assert np.isfinite(table.to_numpy()).all()
    assert table["estimate"].iloc[2:].min() - 6 < table["estimate"].iloc[:2].min()
    assert table["estimate"].iloc[:2].max() < table["estimate"].iloc[2:].min()
    # The data say little of it, and its error shows that.
    assert table["std_error"].iloc[:2].min() > 2 * table["std_error"].iloc[2:].median()
    assert_allclose(table["spread"].iloc[:2], [table["spread"].iloc[brand::2].median() for brand in (2, 3)], atol=0.3)
    assert any("shrunk toward those of products with the same brand" in note for note in fit.notes)
    assert price_gap(fit) < 3


def test_a_saved_fit_repeats_its_chains(with_unsold, tmp_path):
    fit, panel = with_unsold
    fit.save(tmp_path / "fit.zip")
    assert hetero.load(tmp_path / "fit.zip").score(panel) == fit.score(panel)


def test_a_search_that_is_cut_short_says_so(with_unsold):
    with pytest.warns(hetero.ConvergenceWarning, match="Raise max_iterations"):
        assert not hetero.Parametric(factors=1, max_iterations=1).fit(MODEL, with_unsold[1]).converged


def test_chains_and_weighted_draws_give_one_fit_where_no_product_is_rare():
    earlier, later = shelves(consumers=700, weeks=30).split()
    ours, weighted = (hetero.Parametric(factors=1, draws=draws).fit(MODEL, earlier) for draws in (None, 128))
    assert "chains" in ours.settings and "chains" not in weighted.settings
    assert not any("shrunk" in note for note in ours.notes)
    assert abs(ours.log_likelihood - weighted.log_likelihood) < 4 * ours.simulation_error

    def agree(first, second, value="estimate", error="std_error"):
        errors = second[error].to_numpy()
        assert (np.abs(first[value] - second[value]) <= 0.3 * errors).all()
        assert_allclose(first[error], errors, rtol=0.2)

    agree(ours.coefficients, weighted.coefficients)
    agree(ours.coefficients, weighted.coefficients, "spread", "spread_std_error")
    mergers = [fit.market(0).merge([1, 2]).table().iloc[[0, 1]] for fit in (ours, weighted)]
    agree(*mergers, "percent", "percent_std_error")
    for one_step_ahead in (False, True):
        scores = [fit.score(later, one_step_ahead=one_step_ahead) for fit in (ours, weighted)]
        assert_allclose(*scores, atol=0.003)


@pytest.mark.parametrize(
    "options",
    [
        {"nests": "brand"},
        {"utility": MODEL.utility + " + last(product)"},
        {"demographics": {"price + C(product)": "income"}},
        {"random": "price + C(product)", "bounds": {"price": (None, 0)}},
        {"fixed": {"display": 0.5, "C(product)[3]": -0.8}},
        {"cluster": "market"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_works_with_the_other_options(options):
    with expecting("rho", "nearly flat"):
        fit = hetero.Parametric(factors=1).fit(dataclasses.replace(MODEL, **options), shelves(1, weighted=True))
    assert fit.converged and "chains" in fit.settings
    assert price_gap(fit) < 3
    for name, value in options.get("fixed", {}).items():
        assert_allclose(fit.coefficients.loc[name, "estimate"], value)


def test_independent_tastes_are_tested():
    with pytest.warns(hetero.IdentificationWarning, match=helpers.CORRELATED_TASTES):
        assert "chains" in hetero.Parametric().fit(MODEL, shelves(consumers=600)).settings


def test_the_npmle_says_that_it_keeps_to_one_normal():
    panel = shelves(consumers=300, products=61)
    with expecting("nearly flat"):
        fit = hetero.NPMLE().fit(MODEL, panel)
    assert fit.settings["components"] == 1
    assert "no mixture was tried" in fit.notes[0]
    assert price_gap(fit) < 3


def test_rotations_of_the_factors_are_no_parameters():
    with expecting("nearly flat"):
        fit = hetero.Parametric(factors=2).fit(MODEL, shelves())
    assert fit.statistics["n_parameters"] == 2 + 20 * 4 - 1


def test_long_real_histories_converge():
    """Households here buy up to thousands of units, so their posteriors are sharp and far from normal."""
    model = hetero.Model("1 + price + C(product)", "price + C(product)", price="price")
    fits = [hetero.Parametric(factors=3, seed=seed).fit(model, hetero.datasets.soft_drinks()) for seed in (0, 1)]
    assert all(fit.converged for fit in fits)
    assert abs(fits[0].log_likelihood - fits[1].log_likelihood) < 6 * fits[0].simulation_error < 30
    assert fits[0].coefficients["estimate"].min() > -8
