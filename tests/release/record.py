"""Describes the public interface, and writes the files that pin a release.

Run it with the released commit first on the path: `PYTHONPATH=<its checkout> python tests/release/record.py <commit>`.
Each folder here was written by the commit that it is named after, and is never rewritten.
"""

import dataclasses
import inspect
import json
import sys
import warnings
from pathlib import Path

import pandas as pd
import typer.main

import hetero
from hetero.cli.main import app

HERE = Path(__file__).parent
MADE_BY_THE_PACKAGE = ("Comparison", "Fit", "MonteCarlo", "Outcome", "Panel", "Simulation")
MADE_BY_THE_PACKAGE += ("production.ProductionComparison", "production.ProductionFit")
ESTIMATORS = {
    "logit": hetero.Logit(),
    "fg": hetero.FixedGrid(points=9),
    "css": hetero.CSS(groups=2, starts=1),
    "kmeans": hetero.StructuralKMeans(groups=2, starts=1),
    "precluster": hetero.PreClustering(groups=2),
    "hs": hetero.HeckmanSinger(types=2, starts=1),
    "parametric": hetero.Parametric(draws=32),
    "npmle": hetero.NPMLE(points=15),
    "blp": hetero.BLP(draws=8),
}


def arguments(function):
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def python_interface():
    """Each dotted name, with its arguments if it can be called."""
    named, found = {name: getattr(hetero, name) for name in hetero.__all__}, {}
    for name, module in list(named.items()):
        if inspect.ismodule(module):
            named |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    for name, value in named.items():
        is_error = inspect.isclass(value) and issubclass(value, Exception)
        is_called = callable(value) and not is_error and name not in MADE_BY_THE_PACKAGE
        found[name] = arguments(value) if is_called else None
        if inspect.isclass(value) and not is_error:
            stored = [own.name for own in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            for member in (own for own in (*dir(value), *stored) if not own.startswith("_")):
                attribute = getattr(value, member, None)
                found[f"{name}.{member}"] = arguments(attribute) if callable(attribute) else None
    return found


def command_flags(command=None, path="hetero"):
    """Each command's flags and arguments, and whether they stand alone, without a value."""
    command = command or typer.main.get_command(app)
    found = {
        f"{path} {flag}": getattr(own, "is_flag", False)
        for own in command.params
        for flag in (*own.opts, *own.secondary_opts)
    }
    for name, child in getattr(command, "commands", {}).items():
        found |= command_flags(child, f"{path} {name}")
    return found


def simulation():
    return hetero.simulate("endogenous", seed=0, consumers=24, markets=8, products=4, occasions=4, dimensions=1)


def answers(fit, panel):
    """What a fit says of itself, predicts and prices. `panel` is None for a fit to shares."""
    market = fit.market(1)
    merger = market.merge([1, 2])
    tables = {
        "coefficients": fit.coefficients,
        "parameters": fit.parameters,
        "covariance": fit.covariance,
        "tastes": fit.tastes.head(4),
        "types": fit.types.head(4),
        "posterior": fit.posterior.iloc[:4, :4],
        "elasticities": market.elasticities(),
        "merger prices": merger.prices,
        "merger": merger.table().loc[["consumer surplus", "profit"]],
        "statistics": fit.statistics,
        "significance": fit.significance,
        "panel elasticities": fit.elasticities(intervals=True).head(4),
        "willingness ratio": fit.willingness_to_pay(),
        "willingness distribution": fit.willingness_to_pay("distribution"),
        "willingness consumers": fit.willingness_to_pay("consumers").head(4),
    }
    if panel is not None:
        shelf = panel.products.query("market == 1").set_index("product")
        tables["shares"] = fit.shares(shelf, intervals=True)
        tables["predictions"] = fit.predict(panel)["probability"].iloc[::53]
        tables["score"] = pd.Series(fit.score(panel))
    if fit.method != "blp":
        tables["projection"] = fit.projection("income")
    if fit.method not in ("blp", "hb"):
        tables["outer product"] = fit.with_covariance("outer-product").coefficients["std_error"]
    if fit.method == "hb":
        tables["diagnostics"] = fit.diagnostics
        tables["draws"] = fit.draws.head(4)
    found = {name: table.to_numpy(dtype=float).ravel().tolist() for name, table in tables.items()}
    return found | {"summary": fit.summary(verbose=True)}


def fits(simulated):
    """Of every method, with and without instruments, and then of the parts of a file that those leave out."""
    panel = simulated.panel
    plain = dataclasses.replace(simulated.model, instruments=None)
    for name, estimator in ESTIMATORS.items():
        yield name, estimator.fit(plain, panel)
        yield f"{name}_instruments", estimator.fit(simulated.model, panel)
    yield "hs_shares", hetero.HeckmanSinger(types=2, starts=1, shares="income").fit(plain, panel)
    yield "logit_bootstrap", hetero.bootstrap(hetero.Logit().fit(plain, panel), replications=10, workers=1)
    instruments = "cost_shifter + I(cost_shifter ** 2) + cost_shifter:size"
    model = dataclasses.replace(plain, random="price", demographics={"price": "income"}, instruments=instruments)
    estimator = hetero.BLP(draws=8, distributions="-lognormal", moments=hetero.micro.from_panel(model, panel))
    yield "blp_aggregate", estimator.fit(model, hetero.Aggregate.from_panel(panel))
    yield from fits_on_own_draws(simulated)
    yield from fits_with_nests_and_supply()


def fits_on_own_draws(simulated):
    panel = simulated.panel
    many = hetero.Model("1 + price + size + tuna", "1 + price + size + tuna", price="price")
    bounded = dataclasses.replace(many, bounds={"price": (None, -0.1)})
    two = dataclasses.replace(bounded, random="price + tuna")
    instrumented = dataclasses.replace(many, random="1 + size + tuna", instruments=simulated.model.instruments)
    sampler = hetero.HierarchicalBayes(draws=40, chains=2, components=1)
    yield (
        "own_draws",
        hetero.Parametric(draws=32).fit(dataclasses.replace(many, demographics={"tuna": "income"}), panel),
    )
    yield "own_draws_lognormal", hetero.Parametric(draws=32, distributions={"price": "-lognormal"}).fit(many, panel)
    yield "own_draws_instruments", hetero.Parametric(draws=32, factors=1).fit(instrumented, panel)
    yield "wtp_space", hetero.Parametric(draws=32, space="wtp").fit(dataclasses.replace(two, bounds=None), panel)
    yield "mixture", hetero.NPMLE(components=2, shrinkage=16, draws=32).fit(bounded, panel)
    yield "hb", sampler.fit(dataclasses.replace(many, random="size + tuna", demographics={"tuna": "income"}), panel)
    yield "hb_mixture", dataclasses.replace(sampler, components=2).fit(two, panel)


def fits_with_nests_and_supply():
    panel = hetero.simulate("micro", seed=0, markets=6, consumers=10, rho=0.2).panel
    shares = hetero.Aggregate.from_panel(panel)
    shares = hetero.Aggregate(shares.products, shares.agents.groupby("market", observed=True).head(10))
    nested = hetero.Model(
        "1 + x + price", price="price", demographics={"x": "income"}, instruments="cost_shifter + z*", nests="nest"
    )
    supplied = dataclasses.replace(nested, costs="1 + x + cost_shifter", cost_instruments="z*")
    yield "blp_aggregate_nests", hetero.BLP().fit(nested, shares)
    yield "blp_aggregate_supply", hetero.BLP().fit(supplied, shares)


def panel_of(label, panel):
    return None if label.startswith("blp_aggregate") else panel


def write_lines(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    folder = HERE / sys.argv[1]
    folder.mkdir()
    write_lines(folder / "python.json", python_interface())
    write_lines(folder / "flags.json", command_flags())
    simulated = simulation()
    simulated.panel.save(folder / "panel.zip")
    expected = {}
    for label, fitted in fits(simulated):
        fitted.save(folder / "fits" / f"{label}.zip")
        expected[label] = answers(fitted, panel_of(label, simulated.panel))
    write_lines(folder / "answers.json", expected)
