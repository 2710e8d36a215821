"""A taste for every product, beside the release 5ee5ab5 of this repository. Use an otherwise idle machine."""

import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import categories
import numpy as np
import pandas as pd
from timing import in_a_new_process, peak_memory, timed

import hetero

RELEASE = "5ee5ab5"
SIZES = [(1000, 50), (10_000, 50), (10_000, 200)]
SAMPLES = 20  # of the first size, for coverage
ENOUGH_BUYERS = 100


def fitted(households, products, seed=0):
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    small = categories.category(60, 20)
    hetero.Parametric(factors=1, max_iterations=1).fit(small.model, small.panel)  # loads the compiled code
    model, panel, spreads = categories.category(households, products, seed)
    seconds, fit = timed(lambda: hetero.Parametric(factors=categories.FACTORS).fit(model, panel))
    assert fit.converged
    choices = panel.choices
    buyers = choices[choices["product"] > 0].groupby("product")["consumer"].nunique()
    table = fit.coefficients.assign(true=[0.0, *spreads], buyers=[np.inf, *buyers])
    return {"seconds": seconds, "peak": peak_memory(), "table": table}


def by_the_release():
    with tempfile.TemporaryDirectory() as folder:
        root = Path(__file__).parents[1]
        archive = subprocess.run(["git", "archive", RELEASE, "hetero"], cwd=root, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        result = Path(folder) / "result.pickle"
        subprocess.run([sys.executable, __file__, result], env=os.environ | {"PYTHONPATH": folder}, check=True)
        return pd.read_pickle(result)


def summary(result):
    price, products = result["table"].iloc[0], result["table"].iloc[1:]
    errors = products["spread"] - products["true"]
    return {
        "seconds": result["seconds"],
        "peak": result["peak"] / 1e9,
        "price": price["estimate"],
        "price_std_error": price["std_error"],
        "price_covered": price["lower"] < categories.PRICE < price["upper"],
        "spread_error": np.sqrt((errors**2).mean()),
        "spreads_covered": (errors.abs() < 1.96 * products["spread_std_error"]).mean(),
    }


def distances(ours, theirs):
    """By term: of the mean or the spread, whichever is further, in their standard errors."""
    of_means = (ours["estimate"] - theirs["estimate"]) / theirs["std_error"]
    return np.fmax(of_means.abs(), ((ours["spread"] - theirs["spread"]) / theirs["spread_std_error"]).abs())


def main():
    from runs import write_table

    from hetero.compute.hardware import describe_machine
    from hetero.files.text_tables import with_error

    results = {"1,000 by 50, the release": by_the_release()}
    for size in SIZES:
        results["{:,} by {}".format(*size)] = in_a_new_process(fitted, *size)
    table = pd.DataFrame({name: summary(result) for name, result in results.items()}).T.rename_axis("fit")
    theirs, ours = (result["table"] for result in list(results.values())[:2])
    gaps = distances(ours, theirs)
    is_rare = ours["buyers"] < ENOUGH_BUYERS
    samples = pd.DataFrame([summary(fitted(*SIZES[0], seed)) for seed in range(1, SAMPLES + 1)]).mean()

    rows = [["Households by products", "Seconds", "Peak GB", "Price", "Spreads' error", "Spreads covered"]]
    for name, row in table.iterrows():
        cells = [f"{row['seconds']:.1f}", f"{row['peak']:.1f}", with_error(row["price"], row["price_std_error"], 3)]
        rows.append([name, *cells, f"{row['spread_error']:.3f}", f"{row['spreads_covered']:.0%}"])
    note = (
        f"One run of experiments/benchmark_products.py on: {describe_machine()}. Parametric with three factors, "
        f"default settings and standard errors, once compiled; the release is commit {RELEASE}. Simulated data: "
        f"{categories.WEEKS} weeks, with a purchase in a quarter of them and a price coefficient of "
        f"{categories.PRICE}. The spreads' error is a root mean square, and their intervals are for 95%. Means and "
        f"spreads lie within {gaps[~is_rare].max():.2f} standard errors of the release's, and within "
        f"{gaps[is_rare].max():.2f} for the {is_rare.sum()} products that are shrunk. In {SAMPLES} further samples of "
        f"1,000 by 50, the price coefficient averages {samples['price']:.3f}, and intervals cover it in "
        f"{samples['price_covered']:.0%} and the spreads in {samples['spreads_covered']:.1%}."
    )
    write_table("product_tastes", "", "A taste for every product", table, rows, note)


if __name__ == "__main__":
    if len(sys.argv) > 1:  # in the release's process
        assert not hetero.__file__.startswith(str(Path(__file__).parents[1]))
        pd.to_pickle(fitted(*SIZES[0]), sys.argv[1])
    else:
        main()
