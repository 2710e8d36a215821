"""Moves for a term that single consumers' choices say little about, such as one whose taste hardly varies.

Each changes the population and every consumer at once, so that the consumers' standardised deviations stay as they are.
"""

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.mixed.bayes.proposals import Proposals
from hetero.estimators.mixed.bayes.state import ChainState, ConsumerState, Target


def shear(target: Target, state: ChainState, shapes: Proposals, generator: np.random.Generator) -> None:
    """Changes one such term's regression on the others."""
    if not len(shapes.vague) or len(target.random) == 1:
        return
    term = generator.choice(shapes.vague)
    unit = np.eye(len(target.random))
    others = np.flatnonzero(1 - unit[term])
    anchored = state.means[..., None] * state.means[:, :, None]
    scatter = state.scatter[:, None, None] * unit + target.prior.anchor * anchored
    linear = np.einsum("rcd,rcde->re", state.precisions[:, :, term], scatter)[:, others, None]
    quadratic = np.einsum("rc,rcde->rde", state.precisions[:, :, term, term], scatter)[:, others[:, None], others]
    undoing = np.tile(unit, (len(linear), 1, 1, 1))
    undoing[:, 0, term, others] = -_add_deviations(target, state, shapes, term, others, (linear, quadratic), generator)
    state.precisions = transposed(undoing) @ state.precisions @ undoing


def rescale(target: Target, state: ChainState, shapes: Proposals, generator: np.random.Generator) -> None:
    """Multiplies one spread that may be zero, even by a negative number. In logarithms, zero is a long way off."""
    if not len(shapes.vague) or target.prior.scatter is not None:
        return
    term = generator.choice(shapes.vague)
    quadratic = 2 * target.prior.scatter_rate * state.scatter[:, term, None, None]  # the scatter's root is normal
    factors = np.ones(state.scatter.shape)
    factors[:, [term]] += _add_deviations(
        target, state, shapes, term, np.array([term]), (-quadratic, quadratic), generator
    )
    state.precisions = state.precisions / (factors[:, None, None, :] * factors[:, None, :, None])
    state.scatter = state.scatter * factors**2


def _add_deviations(
    target: Target,
    state: ChainState,
    shapes: Proposals,
    term: int,
    sources: Array,
    log_prior: tuple[Array, Array],
    generator: np.random.Generator,
) -> Array:
    """Adds (R, sources) multiples of the sources' deviations to a term's indices, and returns them; zero if rejected.

    The log prior is linear in the multiples, less half a quadratic. The proposal is a Newton step plus noise.
    """
    linear, quadratic = log_prior
    start = state.consumers
    shifts = target.shifts(state.coefficients)
    gaps = (start.indices - shifts[:, target.places] - state.of_labels(state.means))[:, sources].transpose(2, 0, 1)
    root = np.linalg.cholesky(quadratic + transposed(gaps) @ (shapes.information[:, term, None] * gaps))

    def standardised_slope(consumers: ConsumerState, multiples: Array) -> Array:
        of_choices = transposed(gaps) @ (consumers.gradient[:, target.random[term]].T * target.weights)[..., None]
        return np.linalg.solve(root, of_choices + linear - quadratic @ multiples)

    noise = generator.standard_normal(linear.shape)
    indices = start.indices.copy()
    step = standardised_slope(start, 0 * linear) + noise
    multiples = np.linalg.solve(transposed(root), step)
    indices[:, term] += (gaps @ multiples)[:, :, 0].T
    end = target.likelihood(indices, shifts)
    back = step + standardised_slope(end, multiples)
    gain = (multiples * (linear - quadratic @ multiples / 2) + (noise**2 - back**2) / 2).sum(axis=(1, 2))
    accepted = gain + target.weights @ (end.logs - start.logs) > -generator.exponential(size=len(gain))
    state.consumers = end.or_else(accepted[None], start)
    return multiples[:, :, 0] * accepted[:, None]
