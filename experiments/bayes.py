"""Hierarchical Bayes: its calibration, and its answers and speed beside bayesm's. Use an otherwise idle machine.

python experiments/bayes.py CAMERA_CSV

The file is bayesm's camera data in long form. bayesm runs through Rscript (Debian: r-cran-bayesm).
"""

import argparse
import warnings

import bayesm
import numpy as np
import pandas as pd
from benchmark_many_terms import camera, soft_drinks
from joblib import Parallel, delayed
from runs import write_table
from scipy import stats
from timing import timed

import hetero
from hetero.compute.hardware import describe_machine
from hetero.estimators.core.problem import Problem
from hetero.inference.chain_diagnostics import diagnose
from hetero.simulation.simulate import make_truth

REPLICATIONS, BINS, CALIBRATION_DRAWS = 300, 10, 500
PRIOR = {"mean_spread": 1.0, "spread_scale": 1.0, "degrees": 4.0, "concentration": 3.0}
MODEL = hetero.Model("a + b + c", "a + b", demographics={"a": "income"})
CONSUMERS, OCCASIONS, PRODUCTS, COMPONENTS = 30, 8, 3, 2
BAYESM_DRAWS, OUR_DRAWS = 30_000, 2000


def panel_of(frame, utilities):
    chosen = utilities == utilities.max(axis=2, keepdims=True)
    return hetero.Panel.from_long(
        frame.assign(chosen=chosen.ravel()), consumer="id", occasion="task", product="alt", choice="chosen"
    )


def ranks(seed):
    """Of parameters drawn from the prior, among the draws of a fit to choices made with them."""
    rng, shape = np.random.default_rng(seed), (CONSUMERS, OCCASIONS, PRODUCTS)
    attributes, income, ids = rng.normal(size=(*shape, 3)), rng.normal(size=CONSUMERS), np.indices(shape).reshape(3, -1)
    frame = pd.DataFrame(attributes.reshape(-1, 3), columns=["a", "b", "c"])
    frame = frame.assign(id=ids[0], task=ids[1], alt=ids[2], income=income[ids[0]])
    units = Problem(MODEL, panel_of(frame, rng.normal(size=shape))).encoding.coefficient_scale

    degrees, scale = PRIOR["degrees"], PRIOR["spread_scale"]
    scatter = np.diag(rng.gamma(0.5, 2 * degrees * scale**2, 2))
    covariances = stats.invwishart(degrees + 1, scatter).rvs(COMPONENTS, rng) / np.outer(units[:2], units[:2])
    means = rng.normal(0, PRIOR["mean_spread"], (COMPONENTS, 2)) / units[:2]
    common, slope = rng.normal(0, PRIOR["mean_spread"], 2) / units[2:]
    shares = rng.dirichlet([PRIOR["concentration"]] * COMPONENTS)
    tastes = np.array(
        [rng.multivariate_normal(means[own], covariances[own]) for own in rng.choice(COMPONENTS, CONSUMERS, p=shares)]
    )
    tastes[:, 0] += slope * (income - income.mean())
    utilities = np.einsum("itjk,ik->itj", attributes[..., :2], tastes) + common * attributes[..., 2]

    estimator = hetero.HierarchicalBayes(
        components=COMPONENTS, draws=CALIBRATION_DRAWS, prior=PRIOR, progress=False, seed=seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hetero.HeteroWarning)
        fit = estimator.fit(MODEL, panel_of(frame, utilities + rng.gumbel(size=shape)))
    mean = shares @ means
    whole = np.einsum("c,cde->de", shares, covariances + np.einsum("cd,ce->cde", means - mean, means - mean))
    truth = {"mean: a": mean[0], "mean: b": mean[1], "mean: c": common, "mean: a:income": slope}
    truth |= {"spread: a": np.sqrt(whole[0, 0] + slope**2 * income.var()), "spread: b": np.sqrt(whole[1, 1])}
    truth |= {"correlation: a, b": whole[0, 1] / np.sqrt(whole[0, 0] * whole[1, 1])}
    found = {name: (fit.draws[name] < value).mean() for name, value in truth.items()}
    return found | {
        "one consumer's taste": (fit._tastes.sampled(np.array([0]), slice(None))[0, 0] / units[0] < tastes[0, 0]).mean()
    }


