"""The second step: two-stage least squares of mean utilities on the terms, with fixed effects absorbed."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyhdfe
from scipy.special import chdtrc

from hetero.arrays import Array, sums_by
from hetero.errors import ModelError, listing, setting
from hetero.model.encoding import Encoding
from hetero.model.identification import redundant
from hetero.model.instruments.columns import Instruments
from hetero.model.instruments.first_stage import unmoved_error
from hetero.model.model import endogenous_columns

_ABSORBED = 1e-10  # share of a column's sum of squares that the fixed effects leave
_ADD_INSTRUMENT = (
    "Add an instrument that moves shares within nests, such as the number of the nest's other products, or the sum of "
    "their cost shifters"
)


class Regression(NamedTuple):
    coefficients: Array  # (K,)
    residuals: Array  # of the rows with instruments, without the fixed effects
    covariance: Array  # (K, K)
    overidentification: tuple[float, int, float] | None  # Hansen's J, its degrees of freedom and p-value


class TwoStageLeastSquares:
    """Linear in the mean utilities: the coefficients are `reader` (K, rows) times them.

    A term that the fixed effects absorb gets its coefficient from a regression of those effects on it (Nevo, 2001).
    The model's fixed terms take no part: their share of the mean utilities must be subtracted first. Nor do those that
    are flagged as `held`. The column of a rho is the log of the share within the nest (Berry, 1994).
    """

    def __init__(self, terms: Array, encoding: Encoding, instruments: Instruments, held: Array | bool = False) -> None:
        self.rows = instruments.rows
        self.n_missing = instruments.n_missing
        self._groupings = instruments.groupings
        self._terms = terms[self.rows]
        self.clusters = np.arange(len(self.rows)) if instruments.clusters is None else instruments.clusters
        self.n_clusters = int(self.clusters.max()) + 1
        self.within, absorbed_degrees = _absorber(instruments)
        self._degrees = len(self.rows) - absorbed_degrees
        names = np.array(encoding.terms)
        free = np.isnan(encoding.fixed_values[: len(encoding.terms)]) & np.logical_not(held)
        self.instrumented = encoding.endogenous[free[encoding.endogenous]]
        self.rhos = encoding.rhos[free[encoding.rhos]]
        self.endogenous = np.concatenate([self.instrumented, self.rhos])
        self.has_constant = bool(self._groupings.size) or spans_constant(self._terms[:, free])

        within = self.within(self._terms)
        excluded = self.within(instruments.values)
        self.absorbed = _vanished(within, self._terms) & free
        self.regressed = free & ~self.absorbed
        n_spare = len(instruments.names) - len(self.instrumented)
        _require_rhos_identified(within, self.regressed, names, self.rhos, n_spare)
        _require_terms_present(self._terms[:, free], tuple(names[free]))
        _require_identified(within, excluded, self.regressed, encoding, self.endogenous, instruments)
        self._regressors = within[:, self.regressed]
        is_endogenous = np.isin(np.flatnonzero(self.regressed), self.endogenous)
        exogenous = self._regressors[:, ~is_endogenous]
        if self._degrees <= exogenous.shape[1] + excluded.shape[1] or self.n_clusters <= excluded.shape[1]:
            raise ModelError(
                f"The second step has {len(self.rows)} product-markets in {self.n_clusters} cluster(s), too few for "
                "its instruments and fixed effects. Use fewer of them, or smaller clusters."
            )
        self.instruments = np.hstack([excluded, exogenous * encoding.scale[self.regressed][~is_endogenous]])
        """In the data's units, without the fixed effects."""
        self.basis = np.linalg.qr(np.hstack([exogenous, excluded]))[0]
        fitted = self.basis @ (self.basis.T @ self._regressors)
        if unmoved := redundant(fitted.T @ fitted, list(range(fitted.shape[1]))):
            if (first := np.flatnonzero(self.regressed)[min(unmoved)]) in self.rhos:
                raise rho_error(names[[first]], "The instruments move shares within nests only as they move price.")
            raise unmoved_error(instruments.names, endogenous_columns(encoding.model))

        reader = np.zeros(self._terms.shape[::-1])
        reader[self.regressed] = np.linalg.pinv(fitted)
        if self.absorbed.any():
            self._among_effects = _with_constant(self._terms[:, self.absorbed])
            rest = self.effects_reader = np.linalg.pinv(self._among_effects)[: self.absorbed.sum()]
            reader[self.absorbed] = rest - rest @ self._terms[:, self.regressed] @ reader[self.regressed]
        self.reader = np.zeros(terms.shape[::-1])
        self.reader[:, self.rows] = reader
        self.robust_f, self.classical_f = first_stage_f(
            self._regressors[:, is_endogenous], exogenous, excluded, self.clusters, self._degrees, len(self.rows)
        )

    @property
    def shrinkage(self) -> float:
        """The share of the shocks' variance that is left in residuals without the fixed effects."""
        return self._degrees / len(self.rows)

    @property
    def spare_groups(self) -> int:
        """The degrees of freedom of the regression of fixed effects on the absorbed terms."""
        return int((self._groupings.max(axis=0) + 1).min()) - self._among_effects.shape[1]

    def _meat(self, scores: Array, n_regressors: int) -> Array:
        return _summed_covariance(scores, self.clusters, len(scores), self._degrees - n_regressors)

    def regress(self, mean_utilities: Array) -> Regression:
        coefficients = self.reader @ mean_utilities
        reader = self.reader[:, self.rows]
        unexplained = mean_utilities[self.rows] - self._terms @ coefficients
        residuals = self.within(unexplained[:, None])[:, 0]
        covariance = self._meat(reader.T * residuals[:, None], self._regressors.shape[1])
        if self.absorbed.any():
            covariance[np.ix_(self.absorbed, self.absorbed)] += self._between_groups(unexplained - residuals)
        return Regression(coefficients, residuals, covariance, self._hansen(residuals))

    def among_effects(self, unexplained: Array) -> tuple[Array, Array]:
        """For what the other terms leave of the mean utilities: the absorbed terms' coefficients and covariance."""
        coefficients = self.effects_reader @ unexplained
        residuals = self.within(unexplained[:, None])[:, 0]
        effects = unexplained - residuals - self._terms[:, self.absorbed] @ coefficients
        noise = self._meat(self.effects_reader.T * residuals[:, None], self._regressors.shape[1])
        return coefficients, noise + self._between_groups(effects)

    def _between_groups(self, effects: Array) -> Array:
        """The absorbed terms' covariance from the spread of the fixed effects, by leaving out one group at a time."""
        reader = np.linalg.pinv(self._among_effects).T
        covariance = 0.0
        leverage = (reader * self._among_effects).sum(axis=1)
        for codes in self._groupings.T:
            scores = sums_by(codes, reader[:, : self.absorbed.sum()] * (effects - effects.mean())[:, None])
            left = 1 - np.bincount(codes, leverage)
            scores /= np.where(left > 1e-6, left, np.inf)[:, None]
            covariance = covariance + scores.T @ scores
        return np.asarray(covariance)

    def _hansen(self, residuals: Array) -> tuple[float, int, float] | None:
        surplus = self.basis.shape[1] - self._regressors.shape[1]
        if not surplus or not residuals.any():
            return None
        # Only the combinations of instruments that no coefficient can satisfy are tested.
        spare = self.basis @ np.linalg.svd(self.basis.T @ self._regressors)[0][:, -surplus:]
        scores = sums_by(self.clusters, spare * residuals[:, None])
        moments = scores.sum(axis=0)
        statistic = float(moments @ np.linalg.lstsq(scores.T @ scores, moments, rcond=None)[0])
        statistic *= self.shrinkage
        return statistic, surplus, float(chdtrc(surplus, statistic))

    def covariance_of_noise(self, variances: Array, market: Array, market_variances: Array) -> Array:
        """The part of a regression's covariance that is due to independent noise in each row and in each market."""
        reader = self.reader[:, self.rows].T
        market = market[self.rows]
        _, first, together = np.unique(market * self.n_clusters + self.clusters, return_index=True, return_inverse=True)
        summed = sums_by(together, reader)
        by_market = summed.T @ (market_variances[market[first], None] * summed)
        return reader.T @ (variances[self.rows, None] * reader) + by_market


