"""Counterparts of Tables 4, 5, 6, 8, 9, A1 and B1 of Conlon and Gortmaker, on the design "micro".

As there, the estimator integrates over fresh draws of income and scrambled Halton draws of tastes, and has optimal
instruments.
"""

from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import pandas as pd
from runs import replicated, write_table
from scipy.special import ndtri
from scipy.stats import qmc

import hetero
from hetero import micro
from hetero.files.text_tables import with_error
from hetero.simulation.designs.micro_blp import BETA, INCOME_SPREAD, PI, SIGMA, MicroTruth

# By the name of our table: its title, which of theirs it holds, and its replications.
OURS = {
    "micro_moments": ("Micro moments", ["4", "5", "6", "8", "B1"], 40),
    "second_choices": ("Second choices, and a lognormal price coefficient", ["9", "A1"], 20),
}
RHO = 0.2
# They print no values for their lognormal price coefficient. Ours has about the other designs' mean.
LOG_PRICE = {"mean": 1.15, "income": -0.1, "sigma": 0.2}


class LognormalPrice(MicroTruth):
    """Their Appendix A: income and a draw move the taste for price, and not that for x."""

    def _tastes(self, incomes, normals):
        logs = LOG_PRICE["mean"] + LOG_PRICE["income"] * incomes + LOG_PRICE["sigma"] * normals
        return np.stack([BETA[0] + PI[0] * incomes, np.full(incomes.shape, BETA[1]), -np.exp(logs)], axis=-1)

    def _instruments(self, offer, mean_income):
        shifter = offer["cost_shifter"].to_numpy()
        isolation = ((shifter[:, None] - shifter) ** 2).sum(axis=1)
        return {"z0": mean_income, "z1": mean_income * shifter, "z2": isolation, "z3": shifter**2}

    def simulate(self, generator):
        simulation = super().simulate(generator)
        model = replace(simulation.model, random="price", demographics={"1 + price": "income"})
        return replace(simulation, model=model)


TRUTHS = {
    "national": MicroTruth(areas=1),
    "states": MicroTruth(),
    "local areas": MicroTruth(areas=982, area_spread=0.35),
    "spread": MicroTruth(dimensions=1),
    "spread, one choice set": MicroTruth(dimensions=1, same_products=True),
    "nests": MicroTruth(rho=RHO),
    "nests, one choice set": MicroTruth(rho=RHO, same_products=True),
    "lognormal price": LognormalPrice(dimensions=1),
}
TRUE = {"Intercept:income": PI[0], "x:income": PI[1], "sigma: x": SIGMA[1], "rho": RHO}
TRUE |= {"pi: price, income": LOG_PRICE["income"], "sigma: price": LOG_PRICE["sigma"]}
HEADS = {"Intercept:income": "pi 1", "x:income": "pi x", "sigma: x": "sigma", "rho": "rho"}
HEADS |= {"pi: price, income": "pi price", "sigma: price": "sigma"}
TITLES = {
    "4": "Demographic variation, without micro moments",
    "5": "Standard micro moments",
    "6": "Optimal micro moments, and incompatible ones",
    "8": "Unobserved heterogeneity",
    "9": "Second choices, with one choice set",
    "A1": "A lognormal price coefficient",
    "B1": "A nesting parameter",
}
THEIRS = pd.read_csv(Path(__file__).with_name("conlon_gortmaker.csv"), dtype={"table": str})


