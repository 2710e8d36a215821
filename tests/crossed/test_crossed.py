"""Every estimator crossed with every answer: against brute force, and under changes that must not matter.

Any warning fails a test. The study is made so that none is expected of any method.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import hetero
from tests.crossed import brute_force
from tests.crossed.study import FIRM_OF, TERMS, Writing, answers, pairs

PLAIN = Writing()
BOUND = -0.4  # on the price taste, where a method would otherwise let it reach zero
INSTRUMENTS = "same_price + squared_price + mean_price"

# Changes, each with what it reorders. Only that can move a method's draws.
CONSUMERS, AXES, COLUMNS = "the consumers", "the random terms, or their signs", "the common terms"
ANYTHING = (CONSUMERS, AXES, COLUMNS)
OTHER_UNITS = Writing(price_unit=100, size_unit=1e-3, income_unit=1000, weight_unit=250)
# But for C(tuna): times income, it would give each of its two levels a slope, which is another model.
ALL_AT_ONCE = replace(
    OTHER_UNITS,
    shuffled=True,
    other_ids=True,
    reversed_formula=True,
    negated_price=True,
    long=True,
    income_in_utility=True,
)
CHANGES = {
    "price in cents": (Writing(price_unit=100), ()),
    "units of an attribute, a demographic and weights": (replace(OTHER_UNITS, price_unit=1), ()),
    "row order": (Writing(shuffled=True), ()),
    "ids": (Writing(other_ids=True), (CONSUMERS,)),
    "order of the formula": (Writing(reversed_formula=True), (AXES,)),
    "I(-price)": (Writing(negated_price=True), (AXES,)),
    "C() of levels that look boolean": (Writing(tuna_levels=("False", "True")), ()),
    "C() of levels that look numeric": (Writing(tuna_levels=("9", "10")), ()),
    "tuna:income in a long table": (Writing(long=True, income_in_utility=True), (COLUMNS,)),
    "all at once": (ALL_AT_ONCE, ANYTHING),
}


class Method(NamedTuple):
    estimator: Callable  # of the writing
    tastes: Callable  # of the fit, for the brute force
    random: tuple = ("price", "size")
    highest_price_taste: float | None = None
    instruments: str | None = None
    is_discrete: bool = False  # so that its answers are exact sums
    has_grid: bool = False  # whose points stand for their surroundings in a quantile
    draws_follow: tuple = ()


def lognormal_price(writing):
    return hetero.Parametric(distributions=writing.lognormal_price())


def stated_grid(writing):
    ranges = {"price": (-2.6, BOUND), "size": (-2.5, 3.5)}
    bounds = {writing.in_results(term): sorted(np.divide(ends, writing.unit(term))) for term, ends in ranges.items()}
    return hetero.FixedGrid(bounds=bounds)


def blp(writing):
    moments = hetero.micro.from_panel(writing.model(["price"], instruments=INSTRUMENTS), writing.panel())
    return hetero.BLP(distributions=writing.lognormal_price(), moments=moments)


def discrete(estimator, tastes, **options):
    return Method(lambda _: estimator, tastes, is_discrete=True, **options)


def bounded_normals(estimator, tastes):
    return Method(lambda _: estimator, tastes, highest_price_taste=BOUND, draws_follow=ANYTHING)


# A first mixed logit places these grids, and it has draws.
AUTOMATIC_GRID = {"highest_price_taste": BOUND, "has_grid": True, "draws_follow": (AXES, COLUMNS)}
METHODS = {
    "logit": discrete(hetero.Logit(), brute_force.estimated_types),
    "fg, stated grid": Method(stated_grid, brute_force.uniform_grid, is_discrete=True, has_grid=True),
    "fg": discrete(hetero.FixedGrid(), brute_force.uniform_grid, **AUTOMATIC_GRID),
    "css": discrete(hetero.CSS(groups=2), brute_force.groups),
    # With the default five starts, the order of the formula decides which local optimum is found.
    "kmeans": discrete(hetero.StructuralKMeans(groups=3, starts=40), brute_force.groups),
    "precluster": discrete(hetero.PreClustering(groups=3), brute_force.groups),
    "hs": discrete(hetero.HeckmanSinger(types=3), brute_force.estimated_types),
    "shared points": Method(lognormal_price, brute_force.lognormal_price, draws_follow=(AXES, COLUMNS)),
    "own draws": Method(lognormal_price, brute_force.lognormal_price, tuple(TERMS), draws_follow=ANYTHING),
    "wtp space": Method(lambda _: hetero.Parametric(space="wtp"), brute_force.wtp_space, draws_follow=ANYTHING),
    "npmle grid": discrete(hetero.NPMLE(), brute_force.estimated_types, **AUTOMATIC_GRID),
    "npmle mixture": bounded_normals(hetero.NPMLE(components=2, shrinkage=4), brute_force.bounded_mixture),
    "hb": bounded_normals(hetero.HierarchicalBayes(components=1, progress=False), brute_force.sampled),
    "blp": Method(blp, brute_force.matched_shares, ("price",), instruments=INSTRUMENTS),
}

SAVED_QUICKLY = ("hs", "own draws", "blp")  # the others' saving is in the slow part
CHANGED_SLOWLY = ("fg", "npmle mixture", "wtp space")  # a near relative of each is in the quick part
DOES_NOT_APPLY = {("blp", "tuna:income in a long table"): "A long table has no market shares."}

# Tolerances, in standard errors.
OPTIMISER = 1e-4
SINGLE_PRECISION = 0.05  # in which the chains are steered
OTHER_DRAWS = 0.5  # each of the two fits may miss by a quarter
OTHER_DRAWS_IN_ERRORS = 0.3
OTHER_GRID = 1.0  # for a quantile, which is near a point of the grid, and for a consumer at the grid's edge


def fit_written(name, writing):
    method = METHODS[name]
    model = writing.model(method.random, method.highest_price_taste, method.instruments)
    return method.estimator(writing).fit(model, writing.panel())


@cache
def plain_fit(name):
    return fit_written(name, PLAIN)


@cache
def plain_answers(name):
    return answers(plain_fit(name), PLAIN)


@cache
def exact_answers(name):
    method, fit = METHODS[name], plain_fit(name)
    return brute_force.exact_answers(fit, method.tastes(fit), method.has_grid or not method.is_discrete)


@cache
def standard_errors(name):
    """The package's own. A figure that has none borrows that of its nearest relative."""
    found = plain_answers(name)
    errors, sizes = found["error"].copy(), found["value"].abs()
    relative = errors / sizes
    borrowed = {
        "market elasticities": relative["panel elasticities"][pairs(FIRM_OF, FIRM_OF)].to_numpy(),
        "merger's price rises": relative["merger's changes", "basket"],
        "surplus": relative["coefficients", "mean, price"],
        "merger's table before": relative["coefficients", "mean, price"],
    }
    for answer, share in borrowed.items():
        errors[answer] = sizes[answer].to_numpy() * share
    # A quantile or a consumer's figure is no surer than the centre of the distribution.
    for answer in ("wtp distribution", "wtp by consumer"):
        terms = [figure.split(", ")[1] for figure in errors[answer].index]
        of_ratios = errors["wtp ratio"][terms].to_numpy()
        errors[answer] = np.maximum(of_ratios, exact_answers(name).loc[answer, "error"].to_numpy())
    assert np.isfinite(errors).all()
    return errors


