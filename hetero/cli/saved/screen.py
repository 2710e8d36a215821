# mypy: disable-error-code="valid-type"
"""`hetero screen`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from hetero.cli.options import HORIZON_HELP, as_items, command, option, stated_horizon
from hetero.cli.saved.answer import FIT_ARGUMENT, AnswerOptions, give, opened
from hetero.cli.scenarios import horizon_record
from hetero.errors import ModelError, listing

if TYPE_CHECKING:
    import pandas as pd

    from hetero.files.text_tables import TextRows

_PANEL = "Screens"
_ENDS = ("", "_std_error", "_lower", "_upper")
# By column: its heading, and the format of its figures.
_FIGURES = {
    "guppi": ("Upward pricing pressure, as a share of the price", "z.1%"),
    "upp": ("Upward pricing pressure, in money", "z.3g"),
    "savings": ("Compensating savings, as a share of the cost", "z.1%"),
    "amount": ("Compensating savings, in money", "z.3g"),
    "percent": ("Hypothetical monopolist, in percent", "z.2f"),
}


@dataclass(frozen=True, kw_only=True)
class ScreenOptions(AnswerOptions):
    merge: option(str, "Firms that merge, with commas between.", _PANEL) = None
    monopolist: option(str, "The products of a candidate market, with commas between.", _PANEL) = None
    rise: option(float, "Of their prices, in percent. Default: 5.", _PANEL) = None
    market: option(str, "A market's id. Default: the one with the most products.", _PANEL) = None
    firm: option(str, "Product column of firm ids. Default: firm.", _PANEL) = None
    costs: option(str, "Product column of marginal costs. Default: inferred from the prices.", _PANEL) = None
    horizon: option(str, HORIZON_HELP, _PANEL) = None


@command(ScreenOptions, FIT_ARGUMENT)
def screen(source: str | None, options: ScreenOptions) -> None:
    """Screen a merger by a saved fit: pricing pressure, compensating savings, and the hypothetical monopolist test.

    Example: hetero screen fit.zip --market 17 --merge A,B --monopolist a1,a2,b1
    """
    import pandas as pd

    from hetero.comparison.counterfactuals import chosen_market

    if options.merge is None and options.monopolist is None:
        raise ModelError("Name the firms that merge with --merge A,B, or a market's products with --monopolist a,b.")
    if options.rise is not None and options.monopolist is None:
        raise ModelError("--rise belongs to --monopolist. Add that, or leave it out.")
    fit = opened(source, options)
    label = fit._tables.markets[chosen_market(fit._tables, None)] if options.market is None else options.market
    market = fit.market(
        label, firm=options.firm or "firm", costs=options.costs, horizon=stated_horizon(options.horizon)
    )
    horizon = horizon_record({fit.method: fit}, options.horizon)
    remarks = [f"In market {listing([label])}{''.join(f', in the {run} run' for run in horizon.values())}."]
    tables = []
    if options.merge is not None:
        tables.append(market.upward_pricing_pressure(as_items(options.merge), intervals=True))
        tables.append(market.compensating_savings(as_items(options.merge)))
    if options.monopolist is not None:
        rise = 5.0 if options.rise is None else options.rise
        tables.append(market.monopolist_test(as_items(options.monopolist), rise=rise))
        pays = "would" if tables[-1].at["change in profit", "percent"] > 0 else "would not"
        remarks.append(f"At the estimates, a rise of {rise:g}% in all its prices {pays} pay the monopolist.")

    parts = {
        name: table.reindex(columns=[name + end for end in _ENDS])
        for table in tables
        for name in _FIGURES
        if name in table
    }
    columns = ["estimate", "std_error", "lower", "upper"]
    together = pd.concat({name: part.set_axis(columns, axis=1) for name, part in parts.items()}, names=["screen", "of"])
    give(fit, options, {"screens": together}, _rows(together), " ".join(remarks), more=horizon)


def _rows(table: "pd.DataFrame") -> "TextRows":
    from hetero.files.text_tables import figure

    rows = [["", "estimate", "std. error", "95% from", "to"]]
    for name, part in table.groupby("screen", sort=False):
        heading, form = _FIGURES[str(name)]
        rows.append([heading])
        rows += [[str(label), *(figure(value, form) for value in row)] for (_, label), row in part.iterrows()]
    return rows
