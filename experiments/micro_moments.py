"""Counterparts of Tables 4, 5, 6, 8 and B1 of Conlon and Gortmaker, on the design "micro".

As there, the estimator integrates over fresh draws of income, and has optimal instruments.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from runs import replicated, write_table

import hetero
from hetero import micro
from hetero.files.text_tables import with_error
from hetero.simulation.designs.micro_blp import INCOME_SPREAD, PI, SIGMA, MicroTruth

REPLICATIONS = 40
RHO = 0.2
TRUTHS = {
    "national": MicroTruth(areas=1),
    "states": MicroTruth(),
    "local areas": MicroTruth(areas=982, area_spread=0.35),
    "spread": MicroTruth(dimensions=1),
    "spread, one choice set": MicroTruth(dimensions=1, same_products=True),
    "nests": MicroTruth(rho=RHO),
    "nests, one choice set": MicroTruth(rho=RHO, same_products=True),
}
TRUE = {"Intercept:income": PI[0], "x:income": PI[1], "sigma: x": SIGMA[1], "rho": RHO}
HEADS = {"Intercept:income": "pi 1", "x:income": "pi x", "sigma: x": "sigma", "rho": "rho"}
TITLES = {
    "4": "Demographic variation, without micro moments",
    "5": "Standard micro moments",
    "6": "Optimal micro moments, and incompatible ones",
    "8": "Unobserved heterogeneity",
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
            agents["nodes0"] = self.generator.standard_normal(len(agents))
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
        return self.same_nest()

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
            return hetero.BLP(moments=stated, optimal_instruments=True).fit(self.simulation.model, self.data)
        answers = self.answers[["market", "product", "income"]]
        if scores == "scores of censored incomes":  # the quartile that stands for each half
            side = np.where(answers["income"] < self.answers["median_income"], -0.6745, 0.6745)
            answers = answers.assign(income=self.answers["median_income"] * np.exp(side * INCOME_SPREAD))
        optimal = micro.scores(earlier[first], self.survey, answers)
        return replace(earlier[first]._estimator, moments=optimal).fit(self.simulation.model, self.data)


def measure(design, seed):
    study, fits = Study(TRUTHS[design], seed), {}
    for moments in THEIRS.loc[THEIRS["design"] == design, "moments"].unique():
        try:
            fit = fits[moments] = study.fit(moments, fits)
        except (hetero.ModelError, KeyError):
            yield {"moments": moments, "converged": False}
            continue
        found = pd.concat([fit.coefficients, fit.parameters])
        for name in found.index.intersection(TRUE):
            error, spread = found.loc[name, "estimate"] - TRUE[name], found.loc[name, "std_error"]
            row = {"moments": moments, "parameter": name, "converged": fit.converged}
            yield row | {"error": 100 * error / abs(TRUE[name]), "covered": abs(error) <= 1.96 * spread}


def summary(rows):
    errors = rows["error"].abs().to_numpy()
    resampled = np.median(np.random.default_rng(0).choice(errors, (1000, len(errors))), axis=1)
    figures = {"mae": np.median(errors), "mae_se": resampled.std(), "bias": rows["error"].median()}
    return pd.Series(figures | {"coverage": rows["covered"].astype(float).mean(), "fits": len(rows)})


def main():
    rows = replicated("micro_moments", measure, list(TRUTHS), REPLICATIONS)
    keys = ["design", "moments", "parameter"]
    table = THEIRS.join(rows[rows["converged"]].groupby(keys)[["error", "covered"]].apply(summary), on=keys)
    lines = [["", "", "Our error", "Theirs", "Our bias", "Theirs", "Our coverage", "Fits"]]
    for number, part in table.groupby("table", sort=False):
        lines.append([f"Their Table {number}: {TITLES[number]}"])
        for (design, moments), case in part.groupby(keys[:2], sort=False):
            label = design if number == "4" else moments if design == "states" else f"{design}: {moments}"
            for own in case.itertuples():
                ours = [with_error(own.mae, own.mae_se, 1), f"{own.their_mae:.1f}", f"{own.bias:.1f}"]
                lines.append(
                    [
                        label,
                        HEADS[own.parameter],
                        *ours,
                        f"{own.their_bias:.1f}",
                        f"{own.coverage:.0%}",
                        f"{own.fits:.0f}",
                    ]
                )
                label = ""
    note = (
        "Median absolute error and median bias, in percent of the true value's size. The columns headed Theirs are "
        f"quoted from Conlon and Gortmaker, who ran 1,000 data sets. Ours are from {REPLICATIONS} simulated ones, with "
        "Monte Carlo standard errors in parentheses, and leave out the fits that did not converge. Coverage is that of "
        "95% intervals, without resamples."
    )
    write_table(
        "micro_moments", "", "Micro moments, beside Conlon and Gortmaker", table.set_index("table"), lines, note
    )


if __name__ == "__main__":
    main()
