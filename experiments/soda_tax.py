"""The method of Conlon and Gortmaker's Seattle study, on simulated data: a tax, with and without second choices."""

import numpy as np
import pandas as pd
from runs import replicated, write_table

import hetero
from hetero import micro
from hetero.files.text_tables import with_error
from hetero.likelihood.choice_rule import choose
from hetero.likelihood.integration_rules import quadrature

REPLICATIONS, QUARTERS, PRODUCTS, RESPONDENTS = 200, 40, 12, 300
DIET = 1.0 * (np.arange(PRODUCTS) % 3 == 0)
TAXED, PRICE_RISE = list(np.flatnonzero(DIET == 0)), 25
MODEL = hetero.Model("1 + price + diet", "1 + diet", price="price", instruments="cost + z*")


def tastes_at(normals):
    return pd.DataFrame({"Intercept": -1.0 + 3.0 * normals[:, 0], "price": -2.0, "diet": -1.5 + 2.0 * normals[:, 1]})


def utilities(offer, tastes):
    return offer.assign(Intercept=1.0)[tastes.columns].to_numpy() @ tastes.T.to_numpy() + offer[["xi"]].to_numpy()


def quarters(generator, rule):
    """The same shelf throughout, so that shares say little about who switches to what."""
    for market in range(QUARTERS):
        cost, xi = generator.normal(size=(2, PRODUCTS)) * [[0.1], [0.3]]
        offer = pd.DataFrame({"market": market, "product": range(PRODUCTS), "diet": DIET, "cost": cost, "xi": xi})
        offer = offer.assign(price=1.5 + cost + 0.1 * xi, z0=cost.sum() - cost, z1=DIET * (cost @ DIET), z2=cost @ DIET)
        yield offer.assign(share=choose(utilities(offer, tastes_at(rule.points))).probabilities @ rule.weights)


def second_choices(generator, offer):
    """Where buyers of taxed drinks in the last quarter would go without their first choice."""
    values = np.pad(utilities(offer, tastes_at(generator.normal(size=(30 * RESPONDENTS, 2)))), ((0, 1), (0, 0)))
    first, second = np.argsort(-values - generator.gumbel(size=values.shape), axis=0)[:2]
    second = second[np.isin(first, TAXED)][:RESPONDENTS]
    survey = micro.Survey(len(second), weight="diet == 0", markets=[QUARTERS - 1], second_choices=True)
    return [
        micro.mean(survey, "second.inside", np.mean(second < PRODUCTS)),
        micro.mean(survey, "second.diet == 1", np.append(DIET, 0)[second].mean()),
    ]


def taxed(market):
    """The outcome, and the percentage change in taxed volume."""
    outcome = market.change_prices(PRICE_RISE, products=TAXED, percent=True)
    return outcome, 100 * (outcome.shares[TAXED].sum() / market.shares[TAXED].sum() - 1)


def measure(_, seed):
    generator, rule = np.random.default_rng(seed), quadrature(["normal"] * 2, 31)
    offers = list(quarters(generator, rule))
    true, volume = taxed(hetero.Market(offers[-1], tastes_at(rule.points), rule.weights))
    data = hetero.Aggregate(pd.concat(offers, ignore_index=True))
    fits = {"Plain logit": hetero.BLP(sigma=[0, 0]), "Random tastes, from shares": hetero.BLP()}
    fits["And two second-choice moments"] = hetero.BLP(moments=second_choices(generator, offers[-1]))
    for label, estimator in fits.items():
        fit = estimator.fit(MODEL, data)
        outcome, predicted = taxed(fit.market(QUARTERS - 1))
        lower, upper = outcome.table().loc["purchases", ["percent_lower", "percent_upper"]]
        covered = lower <= true.table().loc["purchases", "percent"] <= upper
        yield {
            "fit": label,
            "converged": fit.converged,
            "true": volume,
            "error": predicted - volume,
            "covered": covered,
        }


def main():
    rows = replicated("soda_tax", measure, ["city"], REPLICATIONS)
    table = (
        rows[rows["converged"]]
        .groupby("fit", sort=False)
        .agg(bias=("error", "mean"), bias_se=("error", "sem"), spread=("error", "std"), coverage=("covered", "mean"))
    )
    lines = [["", "Bias", "Standard deviation", "Coverage"]]
    for label, own in table.iterrows():
        lines.append([label, with_error(own.bias, own.bias_se, 2), f"{own.spread:.2f}", f"{own.coverage:.0%}"])
    note = (
        f"Simulated data, {REPLICATIONS} replications of {QUARTERS} quarters and {PRODUCTS} drinks; "
        f"{(~rows['converged']).sum()} fits did not converge and are left out. A tax raises the prices of sugared "
        f"drinks by {PRICE_RISE}%, which changes their volume by {rows['true'].mean():.1f}%. Errors are in percentage "
        f"points of that, with Monte Carlo standard errors in parentheses. The survey has {RESPONDENTS} buyers. "
        "Coverage is that of the 95% interval for the change in all purchases."
    )
    write_table("soda_tax", "", "A soda tax, with and without second choices", table, lines, note)


if __name__ == "__main__":
    main()