def _summed_covariance(scores: Array, clusters: Array, n_observations: int, degrees: int) -> Array:
    """Of the sum of (rows, L) scores, with the usual small-sample factor."""
    summed = sums_by(clusters, scores)
    return summed.T @ summed * (len(summed) / (len(summed) - 1)) * (n_observations - 1) / degrees


def first_stage_f(
    endogenous: Array, exogenous: Array, excluded: Array, clusters: Array, degrees: int, n_observations: int
) -> tuple[Array, Array]:
    """Robust and classical F of each endogenous column, given the others (Sanderson and Windmeijer, 2016).

    `degrees` are the observations that any fixed effects leave.
    """
    degrees -= exogenous.shape[1] + excluded.shape[1]
    endogenous, excluded = (_residuals(exogenous, columns) for columns in (endogenous, excluded))
    basis = np.linalg.qr(excluded)[0]
    robust, classical = np.empty((2, endogenous.shape[1]))
    for position in range(endogenous.shape[1]):
        regressor = endogenous[:, position]
        others = np.delete(endogenous, position, axis=1)
        regressor = regressor - others @ np.linalg.lstsq(basis.T @ others, basis.T @ regressor, rcond=None)[0]
        slopes = basis.T @ regressor
        noise = regressor - basis @ slopes
        least = 1e-30 * (regressor @ regressor)
        meat = _summed_covariance(basis * noise[:, None], clusters, n_observations, degrees)
        n_restrictions = excluded.shape[1] - others.shape[1]
        robust[position] = slopes @ np.linalg.solve(meat + least * np.eye(len(meat)), slopes) / n_restrictions
        classical[position] = slopes @ slopes / ((noise @ noise + least) / degrees) / n_restrictions
    return robust, classical


