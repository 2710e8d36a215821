"""Times hetero against xlogit on the same data, in one run. Use an otherwise idle machine.

python experiments/benchmark.py ELECTRICITY_CSV

The file is Train's electricity panel in long form, as the xlogit project distributes it (electricity_long.csv).
"""

import argparse
import statistics
import warnings

import pandas as pd
from timing import show, time_ours, timed
from xlogit import MixedLogit

import hetero
from hetero.studies.machine import describe_machine


def time_xlogit(frame, terms, random, draws):
    peer = MixedLogit()
    columns = {"ids": frame["chid"], "panels": frame["id"], "alts": frame["alt"]}
    options = {"randvars": dict.fromkeys(random, "n"), "n_draws": draws, "verbose": 0}
    seconds, _ = timed(lambda: peer.fit(frame[terms], frame["choice"], terms, **columns, **options))
    return seconds, peer.loglikelihood


def electricity(path):
    print("Electricity, six normal tastes")
    frame, terms = pd.read_csv(path), ["pf", "cl", "loc", "wk", "tod", "seas"]
    panel = hetero.Panel.from_long(frame, consumer="id", occasion="chid", product="alt", choice="choice")
    model = hetero.Model(" + ".join(terms), " + ".join(terms))
    ours, fit = time_ours(hetero.Parametric(draws=600), model, panel)
    show("Parametric, 600 draws", ours, fit.log_likelihood)
    theirs, log_likelihood = time_xlogit(frame, terms, terms, 600)
    show("xlogit, 600 draws", theirs, log_likelihood)
    print(f"  ratio {theirs / ours:.0f}")
    seconds, fit = time_ours(hetero.Parametric(), model, panel)
    show(f"Parametric, default ({fit.settings['draws']:,} draws)", seconds, fit.log_likelihood)
    others = [hetero.Parametric(draws=600, seed=seed).fit(model, panel).log_likelihood for seed in range(20)]
    print(f"  600 draws, 20 seeds: log likelihood {statistics.mean(others):,.1f}, s.d. {statistics.stdev(others):.1f}")
    # Optima found by peers: xlogit 0.2.7 for the logit, and lcl-choice 0.1.46 from ten starts for latent classes.
    for label, estimator, reference in [
        ("Logit", hetero.Logit(), -4958.6491),
        ("HeckmanSinger, 3 types", hetero.HeckmanSinger(types=3), -4298.028),
        ("HeckmanSinger, 5 types", hetero.HeckmanSinger(types=5), -4028.362),
    ]:
        seconds, fit = time_ours(estimator, model, panel)
        show(label, seconds, fit.log_likelihood)
        assert fit.log_likelihood > reference - 1e-3, f"{label} fell short of {reference}"


def long_table(panel):
    """A market panel with one row per alternative, the outside good among them, as xlogit needs it."""
    offers = panel.products
    outside = pd.DataFrame({"market": offers["market"].unique(), "product": panel.outside})
    offers = pd.concat([offers, outside]).fillna(0.0).rename(columns={"product": "alt"})
    choices = panel.choices.rename(columns={"consumer": "id"}).rename_axis("chid").reset_index()
    frame = choices.merge(offers, on="market").sort_values(["chid", "alt"])
    return frame.assign(choice=(frame["alt"] == frame["product"]).astype(int))


def experiment_five():
    print("Simulated experiment 5: 1,000 consumers, 50 markets")
    simulation = hetero.simulate(5, seed=1)
    total = 0.0
    for estimator in (
        hetero.FixedGrid(points=15),
        hetero.CSS(groups=15),
        hetero.StructuralKMeans(groups=15),
        hetero.PreClustering(groups=15),
        hetero.HeckmanSinger(types=15),
        hetero.Parametric(draws=500),
    ):
        seconds, fit = time_ours(estimator, simulation.model, simulation.panel)
        show(type(estimator).__name__, seconds, fit.log_likelihood)
        total += seconds
    theirs, log_likelihood = time_xlogit(long_table(simulation.panel), ["x1", "x2", "price"], ["x1", "x2"], 500)
    show("xlogit, 500 draws", theirs, log_likelihood)
    print(f"  all six: {total:.2f} s, ratio {theirs / total:.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("electricity", help="path of electricity_long.csv")
    path = parser.parse_args().electricity
    warnings.simplefilter("ignore", hetero.ApproximationWarning)  # the draws are set to match the peer's
    print(describe_machine())
    electricity(path)
    experiment_five()
