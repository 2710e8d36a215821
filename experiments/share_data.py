"""What each kind of data buys: shares alone, surveys, penetration, or a panel. And a factor structure's recovery."""

import dataclasses

import numpy as np
import pandas as pd
from runs import ROOT, replicated, write_table

import hetero
from hetero import micro
from hetero.files.text_tables import with_error
from hetero.likelihood.choice_rule import choose
from hetero.likelihood.integration_rules import quadrature
from hetero.markets.pricing import equilibrium
from hetero.report.figures import save_figure

REPLICATIONS = 100
WEEKS, RESPONDENTS, PANELISTS, MARKET_SIZE = 52, 2000, 500, 10_000
BRANDS = list("ABCDEF")
SUGAR = np.array([0.0, 0.2, 0.4, 1.2, 1.4, 1.6])
PRICE_TASTE = -2.0
MERGING, MERGER_WEEKS = ["E", "F"], [0, 1, 2]
LOADINGS = np.array([[1.4, 0.0], [1.1, 0.6], [0.2, 1.3], [-0.6, 0.9], [-1.1, -0.3], [0.3, -1.0]])


@dataclasses.dataclass
class Year:
    """Single-product firms in Bertrand equilibrium. `quality` maps standard normal (3 or 2, agents) to utilities."""

    quality: object
    dimensions: int
    shock_spread: float
    generator: np.random.Generator

    def __post_init__(self):
        rule = quadrature(["normal"] * self.dimensions, 15)
        self.nodes, self.weights = rule.points.T, rule.weights
        shifter, shocks = self.generator.standard_normal((2, WEEKS, len(BRANDS)))
        self.shocks, costs = self.shock_spread * shocks, 1.5 + 0.3 * shifter
        slopes, base, prices = np.full(len(self.weights), PRICE_TASTE), self.quality(self.nodes), []
        for cost, shock in zip(costs, self.shocks, strict=True):

            def utility(prices, shock=shock):
                return base + (shock + PRICE_TASTE * prices)[:, None], slopes

            prices.append(equilibrium(utility, self.weights, cost, np.eye(len(BRANDS)), cost + 0.6).prices)
        self.prices = np.array(prices)
        shares = np.array([choose(own).probabilities @ self.weights for own in self.utilities(self.nodes)])
        week, brand = np.indices(shares.shape).reshape(2, -1)
        self.products = pd.DataFrame(
            {"market": week, "product": np.array(BRANDS)[brand], "sugar": SUGAR[brand]}
        ).assign(firm=lambda own: own["product"], price=self.prices.ravel(), share=shares.ravel(), cost=shifter.ravel())
        # Each brand's response to each brand's cost: all that the costs can say about substitution.
        for own, other in np.ndindex(len(BRANDS), len(BRANDS)):
            self.products[f"cost{own}{other}"] = (brand == own) * shifter[week, other]

    def utilities(self, normals):
        """(weeks, brands, agents)."""
        return self.quality(normals) + (self.shocks + PRICE_TASTE * self.prices)[:, :, None]

    def rankings(self, normals):
        """(weeks, 2, agents) first and second choices; the outside good is the last."""
        values = np.pad(self.utilities(normals), ((0, 0), (0, 1), (0, 0)))
        return np.argsort(-values - self.generator.gumbel(size=values.shape), axis=1)[:, :2]

    def penetration(self, **options):
        choices = self.rankings(self.generator.standard_normal((self.dimensions, RESPONDENTS)))[:, 0]
        bought = (choices[:, :, None] == np.arange(len(BRANDS))).any(axis=0)
        sizes = np.bincount(bought.sum(axis=1), minlength=len(BRANDS) + 1) / RESPONDENTS
        return micro.Penetration(brands=dict(zip(BRANDS, bought.mean(axis=0), strict=True)), set_sizes=sizes, **options)


def tastes_at(normals):
    """The first normal is income, which explains 36% of the variance of the taste for sugar."""
    return pd.DataFrame(
        {"Intercept": 1.0 + normals[1], "price": PRICE_TASTE, "sugar": 0.6 * normals[0] + 0.8 * normals[2]}
    )