def calibration():
    """Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018)."""
    found = pd.DataFrame(Parallel(-1)(delayed(ranks)(seed) for seed in range(REPLICATIONS)))
    table = pd.DataFrame({name: np.histogram(own, BINS, (0, 1))[0] for name, own in found.items()}).T
    table["p_value"] = stats.chisquare(table.to_numpy(), axis=1).pvalue
    print(table.to_string(), flush=True)
    rows = [["", *(str(number + 1) for number in range(BINS)), "p"]]
    rows += [
        [name, *(f"{count:.0f}" for count in own[:BINS]), f"{own['p_value']:.2f}"] for name, own in table.iterrows()
    ]
    note = (
        f"Simulated data, {REPLICATIONS} replications. Parameters are drawn from the prior {PRIOR}, for {COMPONENTS} "
        f"components; {CONSUMERS} consumers then choose {OCCASIONS} times, and four chains take {CALIBRATION_DRAWS} "
        "draws. Each row counts in which tenth of the "
        "posterior the true value fell. A correct sampler fills them evenly, which the chi-square test's p "
        "value checks."
    )
    write_table("bayes_calibration", "", "Calibration of hierarchical Bayes", table, rows, note)


def summarised(draws, tastes, seconds):
    """(chains, draws, ...) of the population's means and spreads, and of the consumers' tastes."""
    own = {}
    for name, values in (("population", draws), ("tastes", tastes.reshape(*tastes.shape[:2], -1))):
        effective = diagnose(values, list(range(values.shape[2])))["ess_bulk"].to_numpy()
        own[name] = values.mean(axis=(0, 1)), values.std(axis=(0, 1)) / np.sqrt(effective), effective.min()
    return own | {"seconds": seconds}


