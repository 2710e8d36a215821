"""What habit costs on the cereal panel: whole default fits, with and without last(product)."""

import argparse
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from public_studies import cereal_panel
from runs import write_table

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import serial, single_threaded_blas

ROUNDS = 2
BRANDS = ("price + feature + display + C(product)", "C(product)")
TWO_TASTES = ("1 + price + feature + display + C(product)", "1 + price")
# The estimator, the formulas of utility and of the random terms, and whether habit is random too.
CASES = {
    "Logit": (hetero.Logit(), BRANDS, False),
    "Parametric, 14 brand tastes": (hetero.Parametric(), BRANDS, False),
    "Parametric, 14 brand tastes and random habit": (hetero.Parametric(), BRANDS, True),
    "HeckmanSinger, 14 brand tastes, 4 classes": (hetero.HeckmanSinger(types=4), BRANDS, False),
    "Parametric, 2 tastes": (hetero.Parametric(), TWO_TASTES, False),
    "NPMLE, 2 tastes": (hetero.NPMLE(), TWO_TASTES, False),
    "StructuralKMeans, 2 tastes": (hetero.StructuralKMeans(), TWO_TASTES, False),
}


def seconds_of(estimator, model, panel):
    started = time.process_time()
    estimator.fit(model, panel)
    return time.process_time() - started


def megabytes_of(estimator, model, panel):
    """The peak of what the fit allocates, without the interpreter, the libraries and the panel."""
    tracemalloc.start()
    estimator.fit(model, panel)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(estimator, formulas, is_random, panel):
    utility, random = formulas
    with_habit = f"{random} + last(product)" if is_random else random
    models = [hetero.Model(utility, random), hetero.Model(f"{utility} + last(product)", with_habit)]
    # They take turns, so that a slow spell cannot fall on one alone. The first round compiles.
    seconds = np.min([[seconds_of(estimator, model, panel) for model in models] for _ in range(ROUNDS)], axis=0)
    megabytes = [megabytes_of(estimator, model, panel) for model in models]
    return [seconds[0], seconds[1] / seconds[0], megabytes[0], megabytes[1] / megabytes[0]]


def main(folder):
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    panel = cereal_panel(folder)
    measured = {}
    with serial(), single_threaded_blas:
        for name, case in CASES.items():
            measured[name] = measure(*case, panel)
            print(name, np.round(measured[name], 2), flush=True)
    frame = pd.DataFrame(measured, ["seconds", "time_ratio", "megabytes", "memory_ratio"]).T.rename_axis("fit")
    rows = [["Fit", "Without habit, s", "With it, times as long", "Without habit, MB", "With it, times as much"]]
    for name, seconds, time_ratio, megabytes, memory_ratio in frame.itertuples():
        rows.append([name, f"{seconds:.2f}", f"{time_ratio:.2f}", f"{megabytes:.0f}", f"{memory_ratio:.2f}"])
    note = (
        f"Cereal, cut from 84.51°'s Complete Journey: {panel.n_consumers} households, {panel.n_choices:,} trips, "
        f"{panel.n_markets} weeks and 14 brands. Processor time on one core, the least of {ROUNDS} rounds. Memory is "
        f"the peak of the fit's own arrays. {describe_machine()}"
    )
    write_table("habit_benchmark", "", "The cost of habit", frame, rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="of the files cereal_products.csv, cereal_trips.csv and so on")
    main(parser.parse_args().folder)
