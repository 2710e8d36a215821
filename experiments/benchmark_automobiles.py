"""The two automobile studies against PyBLP, from the same start values. PyBLP takes a quarter of an hour or more."""

import statistics
import warnings

import automobiles
import numpy as np
import pyblp
from threadpoolctl import threadpool_limits
from timing import timed

from hetero.compute.hardware import describe_machine


def differences(fit, peer):
    """The largest gap between the estimates, in standard errors, and between those errors, as a ratio."""
    slopes = fit.coefficients[fit.coefficients.index.str.contains(":")]
    ours = fit.coefficients.drop(slopes.index).drop("prices")[["estimate", "std_error"]]
    for term in ours.index[("beta: " + ours.index).isin(fit.parameters.index)]:
        ours.loc[term] = fit.parameters.loc[f"beta: {term}"]
    rest = fit.parameters[~fit.parameters.index.str.startswith("beta")]
    ours = np.vstack([ours, slopes[["estimate", "std_error"]], rest])
    theirs = np.column_stack([peer.parameters, np.sqrt(np.diag(peer.parameter_covariances) / peer.problem.N)])
    ours, theirs = (own[np.argsort(own[:, 0])] for own in (ours, theirs))
    return (np.abs(ours - theirs) / theirs[:, 1:]).max(axis=0)


def main():
    pyblp.options.verbose = False
    warnings.simplefilter("ignore")
    print(describe_machine())
    for study, ours, theirs in (
        ("BLP", automobiles.our_automobiles, automobiles.their_automobiles),
        ("PETRIN", automobiles.our_petrin, automobiles.their_petrin),
    ):
        tables = automobiles.tables(study)
        runs = [timed(lambda ours=ours, tables=tables: ours(*tables)) for _ in range(4)][1:]
        seconds, fit = statistics.median(own for own, _ in runs), runs[0][1]
        print(f"{study}\n  hetero {seconds:8.1f} s   objective {fit.objective:.6f}", flush=True)
        with threadpool_limits(1):  # PyBLP's small matrix products were five times slower on two threads
            peer_seconds, peer = timed(lambda theirs=theirs, tables=tables: theirs(*tables))
        print(f"  PyBLP  {peer_seconds:8.1f} s   objective {peer.objective.item():.6f}")
        estimates, errors = differences(fit, peer)
        print(f"  {peer_seconds / seconds:.0f} times as fast. Largest gaps, in standard errors: ", end="")
        print(f"{estimates:.1g} in estimates, {errors:.1g} in errors.", flush=True)


if __name__ == "__main__":
    main()
