# mypy: disable-error-code="valid-type"
"""`hetero nielsen`."""

from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hetero.cli.compare import CompareOptions, run_comparison
from hetero.cli.data_files import read_file, read_shelf
from hetero.cli.inputs import load_compared_methods, load_models
from hetero.cli.options import as_items, command, option, toml_value
from hetero.cli.output import replacing_results, say, show
from hetero.cli.scenarios import stated_scenarios
from hetero.errors import ModelError, require_count

if TYPE_CHECKING:
    from hetero import Model, Panel

PANEL_FILE = "panel.zip"
_AUDIT_FILE = "audit.csv"
_METHODS = "logit,parametric,fg,css"
_FOLDER_ARGUMENT = "The folder with the Kilts archives, unpacked or not, or a study file (.toml)."


@dataclass(frozen=True, kw_only=True)
class NielsenOptions(CompareOptions):
    data: option(Path, "The folder, in place of the argument or of a study's own.", "Data") = None
    module: option(str, "Product module, by code or name, such as 1303.", "Data") = None
    years: option(str, "Panel years, with commas between. Default: all in the folder.", "Data") = None
    dma: option(str, "The area: DMA codes with commas between, or one name.", "Data") = None
    scantrack: option(str, "Or Scantrack markets, likewise.", "Data") = None
    counties: option(str, "Or five-digit county FIPS codes.", "Data") = None
    flavours: option(str, "Keywords of each flavour, as in \"{tuna=['TUNA', 'TN']}\".", "Data") = None
    brand_firms: option(Path, "File with the columns brand and firm. Default: each brand is a firm.", "Data") = None
    unit: option(str, "What prices are of, and one unit is: item (the default) or package.", "Data") = None
    size_unit: option(str, "Unit of size, such as OZ. Lines that cannot be converted are dropped.", "Data") = None
    coupons: option(str, "subtract (the default) or ignore.", "Data") = None
    weighted: option(bool, "Use the projection factors. Default: yes.", "Data", "--weighted/--no-weighted") = None
    top_income: option(float, "Thousands of dollars for incomes of 100 or more. Default: 125.", "Data") = None
    weeks: option(str, "all (the default), or trips: only those in which a household reported one.", "Data") = None
    min_records: option(int, "Fewest records that a household needs. Default: 10.", "Data") = None
    sample: option(int, "Estimate on so many random households. Default: all.", "Data") = None
    pool_below: option(int, "Pool the products with fewer records than this.", "Data") = None
    count: option(str, "What one choice is: units, as in Ma, or decisions.", "Data") = None
    store: option(str, "Markets by week and retailer_code or store_code_uc. Needs --count decisions.", "Data") = None
    shelf: option(str, "What was on offer: sold, as in Ma, carried, or a file of prices.", "Data") = None
    panel_only: option(bool, "Save the panel and its audit, and stop.", "Output", "--panel-only") = None
    methods: option(str, f"Any of the methods of compare. Default: {_METHODS}.", "Methods") = None
    # The folder takes the place of these.
    layout: None = None
    consumer: None = None
    occasion: None = None
    product: None = None
    choice: None = None
    rank: None = None
    where: None = None
    available: None = None
    weight: None = None
    outside: None = None
    outside_label: None = None
    sep: None = None
    alternatives: None = None
    products: None = None
    consumers: None = None
    week_ends: None = None
    trips: None = None
    agents: None = None


