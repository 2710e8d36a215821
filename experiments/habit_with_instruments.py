"""Bias and coverage under habit and instruments: of habit, the price coefficient and a spread."""

from habit_markets import HABIT, MEANS, SPREAD, habit_markets
from runs import bias_and_coverage, bias_cells, replicated, write_table
from scipy.special import stdtrit

import hetero

REPLICATIONS = 200
DESIGNS = {
    "20 periods, store shares": {"consumers": 200, "periods": 20},
    "20 periods, own shares": {"consumers": 200, "periods": 20, "store_shares": False},
    "6 periods in 5 towns, own shares": {"consumers": 200, "periods": 6, "towns": 5, "store_shares": False},
}
MODEL = hetero.Model(
    "1 + price + size + last(product)", "size", price="price", demographics={"price": "income"}, instruments="cost"
)


def measure(design, seed):
    panel = habit_markets(seed, **DESIGNS[design])
    fit = hetero.Parametric(nodes=24).fit(MODEL, panel)
    table = fit.coefficients
    quantile = stdtrit(panel.n_consumers - 1, 0.975)
    quantities = {
        "Habit": (HABIT, *table.loc["last(product)", ["estimate", "std_error"]]),
        "Price coefficient": (MEANS["price"], *table.loc["price", ["estimate", "std_error"]]),
        "Spread": (SPREAD, *table.loc["size", ["spread", "spread_std_error"]]),
    }
    for quantity, (true, estimate, error) in quantities.items():
        found = {"error": estimate - true, "std_error": error, "covered": abs(estimate - true) < quantile * error}
        yield found | {"quantity": quantity, "converged": fit.converged}


def main():
    rows = replicated("habit_with_instruments", measure, list(DESIGNS), REPLICATIONS)
    table = bias_and_coverage(rows, ["design", "quantity"])
    lines = [["", "Bias", "S.D.", "Standard error", "Coverage"]]
    for design, part in table.groupby("design", sort=False):
        lines.append([design])
        for (_, quantity), row in part.iterrows():
            lines.append([quantity, *bias_cells(row)])
    failures = (~rows.loc[rows["quantity"] == "Habit", "converged"]).sum()
    note = (
        f"Simulated data: {REPLICATIONS} replications of 4 products and 200 households in each town, who choose once "
        f"in each period after 20 that nobody saw. Habit is {HABIT}, the mean price coefficient {MEANS['price']}, and "
        f"the spread of the normal taste for size {SPREAD}. The method is Parametric with 24 nodes. {failures} fits "
        "did not converge and are left out. Monte Carlo standard errors in parentheses; that of a coverage near 95% is "
        "1.5 points. The standard error is the median of the default ones."
    )
    write_table("habit_with_instruments", "", "Habit with instruments: bias and coverage", table, lines, note)


if __name__ == "__main__":
    main()
