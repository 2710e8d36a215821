"""Price bias with and without instruments, and the coverage of 95% intervals, on simulated endogenous prices."""

import dataclasses

from runs import replicated, write_table

import hetero
from hetero.files.text_tables import with_error
from hetero.simulation.designs.endogenous import EndogenousTruth

REPLICATIONS = 200
DESIGNS = {
    "50 households, 52 weeks, 20 products, store shares, random tuna": {"products": 20},
    "100 households, 20 weeks, 10 products, own shares, random tuna and price": {
        "consumers": 100,
        "markets": 20,
        "products": 10,
        "dimensions": 2,
        "store_shares": False,
    },
}
KINDS = {"consumer": "Default", "hessian": "Hessian", "outer-product": "Ma's recipe"}


def methods(dimensions):
    """With five groups, few starts and, for two random terms, few types, which keeps the simulation short."""
    return {
        "Logit": hetero.Logit(),
        "FG": hetero.FixedGrid(points=13 if dimensions > 1 else None),
        "CSS": hetero.CSS(groups=5, starts=2),
        "Structural k-means": hetero.StructuralKMeans(groups=5, starts=2),
        "Pre-clustering": hetero.PreClustering(groups=5, starts=2),
        "Heckman-Singer": hetero.HeckmanSinger(types=5, starts=2),
        "Parametric": hetero.Parametric(draws=512 if dimensions > 1 else None),
        "NPMLE": hetero.NPMLE(),
    }


def measure(design, seed):
    settings = DESIGNS[design]
    simulation, truth = hetero.simulate("endogenous", seed=seed, **settings), EndogenousTruth(**settings)
    for label, method in methods(truth.dimensions).items():
        fit = method.fit(simulation.model, simulation.panel)
        naive = method.fit(dataclasses.replace(simulation.model, instruments=None), simulation.panel)
        tables = {kind: fit.with_covariance(kind).coefficients for kind in KINDS} | {"naive": naive.coefficients}
        for term in ("price", "tuna"):
            true = truth.population[term].mean()
            row = {"method": label, "term": term, "converged": fit.converged and naive.converged}
            row |= {"naive_error": tables["naive"].loc[term, "estimate"] - true}
            row |= {"error": tables["consumer"].loc[term, "estimate"] - true}
            row |= {"std_error": tables["consumer"].loc[term, "std_error"]}
            yield row | {kind: own.loc[term, "lower"] <= true <= own.loc[term, "upper"] for kind, own in tables.items()}


def main():
    rows = replicated("endogenous_prices", measure, list(DESIGNS), REPLICATIONS)
    table = (
        rows[rows["converged"]]
        .groupby(["design", "term", "method"], sort=False)
        .agg(
            replications=("error", "size"),
            naive_bias=("naive_error", "mean"),
            naive_bias_se=("naive_error", "sem"),
            bias=("error", "mean"),
            bias_se=("error", "sem"),
            sd=("error", "std"),
            median_std_error=("std_error", "median"),
            **{f"coverage_{kind}": (kind, "mean") for kind in KINDS},
        )
    )
    lines = [["", "Bias, no instruments", "Bias", "S.D.", "Standard error", *KINDS.values()]]
    for (design, term), part in table.groupby(["design", "term"], sort=False):
        lines.append([f"Mean {term} taste: {design}"])
        for (*_, method), own in part.iterrows():
            biases = [with_error(own[name], own[f"{name}_se"], 3) for name in ("naive_bias", "bias")]
            coverages = [f"{own[f'coverage_{kind}']:.1%}" for kind in KINDS]
            lines.append([method, *biases, f"{own['sd']:.3f}", f"{own['median_std_error']:.3f}", *coverages])
    note = (
        f"Simulated data: {REPLICATIONS} replications with 10 choices per household and week; "
        f"{(~rows['converged']).sum() // 2} fits did not converge and are left out. Monte Carlo standard errors in "
        "parentheses; that of a coverage near 95% is 1.5 points. The standard error is the median of the default "
        "ones. The last three columns give how often each kind of 95% interval held the population's mean."
    )
    write_table("endogenous_prices", "", "Endogenous prices: bias and coverage", table, lines, note)


if __name__ == "__main__":
    main()
