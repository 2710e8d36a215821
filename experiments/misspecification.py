"""Every method's error where the model is wrong, that of the model which mends it, and how often the check tells."""

import numpy as np
import pandas as pd
from other_worlds import FAULTS, HOUSEHOLDS, MERGING, MODEL, WEEKS, true_answers
from runs import ROOT, replicated, write_table

import hetero
from hetero.files.picture import picture
from hetero.markets.accounts import BASKET
from hetero.report.figures import plain, save_figure

REPLICATIONS = 40
CHECKS = 100  # for each fault, and twice as many without one
REMEDY = "With the remedy"
QUANTITIES = ["Elasticity", "Merger"]
# Few groups and starts keep the simulation short.
METHODS = {
    "Logit": hetero.Logit(),
    "FG": hetero.FixedGrid(points=13),
    "CSS": hetero.CSS(groups=4, starts=2),
    "Structural k-means": hetero.StructuralKMeans(groups=5, starts=2),
    "Pre-clustering": hetero.PreClustering(groups=5, starts=2),
    "Heckman-Singer": hetero.HeckmanSinger(types=5, starts=2),
    "Parametric": hetero.Parametric(),
    "NPMLE": hetero.NPMLE(),
}


def errors(fit, world, horizon="short"):
    elasticity = fit.elasticities(intervals=True, horizon=horizon).iloc[0][["estimate", "lower", "upper"]]
    merger = fit.market(0, horizon=horizon).merge(MERGING).table().loc[BASKET]
    found = elasticity, merger[["percent", "percent_lower", "percent_upper"]]
    for quantity, true, (estimate, lower, upper) in zip(QUANTITIES, true_answers(world), found, strict=True):
        error = 100 * (estimate / true - 1)
        yield {"quantity": quantity, "error": error, "covered": lower < true < upper, "converged": fit.converged}


def measure(design, seed):
    fault = FAULTS[design]
    panel = fault.world.panel(seed)
    for label, method in METHODS.items():
        yield from (row | {"method": label} for row in errors(method.fit(MODEL, panel), fault.world))
    if fault.remedy:
        panel = fault.world.panel(seed, **dict.fromkeys(fault.panel_options, True))
        fit = hetero.Parametric(correlated=fault.model.random != MODEL.random).fit(fault.model, panel)
        yield from (row | {"method": REMEDY} for row in errors(fit, fault.world, fault.horizon))


def alarms(design, seed):
    for own_seed in [seed] if FAULTS[design].remedy else [seed, CHECKS + seed]:
        check = hetero.Parametric().fit(MODEL, FAULTS[design].world.panel(own_seed))._check
        advised = [name for name, advice in check.advice.items() if advice]
        yield {"alarm": bool(check.advice), "first": next(iter([*advised, *check.advice]), "none")}


def draw(table, caught):
    figure = picture(9, 4.6)
    axes = figure.subplots(1, 2, sharey=True)
    styles = {
        "Logit": {"marker": "x", "color": "black"},
        "NPMLE": {"marker": "o", "color": "#0072B2"},
        REMEDY: {"marker": "D", "color": "#D55E00"},
    }
    for axis, quantity in zip(axes, QUANTITIES, strict=True):
        for method in [*METHODS, REMEDY]:
            biases = table.xs((method, quantity), level=["method", "quantity"])["bias"].reindex(list(FAULTS))
            style = styles.get(method, {"marker": "|", "color": "grey", "markersize": 12})
            label = method if method in styles else "The six other methods" if method == "FG" else None
            axis.plot(biases, np.arange(len(FAULTS)), linestyle="", label=label, **style)
        axis.axvline(0, color="black", linewidth=0.8)
        axis.set_title({"Elasticity": "An own elasticity", "Merger": "A merger's price rise"}[quantity], fontsize=10)
        axis.set_xlabel("mean error, in percent of the truth", fontsize=9)
        axis.grid(axis="y", color="#EEEEEE")
        plain(axis)
    axes[0].set_yticks(range(len(FAULTS)), [f"{name}\nalarms: {caught[name]:.0%}" for name in FAULTS])
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    save_figure(figure, ROOT / "figures" / "misspecification.png")


def main():
    checks = replicated("alarms", alarms, list(FAULTS), CHECKS)
    caught = checks.groupby("design")["alarm"].mean()
    first = checks[checks["alarm"]].groupby("design")["first"].agg(lambda names: names.mode()[0])
    rows = replicated("misspecification", measure, list(FAULTS), REPLICATIONS)
    groups = rows[rows["converged"]].groupby(["design", "method", "quantity"], sort=False)
    table = groups.agg(replications=("error", "size"), bias=("error", "mean"), coverage=("covered", "mean"))
    table = table.join(pd.DataFrame({"alarms": caught, "first_failure": first}), on="design")

    lines = [["", "Elasticity: error, %", "Coverage", "Merger: error, %", "Coverage"]]
    for design, fault in FAULTS.items():
        heading = f"{design}: an alarm in {caught[design]:.1%}"
        lines.append([f"{heading}, mostly from {first[design]}" if fault.remedy else heading])
        for method, own in table.loc[design].groupby("method", sort=False):
            cells = [cell for row in own.itertuples() for cell in (f"{row.bias:z.1f}", f"{row.coverage:.0%}")]
            lines.append([f"Parametric with {fault.remedy}" if method == REMEDY else method, *cells])
    note = (
        f"Simulated data: {REPLICATIONS} replications of {HOUSEHOLDS} households and {WEEKS} weeks, in the worlds of "
        "experiments/other_worlds.py. Errors are means, in percent of the true value; with habit, of the long run's. "
        f"Coverage is of 95% intervals. {(~rows['converged']).sum() // 2} fits did not converge and are left out. "
        f"Alarms are those of the check of Parametric in {CHECKS} panels, and in {2 * CHECKS} without a fault."
    )
    write_table("misspecification", "", "Methods in worlds that break the model", table, lines, note)
    draw(table, caught)


if __name__ == "__main__":
    main()
