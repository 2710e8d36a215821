"""No correction, the inversion and a control function side by side, where firms set Bertrand prices."""

import dataclasses

import numpy as np
from runs import bias_and_coverage, bias_cells, replicated, write_table

import hetero
from hetero.simulation.designs.endogenous import EndogenousTruth

REPLICATIONS = 100
SURPLUS = "consumer surplus"
MERGING = [1, 2, 3]
DESIGNS = {
    "Dense": {"consumers": 200, "markets": 40, "products": 6, "occasions": 4},
    "Thin": {"consumers": 100, "markets": 40, "products": 20, "occasions": 1},
    "Sparse": {"consumers": 60, "markets": 60, "products": 40, "occasions": 1},
}
CORRECTIONS = {"No correction": {"instruments": None}, "Inversion": {}, "Control function": {"correction": "control"}}


def measure(design, seed):
    settings = DESIGNS[design] | {"store_shares": False}
    simulation = hetero.simulate("endogenous", seed=seed, **settings)
    panel = simulation.panel
    tastes = EndogenousTruth(**settings).population.drop(columns=["income", "household_size"])
    first = panel.products[panel.products["market"] == 1].drop(columns=["market", "cost"])
    true_merger = hetero.Market(first, tastes).merge(MERGING).surplus_change_percent
    sold = panel.choices.query("product != 0")[["market", "product"]].drop_duplicates()
    zeros = 1 - len(sold) / len(panel.products)

    for label, options in CORRECTIONS.items():
        fit = hetero.Parametric().fit(dataclasses.replace(simulation.model, **options), panel)
        price = fit.coefficients.loc["price"]
        found = [("Price coefficient", tastes["price"].mean(), *price[["estimate", "std_error", "lower", "upper"]])]
        try:
            merger = fit.market(1).merge(MERGING).table().loc[SURPLUS].filter(like="percent")
            found.append(("Merger", true_merger, *merger))
        except hetero.ModelError:  # the inversion has left out a merging firm, which sold nothing there
            found.append(("Merger", true_merger, *[np.nan] * 4))
        for quantity, true, estimate, error, lower, upper in found:
            row = {"correction": label, "quantity": quantity, "zeros": zeros, "true": true}
            row |= {"error": estimate - true, "std_error": error, "covered": lower < true < upper}
            yield row | {"converged": fit.converged and np.isfinite(estimate)}


def main():
    rows = replicated("corrections", measure, list(DESIGNS), REPLICATIONS)
    table = bias_and_coverage(rows, ["quantity", "design", "correction"])
    zeros = rows.groupby("design")["zeros"].mean()
    truth = rows.groupby(["quantity", "design"])["true"].mean()
    lines = [["", "Replications", "Bias", "S.D.", "Standard error", "Coverage"]]
    for (quantity, design), part in table.groupby(["quantity", "design"], sort=False):
        lines.append([f"{quantity}, {truth[quantity, design]:.2f}: {design.lower()}, {zeros[design]:.0%} zero shares"])
        for (*_, correction), row in part.iterrows():
            lines.append([correction, f"{row['replications']:.0f}", *bias_cells(row)])
    sizes = "; ".join(
        "{name}: {consumers} households, {markets} markets, {products} products, {occasions} choice(s) in each".format(
            name=name.lower(), **settings
        )
        for name, settings in DESIGNS.items()
    )
    note = (
        f"Simulated data: {REPLICATIONS} replications of the design endogenous without store shares, fitted by "
        f"Parametric. Sizes are {sizes}. Headings give the mean true value. The merger joins three firms in the first "
        "market, and its figure is the change in surplus, in percent. A replication is left out if its fit did not "
        "converge, or has no answer because the inversion left out a merging firm. Monte Carlo standard errors in "
        "parentheses. The standard error is the median of the reported ones."
    )
    write_table("corrections", "", "Corrections under Bertrand prices", table, lines, note)


if __name__ == "__main__":
    main()
