"""What the what-if page holds: attributes, products, terms, and the agents' tastes with each segment's weights."""

import base64
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hetero.arrays import Array, thinning
from hetero.data.tables import Tables
from hetero.errors import ApproximationWarning, DataWarning, ModelError, listing, warn_of
from hetero.files.columns import as_text, flags, holds_durations, identifiers, numbers, positions_in
from hetero.markets.population import Population, consumer_groups
from hetero.model.combinations import fixed_relations
from hetero.model.encoding import Encoding
from hetero.model.formula import habit_name
from hetero.model.model import habit_columns
from hetero.model.rule import ALONE
from hetero.results.answers.attributes import attribute_levels, product_rows, varying_columns
from hetero.results.answers.shares import Buyers, StatedShelf, stated_shelf
from hetero.results.simulator.terms import expression_tree, term_factors
from hetero.results.tastes import Tastes

_MOST_NUMBERS = 2_000_000  # of tastes and weights, which make a page of 11 MB
_FEWEST_CONSUMERS = 5  # in a segment
_ACCURACY = 0.002  # of a share


def simulator_contents(
    population: Population, tastes: Tastes, tables: Tables, products: Any, by: Any
) -> dict[str, Any]:
    encoding = tastes.encoding
    if habits := habit_columns(encoding.model):
        raise ModelError(
            f"{habit_name(habits[0])} needs each consumer's last purchase, and the simulator holds no choices. Use "
            "shares and price_curve, or fit without habit."
        )
    shelf = stated_shelf(population, tastes, tables, products, None)
    if (brought := shelf.terms.consumer_columns) is not None and brought.names:
        raise ModelError(
            f"Utility reads each consumer's own {listing(brought.names)}, which the simulator does not hold. Give the "
            "products that column, with one value for everybody. Or fit it as a demographic."
        )
    names, members = _segments(population, tables, by)
    # A product's unobserved quality stays with it, so the effect that it borrows must too.
    has_quality = tastes.effects is not None or bool(shelf.terms.residuals)
    attributes = _attributes(encoding, tables, shelf, hidden=("product",) if has_quality else ())
    labels = {name: entry["labels"] for name, entry in attributes.items() if name in encoding.categories}
    factors = term_factors(shelf.terms, labels)
    known = [*encoding.utility_terms, *encoding.references]
    relations = fixed_relations(encoding, tables)
    return {
        "attributes": [{"name": name} | entry for name, entry in attributes.items()],
        "coded": _coded_attributes(encoding, tables, shelf, list(attributes)),
        "products": _products(shelf, attributes),
        "price": encoding.model.price,
        "outside": None if tables.outside is None else as_text(tables.outside),
        "terms": [factors[name] for name in encoding.utility_terms],
        "references": [factors[name] for name in encoding.references],
        "unseen": [entry for name, entry in factors.items() if name not in known],
        "relations": [] if relations is None else relations[0].T.tolist(),
        "nests": _nests(population),
        "segments": names,
        **_agents(shelf.buyers, members, len(encoding.utility_terms)),
    }


def _segments(population: Population, tables: Tables, by: Any) -> tuple[list[str], Array]:
    """Their names, and the consumers' (N, segments) weights. The first is everybody."""
    names = ["Everybody"]
    members = [np.ones(len(tables.weights))]
    for column in by if isinstance(by, list | tuple) else [by]:
        groups, flagged = consumer_groups(population, tables.weights, column)
        is_kept = flagged[:, 1:].sum(axis=0) >= _FEWEST_CONSUMERS
        names += [name for name, kept in zip(groups, is_kept, strict=True) if kept]
        members += list(flagged[:, 1:].T[is_kept])
        if not is_kept.all():
            message = (
                f"The simulator leaves out {listing(np.array(groups)[~is_kept])}: a segment of under "
                f"{_FEWEST_CONSUMERS} consumers would single them out. Pool it with another."
            )
            warn_of([DataWarning(message)], stacklevel=5)
    return names, np.column_stack(members) * tables.weights[:, None]


def _attributes(encoding: Encoding, tables: Tables, shelf: StatedShelf, hidden: tuple[str, ...]) -> dict[str, dict]:
    """By column: its `labels`, or else the fitted range of its numbers."""
    rule = shelf.buyers.rule
    found: dict[str, dict] = {}
    for name in dict.fromkeys([*shelf.terms.attributes, *rule.columns]):
        column = tables.products[name]
        if name in encoding.categories or name not in shelf.terms.attributes:
            found[name] = {"labels": list(map(as_text, identifiers(column, as_declared=True)[1]))}
        else:
            values = _amounts(column[product_rows(encoding, tables)] if name == encoding.model.price else column)
            found[name] = {"low": values.min(), "high": values.max()}
            if name != encoding.model.price and set(values) == {0, 1}:
                found[name]["labels"] = ["no", "yes"]
    found |= {name: {"hidden": True} for name in shelf.terms.residuals}
    return {name: entry | {"hidden": True} if name in hidden else entry for name, entry in found.items()}


