# mypy: disable-error-code="valid-type"
"""`hetero simulate`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from hetero.cli.designs import DESIGN_ARGUMENT, DesignOptions, load_design
from hetero.cli.inputs import load_defaults
from hetero.cli.options import STUDY_FORMAT, as_items, command, option, spare_inputs
from hetero.cli.output import say, show
from hetero.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

_KILTS_DEFAULTS: dict[str, Any] = {"consumers": 150, "products": 30}


@dataclass(frozen=True, kw_only=True)
class SimulateOptions(DesignOptions):
    format: option(str, "csv (the default), or kilts: a simulated Consumer Panel folder.", "Output") = None
    years: option(str, "Panel years of that folder. From 2021 the layout differs. Default: 2019.", "Output") = None


@command(SimulateOptions, DESIGN_ARGUMENT)
def simulate(source: str | None, options: SimulateOptions) -> None:
    """Write a simulated panel, its true tastes, and a study file that compares the methods on it.

    Example: hetero simulate 5 --consumers 200 --seed 1 --out simulated/ && hetero compare simulated/study.toml
    """
    from hetero.report import records, text

    if options.out is None:
        raise ModelError("Say where the simulated files go, as in --out simulated/.")
    if options.format not in (None, "csv", "kilts") or (options.years is not None and options.format != "kilts"):
        raise ModelError("--format is csv or kilts, and --years needs --format kilts.")
    if not all(setting.startswith(f"{options.truth}.") for setting in options.set or []):
        raise ModelError("Here --set can tune only the method that --truth names.")
    load_defaults(options, None)  # a misspelt table of a study file must not pass for tuning
    heading, size, counts, tastes = (_as_kilts if options.format == "kilts" else _as_csv)(source, options)
    tastes = tastes.agg(["mean", "std"]).T.rename(columns={"std": "spread"})
    if options.json:
        show(records.as_json(counts | {"true_tastes": tastes}))
    else:
        lines = [text.paragraph(heading), size, "", "True tastes", tastes.round(3).to_string()]
        show("\n".join(lines))
    say(f"The files are in {options.out}")


def _as_csv(source: str | None, options: SimulateOptions) -> tuple[str, str, dict[str, Any], "pd.DataFrame"]:
    from hetero.files.writing import prepare_folder, replacing
    from hetero.report.folder import SIMULATION_FILES, write_simulation
    from hetero.simulation import simulate as simulation

    spare_inputs(source, options, [options.out / name for name in SIMULATION_FILES])
    prepare_folder(options.out, SIMULATION_FILES, bool(options.overwrite))
    experiment, settings, heading = load_design(source, options)
    result = simulation.simulate(experiment, seed=options.seed or 0, **settings)
    heading = f"{heading.splitlines()[0]}, seed {options.seed or 0}"
    panel = result.panel
    with replacing(options.out, SIMULATION_FILES, bool(options.overwrite)) as folder:
        write_simulation(folder, result, heading, STUDY_FORMAT)
    return heading, repr(panel), {"consumers": panel.n_consumers, "choices": panel.n_choices}, result.tastes


def _as_kilts(source: str | None, options: SimulateOptions) -> tuple[str, str, dict[str, Any], "pd.DataFrame"]:
    from hetero.files.writing import prepare_folder, replacing
    from hetero.report.folder import write_csv, write_study
    from hetero.simulation import kilts_folder as kilts
    from hetero.simulation.designs.endogenous import NAME, EndogenousTruth

    if (
        {source, options.experiment} - {None, NAME}
        or options.truth
        or options.markets
        or options.store_shares is not None
        or options.tastes
        or options.habit is not None
        or options.outside_good is not None
    ):
        raise ModelError(
            f"--format kilts writes the design '{NAME}', with 52 weeks a year. Remove the other design options."
        )
    written = as_items(options.years or [2019])
    if not all(str(year).isdecimal() and 2004 <= int(year) < 2100 for year in written):
        raise ModelError(f"--years takes years from 2004, with commas between, not '{options.years}'.")
    years = sorted({int(year) for year in written})
    settings = load_design(NAME, replace(options, experiment=None))[1]
    truth = EndogenousTruth(**_KILTS_DEFAULTS | settings, markets=kilts.WEEKS * len(years), store_shares=False)
    # Never into a folder that may hold real files, whatever --overwrite says.
    if (options.out / kilts.ROOT).exists():
        raise ModelError(f"{options.out} already holds {kilts.ROOT}. Remove it yourself, or choose another folder.")
    prepare_folder(options.out, ("true_tastes.csv", "study.toml"), bool(options.overwrite))
    (options.out / kilts.ROOT).mkdir()  # of two runs that got this far, one stops here
    tastes = kilts.write_kilts(options.out, truth, years, options.seed or 0)
    heading = f"Simulated Consumer Panel files, not Nielsen data, seed {options.seed or 0}"
    area = {"dma": kilts.DMA} if years[0] < kilts.FIRST_NEW_YEAR else {"counties": kilts.COUNTY}
    study = {"format": STUDY_FORMAT, "data": ".", "module": kilts.MODULE, **area, "flavours": kilts.FLAVOURS}
    study["count"] = "units"  # here they are independent choices
    with replacing(options.out, (), bool(options.overwrite)) as folder:
        write_study(folder, study | {"out": "results"}, f"{heading}. Run: hetero nielsen study.toml")
        write_csv(folder / "true_tastes.csv", tastes)
    size = f"{truth.consumers:,} households in each of three areas, {truth.products:,} products, {truth.markets} weeks"
    return heading, size, {"consumers": truth.consumers}, tastes
