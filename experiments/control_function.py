"""Coverage under a control function where its first stage is right: of price, an elasticity and a merger."""

import numpy as np
import pandas as pd
from runs import bias_and_coverage, bias_cells, replicated, write_table
from scipy import special

import hetero

REPLICATIONS = 300
PRODUCTS = 4
MEANS = {"Intercept": 3.0, "price": -2.0, "size": 0.3}
MERGING = [1, 2]
POOLED = 30  # markets
SURPLUS = "consumer surplus"
DESIGNS = {
    "Logit, 30 markets": {"markets": 30, "consumers": 1000, "spread": 0.0},
    "Logit, 300 markets": {"markets": 300, "consumers": 200, "spread": 0.0},
    "Parametric, 30 markets": {"markets": 30, "consumers": 400, "spread": 0.8},
    "Parametric, 300 markets": {"markets": 300, "consumers": 100, "spread": 0.8},
}


def tastes_at(normal, spread):
    tastes = pd.DataFrame(MEANS, index=range(len(normal)))
    tastes["size"] += spread * normal
    return tastes


def chances(products, tastes):
    """(consumers, markets, products and then no purchase)."""
    utility = products.assign(Intercept=1.0)[list(MEANS)].to_numpy() @ tastes.to_numpy().T + products[["xi"]].to_numpy()
    utility = utility.T.reshape(len(tastes), -1, PRODUCTS)
    return special.softmax(np.pad(utility, ((0, 0), (0, 0), (0, 1))), axis=2)


def linear_prices(seed, markets, consumers, spread):
    """Price is linear in `cost` and in a shock that also moves demand. Demand has a further shock of its own."""
    generator = np.random.default_rng(seed)
    market, product = (ids.ravel() for ids in np.indices((markets, PRODUCTS)))
    cost, shared, further = generator.standard_normal((3, len(market)))
    products = pd.DataFrame({"market": market, "product": product + 1, "firm": product + 1, "cost": cost})
    products["size"] = np.linspace(-1, 1, PRODUCTS)[product]
    products["price"] = 2 + 0.15 * cost + 0.3 * shared
    products["xi"] = 0.6 * shared + 0.15 * further

    tastes = tastes_at(generator.standard_normal(consumers), spread)
    consumer, market, place = generator.multinomial(1, chances(products, tastes)).nonzero()
    choices = pd.DataFrame({"consumer": consumer, "market": market, "product": (place + 1) % (PRODUCTS + 1)})
    return hetero.Panel.from_markets(products, choices, outside=0)


def true_answers(products, spread):
    """The first product's own elasticity over all markets, and the merger's change in surplus in one and in many."""
    tastes = tastes_at(special.ndtri((np.arange(200) + 0.5) / 200), spread)
    first = chances(products, tastes)[:, :, 0]
    prices = products.loc[products["product"] == 1, "price"].to_numpy()
    elasticity = MEANS["price"] * (prices * first * (1 - first)).sum() / first.sum()
    before = []
    after = []
    for _, rows in products[products["market"] < POOLED].groupby("market"):
        market = hetero.Market(rows.drop(columns=["market", "cost"]), tastes)
        before.append(market.surplus())
        after.append(market.merge(MERGING).market.surplus())
    return elasticity, 100 * (after[0] / before[0] - 1), 100 * (sum(after) / sum(before) - 1)


def measure(design, seed):
    settings = DESIGNS[design]
    panel = linear_prices(seed, **settings)
    random = "size" if settings["spread"] else None
    model = hetero.Model("1 + price + size", random, price="price", instruments="cost", correction="control")
    fit = (hetero.Parametric() if random else hetero.Logit()).fit(model, panel)
    elasticity, in_one, in_many = true_answers(panel.products, settings["spread"])

    def row(quantity, true, estimate, error, lower, upper):
        found = {"error": estimate - true, "std_error": error, "covered": lower < true < upper}
        return found | {"quantity": quantity, "converged": fit.converged}

    interval = ["std_error", "lower", "upper"]
    percent = ["percent", *(f"percent_{name}" for name in interval)]
    yield row("Price coefficient", MEANS["price"], *fit.coefficients.loc["price", ["estimate", *interval]])
    yield row("Own elasticity", elasticity, *fit.elasticities(intervals=True).iloc[0][["estimate", *interval]])
    yield row("Merger in one market", in_one, *fit.market(0).merge(MERGING).table().loc[SURPLUS, percent])
    merger = fit.markets(range(POOLED)).merge(MERGING)
    yield row(f"Merger in {POOLED} markets", in_many, *merger.table().loc[SURPLUS, percent])


def main():
    rows = replicated("control_function", measure, list(DESIGNS), REPLICATIONS)
    table = bias_and_coverage(rows, ["quantity", "design"])
    lines = [["", "Bias", "S.D.", "Standard error", "Coverage"]]
    for quantity, part in table.groupby("quantity", sort=False):
        lines.append([quantity])
        for (_, design), row in part.iterrows():
            lines.append([design, *bias_cells(row)])
    failures = (~rows.loc[rows["quantity"] == "Price coefficient", "converged"]).sum()
    noise = 100 * np.sqrt(0.95 * 0.05 / REPLICATIONS)
    note = (
        f"Simulated data: {REPLICATIONS} replications with {PRODUCTS} products, and one choice for each consumer in "
        "each market. Price is 2 + 0.15 z + 0.3 u and the demand shock 0.6 u + 0.15 e, with standard normal z, u and "
        f"e. The price coefficient is {MEANS['price']}. Logit has 1,000 consumers in 30 markets and 200 in 300. "
        "Parametric has 400 and 100, whose normal taste for size has a spread of 0.8. The elasticity is the first "
        "product's over all markets. The merger joins two products, and its figure is the change in surplus, in "
        f"percent. {failures} fits did not converge and are left out. Monte Carlo standard errors in parentheses; that "
        f"of a coverage near 95% is {noise:.1f} points. The standard error is the median of the reported ones."
    )
    write_table("control_function", "", "A control function: bias and coverage", table, lines, note)


if __name__ == "__main__":
    main()
