"""Habit or taste: how much of one each method takes for the other, and whether intervals cover under habit.

python experiments/habit.py [FOLDER] [--replications N] [--only methods|coverage]
"""

import argparse
import sys
from functools import partial

import numpy as np
import pandas as pd
from runs import replicated, write_table
from scipy import optimize, special

import hetero
from hetero.likelihood.integration_rules import sobol
from hetero.markets.accounts import BASKET
from hetero.runs.registry import DEFAULT_METHODS, make_estimator, real_name

REPLICATIONS = 300  # of the mixed logit's intervals
# The other parts have one replication for so many of those.
EVERY = {"npmle": 6, "quick": 50, "slow": 150}
SLOW = ["fg", "hb"]
QUICK = [name for name in [*DEFAULT_METHODS, "correlated"] if name not in SLOW]

HABIT, PRICE = 1.5, -2.0
MEANS = np.array([3.0, 2.75, 2.5, 2.25])
# Each segment has a favourite brand. Over all of them, means and spreads are those of the normal tastes.
SEGMENTS = [{"mean": MEANS - 0.5 + 2 * favourite, "covariance": 0.25} for favourite in np.eye(len(MEANS))]
TASTES = {"Normal tastes": [{"mean": MEANS, "covariance": 1.0}], "Four segments": SEGMENTS}
WITHOUT_HABIT = hetero.Model("C(product) + price", "C(product)", price="price")
WEEK, MERGING = 26, [1, 2]
QUANTITIES = ["Habit", "First spread", "Long-run elasticity", "Long-run price rise, %", "Short-run price rise, %"]
POPULATION = MEANS + special.ndtri(sobol(4096, len(MEANS), 0))  # (types, brands) normal tastes
STEP = 1e-20  # imaginary, which gives derivatives without rounding


def simulate(tastes, choices, habit, seed):
    settings = {"occasions": choices, "habit": habit, "price_coefficient": PRICE, "tastes": TASTES[tastes]}
    return hetero.simulate("habit", seed=seed, **settings)


def odds_at(prices):
    return np.exp(POPULATION + PRICE * prices)


def settled(prices):
    """(types, brands) the shares that are loyal to each brand in the steady state, and the shares that buy it."""
    odds = odds_at(prices)
    total = odds.sum(axis=1, keepdims=True)
    with_habit = total + np.expm1(HABIT) * odds
    loyal = odds * (1 + with_habit)
    denominator = loyal.sum(axis=1, keepdims=True)
    return loyal / denominator, odds * with_habit / denominator


def long_run_demand(prices):
    return settled(prices)[1].mean(axis=0)


def one_week(loyal, prices):
    """As `settled`, for consumers who arrive with these loyalties."""
    odds = odds_at(prices)
    idle = loyal / (1 + odds.sum(axis=1, keepdims=True) + np.expm1(HABIT) * odds)
    bought = odds * (idle.sum(axis=1, keepdims=True) + np.expm1(HABIT) * idle)
    return idle + bought, bought


def short_run_demand(loyal, prices):
    return one_week(loyal, prices)[1].mean(axis=0)


def slopes(demand, prices):
    """Row k, column j: of j's demand in k's price."""
    return np.array([demand(prices + 1j * STEP * move).imag / STEP for move in np.eye(len(prices))])


def price_rise(demand, prices):
    """Of what was bought before the merger, in percent. Costs are those at which the prices were an equilibrium."""
    costs = prices + demand(prices) / np.diag(slopes(demand, prices))
    is_merging = np.isin(np.arange(len(prices)) + 1, MERGING)
    ownership = np.maximum(np.eye(len(prices)), np.outer(is_merging, is_merging))

    def excess_margins(new):
        return new - costs + np.linalg.solve(ownership * slopes(demand, new), demand(new))

    found = optimize.root(excess_margins, prices, tol=1e-8)
    assert found.success
    return 100 * (found.x @ demand(prices) / (prices @ demand(prices)) - 1)


