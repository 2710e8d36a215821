"""What each method does when it tunes itself: its accuracy, and the numbers of groups that it finds."""

import pandas as pd
from runs import replicated, runs_folder, write_table

import hetero
from hetero.files.text_tables import with_error

REPLICATIONS = 100
DESIGNS = {
    "Four types, 50 choices each (experiment 1)": (1, 50),
    "Normal tastes, 50 choices each (experiment 4)": (4, 50),
    "Three normals, 50 choices each (experiment 5)": (5, 50),
    "Normal tastes, 10 choices each": (4, 10),
    "Three normals, 10 choices each": (5, 10),
}
METHODS = {
    "NPMLE": hetero.NPMLE(),
    "Heckman-Singer": hetero.HeckmanSinger(),
    "Parametric": hetero.Parametric(),
    "FG": hetero.FixedGrid(),
    "FG, jackknife": hetero.FixedGrid(jackknife=True),
    "CSS": hetero.CSS(),
    "CSS, jackknife": hetero.CSS(jackknife=True, starts=1),
    "Structural k-means": hetero.StructuralKMeans(),
    "Structural k-means, jackknife": hetero.StructuralKMeans(jackknife=True, starts=1),
    "Pre-clustering": hetero.PreClustering(),
}
TRUE_COUNTS = {"CSS": 2, "Heckman-Singer": 4, "Structural k-means": 4, "Pre-clustering": 4}


def accuracy(experiment, markets):
    out = runs_folder() / f"defaults-{experiment}-{markets}"
    result = hetero.montecarlo(
        experiment, METHODS, replications=REPLICATIONS, seed=experiment, markets=markets, out=out
    )
    tastes = result.table.loc["first taste", "mse"]
    price = result.table.loc["price", ["mean_bias", "mean_bias_se", "sd", "coverage"]].add_prefix("price_")
    runs = result.runs[["failed", "not_converged", "warned"]]
    return runs.join(price).assign(taste_mse=tastes, taste_mse_over_oracle=tastes / tastes["oracle"])


def write_accuracy():
    frames = {title: accuracy(*design) for title, design in DESIGNS.items()}
    rows = [["", "Price bias", "S.D.", "Coverage", "Taste MSE", "Over the oracle's", "Warned"]]
    for title, frame in frames.items():
        rows.append([title])
        for label, own in frame.iterrows():
            price = [with_error(own.price_mean_bias, own.price_mean_bias_se, 4), f"{own.price_sd:.3f}"]
            taste = [f"{own.taste_mse:.4f}", f"{own.taste_mse_over_oracle:.2f}"]
            rows.append([label, *price, f"{own.price_coverage:.0%}", *taste, f"{own.warned:.0f}"])
    table = pd.concat(frames, names=["design"])
    note = (
        f"Simulated data, 1,000 consumers, {REPLICATIONS} replications; Monte Carlo standard errors in parentheses. "
        "Settings are the defaults, except that the clustering methods have one start under the jackknife. Coverage is "
        "that of 95% intervals for the price coefficient. The MSE is that of each consumer's first taste. Fits that "
        f"failed: {table['failed'].sum()}; that did not converge: {table['not_converged'].sum()} (both left out)."
    )
    write_table("defaults", "", "Accuracy with automatic tuning", table, rows, note)


def counts(design, seed):
    simulation = hetero.simulate(1, seed=seed, markets=design)
    for label, true in TRUE_COUNTS.items():
        settings = METHODS[label].fit(simulation.model, simulation.panel).settings
        yield {"method": label, "found": settings.get("groups", settings.get("types")) == true}


def write_counts():
    found = replicated("counts", counts, [50, 10], REPLICATIONS)
    table = found.pivot_table("found", "method", "design", sort=False).add_suffix(" choices each")
    rows = [["", *table.columns], *([label, *(f"{share:.0%}" for share in own)] for label, own in table.iterrows())]
    note = f"Simulated data, {REPLICATIONS} replications of experiment 1: two values of each of two tastes."
    write_table("counts", "", "How often tuning finds the true number of groups", table, rows, note)


if __name__ == "__main__":
    write_counts()
    write_accuracy()
