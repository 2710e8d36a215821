"""What was on offer in each market: only what sold, what its store carried, or what the user's table lists.

Offers are tables of `week`, `store`, `product` and `price`.
"""

import numpy as np
import pandas as pd

from hetero.data.layouts.sample_flow import Remarks, are_many
from hetero.data.layouts.shelf_checks import table_doubts
from hetero.data.layouts.unseen_prices import fill_prices
from hetero.data.layouts.weeks import MARKET, OFFER
from hetero.errors import DataError, setting

_MANY_GUESSED = 0.15  # of the shelf's prices


def carried(sold: pd.DataFrame, choices: pd.DataFrame) -> pd.DataFrame:
    """A store carries what it ever sold, from the first week in which any store sold that product to the last.

    There is a row for each market that had `shoppers`, with the columns of `sold` where the product did.
    """
    markets = choices.groupby(MARKET)["consumer"].nunique().rename("shoppers").reset_index()
    lives = sold.groupby("product")["week"].agg(["min", "max"]).reset_index()
    shelf = sold[["store", "product"]].drop_duplicates().merge(lives, on="product").merge(markets, on="store")
    shelf = shelf[shelf["week"].between(shelf["min"], shelf["max"])]
    return shelf[[*OFFER, "shoppers"]].merge(sold, how="left", on=OFFER)


def doubts_of_unsold(records: pd.DataFrame, choices: pd.DataFrame) -> list[str]:
    """Before any pooling, since a pool's price is that of the members that sold."""
    sold = records.groupby(OFFER, as_index=False)["count"].sum()
    unsold = carried(sold, choices)["count"].isna()
    if not are_many(unsold):
        return []
    return [
        f"Between its first sale and its last, a product finds no buyer in {unsold.mean():.0%} of the markets, and "
        "there it counts as not on offer. That pulls the price coefficient toward zero. Set "
        f"{setting('shelf', 'carried')} or give a table of prices, or set {setting('shelf', 'sold')} to keep Ma's rule."
    ]


def by_rule(sold: pd.DataFrame, choices: pd.DataFrame, seed: int, remarks: Remarks) -> tuple[pd.DataFrame, float]:
    """The offers, and the share of their prices that are guesses."""
    buyers = choices.groupby(OFFER, sort=False)["consumer"].nunique().rename("buyers").reset_index()
    shelf = carried(sold, choices).merge(buyers, how="left", on=OFFER).fillna({"buyers": 0})
    filled = fill_prices(shelf, seed)
    n_filled = len(shelf) - len(sold)
    n_drawn = filled.is_drawn.sum()
    note = (
        "A store is taken to carry what it ever sold, between that product's first and last sale anywhere. That fills "
        f"in {n_filled:,} of the {len(shelf):,} offers ({n_filled / len(shelf):.0%})."
    )
    if n_filled > n_drawn:
        note += (
            f" Stores' prices move together (correlation {filled.correlation:.2f}), so {n_filled - n_drawn:,} have "
            "that week's price at other stores."
        )
    if n_drawn:
        note += (
            f" {n_drawn:,} have a price drawn from the product's nearest ones, weighted by their odds of finding no "
            f"buyer at an elasticity of {filled.elasticity:.2f} (standard error {filled.std_error:.2f})."
        )
    remarks.notes.append(note)
    # Another store's price is a guess as far as stores differ. A product that seldom sells matters little to a fit.
    guesses = np.where(filled.is_drawn, 1.0, shelf["price"].isna() * (1 - filled.correlation))
    guessed = np.average(guesses, weights=shelf.groupby("product")["buyers"].transform("mean"))
    remarks.doubts.extend(doubts_of_guesses(guessed))
    return shelf[OFFER].assign(price=filled.prices), float(guessed)


def doubts_of_guesses(guessed: float) -> list[str]:
    if guessed < _MANY_GUESSED:
        return []
    return [
        f"About {guessed:.0%} of the shelf's prices, weighted by the products' sales, are guesses: see the panel's "
        "notes. A fit takes them as known, so the price coefficient's interval is too narrow. Use more households if "
        f"you can, or give {setting('shelf')} a table of prices."
    ]


def from_table(sold: pd.DataFrame, choices: pd.DataFrame, rows: pd.DataFrame, remarks: Remarks) -> pd.DataFrame:
    """The table's price holds even where another was paid, since others could not have had that buyer's coupon."""
    rows = rows[rows["product"].isin(sold["product"])].merge(choices[MARKET].drop_duplicates(), on=MARKET)
    if rows.empty:
        raise DataError(
            "No row of the shelf table is of a product and market of the purchases. Check its ids and dates."
        )
    listed = rows.groupby(OFFER, as_index=False)["price"].mean()
    offers = listed.merge(sold, how="outer", on=OFFER, suffixes=("", "_paid"))
    n_filled = len(offers) - len(sold)
    remarks.notes.append(
        f"Of the shelf table, {len(rows):,} rows are of a market with shoppers and a product that somebody bought. "
        f"They fill in {n_filled:,} of the {len(offers):,} offers ({n_filled / len(offers):.0%})."
    )
    remarks.doubts.extend(table_doubts(rows, listed, sold))
    return offers[OFFER].assign(price=offers["price"].fillna(offers["price_paid"]))


def pooled(offers: pd.DataFrame, records: pd.DataFrame, ids: pd.Series) -> pd.DataFrame:
    """Under the products' `ids`. A pool's price is an index, so that it does not move with who is on the shelf.

    It is the pool's mean price, times the mean of its members' prices relative to their own. Means are by volume sold.
    """
    if ids.is_unique:
        return offers.assign(product=offers["product"].map(ids))
    sales = records.groupby("product")[["spend", "volume"]].sum()
    member = sales.loc[offers["product"]].set_axis(offers.index)
    costs = offers.assign(
        product=offers["product"].map(ids), now=offers["price"] * member["volume"], usual=member["spend"]
    )
    sums = costs.groupby(OFFER, as_index=False)[["now", "usual"]].sum()
    pools = sales.groupby(ids).sum()
    mean_prices = sums["product"].map(pools["spend"] / pools["volume"])
    return sums[OFFER].assign(price=mean_prices * sums["now"] / sums["usual"])
