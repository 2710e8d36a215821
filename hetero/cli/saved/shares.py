# mypy: disable-error-code="valid-type"
"""`hetero shares`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from hetero.cli.data_files import FileOptions, read_file
from hetero.cli.fitted_levels import fitted_levels
from hetero.cli.options import HORIZON_HELP, as_items, as_number, as_pairs, command, option, stated_horizon
from hetero.cli.output import say
from hetero.cli.saved.answer import AnswerOptions, give, prepare_output, saved_fit
from hetero.cli.scenarios import horizon_record
from hetero.errors import DataError, ModelError, setting

if TYPE_CHECKING:
    import pandas as pd

    from hetero import Fit
    from hetero.files.text_tables import TextRows

_CURVE = "Price curve"


@dataclass(frozen=True, kw_only=True)
class SharesOptions(FileOptions, AnswerOptions):
    product: option(str, "Column of the products' names. Default: product, or else their row numbers.", "Data") = None
    by: option(str, "Consumer column whose segments get shares of their own. A simulator takes several.", "Data") = None
    horizon: option(str, HORIZON_HELP, "Model") = None
    curve: option(str, "In place of the shares, this product's share and profit at many prices.", _CURVE) = None
    cost: option(str, "Its marginal cost, or those of all a firm's products, as in a=1,b=2. Default: 0.", _CURVE) = None
    prices: option(str, "Those to try, with commas between. Default: the fitted data's range.", _CURVE) = None
    simulator: option(Path, "In place of the shares, write a what-if page, such as what-if.html.", "Output") = None
    title: option(str, "That page's heading.", "Output") = None


@command(SharesOptions, "A table with one row for each product, and a column for each attribute.")
def shares(source: str | None, options: SharesOptions) -> None:
    """Give the share that each of some products would get, a price curve, or a what-if page, by a saved fit.

    Example: hetero shares products.csv --fit fit.zip --by region
    """
    if options.fit is None or source is None:
        raise ModelError("Name a table of products and a saved fit, as in: hetero shares products.csv --fit fit.zip")
    _refuse_idle_options(options)
    fit = saved_fit(options.fit)
    prepare_output(source, options, options.write or options.simulator)
    products = _products(Path(source), options, fit)
    if options.simulator is not None:
        by = None if options.by is None else as_items(options.by)
        title = {} if options.title is None else {"title": options.title}
        fit.simulator(products, options.simulator, by=by, overwrite=bool(options.overwrite), **title)
        say(f"The simulator is {options.simulator.resolve()}")
        return
    horizon = horizon_record({fit.method: fit}, options.horizon)
    run = f"{horizon['horizon']}-run " if horizon else ""
    if options.curve is None:
        table = fit.shares(products, by=options.by, intervals=True, horizon=stated_horizon(options.horizon))
        give(fit, options, {"shares": table}, _share_rows(table, f"{run}share"), more=horizon)
        return
    costs = as_pairs("cost", options.cost, "a=1,b=2") if "=" in (options.cost or "") else options.cost or 0.0
    table = fit.price_curve(
        products,
        options.curve,
        costs={name: as_number(cost) for name, cost in costs.items()} if isinstance(costs, dict) else as_number(costs),
        prices=None if options.prices is None else list(map(as_number, as_items(options.prices))),
        horizon=stated_horizon(options.horizon),
    )
    give(fit, options, {"price_curve": table}, _curve_rows(table, run), _best_price(table), more=horizon)


def _refuse_idle_options(options: SharesOptions) -> None:
    for name, needed in (("cost", "curve"), ("prices", "curve"), ("title", "simulator")):
        if getattr(options, name) is not None and getattr(options, needed) is None:
            raise ModelError(f"{setting(name)} belongs to {setting(needed)}. Add that, or leave it out.")
    for name, other in (("curve", "by"), *(("simulator", other) for other in ("curve", "write", "json"))):
        if getattr(options, name) is not None and getattr(options, other):
            raise ModelError(f"Give {setting(name)} or {setting(other)}, not both.")


def _products(path: Path, options: SharesOptions, fit: "Fit") -> "pd.DataFrame":
    from hetero.files.column_names import with_names
    from hetero.files.columns import require_columns
    from hetero.model.model import habit_columns

    name = options.product or "product"
    products = with_names(read_file(path, options, fitted_levels(fit, name)), name)
    require_columns(products, "products", options.product)
    if name in products:
        return products.set_index(name, drop=False).drop(columns="product", errors="ignore")
    if "product" in (*fit._tastes.encoding.categories, *habit_columns(fit.model)):
        raise DataError(f"The model tells products apart, so give the column of their names with {setting('product')}.")
    return products.set_axis(range(1, len(products) + 1))


def _share_rows(table: "pd.DataFrame", name: str) -> "TextRows":
    from hetero.files.text_tables import figure

    rows = [["", name, "std. error", "95% from", "to"]]
    for segment, part in table.groupby("segment", sort=False) if table.index.nlevels > 1 else [(None, table)]:
        if segment is not None:
            rows.append([str(segment)])
        for label, row in zip(part.index.get_level_values("product"), part.to_numpy(), strict=True):
            rows.append([str(label), *(figure(value, ".1%") for value in row)])
    return rows


def _curve_rows(table: "pd.DataFrame", run: str) -> "TextRows":
    from hetero.files.text_tables import decimals_for, figure

    money = f"z.{decimals_for(table['profit'].to_numpy())}f"
    rows = [["price", f"{run}share", "95% from", "to", "profit per choice", "95% from", "to"]]
    ends = ("", "_lower", "_upper")
    for price, row in table.iterrows():
        shares = [figure(row.get(f"share{end}", float("nan")), ".1%") for end in ends]
        profits = [figure(row.get(f"profit{end}", float("nan")), money) for end in ends]
        rows.append([f"{price:.4g}", *shares, *profits])
    return rows


def _best_price(table: "pd.DataFrame") -> str:
    best = table[table["is_best"]].iloc[0]
    interval = f" (95% from {best['best_lower']:.4g} to {best['best_upper']:.4g})" if "best_lower" in best else ""
    return f"The most profitable price is {best.name:.4g}{interval}, if no other price responds."
