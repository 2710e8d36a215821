"""A user's weighting matrix and covariance of micro moments, in the terms of a `Criterion`."""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from hetero.arrays import Array
from hetero.blp.moments.surveys import Moment
from hetero.blp.setting import Setting
from hetero.errors import ModelError


def _definite(option: str, value: Any, size: int, rows: str) -> Array:
    try:
        matrix = np.atleast_2d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise ModelError(f"{option} must be {size} by {size} finite numbers, with a row for {rows}.")
    scale = np.sqrt(np.abs(np.diag(matrix))).clip(1e-300)
    scaled = matrix / scale / scale[:, None]
    if not np.allclose(scaled, scaled.T, atol=1e-6) or np.linalg.eigvalsh(scaled)[0] <= 0:
        raise ModelError(f"{option} must be symmetric and positive definite. Check it, or remove a redundant moment.")
    return (matrix + matrix.T) / 2


def _as_listed(option: str, setting: Setting) -> Array:
    """(moments, moments) from the blocks' order, survey by survey, to that of the user's list."""
    if not all(isinstance(moment, Moment) for moment in setting.moments):
        raise ModelError(f"{option} does not cover penetration data. Remove one of the two.")
    by_survey = [setting.moments.index(moment) for moments in setting.surveys.values() for moment in moments]
    return np.eye(len(by_survey))[:, by_survey]


def micro_covariance(value: Any, setting: Setting) -> Array:
    if not setting.moments:
        raise ModelError("micro_covariance is that of micro moments, and there are none. List them in moments.")
    order = _as_listed("micro_covariance", setting)
    return order.T @ _definite("micro_covariance", value, len(order), "each of the moments, as they are listed") @ order


def stated_root(value: Any, setting: Setting, sides: list[tuple[Array, Array]]) -> Array:
    """Each side has its instruments and their basis. The objective is N g'Wg, where g has the means over N rows of
    instruments times shocks, and then the micro moments' observed less their predicted values."""
    count = len(sides[0][0])
    averages = [instruments.T @ basis / count for instruments, basis in sides]
    if setting.moments:
        averages.append(-_as_listed("weighting", setting))
    to_means = block_diag(*averages)
    rows = "each excluded instrument and exogenous term of demand, then the same of costs, then each micro moment"
    return np.sqrt(count) * np.linalg.cholesky(_definite("weighting", value, len(to_means), rows)).T @ to_means
