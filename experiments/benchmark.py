"""Times hetero and its peers on the same tables, each in a process of its own. Use an otherwise idle machine.

python experiments/benchmark.py ELECTRICITY_CSV

The file is Train's electricity panel in long form, as the xlogit project distributes it (electricity_long.csv).
"""

import argparse
import os
import statistics
import tempfile
from collections.abc import Callable
from importlib.metadata import version
from typing import NamedTuple
from unittest import mock

import contestants
import pandas as pd
from timing import REPEATS, in_a_new_process, peak_memory, timed

PEERS = {
    "xlogit": contestants.xlogit,
    "jaxlogit": contestants.jaxlogit,
    "lcl-choice": contestants.lcl_choice,
    "pyblp": contestants.pyblp,
}
COMPILING_PEERS = ("jaxlogit", "lcl-choice")
SEEDS = 20
MOST_STARTS = 64


class Contest(NamedTuple):
    title: str
    ours: Callable
    peers: list[str]
    arguments: tuple
    sign: int = 1  # of a better objective


def experiment_five():
    """With one row per alternative, the outside good among them, as the peers need it."""
    import hetero

    panel = hetero.simulate(5, seed=1).panel
    offers = panel.products[["market", "product", "x1", "x2", "price"]]
    outside = pd.DataFrame({"market": offers["market"].unique(), "product": panel.outside})
    offers = pd.concat([offers, outside]).fillna(0.0).rename(columns={"product": "alt"})
    choices = panel.choices.rename(columns={"consumer": "id"}).sort_values("id", ignore_index=True)
    frame = choices.rename_axis("chid").reset_index().merge(offers, on="market").sort_values(["chid", "alt"])
    frame = frame.assign(choice=(frame["alt"] == frame["product"]).astype(int))
    return frame[["id", "chid", "alt", "choice", "x1", "x2", "price"]].reset_index(drop=True)


def contests(path):
    import pyblp

    mixed, classes = contestants.our_mixed_logit, contestants.our_classes
    default_mixed = contestants.our_default_mixed_logit
    electricity = pd.read_csv(path), ["pf", "cl", "loc", "wk", "tod", "seas"]
    five = experiment_five(), ["x1", "x2", "price"]
    nevo = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    return [
        Contest(
            "Mixed logit, Electricity: our default, their 600 draws",
            default_mixed,
            ["xlogit", "jaxlogit"],
            (*electricity, electricity[1], 600),
        ),
        Contest("3 latent classes, Electricity, 10 starts", classes, ["lcl-choice"], (*electricity, 3, 10)),
        Contest("Mixed logit, experiment 5, 500 draws", mixed, ["xlogit"], (*five, ["x1", "x2"], 500)),
        Contest("15 latent classes, experiment 5, one start", classes, ["lcl-choice"], (*five, 15, 1)),
        Contest("BLP, Nevo's cereal data", contestants.our_blp, ["pyblp"], nevo, sign=-1),
    ]


def runs(contestant, arguments, repeats):
    """The first run counts imports and compilation. Without `repeats`, it is the only one."""
    first, result = timed(lambda: contestant(*arguments))
    later = [timed(lambda: contestant(*arguments))[0] for _ in range(repeats)]
    timings = {"first": first, "seconds": statistics.median(later or [first]), "peak": peak_memory()}
    return timings | {"objective": result.objective, "converged": result.converged}


def our_runs(contest):
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        cold = in_a_new_process(runs, contest.ours, contest.arguments, 0)
        return in_a_new_process(runs, contest.ours, contest.arguments, REPEATS) | {"cold": cold["first"]}


def simulation_error(contest):
    """The standard deviation of our log likelihood over sets of draws."""
    if contest.ours not in (contestants.our_mixed_logit, contestants.our_default_mixed_logit):
        return 0.0
    return statistics.stdev(contest.ours(*contest.arguments, seed).objective for seed in range(SEEDS))


def with_enough_starts(contest, objective):
    """Which local optimum a start finds is luck. Ours double until they reach the peer's, and all are timed."""
    *others, starts = contest.arguments
    while starts < MOST_STARTS and contest.ours(*others, starts).objective < objective:
        starts *= 2
    return (*others, starts)


def measure(contest):
    ours, noise = our_runs(contest), simulation_error(contest)
    rows = {"hetero": ours | {"simulation_error": noise}}
    for name in contest.peers:
        peer = in_a_new_process(runs, PEERS[name], contest.arguments, int(name in COMPILING_PEERS))
        # Each side has draws of its own, so their difference has twice the variance.
        slack = max(2 * 2**0.5 * noise, 1e-8 * abs(peer["objective"]))
        if contest.ours is contestants.our_classes and ours["objective"] < peer["objective"] - slack:
            arguments = with_enough_starts(contest, peer["objective"] - slack)
            ours = rows[f"hetero, {arguments[-1]} starts"] = our_runs(contest._replace(arguments=arguments))
        counts = ours["converged"] and contest.sign * (ours["objective"] - peer["objective"]) >= -slack
        ratio = peer["seconds"] / ours["seconds"] if counts else float("nan")
        rows[f"{name} {version(name)}"] = peer | {"cold": peer["first"], "ratio": ratio}
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("package")
    print(contest.title, frame.to_string(), sep="\n", flush=True)
    return frame


def line(package, own):
    objective = f"{own.objective:,.{3 if abs(own.objective) > 100 else 7}f}"
    objective += f" (±{own.simulation_error:.1f})" * (own.simulation_error > 0)
    objective += ", not converged" * (not own.converged)
    is_ours = package.startswith("hetero")
    ratio = "" if is_ours else "our optimum is worse" if pd.isna(own.ratio) else f"{own.ratio:,.0f}"
    first = f"{own['first']:.1f}" * is_ours
    return [package, f"{own.cold:.1f}", first, f"{own.seconds:.3f}", ratio, f"{own.peak / 1e9:.2f}", objective]


def main(path):
    from runs import write_table

    from hetero.compute.hardware import describe_machine

    frames = {contest.title: measure(contest) for contest in contests(path)}
    rows = [["", "Cold start", "New process", "Seconds", "Times ours", "Peak GB", "Objective"]]
    for title, frame in frames.items():
        rows += [[title], *(line(package, own) for package, own in frame.iterrows())]
    note = (
        f"One run of experiments/benchmark.py on: {describe_machine()}. Every time leads from the same table to "
        "estimates with standard errors. Cold start: a first fit, with imports and all compilation. New process: the "
        f"same once our kernels are on disk. Seconds: the median of {REPEATS} later fits for hetero, the second fit "
        "for the peers that compile, and the only one for the others. Peak: the whole process's memory. The objective "
        f"is the log likelihood (± its standard deviation over {SEEDS} sets of draws), or for BLP the GMM objective, "
        "where lower is better. A ratio is to our last row, and is given only at an equal or better optimum, or "
        "within simulation error. Where a local optimum of ours is worse, a second row doubles our starts until "
        "it is not. Experiment 5 is simulated."
    )
    write_table(
        "benchmark", "", "Speed and memory beside other packages", pd.concat(frames, names=["work"]), rows, note
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("electricity", help="path of electricity_long.csv")
    main(parser.parse_args().electricity)
