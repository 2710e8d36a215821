"""Each fast kernel against the plain rule of `likelihood/choice_rule.py`, on the work that the kernel is for.

A case gives two functions with the same results: the kernel's, and the plain rule's. The tests run small ones.
"""

import time
from functools import partial

import numpy as np
import pandas as pd
from runs import write_table

import hetero
from hetero.compute.hardware import describe_machine
from hetero.compute.lanes import NARROW
from hetero.compute.threads import serial, single_threaded_blas
from hetero.estimators.core.problem import Problem
from hetero.likelihood.blocks import Likelihood
from hetero.likelihood.choice_rule import Nests, choose, logit, nested_logit
from hetero.own_draws.histories import Histories
from hetero.results.answers.demand_kernel import OfferedProducts, Visits, add_demand
from hetero.share_inversion.factors import Exponentials, Probabilities

OCCASIONS, PRODUCTS, TERMS, PROFILES = 20, 6, 5, 20
SIZE = 400  # consumers, and in most cases also types or agents
ROUNDS = 7
IN_CACHE = 50_000  # utilities that the plain rule takes at once, so that memory does not slow it


def panel_design(n_consumers, *, shared, nests=None):
    """With `shared`, everybody sees the same choice sets, and a demographic moves one taste."""
    generator = np.random.default_rng(0)
    terms = [f"x{term}" for term in range(TERMS)]
    consumer, occasion, product = np.indices((n_consumers, OCCASIONS, PRODUCTS)).reshape(3, -1)
    attributes = generator.standard_normal((len(product), TERMS))
    if shared:
        attributes = attributes[occasion * PRODUCTS + product]
    chosen = generator.integers(PRODUCTS, size=(n_consumers, OCCASIONS))[consumer, occasion]
    frame = pd.DataFrame(attributes, columns=terms).assign(
        id=consumer, chid=occasion, alt=product, choice=product == chosen, income=consumer % PROFILES, nest=product % 2
    )
    panel = hetero.Panel.from_long(frame, consumer="id", occasion="chid", product="alt", choice="choice")
    model = hetero.Model(" + ".join(terms), demographics={"x0": "income"} if shared else None, nests=nests)
    return Problem(model, panel).design