def true_values(panel):
    """In the order of QUANTITIES."""
    prices = panel.products.pivot(index="market", columns="product", values="price")
    sales = changes = 0.0
    for week, occasions in panel.choices.groupby("market").size().items():
        risen = long_run_demand(prices.loc[week].to_numpy() * [1 + 1j * STEP, 1, 1, 1])[0]
        sales += occasions * risen.real
        changes += occasions * risen.imag / STEP
    loyal = settled(prices.mean().to_numpy())[0]  # a start that is long forgotten by WEEK
    for earlier in prices.loc[: WEEK - 1].to_numpy():
        loyal = one_week(loyal, earlier)[0]
    rises = [
        price_rise(demand, prices.loc[WEEK].to_numpy())
        for demand in (long_run_demand, partial(short_run_demand, loyal))
    ]
    return [HABIT, 1.0, changes / sales, *rises]


def intervals(fit):
    """Estimates, standard errors and limits in the order of QUANTITIES, each computed only if it is asked for."""
    yield fit.coefficients.loc["last(product)", ["estimate", "std_error", "lower", "upper"]]
    spread, error = fit.coefficients.iloc[0][["spread", "spread_std_error"]]
    yield spread, error, spread - 1.96 * error, spread + 1.96 * error
    yield fit.elasticities(intervals=True, horizon="long").iloc[0]
    for horizon in ("long", "short"):
        table = fit.market(WEEK, horizon=horizon).merge(MERGING).table()
        yield table.loc[BASKET, ["percent", "percent_std_error", "percent_lower", "percent_upper"]]


def coverage(method, design, seed):
    choices, habit = map(float, design.split(", "))
    simulation = simulate("Normal tastes", int(choices), habit, seed)
    fit = make_estimator(method).fit(simulation.model, simulation.panel)
    truth = true_values(simulation.panel) if habit else [0.0]
    for quantity, true, (estimate, error, lower, upper) in zip(QUANTITIES, truth, intervals(fit), strict=False):
        row = {"method": method, "choices": int(choices), "quantity": quantity if habit else "No habit"}
        row |= {"converged": fit.converged, "true": true, "error": estimate - true, "z": (estimate - true) / error}
        yield row | {"covered": lower <= true <= upper}


def estimates(methods, design, seed):
    tastes, choices = design.split(", ")
    simulation = simulate(tastes, int(choices), HABIT, seed)
    for method in methods:
        row = {"method": method, "converged": False}
        try:
            fit = make_estimator(method).fit(simulation.model, simulation.panel)
            static = make_estimator(method).fit(WITHOUT_HABIT, simulation.panel)
        except Exception as error:  # which must not end the other methods' runs
            print(f"{design}, seed {seed}: {method} failed with {error!r}", file=sys.stderr)
            yield row
            continue
        row |= {"converged": fit.converged, "warned": bool(fit.warnings)}
        row |= {"habit": fit.coefficients.loc["last(product)", "estimate"]}
        row |= {"price": fit.coefficients.loc["price", "estimate"], "spread": mean_spread(fit)}
        yield row | {"spread_without": mean_spread(static) if static.converged or method == "hb" else np.nan}


def mean_spread(fit):
    return fit.coefficients["spread"].iloc[: len(MEANS)].mean()


def setting():
    return (
        "Simulated: 600 consumers choose among four brands and no purchase, after a long unseen past. Habit is "
        f"{HABIT}, the price coefficient is {PRICE}, and each taste for a brand has a spread of 1."
    )


def with_error(mean, error):
    return f"{mean:z.2f}" if np.isnan(error) else f"{mean:z.2f} ({error:.2f})"


