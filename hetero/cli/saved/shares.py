# mypy: disable-error-code="valid-type"
"""`hetero shares`."""

from dataclasses import dataclass
from pathlib import Path

from hetero.cli.data_files import FileOptions, read_file
from hetero.cli.fitted_levels import fitted_levels
from hetero.cli.options import HORIZON_HELP, command, option, spare_inputs, stated_horizon
from hetero.cli.output import say, show
from hetero.cli.predict import saved_fit
from hetero.cli.scenarios import horizon_record
from hetero.errors import DataError, ModelError, setting


@dataclass(frozen=True, kw_only=True)
class SharesOptions(FileOptions):
    fit: option(Path, "The file that hetero fit --save wrote.", "Model") = None
    product: option(str, "Column of the products' names. Default: product, or else their row numbers.", "Data") = None
    by: option(str, "Consumer column whose segments get shares of their own.", "Data") = None
    horizon: option(str, HORIZON_HELP, "Model") = None
    write: option(Path, "CSV file for the shares.", "Output") = None
    overwrite: option(bool, "Replace that file.", "Output", "--overwrite") = None
    set: None = None


@command(SharesOptions, "A table with one row for each product, and a column for each attribute.")
def shares(source: str | None, options: SharesOptions) -> None:
    """Give the share that each of some products would get, by a saved fit.

    Example: hetero shares products.csv --fit fit.zip --by region
    """
    from hetero.files.column_names import with_names
    from hetero.files.columns import require_columns
    from hetero.files.text_tables import aligned, figure
    from hetero.files.writing import prepare_file
    from hetero.model.model import habit_columns
    from hetero.report import records
    from hetero.report.folder import write_csv
    from hetero.results.marks import bias_footnotes, bias_mark, status_of

    if options.fit is None or source is None:
        raise ModelError("Name a table of products and a saved fit, as in: hetero shares products.csv --fit fit.zip")
    fit = saved_fit(options.fit)
    spare_inputs(source, options, [options.write])
    if options.write is not None:
        prepare_file(options.write, bool(options.overwrite))
    name = options.product or "product"
    products = with_names(read_file(Path(source), options, fitted_levels(fit, name)), name)
    require_columns(products, "products", options.product)
    if name not in products and "product" in (*fit._tastes.encoding.categories, *habit_columns(fit.model)):
        raise DataError(f"The model tells products apart, so give the column of their names with {setting('product')}.")
    if name in products:
        products = products.set_index(name, drop=False).drop(columns="product", errors="ignore")
    else:
        products = products.set_axis(range(1, len(products) + 1))
    table = fit.shares(products, by=options.by, intervals=True, horizon=stated_horizon(options.horizon))
    horizon = horizon_record({fit.method: fit}, options.horizon)
    status = horizon | status_of(fit)
    if options.write is not None:
        write_csv(options.write, table.assign(**status), with_digits=True, overwrite=bool(options.overwrite))
        say(f"The shares are in {options.write}")
    if options.json:
        show(records.as_json(records.table_records({"shares": table}) | status))
        return
    name = f"{horizon['horizon']}-run share" if horizon else "share"
    rows = [["" if fit.converged else "NOT CONVERGED", name + bias_mark(fit), "std. error", "95% from", "to"]]
    for segment, segment_table in table.groupby("segment", sort=False) if options.by else [(None, table)]:
        if segment is not None:
            rows.append([str(segment)])
        labels = segment_table.index.get_level_values("product")
        rows += [
            [str(label), *(figure(value, ".1%") for value in row)]
            for label, row in zip(labels, segment_table.to_numpy(), strict=True)
        ]
    show("\n\n".join([aligned(rows), *bias_footnotes([fit])]))
