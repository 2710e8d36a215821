"""`hetero simulate`."""

from hetero.cli.designs import DESIGN_ARGUMENT, DesignOptions, load_design
from hetero.cli.inputs import load_methods
from hetero.cli.options import STUDY_FORMAT, command
from hetero.cli.output import say
from hetero.errors import ModelError


@command(DesignOptions, DESIGN_ARGUMENT)
def simulate(source: str | None, options: DesignOptions) -> None:
    """Write a simulated panel, its true tastes, and a study file that compares the methods on it.

    Example: hetero simulate 5 --consumers 200 --seed 1 --out simulated/ && hetero compare simulated/study.toml
    """
    from hetero.data.writing import prepare_folder
    from hetero.report import records, text
    from hetero.report.folder import SIMULATION_FILES, write_simulation
    from hetero.studies import simulation

    if options.out is None:
        raise ModelError("Say where the simulated files go, as in --out simulated/.")
    if not all(setting.startswith(f"{options.truth}.") for setting in options.set or []):
        raise ModelError("Here --set can tune only the method that --truth names.")
    load_methods(None, options, seed=None)  # a misspelt table of a study file must not pass for tuning
    prepare_folder(options.out, SIMULATION_FILES, bool(options.overwrite))
    experiment, settings, heading = load_design(source, options)
    result = simulation.simulate(experiment, seed=options.seed or 0, **settings)
    heading = f"{heading.splitlines()[0]}, seed {options.seed or 0}"
    write_simulation(options.out, result, heading, STUDY_FORMAT)
    tastes = result.tastes.agg(["mean", "std"]).T.rename(columns={"std": "spread"})
    if options.json:
        panel = result.panel
        print(records.as_json({"consumers": panel.n_consumers, "choices": panel.n_choices, "true_tastes": tastes}))
    else:
        print(text.paragraph(heading), result.panel, "", "True tastes", tastes.round(3).to_string(), sep="\n")
    say(f"The files are in {options.out}")