def methods_table(counts):
    designs = [f"{tastes}, {choices}" for choices in (6, 30) for tastes in TASTES]
    parts = [replicated(f"habit-{name}", partial(estimates, [name]), designs[:2], counts["slow"]) for name in SLOW]
    rows = pd.concat([replicated("habit-methods", partial(estimates, QUICK), designs, counts["quick"]), *parts])
    table = (
        rows[rows["converged"] | (rows["method"] == "hb")]
        .groupby(["design", "method"])
        .agg(
            habit=("habit", "mean"),
            habit_se=("habit", "sem"),
            price=("price", "mean"),
            price_se=("price", "sem"),
            spread=("spread", "median"),
            spread_without=("spread_without", "median"),
            warned=("warned", "sum"),
        )
    )
    tried = rows.groupby(["design", "method"], sort=False)["converged"].agg(fits="sum", samples="size")
    table = tried.join(table).loc[designs]
    lines = [["", "Habit", "Price", "Spread", "Spread, with no habit in the model", "Converged", "Warned"]]
    for design in designs:
        lines.append([f"{design} choices"])
        for row in table.loc[design].itertuples():
            cells = [with_error(row.habit, row.habit_se), with_error(row.price, row.price_se)]
            cells += [
                f"{row.spread:.2f}",
                f"{row.spread_without:.2f}",
                f"{row.fits} of {row.samples}",
                f"{row.warned:.0f}",
            ]
            lines.append([real_name(row.Index), *(cell.replace("nan", "-") for cell in cells)])
    note = (
        f"{setting()} In a segment, one brand is ahead by 2 and tastes have a spread of 0.5. All methods have their "
        "defaults. Habit and price are means over the fits that converged, with Monte Carlo errors. The spread is the "
        "median over those fits of the four brands' mean. The two slowest methods have fewer samples, of six choices. "
        "Chains count even if they have not passed their diagnostics."
    )
    write_table("habit", "", "How much of habit each method takes for taste", table, lines, note)


def coverage_table(counts):
    designs = [f"{choices}, {habit}" for habit in (HABIT, 0) for choices in (6, 30)]
    methods = ["parametric", "npmle"]
    rows = pd.concat(
        replicated(f"habit-coverage-{name}", partial(coverage, name), designs, counts[name]) for name in methods
    )
    groups = rows[rows["converged"]].groupby(["method", "choices", "quantity"], sort=False)
    table = groups.agg(
        true=("true", "mean"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        coverage=("covered", "mean"),
        z_mean=("z", "mean"),
        z_sd=("z", "std"),
        fits=("z", "size"),
    )
    lines = [["", "Truth", "Bias", "Coverage", "Fits"]]
    for (method, choices), part in table.groupby(["method", "choices"], sort=False):
        lines.append([f"{real_name(method)}, {choices} choices"])
        for row in part.itertuples():
            cells = [f"{row.bias:z.3f} ({row.bias_se:.3f})", f"{row.coverage:.1%} ({row.z_mean:z.2f}, {row.z_sd:.2f})"]
            lines.append([row.Index[-1], f"{row.true:.2f}", *cells, str(row.fits)])
    note = (
        f"{setting()} Tastes are normal. The mixed logit has {counts['parametric']} replications and NPMLE "
        f"{counts['npmle']}; fits that did not converge are left out. Bias has its Monte Carlo error. Beside the "
        "coverage of 95% intervals are the mean and the standard deviation of the errors in units of their standard "
        "errors. The elasticity is the first brand's own, over the whole panel. The price rise is that of everything "
        f"bought in week {WEEK}, when the first two brands merge. Their truth is computed on the population, from the "
        "closed form of the steady state or from the states that the earlier weeks left. No habit is the coefficient "
        "of habit in samples without any: it is found wherever its interval does not cover."
    )
    write_table("habit_coverage", "", "The coverage of intervals under habit", table, lines, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="where replications are kept")
    parser.add_argument("--replications", type=int, default=REPLICATIONS, help="the other counts follow in proportion")
    parser.add_argument("--only", choices=["methods", "coverage"])
    arguments = parser.parse_args()
    sys.argv[1:] = [arguments.folder] if arguments.folder else []  # all that `runs` reads
    counts = {"parametric": arguments.replications}
    counts |= {part: -(-arguments.replications // every) for part, every in EVERY.items()}
    if arguments.only != "methods":
        coverage_table(counts)
    if arguments.only != "coverage":
        methods_table(counts)
