"""`likelihood_ratio` gives a p value only to nested models."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

import hetero
from hetero import ApproximationWarning, HeckmanSinger, IdentificationWarning, Logit, Model, ModelError, Parametric
from tests import surveys
from tests.helpers import NO_FINITE_ESTIMATE, expecting

TRIPS = surveys.trips(people=150, each=8, spread=1.0)
TRIPS[["a", "b", "c"]] = np.random.default_rng(1).normal(size=(150, 3))[TRIPS["person"]]
PANEL = surveys.panel_of(TRIPS)
SMALL = Model("fare + comfort", "comfort", price="fare")
LARGE = replace(SMALL, utility="fare + comfort + C(product)")


def classes(types=2, **options):
    return HeckmanSinger(types=types, starts=2, **options)


def normal(**options):
    return Parametric(nodes=8, **options)


def fitted(estimator, model, panel=PANEL, **changes):
    return estimator.fit(replace(model, **changes), panel)


def by_fare(estimator, model, **changes):
    return fitted(estimator, model, random="fare", **changes)


NOT_NESTED = {
    "shares": lambda: (fitted(classes(shares="a"), SMALL), fitted(classes(shares="b + c"), SMALL)),
    "shares cannot": lambda: (fitted(classes(shares="a"), SMALL), fitted(classes(), LARGE)),
    "fixed coefficients": lambda: (
        fitted(Logit(), SMALL, demographics={"fare": "a"}),
        fitted(Logit(), LARGE, demographics={"fare": "a"}, fixed={"fare:a": 0.1}),
    ),
    "demographics": lambda: (
        fitted(Logit(), SMALL, demographics={"fare": "a"}),
        fitted(Logit(), LARGE, surveys.panel_of(TRIPS.assign(a=TRIPS["b"])), demographics={"fare": "a"}),
    ),
    "random only in the first": lambda: (fitted(normal(), SMALL), fitted(classes(types=1), LARGE)),
    "another distribution": lambda: (
        by_fare(normal(), SMALL, bounds={"fare": (None, -0.5)}),
        by_fare(normal(), LARGE, bounds={"fare": (None, 0)}),
    ),
    "rule out": lambda: (fitted(classes(), SMALL), fitted(classes(bounds={"comfort": (0.8, 1.2)}), LARGE)),
    "first's taste": lambda: (fitted(Logit(), SMALL), fitted(normal(), LARGE, bounds={"comfort": (1, None)})),
    "different spaces": lambda: (
        fitted(Logit(), SMALL, demographics={"fare": "a"}),
        fitted(Parametric(space="wtp", draws=32), SMALL, demographics={"fare": "a"}),
    ),
}
NESTED = {
    "more shares": lambda: (fitted(classes(shares="I(a + b)"), SMALL), fitted(classes(shares="a + b"), SMALL)),
    "more terms by class": lambda: (fitted(classes(), SMALL), fitted(classes(), SMALL, random="fare + comfort")),
    "demographics spelt otherwise": lambda: (
        fitted(Logit(), SMALL, utility="fare + comfort + fare:a"),
        fitted(Logit(), SMALL, demographics={"fare": "a + b"}),
    ),
    "a bound that is obeyed": lambda: (
        fitted(classes(), SMALL),
        fitted(classes(bounds={"comfort": (-5, 5)}), SMALL, demographics={"fare": "a"}),
    ),
}


@pytest.mark.parametrize("reason", NOT_NESTED)
def test_models_that_are_not_nested_get_no_p_value(reason):
    with expecting("opposite sign", NO_FINITE_ESTIMATE):  # some of these models are wrong on purpose
        small, large = NOT_NESTED[reason]()
    # Otherwise some pairs would be refused before their models are compared.
    small, large = replace(small, log_likelihood=large.log_likelihood - 1), replace(large, converged=True)
    with pytest.warns(IdentificationWarning, match=f"not nested: [^.]*{reason}"):
        assert np.isnan(hetero.likelihood_ratio(small, large)["p_value"])


@pytest.mark.parametrize("case", NESTED)
def test_nested_models_get_one_without_a_warning(case):
    small, large = NESTED[case]()
    expected = chi2.sf(2 * (large.log_likelihood - small.log_likelihood), 1)
    assert hetero.likelihood_ratio(small, large)["p_value"] == pytest.approx(expected)


def test_a_class_at_its_bound_is_warned_of():
    small = fitted(classes(bounds={"comfort": (0.8, 1.2)}), SMALL)
    with pytest.warns(ApproximationWarning, match="'comfort' is at its bound"):
        hetero.likelihood_ratio(small, fitted(classes(), LARGE))


@expecting("Nobody chose the outside good")
def test_an_outside_good_makes_other_choices():
    with_outside = surveys.panel_of(TRIPS, outside=True)
    with pytest.raises(ModelError, match="different choices"):
        hetero.likelihood_ratio(fitted(Logit(), SMALL, with_outside), fitted(Logit(), LARGE))
