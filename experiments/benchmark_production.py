"""Production functions: two million firm-years, and the Chilean plants beside StatsPAI. Takes chile.csv."""

import statistics
import sys
import warnings

import numpy as np
import pandas as pd
from production_designs import ROLES
from production_real import CHILE
from threadpoolctl import threadpool_limits
from timing import in_a_new_process, peak_memory, timed

from hetero import production
from hetero.compute.hardware import describe_machine

DRAWS = 200


def large_panel():
    frame = production.simulate(firms=200_000).frame
    alone = timed(lambda: production.fit(frame, **ROLES, bootstrap=0))[0], peak_memory()
    seconds, fit = timed(lambda: production.fit(frame, **ROLES, bootstrap=DRAWS))
    return alone, (seconds, peak_memory()), fit.coefficients


def beside_statspai(plants):
    import statspai

    peers = {"op": statspai.olley_pakes, "lp": statspai.levinsohn_petrin, "acf": statspai.ackerberg_caves_frazer}
    columns = {name: CHILE[name] for name in ("output", "free", "state")} | {"panel_id": "idvar", "time": "timevar"}
    for method, peer in peers.items():

        def ours(method=method):
            return production.fit(plants, method=method, **CHILE, bootstrap=DRAWS).coefficients

        def theirs(peer=peer, proxy="inv" if method == "op" else "pX"):
            return peer(plants, **columns, proxy=proxy, polynomial_degree=2, boot_reps=DRAWS, seed=0)

        with threadpool_limits(1):  # which suits both
            runs = [(timed(ours), timed(theirs)) for _ in range(3)]
        seconds, peer_seconds = (statistics.median(run[side][0] for run in runs) for side in (0, 1))
        (_, table), (_, found) = runs[0]
        gap = np.abs(table["estimate"].to_numpy() - found.params.to_numpy()).max()
        print(f"{method:<4}hetero {seconds:.2f} s, StatsPAI {peer_seconds:.2f} s: {peer_seconds / seconds:.0f} times")
        errors = table["std_error"].to_numpy().round(3), found.std_errors.to_numpy().round(3)
        print(f"    largest gap {gap:.1g}; standard errors {errors[0]} and {errors[1]}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(describe_machine())
    beside_statspai(pd.read_csv(sys.argv[1]))
    *costs, coefficients = in_a_new_process(large_panel)
    for label, (seconds, memory) in zip(("without errors", f"with {DRAWS} draws"), costs, strict=True):
        print(f"ACF on 2 million firm-years, {label}: {seconds:.1f} s, {memory / 1e9:.2f} GB")
    print(coefficients)
