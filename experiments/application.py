"""Counterparts of the tables and figures of Ma (2021), chapter 2, on public data. None of the numbers are his."""

import warnings
from typing import NamedTuple

import complete_journey
import numpy as np
import pandas as pd
from runs import ROOT, write_table

import hetero
from hetero.comparison.counterfactuals import chosen_market, market_results
from hetero.comparison.standard_scenarios import standard_scenarios
from hetero.files.text_tables import cells, decimals_for, with_errors
from hetero.report import counterfactuals, figures, taste_figures

DEMOGRAPHICS = ["income", "household_size"]
METHODS = ["parametric", "fg", "css"]


class Category(NamedTuple):
    name: str
    panel: hetero.Panel
    features: list[str]  # the last is random, like Ma's tuna, and the one before plays the part of his chicken
    instruments: str
    absorb: str | None = None

    @property
    def source(self):
        return f"Complete Journey {self.name.replace('_', ' ')} (84.51°), {self.panel.n_consumers} households"

    def table(self, number, title, frame, rows, doubts, note):
        said = " ".join(f"Warning: {doubt}" for doubt in doubts)
        note = f"Our estimates on {self.source}; these are not the data or the numbers of Ma (2021). {note} {said}"
        name = f"{self.name}/table_{number.replace('.', '_')}"
        write_table(
            name,
            f"Counterpart of Table {number}: ",
            f"{title}, {self.name.replace('_', ' ')}",
            frame,
            rows,
            note.strip(),
        )

    def figure(self, numbers, figure):
        heading = f"Counterpart of Ma's Figure {' and '.join(numbers)}, on other data:\n{self.source}"
        figure.set_figheight(figure.get_figheight() + 0.4)
        figure.suptitle(f"{heading}\n{figure.get_suptitle()}".strip(), fontsize=10)
        path = ROOT / "figures" / self.name / f"figure_{'_and_'.join(numbers).replace('.', '_')}.png"
        path.parent.mkdir(exist_ok=True)
        figures.save_figure(figure, path)


def soft_drinks():
    panel = hetero.datasets.soft_drinks()
    panel = panel.assign(pd.DataFrame({"firm_103": (panel.products["firm"] == 103).astype(int)}))
    return Category("soft_drinks", panel, ["price", "firm_103", "store_brand"], "other_price", "product")


def cat_food():
    return Category("cat_food", complete_journey.wet_cat_food(), ["price", "size", "store_brand", "gourmet"], "hausman")


def coefficient_rows(fits, labels, column="estimate"):
    rows = []
    for label, term in labels.items():
        error = "std_error" if column == "estimate" else "spread_std_error"
        values, errors = np.array([fit.coefficients.loc[term, [column, error]] for fit in fits.values()]).T
        rows += with_errors(label, values, errors, decimals_for(values))
    return rows


def status(fits):
    return ["converged", *("yes" if fit.converged else "NO" for fit in fits.values())]


