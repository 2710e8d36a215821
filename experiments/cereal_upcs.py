"""A taste for each of the Complete Journey's cereal UPCs, against one for each brand. Use an idle machine."""

import warnings

import complete_journey
import numpy as np
import pandas as pd
from runs import write_table
from timing import peak_memory, timed

import hetero
from hetero.compute.hardware import describe_machine
from hetero.files.text_tables import with_error


def measure():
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
    gains = rows["UPCs"].pop("logs") - rows["Brands"].pop("logs")
    gain = gains.sum() / choices.sum()
    rows["UPCs"] |= {"gain": gain, "gain_std_error": np.linalg.norm(gains - gain * choices) / choices.sum()}
    return pd.DataFrame(rows).T.rename_axis("fit").assign(households=earlier.n_consumers)


def write(table):
    rows = [["Tastes for", "Seconds", "Peak GB", "Price", "Score"]]
    for name, row in table.iterrows():
        cells = [f"{row['seconds']:.0f}", f"{row['peak']:.1f}", with_error(row["price"], row["price_std_error"], 3)]
        rows.append([f"{name}: {row['tastes']:.0f}", *cells, f"{row['score']:.4f}"])
    upcs = table.loc["UPCs"]
    note = (
        f"One run of experiments/cereal_upcs.py on: {describe_machine()}. Parametric with three factors, default "
        f"settings and standard errors, on the earlier 80% of {upcs['households']:,.0f} households' weeks in 84.51°'s "
        "Complete Journey. A brand is a large maker's type of cereal, and that model has the log of each UPC's earlier "
        "sales as a term. Score: the mean log probability of the later choices, among the UPCs that were on offer "
        f"before. The UPCs gain {with_error(upcs['gain'], upcs['gain_std_error'], 4)}."
    )
    write_table("cereal_upcs", "", "Tastes for UPCs and for brands of cereal", table, rows, note)


if __name__ == "__main__":
    write(measure())
