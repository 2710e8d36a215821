"""How one iteration's cost grows with the panel, and whole default fits to two large panels. Use an idle machine."""

import tempfile
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from runs import write_table
from timing import REPEATS, in_a_new_process, peak_memory, timed

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import single_threaded_blas
from hetero.estimators.core.problem import Problem
from hetero.likelihood.integration_rules import full_grid
from hetero.likelihood.mixture import marginal
from hetero.likelihood.predictive import predictive_objective
from hetero.likelihood.type_table import Table

BASE = {"consumers": 2000, "markets": 50, "products": 5}
LARGE = {
    "100,000 consumers, 50 markets": (4, {"consumers": 100_000}),
    "5,000 households, 52 weeks, 200 products, demographics and instruments": ("endogenous", {"consumers": 5000}),
}
METHODS = {"FG": hetero.FixedGrid(), "CSS": hetero.CSS(), "NPMLE": hetero.NPMLE()}


def iterations(sizes):
    """What each method does with the data in one step of its search, on 15 x 15 types."""
    simulation = hetero.simulate(4, seed=1, **sizes)
    problem = Problem(simulation.model, simulation.panel)
    likelihood, types = problem.likelihood, np.tile(problem.logit, (225, 1))
    types[:, problem.random] += full_grid([np.linspace(-2, 2, 15)] * 2)

    def css():
        best = likelihood.best_types(types, np.zeros(problem.design.n_consumers, dtype=int))
        parameter = np.tile(np.arange(problem.size), (len(best), 1))
        parameter[:, problem.random] = problem.size + np.column_stack([best // 15, 15 + best % 15])
        values = np.r_[problem.logit, types[::15, problem.random[0]], types[:15, problem.random[1]]]
        likelihood.assigned_objective(best, parameter)(values, True)

    return {
        "FG": lambda: predictive_objective(likelihood, types, False),
        "CSS": css,
        "NPMLE": lambda: marginal(likelihood, Table.rigid(types, problem.size), False),
    }


def cost(step):
    with single_threaded_blas:
        step()
        seconds = min(timed(step)[0] for _ in range(2 * REPEATS))
        tracemalloc.start()
        step()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return {"time": seconds, "memory": peak}


def write_growth():
    def costs(sizes):
        return pd.DataFrame({method: cost(step) for method, step in iterations(sizes).items()}).unstack()

    base = costs(BASE)
    table = pd.DataFrame({name: costs(BASE | {name: 10 * size}) / base for name, size in BASE.items()})
    rows = [["Ten times the", *table.columns]]
    rows += [[", ".join(labels), *(f"{ratio:.1f}" for ratio in own)] for labels, own in table.iterrows()]
    note = (
        f"Simulated experiment 4 with 225 types, from {BASE['consumers']:,} consumers, {BASE['markets']} markets and "
        f"{BASE['products']} products. Ratios of the best of {2 * REPEATS} times, and of the most memory that the "
        f"iteration allocates, on: {describe_machine()}."
    )
    print(table.round(1), flush=True)
    write_table("growth", "", "How the cost of one iteration grows", table.rename_axis(["method", "cost"]), rows, note)


def stored(experiment, sizes, path):
    simulation = hetero.simulate(experiment, seed=1, **sizes)
    simulation.panel.save(path)
    return simulation.model


def whole_fit(method, model, path):
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    fit = METHODS[method].fit(model, hetero.load(path))
    price = fit.coefficients.loc["price", ["estimate", "std_error"]]
    return {"seconds": fit.seconds, "peak": peak_memory(), "converged": fit.converged, **price}


def write_large():
    frames, rows = {}, [["", "Seconds", "Peak GB", "Converged", "Price coefficient"]]
    for title, design in LARGE.items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "panel.zip"
            model = in_a_new_process(stored, *design, path)
            fits = {method: in_a_new_process(whole_fit, method, model, path) for method in METHODS}
        frames[title] = pd.DataFrame.from_dict(fits, orient="index")
        print(title, frames[title], sep="\n", flush=True)
        rows.append([title])
        for method, own in frames[title].iterrows():
            costs = [f"{own.seconds:.0f}", f"{own.peak / 1e9:.2f}", "yes" if own.converged else "NO"]
            rows.append([method, *costs, f"{own.estimate:.3f} ({own.std_error:.3f})"])
    note = (
        "Simulated data; the true price coefficient is -2. Default settings, with tuning and standard errors. Peak: "
        f"the memory of the whole process, the panel included. One run on: {describe_machine()}."
    )
    write_table("large_panels", "", "Fits to large panels", pd.concat(frames, names=["panel", "method"]), rows, note)


if __name__ == "__main__":
    write_growth()
    write_large()
