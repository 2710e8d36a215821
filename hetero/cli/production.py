# mypy: disable-error-code="valid-type"
"""`hetero production`."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hetero.cli.data_files import FileOptions, read_file
from hetero.cli.options import as_items, command, option, spare_inputs
from hetero.cli.output import replacing_results, say, show, with_warnings
from hetero.errors import HeteroWarning, ModelError, setting

if TYPE_CHECKING:
    import pandas as pd

    from hetero.production import ProductionComparison, WeatherEffects

_COLUMNS = ("firm", "year", "output", "free", "state", "proxy", "investment", "controls", "industry", "take_logs")
_TUNING = ("degree", "markov_degree", "near", "bootstrap", "seed", "workers")
_SIMULATED = {"firm": "firm", "year": "year", "output": "output", "free": "labour", "state": "capital"}
_SIMULATED |= {"proxy": "materials", "investment": "investment"}
_WEATHER_FILES = ("weather", "readings", "places", "climate_model")
_STATIONS = ("bins", "means", "sums", "radius", "model_radius")
_REGRESSION = ("terms", "absorb", "cluster")
_LISTS = ("free", "state", "controls", "means", "sums", *_REGRESSION)
_TABLES = ("coefficients", "roots", "rows", "firm_effects_test", "productivity", "weather_effects", "projections")
_FILES = (*(f"{name}.csv" for name in _TABLES), "summary.txt", "table.tex", "quartiles.png", "weather.png")


@dataclass(frozen=True, kw_only=True)
class ProductionOptions(FileOptions):
    data: option(Path, "The file of firm-years, in place of the argument.", "Data") = None
    firm: option(str, "Column of firms' ids.", "Data") = None
    year: option(str, "Column of calendar years.", "Data") = None
    output: option(str, "Column of value added.", "Data") = None
    free: option(str, "Inputs that answer to this year's productivity, as in skilled,unskilled.", "Data") = None
    state: option(str, "Inputs that were set the year before, such as capital.", "Data") = None
    proxy: option(str, "Column that reveals productivity, such as materials.", "Data") = None
    investment: option(str, "The proxy for Olley-Pakes.", "Data") = None
    controls: option(str, "Further columns. Text and the year get an effect for each value.", "Data") = None
    industry: option(str, "Column whose values each get a function of their own.", "Data") = None
    take_logs: option(bool, "Output, inputs and proxies are amounts, and not yet logs.", "Data", "--take-logs") = None
    where: option(str, 'Keep the rows that meet a condition, such as "investment > 0".', "Data") = None
    design: option(int, "Without a file: the simulated design, 1 to 4. Default: 4.", "Data") = None
    firm_effects: option(float, "Without a file: their standard deviation. Default: 0.3.", "Data") = None
    methods: option(
        str, "Of ols, fe, op, lp, acf, abito and abito-iteration. Default: all but the last.", "Methods"
    ) = None
    degree: option(int, "Of the first stage's polynomial. Default: 2.", "Methods") = None
    markov_degree: option(int, "Of productivity's process. Default: 3.", "Methods") = None
    near: option(str, "Take the root nearest to these elasticities, as in 0.6,0.4.", "Methods") = None
    bootstrap: option(int, "Draws of firms for the standard errors. Default: 200.", "Methods") = None
    seed: option(int, "Of those draws, and of simulated data. Default: 0.", "Methods") = None
    workers: option(int, "Threads for the bootstrap. Default: all cores, for a large panel.", "Methods") = None
    place: option(str, "Column of the places that have weather. Default: place.", "Weather") = None
    weather: option(Path, "File with a row for each place and year, in place of --readings.", "Weather") = None
    readings: option(Path, "File of stations' latitude, longitude, date and temperature.", "Weather") = None
    places: option(Path, "File of the places' latitude and longitude.", "Weather") = None
    climate_model: option(Path, "File like the readings, with past and future years.", "Weather") = None
    bins: option(str, "Their edges, as in 0,10,20,30. Default: -12 to 32 Celsius.", "Weather") = None
    means: option(str, "Further readings, to average over the year.", "Weather") = None
    sums: option(str, "Further readings, to sum over the year.", "Weather") = None
    radius: option(float, "Within which stations count, in km. Default: 200.", "Weather") = None
    model_radius: option(float, "The same for the climate model. Default: 300.", "Weather") = None
    terms: option(str, "The weather's columns to regress on. Default: all but a mild bin.", "Weather") = None
    absorb: option(str, "Effects, as in firm,county:year. Default: firms and years.", "Weather") = None
    cluster: option(str, "One or two clusters. Default: firms, and places by year.", "Weather") = None
    out: option(Path, "Folder for tables, productivity and figures.", "Output") = None
    overwrite: option(bool, "Replace the results in that folder.", "Output", "--overwrite") = None
    set: None = None


@command(ProductionOptions, "A table with one row for each firm and year, or a study file. Default: simulated firms.")
def production(source: str | None, options: ProductionOptions) -> None:
    """Estimate firms' production functions by several methods, and the effect of weather on productivity.

    Example: hetero production plants.csv --firm id --year year --output y --free l --state k --proxy m
    """
    from hetero.files.writing import prepare_folder
    from hetero.production import WeatherEffects, compare
    from hetero.progress import showing_progress

    for table in options.tuning:
        raise ModelError(f"{options.study} has the table [{table}], which this command does not use. Remove it.")
    if options.out is not None:
        for name in (source, *(getattr(options, file_option) for file_option in _WEATHER_FILES)):
            spare_inputs(name, options, [options.out / file_name for file_name in _FILES])
        prepare_folder(options.out, _FILES, bool(options.overwrite))
    path = Path(source) if source is not None else options.data
    doubts: list[HeteroWarning] = []
    with _noting(doubts):
        heading, frame, columns, weather = _simulated(options) if path is None else _read(path, options)
    methods = None if options.methods is None else as_items(options.methods)
    with showing_progress():
        result = compare(frame, methods, **columns, **_given(options, _TUNING))
    effects: dict[str, WeatherEffects] = {}
    try:
        if weather is not None:
            regression = _given(options, ("place", *_REGRESSION))
            effects = {name: WeatherEffects(fit, weather, **regression) for name, fit in result.fits.items()}
    finally:  # a fault in the weather must not cost the fits
        _show(heading, result, effects, doubts, options)


@contextmanager
def _noting(doubts: list[HeteroWarning]) -> Iterator[None]:
    """Warnings are shown as usual, and kept for the files and the JSON."""
    show_warning = warnings.showwarning

    def show_and_keep(message: Warning | str, *details: Any, **named: Any) -> None:
        show_warning(message, *details, **named)
        if isinstance(message, HeteroWarning):
            doubts.append(message)

    with warnings.catch_warnings():
        warnings.showwarning = show_and_keep
        yield


def _given(options: ProductionOptions, names: tuple[str, ...]) -> dict[str, Any]:
    given = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    given |= {name: as_items(given[name]) for name in _LISTS if name in given}
    for name in {"near", "bins"} & set(given):
        try:
            given[name] = [float(number) for number in as_items(given[name])]
        except ValueError:
            raise ModelError(f"{setting(name)} takes numbers with commas between, not '{given[name]}'.") from None
    return given


def _refuse(options: ProductionOptions, names: tuple[str, ...], reason: str) -> None:
    for name in _given(options, names):
        raise ModelError(f"{setting(name)} {reason}.")


def _simulated(options: ProductionOptions) -> tuple[str, "pd.DataFrame", dict[str, Any], "pd.DataFrame | None"]:
    from hetero.production import simulate, yearly_weather

    _refuse(options, (*_COLUMNS, "where", "place", *_WEATHER_FILES), "describes your own data. Name its file too")
    design = 4 if options.design is None else options.design
    spread = 0.3 if options.firm_effects is None else options.firm_effects
    simulated = simulate(design, firms=2000, firm_effects=spread, weather=True, seed=options.seed or 0)
    weather = yearly_weather(
        simulated.readings, simulated.places, climate_model=simulated.climate_model, **_given(options, _STATIONS)
    )
    heading = f"Simulated firms of design {design}, with firm effects of {spread:g}. True elasticities: 0.6 and 0.4."
    return heading, simulated.frame, _SIMULATED, weather


def _read(path: Path, options: ProductionOptions) -> tuple[str, "pd.DataFrame", dict[str, Any], "pd.DataFrame | None"]:
    from hetero.cli.row_filter import kept_rows

    _refuse(options, ("design", "firm_effects"), "is for simulated firms. Leave it out, or the file")
    if lacking := [setting(name) for name in _COLUMNS[:5] if getattr(options, name) is None]:
        raise ModelError(f"Name the columns of {path} with {', '.join(lacking)}.")
    frame = read_file(path, options)
    heading = f"{path.name}: {len(frame):,} rows"
    if options.where is not None:
        frame = frame[kept_rows(frame, options.where)]
        heading += f", of which {len(frame):,} have {options.where}"
    return heading + ".", frame, _given(options, _COLUMNS), _weather(options)


def _weather(options: ProductionOptions) -> "pd.DataFrame | None":
    from hetero import read_table
    from hetero.production import yearly_weather

    if options.readings is None:
        _refuse(options, (*_STATIONS, "places", "climate_model"), "goes with --readings. Name that file too")
        if options.weather is None:
            _refuse(options, ("place", *_REGRESSION), "is for the weather. Add --weather or --readings")
        return None if options.weather is None else read_table(options.weather)
    if options.weather is not None or options.places is None:
        raise ModelError("--readings needs --places, and takes the place of --weather.")
    model = None if options.climate_model is None else read_table(options.climate_model)
    tables = read_table(options.readings), read_table(options.places)
    return yearly_weather(*tables, climate_model=model, **_given(options, ("place", *_STATIONS)))


def _show(
    heading: str,
    result: "ProductionComparison",
    effects: dict[str, "WeatherEffects"],
    doubts: list[HeteroWarning],
    options: ProductionOptions,
) -> None:
    from hetero.production import output
    from hetero.report import records

    with _noting(doubts):
        tables = output.tables(result, effects)
    text = "\n\n".join([heading, output.text(result, effects, tables)])
    every = [*doubts, *result.warnings, *(doubt for regression in effects.values() for doubt in regression.warnings)]
    doubts = list({str(doubt): doubt for doubt in every}.values())
    if options.json:
        shown = records.table_records({name: table for name, table in tables.items() if name != "productivity"})
        show(records.as_json(shown | {"verdict": result.verdict, "warnings": doubts}))
    else:
        show(text)
    if options.out is not None:
        _write(options.out, with_warnings(text, doubts), result, effects, tables, options.overwrite)


def _write(
    out: Path,
    text: str,
    result: "ProductionComparison",
    effects: dict[str, "WeatherEffects"],
    tables: dict[str, "pd.DataFrame"],
    overwrite: bool,
) -> None:
    from hetero.files.writing import write_text
    from hetero.production import output
    from hetero.report.figures import save_figure
    from hetero.report.folder import write_csv

    with replacing_results(out, _FILES, overwrite) as folder:
        write_text(folder / "summary.txt", text + "\n")
        write_text(folder / "table.tex", result.to_latex())
        for name, table in tables.items():
            write_csv(folder / f"{name}.csv", table)
        for name, figure in output.figures(result, effects).items():
            save_figure(figure, folder / f"{name}.png")
    say(f"Results are in {out}")