def beside_bayesm(path):
    (model, earlier, later), frame = camera(path), pd.read_csv(path)
    is_earlier = frame["task"] <= frame["task"].max() - later.n_choices / later.n_consumers
    default = hetero.HierarchicalBayes(progress=False).fit(model, earlier)  # which also loads the compiled code
    estimator = hetero.HierarchicalBayes(components=1, prior="bayesm", draws=OUR_DRAWS, progress=False)
    seconds, fit = timed(lambda: estimator.fit(model, earlier))
    names = [f"{kind}: {term}" for kind in ("mean", "spread") for term in bayesm.CAMERA_TERMS]
    tastes = fit._tastes.sampled(slice(None), slice(None)) / fit._tastes.encoding.scale[:, None]
    tastes = tastes.reshape(*tastes.shape[:2], -1, 4).transpose(3, 2, 1, 0)
    ours = summarised(fit.draws[names].to_numpy().reshape(4, -1, len(names)), tastes, seconds)
    chains = [bayesm.sample(frame[is_earlier], BAYESM_DRAWS, seed) for seed in range(4)]
    draws = np.stack([np.hstack([own.means, own.spreads]) for own in chains])
    theirs = summarised(draws, np.stack([own.tastes[::8] for own in chains]), sum(own.seconds for own in chains) / 2)

    figures = {}
    for name, own in (("hetero", ours), ("bayesm", theirs)):
        figures[f"{name}: seconds"], figures[f"{name}: fewest effective draws"] = own["seconds"], own["population"][2]
    figures["Effective draws per second, ours over bayesm's"] = (
        ours["population"][2] / ours["seconds"] / (theirs["population"][2] / theirs["seconds"])
    )
    for name, title in (("population", "20 means and spreads"), ("tastes", "3,320 consumers' tastes")):
        gaps = (ours[name][0] - theirs[name][0]) / np.hypot(ours[name][1], theirs[name][1])
        figures[f"{title}: root mean square gap, in Monte Carlo errors"] = np.sqrt((gaps**2).mean())
        figures[f"{title}: largest gap"] = np.abs(gaps).max()
    scores, choices = default._tastes.log_scores(later._tables)
    gaps = scores - bayesm.log_scores(chains[0], frame[~is_earlier])
    figures |= {
        "Default fit: seconds": default.seconds,
        "Default fit: highest R-hat": default.diagnostics["r_hat"].max(),
    }
    figures |= {"Default fit: held-out score": scores.sum() / choices.sum()}
    figures |= {"Its gap to bayesm's": gaps.sum() / choices.sum()}
    figures |= {"The gap's standard error": gaps.std() * np.sqrt(len(gaps)) / choices.sum()}
    table = pd.Series(figures, name="value").rename_axis("figure").to_frame()
    print(table.to_string(), flush=True)
    note = (
        f"One run of experiments/bayes.py on: {describe_machine()}. The first 80% of the camera data (Allenby, "
        "Brazell, Howell and Rossi, 2014), one normal component, bayesm's prior. Ours: four chains of "
        f"{OUR_DRAWS:,} draws, and the seconds of the whole fit, warm-up included. bayesm: four chains of "
        f"{BAYESM_DRAWS:,} draws, and the seconds that their second halves take one after the other, which are the "
        "draws counted. Each sampler uses one core. Effective draws are bulk ones, of the worst-mixing mean or spread. "
        "The default fit has our prior, and is scored on the last 20%."
    )
    rows = [
        ["", ""],
        *([name, f"{value:,.4g}" if abs(value) < 1000 else f"{value:,.0f}"] for name, value in figures.items()),
    ]
    write_table("bayes", "", "Hierarchical Bayes beside bayesm", table, rows, note)


def on_hard_panels():
    """Default fits, but for the number of components."""
    truth, rows = make_truth("conjoint", {}), {}
    study = truth.simulate(np.random.default_rng(0))
    oracle = truth.distribution(study).posterior_means(study.panel._tables, lambda tastes: tastes)
    fit = hetero.HierarchicalBayes(components=3, progress=False).fit(study.model, study.panel)
    errors = [((own - study.tastes) ** 2).filter(like="x").to_numpy().mean() for own in (fit.tastes, oracle)]
    rows["Ten terms in three segments, simulated"] = fit, f"Taste error {errors[0] / errors[1]:.2f}"
    model, earlier, later = soft_drinks()
    fit = hetero.HierarchicalBayes(progress=False).fit(model, earlier)
    rows["Soft drinks, 51 terms"] = fit, f"Score {fit.score(later):.4f}"
    table = pd.DataFrame(
        [
            (fit.seconds, fit.settings["draws"], fit.diagnostics["r_hat"].max(), fit.converged, result)
            for fit, result in rows.values()
        ],
        list(rows),
        ["seconds", "draws", "r_hat", "converged", "result"],
    )
    print(table.to_string(), flush=True)
    lines = [["", "Seconds", "Draws", "R-hat", "Converged", ""]]
    lines += [
        [name, f"{own.seconds:.0f}", f"{own.draws:,}", f"{own.r_hat:.2f}", "yes" if own.converged else "no", own.result]
        for name, own in table.iterrows()
    ]
    note = (
        "One fit each. The first is to the design 'conjoint', with three components; its taste error is the mean "
        "squared error of consumers' ten tastes, over that of an oracle who knows the distribution. The second is to "
        "each household's first 80% of weeks, and is scored on the rest."
    )
    write_table("bayes_hard", "", "Hierarchical Bayes with many terms", table, lines, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("camera")
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    beside_bayesm(parser.parse_args().camera)
    on_hard_panels()
    calibration()
