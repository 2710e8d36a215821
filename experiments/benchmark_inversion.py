"""Times the methods with instruments at Ma's size, and the share inversion against PyBLP's. Use an idle machine."""

import statistics
import warnings

import numpy as np
import pandas as pd
import pyblp
from timing import REPEATS, show, time_ours, timed

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.threads import single_threaded_blas
from hetero.estimators.core.problem import Problem
from hetero.likelihood.integration_rules import evenly_spaced
from hetero.likelihood.type_table import Table
from hetero.share_inversion.equations import ShareEquations, invert
from hetero.share_inversion.solver import TOLERANCE

TYPES = 21


def fits(simulation):
    for estimator in (
        hetero.FixedGrid(),
        hetero.CSS(),
        hetero.CSS(groups=21),
        hetero.Parametric(),
        hetero.StructuralKMeans(),
        hetero.PreClustering(),
        hetero.HeckmanSinger(),
    ):
        seconds, fit = time_ours(estimator, simulation.model, simulation.panel)
        show(f"{fit.method} {next(iter(fit.settings.values()))}", seconds, fit.log_likelihood)


def inversions(simulation):
    """The same households, types, start and tolerance for both, on one thread."""
    problem, products = Problem(simulation.model, simulation.panel), simulation.panel.products
    design, scale, rule = problem.design, problem.encoding.scale, evenly_spaced(TYPES)
    types = np.tile(np.where(design.coefficient_trait > 0, problem.logit, 0.0), (TYPES, 1))
    types[:, problem.random] = 0.87 * rule.points
    table = Table.rigid(types, 0)._replace(log_prior=np.log(rule.weights)[None])
    logit = np.log(products["share"] / (1 - products.groupby("market")["share"].transform("sum"))).to_numpy()
    shares, start = (np.insert(own, problem.tables.market_starts[1:], 0.0) for own in (products["share"], logit))

    equations = ShareEquations(design._replace(effects=start), shares, updating=False)

    def ours():
        return invert(equations, table, equations.anchor).mean_utilities[equations.inside]

    tastes = (design.demographic_shifts(types[0])[:, None] + types[:, : design.n_terms]) / scale
    agents = pd.DataFrame(tastes.reshape(-1, design.n_terms)[:, 1:]).add_prefix("nodes")
    agents = agents.assign(weights=np.tile(rule.weights, design.n_consumers) / design.n_consumers)
    pyblp.options.verbose = False
    peer = pyblp.Problem(
        (pyblp.Formulation("1"), pyblp.Formulation("0 + tuna + prices + chicken + size")),
        products.assign(market_ids=products["market"], shares=products["share"], prices=products["price"]),
        agent_data=pd.concat([agents.assign(market_ids=market) for market in products["market"].unique()]),
    )
    iteration, sigma = pyblp.Iteration("squarem", {"atol": TOLERANCE}), np.eye(4)
    fixed = {"sigma_bounds": (sigma, sigma), "optimization": pyblp.Optimization("return"), "method": "1s"}
    results = peer.solve(sigma, iteration=iteration, check_optimality="gradient", **fixed)

    results._delta = logit[:, None]  # or else compute_delta would start at the solution

    def theirs():
        return results.compute_delta(iteration=iteration).ravel()

    with single_threaded_blas:
        ours()
        own_runs, peer_runs = ([timed(work) for _ in range(REPEATS)] for work in (ours, theirs))
    own_seconds, peer_seconds = (statistics.median(seconds for seconds, _ in runs) for runs in (own_runs, peer_runs))
    gap = np.abs(own_runs[0][1] - peer_runs[0][1]).max()
    assert gap < 1e-9
    print(f"  one inversion, {TYPES} types: {own_seconds:.3f} s, PyBLP {peer_seconds:.2f} s")
    print(f"  ratio {peer_seconds / own_seconds:.0f}, largest difference {gap:.0e}")


if __name__ == "__main__":
    print(describe_machine())
    print("Simulated endogenous prices: 50 households, 52 weeks, 200 products")
    warnings.simplefilter("ignore", hetero.IdentificationWarning)  # 21 groups are many for 50 households
    made = hetero.simulate("endogenous", seed=1)
    inversions(made)
    fits(made)
