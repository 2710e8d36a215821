"""With ten random terms: NPMLE's tastes beside the oracle's, and standard errors beside a bootstrap.

python experiments/many_terms.py CAMERA_CSV

The file is bayesm's camera data in long form: id, task, alt, chosen and the ten attributes.
"""

import argparse
import warnings

import pandas as pd
from bayesm import CAMERA_TERMS
from runs import named_after_the_code, write_table

import hetero

REPLICATIONS = 20
BOOTSTRAPS = 200


def against_the_oracle(folder):
    result = hetero.montecarlo("conjoint", ["correlated", "npmle"], replications=REPLICATIONS, out=folder)
    errors = result.table["mse"]["first taste"]
    table = pd.DataFrame({"taste_error": errors / errors["oracle"], "price_bias": result.table["mean_bias"]["price"]})
    table = table.join(result.runs).drop("oracle")
    print(table.to_string(), flush=True)
    rows = [["", "Taste error", "Price bias"]]
    rows += [[method, f"{own.taste_error:.2f}", f"{own.price_bias:.3f}"] for method, own in table.iterrows()]
    note = (
        f"Simulated data, {REPLICATIONS} replications of the design 'conjoint': 1,500 consumers in three normal "
        "segments, 12 choices each, ten random terms, and a common price coefficient of -1. Default settings. Taste "
        "error: the mean squared error of consumers' first taste, over that of an oracle who knows the distribution."
    )
    write_table("conjoint", "", "Ten random terms against a known truth", table, rows, note)


def against_the_bootstrap(path):
    terms = " + ".join(CAMERA_TERMS)
    panel = hetero.Panel.from_long(pd.read_csv(path), consumer="id", occasion="task", product="alt", choice="chosen")
    fit = hetero.Parametric(correlated=True).fit(hetero.Model(terms, terms), panel)
    again = hetero.bootstrap(fit, replications=BOOTSTRAPS, progress=False)
    table = fit.coefficients.join(again.coefficients.filter(like="std_error").add_prefix("bootstrap_"))
    columns = ["estimate", "std_error", "bootstrap_std_error", "spread", "spread_std_error"]
    table = table[[*columns, "bootstrap_spread_std_error"]]
    print(table.to_string(), fit.log_likelihood, fit.simulation_error, again.warnings, flush=True)
    rows = [["", "Mean", "Its error", "Bootstrap", "Spread", "Its error", "Bootstrap"]]
    rows += [[term, *(f"{value:.3f}" for value in own)] for term, own in table.iterrows()]
    note = (
        f"Parametric(correlated=True) on the whole camera panel of Allenby, Brazell, Howell and Rossi (2014): log "
        f"likelihood {fit.log_likelihood:,.1f}, with a simulation error of {fit.simulation_error:.1f}. Standard errors "
        f"are the default ones, beside those from {BOOTSTRAPS} fits to reweighted consumers."
    )
    write_table("camera", "", "Standard errors with ten correlated tastes", table, rows, note)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("camera")
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    against_the_bootstrap(parser.parse_args().camera)
    against_the_oracle(named_after_the_code() / "conjoint")