def simple_example(category):
    """Section 2.3: no demand shocks, and one demographic on the random term."""
    panel, random = category.panel, category.features[-1]
    model = hetero.Model(
        "1 + " + " + ".join(category.features), random, price="price", demographics={random: "household_size"}
    )
    methods = {"parametric": "parametric", "fg": hetero.FixedGrid(separate_demographics=True)}
    result = hetero.compare(model, panel, methods, holdout=0, progress=False)
    fits, interaction = result.fits, f"{random}:household_size"
    separate = fits["fg"].parameters.loc[f"separate effect: {interaction}", "estimate"]
    rows = [["", *fits], *coefficient_rows(fits, {term: term for term in fits["fg"].coefficients.index})]
    rows += [
        ["separate effect, as in Ma", "-", f"{separate:.3f}"],
        *coefficient_rows(fits, {f"spread of {random}": random}, "spread"),
    ]
    rows += [["objective", *(f"{fit.objective:,.1f}" for fit in fits.values())], status(fits)]
    frame = pd.concat({label: fit.coefficients for label, fit in fits.items()}, names=["method"])
    note = "Standard errors are clustered by household. For fg, the interaction is the slope of total tastes."
    category.table("2.1", "A simple model", frame, rows, result.warnings, note)

    market = panel._tables.markets[chosen_market(panel._tables, None)]
    offers = panel.products.set_index(["market", "product"]).loc[market].assign(share=fits["fg"].market(market).shares)
    ranked, dummies = offers.sort_values("share", ascending=False), category.features[-2:]
    kinds = ranked[dummies].agg(tuple, axis=1)
    shown = [*kinds[kinds == (0, 1)].index[:2], *kinds[kinds == (1, 0)].index[:1], *kinds[kinds == (0, 0)].index[:1]]
    frame = offers.loc[shown, dummies].assign(
        **{label: fit.market(market).elasticities().loc[shown, shown[0]] for label, fit in fits.items()}
    )
    rows = [
        ["Product", *frame],
        *(
            [str(label), *(f"{own[name]:.0f}" for name in dummies), *cells(own[list(fits)].to_numpy(), 5)]
            for label, own in frame.iterrows()
        ),
    ]
    note = f"Elasticities to the price of the first product, in the week to {market:%Y-%m-%d}, from the simple model."
    category.table("2.2", "Elasticities in the simple model", frame, rows, [], note)

    omitted_variable(category, fits["fg"], separate)
    category.figure(["2.1"], taste_figures.against_demographics(fits, random, ["household_size"]))
    category.figure(["2.2"], taste_figures.taste_distributions(fits, [random]))


def omitted_variable(category, fit, separate):
    """Appendix A: the random term times the unobserved taste, regressed on the simple model's other regressors."""
    random, households = category.features[-1], category.panel.consumers.set_index("consumer")
    unobserved = fit.tastes[random] - separate * households["household_size"]
    unobserved -= unobserved.mean()
    pairs = category.panel.products[category.features].merge(
        households[["household_size"]].assign(unobserved=unobserved).reset_index(), how="cross"
    )
    regressors = pairs[category.features].assign(
        **{f"{random}:household_size": pairs[random] * pairs["household_size"], "Intercept": 1.0}
    )
    reader, outcome = np.linalg.pinv(regressors.to_numpy(dtype=float)), (pairs[random] * pairs["unobserved"]).to_numpy()
    slopes = reader @ outcome
    scores = (
        pd.DataFrame(reader.T * (outcome - regressors.to_numpy(dtype=float) @ slopes)[:, None])
        .groupby(pairs["consumer"])
        .sum()
    )
    frame = pd.DataFrame({"estimate": slopes, "std_error": np.linalg.norm(scores, axis=0)}, regressors.columns).round(
        10
    )
    rows = [["", f"{random} x unobserved taste"]]
    for term, own in frame.iterrows():
        rows += with_errors(term, own[["estimate"]].to_numpy(), own[["std_error"]].to_numpy(), 3)
    note = (
        "One row for each household and product-week, with errors clustered by household. The unobserved taste is fg's "
        "total taste less its separate effect of household size. That effect is not identified, so neither is "
        "this table."
    )
    category.table("2.6", "Omitted-variable analysis", frame, rows, [], note)


def model_with_instruments(category):
    """Section 2.4: product-week effects, instruments, and both demographics on every feature."""
    features = " + ".join(category.features)
    return hetero.Model(
        f"1 + {features}",
        category.features[-1],
        price="price",
        demographics={features: " + ".join(DEMOGRAPHICS)},
        instruments=category.instruments,
        absorb=category.absorb,
    )


