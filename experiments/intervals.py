"""Whether the 95% intervals of mean tastes, an elasticity and a merger cover, and if not, whether bias is the cause."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
BAYES_DRAWS, BOOTSTRAP_FITS = 300, 50
SHORT_CHAINS = "Hierarchical Bayes, short chains"
QUANTITIES = {
    "price": "Price",
    "taste": "First taste",
    "elasticity": "Elasticity",
    "consumer surplus": "Merger: surplus",
    "profit": "Merger: profit",
}


def bootstrapped(model, panel):
    fit = hetero.Parametric().fit(model, panel)
    return hetero.bootstrap(fit, replications=BOOTSTRAP_FITS, workers=1, progress=False)


METHODS = {
    "NPMLE": hetero.NPMLE().fit,
    "Mixed logit": hetero.Parametric(correlated=True).fit,
    "Mixed logit, bootstrap": bootstrapped,
    "Hierarchical Bayes": hetero.HierarchicalBayes(progress=False).fit,
    SHORT_CHAINS: hetero.HierarchicalBayes(components=1, draws=BAYES_DRAWS, progress=False).fit,
    "Heckman-Singer": hetero.HeckmanSinger().fit,
    "Fixed grid": hetero.FixedGrid().fit,
    "CSS clustering": hetero.CSS().fit,
    "Structural k-means": hetero.StructuralKMeans().fit,
    "Pre-clustering": hetero.PreClustering().fit,
    "Logit": hetero.Logit().fit,
}


def experiment(number, seed, **settings):
    design = make_experiment(number, settings)
    tastes = pd.DataFrame(design.tastes_at(sobol(16384, design.uniforms_per_consumer, 0)), columns=design.attributes)
    return hetero.simulate(number, seed=seed, **settings), tastes.assign(price=design.price_coefficient), "x1"


def normal(terms, consumers, choices, seed):
    tastes = [{"mean": np.resize([1.0, -1.0], terms), "covariance": 0.2 + 0.3 * np.eye(terms)}]
    return experiment(4, seed, consumers=consumers, markets=choices, tastes=tastes)


def two_segments(seed):
    tastes = [
        {"share": 0.6, "mean": [1, -1, 0.5], "covariance": 0.25},
        {"share": 0.4, "mean": [-1, 0.5, 1.5], "covariance": 0.25},
    ]
    return experiment(4, seed, consumers=300, markets=12, tastes=tastes)


def endogenous(seed, **sizes):
    simulation = hetero.simulate("endogenous", seed=seed, **sizes)
    return simulation, EndogenousTruth(**sizes).population[simulation.tastes.columns], "tuna"


class Design(NamedTuple):
    title: str
    make: Callable
    methods: list[str]
    quantities: int = len(QUANTITIES)  # the first so many


SMOOTH = ["NPMLE", "Mixed logit"]
DESIGNS = [
    Design("Four types: 2 terms, 1,000 x 50", partial(experiment, 1), ["NPMLE", "Heckman-Singer"], 3),
    Design("Three normals: 2 terms, 1,000 x 50", partial(experiment, 5), ["NPMLE"], 3),
    Design(
        "Two segments: 3 terms, 300 x 12",
        two_segments,
        [*SMOOTH, "Heckman-Singer", "Fixed grid", "CSS clustering", "Structural k-means", "Pre-clustering", "Logit"],
    ),
    Design(
        "Normal: 1 term, 200 x 10",
        partial(normal, 1, 200, 10),
        ["Mixed logit", "Mixed logit, bootstrap", SHORT_CHAINS],
        2,
    ),
    Design("Normal: 2 terms, 1,000 x 10", partial(experiment, 4, markets=10), SMOOTH, 3),
    Design("Normal: 2 terms, 100 x 50", partial(normal, 2, 100, 50), [*SMOOTH, "Hierarchical Bayes"]),
    Design("Normal: 5 terms, 200 x 10", partial(normal, 5, 200, 10), [*SMOOTH, SHORT_CHAINS]),
    Design("Normal: 5 terms, 100 x 50", partial(normal, 5, 100, 50), [*SMOOTH, SHORT_CHAINS]),
    Design("Instruments: 1 term, 100 x 200", partial(endogenous, consumers=100, markets=20, products=6), SMOOTH),
    Design(
        "Instruments: 1 term, 300 x 200", partial(endogenous, consumers=300, markets=20, products=6), ["Mixed logit"]
    ),
    Design(
        "Instruments: 4 terms, 200 x 10",
        partial(endogenous, consumers=200, markets=10, products=8, dimensions=4, occasions=1),
        SMOOTH,
    ),
]


def first_products_elasticity(offers, tastes):
    sales = changes = 0.0
    for _, offer in offers.assign(Intercept=1.0).groupby("market"):
        utilities = offer[tastes.columns].to_numpy() @ tastes.to_numpy().T + np.c_[offer.get("xi", 0.0)]
        chances = softmax(np.pad(utilities, ((0, 1), (0, 0))), axis=0)[0]
        sales += chances.mean()
        changes += offer["price"].iloc[0] * np.mean(tastes["price"].to_numpy() * chances * (1 - chances))
    return changes / sales


def true_values(simulation, tastes, taste):
    """In the order of QUANTITIES, each computed only if it is asked for. So are `intervals`."""
    offers = simulation.panel.products.set_index(["market", "product"])
    yield from tastes[["price", taste]].mean()
    yield first_products_elasticity(offers, tastes)
    sums = sum(hetero.Market(offers.loc[label], tastes).merge(MERGING).table() for label in MARKETS)
    yield from (100 * sums["change"] / sums["before"])[["consumer surplus", "profit"]]


def intervals(fit, taste):
    yield from fit.coefficients.loc[["price", taste], ["estimate", "std_error", "lower", "upper"]].to_numpy()
    yield fit.elasticities(intervals=True).iloc[0]
    columns = ["percent", "percent_std_error", "percent_lower", "percent_upper"]
    try:
        yield from fit.markets(MARKETS).merge(MERGING).table().loc[["consumer surplus", "profit"], columns].to_numpy()
    except hetero.ModelError:  # no equilibrium at these estimates
        yield from np.full((2, len(columns)), np.nan)


def measure(title, seed):
    design = next(own for own in DESIGNS if own.title == title)
    simulation, tastes, taste = design.make(seed)
    truth = dict(zip(list(QUANTITIES)[: design.quantities], true_values(simulation, tastes, taste), strict=False))
    for method in design.methods:
        fit = METHODS[method](simulation.model, simulation.panel)
        for (quantity, true), (estimate, error, lower, upper) in zip(
            truth.items(), intervals(fit, taste), strict=False
        ):
            row = {"method": method, "quantity": quantity, "converged": fit.converged}
            yield row | {"z": (estimate - true) / error, "covered": lower <= true <= upper}


def main():
    rows = replicated("coverage", measure, [design.title for design in DESIGNS], REPLICATIONS)
    kept = rows[(rows["converged"] | (rows["method"] == SHORT_CHAINS)) & rows["z"].notna()]
    groups = kept.groupby(["design", "method", "quantity"], sort=False)
    table = groups.agg(coverage=("covered", "mean"), z_mean=("z", "mean"), z_sd=("z", "std"), fits=("z", "count"))
    by_method = dict(list(table.groupby(["design", "method"])))
    lines = [["", *QUANTITIES.values(), "Fewest fits"]]
    for design in DESIGNS:
        lines.append([design.title])
        for method in design.methods:
            own = by_method[design.title, method]
            cells = [f"{one.coverage:.1%} ({one.z_mean:z.2f}, {one.z_sd:.2f})" for one in own.itertuples()]
            lines.append([method, *cells, *[""] * (len(QUANTITIES) - len(cells)), str(own["fits"].min())])
    note = (
        f"Simulated data, {REPLICATIONS} replications. Coverage of 95% intervals, with a Monte Carlo error of 1.1 "
        "points. In parentheses are the mean and the standard deviation of the errors in units of their standard "
        "errors, which should be 0 and 1, within 0.05 and 0.04. Headings give the random terms, and consumers x "
        "choices. The elasticity is the first product's own, over the whole panel. Three firms merge in three "
        "markets, and the changes are percentages. The mixed logit has correlations, and the bootstrap "
        f"{BOOTSTRAP_FITS} fits. Short chains have one normal and {BAYES_DRAWS} draws each, and count although that is "
        "too few for their diagnostics. Other fits are left out if they did not converge, or gave no figure."
    )
    write_table("coverage", "", "The coverage of intervals", table, lines, note)


if __name__ == "__main__":
    main()