def _absorber(instruments: Instruments) -> tuple[Callable[[Array], Array], int]:
    """A function that removes the fixed effects from columns, and the degrees of freedom that this uses."""
    if not instruments.groupings.size:
        return lambda columns: columns, 0
    clusters = None if instruments.clusters is None else instruments.clusters[:, None]
    options = (
        {"tol": 1e-13, "transform": "symmetric", "acceleration": "cg"} if instruments.groupings.shape[1] > 1 else {}
    )
    algorithm = pyhdfe.create(instruments.groupings, clusters, drop_singletons=False, options=options)

    def within(columns: Array) -> Array:
        sizes = np.maximum(np.abs(columns).max(axis=0), 1e-300)  # the tolerance is absolute
        with np.errstate(all="ignore"):
            return algorithm.residualize(columns / sizes) * sizes

    return within, int(algorithm.degrees)


def _vanished(within: Array, whole: Array) -> Array:
    return (within**2).sum(axis=0) <= _ABSORBED * (whole**2).sum(axis=0)


def _residuals(regressors: Array, columns: Array) -> Array:
    return columns - regressors @ np.linalg.lstsq(regressors, columns, rcond=None)[0]


def spans_constant(regressors: Array) -> bool:
    ones = np.ones((len(regressors), 1))
    return bool(_vanished(_residuals(regressors, ones), ones)[0])


def _with_constant(regressors: Array) -> Array:
    return regressors if spans_constant(regressors) else np.pad(regressors, ((0, 0), (0, 1)), constant_values=1.0)


def ways_to_rho(names: Iterable[str], first: str = _ADD_INSTRUMENT) -> str:
    """What to do if the second step cannot estimate these nesting parameters well."""
    held = setting("fixed", {str(name): 0.5 for name in names})
    return f"{first}. Or try several values, as in {held}."


def rho_error(names: Array, cause: str, remedy: str = _ADD_INSTRUMENT) -> ModelError:
    problem = f"With instruments the second step estimates {listing(names)}, and here it cannot."
    return ModelError(f"{problem} {cause} {ways_to_rho(names, remedy)}")


def _require_rhos_identified(within: Array, regressed: Array, names: Array, rhos: Array, n_spare: int) -> None:
    """`n_spare` instruments are left when each price term has one."""
    if not len(rhos):
        return
    if (missing := len(rhos) - n_spare) > 0:
        raise rho_error(names[rhos], f"Each rho needs an instrument beside those of price, which takes {missing} more.")
    explained = redundant(within.T @ within, np.flatnonzero(regressed).tolist())
    if lost := [rho for rho in rhos if rho in explained or not regressed[rho]]:
        cause = "The terms and fixed effects leave no variation in the shares within nests."
        raise rho_error(names[lost], cause, "Use fewer of those")


def _require_terms_present(terms: Array, names: tuple[str, ...]) -> None:
    if lost := redundant(terms.T @ terms, list(range(len(names)))):
        raise ModelError(
            f"In the rows that have every instrument, {listing(names[term] for term in lost)} is zero or collinear "
            "with other terms, so the second step cannot estimate it. Fill in the instruments or, for a categorical, "
            "move it from utility to absorb."
        )


def _require_identified(
    within: Array, excluded: Array, regressed: Array, encoding: Encoding, endogenous: Array, instruments: Instruments
) -> None:
    """What concerns only a rho among the `endogenous` terms was checked before."""
    names = encoding.terms
    columns_of_model = " or ".join(endogenous_columns(encoding.model)) if encoding.model.endogenous else "price"
    if not regressed[endogenous].all():
        raise ModelError(
            f"The fixed effects absorb {listing(names[term] for term in endogenous if not regressed[term])}, which "
            "leaves no variation to estimate it from. Absorb fewer."
        )
    if (lost := _vanished(excluded, instruments.values)).any():
        raise ModelError(
            f"The instrument {listing(np.array(instruments.names)[lost])} does not vary"
            + (" once the fixed effects are absorbed" if instruments.groupings.size else "")
            + ". Remove it."
        )
    if len(instruments.names) < len(endogenous):
        raise ModelError(
            f"The terms {listing(names[term] for term in endogenous)} all involve {columns_of_model}, so they need at "
            f"least {len(endogenous)} instruments, and there are {len(instruments.names)}. Add some, such as products "
            "of an instrument with the other factor."
        )
    columns = np.hstack([within, excluded])
    labels = [*names, *instruments.names]
    gram = columns.T @ columns
    kept = np.flatnonzero(regressed).tolist()
    exogenous = [term for term in kept if term not in endogenous]
    for kind, order in (("term", kept), ("instrument", exogenous + list(range(len(names), len(labels))))):
        for column, others in redundant(gram, order).items():
            partners = [labels[other] for other in others]
            if instruments.groupings.size:
                partners.append("the fixed effects")
            message = (
                f"In the second step, the {kind} '{labels[column]}' is collinear with {listing(partners)}. Remove it."
            )
            if kind == "instrument":
                message += f" The terms of utility other than {columns_of_model} are their own instruments."
            raise ModelError(message)