def full_model(category):
    panel = category.panel
    other, random = category.features[-2:]
    model = model_with_instruments(category)
    result = hetero.compare(model, panel, METHODS, holdout=0, progress=False)
    fits, rows = result.fits, [["", *METHODS]]
    for term in reversed(category.features):
        labels = {"mean": term} | {name: f"{term}:{name}" for name in DEMOGRAPHICS}
        rows += [[term], *coefficient_rows(fits, labels), *coefficient_rows(fits, {"spread": term}, "spread")]
    rows += [
        ["fit"],
        ["first-stage F", *(f"{fit.second_step.first_stage_f['price']:,.0f}" for fit in fits.values())],
        status(fits),
    ]
    frame = pd.concat({label: fit.coefficients for label, fit in fits.items()}, names=["method"])
    note = (
        "Price is instrumented by what other households paid. Income is in thousands of dollars. Standard errors are "
        "clustered by household and add the second step's."
    ) + " The second step absorbs product effects, from which the dummies' means are read." * bool(category.absorb)
    category.table("2.3", "Random coefficients", frame, rows, result.warnings, note)

    markets = market_results(
        fits, standard_scenarios(panel._tables, chosen_market(panel._tables, None)), None, None, None
    )
    rows = counterfactuals.elasticity_rows(markets.elasticities, fits)
    note = (
        f"{counterfactuals.elasticity_title(markets)}, for its five largest products. The warnings of Table 2.3 apply."
    )
    category.table("2.4", "Elasticities", markets.elasticities, rows, [], note)
    note = f"Changes in {markets.place}. {counterfactuals.SCENARIO_REMARK} The warnings of Table 2.3 apply."
    # One failure shows the cause; the CSV file has them all.
    failures = [doubt for doubt in markets.warnings if "Failed" in str(doubt)]
    doubts = [doubt for doubt in markets.warnings if doubt not in failures[1:]]
    rows = counterfactuals.scenario_rows(markets.scenarios)
    category.table("2.5", "Welfare", markets.scenarios, rows, doubts, note)

    category.figure(["2.3"], taste_figures.against_demographics(fits, random, DEMOGRAPHICS))
    category.figure(["2.4"], taste_figures.taste_distributions(fits, [random]))
    category.figure(["2.5", "2.6"], taste_figures.joint_tastes(fits, random, other))
    category.figure(["2.7"], demographics_figure(panel.consumers))
    category.figure(["2.8"], taste_figures.taste_distributions(fits, category.features[:-1]))
    unexplained = {
        f"taste for {random}, less its projection on the demographics": [
            residual_tastes(fit, random, panel) for fit in fits.values()
        ]
    }
    category.figure(["2.9"], taste_figures.histograms(fits, unexplained, "unobserved taste"))
    category.figure(["2.10", "2.11"], taste_figures.joint_tastes(fits, "price", other))
    category.figure(["2.12", "2.13"], taste_figures.joint_tastes(fits, "price", random))


def residual_tastes(fit, term, panel):
    """Each household's taste in each type, less what its demographics predict, and their shares."""
    tastes, regressors = fit.tastes[term].to_numpy(), panel.consumers[DEMOGRAPHICS].assign(one=1.0).to_numpy()
    residuals = tastes - regressors @ np.linalg.lstsq(regressors, tastes, rcond=None)[0]
    posterior, types = fit.posterior.to_numpy(), fit.types[term].to_numpy()
    return ((residuals - posterior @ types)[:, None] + types).ravel(), posterior.ravel() / len(posterior)


def demographics_figure(households):
    figure, counts = figures.picture(6.5, 3.6), households.groupby(DEMOGRAPHICS).size().rename("count").reset_index()
    axis = figure.subplots()
    axis.scatter(counts["income"], counts["household_size"], 14 * counts["count"], "#333333", alpha=0.6, linewidths=0)
    axis.set(xlabel="income, thousands of dollars", ylabel="household size", yticks=range(1, 6), ylim=(0.5, 5.5))
    figures.plain(axis)
    figure.suptitle(
        f"A dot's area is its number of households. Correlation: {households[DEMOGRAPHICS].corr().iloc[0, 1]:.2f}"
    )
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", hetero.HeteroWarning)  # the tables' notes carry them
    for build in (soft_drinks, cat_food):
        simple_example(own := build())
        full_model(own)
