"""Simulated choices with habit, and predictions one step ahead written out the slow, obvious way."""

import numpy as np
import pandas as pd

import hetero

PRODUCTS = ["a", "b", "c", "d"]
BRANDS = ["x", "x", "y", "y"]


def habit_table(habit=1.0, consumers=40, occasions=8, outside=True, seed=0, spread=1.0):
    """A long table. Its column `lag` marks the last purchase."""
    rng = np.random.default_rng(seed)
    likes = spread * rng.normal(size=(consumers, 1)) * [1, 1, -1, -1]
    slope = -1 + 0.3 * spread * rng.normal(size=(consumers, 1))
    last = np.full(consumers, -1)
    parts = []
    for occasion in range(occasions):
        price = rng.uniform(0.5, 2.5, (consumers, 4))
        lag = (last[:, None] == np.arange(4)) * 1.0
        utility = np.column_stack([likes + slope * price + habit * lag, np.full(consumers, 0 if outside else -99)])
        choice = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
        columns = {"price": price, "lag": lag, "chosen": choice[:, None] == np.arange(4)}
        ids = {"id": np.repeat(np.arange(consumers), 4), "t": occasion, "product": PRODUCTS * consumers}
        parts.append(pd.DataFrame(ids | {name: values.ravel() for name, values in columns.items()}))
        last = np.where(choice < 4, choice, last)
    table = pd.concat(parts).sort_values(["id", "t", "product"], ignore_index=True)
    table = table.assign(brand=table["product"].map(dict(zip(PRODUCTS, BRANDS, strict=True))))
    return table.assign(x=(table["brand"] == "x") * 1.0, income=table["id"] % 3 - 1.0)


def long_panel(table, outside=True, choice="chosen", **options):
    table = table if choice else table.drop(columns="chosen")
    return hetero.Panel.from_long(table, consumer="id", occasion="t", choice=choice, outside=outside, **options)


def choice_logs(table, types, outside=True):
    """(occasions, types) log probabilities of the choices in a sorted table, given tastes for its columns."""
    utility = (table[list(types)].to_numpy() @ types.to_numpy().T).reshape(-1, 4, len(types))
    chosen = table["chosen"].to_numpy().reshape(-1, 4, 1)
    return (utility * chosen).sum(axis=1) - np.log(outside + np.exp(utility).sum(axis=1))


def score_ahead(table, types, shares, is_scored, outside=True):
    """The mean over the flagged rows' occasions, by Bayes' rule after each occasion."""
    found = []
    for _, rows in table.groupby("id"):
        weights = np.asarray(shares, dtype=float)
        for logs, counts in zip(choice_logs(rows, types, outside), is_scored[rows.index[::4]], strict=True):
            joint = weights * np.exp(logs)
            found += [np.log(joint.sum())] if counts else []
            weights = joint / joint.sum()
    return np.mean(found)
