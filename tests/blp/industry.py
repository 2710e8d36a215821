"""A small simulated industry in Bertrand equilibrium, with nests, computed the slow, obvious way."""

from functools import cache

import numpy as np
import pandas as pd
import pyblp
from scipy.optimize import root

import hetero

pyblp.options.verbose = False
TIGHT = {"iteration": pyblp.Iteration("squarem", {"atol": 1e-14}), "check_optimality": "gradient"}
STAY = TIGHT | {"optimization": pyblp.Optimization("return")}
GAMMA = [1.0, 0.2, 0.5]
ROLES = {"price": "prices", "instruments": "demand_instruments*", "demographics": {"size": "income"}}
SUPPLY = {"costs": "1 + size + wage", "cost_instruments": "supply_instruments*"}


def model(**options):
    return hetero.Model("1 + prices + size", "prices + size", **ROLES | options)


def nested_chances(utilities, nests, rho):
    """(products, agents). `rho` is by nest."""
    odds = np.exp(utilities / (1 - np.asarray(rho)[nests])[:, None])
    sums = {nest: odds[nests == nest].sum(axis=0) for nest in set(nests)}
    total = 1 + sum(own ** (1 - rho[nest]) for nest, own in sums.items())
    return np.array([own * sums[nest] ** -rho[nest] / total for own, nest in zip(odds, nests, strict=True)])


def equilibrium_prices(shares_at, costs, ownership):
    def conditions(prices):
        by_price = np.array([shares_at(prices + 1e-20j * step).imag / 1e-20 for step in np.eye(len(prices))])
        return 1 + (ownership * by_price) @ (prices - costs) / shares_at(prices)

    found = root(conditions, costs + 0.5, tol=1e-12)
    assert np.abs(found.fun).max() < 1e-8
    return found.x


@cache
def _tables(rho, stake, markets, shocks, distance):
    rng, offers, everyone = np.random.default_rng(3), [], []
    for market in range(markets):
        count = rng.integers(4, 9)
        agents = pd.DataFrame(rng.normal(size=(10, 3)), columns=["nodes0", "nodes1", "income"])
        agents = agents.assign(income=agents["income"] + rng.normal(1, 0.7), weights=0.1, market_ids=market)
        ids = rng.permutation(count)  # so that the rows are not in the order of their ids
        own = pd.DataFrame(
            {"market_ids": market, "product_ids": ids, "firm_ids": ids % 3, "nest": rng.integers(2, size=count)}
        )
        own = own.assign(size=rng.normal(size=count), wage=rng.random(count), ads=rng.normal(size=count))
        own["xi"] = shocks * rng.normal(size=count)
        own["cost"] = own.assign(one=1)[["one", "size", "wage"]] @ GAMMA + shocks * rng.normal(size=count) / 3
        firms, nests = own["firm_ids"].to_numpy(), own["nest"].to_numpy()
        ownership = (firms[:, None] == firms) + stake * np.outer(firms == 0, firms == 1)
        quality = own[["xi"]].to_numpy() + 1.5 + np.outer(own["size"], 0.5 + 0.5 * agents["income"] + agents["nodes1"])
        slopes = -2.5 + 0.3 * agents["nodes0"].to_numpy()
        if distance:
            far = rng.random((count, 10)) * rng.random((count, 1)) * 2
            quality += distance * far
            agents[[f"distance{row}" for row in range(count)]] = far.T
            own["demand_instruments7"] = far.mean(axis=1)

        def shares_at(prices, quality=quality, slopes=slopes, nests=nests):
            return nested_chances(quality + np.outer(prices, slopes), nests, rho).mean(axis=1)

        own["prices"] = equilibrium_prices(shares_at, own["cost"].to_numpy(), ownership)
        own["shares"] = shares_at(own["prices"].to_numpy())
        rivals, income = own.groupby("nest")["size"].transform("size"), agents["income"].mean()
        near = ((own[["size"]].to_numpy() - own["size"].to_numpy()) ** 2).sum(axis=1)
        shifters = [own["wage"], own["wage"] ** 2, near, own["size"] * income, rivals, rivals * nests, own["size"] ** 2]
        own = own.assign(**{f"demand_instruments{number}": values for number, values in enumerate(shifters)})
        shifters = [rivals, own["size"] * income, own.groupby("firm_ids")["size"].transform("sum") - own["size"]]
        own = own.assign(**{f"supply_instruments{number}": values for number, values in enumerate(shifters)})
        if stake:
            own[[f"ownership{row}" for row in range(count)]] = ownership
        offers.append(own)
        everyone.append(agents)
    return pd.concat(offers, ignore_index=True), pd.concat(everyone, ignore_index=True)


def tables(rho=(0.0, 0.0), stake=0.0, markets=20, shocks=0.1, distance=0.0):
    """In PyBLP's names. Firm 0 holds a `stake` in firm 1, and not the reverse."""
    return tuple(own.copy() for own in _tables(rho, stake, markets, shocks, distance))


def peer_problem(products, agents, nests=False, costs=None, traits="0 + income", random="0 + prices + size"):
    formulas = [pyblp.Formulation("1 + prices + size"), pyblp.Formulation(random)]
    formulas += [pyblp.Formulation(SUPPLY["costs"])] if costs else []
    products = products.assign(nesting_ids=products["nest"]) if nests else products
    return pyblp.Problem(formulas, products, pyblp.Formulation(traits), agents, costs_type=costs or "linear")


def peer_at(fit, problem, **options):
    """PyBLP's results at our estimates."""
    own = fit.parameters["estimate"]
    stated = {"sigma": np.diag(own[["sigma: prices", "sigma: size"]])}
    stated["pi"] = [[0], [fit.coefficients.loc["size:income", "estimate"]]]
    if fit.model.nests:
        stated["rho"] = own["rho"] if "rho" in own else own.filter(like="rho").to_numpy()
    if fit.model.costs:
        stated["beta"] = [None, fit.coefficients.loc["prices", "estimate"], None]
    return problem.solve(**STAY | {"method": "1s"} | stated | options)


def assert_same_optimum(fit, peer):
    ours = pd.concat([fit.coefficients, fit.parameters])[["estimate", "std_error"]]
    names = ["Intercept", "prices", "beta: size", "size:income", "sigma: prices", "sigma: size"]
    names += [name for name in ours.index if name.startswith(("rho", "cost", "log cost"))]
    theirs = [
        [*beta.ravel(), pi[1, 0], *np.diag(sigma), *rho.ravel(), *gamma.ravel()]
        for beta, pi, sigma, rho, gamma in (
            (peer.beta, peer.pi, peer.sigma, peer.rho, peer.gamma),
            (peer.beta_se, peer.pi_se, peer.sigma_se, peer.rho_se, peer.gamma_se),
        )
    ]
    assert fit.converged
    np.testing.assert_allclose(ours.loc[names].T, theirs, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(fit.objective, peer.objective.item(), rtol=1e-6)
    errors = np.sqrt(np.diag(peer.parameter_covariances))[: len(peer.gradient)]
    assert np.abs(peer.gradient.ravel() * errors).max() < 1e-3
