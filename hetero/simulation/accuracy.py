"""Bias, spread and mean squared error over replications, each with its Monte Carlo standard error.

Errors of different consumers in one replication are not independent, so standard errors cluster by replication.
"""

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.inference.influence import clustered_errors
from hetero.simulation.replication import DISCOUNT_GAIN, ORACLE, PROBABILITY_ERROR

STATISTICS = ("mean_bias", "median_bias", "sd", "mse", "coverage")
COLUMNS = [name for statistic in STATISTICS for name in (statistic, f"{statistic}_se")]
_TRIMMED_SHARE = 0.05  # at each end


def accuracy_table(rows: pd.DataFrame) -> pd.DataFrame:
    """By quantity and method, from the replications in which the method converged."""
    summaries: dict[tuple[str, object], dict[str, float]] = {}
    for method, converged in rows[rows["converged"]].groupby("method", sort=False):
        found = _taste_accuracy(converged.dropna(subset="taste_errors")) | _prediction_accuracy(converged)
        summaries |= {(quantity, method): row for quantity, row in found.items()}
    measured = dict.fromkeys(quantity for quantity, _ in summaries)
    quantities = sorted(measured, key=lambda quantity: quantity == "probabilities")  # which come last
    index = pd.MultiIndex.from_product([quantities, rows["method"].unique()], names=["quantity", "method"])
    table = pd.DataFrame([summaries.get(key, {"replications": 0}) for key in index], index)
    return table.reindex(columns=[*COLUMNS, "replications"])


def discount_table(rows: pd.DataFrame) -> pd.DataFrame:
    """A method's share is of the oracle's gain in the same replications."""
    found = {}
    measured = rows.dropna(subset=DISCOUNT_GAIN) if DISCOUNT_GAIN in rows else rows.assign(**{DISCOUNT_GAIN: 0.0})[:0]
    oracle = measured[measured["method"] == ORACLE].set_index("replication")[DISCOUNT_GAIN]
    for method, of_method in measured.groupby("method", sort=False):
        gains = of_method[[DISCOUNT_GAIN]].to_numpy()
        best = oracle[of_method["replication"]].to_numpy()[:, None]
        found[method] = {"gain": gains.mean(), "gain_se": _standard_error(gains), "replications": len(gains)}
        if best.mean() > 0:
            share = gains.mean() / best.mean()
            found[method] |= {"share": share, "share_se": _standard_error(gains - share * best) / best.mean()}
    columns = ["gain", "gain_se", "share", "share_se", "replications"]
    return pd.DataFrame(list(found.values()), pd.Index(list(found), name="method"), columns)


def _taste_accuracy(rows: pd.DataFrame) -> dict[str, dict[str, float]]:
    """By quantity, of one method. One that only predicts has no rows."""
    if rows.empty:
        return {}
    found = {}
    for name in ("price", "habit"):
        if f"{name}_error" in rows and rows[f"{name}_error"].notna().all():
            found[name] = accuracy(rows[[f"{name}_error"]].to_numpy(dtype=float)) | _coverage(rows[f"{name}_covered"])
    found["first taste"] = accuracy(np.stack(rows["taste_errors"]))
    mean_errors = rows[["mean_taste_error"]].to_numpy(dtype=float)
    found["mean first taste"] = accuracy(mean_errors) | _coverage(rows["mean_taste_covered"])
    if rows["welfare_errors"].notna().any():
        gains = np.stack(rows["welfare_errors"].dropna())
        found["welfare, trimmed"] = accuracy(gains, _TRIMMED_SHARE)
        found["welfare"] = accuracy(gains)
        found["mean welfare"] = accuracy(gains.mean(axis=1, keepdims=True))
    return found


def _prediction_accuracy(rows: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Only an MSE, because the errors of an occasion's probabilities sum to zero."""
    if PROBABILITY_ERROR not in rows or rows[PROBABILITY_ERROR].isna().all():
        return {}
    squares = rows[[PROBABILITY_ERROR]].dropna().to_numpy(dtype=float)
    return {"probabilities": {"replications": len(squares), "mse": squares.mean(), "mse_se": _standard_error(squares)}}


def accuracy(errors: Array, trim: float = 0.0) -> dict[str, float]:
    """`errors` is (replications, consumers), pooled. `trim` is the share to cut from each end of the pool."""
    ordered = np.sort(errors, axis=None)
    cut = int(trim * errors.size)
    kept = ordered[cut : errors.size - cut]
    mean = kept.mean()
    sd = kept.std(ddof=min(len(kept) - 1, 1))
    # A trimmed moment has the influence function of the winsorised one, over the share that is kept.
    capped = np.clip(errors, kept[0], kept[-1])
    kept_share = len(kept) / errors.size
    median = np.median(ordered)
    # Woodruff's method: the error of the share below the median, mapped back through the quantiles.
    share_error = _standard_error(errors <= median)
    reach = float(np.clip(2 * share_error, 1e-12, 0.5))
    low, high = np.quantile(ordered, [0.5 - reach, 0.5 + reach])
    return {
        "replications": len(errors),
        "mean_bias": mean,
        "mean_bias_se": _standard_error(capped) / kept_share,
        "median_bias": median,
        "median_bias_se": share_error * (high - low) / (2 * reach) if len(errors) > 1 else np.inf,
        "sd": sd,
        "sd_se": _standard_error((capped - mean) ** 2) / kept_share / (2 * sd or 1.0),
        "mse": np.mean(kept**2),
        "mse_se": _standard_error(capped**2) / kept_share,
    }


def _standard_error(values: Array) -> float:
    """Of the mean of (replications, consumers) values."""
    means = values.mean(axis=1, keepdims=True)
    return float(clustered_errors((means - means.mean()) / len(means), np.ones(len(means)))[0])


def _coverage(covered: pd.Series) -> dict[str, float]:
    known = covered.dropna().to_numpy(dtype=float)
    return {"coverage": known.mean(), "coverage_se": _standard_error(known[:, None])} if len(known) else {}
