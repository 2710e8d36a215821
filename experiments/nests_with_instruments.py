"""Bias and coverage under nests and instruments: of rho, the price coefficient, a spread and a merger."""

from nested_markets import MEANS, SPREAD, nested_markets, true_market
from runs import bias_and_coverage, bias_cells, replicated, write_table
from scipy.special import stdtrit

import hetero

REPLICATIONS = 200
RHO = 0.5
SURPLUS = "consumer surplus"
DESIGNS = {
    "two nests, store shares": {"consumers": 100, "occasions": 2, "rho": (RHO, RHO)},
    "one nest, own shares": {"consumers": 200, "occasions": 4, "rho": (RHO,), "store_shares": False},
}
MODEL = hetero.Model(
    "1 + price + size",
    "size",
    price="price",
    demographics={"price": "income"},
    instruments="cost + rivals + rival_costs",
    nests="nest",
)
METHODS = {"Logit": hetero.Logit(), "Parametric": hetero.Parametric(), "NPMLE": hetero.NPMLE()}


def measure(design, seed):
    panel = nested_markets(seed, **DESIGNS[design])
    firms = list(panel.products.loc[panel.products["market"] == 0, "firm"].unique()[:2])
    true_change = true_market(panel, 0, RHO).merge(firms).table().loc[SURPLUS, "percent"]
    quantile = stdtrit(panel.n_consumers - 1, 0.975)

    def row(quantity, true, estimate, error, lower=None, upper=None):
        covered = abs(estimate - true) < quantile * error if lower is None else lower < true < upper
        return {"quantity": quantity, "error": estimate - true, "std_error": error, "covered": covered}

    for label, method in METHODS.items():
        fit = method.fit(MODEL, panel)
        merger = fit.market(0).merge(firms).table().loc[SURPLUS]
        rows = [
            row("rho", RHO, *fit.parameters.loc["rho"]),
            row("Price coefficient", MEANS["price"], *fit.coefficients.loc["price", ["estimate", "std_error"]]),
            row("Merger", true_change, *merger[["percent", "percent_std_error", "percent_lower", "percent_upper"]]),
        ]
        if label != "Logit":
            rows.append(row("Spread", SPREAD, *fit.coefficients.loc["size", ["spread", "spread_std_error"]]))
        for found in rows:
            yield found | {"method": label, "converged": fit.converged}


def main():
    rows = replicated("nests_with_instruments", measure, list(DESIGNS), REPLICATIONS)
    table = bias_and_coverage(rows, ["design", "quantity", "method"])
    lines = [["", "Bias", "S.D.", "Standard error", "Coverage"]]
    for (design, quantity), part in table.groupby(["design", "quantity"], sort=False):
        lines.append([f"{quantity}: {design}"])
        for (*_, method), row in part.iterrows():
            lines.append([method, *bias_cells(row)])
    failures = (~rows.loc[rows["quantity"] == "rho", "converged"]).sum()
    note = (
        f"Simulated data: {REPLICATIONS} replications of 40 markets with up to 8 products. With store shares, 100 "
        f"households choose twice in each market; with their own, 200 choose four times. rho is {RHO}, the mean price "
        f"coefficient {MEANS['price']}, and the spread of the normal taste for size {SPREAD}. The merger joins two "
        f"of the first market's firms, and its figure is the change in surplus, in percent. {failures} fits did not "
        "converge and are left out. Monte Carlo standard errors in parentheses; that of a coverage near 95% is 1.5 "
        "points. The standard error is the median of the default ones. The merger's size differs between "
        "replications, and so does its error, whose median is therefore below the S.D."
    )
    write_table("nests_with_instruments", "", "Nests with instruments: bias and coverage", table, lines, note)


if __name__ == "__main__":
    main()
