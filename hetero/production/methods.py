"""Least squares, firm effects, Olley-Pakes, Levinsohn-Petrin and Ackerberg-Caves-Frazer, each on one sample."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from hetero.arrays import Array
from hetero.production.algebra import instrument_strength, slopes, whitened
from hetero.production.proxy import Innovation, directions, first_stage
from hetero.production.roots import Equations, Solutions, margins, search
from hetero.production.sample import FirmYears, absorbed


@dataclass(frozen=True)
class Tuning:
    """The options of `fit` that the methods read."""

    degree: int = 2
    markov_degree: int = 3
    near: tuple[float, ...] | None = None


class ProductionMethod:
    """A method, set up on a sample. Points are coefficients of all the sample's regressors."""

    title: ClassVar[str]
    lags: ClassVar[int] = 0  # years that a row needs before it; a method that needs some also needs a proxy
    has_false_roots: ClassVar[bool] = False
    ignores_firm_levels: ClassVar[bool] = False

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        self.sample = sample.net_of_categories()
        self.tuning = tuning
        self.shock = np.full(len(sample.output), np.nan)  # the part of output that the firm did not foresee

    @classmethod
    def lags_for(cls, sample: FirmYears) -> int:
        return cls.lags

    def problem(self, start: Array | None = None) -> Equations | Solutions:
        """What is left to solve, if anything. A bootstrap draw gives the estimate as its start."""
        raise NotImplementedError

    def solutions(self) -> Solutions:
        problem = self.problem()
        return search(problem, len(self.sample.regressors)) if isinstance(problem, Equations) else problem

    def choice(self, found: Solutions) -> int:
        if not self.has_false_roots:
            return 0
        elasticities = found.points[:, : self.sample.n_inputs]
        if self.tuning.near is not None:
            return int(np.argmin(((elasticities - self.tuning.near) ** 2).sum(axis=1)))
        return int(np.argmax(margins(elasticities)))

    def diagnostics(self, point: Array) -> dict[str, float]:
        return {}


def _only(point: Array) -> Solutions:
    return Solutions(point[None], np.array([np.nan]), np.array([True]))


class LeastSquares(ProductionMethod):
    title = "Least squares"

    def problem(self, start: Array | None = None) -> Solutions:
        return _only(slopes(self.sample.regressors, self.sample.output))


class FirmEffects(ProductionMethod):
    title = "Firm effects"
    ignores_firm_levels = True

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        super().__init__(sample, tuning)
        self._within = absorbed(sample.values, np.vstack([sample.firms, sample.categories]))

    def problem(self, start: Array | None = None) -> Solutions:
        return _only(slopes(self._within[1:], self._within[0]))


class LevinsohnPetrin(ProductionMethod):
    """The first stage gives the free inputs' elasticities. The others minimise the squares of innovation plus shock."""

    title = "Levinsohn-Petrin"
    lags = 1

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        super().__init__(sample, tuning)
        rows = sample.with_lags(1)
        sample = self.sample  # net of the categories
        fitted, self._free = first_stage(sample, tuning.degree, sample.n_free)
        self.shock = sample.output - fitted
        free, others = np.split(sample.regressors, [sample.n_free])
        levels = np.vstack([fitted - self._free @ free, others])
        self._innovation = Innovation(
            levels[:, rows], levels[:, rows - 1], self.shock[None, rows], tuning.markov_degree
        )

    def problem(self, start: Array | None = None) -> Equations:
        sizes, axes = np.linalg.eigh(self._innovation.products)
        root = axes * np.sqrt(np.maximum(sizes, 0))  # turns a mean square into a short sum of squares
        return replace(self._innovation.equations(root[:-1], root[-1]), known=self._free)

    def diagnostics(self, point: Array) -> dict[str, float]:
        """The share of the free inputs' variation that the polynomial leaves, which identifies their elasticities."""
        sample = self.sample
        free = whitened(sample.regressors[: sample.n_free])[0]
        left = []
        for free_input in free:
            values = np.vstack([free_input, sample.values[1 + sample.n_free :]])
            left.append(free_input - first_stage(replace(sample, values=values), self.tuning.degree)[0])
        return {"free_variation": float(np.linalg.eigvalsh(np.atleast_2d(np.cov(left)))[0])}


class OlleyPakes(LevinsohnPetrin):
    title = "Olley-Pakes"


class TimingMethod(ProductionMethod):
    """The first stage only removes the shock. All elasticities come from when inputs are chosen."""

    has_false_roots = True

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        super().__init__(sample, tuning)
        fitted = first_stage(self.sample, tuning.degree)[0]
        self.shock = self.sample.output - fitted
        self.levels = np.vstack([fitted, self.sample.regressors])
        self.rows = sample.with_lags(self.lags_for(sample))

    def lag(self, years: int) -> Array:
        """Expected output and the regressors, so many years before."""
        return self.levels.take(self.rows - years, axis=1)


class ACF(TimingMethod):
    title = "ACF"
    lags = 1

    def __init__(self, sample: FirmYears, tuning: Tuning) -> None:
        super().__init__(sample, tuning)
        now = self.lag(0)
        before = self.lag(1)
        split = 1 + sample.n_free
        self._instruments = whitened(np.concatenate([before[1:split], now[split:]]))[0]
        self._innovation = Innovation(now, before, self._instruments, tuning.markov_degree)
        count = len(self._instruments)
        self._crossed = self._innovation.products[:-count, -count:] / now[0].std()

    def problem(self, start: Array | None = None) -> Equations:
        return replace(self._innovation.equations(self._crossed, np.zeros(1)), need_root=True)

    def diagnostics(self, point: Array) -> dict[str, float]:
        now, before = self.lag(0), self.lag(1)
        weights = directions(point[None])
        persistence = slopes(weights @ before, weights[0] @ now).item()
        regressors = np.concatenate([now[1:] - persistence * before[1:], weights @ before])
        strength = instrument_strength(regressors, np.concatenate([self._instruments, weights @ before]))
        return {"persistence": persistence, "strength": strength}
