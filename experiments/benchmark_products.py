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


def on_cereal():
    import complete_journey

    warnings.simplefilter("ignore", hetero.HeteroWarning)
    earlier, later = complete_journey.cereal().split()
    sales = earlier.choices.groupby("product")["count"].sum()

    def with_popularity(panel):
        """The log of a product's earlier sales stands in for its constant."""
        products = panel.products
        products["popularity"] = np.log(products["product"].map(sales).fillna(0.0) + 0.5)
        return hetero.Panel.from_markets(products, panel.choices, outside=panel.outside)

    earlier, later = with_popularity(earlier), with_popularity(later)
    is_known = later.products["product"].isin(earlier.products["product"])
    is_scored = later.choices["product"].isin([later.outside, *earlier.products["product"]])
    later = hetero.Panel.from_markets(later.products[is_known], later.choices[is_scored], outside=later.outside)
    models = {
        "Brands": hetero.Model("price + popularity + C(brand)", "C(brand)", price="price"),
        "UPCs": hetero.Model("price + C(product)", "C(product)", price="price"),
    }
    rows = {}
    for name, model in models.items():
        seconds, fit = timed(lambda model=model: hetero.Parametric(factors=3).fit(model, earlier))
        assert fit.converged
        price = fit.coefficients.loc["price"]
        rows[name] = {"seconds": seconds, "peak": peak_memory() / 1e9, "tastes": (fit.coefficients["spread"] > 0).sum()}
        rows[name] |= {"price": price["estimate"], "price_std_error": price["std_error"]}
        rows[name]["logs"], choices = fit._tastes.log_scores(later._tables)
        rows[name]["score"] = rows[name]["logs"].sum() / choices.sum()
        print(name, seconds, rows[name]["score"], flush=True)
    gains = rows["UPCs"].pop("logs") - rows["Brands"].pop("logs")
    gain = gains.sum() / choices.sum()
    rows["UPCs"] |= {"gain": gain, "gain_std_error": np.linalg.norm(gains - gain * choices) / choices.sum()}
    return rows, earlier.n_consumers


def main():
    from runs import write_table

    from hetero.compute.hardware import describe_machine
    from hetero.files.text_tables import with_error

    results = {"1,000 by 50, the release": by_the_release()}
    for size in SIZES:
        results["{:,} by {}".format(*size)] = result = in_a_new_process(fitted, *size)
        print(size, summary(result), flush=True)
    simulated = pd.DataFrame({name: summary(result) for name, result in results.items()}).T
    theirs, ours = (result["table"] for result in list(results.values())[:2])
    gaps = distances(ours, theirs)
    is_rare = ours["buyers"] < ENOUGH_BUYERS
    samples = pd.DataFrame([summary(fitted(*SIZES[0], seed)) for seed in range(1, SAMPLES + 1)]).mean()
    real, households = in_a_new_process(on_cereal)

    rows = [["", "Seconds", "Peak GB", "Price", "Spreads' error", "Spreads covered", "Score"], ["Simulated"]]
    for name, row in simulated.iterrows():
        cells = [f"{row['seconds']:.1f}", f"{row['peak']:.1f}", with_error(row["price"], row["price_std_error"], 3)]
        rows.append([name, *cells, f"{row['spread_error']:.3f}", f"{row['spreads_covered']:.0%}", ""])
    rows.append([f"Cereal, {households:,} households"])
    for name, row in real.items():
        cells = [f"{row['seconds']:.1f}", f"{row['peak']:.1f}", with_error(row["price"], row["price_std_error"], 3)]
        rows.append([f"{row['tastes']} {name}", *cells, "", "", f"{row['score']:.4f}"])
    note = (
        f"One run of experiments/benchmark_products.py on: {describe_machine()}. Parametric with three factors, default "
        f"settings and standard errors, once compiled; the release is commit {RELEASE}. Simulated: households by "
        f"products over {categories.WEEKS} weeks, with a purchase in a quarter of them and a price coefficient of "
        f"{categories.PRICE}. The spreads' error is a root mean square, and their intervals are for 95%. Means and "
        f"spreads lie within {gaps[~is_rare].max():.2f} standard errors of the release's, and within "
        f"{gaps[is_rare].max():.2f} for the {is_rare.sum()} products that are shrunk. In {SAMPLES} further samples of "
        f"1,000 by 50, the price coefficient averages {samples['price']:.3f}, and intervals cover it in "
        f"{samples['price_covered']:.0%} and the spreads in {samples['spreads_covered']:.1%}. Cereal: 84.51°'s Complete "
        "Journey, fitted to the first 80% of weeks. A brand is a large maker's type of cereal, and that model has the "
        "log of each UPC's earlier sales as a term. Score: the mean log probability of later choices among the UPCs "
        f"that were on offer before. The UPCs gain {with_error(real['UPCs']['gain'], real['UPCs']['gain_std_error'], 4)}."
    )
    frame = pd.concat([simulated, pd.DataFrame(real).T]).rename_axis("fit")
    write_table("product_tastes", "", "A taste for every product", frame, rows, note)


if __name__ == "__main__":
    if len(sys.argv) > 1:  # in the release's process
        assert not hetero.__file__.startswith(str(Path(__file__).parents[1]))
        pd.to_pickle(fitted(*SIZES[0]), sys.argv[1])
    else:
        main()
