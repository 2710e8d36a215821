"""Households who buy several units at a time: what counting does to the answers, and whether intervals cover.

python experiments/decisions.py [FOLDER]
"""

import numpy as np
import pandas as pd
from runs import replicated, write_table
from scipy import special

import hetero
from hetero.likelihood.integration_rules import sobol
from hetero.markets.accounts import BASKET

HOUSEHOLDS, WEEKS = 300, 52
RHO, INTERCEPT, PRICE, MEAN, SPREAD = 0.5, -0.6, -1.0, 0.2, 0.5
PRODUCTS = pd.DataFrame({"product": list("ABCDEF"), "firm": list("ABCDEF"), "sweet": [1.0, 0.6, 0.2, -0.2, -0.6, -1.0]})
MERGING = ["A", "B"]
DATES = pd.date_range("2024-01-06", periods=WEEKS, freq="7D")
MODEL = hetero.Model("1 + price + sweet", "sweet", price="price", nests="1")
SEGMENTS = hetero.Model("1 + price + sweet", "1 + price", price="price", nests="1", bounds={"price": (None, -0.1)})
LOGIT = hetero.Model("1 + price + sweet", "sweet", price="price")
COVERAGE_REPLICATIONS, COUNTING_REPLICATIONS = 300, 30
UNITS = (1, 2, 4)


def tastes_at(quantiles, shape):
    """From two columns of quantiles. One segment buys seldom and minds prices less, and the other is the reverse."""
    if shape == "normal":
        return pd.DataFrame(
            {"Intercept": INTERCEPT, "price": PRICE, "sweet": MEAN + SPREAD * special.ndtri(quantiles[:, 0])}
        )
    segment, within = np.divmod(2 * quantiles[:, 0], 1)
    side = 2 * segment - 1
    intercept = INTERCEPT + 1.2 * side + 0.4 * special.ndtri(within)
    return pd.DataFrame(
        {"Intercept": intercept, "price": PRICE - 0.3 * side + 0.4 * (quantiles[:, 1] - 0.5), "sweet": MEAN}
    )


def simulate(mean_units, shape, seed):
    """Purchases, trips and the shelf, and the first week's true market. Everybody shops once a week."""
    generator = np.random.default_rng(seed)  # all designs have the same prices
    prices = generator.uniform(1.7, 2.3, (WEEKS, len(PRODUCTS))) + generator.uniform(-0.4, 0.4, (WEEKS, 1))
    generator = np.random.default_rng([seed, mean_units, shape == "normal"])
    intercept, for_price, for_sweet = tastes_at(generator.random((HOUSEHOLDS, 2)), shape).to_numpy().T[:, :, None, None]
    utilities = intercept + for_price * prices + for_sweet * PRODUCTS["sweet"].to_numpy()
    inclusive = (1 - RHO) * special.logsumexp(utilities / (1 - RHO), axis=2)
    household, week = np.nonzero(inclusive + generator.logistic(size=inclusive.shape) > 0)
    within = utilities[household, week] / (1 - RHO)
    product = (within + generator.gumbel(size=within.shape)).argmax(axis=1)
    quantity = generator.geometric(1 / mean_units, len(product))
    purchases = pd.DataFrame({"consumer": household, "date": DATES[week], "quantity": quantity})
    purchases["product"] = PRODUCTS["product"].to_numpy()[product]
    purchases["spend"] = quantity * prices[week, product]
    trips = pd.DataFrame({"consumer": np.repeat(range(HOUSEHOLDS), WEEKS), "date": np.tile(DATES, HOUSEHOLDS)})

    population = tastes_at(sobol(4096, 2, 0), shape)
    market = hetero.Market(PRODUCTS.assign(price=prices[0]), population, nests="1", rho=RHO)
    shelf = PRODUCTS[["product"]].merge(pd.DataFrame({"date": DATES}), how="cross").assign(price=prices.T.ravel())
    return {"purchases": purchases, "trips": trips, "shelf": shelf}, market


def panel_of(records, count):
    return hetero.Panel.from_purchases(products=PRODUCTS, min_records=1, count=count, **records)


def with_doubled_no_purchases(panel):
    choices = panel.choices
    choices["count"] *= 1 + (choices["product"] == panel.outside)
    return hetero.Panel.from_markets(panel.products, choices, panel.consumers, outside=panel.outside)


def with_idle_trips(records):
    """A second trip each week, on which nobody considers these products."""
    trips = records["trips"]
    return records | {"trips": pd.concat([trips, trips.assign(date=trips["date"] - pd.Timedelta(days=1))])}


def first_market(fit):
    return fit.market(fit._panel.products["market"].iloc[0])


def answers(market):
    rises = market.merge(MERGING).prices[MERGING] / market.prices[MERGING] - 1
    return {"diversion": 100 * market.diversion().loc["A", "A"], "price_rise": 100 * rises.mean()}


