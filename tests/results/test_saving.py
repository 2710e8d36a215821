import dataclasses
import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import hetero
from hetero import micro
from tests import helpers
from tests.blp import markets
from tests.helpers import COARSE_GRID, NEGATIVE_COSTS, OVERIDENTIFIED, ZERO_SPREAD, expecting

HERE = Path(__file__).parent
OFFERS, CHOICES, PEOPLE = helpers.market_tables(consumers=30, markets=6)
PANEL = hetero.Panel.from_markets(OFFERS.assign(firm=OFFERS["product"]), CHOICES, PEOPLE, outside="none")
MODEL = hetero.Model("price + size + tuna", "size", price="price", demographics={"tuna": "income"})


def reloaded(fit):
    fit.save("fit.zip")
    return hetero.load("fit.zip")


def assert_same(fit, other, panel, market, firms):
    assert (other.summary(), other.model, other.settings) == (fit.summary(), fit.model, fit.settings)
    assert list(map(type, other.warnings)) == list(map(type, fit.warnings))
    for name in ("coefficients", "parameters", "tuning", "tastes", "types", "posterior", "covariance"):
        assert_frame_equal(getattr(other, name), getattr(fit, name), check_exact=True, check_index_type=False)
    answers = [lambda own: own.market(market).merge(firms).table(), lambda own: own.willingness_to_pay()]
    for answer in answers + [lambda own: own.predict(panel)] * (panel is not None):
        with expecting(NEGATIVE_COSTS):
            assert_frame_equal(answer(other), answer(fit), rtol=1e-9)


@pytest.mark.parametrize(
    "estimator", [*helpers.small_estimators(), hetero.HeckmanSinger(shares="kids", starts=1)], ids=helpers.by_name
)
def test_every_method_comes_back_whole(estimator):
    with expecting(COARSE_GRID):
        fit = estimator.fit(MODEL, PANEL)
    other = reloaded(fit)
    assert_same(fit, other, helpers.market_panel(seed=1, markets=2), "w1", ["p0", "p1"])
    assert other._estimator == estimator
    assert_frame_equal(other.projection("kids"), fit.projection("kids"))
    assert_frame_equal(
        other.with_covariance("outer-product").coefficients, fit.with_covariance("outer-product").coefficients
    )


@pytest.mark.parametrize("estimator", [hetero.CSS(groups=2, starts=1), hetero.BLP()], ids=helpers.by_name)
def test_instruments_and_chosen_errors_come_back(estimator):
    simulation = helpers.endogenous(dimensions=1)
    with expecting(ZERO_SPREAD):
        fit = estimator.fit(simulation.model, simulation.panel)
    fit = fit if estimator.name == "blp" else fit.with_covariance("hessian")
    other = reloaded(fit)
    assert_same(fit, other, simulation.panel, 3, [1, 2])
    assert_frame_equal(other.second_step.mean_utilities, fit.second_step.mean_utilities)


def test_a_fit_to_shares_comes_back_without_its_moments_code():
    survey = micro.Survey(500, weight="inside")
    moment = micro.Moment("log income", survey, 0.3, ["income"], lambda mean: np.log(mean))
    model = dataclasses.replace(markets.MODEL, demographics={"price": "income"})
    with expecting(OVERIDENTIFIED):
        fit = hetero.BLP(moments=moment, distributions={"price": "-lognormal"}).fit(
            model,
            hetero.Aggregate(*markets.tables()),
        )
    other, new = reloaded(fit), micro.mean(micro.Survey(90), "inside", 0.3)
    assert_same(fit, other, None, 2, [0, 1])
    assert micro.compatibility(other, new).statistic == pytest.approx(micro.compatibility(fit, new).statistic)
    with pytest.raises(hetero.ModelError, match="has used this survey"):
        micro.compatibility(other, moment)


def test_a_loaded_fit_bootstraps_and_is_not_replaced_unasked():
    fit = hetero.FixedGrid(grid=pd.DataFrame({"size": [-1.0, 0.5, 2.0]})).fit(MODEL, PANEL)
    first, second = (hetero.bootstrap(own, replications=10, workers=1, progress=False) for own in (fit, reloaded(fit)))
    assert_frame_equal(first.coefficients, second.coefficients)
    with pytest.raises(hetero.DataError, match="overwrite=True"):
        fit.save("fit.zip")


@pytest.mark.parametrize("name", ["fit_format_1", "blp_fit_format_1"])
@pytest.mark.filterwarnings("ignore:The intervals of the percentages")
def test_format_1_still_opens(name):
    fit, expected = hetero.load(HERE / f"{name}.zip"), json.loads((HERE / f"{name}.json").read_text())
    merger = fit.market(1).merge([1, 2]).table().loc["consumer surplus", ["change", "change_std_error"]]
    *figures, error = expected["figures"]
    assert [*fit.coefficients.loc["price", ["estimate", "std_error"]], merger["change"]] == pytest.approx(figures)
    assert merger["change_std_error"] == pytest.approx(error, rel=1e-3)  # finite differences magnify rounding
    assert fit.score(fit._panel) == pytest.approx(expected["score"])


def test_a_format_1_fit_that_read_a_sum_as_logic_opens_and_says_so():
    """Commit 568a0b6 fitted a logit of "(price - 2)**2 + I((price > 1) + (size > 0))", and saved it."""
    with pytest.warns(hetero.DataWarning, match=r"'I\(\(price > 1\) \+ \(size > 0\)\)' joined by logic"):
        fit = hetero.load(HERE / "logic_format_1.zip")
    assert "Fit it again" in " ".join(fit.summary().split()) and len(fit.coefficients) == 2


@pytest.fixture(params=[1, 2, 3])
def saved(request):
    """A fit with demographics in each format."""
    second_release = HERE.parent / "release" / "5ee5ab5" / "fits"
    hetero.load(HERE / "fit_format_1.zip").save("fit_format_3.zip")
    return {1: HERE / "fit_format_1.zip", 2: second_release / "logit.zip", 3: Path("fit_format_3.zip")}[request.param]


def rewritten(path, change):
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("changed.zip", "w") as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return "changed.zip"


def test_truncated_and_newer_files_are_refused(saved):
    content = saved.read_bytes()
    for size in (0, len(content) // 2, len(content) - 1):
        Path("cut.zip").write_bytes(content[:size])
        with pytest.raises(hetero.DataError, match="damaged"):
            hetero.load("cut.zip")
    with pytest.raises(hetero.DataError, match="fit of format 4.*Upgrade"):
        hetero.load(rewritten(saved, lambda _, own: re.sub(rb'"format": \d', b'"format": 4', own)))


@pytest.mark.parametrize("field", ["utility", "formula"])
def test_a_formula_in_the_file_runs_no_code(field, saved):
    stored = f'"{field}": "'.encode()
    with pytest.raises(hetero.ModelError, match="is not allowed"):
        hetero.load(rewritten(saved, lambda _, own: own.replace(stored, stored + b"I(open('made', 'w')) + ")))
    assert not Path("made").exists()


def test_pickles_and_unknown_classes_are_refused(saved):
    pickled = io.BytesIO()
    np.save(pickled, np.array([{}]), allow_pickle=True)
    for change in (
        lambda name, own: pickled.getvalue() if name.endswith(".npy") else own,
        lambda _, own: own.replace(b'"class": "model"', b'"class": "pathlib.Path"'),
    ):
        with pytest.raises(hetero.DataError, match="damaged"):
            hetero.load(rewritten(saved, change))
