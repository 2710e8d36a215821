"""Two sweeps of experiment 4, in figures/: the length of the panel, and the number of random terms."""

import pandas as pd
from runs import ROOT, runs_folder

import hetero
from hetero.report.figures import save_figure
from hetero.report.monte_carlo import sweep_figure

REPLICATIONS = 20
# The same tuning throughout, and none of it uses the truth.
METHODS = [
    hetero.FixedGrid(),
    hetero.CSS(groups=5, starts=1),
    hetero.StructuralKMeans(groups=15, starts=1),
    hetero.PreClustering(groups=15, starts=1),
    hetero.HeckmanSinger(types=15, starts=1),
    hetero.Parametric(draws=1024),
]
SWEEPS = {
    "panel_length": ("markets", [5, 10, 20, 50, 100], "Choices per consumer"),
    "random_terms": ("dimensions", [1, 2, 3, 4, 5], "Random terms"),
}

if __name__ == "__main__":
    folder = runs_folder()
    (ROOT / "figures").mkdir(exist_ok=True)
    for name, (setting, values, label) in SWEEPS.items():
        results = {
            value: hetero.montecarlo(
                4, METHODS, replications=REPLICATIONS, out=folder / f"{name}-{value}", **{setting: value}
            )
            for value in values
        }
        title = f"Simulated normal tastes, 1,000 consumers, {REPLICATIONS} replications at each point"
        save_figure(
            sweep_figure(results, label, title, logarithmic=setting == "markets"), ROOT / "figures" / f"{name}.png"
        )
        frames = {value: result.table.join(result.runs, on="method") for value, result in results.items()}
        pd.concat(frames, names=[setting]).to_csv(
            ROOT / "figures" / f"{name}.csv", float_format="%.5g", lineterminator="\n"
        )
        print(f"{name} done", flush=True)