def assert_within(found, expected, tolerance):
    table = pd.DataFrame({"found": found, "expected": expected, "tolerance": tolerance}).loc[expected.index]
    is_near = (table["found"] - table["expected"]).abs() <= table["tolerance"] + 1e-7
    assert is_near.all(), table[~is_near].to_string(max_rows=40)


@pytest.mark.parametrize("name", METHODS)
def test_answers_equal_brute_force(name):
    exact = exact_answers(name)["value"]
    if METHODS[name].is_discrete:
        tolerance = 1e-6 * exact.abs()
    else:
        tolerance = np.maximum(0.01 * exact.abs(), 0.25 * standard_errors(name)[exact.index])
        tolerance["surplus", "surplus"] = 0.01 * exact["surplus", "surplus"]  # it is reported with no error
    assert_within(plain_answers(name)["value"], exact, tolerance)


@pytest.mark.parametrize(
    "name", [name if name in SAVED_QUICKLY else pytest.param(name, marks=pytest.mark.slow) for name in METHODS]
)
def test_saving_and_loading_changes_no_answer(name, tmp_path):
    plain_fit(name).save(tmp_path / "fit.zip")
    loaded = answers(hetero.load(tmp_path / "fit.zip"), PLAIN)
    pd.testing.assert_frame_equal(loaded, plain_answers(name), rtol=1e-7, atol=1e-12)


