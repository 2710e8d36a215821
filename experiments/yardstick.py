"""Our models beside boosting on four real panels, scored one step ahead, and whether they pass their check."""

import dataclasses
import sys
import warnings
from pathlib import Path

import pandas as pd
from public_studies import STUDIES
from runs import write_table

import hetero
from hetero.files.text_tables import with_error

PANELS = ["Yogurt", "Catsup", "Cracker", "Cereal"]
METHODS = {"taste": ["correlated"], "habit": ["correlated", "npmle", "boosting"]}
YARDSTICK = "habit/boosting"


def compared(name, folder):
    model, panel = STUDIES[name](folder)
    habit = dataclasses.replace(model, utility=f"{model.utility} + last(product)")
    comparison = hetero.compare({"taste": model, "habit": habit}, panel, METHODS)
    table = comparison.table[["score", "gap", "gap_std_error", "seconds"]].copy()
    for label, fit in comparison.fits.items():
        if label != YARDSTICK:
            passes = fit.check()["passes"]
            table.loc[label, ["checks", "failed"]] = len(passes), (~passes).sum()
    return table


def main():
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    table = pd.concat({name: compared(name, Path(sys.argv[1])) for name in PANELS}, names=["panel"])
    lines = [["", "Score", "Gap to the best", "Checks failed"]]
    for name, part in table.groupby("panel", sort=False):
        lines.append([name])
        for (_, label), own in part.iterrows():
            failed = "" if label == YARDSTICK else f"{own['failed']:.0f} of {own['checks']:.0f}"
            lines.append([label, f"{own['score']:.4f}", with_error(own["gap"], own["gap_std_error"], 4), failed])
    note = (
        "Mean log probability of the last fifth of each history, one step ahead. The model taste has random tastes for "
        "price and every product, and habit adds last(product). Standard errors of the gaps, clustered by consumer, in "
        "parentheses. The checks are those of fits to the whole panel."
    )
    write_table("yardstick", "", "Our models beside boosting", table, lines, note)


if __name__ == "__main__":
    main()
