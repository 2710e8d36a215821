"""The nested logit with a scale, written out the slow, obvious way."""

from collections import Counter, defaultdict

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import hetero
from tests.helpers import market_tables

NESTS = {"p0": "a", "p1": "b", "p2": "a", "p3": "b", "p4": "a", "p5": "c"}


def nested_panel(outside=True, **options):
    """Ragged markets with counts and weights. Nest c has one product, and some markets lack a nest."""
    offers, choices, people = market_tables(outside=outside, **{"products": 6, "consumers": 12, "markets": 5} | options)
    offers = offers.assign(nest=offers["product"].map(NESTS), late=offers["market"].str[1:].astype(int) % 3)
    offers.loc[offers["market"] == "w0", "nest"] = "a"
    return hetero.Panel.from_markets(offers, choices, people, outside="none" if outside else None)


def log_probabilities(utilities, nests, rho):
    """(alternatives, types) from the same. `rho` maps some nests to their parameter."""
    logs = np.empty(utilities.shape)
    inclusive = {}
    for nest in set(nests):
        members = np.array(nests) == nest
        softness = 1 - rho.get(nest, 0.0)
        logsum = logsumexp(utilities[members] / softness, axis=0)
        inclusive[nest] = softness * logsum
        logs[members] = utilities[members] / softness - logsum + inclusive[nest]
    return logs - logsumexp(list(inclusive.values()), axis=0)


def main_purchase(records, so_far):
    """Of one occasion's purchases, which are added to the consumer's counts `so_far`."""
    counts = records.groupby("product", observed=True)["count"].sum().to_dict()
    so_far.update(counts)
    return max(sorted(counts), key=lambda product: (counts[product], so_far[product]))


def history_logs(panel, terms, tastes, nest_column, rho, scale=lambda consumer, offers: 1.0, first_purchase=None):
    """(consumers, types). `tastes(consumer's row)` is (types, terms), and `scale` also takes the market's rows.

    With habit, `first_purchase(market's rows)` is what they gain before it, and `rho` has one for the nest "first".
    """
    people = panel.consumers.set_index("consumer")
    markets = dict(list(panel.products.groupby("market", observed=True)))
    totals = {}
    last = {}
    so_far = defaultdict(Counter)
    for (consumer, market), records in panel.choices.groupby(["consumer", "market"], observed=True):
        offers = markets[market]
        person = people.loc[consumer]
        labels = list(offers["product"])
        nests = ["all"] * len(labels) if nest_column is None else list(offers[nest_column])
        gains = np.zeros(len(labels))
        if first_purchase is not None:
            for column in ("product", "nest"):
                offers = offers.assign(**{f"last({column})": offers[column] == last.get((consumer, column))})
            if not so_far[consumer]:
                gains = first_purchase(offers)
                nests = ["first"] * len(labels)
            if len(bought := records[records["product"] != panel.outside]):
                row = offers.iloc[labels.index(main_purchase(bought, so_far[consumer]))]
                last |= {(consumer, column): row[column] for column in ("product", "nest")}
        utilities = scale(person, offers) * (offers[terms].to_numpy(dtype=float) @ tastes(person).T + gains[:, None])
        if panel.outside is not None:
            utilities = np.vstack([utilities, np.zeros(utilities.shape[1])])
            labels.append(panel.outside)
            nests.append("outside")
        logs = log_probabilities(utilities, nests, rho)
        chosen = [labels.index(product) for product in records["product"]]
        totals[consumer] = totals.get(consumer, 0.0) + records["count"].to_numpy() @ logs[chosen]
    return np.array([totals[consumer] for consumer in people.index])


def simulated_panel(seed=0, consumers=150, markets=20, rho=0.5, spread=0.6, scale=1.0, two_segments=False):
    """Four products in one nest. The taste for `size` is normal, and consumers of group 1 have this scale."""
    rng = np.random.default_rng(seed)
    offers = pd.DataFrame([(t, j) for t in range(markets) for j in "ABCD"], columns=["market", "product"])
    offers["price"] = rng.uniform(0.5, 1.5, len(offers)) + rng.uniform(0, 1.5, markets).repeat(4)
    offers["size"] = np.tile([-1.0, -0.3, 0.3, 1.0], markets)
    offers["firm"] = offers["product"]
    offers["pair"] = np.tile(["small", "small", "large", "large"], markets)
    people = pd.DataFrame({"consumer": range(consumers), "group": np.arange(consumers) % 2})
    for_size = rng.normal(0.3, spread, consumers)
    if two_segments:
        for_size = 0.3 + spread * np.sign(for_size - 0.3)
    scales = np.where(people["group"] == 1, scale, 1.0)
    records = []
    for market, rows in offers.groupby("market"):
        utilities = 1.5 - 1.2 * rows[["price"]].to_numpy() + rows[["size"]].to_numpy() * for_size
        utilities = np.vstack([utilities, np.zeros(consumers)]) * scales
        chances = np.exp(log_probabilities(utilities, ["in"] * 4 + ["out"], {"in": rho}))
        chosen = (chances.cumsum(axis=0)[:-1] < rng.random(consumers)).sum(axis=0)
        labels = np.array([*"ABCD", "none"])[chosen]
        records.append(pd.DataFrame({"consumer": people["consumer"], "market": market, "product": labels}))
    return hetero.Panel.from_markets(offers, pd.concat(records), people, outside="none")
