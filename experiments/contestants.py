"""Each package's way from a table to estimates with standard errors. Imports are local, so that timings count them."""

import warnings
from typing import NamedTuple

import numpy as np

KEYS = {"consumer": "id", "occasion": "chid", "product": "alt", "choice": "choice"}
NEVO_TERMS, NEVO_DEMOGRAPHICS = "1 + prices + sugar + mushy", "income + income_squared + age + child"
NEVO_SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
NEVO_PI = np.array(
    [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]
)


class Result(NamedTuple):
    objective: float
    converged: bool
    estimates: np.ndarray | None = None  # of a mixed logit: the means, then the spreads


def _ours(method, frame, terms, random, **options):
    import hetero

    warnings.simplefilter("ignore", hetero.HeteroWarning)  # the settings are the peer's, and not our defaults
    model = hetero.Model(" + ".join(terms), " + ".join(random))
    fit = getattr(hetero, method)(**options).fit(model, hetero.Panel.from_long(frame, **KEYS))
    estimates = np.append(fit.coefficients["estimate"], fit.coefficients.loc[random, "spread"])
    return Result(fit.log_likelihood, fit.converged, estimates)


def our_mixed_logit(frame, terms, random, draws, seed=0):
    return _ours("Parametric", frame, terms, random, draws=draws, seed=seed)


def our_default_mixed_logit(frame, terms, random, _, seed=0):
    """With many terms our draws are each consumer's own, and far fewer of them are more accurate than a peer's."""
    return _ours("Parametric", frame, terms, random, seed=seed)


def xlogit(frame, terms, random, draws):
    from xlogit import MixedLogit

    peer, columns = MixedLogit(), {"ids": frame["chid"], "panels": frame["id"], "alts": frame["alt"]}
    options = {"randvars": dict.fromkeys(random, "n"), "n_draws": draws, "verbose": 0}
    peer.fit(frame[terms], frame["choice"], terms, **columns, **options)
    estimates = np.append(peer.coeff_[: len(terms)], np.abs(peer.coeff_[len(terms) :]))
    return Result(float(peer.loglikelihood), bool(peer.convergence), estimates)


def jaxlogit(frame, terms, random, draws):
    import jax

    jax.config.update("jax_enable_x64", True)
    from jaxlogit.mixed_logit import ConfigData, MixedLogit

    peer, config = MixedLogit(), ConfigData(panels=frame["id"], n_draws=draws)
    peer.fit(frame[terms], frame["choice"], terms, frame["alt"], frame["chid"], dict.fromkeys(random, "n"), config, 0)
    return Result(float(peer.loglikelihood), bool(peer.convergence))


def our_classes(frame, terms, classes, starts):
    """Every coefficient varies between classes, because it must in lcl-choice."""
    return _ours("HeckmanSinger", frame, terms, terms, types=classes, starts=starts)


def lcl_choice(frame, terms, classes, starts):
    import lcl

    ids = lcl.ChoiceIds(alt="alt", case="chid", panel="id", choice="choice")
    spec = lcl.LCLSpec(ids=ids, utility_formula=f"choice ~ {' + '.join(terms)}", classes=classes)
    results = lcl.fit(frame.astype({"choice": bool}), spec, options=lcl.Options(fit=lcl.FitOptions(starts=starts)))
    return Result(float(results.em_res.unconditional_loglik), bool(results.converged))


def our_blp(products, agents):
    import hetero

    roles = {"price": "prices", "demographics": NEVO_DEMOGRAPHICS, "instruments": "demand_instruments*"}
    model = hetero.Model(NEVO_TERMS, NEVO_TERMS, absorb="product", **roles)
    fit = hetero.BLP(steps=1, sigma=NEVO_SIGMA, pi=NEVO_PI).fit(model, hetero.Aggregate.from_pyblp(products, agents))
    return Result(fit.objective, fit.converged)


def pyblp(products, agents):
    import pyblp as peer

    peer.options.verbose = False
    formulas = (peer.Formulation("0 + prices", absorb="C(product_ids)"), peer.Formulation(NEVO_TERMS))
    problem = peer.Problem(formulas, products, peer.Formulation(f"0 + {NEVO_DEMOGRAPHICS}"), agents)
    results = problem.solve(NEVO_SIGMA, NEVO_PI, method="1s", optimization=peer.Optimization("bfgs", {"gtol": 1e-5}))
    return Result(results.objective.item(), bool(results.converged))
