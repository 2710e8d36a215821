"""Gibbs steps for the population, given the consumers' indices."""

import numpy as np

from hetero.arrays import Array, transposed
from hetero.estimators.mixed.bayes.state import ChainState, Target, by_member, times_by_member


def draw_labels(target: Target, state: ChainState, generator: np.random.Generator) -> None:
    if state.shares.shape[1] > 1:
        gaps = _without_demographics(target, state)[:, None] - state.means[..., None]
        logs = state.log_heights[:, :, None] - np.einsum("rcdn,rcdn->rcn", state.precisions @ gaps, gaps) / 2
        state.labels = (logs + generator.gumbel(size=logs.shape)).argmax(axis=1)


def draw_population(target: Target, state: ChainState, generator: np.random.Generator) -> None:
    prior = target.prior
    indices = _without_demographics(target, state)
    n_components, n_random = state.means.shape[1:]
    members = state.members * target.weights
    counts = members.sum(axis=2)
    gammas = generator.gamma(prior.concentration + counts)
    state.shares = gammas / gammas.sum(axis=1, keepdims=True)

    information = (counts + prior.anchor)[:, :, None, None] * state.precisions + np.diag(prior.precision[target.random])
    pull = state.precisions @ (members @ transposed(indices))[..., None]
    state.means = _normal(information, pull, target.fixed[target.random], generator)

    gaps = indices[:, None] - state.means[..., None]
    squares = (gaps * members[:, :, None]) @ transposed(gaps) + state.scatter[:, None, None] * np.eye(n_random)
    squares += prior.anchor * state.means[..., None] * state.means[:, :, None]
    state.precisions = _wishart(squares, prior.degrees + counts + (prior.anchor > 0), generator)
    if prior.scatter is None:
        rates = prior.scatter_rate + np.einsum("rcdd->rd", state.precisions) / 2
        state.scatter = generator.gamma((1 + n_components * prior.degrees) / 2, 1 / rates)
    _draw_slopes(target, state, members, generator)


def _draw_slopes(target: Target, state: ChainState, members: Array, generator: np.random.Generator) -> None:
    """Of the random terms on demographics."""
    design = target.design
    slopes = target.slopes
    if not len(slopes):
        return
    term = (design.coefficient_term[slopes, None] == target.random).argmax(axis=1)
    demographic = design.coefficient_trait[slopes]
    products = (members[:, :, None] * design.traits.T) @ design.traits
    information = (state.precisions[:, :, term[:, None], term] * products[:, :, demographic[:, None], demographic]).sum(
        axis=1
    )
    information += np.diag(target.prior.precision[slopes])
    gaps = state.consumers.indices - by_member(state.members, state.means)
    pull = times_by_member(state.members, state.precisions, gaps) @ (design.traits * target.weights[:, None])
    state.coefficients[:, slopes] = _normal(
        information, pull[:, term, demographic, None], target.fixed[slopes], generator
    )


def _without_demographics(target: Target, state: ChainState) -> Array:
    """(R, D, N)."""
    return state.consumers.indices - target.shifts(state.coefficients)[:, target.places]


def _normal(information: Array, pull: Array, fixed: Array, generator: np.random.Generator) -> Array:
    """With these precision matrices, and means that solve `information` x = `pull` (..., 1), given the `fixed` ones."""
    if not (free := np.isnan(fixed)).all():
        drawn = np.broadcast_to(fixed, pull.shape[:-1]).copy()
        rows = information[..., free, :]
        rest = pull[..., free, :] - rows @ np.nan_to_num(fixed)[:, None]
        drawn[..., free] = _normal(rows[..., free], rest, fixed[free], generator)
        return drawn
    noise = np.linalg.cholesky(information) @ generator.standard_normal(pull.shape)
    return np.linalg.solve(information, pull + noise)[..., 0]


def _wishart(squares: Array, degrees: Array, generator: np.random.Generator) -> Array:
    """With the inverses of `squares` as their scales, by Bartlett's decomposition."""
    diagonal = np.arange(squares.shape[-1])
    root: Array = np.tril(generator.standard_normal(squares.shape), -1)
    root[..., diagonal, diagonal] = np.sqrt(generator.chisquare(degrees[..., None] - diagonal))
    root = np.linalg.solve(transposed(np.linalg.cholesky(squares)), root)
    return root @ transposed(root)