def plain_histories(design, tastes, order):
    """A function for the log likelihoods at (N, K, R) tastes, with derivatives up to `order` (the second for R = 1)."""
    seen = design.attributes.reshape(-1, PRODUCTS, TERMS)[design.visit_set].reshape(len(tastes), -1, TERMS)
    chosen = design.chosen_attributes()
    n_draws = tastes.shape[2]
    at_once = max(IN_CACHE // (OCCASIONS * PRODUCTS * n_draws), 1)

    def of_consumers(some):
        attributes = seen[some]
        utilities = (attributes @ tastes[some]).reshape(-1, OCCASIONS, PRODUCTS, n_draws)
        choice = logit(utilities, has_outside=False)
        results = [(chosen[some, None] @ tastes[some])[:, 0] - choice.logsums.sum(axis=1)]
        if order >= 1:
            probabilities = choice.probabilities.reshape(len(attributes), -1, n_draws)
            results.append(chosen[some, :, None] - attributes.swapaxes(1, 2) @ probabilities)
        if order == 2:
            means = choice.probabilities.swapaxes(2, 3) @ attributes.reshape(-1, OCCASIONS, PRODUCTS, TERMS)
            means = means[:, :, 0]
            results.append((attributes * probabilities).swapaxes(1, 2) @ attributes - means.swapaxes(1, 2) @ means)
        return results

    def run():
        parts = [of_consumers(slice(first, first + at_once)) for first in range(0, len(tastes), at_once)]
        return [np.concatenate(result) for result in zip(*parts, strict=True)]

    return run


def shared_path(size):
    design = panel_design(size, shared=True)
    types = np.random.default_rng(1).standard_normal((size, design.n_coefficients))
    types[:, TERMS:] = 0.5
    likelihood = Likelihood(design, shared=True)
    shifts, profile = np.unique(design.demographic_shifts(types[0]), axis=0, return_inverse=True)
    sets = design.attributes.reshape(-1, PRODUCTS, TERMS)
    chosen = design.chosen_attributes()

    def plain():
        logs = np.empty((size, len(types)))
        for number, shift in enumerate(shifts):
            tastes = (types[:, :TERMS] + shift).T
            members = profile.ravel() == number
            logs[members] = chosen[members] @ tastes - logit(sets @ tastes, has_outside=False).logsums.sum(axis=0)
        return [logs]

    return lambda: [likelihood.log_likelihoods(types)], plain


def visit_path(size):
    design = panel_design(size, shared=False)
    types = np.random.default_rng(1).standard_normal((size, TERMS))
    likelihood = Likelihood(design, shared=False)
    tastes = np.broadcast_to(types.T.copy(), (size, TERMS, size))
    return lambda: [likelihood.log_likelihoods(types)], plain_histories(design, tastes, order=0)


def one_taste_each(size):
    design = panel_design(size, shared=False)
    tastes = np.random.default_rng(1).standard_normal((size, TERMS, 1))
    return partial(Histories(design).curvature, np.arange(size), tastes[:, :, 0]), plain_histories(
        design, tastes, order=2
    )


def own_draws(size, n_draws):
    design = panel_design(size, shared=False)
    tastes = np.random.default_rng(1).standard_normal((size, TERMS, n_draws))
    return partial(Histories(design).logs, np.arange(size), tastes), plain_histories(design, tastes, order=1)


def nested(size):
    generator = np.random.default_rng(1)
    utilities = generator.standard_normal((10, 25, size))
    nests = Nests(generator.integers(4, size=(10, 25)), np.array([0.0, 0.3, 0.6, 0.9]))

    def run(rule):
        choice = rule(utilities, nests)
        return choice.probabilities, choice.within, choice.logsums

    return partial(run, choose), partial(run, nested_logit)


def nested_path(size, *, shared):
    """Two nests, with one rho. Rows are sorted within their sets, so each set has its own codes."""
    design = panel_design(size, shared=shared, nests="nest")
    types = np.random.default_rng(1).standard_normal((size, design.n_coefficients))
    types[:, TERMS:] = 0.5
    likelihood = Likelihood(design, shared=shared)
    sets = design.attributes.reshape(-1, PRODUCTS, TERMS + 1)
    codes = design.rule.nest.reshape(-1, PRODUCTS)
    shifts = design.demographic_shifts(types[0])
    visited = design.visit_set.reshape(size, OCCASIONS)
    chosen = design.choice_row.reshape(size, OCCASIONS) % PRODUCTS

    def plain():
        logs = np.empty((size, len(types)))
        for consumer, some_sets in enumerate(visited):
            utilities = sets[some_sets] @ (types[:, : TERMS + 1] + shifts[consumer]).T
            choice = nested_logit(utilities, Nests(codes[some_sets], np.full(2, 0.5)), has_outside=False)
            logs[consumer] = np.log(choice.probabilities[np.arange(OCCASIONS), chosen[consumer]]).sum(axis=0)
        return [logs]

    return lambda: [likelihood.log_likelihoods(types)], plain


def inversion(size):
    """One step: the factors stay as they are while the mean utilities move."""
    generator = np.random.default_rng(1)
    utilities = generator.standard_normal((10, 25, size))
    mean_utilities = generator.standard_normal((10, 25))
    weights = generator.random((10, 1, size))
    factors = Exponentials(np.ones((10, 25, 1)), np.exp(utilities))

    def plain():
        return [logit(utilities + mean_utilities[:, :, None], has_outside=False).probabilities @ weights.swapaxes(1, 2)]

    return lambda: [Probabilities(factors, mean_utilities).counts(weights)], plain


def demand_sums(size):
    """A long table: each occasion is a market of its own, with one consumer's agents."""
    generator = np.random.default_rng(1)
    n_markets = size * OCCASIONS
    n_agents = 64
    values = generator.standard_normal((size, OCCASIONS, PRODUCTS, TERMS))
    tastes = generator.standard_normal((size, n_agents, TERMS))
    weights = generator.random((size, n_agents))
    products = OfferedProducts(
        starts=PRODUCTS * np.arange(n_markets + 1),
        values=values.reshape(-1, TERMS),
        moving=np.array([0]),
        slopes=np.ones((n_markets * PRODUCTS, 1)),
        product=np.tile(np.arange(PRODUCTS), n_markets),
        has_outside=True,
    )
    markets = np.arange(n_markets)
    visits = Visits(markets, markets // OCCASIONS, np.ones(n_markets), np.zeros(n_markets, dtype=np.int64))
    starts = n_agents * np.arange(size + 1)

    def kernel():
        sums = np.zeros((1, PRODUCTS, PRODUCTS + 1))
        add_demand(products, visits, starts, np.arange(weights.size), weights.ravel(), tastes.reshape(-1, TERMS), sums)
        return sums[0, :, :-1], sums[0, :, -1]

    def plain():
        jacobian = np.zeros((PRODUCTS, PRODUCTS))
        quantities = np.zeros(PRODUCTS)
        at_once = IN_CACHE // (OCCASIONS * PRODUCTS * n_agents)
        for some in (slice(first, first + at_once) for first in range(0, size, at_once)):
            by_term = tastes[some, None].swapaxes(2, 3)
            choice = logit(values[some] @ by_term)
            jacobian += choice.jacobian(weights[some, None], by_term[:, :, :1]).sum(axis=(0, 1))
            quantities += (choice.probabilities @ weights[some, None, :, None]).sum(axis=(0, 1, 3))
        return jacobian, quantities

    return kernel, plain


CASES = {
    "likelihood/shared_path.py": ("Shared choice sets, with demographics", shared_path),
    "likelihood/visit_kernels.py": ("Each consumer's own choice sets", visit_path),
    "likelihood/assigned.py": ("One taste each, with its Hessian", one_taste_each),
    "likelihood/choice_rule.py": ("Nested logit", nested),
    "likelihood/nested_path.py": ("Nests on shared choice sets", partial(nested_path, shared=True)),
    "likelihood/rule_kernel.py": ("Nests on own choice sets", partial(nested_path, shared=False)),
    "own_draws/kernels.py": ("128 own draws, with gradients", partial(own_draws, n_draws=128)),
    "own_draws/narrow_kernel.py": ("Four chains, with gradients", partial(own_draws, n_draws=NARROW)),
    "share_inversion/factors.py": ("Shares at new mean utilities", inversion),
    "results/answers/demand_kernel.py": ("A long table's elasticities", demand_sums),
}


def processor_seconds(work):
    """Of one call, among as many as fill a twentieth of a second."""
    calls = 0
    started = time.process_time()
    while (elapsed := time.process_time() - started) < 0.05:
        work()
        calls += 1
    return elapsed / calls


def main():
    print(describe_machine())
    measured = {}
    with serial(), single_threaded_blas:
        for name, (_, case) in CASES.items():
            rivals = case(SIZE)
            # They take turns, so that a slow spell cannot fall on one alone. The first round compiles.
            measured[name] = 1000 * np.min(
                [[processor_seconds(work) for work in rivals] for _ in range(ROUNDS)], axis=0
            )
    frame = pd.DataFrame(measured, ["kernel_ms", "plain_ms"]).T.rename_axis("kernel")
    frame["ratio"] = frame["plain_ms"] / frame["kernel_ms"]
    rows = [["Kernel", "Work", "Kernel, ms", "Plain rule, ms", "Times as fast"]]
    for name, kernel, plain, ratio in frame.itertuples():
        rows.append([name, CASES[name][0], f"{kernel:.3f}", f"{plain:.3f}", f"{ratio:.1f}"])
    note = f"Processor time on one core, the least of {ROUNDS} rounds. {describe_machine()}"
    write_table("choice_rule", "", "The kernels against the plain choice rule", frame, rows, note)
    print(frame.round(3))


if __name__ == "__main__":
    main()
