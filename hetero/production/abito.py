"""Abito's estimator, for productivity with a permanent firm effect: by GMM, and by the iteration as it was printed."""

import numpy as np
from scipy.special import chdtrc

from hetero.arrays import Array, sums_by
from hetero.production.algebra import centred, instrument_strength, monomials, slopes, whitened
from hetero.production.methods import ACF, TimingMethod, Tuning
from hetero.production.proxy import directions
from hetero.production.roots import Equations, Solutions
from hetero.production.sample import FirmYears

_MOST_ITERATIONS = 300
_TOLERANCE = 1e-7
_LOST = 50.0


def _persistence(now: Array, before: Array) -> Array:
    return (now * before).sum(axis=-1, keepdims=True) / (before**2).sum(axis=-1, keepdims=True)


def _moments(points: Array, now: Array, before: Array) -> Array:
    now, before = directions(points) @ now, directions(points) @ before
    return now - _persistence(now, before) * before


class Abito(TimingMethod):
    """Productivity less rho times last year's is news plus some firm effect. Past changes are unrelated to both."""

    title = "Abito"
    lags = 3
    ignores_firm_levels = True

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        super().__init__(sample, tuning)
        self._instruments = whitened(self.changes())[0]
        self._now, self._before = (self.lag(years) @ self._instruments.T / len(self.rows) for years in (0, 1))

    def changes(self) -> Array:
        now, before, earlier, earliest = map(self.lag, range(4))
        return np.concatenate([(now - before)[1 + self.sample.n_free :], before - earlier, earlier - earliest])

    def problem(self, start: Array | None = None) -> Equations:
        return Equations(_moments, (self._now, self._before))

    def diagnostics(self, point: Array) -> dict[str, float]:
        weights = directions(point[None])
        before = self.lag(1)
        persistence = _persistence(weights @ self._now, weights @ self._before).item()
        differenced = self.lag(0) - persistence * before
        regressors = np.concatenate([differenced[1:], weights @ before])
        return {
            "persistence": persistence,
            "strength": instrument_strength(regressors, self._instruments),
            "overidentification_p": self._overidentification(centred(weights[0] @ differenced), regressors),
        }

    def _overidentification(self, residual: Array, regressors: Array) -> float:
        """Hansen's test, clustered by firm, on the combinations of moments that no parameter can move."""
        unmoved = np.linalg.svd(self._instruments @ regressors.T)[0][:, len(regressors) :]
        if not unmoved.size:
            return np.nan
        by_firm = sums_by(self.sample.firms[self.rows], (self._instruments * residual).T) @ unmoved
        total = by_firm.sum(axis=0)
        return float(chdtrc(len(total), total @ np.linalg.pinv(by_firm.T @ by_firm) @ total))


class AbitoIteration(TimingMethod):
    """Two-stage least squares, in turn with its instruments: a polynomial in past changes of productivity."""

    title = "Abito, iterated"
    lags = 4
    ignores_firm_levels = True

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        super().__init__(sample, tuning)
        self._history = np.stack([centred(self.lag(years)) for years in range(self.lags_for(sample) + 1)])

    @classmethod
    def lags_for(cls, sample: FirmYears) -> int:
        """It takes a past change for each regressor, and one for last year's productivity."""
        return len(sample.regressors) + 2

    def _stages(self, point: Array) -> tuple[Array, Array]:
        """The regressors with last year's productivity, and their instruments."""
        productivity = directions(point[None])[0] @ self._history[1:]
        changes = productivity[:-1] - productivity[1:]
        polynomial = monomials(whitened(changes)[0], self.tuning.degree)[1:]
        return np.vstack([self._history[0, 1:], productivity[0]]), whitened(polynomial)[0]

    def _step(self, point: Array) -> Array:
        regressors, instruments = self._stages(point)
        fitted = (regressors @ instruments.T / len(self.rows)) @ instruments
        powers = monomials(fitted[-1:] / fitted[-1].std(), self.tuning.markov_degree)[1:]
        return slopes(np.concatenate([fitted[:-1], powers]), self._history[0, 0])[: len(point)]

    def _start(self) -> Array:
        """ACF's estimates, since those of least squares lie near the false root."""
        acf = ACF(self.sample, self.tuning)
        found = acf.solutions()
        return found.points[acf.choice(found)]

    def problem(self, start: Array | None = None) -> Solutions:
        point = self._start() if start is None else start
        for _ in range(_MOST_ITERATIONS):
            earlier = point
            point = self._step(point)
            change = np.abs(point - earlier).max()
            if change < _TOLERANCE or np.abs(point).max() > _LOST:
                break
        return Solutions(point[None], np.array([change**2]), np.array([change < _TOLERANCE]))

    def diagnostics(self, point: Array) -> dict[str, float]:
        return {"strength": instrument_strength(*self._stages(point))}
