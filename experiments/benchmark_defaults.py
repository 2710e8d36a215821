"""Default settings where consumers share no choice sets, beside xlogit. Use an otherwise idle machine.

python experiments/benchmark_defaults.py SWISSMETRO_DAT
"""

import argparse
import warnings
from dataclasses import replace

import contestants
import pandas as pd
import swissmetro
from benchmark_many_terms import XLOGIT_DRAWS, own_choice_sets
from runs import write_table
from timing import time_ours, timed

import hetero
from hetero.compute.hardware import describe_machine
from hetero.runs.methods import labelled_methods
from hetero.runs.registry import real_name


def on_own_choice_sets():
    simulation, frame = own_choice_sets()
    model, panel, terms = simulation.model, simulation.panel, list(simulation.tastes)
    small = own_choice_sets(consumers=50)[0]
    names = hetero.compare(small.model, small.panel, holdout=0, progress=False).fits  # loads the compiled code
    seconds = {"xlogit": timed(lambda: contestants.xlogit(frame, terms, terms[:-1], XLOGIT_DRAWS))[0]}
    for name, method in labelled_methods(list(names), 0).items():
        seconds[real_name(name)], fit = timed(lambda method=method: method.fit(model, panel))
        assert fit.converged, name
    seconds["The default comparison"] = timed(lambda: hetero.compare(model, panel, progress=False))[0]
    return seconds


def on_swissmetro(path):
    model, panel, frame = swissmetro.read(path)
    theirs, (likelihood, *_) = timed(lambda: swissmetro.xlogit(frame, "time", False))
    ours, fit = time_ours(hetero.Parametric(), replace(model, random="TT"), panel)
    assert fit.log_likelihood >= likelihood
    return {"xlogit": theirs, "Mixed logit": ours}


def main(path):
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    found = {"Swissmetro, 1 term": on_swissmetro(path), "Simulated, 5 terms, 1,000 consumers": on_own_choice_sets()}
    rows = [["", "Seconds", "Times as fast as xlogit"]]
    for title, seconds in found.items():
        rows += [[title], *([name, f"{own:.2f}", f"{seconds['xlogit'] / own:.1f}"] for name, own in seconds.items())]
    note = (
        f"One run of experiments/benchmark_defaults.py on: {describe_machine()}. Our fits are compiled, and have "
        "default settings, tuning and standard errors. The comparison fits each method twice, once for its held-out "
        f"score. xlogit fits one mixed logit, with {swissmetro.DRAWS:,} draws on Swissmetro and otherwise "
        f"{XLOGIT_DRAWS}. Our time on Swissmetro is a median, at a higher likelihood; the others are single runs."
    )
    frame = pd.concat({title: pd.Series(own) for title, own in found.items()}, names=["work", "method"])
    write_table("default_times", "", "Default settings on unshared choice sets", frame.to_frame("seconds"), rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("swissmetro")
    main(parser.parse_args().swissmetro)
