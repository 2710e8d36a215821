import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetero
from hetero import micro
from tests.blp import markets
from tests.blp.markets import MODEL
from tests.helpers import OVERIDENTIFIED, expecting

PRODUCTS, AGENTS = markets.tables()
DATA = hetero.Aggregate(PRODUCTS, AGENTS)
ANSWERS = markets.answers(PRODUCTS, AGENTS, 4000)
EVERYONE = micro.Survey(4000, second_choices=True)


@pytest.fixture(scope="module")
def fit():
    return hetero.BLP().fit(MODEL, DATA)


def usual(answers):
    first, both = answers.dropna(subset="product"), answers.dropna()
    return [
        micro.covariance(EVERYONE, "size", "income", first["size"].cov(first["income"]), given="inside"),
        micro.covariance(
            EVERYONE, "size", "second.size", both["size"].cov(both["second_size"]), given="inside and second.inside"
        ),
    ]


def test_sampling_weights_market_sizes_and_removed_groups_follow_the_definition():
    products, agents = markets.tables(markets=12, people=5, shocks=0)
    products["market_size"] = 1.0 + products["market"]
    exact = hetero.BLP().fit(MODEL, hetero.Aggregate(products, agents))
    survey = micro.Survey(500, weight="inside * (1 + (income > 1))", markets=[2, 5], second_choices="firm")
    answers = []
    for market, offer in products.query("market in (2, 5)").groupby("market"):
        local, firm = agents[agents["market"] == market], [-1, *offer["firm"]]
        chances = markets.chances(markets.utilities(offer, np.array(markets.normal_tastes(local))))
        for (i, agent), j, k in itertools.product(enumerate(local.itertuples()), range(1, len(firm)), range(len(firm))):
            left = sum(chances[other, i] for other in range(len(firm)) if firm[other] != firm[j])
            mass = (1 + market) * agent.weight * (1 + (agent.income > 1)) * chances[j, i] * chances[k, i] / left
            answers.append((mass * (firm[k] != firm[j]), agent.income * (firm[k] == 1)))
    mass, values = np.transpose(answers)
    mean = np.average(values, weights=mass)
    row = micro.compatibility(exact, micro.mean(survey, "income * (second.firm == 1)", 0.0)).table.iloc[0]
    assert row["predicted"] == pytest.approx(mean, rel=1e-6)
    assert row["std_error"] == pytest.approx(np.sqrt(np.average((values - mean) ** 2, weights=mass) / 500), rel=1e-4)


def test_moments_sharpen_the_estimates_and_scores_sharpen_them_more():
    products, agents = markets.tables(people=200)
    data, answers = hetero.Aggregate(products, agents), markets.answers(products, agents, 4000)
    plain = hetero.BLP().fit(MODEL, data)
    first = hetero.BLP(moments=usual(answers)).fit(MODEL, data)
    best = hetero.BLP(moments=micro.scores(first, EVERYONE, answers)).fit(MODEL, data)
    errors = [own.coefficients.loc["size:income", "std_error"] for own in (plain, first, best)]
    assert errors[0] > errors[1] > errors[2]
    assert abs(best.coefficients.loc["size:income", "estimate"] - 0.6) < 2.5 * errors[2]
    assert (np.abs(best.parameters["estimate"] - [0.5, 0.4, 1]) < 2.5 * best.parameters["std_error"]).all()


def test_the_compatibility_test_accepts_the_truth_and_rejects_a_mismeasured_income(fit):
    assert micro.compatibility(fit, usual(ANSWERS)).p_value > 0.05
    wrong = usual(ANSWERS.assign(income=2 * ANSWERS["income"]))
    assert micro.compatibility(fit, wrong).p_value < 1e-3
    with pytest.warns(hetero.IdentificationWarning, match="The moments disagree"):
        used = hetero.BLP(moments=wrong).fit(MODEL, DATA)
    with pytest.raises(hetero.ModelError, match="has used this survey"):
        micro.compatibility(used, usual(ANSWERS))


def test_labels_and_the_outside_good_in_comparisons(fit):
    named = hetero.Aggregate(PRODUCTS.assign(brand=np.where(PRODUCTS["firm"] == 0, "own label", "other")), AGENTS)
    fit = hetero.BLP().fit(MODEL, named)

    def predicted(expression):
        return micro.compatibility(fit, micro.mean(EVERYONE, expression, 0.5)).table["predicted"].item()

    own = PRODUCTS.query("firm == 0")["share"].sum() / 30
    assert_allclose([predicted(text) for text in ("brand == 'own label'", "firm == 0", "firm < 1")], own)
    assert predicted("brand != 'own label'") == pytest.approx(PRODUCTS["share"].sum() / 30 - own)
    assert predicted("not inside") == pytest.approx(1 - PRODUCTS["share"].sum() / 30)
    assert 0 < predicted("brand == second.brand") < predicted("inside and second.inside")


