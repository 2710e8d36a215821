"""Whether the 95% intervals of mean tastes, an elasticity and a merger cover, and if not, whether bias is the cause."""

from functools import partial

import numpy as np
import pandas as pd
from runs import replicated, write_table
from scipy.special import softmax

import hetero
from hetero.likelihood.integration_rules import sobol
from hetero.simulation.designs.endogenous import EndogenousTruth
from hetero.simulation.designs.experiment_tastes import make_experiment

REPLICATIONS = 400
MARKETS, MERGING = [1, 2, 3], [1, 2, 4]
METHODS = {
    "NPMLE": hetero.NPMLE(),
    "Parametric": hetero.Parametric(correlated=True),
    "Heckman-Singer": hetero.HeckmanSinger(),
}


def experiment(number, markets, seed):
    design = make_experiment(number, {})
    tastes = pd.DataFrame(design.tastes_at(sobol(16384, design.uniforms_per_consumer, 0)), columns=design.attributes)
    return hetero.simulate(number, seed=seed, markets=markets), tastes.assign(price=design.price_coefficient), "x1"


def endogenous(seed):
    sizes = {"consumers": 100, "markets": 20, "products": 6}
    simulation = hetero.simulate("endogenous", seed=seed, **sizes)
    return simulation, EndogenousTruth(**sizes).population[simulation.tastes.columns], "tuna"


# Beside NPMLE stands the method whose shape is right.
DESIGNS = {
    "Four types, 50 choices": (partial(experiment, 1, 50), ["NPMLE", "Heckman-Singer"]),
    "Normal tastes, 10 choices": (partial(experiment, 4, 10), ["NPMLE", "Parametric"]),
    "Three normals, 50 choices": (partial(experiment, 5, 50), ["NPMLE"]),
    "Endogenous prices": (endogenous, ["NPMLE", "Parametric"]),
}


def first_products_elasticity(offers, tastes):
    sales = changes = 0.0
    for _, offer in offers.assign(Intercept=1.0).groupby("market"):
        utilities = offer[tastes.columns].to_numpy() @ tastes.to_numpy().T + np.c_[offer.get("xi", 0.0)]
        chances = softmax(np.pad(utilities, ((0, 1), (0, 0))), axis=0)[0]
        sales += chances.mean()
        changes += offer["price"].iloc[0] * np.mean(tastes["price"].to_numpy() * chances * (1 - chances))
    return changes / sales


def measure(design, seed):
    make, methods = DESIGNS[design]
    simulation, tastes, taste = make(seed)
    offers = simulation.panel.products.set_index(["market", "product"])
    sums = sum(hetero.Market(offers.loc[label], tastes).merge(MERGING).table() for label in MARKETS)
    truth = {"price": tastes["price"].mean(), "taste": tastes[taste].mean()}
    truth |= {"elasticity": first_products_elasticity(offers, tastes)}
    truth |= (100 * sums["change"] / sums["before"])[["consumer surplus", "profit"]].to_dict()
    for method in methods:
        fit = METHODS[method].fit(simulation.model, simulation.panel)
        merger = fit.markets(MARKETS).merge(MERGING).table()
        merger = merger[["percent", "percent_std_error", "percent_lower", "percent_upper"]]
        means = fit.coefficients[["estimate", "std_error", "lower", "upper"]]
        found = [means.loc["price"], means.loc[taste], fit.elasticities(intervals=True).iloc[0]]
        found += [merger.loc["consumer surplus"], merger.loc["profit"]]
        for (quantity, true), (estimate, error, lower, upper) in zip(truth.items(), found, strict=True):
            row = {"method": method, "quantity": quantity, "converged": fit.converged}
            yield row | {"z": (estimate - true) / error, "covered": lower <= true <= upper}


def main():
    rows = replicated("coverage", measure, list(DESIGNS), REPLICATIONS)
    groups = rows[rows["converged"]].groupby(["design", "method", "quantity"], sort=False)
    table = groups.agg(coverage=("covered", "mean"), z_mean=("z", "mean"), z_sd=("z", "std"), fits=("z", "count"))
    lines = [["", "Price", "First taste", "Elasticity", "Merger: surplus", "Merger: profit"]]
    for design, (_, methods) in DESIGNS.items():
        lines.append([design])
        for method in methods:
            own = table.xs((design, method)).itertuples()
            lines.append([method, *(f"{one.coverage:.1%} ({one.z_mean:z.2f}, {one.z_sd:.2f})" for one in own)])
    note = (
        f"Simulated data, {REPLICATIONS} replications; {(~rows['converged']).sum() // 5} fits did not converge and are "
        "left out. Coverage of 95% intervals, with a Monte Carlo error of 1.1 points. In parentheses are the mean and "
        "the standard deviation of the errors in units of their standard errors, which should be 0 and 1, within 0.05 "
        "and 0.04. The elasticity is the first product's own, over the whole panel. Three firms merge in three "
        "markets. Parametric has correlations. With endogenous prices there are 100 consumers, and otherwise 1,000."
    )
    write_table("coverage", "", "The coverage of intervals", table, lines, note)


if __name__ == "__main__":
    main()