def counting(mean_units, seed):
    records, truth = simulate(mean_units, "normal", seed)
    yield {"convention": "Truth", "spread": SPREAD, "rho": RHO} | answers(truth)
    units = panel_of(records, "units")
    decisions = panel_of(records, "decisions")
    doubled = with_doubled_no_purchases(decisions)
    conventions = {
        "Units, logit": (LOGIT, units),
        "Decisions, logit": (LOGIT, decisions),
        "Decisions, logit, twice the no-purchases": (LOGIT, doubled),
        "Decisions, one nest": (MODEL, decisions),
        "Decisions, one nest, twice the no-purchases": (MODEL, doubled),
        "Decisions, one nest, twice the trips": (MODEL, panel_of(with_idle_trips(records), "decisions")),
    }
    for name, (model, panel) in conventions.items():
        fit = hetero.Parametric().fit(model, panel)
        estimates = {"spread": fit.coefficients.loc["sweet", "spread"], "rho": fit.parameters["estimate"].get("rho", 0)}
        yield {"convention": name} | estimates | answers(first_market(fit))


def coverage(design, seed):
    shape, mean_units = design.split(", ")
    records, truth = simulate(int(mean_units), shape, seed)
    panel = panel_of(records, "decisions")
    true_changes = truth.merge(MERGING).table()["percent"]
    for estimator in [hetero.NPMLE(), hetero.Parametric()] if shape == "normal" else [hetero.NPMLE()]:
        fit = estimator.fit(MODEL if shape == "normal" else SEGMENTS, panel)
        row = {"shape": shape, "method": type(estimator).__name__, "converged": fit.converged}
        rho, error = fit.parameters.loc["rho"]
        yield row | {"quantity": "rho", "z": (rho - RHO) / error, "covered": abs(rho - RHO) < 1.96 * error}
        table = first_market(fit).merge(MERGING).table()
        for quantity in (BASKET, "consumer surplus", "profit"):
            found = table.loc[quantity]
            true = true_changes[quantity]
            z = (found["percent"] - true) / found["percent_std_error"]
            is_covered = found["percent_lower"] <= true <= found["percent_upper"]
            yield row | {"quantity": quantity, "z": z, "covered": is_covered}


def setting():
    return (
        f"Simulated: {HOUSEHOLDS} households shop once in each of {WEEKS} weeks. They buy on a fifth of their "
        f"trips. Six products form one nest, with a rho of {RHO}, and a taste has a spread of {SPREAD}. The units of a "
        "purchase are geometric, whatever the price."
    )


def counting_table():
    rows = replicated("counting", counting, UNITS, COUNTING_REPLICATIONS)
    figures = ["spread", "rho", "diversion", "price_rise"]
    table = rows.groupby(["design", "convention"], sort=False)[figures].agg(["mean", "sem"])
    lines = [["", "Spread", "rho", "Diversion to no purchase, %", "Price rise, %"]]
    for mean_units in UNITS:
        lines.append([f"Mean units to a purchase: {mean_units}"])
        for name, row in table.loc[mean_units].iterrows():
            lines.append([name, *(f"{row[figure, 'mean']:.2f} ({row[figure, 'sem']:.2f})" for figure in figures)])
    note = (
        f"{setting()} Means of {COUNTING_REPLICATIONS} fits by Parametric, with their Monte Carlo errors. Diversion is "
        "from the first product, and the price rise that of two merging products, in the first week. The further "
        "trips never lead to a purchase."
    )
    table.columns = ["_".join(column) for column in table.columns]
    write_table("decisions", "", "What counting does to a spread, diversion and a merger", table, lines, note)


def coverage_table():
    designs = [f"normal, {mean_units}" for mean_units in UNITS] + ["two segments, 2"]
    rows = replicated("nest-coverage", coverage, designs, COVERAGE_REPLICATIONS)
    groups = rows[rows["converged"]].groupby(["shape", "method", "quantity"], sort=False)
    table = groups.agg(coverage=("covered", "mean"), z_mean=("z", "mean"), z_sd=("z", "std"), fits=("z", "count"))
    lines = [["Tastes", "Method", "rho", "Merger: prices", "Merger: surplus", "Merger: profit", "Fits"]]
    for (shape, method), part in table.groupby(["shape", "method"], sort=False):
        cells = [f"{row.coverage:.1%} ({row.z_mean:z.2f}, {row.z_sd:.2f})" for row in part.itertuples()]
        lines.append([shape, method, *cells, str(part["fits"].min())])
    note = (
        f"{setting()} Purchases count as decisions. Normal tastes have {COVERAGE_REPLICATIONS} replications each with "
        "one, two and four units on average, and as many with two have two segments, which differ in how often they "
        "buy and how they mind prices. Coverage of 95% intervals among the "
        "fits that converged. In parentheses are the mean and the standard deviation of the errors in units of their "
        "standard errors. The merger's changes are percentages."
    )
    write_table("nest_coverage", "", "The coverage of intervals under a nest", table, lines, note)


if __name__ == "__main__":
    counting_table()
    coverage_table()
