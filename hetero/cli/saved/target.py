# mypy: disable-error-code="valid-type"
"""`hetero target`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from hetero.cli.options import as_items, as_number, as_pairs, command, option
from hetero.cli.saved.answer import FIT_ARGUMENT, AnswerOptions, give, opened
from hetero.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd

_PANEL = "Discounts"
_POLICIES = {"": "one for each consumer", "demographic_": "by demographics", "blanket_": "one for all"}


@dataclass(frozen=True, kw_only=True)
class TargetOptions(AnswerOptions):
    promote: option(str, "The products, with commas between, or a level, as in brand=A.", _PANEL) = None
    discounts: option(str, "The amounts to choose among, as in 0.25,0.5.", _PANEL) = None
    margin: option(float, "What one unit earns without a discount.", _PANEL) = None
    demographics: option(str, "Formula of consumer columns, for a rule to compare with.", _PANEL) = None


@command(TargetOptions, FIT_ARGUMENT)
def target(source: str | None, options: TargetOptions) -> None:
    """Choose a discount for each consumer by a saved fit, beside the best one for all and one by demographics.

    Example: hetero target fit.zip --promote heinz --discounts 0.25,0.5 --margin 1.2 --write coupons.csv
    """
    from hetero.files.text_tables import decimals_for
    from hetero.results.answers.targeting import FORECAST

    if None in (options.promote, options.discounts, options.margin):
        raise ModelError("Give all three of, for example: --promote heinz --discounts 0.25,0.5 --margin 1.2")
    fit = opened(source, options)
    is_level = "=" in options.promote
    product = as_pairs("promote", options.promote, "brand=A") if is_level else as_items(options.promote)
    discounts = list(map(as_number, as_items(options.discounts)))
    table = fit.target(product, discounts, options.margin, demographics=options.demographics)

    policies = _policies(table)
    decimals = decimals_for(policies["gain"].to_numpy())
    rows = [["Discount", "gain per occasion", "consumers who get one", "its mean"]]
    for name, (gain, reach, mean) in policies.iterrows():
        rows.append([str(name), f"{gain:z.{decimals}f}", f"{reach:.0%}", f"{mean:.3g}" if reach else "-"])
    remark = f"The gains are {FORECAST}, which flatters the discounts that it chose. Only a trial can confirm them."
    give(fit, options, {"discounts": table, "policies": policies}, rows, remark, more={"gains": FORECAST})


def _policies(table: "pd.DataFrame") -> "pd.DataFrame":
    import numpy as np
    import pandas as pd

    found = {}
    for prefix, name in _POLICIES.items():
        if (discounts := table.get(f"{prefix}discount")) is not None:
            gain = np.average(table[f"{prefix}gain"], weights=table["weight"] * table["occasions"])
            reach = np.average(discounts > 0, weights=table["weight"])
            mean = np.average(discounts, weights=table["weight"]) / reach if reach else np.nan
            found[name] = {"gain": gain, "reach": reach, "mean_discount": mean}
    return pd.DataFrame.from_dict(found, orient="index").rename_axis("policy")
