"""Whether the hot loops use vector instructions and all cores, and how near they come to the rate of exponentials."""

import os
import re
import tempfile
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from timing import in_a_new_process, timed

import hetero
from hetero.compute.compiled import exp, kernel
from hetero.compute.hardware import describe_machine
from hetero.compute.lanes import WIDTH, load, store
from hetero.compute.threads import serial, single_threaded_blas, thread_count
from hetero.estimators.core.problem import Problem
from hetero.likelihood import posterior, shared_kernels, visit_kernels
from hetero.likelihood.blocks import Likelihood

CONSUMERS, OCCASIONS, PRODUCTS, TERMS, TYPES = 1000, 20, 5, 4, 512
PASSES, ROUNDS = 20_000, 30


@kernel
def exponentials(values, out):
    for _ in range(PASSES):
        for tile in range(len(values) // WIDTH):
            store(out, tile, exp(load(values, tile)))


def best(*works):
    """The least seconds of each. They take turns, so that a slow spell of the machine cannot fall on one alone."""
    return np.min([[timed(work)[0] for work in works] for _ in range(ROUNDS)], axis=0)


def alone(work):
    with serial():
        work()


def own_choice_sets():
    """A panel in which no two choice sets are alike, so that nothing is shared."""
    generator, terms = np.random.default_rng(0), [f"x{term}" for term in range(TERMS)]
    consumer, occasion, product = np.indices((CONSUMERS, OCCASIONS, PRODUCTS)).reshape(3, -1)
    frame = pd.DataFrame(generator.standard_normal((len(product), TERMS)), columns=terms)
    frame = frame.assign(id=consumer, chid=occasion, alt=product, choice=product == occasion % PRODUCTS)
    panel = hetero.Panel.from_long(frame, consumer="id", occasion="chid", product="alt", choice="choice")
    design = Problem(hetero.Model(" + ".join(terms), " + ".join(terms)), panel).design
    return design, generator.standard_normal((TYPES, TERMS))


def vector_widths(compiled):
    """Of the packed multiply-adds and multiplications in a kernel's x86 assembly, in bits."""
    assembly = "".join(compiled.inspect_asm().values())
    registers = re.findall(r"v(?:fn?m(?:add|sub)\d+|mul)pd\s.*%([xyz])mm", assembly)
    return {bits: registers.count(letter) for letter, bits in zip("xyz", (128, 256, 512), strict=True)}


def main():
    # Half a page apart: if a store and the next load share their place in a page, the rate can halve.
    values, _, out = np.split(np.linspace(-5, 5, 5 * TYPES // 2), [TYPES, 3 * TYPES // 2])
    many, (design, types) = np.tile(values, 16), own_choice_sets()
    likelihood, count = Likelihood(design, shared=False), CONSUMERS * OCCASIONS * (PRODUCTS - 1) * TYPES
    ours, numpys = best(partial(exponentials, values, out), lambda: [np.exp(many).size for _ in range(1000)])
    rate, numpy_rate = PASSES * TYPES / ours, 1000 * len(many) / numpys
    print(f"  exponentials alone, one core: {rate / 1e6:,.0f} million a second (NumPy: {numpy_rate / 1e6:,.0f})")
    with single_threaded_blas:
        for need, work in {
            "values": lambda: likelihood.log_likelihoods(types),
            "values and scores": lambda: likelihood.map(lambda _, at: at.scores.size, types, "scores"),
        }.items():
            pure, one, every = best(partial(exponentials, values, out), partial(alone, work), work)
            share = count / one / (PASSES * TYPES / pure)
            print(f"  visit kernel, {need}: {count / one / 1e6:,.0f} million, {share:.0%} of that;", end="")
            print(f" {one / every:.2f} times as fast on {thread_count()} cores")
        posterior.bayes(Likelihood(design.take(np.arange(2)), shared=True).log_likelihoods(types[:8]), np.zeros((1, 8)))
    for compiled in (visit_kernels.likelihood, shared_kernels.exponentiate, posterior._normalise):
        print(f"  {compiled.__name__}: vector instructions by width {vector_widths(compiled)}")


if __name__ == "__main__":
    print(describe_machine())
    # Numba shows the assembly only of what it has just compiled.
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        in_a_new_process(main)
