"""How far each method's merger and new-product predictions are from the truth, on simulated markets."""

import numpy as np
import pandas as pd
from runs import replicated, write_table

import hetero
from hetero.files.text_tables import with_error
from hetero.likelihood.integration_rules import sobol
from hetero.simulation.designs.endogenous import EndogenousTruth
from hetero.simulation.designs.experiment_tastes import make_experiment

REPLICATIONS = 50
MARKETS = [1, 2, 3]
ENDOGENOUS = {"consumers": 100, "markets": 20, "products": 6}
METHODS = {
    "Logit": hetero.Logit(),
    "FG": hetero.FixedGrid(),
    "CSS": hetero.CSS(starts=2),
    "Structural k-means": hetero.StructuralKMeans(starts=2),
    "Pre-clustering": hetero.PreClustering(starts=2),
    "Heckman-Singer": hetero.HeckmanSinger(starts=2),
    "Parametric": hetero.Parametric(),
    "NPMLE": hetero.NPMLE(),
}
QUANTITIES = ["consumer surplus", "profit"]


def mixture_of_normals(seed):
    design = make_experiment(5, {})
    tastes = pd.DataFrame(design.tastes_at(sobol(16384, design.uniforms_per_consumer, 0)), columns=design.attributes)
    entry = {"attributes": {"x1": -0.5, "x2": 1.0}, "cost": 0.25}
    return hetero.simulate(5, seed=seed), tastes.assign(price=design.price_coefficient), entry


def endogenous_prices(seed):
    simulation = hetero.simulate("endogenous", seed=seed, **ENDOGENOUS)
    tastes = EndogenousTruth(**ENDOGENOUS).population[simulation.tastes.columns]
    return simulation, tastes, {"attributes": {"size": 1.8}, "like": 1, "firm": "entrant"}


DESIGNS = {"experiment 5": mixture_of_normals, "endogenous prices": endogenous_prices}


def measure(design, seed):
    simulation, tastes, entry = DESIGNS[design](seed)
    scenarios = {"Merger": lambda own: own.merge([1, 2, 4]), "New product": lambda own: own.add_product("new", **entry)}
    offers = simulation.panel.products.set_index(["market", "product"])
    true_markets = [hetero.Market(offers.loc[label], tastes) for label in MARKETS]
    fitted = {label: method.fit(simulation.model, simulation.panel) for label, method in METHODS.items()}
    for name, scenario in scenarios.items():
        sums = sum(scenario(market).table().loc[QUANTITIES] for market in true_markets)
        true = 100 * sums["change"] / sums["before"]
        for label, fit in fitted.items():
            table = scenario(fit.markets(MARKETS)).table(intervals=False)
            for quantity, own in table.loc[QUANTITIES].iterrows():
                row = {"scenario": name, "quantity": quantity, "method": label, "converged": fit.converged}
                yield row | {"true": true[quantity], "error": own["percent"] - true[quantity]}


def main():
    rows = replicated("counterfactuals", measure, list(DESIGNS), REPLICATIONS)
    table = (
        rows[rows["converged"]]
        .groupby(["design", "scenario", "method", "quantity"], sort=False)
        .agg(
            replications=("error", "count"),
            true=("true", "mean"),
            bias=("error", "mean"),
            bias_se=("error", "sem"),
            rmse=("error", lambda errors: np.sqrt((errors**2).mean())),
        )
    )
    lines = [["", "Surplus: bias", "RMSE", "Profit: bias", "RMSE"]]
    for (design, scenario), part in table.groupby(["design", "scenario"], sort=False):
        true = part.groupby("quantity", sort=False)["true"].first()
        lines.append([f"{scenario}, {design}: surplus {true.iloc[0]:+.2f}%, profit {true.iloc[1]:+.2f}%"])
        for method, own in part.groupby("method", sort=False):
            cells = [[with_error(one.bias, one.bias_se, 2), f"{one.rmse:.2f}"] for one in own.itertuples()]
            lines.append([method, *cells[0], *cells[1]])
    note = (
        f"Simulated data, {REPLICATIONS} replications; {(~rows['converged']).sum() // 4} fits did not converge and are "
        f"left out. Headings give the mean true change over {len(MARKETS)} markets, in which three single-product "
        "firms merge or one enters. Errors are in percentage points, with Monte Carlo standard errors in parentheses. "
        "Each method infers costs from the prices and solves for new ones."
    )
    write_table("counterfactuals", "", "Mergers and new products against the truth", table, lines, note)


if __name__ == "__main__":
    main()
