"""Ma's chapter 2 with his own settings, on 50 households of the soft-drink panel. None of the numbers are his."""

import warnings

import numpy as np
import pandas as pd
from application import DEMOGRAPHICS, coefficient_rows, model_with_instruments, soft_drinks, status

import hetero
from hetero.comparison.counterfactuals import chosen_market
from hetero.files.text_tables import with_errors

HOUSEHOLDS = 50
RANDOM = "store_brand"  # in place of his tuna
MERGING = [1208, 69, 2224]  # as in our Table 2.5; the second is the store brand


def sampled(panel):
    """As in his study, the shares are still those of all households."""
    households = panel.consumers.sample(HOUSEHOLDS, random_state=0)
    choices = panel.choices
    bought = choices.groupby(["market", "product"])["count"].sum() / choices.groupby("market")["count"].sum()
    products = panel.products.join(bought.rename("share"), on=["market", "product"]).dropna(subset="share")
    kept = choices[choices["consumer"].isin(households["consumer"])]
    return hetero.Panel.from_markets(products, kept, households, outside=panel.outside)


def main():
    category = soft_drinks()
    category = category._replace(panel=sampled(category.panel))
    model = model_with_instruments(category)
    methods = {
        "parametric": hetero.Parametric(panel=False),
        "fg": hetero.FixedGrid(grid={RANDOM: np.linspace(-5, 5, 21)}, separate_demographics=True),
        "css": hetero.CSS(groups=21, separate_demographics=True),
    }
    result = hetero.compare(model, category.panel, methods, holdout=0, progress=False)
    fits = result.fits
    rows = [["", *fits]]
    for term in (RANDOM, "price"):
        labels = {"mean": term} | {name: f"{term}:{name}" for name in DEMOGRAPHICS}
        rows += [[term], *coefficient_rows(fits, labels), *coefficient_rows(fits, {"spread": term}, "spread")]

    tables = category.panel._tables
    market = tables.markets[chosen_market(tables, None)]
    changes = result.counterfactuals({"merger": {"merge": MERGING}}, markets=[market]).loc["merger"]
    rows.append([f"A merger of firms {', '.join(map(str, MERGING))}, in the week to {market:%Y-%m-%d}"])
    for label, quantity in {"surplus, %": "consumer surplus", "prices, %": "price of the earlier basket"}.items():
        figures = changes.xs(quantity, level=1).reindex(list(fits))
        rows += with_errors(label, figures["percent"].to_numpy(), figures["percent_std_error"].to_numpy(), 2)
    rows += [["fit"], status(fits)]
    note = (
        "The mixed logit draws tastes anew for each choice, as his equation 4 does. The grid has 21 points from -5 to "
        "5, and CSS 21 groups. Slopes on demographics are those of total tastes."
    )
    frame = pd.concat({label: fit.coefficients for label, fit in fits.items()}, names=["method"])
    category.table("2.3a", "With his settings", frame, rows, result.warnings, note)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hetero.HeteroWarning)  # the table's note carries them
    main()