def without_total_taste_for_tuna(table):
    """A term tuna:income is no part of the taste for tuna. And a column that is centred beforehand takes mean income
    as known, where `demographics` counts the error of having sampled it."""
    answer, figure = table.index.get_level_values("answer"), table.index.get_level_values("figure")
    is_tuna = figure.str.endswith("tuna")
    is_mean = (answer == "wtp ratio") | ((answer == "coefficients") & (figure == "mean, tuna"))
    return table.assign(error=table["error"].mask(is_tuna))[~is_tuna | is_mean]


def tolerances(name, reordered):
    """Of the answers, and of their standard errors."""
    method, errors = METHODS[name], standard_errors(name)
    if not set(reordered) & set(method.draws_follow):
        rounding = SINGLE_PRECISION if name == "hb" else OPTIMISER
        return rounding * errors, rounding * errors
    of_values = OTHER_DRAWS * errors
    if method.has_grid and AXES in reordered:
        is_at_points = errors.index.isin(["wtp distribution", "wtp by consumer"], level="answer")
        of_values[is_at_points] = OTHER_GRID * errors[is_at_points]
    return of_values, OTHER_DRAWS_IN_ERRORS * errors


def crossing():
    for change in CHANGES:
        for name in METHODS:
            is_quick = change == "all at once" and name not in CHANGED_SLOWLY
            marks = [] if is_quick else [pytest.mark.slow]
            if reason := DOES_NOT_APPLY.get((name, change)):
                marks.append(pytest.mark.skip(reason=reason))
            yield pytest.param(name, change, marks=marks, id=f"{name}: {change}")


@pytest.mark.parametrize(("name", "change"), list(crossing()))
@pytest.mark.slow
def test_a_change_that_must_not_matter(name, change):
    writing, reordered = CHANGES[change]
    if name == "blp":  # which needs markets, and makes all the other changes at once
        writing = replace(writing, long=False, income_in_utility=False)
    found, expected = answers(fit_written(name, writing), writing), plain_answers(name)
    if writing.income_in_utility:
        expected = without_total_taste_for_tuna(expected)
    of_values, of_errors = tolerances(name, reordered)
    assert_within(found["value"], expected["value"], of_values)
    assert_within(found["error"], expected["error"].dropna(), of_errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logit", "hs", "own draws"])
def test_nests_and_a_scale_survive_all_changes_at_once_and_saving(name, tmp_path):
    """The study has no nests, so rho is held. The long table makes `segment` a column of the products too."""

    def fitted(writing):
        rule = {"nests": "tuna", "fixed": {"rho": 0.3}, "scale": "C(segment)"}
        model = replace(writing.model(METHODS[name].random), **rule, reference={"segment": writing.label("poor")})
        return METHODS[name].estimator(writing).fit(model, writing.panel())

    expected = answers(fitted(PLAIN), PLAIN)
    writing = replace(ALL_AT_ONCE, income_in_utility=False)
    fitted(writing).save(tmp_path / "fit.zip")
    found = answers(hetero.load(tmp_path / "fit.zip"), writing)
    of_values, of_errors = tolerances(name, ANYTHING)
    assert_within(found["value"], expected["value"], of_values)
    assert_within(found["error"], expected["error"].dropna(), of_errors)
    assert (expected["value"] - plain_answers(name)["value"]).abs()["merger's price rises"].max() > 0.005