class Study:
    """One simulated data set, with its survey of buyers."""

    def __init__(self, truth, seed):
        self.truth, self.generator = truth, np.random.default_rng(seed)
        self.simulation = truth.simulate(self.generator)
        panel = self.simulation.panel
        self.products, self.people = panel.products, panel.consumers.set_index("consumer")
        medians = self.products.groupby("market")["median_income"].first().repeat(truth.consumers)
        agents = pd.DataFrame({"market": medians.index, "median": medians.to_numpy()})
        agents["income"] = agents["median"] * self.generator.lognormal(0, INCOME_SPREAD, len(agents))
        if truth.dimensions:
            agents["nodes0"] = ndtri(qmc.Halton(1, rng=self.generator).random(len(agents))[:, 0])
        self.data = hetero.Aggregate(self.products, agents)
        answers = panel.choices.merge(self.products).join(self.people, on="consumer")
        self.answers = answers.loc[answers.index.repeat(answers["count"].astype(int))].drop(columns="count")
        self.survey = micro.Survey(len(self.answers), weight="inside")

    def moment(self, name):
        answers, survey = self.answers, self.survey
        match name:
            case "mean income":
                return micro.mean(survey, "income", answers["income"].mean())
            case "covariance":
                return micro.covariance(survey, "x", "income", answers["x"].cov(answers["income"]))
            case "mean product":
                return micro.mean(survey, "x * income", (answers["x"] * answers["income"]).mean())
            case "x of the poorer half":
                value = answers.query("income < median_income")["x"].mean()
                return micro.mean(survey, "x", value, given="income < median")
            case "price covariance":
                return micro.covariance(survey, "price", "income", answers["price"].cov(answers["income"]))
            case "squared income":
                value = answers["price"].cov(answers["income"] ** 2)
                return micro.covariance(survey, "price", "income ** 2", value)
            case "same nest":
                return self.same_nest()
        return self.of_second_choices(name)

    def of_second_choices(self, name):
        survey, pairs = self.second_survey
        median = self.products["x"].median()  # all markets have the same products
        if name == "second covariance":
            return micro.covariance(survey, "x", "second.x", pairs["x"].cov(pairs["second_x"]))
        if name == "second sum":
            return micro.mean(survey, "x + second.x", (pairs["x"] + pairs["second_x"]).mean())
        condition = {"diversion from low x": f"x < {median}", "diversion from high x": f"x >= {median}"}[name]
        value = (pairs.query(condition)["second_x"] < median).mean()
        return micro.mean(survey, f"second.x < {median}", value, given=condition)

    @cached_property
    def second_survey(self):
        """Of as many other buyers, who would buy something else too. It comes with their answers."""
        chances, pairs = [], []
        for market, offer in self.products.groupby("market"):
            tastes = self.simulation.tastes.iloc[(market - 1) * self.truth.consumers :][: self.truth.consumers]
            utilities = offer.assign(Intercept=1)[tastes.columns].to_numpy() @ tastes.T.to_numpy()
            first = self.truth.chances(offer, utilities + offer[["xi"]].to_numpy())
            # In a logit, the second choice is a first one among the rest.
            chances.append((first / (1 - first)) @ first.T * (1 - np.eye(len(offer))))
            x = offer["x"].to_numpy()
            pairs.append(pd.DataFrame({"x": np.repeat(x, len(x)), "second_x": np.tile(x, len(x))}))
        count = len(self.answers)
        answers = pd.concat(pairs).sample(count, replace=True, weights=np.ravel(chances), random_state=self.generator)
        return micro.Survey(count, weight="inside and second.inside", second_choices=True), answers

    def same_nest(self):
        """Of a second survey, of as many buyers who would buy something else."""
        stays = switches = 0.0
        for market, offer in self.products.groupby("market"):
            tastes = self.simulation.tastes.iloc[(market - 1) * self.truth.consumers :][: self.truth.consumers]
            utilities = offer.assign(Intercept=1)[tastes.columns].to_numpy() @ tastes.T.to_numpy()
            utilities += offer[["xi"]].to_numpy()
            chances, nests = self.truth.chances(offer, utilities), offer["nest"].to_numpy()
            for row, nest in enumerate(nests):
                without = np.where(np.arange(len(nests))[:, None] == row, -np.inf, utilities)
                gained = np.delete((self.truth.chances(offer, without) - chances).sum(axis=1), row)
                stays, switches = stays + gained[np.delete(nests, row) == nest].sum(), switches + gained.sum()
        count = len(self.answers)
        survey = micro.Survey(count, weight="inside and second.inside", second_choices=True)
        return micro.mean(survey, "nest == second.nest", self.generator.binomial(count, stays / switches) / count)

    def fit(self, moments, earlier):
        """`earlier` holds this data set's fits so far."""
        first, _, scores = moments.partition(", then ")
        if not scores:
            stated = [] if first == "none" else [self.moment(name) for name in first.split(" + ")]
            shape = "-lognormal" if isinstance(self.truth, LognormalPrice) else "normal"
            estimator = hetero.BLP(moments=stated, optimal_instruments=True, distributions=shape)
            return estimator.fit(self.simulation.model, self.data)
        answers = self.answers[["market", "product", "income"]]
        if scores == "scores of censored incomes":  # the quartile that stands for each half
            side = np.where(answers["income"] < self.answers["median_income"], -0.6745, 0.6745)
            answers = answers.assign(income=self.answers["median_income"] * np.exp(side * INCOME_SPREAD))
        optimal = micro.scores(earlier[first], self.survey, answers)
        return replace(earlier[first]._estimator, moments=optimal).fit(self.simulation.model, self.data)


