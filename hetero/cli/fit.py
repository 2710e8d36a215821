# mypy: disable-error-code="valid-type"
"""`hetero fit`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from hetero.cli.data_files import SHARE_LAYOUTS
from hetero.cli.inputs import DATA_ARGUMENT, PanelOptions, load_data, load_methods
from hetero.cli.options import HORIZON_HELP, command, option, spare_inputs, stated_horizon
from hetero.cli.output import replacing_results, say, show
from hetero.cli.scenarios import horizon_record
from hetero.errors import DataError, ModelError, suggestion

if TYPE_CHECKING:
    import pandas as pd

    from hetero import Fit


@dataclass(frozen=True, kw_only=True)
class FitOptions(PanelOptions):
    method: option(
        str,
        "logit (default), fg, css, kmeans, precluster, hs, parametric, correlated, factors, hb, npmle or blp.",
        "Methods",
    ) = None
    covariance: option(str, "Standard errors: consumer (the default), hessian or outer-product.", "Methods") = None
    bootstrap: option(
        int, "Standard errors from this many bootstrap fits instead. For blp, those of scenarios.", "Methods"
    ) = None
    scheduler: option(str, "Address of a Dask scheduler for those fits.", "Methods") = None
    elasticities: option(str, "Also give the whole panel's elasticities to this attribute.", "Output") = None
    group: option(str, "Product column, such as the brand, by which those pool the products.", "Output") = None
    horizon: option(str, HORIZON_HELP, "Output") = None
    wtp: option(bool, "Also give the distribution of willingness to pay.", "Output", "--wtp") = None
    check: option(bool, "Also set the data beside simulations of the fit.", "Output", "--check") = None
    verbose: option(bool, "Print every estimate, note and setting.", "Output", "--verbose") = None
    save: option(Path, "File for the whole fit, such as fit.zip, which hetero.load opens.", "Output") = None


@command(FitOptions, DATA_ARGUMENT)
def fit(source: str | None, options: FitOptions) -> None:
    """Fit one method to a panel, or BLP to market shares.

    Example: hetero fit data.csv --consumer id --occasion chid --product alt --choice choice
    --utility "pf + cl + loc" --random "pf + cl" --method hs --set hs.types=3
    """
    from hetero.comparison.bootstrap import bootstrap
    from hetero.files.writing import atomically, prepare_file, prepare_folder
    from hetero.progress import showing_progress, task
    from hetero.report import records, text
    from hetero.report.folder import RESULT_FILES, write_results
    from hetero.results.fit import COVARIANCES
    from hetero.runs.learner import Learner

    if options.covariance is not None and options.bootstrap is not None:
        raise ModelError("Give --covariance or --bootstrap, not both.")
    if options.scheduler is not None and options.bootstrap is None:
        raise ModelError("--scheduler runs the fits of --bootstrap. Add that, or leave it out.")
    if options.covariance not in (None, *COVARIANCES):
        raise ModelError(
            f"There is no covariance '{options.covariance}'. {suggestion(options.covariance, COVARIANCES)}"
        )
    stated_horizon(options.horizon)
    label = options.method or ("blp" if options.layout in SHARE_LAYOUTS else "logit")
    estimator = load_methods([label], options, options.seed)[label]
    if isinstance(estimator, Learner):
        raise ModelError(f"Method '{estimator.name}' only predicts. Use it in hetero compare, as a yardstick.")
    _require_other_errors(estimator, options)
    model, panel, origin = load_data(source, options)
    spare_inputs(source, options, [options.save, *(options.out / name for name in RESULT_FILES if options.out)])
    if options.out is not None:
        prepare_folder(options.out, RESULT_FILES, bool(options.overwrite))
    if options.save is not None:
        prepare_file(options.save, bool(options.overwrite))
    with showing_progress(), task(f"{label}: fitting"):
        result = estimator.fit(model, panel)
    if options.covariance is not None:
        result = result.with_covariance(options.covariance)
    if options.bootstrap is not None:
        result = bootstrap(result, replications=options.bootstrap, seed=options.seed or 0, scheduler=options.scheduler)
    tables, parts = _answers(result, options)
    heading = text.heading(origin, model, panel)

    def as_text(verbose: bool) -> str:
        return text.with_heading(heading, "\n\n".join([result.summary(verbose=verbose), *parts]))

    shown = as_text(bool(options.verbose))
    summary = as_text(verbose=True)
    if options.json:
        record = records.fit_record(result) | records.table_records(tables)
        if "elasticities" in tables:
            record |= horizon_record({label: result}, options.horizon)
        shown = records.as_json(record)
    show(shown)
    try:
        if options.out is not None:
            with replacing_results(options.out, RESULT_FILES, options.overwrite) as folder:
                write_results(folder, summary, {label: result}, tables)
            say(f"Results are in {options.out}")
    except (DataError, OSError) as error:
        say(f"Error: {error}")  # here, since an error in saving would hide it
        raise typer.Exit(1) from None
    finally:  # a failure of one output must not cost the other
        if options.save is not None:
            with atomically(options.save, bool(options.overwrite)) as scratch:
                result.save(scratch)


def _require_other_errors(estimator: Any, options: FitOptions) -> None:
    """Before the fit, which a later refusal would cost."""
    if options.bootstrap is not None and estimator._info.errors == "posterior":
        raise ModelError(
            f"The errors of '{estimator.name}' are the posterior's. Leave out --bootstrap, or use 'parametric'."
        )
    if options.covariance is not None and estimator._info.errors != "clustered":
        raise ModelError(f"Method '{estimator.name}' has one kind of standard errors. Leave out --covariance.")
    if options.covariance not in (None, "consumer") and getattr(estimator, "jackknife", False):
        raise ModelError("The jackknife has one kind of standard errors. Leave out --covariance.")


def _answers(result: "Fit", options: FitOptions) -> tuple[dict[str, "pd.DataFrame"], list[str]]:
    """The tables that were asked for, and their text. One that cannot be had must not cost the fit."""
    tables = {}
    parts = []
    for name, is_asked, answer in (
        ("elasticities", options.elasticities is not None, _elasticities),
        ("willingness_to_pay", options.wtp, _willingness),
        ("check", options.check, _check),
    ):
        if is_asked:
            try:
                tables[name], text = answer(result, options)
                parts.append(text)
            except (DataError, ModelError) as error:
                say(f"Warning: {error}")
    return tables, parts


def _elasticities(result: "Fit", options: FitOptions) -> tuple["pd.DataFrame", str]:
    from hetero.files.text_tables import aligned, with_error
    from hetero.model.model import habit_columns

    horizon = stated_horizon(options.horizon)
    table = result.elasticities(options.elasticities, group=options.group or "product", intervals=True, horizon=horizon)
    rows = [["", *map(str, table.index.unique(0))]]
    for label, row in table[["estimate", "std_error"]].groupby(level=0, sort=False):
        rows.append([str(label), *(with_error(value, error, 3) for value, error in row.to_numpy())])
    title = f"Elasticity of each row's demand to each column's {options.elasticities}"
    if habit_columns(result.model):
        title += f", in the {horizon} run"
    if result._selected is not None:
        title += ", with the default standard errors"
    return table, f"{title}\n\n{aligned(rows)}"


def _willingness(result: "Fit", _: FitOptions) -> tuple["pd.DataFrame", str]:
    from hetero.files.text_tables import aligned, amount

    table = result.willingness_to_pay("distribution")
    shown = table.dropna(axis=1, how="all")
    rows = [[str(term), *(amount(value, ".4g") for value in row)] for term, row in shown.iterrows()]
    return table, f"Willingness to pay, among consumers\n\n{aligned([['', *shown], *rows])}"


def _check(result: "Fit", _: FitOptions) -> tuple["pd.DataFrame", str]:
    from hetero.files.text_tables import aligned
    from hetero.report.text import check_rows

    table = result.check()
    return table, f"The data beside simulations of the fit\n\n{aligned(check_rows(table))}"
