"""The default hierarchical Bayes beside NumPyro's NUTS on the chocolate conjoint. Use an otherwise idle machine.

python experiments/benchmark_nuts.py DATA_FOLDER
"""

import argparse
import os
import time
from pathlib import Path

os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"  # before JAX starts

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value
from public_studies import chocolate
from runs import write_table
from timing import timed

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import serial
from hetero.estimators.core.problem import Problem
from hetero.inference.chain_diagnostics import diagnose

CHAINS, WARM_UP, DRAWS = 2, 500, 1000


def arrays(problem):
    """(consumers, tasks, alternatives, terms) attributes in our standard units, and the sums of the chosen ones."""
    design = problem.design
    sets = np.repeat(design.visit_set, design.visit_count.astype(int)).reshape(design.n_consumers, -1)
    attributes = design.attributes.reshape(design.n_sets, -1, design.n_terms)
    return jnp.array(attributes[sets]), jnp.array(design.chosen_attributes())


def not_centred(attributes, chosen):
    """Our priors for means and spreads. LKJ stands in for that of the correlations."""
    n_consumers, n_terms = chosen.shape
    means = numpyro.sample("means", distributions.Normal(0, 10).expand([n_terms]))
    half_t = distributions.FoldedDistribution(distributions.StudentT(4, 0, 2.5))
    spreads = numpyro.sample("spreads", half_t.expand([n_terms]))
    root = numpyro.sample("root", distributions.LKJCholesky(n_terms, 1.0))
    z = numpyro.sample("z", distributions.Normal(0, 1).expand([n_consumers, n_terms]))
    tastes = means + z @ root.T * spreads
    utilities = jnp.einsum("ntjk,nk->ntj", attributes, tastes)
    numpyro.factor("choices", (chosen * tastes).sum() - jax.nn.logsumexp(utilities, axis=2).sum())


def by_nuts(problem):
    """(chains, draws, means and spreads) in the data's units, and the seconds that they took without compiling."""
    data = arrays(problem)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds if event.endswith("backend_compile_duration") else 0.0)
    )
    # From NumPyro's random start, a chain can stay at a nearly singular covariance.
    n_terms = problem.design.n_terms
    start = init_to_value(values={"means": jnp.zeros(n_terms), "spreads": jnp.ones(n_terms), "root": jnp.eye(n_terms)})
    lengths = {"num_warmup": WARM_UP, "num_samples": DRAWS, "num_chains": CHAINS}
    sampler = MCMC(NUTS(not_centred, init_strategy=start), **lengths, chain_method="sequential", progress_bar=False)
    started = time.perf_counter()
    sampler.run(jax.random.PRNGKey(0), *data)
    samples = sampler.get_samples(group_by_chain=True)
    draws = np.concatenate([samples["means"], samples["spreads"]], axis=2)
    return draws / np.tile(problem.encoding.scale, 2), time.perf_counter() - started - sum(compiling)


def summarised(draws, names, seconds):
    diagnostics = diagnose(draws, names)
    least = diagnostics["ess_bulk"].min()
    return {"seconds": seconds, "r_hat": diagnostics["r_hat"].max(), "effective": least, "rate": least / seconds}


def main(folder):
    if hasattr(os, "sched_setaffinity"):  # JAX has no other way to keep to one core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    model, panel = chocolate(folder)
    problem = Problem(model, panel)
    names = [f"{kind}: {term}" for kind in ("mean", "spread") for term in problem.encoding.terms]
    with serial():
        hetero.HierarchicalBayes(progress=False).fit(model, panel)  # which loads the compiled code
        seconds, fit = timed(lambda: hetero.HierarchicalBayes(progress=False, seed=1).fit(model, panel))
    assert fit.converged
    ours = fit.draws[names].to_numpy().reshape(fit.settings["chains"], -1, len(names))
    theirs, their_seconds = by_nuts(problem)
    table = pd.DataFrame(
        {"hetero": summarised(ours, names, seconds), "NumPyro": summarised(theirs, names, their_seconds)}
    ).T.rename_axis("sampler")
    gap = np.abs((ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / ours.std(axis=(0, 1))).max()
    ratio = table.at["hetero", "rate"] / table.at["NumPyro", "rate"]
    print(table.to_string(), f"\nRatio {ratio:.1f}; largest gap {gap:.2f} posterior standard deviations")
    rows = [["", "Seconds", "Highest R-hat", "Fewest effective draws", "Per second"]]
    rows += [
        [row.Index, f"{row.seconds:.0f}", f"{row.r_hat:.3f}", f"{row.effective:.0f}", f"{row.rate:.2f}"]
        for row in table.itertuples()
    ]
    note = (
        f"One run of experiments/benchmark_nuts.py on: {describe_machine()}. Ours makes {ratio:.0f} times as many "
        "effective draws per second. Each sampler has one core, and its seconds include the warm-up but no compiling. "
        "Effective draws are bulk ones, of the worst of 16 means and 16 spreads. Ours is the default fit. NUTS has "
        f"{CHAINS} chains of {DRAWS:,} draws after {WARM_UP}, in single precision and not centred, with an LKJ prior "
        f"on the correlations. Posterior means differ by at most {gap:.1f} posterior standard deviations. Data: "
        "the R package flipChoice."
    )
    write_table("bayes_nuts", "", "Hierarchical Bayes beside NUTS", table, rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds chocolate.csv")
    main(parser.parse_args().folder)
