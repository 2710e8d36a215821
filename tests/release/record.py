"""Describes the public interface, and writes the files that pin a release.

Run it with the released commit first on the path: `PYTHONPATH=<its checkout> python tests/release/record.py`.
The files here were written by commit 568a0b6. Later releases add files, and never rewrite these.
"""

import dataclasses
import inspect
import json
import warnings
from pathlib import Path

import typer.main

import hetero
from hetero.cli.main import app

HERE = Path(__file__).parent
MADE_BY_THE_PACKAGE = ("Comparison", "Fit", "MonteCarlo", "Outcome", "Panel", "Simulation")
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
    """What a fit says of itself, predicts and prices."""
    merger = fit.market(1).merge([1, 2])
    tables = {
        "coefficients": fit.coefficients,
        "parameters": fit.parameters,
        "covariance": fit.covariance,
        "tastes": fit.tastes.head(4),
        "types": fit.types.head(4),
        "posterior": fit.posterior.iloc[:4, :4],
        "elasticities": fit.market(1).elasticities(),
        "merger prices": merger.prices,
        "merger": merger.table().loc[["consumer surplus", "profit"]],
    }
    if panel is not None:
        tables["predictions"] = fit.predict(panel)["probability"].iloc[::53]
    if fit.method != "blp":
        tables["projection"] = fit.projection("income")
        tables["outer product"] = fit.with_covariance("outer-product").coefficients["std_error"]
    found = {name: table.to_numpy(dtype=float).ravel().tolist() for name, table in tables.items()}
    return found | {"score": [] if panel is None else [fit.score(panel)], "summary": fit.summary()}


def fits(simulated):
    model, panel = simulated.model, simulated.panel
    for name, estimator in ESTIMATORS.items():
        yield name, estimator.fit(dataclasses.replace(model, instruments=None), panel)
        yield f"{name}_instruments", estimator.fit(model, panel)
    # The parts of a file that those leave out.
    model = dataclasses.replace(model, instruments=None)
    yield "hs_shares", hetero.HeckmanSinger(types=2, starts=1, shares="income").fit(model, panel)
    yield "logit_bootstrap", hetero.bootstrap(hetero.Logit().fit(model, panel), replications=10, workers=1)
    instruments = "cost_shifter + I(cost_shifter ** 2) + cost_shifter:size"
    model = dataclasses.replace(model, random="price", demographics={"price": "income"}, instruments=instruments)
    estimator = hetero.BLP(draws=8, distributions="-lognormal", moments=hetero.micro.from_panel(model, panel))
    yield "blp_aggregate", estimator.fit(model, hetero.Aggregate.from_panel(panel))


def write_lines(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    write_lines(HERE / "python.json", python_interface())
    write_lines(HERE / "flags.json", command_flags())
    simulated, expected = simulation(), {}
    simulated.panel.save(HERE / "panel.zip")
    for label, fitted in fits(simulated):
        fitted.save(HERE / "fits" / f"{label}.zip")
        expected[label] = answers(fitted, None if label == "blp_aggregate" else simulated.panel)
    write_lines(HERE / "answers.json", expected)
