"""How much the tuning that Ma leaves open matters, on the first panels of the main tables."""

import pandas as pd
from runs import runs_folder, write_table

import hetero
from hetero.files.text_tables import with_error

REPLICATIONS = 40


def grid(reach):
    return hetero.FixedGrid(points=15, bounds={"x1": (1 - reach, 1 + reach), "x2": (-1 - reach, -1 + reach)})


METHODS = {
    2: {f"Structural k-means, {starts} starts": hetero.StructuralKMeans(groups=4, starts=starts) for starts in (3, 30)},
    4: {f"FG, grid of mean +/- {reach}": grid(reach) for reach in (1.5, 2.2, 4)},
    5: {
        f"Structural k-means, {groups} groups": hetero.StructuralKMeans(groups=groups, starts=3)
        for groups in (15, 30, 60)
    },
}

if __name__ == "__main__":
    rows, frames = [["", "Price coefficient: mean bias", "First taste per consumer: MSE"]], {}
    for experiment, methods in METHODS.items():
        out = runs_folder() / f"sensitivity-{experiment}"
        table = hetero.montecarlo(experiment, methods, replications=REPLICATIONS, seed=experiment, out=out).table
        frames[experiment] = table.loc[["price", "first taste"]]
        rows.append([f"Experiment {experiment}"])
        for label in methods:
            bias = with_error(*table.loc[("price", label), ["mean_bias", "mean_bias_se"]], 4)
            rows.append([label, bias, with_error(*table.loc[("first taste", label), ["mse", "mse_se"]], 4)])
    note = f"Simulated data, {REPLICATIONS} replications; Monte Carlo standard errors in parentheses."
    write_table("sensitivity", "", "Sensitivity to tuning", pd.concat(frames, names=["experiment"]), rows, note)