def survey_moments(year):
    normals, week = year.generator.standard_normal((3, RESPONDENTS)), year.generator.integers(WEEKS, size=RESPONDENTS)
    first, second = year.rankings(normals)[week, :, np.arange(RESPONDENTS)].T
    survey, buys, again = micro.Survey(RESPONDENTS, second_choices=True), first < len(BRANDS), second < len(BRANDS)
    with_income = np.cov(SUGAR[first[buys]], normals[0, buys])[0, 1]
    with_second = np.cov(SUGAR[first[buys & again]], SUGAR[second[buys & again]])[0, 1]
    return [
        micro.covariance(survey, "sugar", "income", with_income, given="inside"),
        micro.covariance(survey, "sugar", "second.sugar", with_second, given="inside and second.inside"),
        micro.mean(survey, "second.inside", again[buys].mean(), given="inside"),
    ]


def panel_of(year):
    choices = year.rankings(year.generator.standard_normal((3, PANELISTS)))[:, 0]
    week, consumer = np.indices(choices.shape).reshape(2, -1)
    frame = pd.DataFrame(
        {"consumer": consumer, "market": week, "product": np.array([*BRANDS, "none"])[choices.ravel()]}
    )
    return hetero.Panel.from_markets(year.products, frame, outside="none")


def kinds_of_data(_, seed):
    attributes = np.column_stack([np.ones(len(SUGAR)), SUGAR])
    year = Year(
        lambda at: attributes @ tastes_at(at)[["Intercept", "sugar"]].T.to_numpy(), 3, 0.3, np.random.default_rng(seed)
    )
    model = hetero.Model("1 + price + sugar", "1 + sugar", price="price", instruments="cost*")
    incomes = quadrature(["normal"], 7)
    agents = pd.DataFrame({"income": incomes.points[:, 0], "weight": incomes.weights})
    shares, best = hetero.Aggregate(year.products, agents), hetero.BLP(optimal_instruments=True)
    with_income = dataclasses.replace(model, demographics={"sugar": "income"})
    fits = {
        "Shares only": best.fit(model, shares),
        "Shares and micro moments": dataclasses.replace(best, moments=survey_moments(year)).fit(with_income, shares),
        "Shares and penetration": dataclasses.replace(best, moments=year.penetration(households=RESPONDENTS)).fit(
            model, shares
        ),
        "Shares and the panel": hetero.Parametric().fit(dataclasses.replace(model, instruments="cost"), panel_of(year)),
    }
    offers = year.products.assign(xi=year.shocks.ravel()).set_index(["market", "product"])
    markets = (hetero.Market(offers.loc[week], tastes_at(year.nodes), year.weights) for week in MERGER_WEEKS)
    sums = sum(market.merge(MERGING).table().loc["consumer surplus"] for market in markets)
    true = 100 * sums["change"] / sums["before"]
    for label, fit in fits.items():
        row = {"data": label, "converged": fit.converged, "true_merger": true}
        for term in ("sugar", "Intercept"):
            spread, error = fit.coefficients.loc[term, ["spread", "spread_std_error"]]
            row |= {f"{term}_error": spread - 1, f"{term}_covered": abs(spread - 1) <= 1.96 * error}
        merger = fit.markets(MERGER_WEEKS).merge(MERGING).table().loc["consumer surplus"]
        covered = merger["percent_lower"] <= true <= merger["percent_upper"]
        yield row | {"merger_error": merger["percent"] - true, "merger_covered": covered}


def factor_fits(seed):
    year = Year(lambda at: 0.3 + LOADINGS @ at, 2, 0.1, np.random.default_rng(seed))
    sales = hetero.Aggregate(year.products.assign(sales=MARKET_SIZE * year.products["share"]).drop(columns="share"))
    model = hetero.Model("price + C(product)", "C(product)", price="price", instruments="cost*")
    stated = year.penetration(households=RESPONDENTS)
    yield "The survey's sampling error", hetero.BLP(factors=2, moments=stated).fit(model, sales)
    redrawn = dataclasses.replace(stated, households=None, redraw_shocks=True)
    yield "Redrawn shocks alone", hetero.BLP(factors=2, moments=redrawn, nodes=9).fit(model, sales)


