"""What nests cost beside the logit, on simulated choices: one evaluation on each path, and whole default fits."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from benchmark_choice_rule import processor_seconds
from runs import write_table

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.lanes import NARROW
from hetero.compute.threads import serial, single_threaded_blas
from hetero.estimators.core.problem import Problem
from hetero.likelihood.choice_rule import Nests, choose
from hetero.likelihood.mixture import marginal
from hetero.likelihood.type_table import Table
from hetero.own_draws.histories import Histories

CONSUMERS, WEEKS, PRODUCTS, N_NESTS = 600, 40, 12, 3
RULES = {"Logit": None, "One nest": "1", "Three nests": "C(segment)"}
TYPES = 256
ROUNDS = 3


def simulated_panel(nests, *, shared):
    """Weekly prices, which are each household's own unless they are `shared`. Two tastes are normal."""
    generator = np.random.default_rng(0)
    n_markets = WEEKS if shared else WEEKS * CONSUMERS
    market, product = np.indices((n_markets, PRODUCTS)).reshape(2, -1)
    offers = pd.DataFrame({"market": market, "product": product, "segment": product % N_NESTS})
    offers["price"] = generator.uniform(0.5, 1.5, len(offers)) + generator.uniform(0, 1, n_markets)[market]
    for name in ("size", "sugar", "fibre"):
        offers[name] = generator.standard_normal(PRODUCTS)[product]
    attributes = offers[["price", "size", "sugar", "fibre"]].to_numpy().reshape(n_markets, PRODUCTS, -1)
    tastes = generator.normal([-1.5, 0.3, 0.2, -0.2], [0.3, 0.4, 0.0, 0.0], (CONSUMERS, 4))
    consumer, week = np.indices((CONSUMERS, WEEKS)).reshape(2, -1)
    visited = week if shared else np.arange(n_markets)
    utilities = np.einsum("vjk,vk->vj", attributes[visited], tastes[consumer])[:, :, None]
    codes = np.arange(PRODUCTS) % (1 if nests == "1" else N_NESTS)
    rule = None if nests is None else Nests(np.tile(codes, (len(visited), 1)), np.full(N_NESTS, 0.4))
    passed = choose(utilities, rule).probabilities[:, :, 0].cumsum(axis=1) < generator.random((len(visited), 1))
    choices = pd.DataFrame({"consumer": consumer, "market": visited, "product": passed.sum(axis=1)})
    people = pd.DataFrame({"consumer": range(CONSUMERS), "income": np.arange(CONSUMERS) % 20})
    return hetero.Panel.from_markets(offers, choices, people, outside=PRODUCTS)


def with_hessian(problem):
    types = some_types(problem)
    jacobian = np.zeros((len(problem.random), TYPES, problem.size))
    table = Table(types, problem.random, jacobian, np.full((1, TYPES), -np.log(TYPES)))
    return partial(marginal, problem.likelihood, table, True)


def values_alone(problem):
    return partial(problem.likelihood.log_likelihoods, some_types(problem))


def own_draws(n_draws, problem):
    tastes = np.tile(some_types(problem)[:n_draws].T, (CONSUMERS, 1, 1))
    return partial(Histories(problem.design).logs, np.arange(CONSUMERS), tastes)


def some_types(problem):
    types = np.tile(problem.logit, (TYPES, 1))
    types[:, problem.random] += np.random.default_rng(1).normal(0, 0.4, (TYPES, len(problem.random)))
    return types


def whole_fit(estimator, problem):
    return partial(estimator.fit, problem.encoding.model, problem.panel)


# The work, whether markets are shared, and the demographics.
CASES = {
    "Shared markets: values": (values_alone, True, None),
    "Shared markets: with the Hessian": (with_hessian, True, None),
    "Shared markets, 20 incomes: values": (values_alone, True, {"price": "income"}),
    "Shared markets, 20 incomes: with the Hessian": (with_hessian, True, {"price": "income"}),
    "Own prices: values": (values_alone, False, None),
    "Own prices: with the Hessian": (with_hessian, False, None),
    "Own prices: 128 own draws": (partial(own_draws, 128), False, None),
    "Shared markets: four chains": (partial(own_draws, NARROW), True, None),
    "Fit on shared markets: NPMLE": (partial(whole_fit, hetero.NPMLE()), True, None),
    "Fit on shared markets: Parametric": (partial(whole_fit, hetero.Parametric()), True, None),
    "Fit on shared markets: HeckmanSinger": (partial(whole_fit, hetero.HeckmanSinger()), True, None),
    "Fit on shared markets, 20 incomes: NPMLE": (partial(whole_fit, hetero.NPMLE()), True, {"price": "income"}),
    "Fit on own prices: Logit": (partial(whole_fit, hetero.Logit()), False, None),
    "Fit on own prices: Parametric": (partial(whole_fit, hetero.Parametric()), False, None),
}


def measure(work, shared, demographics):
    """Each rule is fitted to choices that follow it."""
    rivals = []
    for nests in RULES.values():
        utility = "1 + price + size + sugar + fibre"
        model = hetero.Model(utility, "price + size", price="price", demographics=demographics, nests=nests)
        rivals.append(work(Problem(model, simulated_panel(nests, shared=shared))))
    # They take turns, so that a slow spell cannot fall on one alone. The first round compiles.
    return np.min([[processor_seconds(rival) for rival in rivals] for _ in range(ROUNDS)], axis=0)


def main():
    print(describe_machine())
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    measured = {}
    with serial(), single_threaded_blas:
        for name, case in CASES.items():
            seconds = measure(*case)
            measured[name] = [1000 * seconds[0], *(seconds[1:] / seconds[0])]
            print(name, np.round(measured[name], 2), flush=True)
    frame = pd.DataFrame(measured, ["logit_ms", "one_nest", "three_nests"]).T.rename_axis("work")
    rows = [["Work", "Logit, ms", "One nest, times as long", "Three nests, times as long"]]
    rows += [[name, f"{logit:,.1f}", f"{one:.2f}", f"{three:.2f}"] for name, logit, one, three in frame.itertuples()]
    note = (
        f"Simulated: {CONSUMERS} households, {WEEKS} weeks, {PRODUCTS} products and an outside good; five terms, two "
        f"of them random. An evaluation has {TYPES} types. Processor time on one core, the least of {ROUNDS} rounds. "
        f"{describe_machine()}"
    )
    write_table("nests_benchmark", "", "The cost of nests", frame, rows, note)


if __name__ == "__main__":
    main()
