"""Times BLP against PyBLP on Nevo's cereal data, from the same tables and start values. Use an idle machine."""

import statistics

import numpy as np
import pandas as pd
import pyblp
from timing import REPEATS, timed

import hetero
from hetero.studies.machine import describe_machine

TERMS, DEMOGRAPHICS = "1 + prices + sugar + mushy", "income + income_squared + age + child"
SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array([[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]])
PRODUCTS, AGENTS = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION), pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)


def ours():
    model = hetero.Model(
        TERMS, TERMS, price="prices", demographics=DEMOGRAPHICS, instruments="demand_instruments*", absorb="product"
    )
    return hetero.BLP(steps=1, sigma=SIGMA, pi=PI).fit(model, hetero.Aggregate.from_pyblp(PRODUCTS, AGENTS))


def theirs():
    formulas = (pyblp.Formulation("0 + prices", absorb="C(product_ids)"), pyblp.Formulation(TERMS))
    problem = pyblp.Problem(formulas, PRODUCTS, pyblp.Formulation(f"0 + {DEMOGRAPHICS}"), AGENTS)
    return problem.solve(SIGMA, PI, method="1s", optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}))


def show(label, seconds, objective, price, error, elasticities):
    own = np.mean([np.diag(matrix) for matrix in elasticities])
    print(
        f"  {label:<8}{seconds:7.2f} s   objective {objective:.8f}"
        f"   price {price:.4f} ({error:.4f})   elasticity {own:.5f}"
    )


if __name__ == "__main__":
    print(describe_machine())
    pyblp.options.verbose, markets = False, PRODUCTS["market_ids"].unique()
    ours()
    runs = [timed(ours) for _ in range(REPEATS)]
    seconds, fit = statistics.median(own for own, _ in runs), runs[0][1]
    price = fit.coefficients.loc["prices", ["estimate", "std_error"]]
    show("hetero", seconds, fit.objective, *price, (fit.market(label).elasticities() for label in markets))
    peer_seconds, peer = timed(theirs)
    elasticities = (peer.compute_elasticities(market_id=label) for label in markets)
    show("PyBLP", peer_seconds, peer.objective.item(), peer.beta.item(), peer.beta_se.item(), elasticities)
    assert fit.converged and fit.objective < peer.objective.item() + 1e-8
    print(f"  ratio {peer_seconds / seconds:.0f}")