def factors(_, seed):
    for label, fit in factor_fits(seed):
        # A map and its mirror image are the same model.
        second = LOADINGS[1:, 1] * np.sign(LOADINGS[1:, 1] @ fit.parameters["estimate"].iloc[len(BRANDS) : -1])
        truth = np.array([*LOADINGS[:, 0], *second, MARKET_SIZE])
        for (name, own), true in zip(fit.parameters.iterrows(), truth, strict=True):
            error, is_size = own["estimate"] - true, name == "market size"
            row = {"weights": label, "quantity": "Market size, in percent" if is_size else "Loadings"}
            row |= {"error": 100 * error / true if is_size else error, "covered": abs(error) <= 1.96 * own["std_error"]}
            yield row | {"converged": fit.converged, "warned": bool(fit.warnings), "seed": seed}


def summary(groups, error, covered):
    return groups.agg(
        bias=(error, "mean"),
        bias_se=(error, "sem"),
        rmse=(error, lambda own: np.sqrt((own**2).mean())),
        coverage=(covered, "mean"),
    )


def write(name, title, table, headings, note):
    lines = [["", "Bias", "RMSE", "Coverage"]]
    for key, heading in headings.items():
        lines.append([heading])
        for label, own in table.loc[key].iterrows():
            lines.append([label, with_error(own.bias, own.bias_se, 3), f"{own.rmse:.3f}", f"{own.coverage:.0%}"])
    write_table(name, "", title, table, lines, note)


def main():
    rows = replicated("share_data", kinds_of_data, ["year"], REPLICATIONS)
    groups = rows[rows["converged"]].groupby("data", sort=False)
    headings = {
        "sugar": "Spread of the taste for sugar (true: 1)",
        "Intercept": "Spread of the taste for buying at all (true: 1)",
        "merger": f"A merger's change in surplus, in percentage points (true: {rows['true_merger'].mean():.2f}%)",
    }
    table = pd.concat({key: summary(groups, f"{key}_error", f"{key}_covered") for key in headings}, names=["quantity"])
    note = (
        f"Simulated data, {REPLICATIONS} replications of {WEEKS} weeks and {len(BRANDS)} brands, of which the two "
        f"sweetest merge; {(~rows['converged']).sum()} fits did not converge and are left out. Micro moments: "
        f"{RESPONDENTS:,} respondents' income and first and second choice. Penetration: the brands that "
        f"{RESPONDENTS:,} households bought in the year. Panel: {PANELISTS} households' weekly choices, fitted by "
        "Parametric. BLP has optimal instruments. Monte Carlo standard errors in parentheses; coverage is that of 95% "
        "intervals."
    )
    write("share_data", "What each kind of data buys", table, headings, note)

    rows = replicated("factors", factors, ["year"], REPLICATIONS)
    kept = rows[rows["converged"]]
    quiet = kept[~kept["warned"]].assign(
        weights=lambda own: own["weights"] + f": the {own['seed'].nunique()} fits without a warning"
    )
    table = summary(pd.concat([kept, quiet]).groupby(["quantity", "weights"]), "error", "covered")
    stopped = len(rows[~rows["converged"]].drop_duplicates(["seed", "weights"]))
    note = (
        f"Simulated data, {REPLICATIONS} replications: {WEEKS} weeks of sales of {len(BRANDS)} brands that load on two "
        f"factors, and the penetration among {RESPONDENTS:,} households; {stopped} fits did not converge and are left "
        "out. Rows say how the penetration moments are weighted. The 11 loadings, of sizes up to 1.4, are pooled, "
        "after mirroring a map where that brings it closer to the truth. Fits with redrawn shocks always warn."
    )
    write(
        "factors",
        "Recovering a factor structure and the market size",
        table,
        {key: key for key in table.index.unique(0)},
        note,
    )
    figure = hetero.perceptual_map(next(factor_fits(0))[1])
    figure.axes[0].scatter(*LOADINGS.T, marker="x", color="black", label="truth (simulated data)")
    figure.axes[0].legend(fontsize=9)
    save_figure(figure, ROOT / "figures" / "perceptual_map.png")


if __name__ == "__main__":
    main()
