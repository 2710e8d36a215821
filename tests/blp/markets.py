"""Small simulated share tables, computed the slow, obvious way."""

import numpy as np
import pandas as pd
from scipy.special import roots_hermitenorm

import hetero

MODEL = hetero.Model(
    "1 + price + size", "price + size", price="price", demographics={"size": "income"}, instruments="z*"
)
PLAIN = hetero.Model("1 + price + size", "size", price="price", instruments="z*")


def chances(utilities):
    """(1 + products, agents) from (products, agents); the outside good comes first."""
    odds = np.vstack([np.ones(utilities.shape[1]), np.exp(utilities)])
    return odds / odds.sum(axis=0)


def normal_tastes(agents):
    return -1 + 0 * agents["income"], -1.5 + 0.4 * agents["nodes0"], 0.5 + 0.6 * agents["income"] + agents["nodes1"]


def only_size(agents):
    return -1 + 0 * agents["nodes0"], -1.5 + 0 * agents["nodes0"], 0.5 + agents["nodes0"]


def tables(seed=0, markets=30, people=20, tastes=normal_tastes, shocks=0.2, exact=False):
    """Products and agents. If `exact`, the agents are Gauss nodes for one taste. Otherwise they are draws."""
    rng, offers, everyone = np.random.default_rng(seed), [], []
    for market in range(markets):
        count, income = rng.integers(3, 8), rng.normal(1, 0.5)
        if exact:
            nodes, weights = roots_hermitenorm(41)
            agents = pd.DataFrame({"nodes0": nodes, "weight": weights / weights.sum()})
        else:
            size = people - market % 3
            agents = pd.DataFrame(rng.normal(size=(size, 3)), columns=["nodes0", "nodes1", "income"])
            agents = agents.assign(income=agents["income"] + income, weight=rng.dirichlet(np.full(size, 9)))
        own = pd.DataFrame({"product": np.arange(count), "size": rng.normal(size=count), "z0": rng.normal(size=count)})
        own["xi"] = shocks * rng.normal(size=count)
        own["price"] = 1.5 + 0.4 * own["z0"] + 0.5 * own["xi"] + 0.05 * rng.normal(size=count)
        own["z1"], own["z2"] = (((own[x].to_numpy()[:, None] - own[x].to_numpy()) ** 2).sum(1) for x in ("size", "z0"))
        own = own.assign(z3=own["size"] * income, z4=own["size"] ** 2, z5=own["z0"] ** 2, firm=own["product"] % 3)
        own["share"] = chances(utilities(own, np.array(tastes(agents))))[1:] @ agents["weight"]
        offers.append(own.assign(market=market))
        everyone.append(agents.assign(market=market))
    return pd.concat(offers, ignore_index=True), pd.concat(everyone, ignore_index=True)


def utilities(offer, tastes):
    return offer.assign(one=1.0)[["one", "price", "size"]].to_numpy() @ tastes + offer[["xi"]].to_numpy()


def answers(products, agents, count, seed=0, tastes=normal_tastes):
    """Respondents with their first and second choices, which are missing for the outside good."""
    rng, found = np.random.default_rng(seed), []
    sizes = rng.multinomial(count, np.full(products["market"].nunique(), 1 / products["market"].nunique()))
    for (market, offer), size in zip(products.groupby("market"), sizes, strict=True):
        local = agents[agents["market"] == market]
        asked = local.sample(size, replace=True, weights="weight", random_state=rng)
        values = np.vstack([np.zeros(size), utilities(offer, np.array(tastes(asked)))])
        ranks = np.argsort(-values - rng.gumbel(size=values.shape), axis=0)
        ids, sizes_of = (np.append(np.nan, offer[name]) for name in ("product", "size"))
        chosen = {"product": ids[ranks[0]], "second": ids[ranks[1]]}
        found.append(asked.assign(**chosen, size=sizes_of[ranks[0]], second_size=sizes_of[ranks[1]]))
    return pd.concat(found, ignore_index=True)


def for_pyblp(products, agents):
    names = {"market": "market_ids", "product": "product_ids", "firm": "firm_ids", "share": "shares", "price": "prices"}
    names |= {f"z{number}": f"demand_instruments{number}" for number in range(6)} | {"weight": "weights"}
    return products.rename(columns=names).assign(clustering_ids=products["market"]), agents.rename(columns=names)


LOADINGS = np.array([[1.4, 0.0], [1.0, 0.8], [-0.3, 1.2], [-0.9, -0.5]])
BRANDS = hetero.Model("price + C(product)", "C(product)", price="price", instruments="cost*")


def brand_weeks(seed=0, weeks=52, size=5000.0, households=20000):
    """Weekly sales of four brands whose tastes load on two factors, and what surveyed households ever bought."""
    rng, (nodes, weights) = np.random.default_rng(seed), roots_hermitenorm(25)
    grid, weights = np.array(np.meshgrid(nodes, nodes)).reshape(2, -1), np.outer(weights, weights).ravel() / 2 / np.pi
    cost, xi = rng.normal(size=(2, weeks, 4))
    price = 1.5 + 0.3 * cost + 0.015 * xi
    means = np.array([-0.6, -0.9, -0.5, -0.7]) - 2.5 * price + 0.05 * xi
    sales = size * np.array([chances(week[:, None] + LOADINGS @ grid)[1:] @ weights for week in means])
    week, brand = np.indices(sales.shape).reshape(2, -1)
    columns = {"sales": sales.ravel(), "price": price.ravel(), "cost": cost.ravel(), "firm": brand}
    products = pd.DataFrame({"market": week, "product": np.array(list("ABCD"))[brand]} | columns)
    for own, other in np.ndindex(4, 4):  # how each brand's sales follow each brand's cost
        products[f"cost{own}{other}"] = (brand == own) * cost[week, other]
    tastes, bought = LOADINGS @ rng.normal(size=(2, households)), np.zeros((5, households), dtype=bool)
    for own in means:
        choice = (chances(own[:, None] + tastes).cumsum(axis=0) < rng.random(households)).sum(axis=0)
        bought[choice, np.arange(households)] = True
    reported = {
        "brands": dict(zip("ABCD", bought[1:].mean(axis=1), strict=True)),
        "set_sizes": np.bincount(bought[1:].sum(axis=0), minlength=5) / households,
    }
    return products, reported | {"households": households}