@command(NielsenOptions, _FOLDER_ARGUMENT, several_models=True)
def nielsen(source: str | None, options: NielsenOptions) -> None:
    """From the Kilts Center's Consumer Panel files to a saved panel, estimates, scenarios and a report.

    The reader was checked on simulated files only: see hetero simulate --format kilts.

    Example: hetero nielsen kilts/ --module 1303 --years 2019 --dma 501 --flavours "{tuna='TUNA'}" --out results/
    """
    from hetero import read_kilts
    from hetero.comparison.candidates import labelled_models
    from hetero.comparison.counterfactuals import chosen_market
    from hetero.comparison.standard_scenarios import standard_scenarios
    from hetero.files.writing import prepare_folder
    from hetero.report.folder import RESULT_FILES, write_csv

    if (source is None) == (options.data is None):
        raise ModelError("Name the folder of Kilts files once: as the argument, or with --data.")
    if options.module is None or options.out is None:
        raise ModelError("Give the product module and a folder for the results, as in --module 1303 --out results/.")
    options = replace(options, methods=options.methods or _METHODS, price=options.price or "price")
    # A faulty option should not wait for the files.
    load_compared_methods(options.methods, options)
    if options.utility is not None or options.models:
        labelled_models(load_models(options, None))
    holdout = 0.2 if options.holdout is None else options.holdout
    scenarios = stated_scenarios(options)
    require_count("folds", 1 if options.folds is None else options.folds)
    if not 0 <= holdout < 1:
        raise ModelError(f"holdout must lie between 0 and 1, not {holdout!r}.")
    prepare_folder(options.out, (PANEL_FILE, _AUDIT_FILE, *RESULT_FILES), bool(options.overwrite))

    arguments = _reader_arguments(options)
    panel = read_kilts(source or options.data, **arguments)
    # Earlier results keep their own panel beside them until the new ones are whole.
    has_results = any((options.out / name).exists() for name in RESULT_FILES)
    waits = has_results and bool(options.overwrite) and not options.panel_only
    prefix = "next-" if waits else ""
    saved = {name: options.out / (prefix + name) for name in (PANEL_FILE, _AUDIT_FILE)}
    assert panel.audit is not None
    with replacing_results(options.out, () if waits else RESULT_FILES, options.overwrite) as folder:
        panel.save(folder / saved[PANEL_FILE].name)
        write_csv(folder / saved[_AUDIT_FILE].name, panel.audit, index=False)
    renaming = f", and becomes {PANEL_FILE} with the results" if waits else ""
    say(
        f"The panel is saved as {saved[PANEL_FILE]}{renaming}. The other "
        f"commands take it in place of a data file. Check {saved[_AUDIT_FILE]} against a tabulation of your own."
    )
    if options.panel_only:
        from hetero.report import records

        flow = panel.sample_flow
        assert flow is not None
        summary = "\n".join([str(panel), *panel.notes, "", flow.to_string()])
        show(records.as_json({"sample_flow": flow.astype(float)}) if options.json else summary)
        return
    # Instruments invert shares, which would drop every offer that did not sell: a filled shelf, or most of a store's.
    instrumented = options.store is None and options.shelf in (None, "sold")
    models = load_models(options, _mas_model(panel, list(arguments.get("flavours", {})), instrumented))
    tables = panel._tables
    if all(model.instruments is None for model in labelled_models(models).values()):
        say("Warning: Prices are taken as exogenous. To instrument them, name an area and give --instruments hausman.")
    if not scenarios:
        scenarios = standard_scenarios(tables, chosen_market(tables, options.market), options.firm or "firm")
    run_comparison(
        lambda: (models, panel, tables.notes[0].removesuffix(".")),
        options,
        holdout,
        scenarios,
        folds=options.folds,
        scheduler=options.scheduler,
        waiting=saved if waits else None,
    )


def _reader_arguments(options: NielsenOptions) -> dict[str, Any]:
    reader_options = {entry.name for entry in fields(NielsenOptions)} - {entry.name for entry in fields(CompareOptions)}
    names = (reader_options | {"min_records", "seed", "pool_below", "count", "store"}) - {"panel_only"}
    arguments = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    for name in {"years", "dma", "scantrack", "counties"} & set(arguments):
        items = as_items(arguments[name])
        # A name may hold a comma.
        is_name = isinstance(arguments[name], str) and not all(part.isdecimal() for part in items)
        arguments[name] = arguments[name] if is_name else items
    if isinstance(options.flavours, str):
        arguments["flavours"] = toml_value(options.flavours)
    if options.brand_firms is not None:
        arguments["brand_firms"] = read_file(options.brand_firms, options)
    if options.shelf is not None:
        arguments["shelf"] = read_shelf(options)
    return arguments


def _mas_model(panel: "Panel", flavours: list[str], instrumented: bool) -> "Model":
    """That of Ma's section 2.4 with an intercept, as far as these data allow. The first flavour is random."""
    from hetero import Model

    offers = panel.products
    consumers = panel.consumers
    features = " + ".join(["price", *(name for name in ("size", *flavours) if offers[name].nunique() > 1)])
    demographics = " + ".join(name for name in ("income", "household_size") if consumers[name].nunique() > 1)
    instruments = offers.filter(regex=r"^hausman$|_q\d+$").dropna(axis=1, how="all")
    return Model(
        f"1 + {features}",
        next((name for name in flavours if offers[name].nunique() > 1), "1"),
        price="price",
        demographics={features: demographics} if demographics else None,
        instruments=" + ".join(instruments) if instrumented and len(instruments.columns) else None,
    )
