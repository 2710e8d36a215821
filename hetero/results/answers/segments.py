"""Profiles of a fit's classes or groups."""

from contextlib import suppress

import numpy as np
import pandas as pd

from hetero.arrays import Array, transposed
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError
from hetero.files.columns import as_text, identifiers
from hetero.markets.population import Population
from hetero.own_draws.integral import Posterior
from hetero.results.answers.importances import PartWorths
from hetero.results.contract import MethodInfo
from hetero.results.own_tastes import OwnTastes
from hetero.results.tastes import SharedTastes, Tastes

_MOST_LABELS = 12  # of a consumers' column. One with more is taken for ids, or free text


def segments(info: MethodInfo, tastes: Tastes, tables: Tables, population: Population) -> pd.DataFrame:
    """See `Fit.segments`. Each consumer counts in a class by their weight, times their posterior chance of it."""
    encoding = tastes.encoding
    membership, mean_tastes = _classes(info, tastes, tables)
    sizes = tables.weights @ membership / tables.weights.sum()
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    members = (membership * tables.weights[:, None])[:, order]
    mean_tastes = mean_tastes[order]

    parts = {
        "size": pd.DataFrame([sizes[order]], ["share of consumers"]),
        "taste": pd.DataFrame(mean_tastes.T[: len(encoding.utility_terms)], list(encoding.utility_terms)),
    }
    assert population.terms is not None
    with suppress(DataError, ModelError):  # the fit's `importances` say why there are none
        part_worths = PartWorths(encoding, tables, population.terms)
        parts["importance"] = pd.DataFrame(part_worths.importances(mean_tastes, None), part_worths.attributes)
    if described := _consumer_rows(tables, members):
        parts["consumers"] = pd.DataFrame(list(described.values()), list(described))
    table = pd.concat(parts, names=["part", "row"])
    return table.set_axis(pd.Index(order, name="type" if isinstance(tastes, SharedTastes) else "component"), axis=1)


def _classes(info: MethodInfo, tastes: Tastes, tables: Tables) -> tuple[Array, Array]:
    """(N, C) each consumer's posterior, and (C, K) the classes' mean tastes, demographics included."""
    if isinstance(tastes, SharedTastes) and info.tastes in ("classes", "groups"):
        members = tastes.posterior.T * tables.weights
        shifts = members @ tastes.shifts(tables) / np.maximum(members.sum(axis=1, keepdims=True), 1e-300)
        return tastes.posterior, tastes.type_tastes + shifts
    # A sampler's components swap their labels between draws.
    if isinstance(tastes, OwnTastes) and tastes.normals.n_components > 1 and info.errors != "posterior":
        return _components(tastes, tables)
    raise ModelError(
        f"The tastes of {info.title} form no classes or groups. Fit HeckmanSinger to get some. For segments that you "
        "define, use importances(by=...) and shares(by=...)."
    )


def _components(tastes: OwnTastes, tables: Tables) -> tuple[Array, Array]:
    """The same for a mixture of normals."""

    def of_block(posterior: Posterior) -> Array:
        means = np.zeros((*posterior.membership.shape, len(tastes.encoding.terms)))
        for component, (some, sample) in posterior.samples.items():
            means[some, component] = (transposed(sample.tastes) * sample.weights[:, :, None]).sum(axis=1)
        return np.dstack([posterior.membership, means])

    found = tastes.by_consumer(of_block)
    membership = found[:, :, 0]
    members = membership * tables.weights[:, None]
    totals = np.einsum("nc,nck->ck", members, found[:, :, 1:])
    return membership, totals / np.maximum(members.sum(axis=0), 1e-300)[:, None] / tastes.encoding.scale


def _consumer_rows(tables: Tables, members: Array) -> dict[str, Array]:
    """Among the consumers who have a value."""
    rows = {}
    for name, column in tables.consumers.items():
        is_known = column.notna().to_numpy()
        if name in ("consumer", "weight") or column.astype(str).nunique() < 2 or not is_known.any():
            continue
        shares = members[is_known] / np.maximum(members[is_known].sum(axis=0), 1e-300)
        if column.dtype.kind in "iuf":
            rows[str(name)] = column[is_known].to_numpy(dtype=float) @ shares
        elif column.astype(str).nunique() <= _MOST_LABELS:
            codes, labels = identifiers(column[is_known], as_declared=True)
            rows |= {f"{name}: {as_text(label)}": (codes == code) @ shares for code, label in enumerate(labels)}
    return rows