def _coded_attributes(encoding: Encoding, tables: Tables, shelf: StatedShelf, names: list[str]) -> list[dict[str, Any]]:
    """Those whose dummies make one control, so that no product can have two of their levels."""
    products = tables.products[product_rows(encoding, tables)]
    found = []
    for name, levels in attribute_levels(encoding, products, varying_columns(encoding, tables)).items():
        if levels.shape[1] == 1:
            continue
        rows = levels.to_numpy().tolist()
        stated = np.column_stack([_amounts(shelf.products[column]) for column in levels]).tolist()
        if all(row in rows for row in stated):
            places = list(map(names.index, levels))
            found.append({"name": name, "labels": list(levels.index), "places": places, "rows": rows})
    return found


def _amounts(column: pd.Series) -> Array:
    """As a formula reads them."""
    is_text = not (pd.api.types.is_numeric_dtype(column) or holds_durations(column))
    if is_text and pd.to_numeric(column.astype(object), errors="coerce").isna().any():
        return 1.0 * flags(column)
    return numbers(column.astype(object) if is_text else column)


def _products(shelf: StatedShelf, attributes: dict[str, dict]) -> list[dict[str, Any]]:
    products = shelf.products
    columns = []
    for name, entry in attributes.items():
        if "low" in entry or "labels" not in entry:
            columns.append(_amounts(products[name]).tolist())
            continue
        stated = pd.Index(np.asarray(products[name]))
        position = positions_in(pd.Index(entry["labels"]), stated)
        if (position < 0).any():  # only a nest can be new
            raise ModelError(f"The simulator takes only the fitted values of '{name}': {listing(entry['labels'])}.")
        columns.append([entry["labels"][place] for place in position])
    rows = zip(products.index, shelf.buyers.xi, *columns, strict=True)
    return [{"name": as_text(label), "xi": xi, "values": values} for label, xi, *values in rows]


def _nests(population: Population) -> dict[str, Any]:
    """An expression whose value is a product's nest, and each nest's rho, which is None if the fit has none."""
    rule = population.rule
    if rule.nesting is None:  # the logit is one nest with a rho of zero
        return {"of": ["constant", "all"], "labels": ["all"], "rho": [0.0]}
    labels = list(map(as_text, rule.nesting.labels))
    column = rule.nesting.column
    if not rule.columns:
        tree = ["constant", labels[0]]
    elif rule.columns == (column,):
        tree = ["column", column]
    else:
        tree = expression_tree(column.strip())
        labels = [label.rpartition(" is ")[2] for label in labels]
    rho = [None if place == ALONE else float(population.tastes[:, place].mean()) for place in rule.rho_columns]
    return {"of": tree, "labels": labels, "rho": rho}


def _agents(buyers: Buyers, members: Array, n_terms: int) -> dict[str, str]:
    """Their order tells nothing of the consumers."""
    shares, settled = buyers.settled()
    warn_of(settled.doubts.values(), stacklevel=5)
    agents = buyers.population.at_level(settled.level)
    assert agents is not None
    most = _MOST_NUMBERS // (n_terms + 1 + members.shape[1])
    finer = buyers.population.at_level(1) if settled.level == 0 else None
    if finer is not None and len(finer.tastes) <= most:  # other products may need them
        agents = finer
    by_consumer = agents.weights
    if len(agents.tastes) > most:
        by_consumer = sparse.csr_array(by_consumer * thinning(members[:, 0] @ by_consumer, most))
        sums = replace(buyers, population=agents).at(agents.tastes, by_consumer)
        if (gap := np.abs(sums / sums.sum() - shares).max()) > _ACCURACY:
            message = f"To stay small, the simulator has fewer tastes than the fit. Its shares are off by {gap:.3f}."
            warn_of([ApproximationWarning(f"{message} Give it fewer segments.")], stacklevel=5)

    weights = members.T @ by_consumer
    kept = np.flatnonzero(weights[0])
    kept = kept[np.lexsort(agents.tastes[kept].T)]
    scales = buyers.rule.scales(agents.tastes[kept])
    return {
        "tastes": _packed(agents.tastes[kept, :n_terms].T),
        "scales": _packed(np.ones(len(kept)) if scales is None else scales),
        "weights": _packed(weights[:, kept] / weights.sum(axis=1, keepdims=True)),
    }


def _packed(values: Array) -> str:
    return base64.b64encode(values.astype("<f4").tobytes()).decode()
