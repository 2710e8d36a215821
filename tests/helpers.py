"""Small simulated tables, and the likelihood written out the slow, obvious way."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import hetero

LONG = {"consumer": "consumer", "occasion": "market", "product": "product", "choice": "chosen"}
MODEL = hetero.Model("price + size + tuna", "price + size", price="price")

# Warnings that many tests meet, for `expecting`.
COARSE_GRID = "grid is coarser than the data"
RIGID_GRID = "which this grid cannot follow"
GRID_EDGE = "edge of the grid"
FEW_POINTS = r"With .* in place of \d+, estimates would move"
UNIFORM_PRIOR = "hardly change the uniform prior"
EMPTY_GROUPS = "groups stayed empty"
ARBITRARY_MOMENTS = "mean or spread of .* is arbitrary"
LOCAL_OPTIMA = "data do not pin down the mean or spread"
SHORT_HALVES = "halves are too short for the jackknife"
CORRELATED_TASTES = "taken as independent"
ZERO_SPREAD = "spread of .* is estimated at zero"
ON_A_BOUND = "rests on its bound"
FEW_CONSUMERS = r"not reliable with only \d+ consumer"
STOPPED_EARLY = "search stopped before it reached an optimum"
UNMIXED_CHAINS = "chains have not mixed"
NO_FINITE_ESTIMATE = "has no finite estimate|choices put no limit on the coefficient"
NOT_CONVERGED = "did not converge, so nothing computed from it"
WEAK_INSTRUMENTS = "instruments are weak"
IMPLAUSIBLE_ELASTICITY = "not well between 0 and 1"
OVERIDENTIFIED = "(instruments|moments) disagree"
SAMPLED_AGENTS = "If the agents are a random sample"
NEGATIVE_COSTS = "marginal cost is negative"
NARROW_INTERVALS = "intervals of the percentages can be too narrow"
HABIT = "would if each history were shuffled"
NEW_MARKET = "is new, so its predictions"


def market_tables(seed=0, consumers=40, markets=8, products=4, outside=True, tastes=None, tidy=False):
    """Products, choices and consumers. Unless `tidy`: ragged, unbalanced, with counts and weights."""
    rng = np.random.default_rng(seed)
    offers = pd.DataFrame(
        [(f"w{t}", f"p{j}") for t in range(markets) for j in range(products) if tidy or j < 2 or rng.random() < 0.7],
        columns=["market", "product"],
    )
    offers = offers.assign(
        price=rng.uniform(0.5, 3, len(offers)), size=rng.normal(size=len(offers)), tuna=np.arange(len(offers)) % 2
    )
    people = pd.DataFrame(
        {
            "consumer": [f"h{i}" for i in range(consumers)],
            "income": rng.normal(5, 2, consumers),
            "kids": rng.permutation(np.arange(consumers) % 3),
            "weight": 1.0 if tidy else rng.uniform(0.5, 3, consumers),
        }
    )
    betas = rng.normal([-1, 0.5, 0.4], [0.5, 0.8, 0], (consumers, 3)) if tastes is None else tastes(people, rng)
    ids = offers["product"].to_numpy()
    attributes = offers[["price", "size", "tuna"]].to_numpy()
    rows_of = offers.groupby("market").indices
    records = []
    for position, market in enumerate(offers["market"].unique()):
        labels = [*ids[rows_of[market]], *["none"] * outside]
        utilities = np.pad(betas @ attributes[rows_of[market]].T, ((0, 0), (0, int(outside))))
        probabilities = np.exp(utilities - logsumexp(utilities, axis=1, keepdims=True))
        occasions = np.ones(consumers, int) if tidy else rng.integers(position == 0, 4, consumers)
        counts = rng.multinomial(occasions, probabilities)
        records += [(f"h{i}", market, labels[j], counts[i, j]) for i, j in zip(*counts.nonzero(), strict=True)]
    choices = pd.DataFrame(records, columns=["consumer", "market", "product", "count"])
    return offers[offers["market"].isin(choices["market"])], choices, people


def market_panel(outside=True, **options):
    return hetero.Panel.from_markets(*market_tables(outside=outside, **options), outside="none" if outside else None)


def long_table(offers, choices, people):
    """The same data with one occasion for each single choice."""
    single = choices.loc[choices.index.repeat(choices["count"])].rename(columns={"product": "bought"})
    single["occasion"] = single["market"] + "-" + single.groupby(["consumer", "market"]).cumcount().astype(str)
    frame = single.merge(offers, on="market").merge(people, on="consumer")
    frame = frame.assign(chosen=(frame["product"] == frame["bought"]).astype(int), market=frame["occasion"])
    return frame.drop(columns=["count", "bought", "occasion"])


def record_log_probabilities(panel, terms, tastes):
    """(choice records, types). `tastes(consumer id)` gives that consumer's (types, terms) coefficients."""
    products, offers, logs, tastes = panel.products, {}, [], cache(tastes)
    ids, values = products["product"].to_numpy(), products[terms].to_numpy(dtype=float)
    for market, rows in products.groupby("market").indices.items():
        offers[market] = list(ids[rows]), values[rows]
    for consumer, market, product, _ in panel.choices.itertuples(index=False):
        labels, attributes = offers[market]
        if panel.outside is not None:
            labels, attributes = [*labels, panel.outside], np.vstack([attributes, np.zeros(len(terms))])
        utilities = attributes @ tastes(consumer).T
        utilities -= utilities.max(axis=0)
        logs.append(utilities[labels.index(product)] - np.log(np.exp(utilities).sum(axis=0)))
    return np.array(logs)


def consumer_log_likelihoods(panel, terms, tastes):
    """(consumers, types)."""
    choices = panel.choices
    logs = pd.DataFrame(record_log_probabilities(panel, terms, tastes) * choices[["count"]].to_numpy())
    return logs.groupby(choices["consumer"]).sum().loc[panel.consumers["consumer"]].to_numpy()


def central_differences(function, point, step=1e-5):
    """The last axis runs over the entries of `point`."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + move) - function(point - move)) / (2 * step) for move in moves], axis=-1)


@contextmanager
def expecting(*patterns):
    """Lets our warnings pass if their text contains one of the patterns. Any other is still an error.

    It also decorates a test. To assert that a warning is given, use `pytest.warns`.
    """
    with warnings.catch_warnings():
        for pattern in patterns:
            warnings.filterwarnings("ignore", f"(?s).*({pattern})", hetero.HeteroWarning)
        yield


def small_estimators():
    return [
        hetero.Logit(),
        hetero.FixedGrid(points=7),
        hetero.CSS(groups=2, starts=2),
        hetero.StructuralKMeans(groups=3, starts=2),
        hetero.PreClustering(groups=3),
        hetero.HeckmanSinger(types=2, starts=2),
        hetero.Parametric(draws=128),
        hetero.NPMLE(),
    ]


def by_name(estimator):
    return estimator.name


def endogenous(seed=0, **settings):
    """A small simulated market with demand shocks and an instrument."""
    small = {"consumers": 40, "markets": 12, "products": 6, "occasions": 8, "dimensions": 2}
    return hetero.simulate("endogenous", seed=seed, **small | settings)


def rebuilt(panel, products=None, choices=None, consumers=None):
    tables = zip((products, choices, consumers), (panel.products, panel.choices, panel.consumers), strict=True)
    return hetero.Panel.from_markets(*(old if new is None else new for new, old in tables), outside=panel.outside)
