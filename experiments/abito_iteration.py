"""Abito's algorithm as the chapter prints it, with first stages of each degree, on firms with permanent effects."""

from production_designs import ROLES
from runs import replicated, write_table

from hetero import production

REPLICATIONS = 40
DESIGNS = {"Design 1": 1, "Design 4": 4}
METHODS = {
    "By GMM": {"method": "abito"},
    "Iterated, linear": {"method": "abito-iteration", "degree": 1},
    "Iterated, quadratic (the default)": {"method": "abito-iteration", "degree": 2},
    "Iterated, cubic": {"method": "abito-iteration", "degree": 3},
}
INPUTS = ["labour", "capital"]


def measure(design, seed):
    frame = production.simulate(DESIGNS[design], firm_effects=0.3, seed=seed).frame
    for label, options in METHODS.items():
        fit = production.fit(frame, **ROLES, **options, bootstrap=0)
        row = {"method": label, "converged": fit.converged, "warned": bool(fit.warnings)}
        yield row | fit.coefficients["estimate"].to_dict()


def main():
    rows = replicated("abito_iteration", measure, list(DESIGNS), REPLICATIONS)
    keys = ["design", "method"]
    converged = rows[rows["converged"]].groupby(keys)[INPUTS]
    spreads = (converged.quantile(0.75) - converged.quantile(0.25)) / 1.349
    table = rows.groupby(keys, sort=False)[["converged", "warned"]].mean()
    table = table.join(converged.median()).join(spreads.add_suffix(" spread"))
    lines = [["", "Labour", "Capital", "Converged", "Warned"]]
    for design in DESIGNS:
        lines.append([design])
        for label, row in table.loc[design].iterrows():
            estimates = [f"{row[name]:z.2f} ({row[f'{name} spread']:.2f})" for name in INPUTS]
            lines.append([label, *estimates, f"{row['converged']:.0%}", f"{row['warned']:.0%}"])
    note = (
        f"Simulated data: {REPLICATIONS} replications of 1,000 firms and 10 years, with elasticities of 0.6 and 0.4, "
        "and firm effects with a standard deviation of 0.3. Medians of the fits that converged, and in parentheses "
        "the interquartile range over 1.349."
    )
    write_table("abito_iteration", "", "Abito's iteration", table, lines, note)


if __name__ == "__main__":
    main()
