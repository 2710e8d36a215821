"""What each method's targeted discounts earn under the true tastes, as a share of the oracle's gain."""

import warnings

import pandas as pd
from runs import runs_folder, write_table

import hetero
from hetero.files.text_tables import with_error
from hetero.runs.registry import real_name

REPLICATIONS = 40
METHODS = ["logit", "fg", "css", "kmeans", "precluster", "hs", "parametric", "npmle"]
DESIGNS = {
    "Four types, 10 choices": (1, 10),
    "Three normals, 10 choices": (5, 10),
    "Three normals, 50 choices": (5, 50),
}
CONSUMERS = 500


def main():
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    found = {}
    for name, (experiment, markets) in DESIGNS.items():
        folder = runs_folder() / "discounts" / f"{experiment}-{markets}"
        settings = {"consumers": CONSUMERS, "markets": markets}
        found[name] = hetero.montecarlo(
            experiment, METHODS, replications=REPLICATIONS, out=folder, **settings
        ).discounts
    rows = [["", *DESIGNS]]
    for method in METHODS:
        shares = [with_error(*100 * table.loc[method, ["share", "share_se"]], 1) for table in found.values()]
        rows.append([real_name(method), *shares])
    note = (
        f"Simulated data: {REPLICATIONS} replications of experiments 1 and 5, with {CONSUMERS} consumers. Each method "
        "has its default settings. The figures are percentages of the gain of an oracle who knows the true "
        "distribution of tastes, and sees the same choices. Monte Carlo standard errors in parentheses."
    )
    write_table("discounts", "", "The gain from targeted discounts", pd.concat(found, names=["design"]), rows, note)


if __name__ == "__main__":
    main()
