"""Simulation designs: the five experiments of Ma (2021), section 1.3, and variations on them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from hetero.arrays import Array
from hetero.errors import ModelError, require_count, suggestion


class Segment(NamedTuple):
    """A share of consumers with normal tastes; a zero covariance makes it a single type."""

    share: float
    mean: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Experiment:
    segments: tuple[Segment, ...]
    consumers: int = 1000
    markets: int = 50
    products: int = 5
    dimensions: int = 2
    price_coefficient: float = -2.0

    def __post_init__(self) -> None:
        for option in ("consumers", "markets", "products", "dimensions"):
            require_count(option, getattr(self, option))
        if not isinstance(self.price_coefficient, int | float) or not -np.inf < self.price_coefficient < 0:
            raise ModelError(f"price_coefficient must be negative for prices to exist, not {self.price_coefficient!r}.")

    @property
    def attributes(self) -> list[str]:
        return [f"x{number}" for number in range(1, self.dimensions + 1)]

    @property
    def uniforms_per_consumer(self) -> int:
        width = len(self.segments[0].mean)
        return -(-self.dimensions // width) * (1 + width)

    def tastes_at(self, uniforms: Array) -> Array:
        """(rows, dimensions) by inversion. Dimensions beyond the segments' own are independent copies of them."""
        shares, means, covariances = (np.array(part) for part in zip(*self.segments, strict=True))
        values, vectors = np.linalg.eigh(covariances)
        # The symmetric root is unique, so draws do not depend on the signs that LAPACK gives its eigenvectors.
        roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :]) @ vectors.transpose(0, 2, 1)
        by_copy = uniforms.reshape(len(uniforms), -1, 1 + means.shape[1])
        segment = np.searchsorted(np.cumsum(shares)[:-1], by_copy[:, :, 0])
        tastes = means[segment] + np.einsum("ickl,icl->ick", roots[segment], ndtri(by_copy[:, :, 1:]))
        return tastes.reshape(len(uniforms), -1)[:, : self.dimensions]

    @property
    def mean_first_taste(self) -> float:
        return sum(segment.share * segment.mean[0] for segment in self.segments)


def read_segments(tastes: Sequence[Mapping[str, Any]]) -> tuple[Segment, ...]:
    if isinstance(tastes, Mapping):
        tastes = [tastes]
    if not isinstance(tastes, list | tuple) or not tastes or not all(isinstance(stated, Mapping) for stated in tastes):
        raise ModelError(
            "tastes must be a list of segments, such as [{'share': 1, 'mean': [1, -1], 'covariance': 0.5}]."
        )
    segments = [
        _segment(stated, f"Segment {number} of tastes", 1 / len(tastes)) for number, stated in enumerate(tastes, 1)
    ]
    if len({len(segment.mean) for segment in segments}) > 1:
        raise ModelError("Every segment of tastes must have a mean of the same length.")
    total = sum(segment.share for segment in segments)
    if abs(total - 1) > 1e-6:
        raise ModelError(f"The shares in tastes must sum to 1, not {total:g}.")
    return tuple(segment._replace(share=segment.share / total) for segment in segments)


def _segment(stated: Mapping[str, Any], label: str, default_share: float) -> Segment:
    for key in set(stated) - set(Segment._fields):
        raise ModelError(f"{label} has the unknown key '{key}'. {suggestion(key, Segment._fields)}")
    try:
        share = float(stated.get("share", default_share))
        mean = np.array(stated["mean"], dtype=float, ndmin=1)
        covariance = np.array(stated.get("covariance", 0.0), dtype=float)
        covariance = covariance if covariance.ndim == 2 else np.diag(np.broadcast_to(covariance, mean.shape))
        valid = (
            share > 0
            and np.isfinite(mean).all()
            and covariance.shape == (*mean.shape, *mean.shape)
            and np.allclose(covariance, covariance.T)
            and np.linalg.eigvalsh(covariance)[0] > -1e-12
        )
    except (KeyError, TypeError, ValueError, IndexError):
        valid = False
    if not valid:
        raise ModelError(
            f"{label} needs a list as its mean, a positive share, and as its covariance a variance, a list of "
            "variances, or a symmetric positive semidefinite matrix of the mean's size."
        )
    return Segment(share, tuple(mean.tolist()), tuple(map(tuple, covariance.tolist())))


def _four_types(*shares: float) -> list[dict[str, Any]]:
    means = [(2, 0), (0, 0), (2, -2), (0, -2)]
    return [{"share": share, "mean": mean} for share, mean in zip(shares, means, strict=True)]


_CENTRE = np.array([1.0, -1.0])
_MA_TASTES: dict[int, list[dict[str, Any]]] = {
    1: _four_types(0.2, 0.3, 0.4, 0.1),
    2: _four_types(0.2, 0.31, 0.48, 0.01),
    3: [{"mean": _CENTRE + pair} for pair in product(np.linspace(-5, 5, 10), repeat=2)],
    4: [{"mean": _CENTRE, "covariance": [[0.5, 0.2], [0.2, 0.5]]}],
    5: [
        {"mean": _CENTRE + np.array([-2, 1]), "covariance": [[0.5, 0.2], [0.2, 0.5]]},
        {"mean": _CENTRE + np.array([3, -1]), "covariance": [[2, 0.8], [0.8, 1]]},
        {"mean": _CENTRE + np.array([-1, 0]), "covariance": [[1, 0.1], [0.1, 2]]},
    ],
}
SETTINGS = ("consumers", "markets", "products", "dimensions", "price_coefficient", "tastes")


def make_experiment(number: int | str, settings: Mapping[str, Any]) -> Experiment:
    """One of Ma's experiments, with `settings` in place of his."""
    if isinstance(number, bool) or not isinstance(number, int | np.integer) or number not in _MA_TASTES:
        raise ModelError(
            "experiment must be a number from 1 to 5, 'endogenous', 'conjoint', 'micro', 'habit' or a Fit, not "
            f"{number!r}."
        )
    changes = dict(settings)
    segments = read_segments(changes.pop("tastes", _MA_TASTES[number]))
    return replace(Experiment(segments, dimensions=len(segments[0].mean)), **changes)