def measure(theirs, design, seed):
    study, fits = Study(TRUTHS[design], seed), {}
    for moments in theirs.loc[theirs["design"] == design, "moments"].unique():
        try:
            fit = fits[moments] = study.fit(moments, fits)
        except (hetero.ModelError, KeyError):
            yield {"moments": moments, "converged": False}
            continue
        found = pd.concat([fit.coefficients, fit.parameters])
        for name in found.index.intersection(TRUE):
            estimate, spread = found.loc[name, ["estimate", "std_error"]]
            if name.startswith("sigma"):  # on the agents' own nodes, it can end with either sign
                estimate = abs(estimate)
            error = estimate - TRUE[name]
            row = {"moments": moments, "parameter": name, "converged": fit.converged}
            yield row | {"error": 100 * error / abs(TRUE[name]), "covered": abs(error) <= 1.96 * spread}


def summary(rows):
    errors = rows["error"].abs().to_numpy()
    resampled = np.median(np.random.default_rng(0).choice(errors, (1000, len(errors))), axis=1)
    figures = {"mae": np.median(errors), "mae_se": resampled.std(), "bias": rows["error"].median()}
    return pd.Series(figures | {"coverage": rows["covered"].astype(float).mean(), "fits": len(rows)})


def write(name):
    title, numbers, replications = OURS[name]
    theirs = THEIRS[THEIRS["table"].isin(numbers)]
    rows = replicated(name, partial(measure, theirs), list(theirs["design"].unique()), replications)
    keys = ["design", "moments", "parameter"]
    table = theirs.join(rows[rows["converged"]].groupby(keys)[["error", "covered"]].apply(summary), on=keys)
    lines = [["", "", "Our error", "Theirs", "Our bias", "Theirs", "Our coverage", "Fits"]]
    for number, part in table.groupby("table", sort=False):
        lines.append([f"Their Table {number}: {TITLES[number]}"])
        for (design, moments), case in part.groupby(keys[:2], sort=False):
            label = f"{design}: {moments}" if number in ("8", "B1") else design if number == "4" else moments
            for row in case.itertuples():
                errors = [with_error(row.mae, row.mae_se, 1), f"{row.their_mae:.1f}"]
                biases = [f"{row.bias:.1f}", f"{row.their_bias:.1f}"]
                lines.append([label, HEADS[row.parameter], *errors, *biases, f"{row.coverage:.0%}", f"{row.fits:.0f}"])
                label = ""
    note = (
        "Median absolute error and median bias, in percent of the true value's size. The columns headed Theirs are "
        f"quoted from Conlon and Gortmaker, who ran 1,000 data sets. Ours are from {replications} simulated ones, with "
        "Monte Carlo standard errors in parentheses, and leave out the fits that did not converge. Coverage is that of "
        "95% intervals, without resamples."
    )
    write_table(name, "", f"{title}, beside Conlon and Gortmaker", table.set_index("table"), lines, note)


if __name__ == "__main__":
    for name in OURS:
        write(name)
