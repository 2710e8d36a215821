"""Every answer from a fit's distribution of tastes and the raw tables, the slow and obvious way.

A distribution is a table of *points*, which are tastes in the order of `TERMS`, with each consumer's weights on them.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax
from scipy.stats import qmc

from tests.crossed.study import FIRM_OF, MARKET, MERGING, OUTSIDE, SEGMENTS, SHELF, SLOPE, TERMS, pairs, raw_tables

PRICE, TUNA = TERMS.index("price"), TERMS.index("tuna")
QUANTILES = {"5%": 0.05, "25%": 0.25, "median": 0.5, "75%": 0.75, "95%": 0.95}
_WIDENING = 1.5
_BEND = 8.0  # the sharpness with which a mixture's tastes pile up against a bound


class Weighted(NamedTuple):
    points: np.ndarray  # (points, terms)
    weights: np.ndarray  # (consumers, points), and each row sums to one


class Tastes(NamedTuple):
    population: Weighted  # given demographics alone
    posterior: Weighted  # given the choices too
    customers: Weighted  # whichever of the two makes up the markets
    shocks: np.ndarray | float = 0.0  # by offer


@cache
def _offers():
    return raw_tables()[0].assign(Intercept=1.0)


def _people():
    return raw_tables()[2]


@cache
def _counts(market):
    """(consumers, that market's products and then the outside good)."""
    choices = raw_tables()[1].query("market == @market")
    counts = choices.pivot(index="consumer", columns="product", values="count")
    products = [*_offers().query("market == @market")["product"], OUTSIDE]
    return counts.reindex(index=_people()["consumer"], columns=products).fillna(0).to_numpy()


def _occasions(market):
    return _people()["weight"].to_numpy() * _counts(market).sum(axis=1)


def _markets(shocks):
    return _offers().assign(shock=shocks).groupby("market")


def _odds(offer, points):
    """(products and then the outside good, points)."""
    utilities = offer[TERMS].to_numpy() @ points.T + offer[["shock"]].to_numpy()
    return np.vstack([np.exp(utilities), np.ones(len(points))])


def _probabilities(offer, points):
    odds = _odds(offer, points)
    return odds / odds.sum(axis=0)


def _centred_income():
    people = _people()
    return people["income"].to_numpy() - np.average(people["income"], weights=people["weight"])


def _with_income(types, shares, slope):
    """The types once for each income. `shares` may differ by consumer, and `slope` by type."""
    incomes, level = np.unique(_centred_income(), return_inverse=True)
    points = np.tile(types, (len(incomes), 1, 1))
    points[:, :, TUNA] += incomes[:, None] * slope
    weights = np.zeros((len(level), len(incomes), len(types)))
    weights[np.arange(len(level)), level] = shares / np.sum(shares, axis=-1, keepdims=True)
    return Weighted(points.reshape(-1, len(TERMS)), weights.reshape(len(level), -1))


def _updated(prior, shocks=0.0):
    """Bayes's rule."""
    counts, logs = [], []
    for market, offer in _markets(shocks):
        counts.append(_counts(market))
        logs.append(np.log(_probabilities(offer, prior.points) + 1e-300))
    log_likelihoods = np.where(prior.weights > 0, np.hstack(counts) @ np.vstack(logs), -np.inf)
    weights = prior.weights * softmax(log_likelihoods, axis=1)
    return Weighted(prior.points, weights / weights.sum(axis=1, keepdims=True))


def _from_prior(prior):
    posterior = _updated(prior)
    return Tastes(prior, posterior, posterior)


def _slope(fit):
    return fit.coefficients.loc[SLOPE, "estimate"]


def estimated_types(fit):
    return _from_prior(_with_income(fit.types[TERMS].to_numpy(), fit.types["type_share"].to_numpy(), _slope(fit)))


def uniform_grid(fit):
    """The uniform prior is no estimate, so the population is the consumers' posteriors together."""
    posterior = _updated(_with_income(fit.types[TERMS].to_numpy(), np.ones(len(fit.types)), _slope(fit)))
    by_type = posterior.weights.reshape(len(posterior.weights), -1, len(fit.types)).sum(axis=1)
    return _known_weights(fit, by_type)


def groups(fit):
    return _known_weights(fit, fit.posterior.loc[_people()["consumer"]].to_numpy())


def _known_weights(fit, by_type):
    posterior = _with_income(fit.types[TERMS].to_numpy(), by_type, _slope(fit))
    return Tastes(posterior, posterior, posterior)


@cache
def _standard_normals(dimensions):
    """Points and their shares. They are spread wider than the normal, for consumers whose tastes lie in its tails."""
    points = _WIDENING * ndtri(qmc.Sobol(dimensions, seed=0).random(2**14))
    return points, softmax((points**2).sum(axis=1) * (_WIDENING**-2 - 1) / 2)


def _with_lognormal_price(means, spreads, mean_of_log, spread_of_log):
    """Independent tastes, and their shares."""
    means[PRICE], spreads[PRICE] = mean_of_log, spread_of_log
    varies = spreads > 1e-6
    normals, shares = _standard_normals(int(varies.sum()))
    types = np.tile(means, (len(shares), 1))
    types[:, varies] += spreads[varies] * normals
    types[:, PRICE] = -np.exp(types[:, PRICE])
    return types, shares


def _lognormal_prior(fit, mean_of_log, spread_of_log):
    means, spreads = fit.coefficients.loc[TERMS, ["estimate", "spread"]].to_numpy(copy=True).T
    # The reported spread includes what income adds.
    explained = np.average((_slope(fit) * _centred_income()) ** 2, weights=_people()["weight"])
    spreads[TUNA] = np.sqrt(max(spreads[TUNA] ** 2 - explained, 0))
    of_log = fit.parameters.loc[[mean_of_log, spread_of_log], "estimate"]
    return _with_income(*_with_lognormal_price(means, spreads, *of_log), _slope(fit))


def lognormal_price(fit):
    return _from_prior(_lognormal_prior(fit, "price: mean of log", "price: spread of log"))


def wtp_space(fit):
    estimates = fit.parameters["estimate"]
    means = np.array([estimates.get(f"willingness to pay: {term}", 0) for term in TERMS])
    spreads = np.array([estimates.get(f"spread of willingness to pay: {term}", 0) for term in TERMS])
    types, shares = _with_lognormal_price(means, spreads, *estimates[["price: mean of log", "price: spread of log"]])
    utility_of_money = -types[:, PRICE]
    types = types * utility_of_money[:, None]
    types[:, PRICE] = -utility_of_money
    slopes = estimates[f"willingness to pay: {SLOPE}"] * utility_of_money
    return _from_prior(_with_income(types, shares, slopes))


def _stored_normals(fit):
    """No public table has these parameters. Price's index is the last row, and is bent at its upper bound."""
    stored = fit._tastes
    normals, (curve,) = stored.normals, stored.normals.link.curves
    draws, shares = _standard_normals(normals.dimensions)
    component = np.arange(len(draws)) * normals.n_components // len(draws)
    matrices = normals.matrices(stored.parameters)[component]
    indices = matrices[:, :, 0] + np.einsum("ped,pd->pe", matrices[:, :, normals.n_traits :], draws)
    types = indices[:, : len(TERMS)]
    types[:, PRICE] += curve.high - np.logaddexp(0, _BEND * (curve.high - indices[:, -1])) / _BEND
    shares = shares * np.exp(normals.log_shares(stored.parameters))[component]
    return _with_income(types / stored.encoding.scale, shares, _slope(fit))


def bounded_mixture(fit):
    return _from_prior(_stored_normals(fit))


def sampled(fit):
    """The posteriors are the chains' draws."""
    draws = fit._tastes.sampled(slice(None), slice(None)).transpose(0, 2, 1) / fit._tastes.encoding.scale
    consumers, each, _ = draws.shape
    posterior = Weighted(draws.reshape(-1, len(TERMS)), np.repeat(np.eye(consumers), each, axis=1) / each)
    return Tastes(_stored_normals(fit), posterior, posterior)


def matched_shares(fit):
    """BLP's markets know nothing of single consumers' choices. Berry's contraction gives the demand shocks."""
    prior = _lognormal_prior(fit, "mu: price", "sigma: price")
    shocks = []
    for market, offer in _markets(0.0):
        observed = _people()["weight"].to_numpy() @ _counts(market)
        mass = _occasions(market) @ prior.weights
        odds, factors = _odds(offer, prior.points), np.ones(len(observed))
        for _ in range(200):
            # Moving the outside good too, and then normalising, takes far fewer steps.
            misses = observed / (factors * (odds @ (mass / (factors @ odds))))
            factors *= misses / misses[-1]
            if np.ptp(misses) < 1e-10:
                break
        else:
            raise AssertionError("The contraction did not settle.")
        shocks.extend(np.log(factors[:-1]))
    return Tastes(prior, _updated(prior, np.array(shocks)), prior, np.array(shocks))


def _pooled(tastes, consumer_weights):
    return consumer_weights @ tastes.weights / consumer_weights.sum()


def _segment_weights(consumer_weights):
    return {segment: consumer_weights * (_people()["segment"] == segment).to_numpy() for segment in SEGMENTS}


def _coefficients(fit, population):
    names = pairs(["mean", "spread"], TERMS)
    if fit.method == "hb":  # whose estimates are averages over the chains
        return pd.Series({name: fit.draws.mean().get(name.replace(",", ":"), 0.0) for name in names})
    mass = _pooled(population, _people()["weight"].to_numpy())
    means = mass @ population.points
    spreads = np.sqrt(mass @ (population.points - means) ** 2)
    return pd.Series([*means, *spreads], names)


def _shares(tastes):
    usual_shocks = _offers().assign(shock=tastes.shocks).groupby("product")["shock"].mean()
    probabilities = _probabilities(SHELF.assign(Intercept=1.0, shock=usual_shocks), tastes.customers.points)
    weights = _people()["weight"].to_numpy()
    shares = [
        probabilities @ _pooled(tastes.customers, some) for some in [weights, *_segment_weights(weights).values()]
    ]
    return pd.Series(np.ravel(shares), pairs(["all", *SEGMENTS], [*SHELF.index, OUTSIDE]))


def _demand(offer, points, mass):
    """Each product's sales, and in row j and column k the derivative of j's sales in k's price."""
    inside = _probabilities(offer, points)[:-1]
    moved = inside * mass * points[:, PRICE]
    return inside @ mass, np.diag(moved.sum(axis=1)) - moved @ inside.T


def _panel_elasticities(tastes):
    parts = []
    sales, responses = np.zeros(len(FIRM_OF)), np.zeros((len(FIRM_OF), len(FIRM_OF)))
    for market, offer in _markets(tastes.shocks):
        sold, derivatives = _demand(offer, tastes.customers.points, _occasions(market) @ tastes.customers.weights)
        offered = pd.Index(FIRM_OF).get_indexer(offer["product"])
        sales[offered] += sold
        responses[np.ix_(offered, offered)] += derivatives * offer["price"].to_numpy()
    for labels in (list(FIRM_OF), list(FIRM_OF.values())):
        members = pd.get_dummies(labels, dtype=float)
        pool = members.to_numpy()
        elasticities = pool.T @ responses @ pool / (sales @ pool)[:, None]
        parts.append(pd.Series(elasticities.ravel(), pairs(members.columns, members.columns)))
    return pd.concat(parts)


def _payments(points):
    return np.delete(points, PRICE, axis=1) / -points[:, [PRICE]]


def _quantiles(values, mass, levels, is_smooth):
    """The points of a grid stand for their surroundings, so each has half of its mass on either side."""
    distinct, position = np.unique(values[mass > 0], return_inverse=True)
    mass = np.bincount(position, mass[mass > 0])
    if is_smooth:
        return np.interp(levels, mass.cumsum() - mass / 2, distinct)
    return distinct[np.searchsorted(mass.cumsum(), levels).clip(max=len(mass) - 1)]


def _distribution(population, is_smooth):
    """With the errors that a sample of so many consumers would give, had their tastes been seen."""
    weights = _people()["weight"].to_numpy()
    mass, consumers = _pooled(population, weights), weights.sum() ** 2 / (weights**2).sum()
    levels = np.array(list(QUANTILES.values()))
    step = np.sqrt(levels * (1 - levels) / consumers)
    values, errors = [], []
    for paid in _payments(population.points).T:
        below, quantiles, above = _quantiles(paid, mass, [levels - step, levels, levels + step], is_smooth)
        mean = mass @ paid
        values.append([mean, *quantiles])
        errors.append([np.sqrt(mass @ (paid - mean) ** 2 / consumers), *(above - below) / 2])
    names = pairs(["mean", *QUANTILES], np.delete(TERMS, PRICE))
    return pd.DataFrame({"value": np.ravel(values, "F"), "error": np.ravel(errors, "F")}, names)


def _by_consumer(posterior):
    """A consumer's error is their posterior's spread."""
    paid = _payments(posterior.points)
    means = posterior.weights @ paid
    spreads = np.sqrt(np.maximum(posterior.weights @ paid**2 - means**2, 0))
    names = pairs(_people()["consumer"], np.delete(TERMS, PRICE))
    return pd.DataFrame({"value": means.ravel(), "error": spreads.ravel()}, names)


def _ratios(fit):
    if fit.settings.get("space") == "wtp":
        estimates = fit.parameters["estimate"]
        return pd.Series({term: estimates[f"willingness to pay: {term}"] for term in TERMS if term != "price"})
    means = fit.coefficients.loc[TERMS, "estimate"]
    return means.drop("price") / -means["price"]


def _markups(offer, points, mass, firms):
    """Those that satisfy the firms' first-order conditions."""
    sales, derivatives = _demand(offer, points, mass)
    return -np.linalg.solve((firms[:, None] == firms) * derivatives.T, sales)


def _bertrand_prices(offer, points, mass, firms, costs):
    prices = offer["price"].to_numpy()
    for _ in range(300):
        gaps = costs + _markups(offer.assign(price=prices), points, mass, firms) - prices
        if np.abs(gaps).max() < 1e-11:
            return prices
        prices = prices + 0.7 * gaps
    raise AssertionError("The prices did not settle.")


def _market_answers(tastes):
    offer, points = _markets(tastes.shocks).get_group(MARKET), tastes.customers.points
    mass = _pooled(tastes.customers, _occasions(MARKET))
    prices, firms = offer["price"].to_numpy(), offer["firm"].to_numpy(dtype=object)
    sales, derivatives = _demand(offer, points, mass)
    costs = prices - _markups(offer, points, mass, firms)
    is_merging = np.isin(firms, MERGING)
    new_prices = _bertrand_prices(offer, points, mass, np.where(is_merging, "merged", firms), costs)

    def accounts(at):
        priced = offer.assign(price=at)
        surplus = np.log(_odds(priced, points).sum(axis=0)) / -points[:, PRICE]
        sold = _demand(priced, points, mass)[0]
        profits = (at - costs) * sold
        rows = {"surplus": mass @ surplus}
        for segment, occasions in _segment_weights(_occasions(MARKET)).items():
            rows[f"surplus of {segment}"] = _pooled(tastes.customers, occasions) @ surplus
        rows["profit"] = profits.sum()
        rows["merged profit"] = profits[is_merging].sum()
        rows["rival's profit"] = profits[~is_merging].sum()
        rows["welfare"] = rows["surplus"] + rows["profit"]
        rows["basket"] = at @ sales
        rows["purchases"] = sold.sum()
        return pd.Series(rows)

    before, after = accounts(prices), accounts(new_prices)
    return {
        "market elasticities": pd.Series((derivatives * prices / sales[:, None]).ravel(), pairs(FIRM_OF, FIRM_OF)),
        "surplus": before[["surplus"]],
        "merger's price rises": pd.Series(new_prices - prices, list(FIRM_OF)),
        "merger's table before": before,
        "merger's changes": after - before,
        "merger's percentages": 100 * (after / before - 1),
    }


def exact_answers(fit, tastes, is_smooth):
    """As `study.answers`, for a fit to the plain writing. Only two kinds of willingness to pay have an `error`."""
    values = {
        "coefficients": _coefficients(fit, tastes.population),
        "shares": _shares(tastes),
        "panel elasticities": _panel_elasticities(tastes),
        "wtp ratio": _ratios(fit),
        **_market_answers(tastes),
    }
    tables = {answer: figures.to_frame("value") for answer, figures in values.items()}
    tables["wtp distribution"] = _distribution(tastes.population, is_smooth)
    tables["wtp by consumer"] = _by_consumer(tastes.posterior)
    return pd.concat(tables, names=["answer", "figure"])
