# mypy: disable-error-code="valid-type"
"""From options to a simulation design: one of Ma's experiments, or a fit to the user's panel."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from hetero.cli.inputs import PanelOptions, load_methods, load_problem
from hetero.cli.options import Options, option, toml_value
from hetero.errors import ModelError, setting

if TYPE_CHECKING:
    from hetero import Fit

DESIGN_ARGUMENT = (
    "An experiment from 1 to 5, endogenous, conjoint, micro, habit, a study file (.toml), or with --truth a file of "
    "choices."
)
_NOT_OF_EXPERIMENTS = ("occasions", "store_shares", "habit", "outside_good")
_TITLES = {
    "endogenous": "market with endogenous prices",
    "conjoint": "conjoint study",
    "micro": "design of Conlon and Gortmaker",
    "habit": "brands with habit",
}


@dataclass(frozen=True, kw_only=True)
class DesignOptions(PanelOptions):
    experiment: option(str, "1 to 5, endogenous, conjoint, micro or habit, in place of the argument.", "Design") = None
    consumers: option(str, "How many (default: 1,000). With --truth: the file of consumers.", "Design") = None
    products: option(str, "How many in a market (default: 5). With --truth: the file of products.", "Design") = None
    markets: option(int, "How many. Default: 50.", "Design") = None
    dimensions: option(int, "How many random terms. Default: 2.", "Design") = None
    price_coefficient: option(float, "Default: -2.", "Design") = None
    tastes: option(str, 'Segments, as in "[{share=1, mean=[1, -1], covariance=0.5}]".', "Design") = None
    occasions: option(
        int, "Choices per consumer and market (endogenous, 10; micro, 4), or in all (conjoint, 12; habit, 6).", "Design"
    ) = None
    store_shares: option(
        bool, "Give exact shares (endogenous). Default: yes.", "Design", "--store-shares/--no-store-shares"
    ) = None
    habit: option(float, "The coefficient of last(product) (habit). Default: 1.5.", "Design") = None
    outside_good: option(
        bool, "Let consumers buy nothing (habit). Default: yes.", "Design", "--outside-good/--no-outside-good"
    ) = None
    truth: option(str, "Fit this method to a panel, and simulate from that fit.", "Design") = None
    seed: option(int, "Seed of the simulation. Default: 0.", "Design") = None


def load_design(source: str | None, options: DesignOptions) -> tuple["int | str | Fit", dict[str, Any], str]:
    """The arguments of `simulate`, and a heading."""
    from hetero.progress import showing_progress, task
    from hetero.report import text
    from hetero.simulation.designs.experiment_tastes import SETTINGS

    if options.truth is not None:
        for name in ("experiment", "markets", "dimensions", "price_coefficient", "tastes", *_NOT_OF_EXPERIMENTS):
            if getattr(options, name) is not None:
                raise ModelError(f"{setting(name)} applies to experiments, not to --truth. Remove one of them.")
        truth_tuning = [assignment for assignment in options.set or [] if assignment.startswith(f"{options.truth}.")]
        estimator = load_methods([options.truth], replace(options, set=truth_tuning), seed=None)[options.truth]
        model, panel, origin = load_problem(source, options)
        heading = text.heading(origin, model, panel)
        with showing_progress(), task(f"{options.truth}: fitting the truth"):
            fit = estimator.fit(model, panel)
        return (
            fit,
            {},
            f"Simulated from a fit of {options.truth}{'' if fit.converged else ' (NOT CONVERGED)'} to: {heading}",
        )

    if source is not None and options.experiment is not None:
        raise ModelError("Name the experiment once: as the argument, or with --experiment.")
    experiment = toml_value(str(options.experiment if source is None else source))
    if not isinstance(experiment, int) and str(experiment) not in _TITLES:
        raise ModelError(
            f"Name an experiment from 1 to 5, {' or '.join(map(repr, _TITLES))}, or give --truth METHOD to simulate "
            "from a fit to a panel."
        )
    shared = {entry.name for entry in fields(Options)} | {"seed", "out", "overwrite", *SETTINGS}
    for entry in fields(PanelOptions):
        if entry.name not in shared and getattr(options, entry.name) is not None:
            raise ModelError(f"{setting(entry.name)} describes a panel of your own, so it needs --truth.")
    given = {
        name: getattr(options, name) for name in (*SETTINGS, *_NOT_OF_EXPERIMENTS) if getattr(options, name) is not None
    }
    settings = {name: toml_value(value) if isinstance(value, str) else value for name, value in given.items()}
    changes = "".join(f", {name} {value}" for name, value in settings.items())
    title = _TITLES.get(str(experiment), f"experiment {experiment} of Ma (2021)")
    return experiment, settings, f"Simulated {title}{changes}"
