"""The test of ACF against Abito: whether ACF's innovations are unrelated to Abito's instruments.

They are if ACF's model holds. A firm effect stays in them, and past changes in productivity then predict them.
Comparing the two estimates instead would inherit Abito's weak instruments and false roots.
"""

from typing import Any

import numpy as np
from scipy.special import fdtrc

from hetero.arrays import Array
from hetero.production.abito import Abito
from hetero.production.algebra import monomials, solved, whitened
from hetero.production.bootstrap import Resampling
from hetero.production.columns import Industry
from hetero.production.industry import Estimate, is_weak
from hetero.production.methods import Tuning
from hetero.production.proxy import directions
from hetero.production.sample import FirmYears

_SPARE_DRAWS = 5


def _moments(sample: FirmYears, tuning: Tuning, point: Array) -> Array:
    method = Abito(sample, tuning)
    weights = directions(point)
    now, before = weights @ method.lag(0), weights @ method.lag(1)
    powers = monomials(whitened(before[None])[0], tuning.markov_degree)
    innovation = now - solved(powers @ powers.T, powers @ now) @ powers
    return method.changes() @ innovation / len(innovation)


def wald_test(acf: Estimate, industry: Industry, tuning: Tuning, resampling: Resampling) -> dict[str, Any] | None:
    """ACF's own draws give the moments' covariance, which so includes its error. None if they are too few."""
    sample = industry.sample
    moments = _moments(sample, tuning, acf.point * industry.scale)
    if (degrees := min(len(acf.draws), acf.n_firms) - 1) < len(moments) + _SPARE_DRAWS:
        return None
    draws = [
        _moments(sample.of_firms(resampling.firms(acf.number, draw, acf.n_firms)), tuning, point * industry.scale)
        for draw, point in enumerate(acf.draws)
    ]
    weighted, _, rank, _ = np.linalg.lstsq(np.cov(draws, rowvar=False), moments, rcond=1e-12)
    statistic = moments @ weighted
    # Hotelling's distribution allows for the noise in that covariance.
    p_value = fdtrc(rank, degrees - rank + 1, statistic * (degrees - rank + 1) / (degrees * rank))
    return {"statistic": statistic, "degrees": rank, "p_value": p_value, "weak": is_weak(acf)}