def test_what_describes_a_market_holds_for_those_who_buy_nothing():
    fit = hetero.BLP().fit(MODEL, hetero.Aggregate(PRODUCTS.assign(year=2020 + PRODUCTS["market"] // 5), AGENTS))
    for survey in (micro.Survey(99, weight="market < 5"), micro.Survey(99, weight="year == 2020")):
        predicted = micro.compatibility(fit, micro.mean(survey, "inside", 0.3)).table["predicted"].item()
        assert predicted == pytest.approx(PRODUCTS.query("market < 5")["share"].sum() / 5)


def test_tested_moments_keep_the_fits_agents_apart():
    data = hetero.Aggregate(PRODUCTS, pd.DataFrame({"age": np.arange(64.0)}))
    used = micro.mean(micro.Survey(9), "age * inside", 10)
    with expecting(OVERIDENTIFIED):
        fit = hetero.BLP(draws=2, moments=used, steps=1).fit(markets.PLAIN, data)
    plain, by_age = (
        micro.compatibility(fit, micro.mean(EVERYONE, f"inside * second.inside + {own}", 0.1))
        for own in ("0", "0 * age")
    )
    assert plain.statistic == pytest.approx(by_age.statistic)


def test_a_table_describes_the_same_moment():
    table = {"mean": "income", "given": "inside", "value": 1.4, "survey": {"observations": 900}}
    with expecting(OVERIDENTIFIED):
        stated, built = (
            hetero.BLP(moments=[own]).fit(MODEL, DATA)
            for own in (table, micro.mean(micro.Survey(900), "income", 1.4, given="inside"))
        )
    assert stated.objective == built.objective
    with pytest.raises(hetero.ModelError, match="no key 'vaule'. Did you mean 'value'"):
        hetero.BLP(moments=[{"mean": "income", "vaule": 1}])


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("price", "no value for those who choose no product"),
        ("inside * log(size)", "not a finite number for every product"),
        ("incme", "Did you mean 'income'"),
        ("second.inside", "second_choices=True"),
        ("product == 'a'", "never holds 'a'"),
        ("1", "the same for everyone"),
        ("__import__('os').getcwd()", "Cannot read"),
        ("income.real", "Cannot read"),
        ("[income]", "Cannot read"),
        ("income +", "Cannot read"),
    ],
)
def test_bad_expressions(expression, message):
    with pytest.raises((hetero.ModelError, hetero.DataError), match=message):
        hetero.BLP(moments=micro.mean(micro.Survey(100), expression, 0.5)).fit(MODEL, DATA)


def test_moments_that_repeat_or_that_nobody_meets():
    survey = micro.Survey(100)
    for moments, message in [
        ([micro.mean(survey, own, 0.3) for own in ("inside", "not inside")], "follows from 'mean\\(inside\\)'"),
        (micro.mean(survey, "income", 1, given="price > 99"), "nobody in the survey meets its condition"),
        (micro.mean(micro.Survey(100, weight="income"), "inside", 0.3), "never negative"),
        (micro.mean(micro.Survey(100, markets=99), "inside", 0.3), "no market '99'"),
    ]:
        with pytest.raises(hetero.ModelError, match=message):
            hetero.BLP(moments=moments).fit(MODEL, DATA)


def test_bad_answers(fit):
    for answers, message in [
        (ANSWERS.head(10), "There are 10 answers"),
        (ANSWERS.assign(second=ANSWERS["product"]), "left with the first"),
        (ANSWERS.assign(product=6), "not on offer"),
        (ANSWERS.drop(columns="income"), "'income'"),
    ]:
        with pytest.raises(hetero.DataError, match=message):
            micro.scores(fit, EVERYONE, answers)
    with pytest.raises(hetero.DataError, match="weight 'inside' rules out the answer in row"):
        micro.scores(fit, micro.Survey(4000, weight="inside"), ANSWERS)
    rich = ANSWERS.query("income > 1").dropna(subset="product")
    assert len(micro.scores(fit, micro.Survey(len(rich), weight="inside and income > 1"), rich)) == 3
    with pytest.raises(hetero.ModelError, match="must take 2 average"):
        micro.Moment("ratio", EVERYONE, 1.0, ["income", "inside"], lambda own: own)
