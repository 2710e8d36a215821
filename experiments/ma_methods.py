"""The methods and their tuning in each of Ma's experiments."""

import dataclasses
from types import SimpleNamespace

import numpy as np

import hetero

# Experiments 1 to 3 use the true types, as Ma does. He gives no grid range for 4 and 5: ours runs from the 0.1st to the
# 99.9th percentile of each true taste, which is about the span of 1,000 consumers.
GRIDS = {
    1: {"grid": {"x1": [0, 2], "x2": [-2, 0]}},
    2: {"grid": {"x1": [0, 2], "x2": [-2, 0]}},
    3: {"grid": {"x1": np.linspace(-4, 6, 10), "x2": np.linspace(-6, 4, 10)}},
    4: {"points": 15, "bounds": {"x1": (-1.2, 3.2), "x2": (-3.2, 1.2)}},
    5: {"points": 15, "bounds": {"x1": (-3.1, 7.9), "x2": (-5.1, 2.9)}},
}
GROUPS_PER_TERM = {1: 2, 2: 2, 3: 10, 4: 15, 5: 15}
# Ma gives no count for k-means and Heckman-Singer in 4 and 5: ours is the 15 that he gives CSS for each term.
GROUPS = {1: 4, 2: 4, 3: 100, 4: 15, 5: 15}


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """Ma's section 1.4: structural k-means for the price coefficient, then the fixed grid solved once."""

    kmeans: hetero.StructuralKMeans
    grid: hetero.FixedGrid

    def fit(self, model, panel):
        first = self.kmeans.fit(model, panel)
        price = first.coefficients.loc["price"]
        second = dataclasses.replace(self.grid, fixed={"price": price["estimate"]}).fit(model, panel)
        coefficients = second.coefficients.copy()
        coefficients.loc["price"] = price  # with the first step's standard error
        return SimpleNamespace(
            coefficients=coefficients,
            tastes=second.tastes,
            types=second.types,
            posterior=second.posterior,
            converged=first.converged and second.converged,
            warnings=first.warnings + second.warnings,
        )


def methods(experiment):
    # A hundred types are slow to fit, and no two starts agree on them anyway.
    starts = 1 if experiment == 3 else 3
    grid = hetero.FixedGrid(**GRIDS[experiment])
    kmeans = hetero.StructuralKMeans(groups=GROUPS[experiment], starts=starts)
    fine = {"FG, 1,225 types": dataclasses.replace(grid, points=35)} if experiment >= 4 else {}
    return {
        "Heckman-Singer": hetero.HeckmanSinger(types=GROUPS[experiment], starts=starts),
        "FG": grid,
        **fine,
        "Structural k-means": kmeans,
        "Pre-clustering": hetero.PreClustering(groups=GROUPS[experiment], moments="choices", starts=starts),
        "CSS": hetero.CSS(groups=GROUPS_PER_TERM[experiment], starts=starts),
        "Parametric": hetero.Parametric(draws=512),
        "Hybrid": Hybrid(kmeans, grid),
        "NPMLE": hetero.NPMLE(),
    }
