"""The regression of productivity on yearly weather, and what it implies for a future climate."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hetero.arrays import Array, first_of_each, sums_by
from hetero.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    HeteroWarning,
    IdentificationWarning,
    ModelError,
    listing,
    setting,
    warn_of,
)
from hetero.files.columns import (
    as_list,
    flags,
    identifiers,
    numbers,
    positions_in,
    require_columns,
    require_unique,
)
from hetero.files.frames import as_frame
from hetero.files.text_tables import aligned
from hetero.production.algebra import whitened
from hetero.production.columns import calendar_years, two_spellings
from hetero.production.industry import is_weak
from hetero.production.missing_codes import measurements
from hetero.production.result import HEADS, ProductionFit, estimate_lines, with_intervals
from hetero.production.sample import absorbed
from hetero.production.stations import BIN_PREFIX

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MILD = "days 10 to 16"
_FEW_CLUSTERS = 30
_FEW_YEARS = 10  # place-years with a day in some bin


class WeatherEffects:
    """The effects of weather on a fit's log productivity. Their errors include that of the fit's elasticities.

    Parameters
    ----------
    fit : ProductionFit
        Of a table that has the column `place`.
    weather : table
        With a row for each place and year, as from `yearly_weather`.
    place : str, default "place"
        The column of places, in both tables.
    terms : str or sequence of str, optional
        The weather's columns to regress on. By default all the others, less the `reference`.
    reference : str, optional
        The bin that is left out. Without `terms`, it is by default "days 10 to 16", or else the fullest.
    absorb : str or sequence of str, optional
        Columns of the firms' table whose effects are taken out; "a:b" is each pair of values. By default firms, and
        each industry's years.
    cluster : str or sequence of str, optional
        One or two such columns, by which errors cluster. By default firms and place-years.
    industry : label, optional
        Only this industry's firms.

    Attributes
    ----------
    coefficients : pandas.DataFrame
        By term: `estimate`, `std_error`, and a 95% interval from `lower` to `upper`.
    rows : pandas.Series
        How many of the firms' rows were used, and why the others were not.
    warnings : list of HeteroWarning
        The doubts that the regression raised.

    Examples
    --------
    >>> import hetero
    >>> firms = hetero.production.simulate(firms=300, years=4, weather=True)
    >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
    >>> fit = hetero.production.fit(firms.frame, **columns, method="fe", bootstrap=20)
    >>> weather = hetero.production.yearly_weather(firms.readings, firms.places, bins=[0, 27])
    >>> hetero.production.WeatherEffects(fit, weather).coefficients["estimate"].round(3).to_dict()
    {'days under 0': -0.002, 'days from 27': -0.003}
    """

    def __init__(
        self,
        fit: ProductionFit,
        weather: Any,
        *,
        place: str = "place",
        terms: str | Sequence[str] | None = None,
        reference: str | None = None,
        absorb: str | Sequence[str] | None = None,
        cluster: str | Sequence[str] | None = None,
        industry: object = None,
    ) -> None:
        table = fit._table
        roles = fit._table.roles
        self._fit = fit
        self._place = place
        self.warnings = list[HeteroWarning]()
        weather = self._checked(weather)
        projected = _is_projected(weather)
        self._choose_terms(weather[~projected], terms, reference)
        past = self._without_codes(weather[~projected], self.warnings).dropna(subset=self._terms)
        self._future = weather[projected]
        self._observed_years = calendar_years(weather["year"][~projected])
        require_columns(table.frame, "firm", place)
        self._rows, matched = self._matched(past, table.rows_of(industry))
        self._past = past[np.isin(calendar_years(past["year"]), table.years[self._rows])]
        by_year = roles.year if roles.industry is None else f"{roles.industry}:{roles.year}"
        self._absorb = [roles.firm, by_year] if absorb is None else as_list(absorb)
        self._cluster = [roles.firm, f"{place}:{roles.year}"] if cluster is None else as_list(cluster)
        if not self._absorb or len(self._cluster) not in (1, 2):
            raise ModelError(f"{setting('absorb')} needs a column or more, and {setting('cluster')} one or two.")
        self._estimate(self._values(past)[:, matched])
        self.warnings += self._doubts(past.iloc[np.unique(matched)])
        warn_of(self.warnings)

    def _checked(self, weather: Any) -> pd.DataFrame:
        year = self._fit._table.roles.year
        weather = as_frame(weather, self._place, year, "year")
        if isinstance(weather, pd.DataFrame) and "year" not in weather:
            weather = weather.rename(columns={year: "year"})
        require_columns(weather, "weather", self._place, "year")
        require_unique(weather, "weather", [self._place, "year"])
        return weather

    def _choose_terms(self, past: pd.DataFrame, terms: str | Sequence[str] | None, reference: str | None) -> None:
        others = [name for name in past if name not in (self._place, "year", "projected")]
        names = others if terms is None else as_list(terms)
        require_columns(past, "weather", *names, reference)
        self._bins = [name for name in names if str(name).startswith(BIN_PREFIX)]
        if reference is None and terms is None and self._bins:
            reference = _MILD if _MILD in names else past[self._bins].sum().idxmax()
        self._reference = reference
        self._terms = [name for name in names if name != reference]
        if not self._terms:
            raise DataError(f"The weather table has no column to regress on. Add some, or name {setting('terms')}.")

    def _without_codes(self, weather: pd.DataFrame, doubts: list[HeteroWarning]) -> pd.DataFrame:
        """Codes for missing values become blanks, which `doubts` is told of. 99 days in a bin are no code."""
        require_columns(weather, "weather", *self._terms)
        weather = weather.copy()
        for name in self._terms:
            if name not in self._bins:
                weather[name], found = measurements(weather[name], "weather")
                doubts += found
        return weather

    def _values(self, weather: pd.DataFrame) -> Array:
        return np.stack([numbers(weather[name]) for name in self._terms])

    def _matched(self, past: pd.DataFrame, wanted: Array) -> tuple[Array, Array]:
        """The firms' rows that have productivity and weather, and their rows of the weather."""
        table = self._fit._table
        codes, labels = identifiers(past[self._place])
        places = positions_in(labels, pd.Index(table.frame[self._place]))
        known = pd.MultiIndex.from_arrays([codes, calendar_years(past["year"])])
        matched = known.get_indexer(pd.MultiIndex.from_arrays([places, table.years]))
        has_tfp = self._fit.productivity["tfp"].notna().to_numpy()
        kept = wanted & has_tfp & (matched >= 0)
        counts = {"used": kept, "no productivity": wanted & ~has_tfp, "no weather": wanted & has_tfp & (matched < 0)}
        self.rows = pd.Series(
            {reason: int(flagged.sum()) for reason, flagged in counts.items() if flagged.any()}, name="rows"
        )
        if not kept.any():
            raise DataError(
                f"No firm's '{self._place}' and year have a row of the weather table without blanks. Check that they "
                "are spelt alike, and fill in the blanks."
            )
        if (unmatched := counts["no weather"]).any():
            examples = listing(table.frame[self._place][unmatched].unique(), 3)
            self.warnings.append(
                DataWarning(f"{unmatched.sum():,} rows have no weather and are left out. They are of {examples}.")
            )
        return np.flatnonzero(kept), matched[kept]

    def _groups(self, name: str) -> Array:
        frame = self._fit._table.frame
        parts = [name] if name in frame else name.split(":")
        require_columns(frame, "firm", *parts)
        columns = [frame[part].iloc[self._rows] for part in parts]
        for column in columns:
            known = set(map(str, [*self._fit.warnings, *self.warnings]))
            self.warnings += [doubt for doubt in two_spellings(column) if str(doubt) not in known]
        return _crossed([identifiers(column)[0] for column in columns])

    def _estimate(self, values: Array) -> None:
        effects = np.stack([self._groups(name) for name in self._absorb])
        clusters = np.stack([self._groups(name) for name in self._cluster])
        if empty := [
            name for name, days in zip(self._terms, values, strict=True) if name in self._bins and not days.any()
        ]:
            values = values[~np.isin(self._terms, empty)]
            self._terms = [name for name in self._terms if name not in empty]
        self._empty = empty
        scale = np.where(np.ptp(values, axis=1) > 0, values.std(axis=1), 1.0)[:, None]
        tfp = self._fit.productivity["tfp"].to_numpy()[self._rows]
        net = absorbed(np.vstack([tfp, values / scale]), effects)
        _require_variation(net[1:], self._terms, self._absorb)
        regressors = net[1:] * scale
        projection = np.linalg.solve(regressors @ regressors.T, regressors)  # rows' weights in the coefficients
        self._slopes = projection @ net[0]
        influence = (projection * (net[0] - self._slopes @ regressors)).T
        self._degrees = int(clusters.max(axis=1).min())
        if self._degrees < 1:
            raise DataError(f"Errors cannot be clustered in one group. Choose another {setting('cluster')}.")
        covariance = _clustered(influence, effects, clusters) + self._carried(projection, influence)
        sizes, axes = np.linalg.eigh(covariance * scale * scale.T)  # a sum with a negative part can be indefinite
        self._covariance = (axes * np.maximum(sizes, 0)) @ axes.T / (scale * scale.T)
        errors = np.sqrt(np.diag(self._covariance))
        self.coefficients = with_intervals(self._slopes, errors, self._degrees, pd.Index(self._terms, name="term"))

    def _carried(self, projection: Array, influence: Array) -> Array:
        """What the elasticities' error adds to the covariance, from the fit's own draws of firms.

        The coefficients are linear in the elasticities. A draw moves them through those, and through its firms.
        """
        fit = self._fit
        table = self._fit._table
        count = fit._resampling.count
        inputs = table.roles.inputs
        direct, carried = np.zeros((2, count, len(self._terms)))
        for estimate in fit._estimates:
            rows = table.industries[self._rows] == table.labels.get_loc(estimate.label)
            if not len(estimate.draws) or not rows.any():
                continue
            loadings = projection[:, rows] @ np.column_stack([table.columns[name][self._rows[rows]] for name in inputs])
            carried -= estimate.draws[:, : len(inputs)] @ loadings.T
            by_firm = sums_by(table.firms[self._rows[rows]], influence[rows], table.firms.max() + 1)
            by_firm = by_firm[table.firms[estimate.rows[first_of_each(estimate.firms)]]]
            for draw in range(count):
                direct[draw] += by_firm[fit._resampling.firms(estimate.number, draw, estimate.n_firms)].sum(axis=0)
        return np.cov((direct + carried).T) - np.cov(direct.T) if count else np.zeros(1)

    def _doubts(self, used: pd.DataFrame) -> Iterator[HeteroWarning]:
        fit = self._fit
        if not fit.converged:
            yield ConvergenceWarning(
                "The production function did NOT CONVERGE, so these effects of weather are no estimates."
            )
        elif not fit._resampling.count:
            yield IdentificationWarning(
                f"The intervals leave out the production function's error. Fit it with {setting('bootstrap')}."
            )
        elif any(map(is_weak, fit._estimates)):
            yield IdentificationWarning(
                "The production function is weakly identified, so the weather's intervals may be too short."
            )
        if self._degrees + 1 < _FEW_CLUSTERS:
            yield IdentificationWarning(
                f"With only {self._degrees + 1} clusters, the weather's intervals may be too short."
            )
        if rare := [name for name in self._terms if name in self._bins and (used[name] > 0).sum() < _FEW_YEARS]:
            yield IdentificationWarning(
                f"Under {_FEW_YEARS} place-years have {listing(rare)}, too few for a standard error. Widen the bins."
            )

    def project(self, future: Any = None) -> pd.Series:
        """Project the change in firms' mean log productivity under another climate, which is taken as given.

        Firms stay where they were first seen. A place goes from its mean weather in the panel's years to its mean in
        `future`.

        Parameters
        ----------
        future : table, optional
            Weather by place and year. If it has `projected` rows, only those count. By default, the projected rows of
            the weather table.

        Returns
        -------
        pandas.Series
            As a percentage: `estimate`, `std_error`, `lower` and `upper`.

        Examples
        --------
        >>> import hetero
        >>> firms = hetero.production.simulate(firms=300, years=4, weather=True)
        >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital")
        >>> fit = hetero.production.fit(firms.frame, **columns, method="fe", bootstrap=20)
        >>> weather = hetero.production.yearly_weather(firms.readings, firms.places, bins=[0, 27])
        >>> warmer = firms.readings.assign(temperature=firms.readings["temperature"] + 2)
        >>> future = hetero.production.yearly_weather(warmer, firms.places, bins=[0, 27])
        >>> round(hetero.production.WeatherEffects(fit, weather).project(future)["estimate"])
        -1
        """
        if future is None and self._future.empty:
            raise ModelError(
                f"There is no future weather. Give a table of it, or build one with {setting('climate_model')}."
            )
        future = self._scenario(self._future if future is None else self._checked(future))
        if unseen := [name for name in self._empty if name in future and future[name].any()]:
            raise DataError(
                f"The future has {listing(unseen)} and the past has none, so their effect is unknown. Widen the bins."
            )
        table = self._fit._table
        ordered = self._rows[np.argsort(table.years[self._rows], kind="stable")]
        homes = table.frame[self._place].iloc[ordered[np.unique(table.firms[ordered], return_index=True)[1]]]
        change = self._mean_at(future, homes) - self._mean_at(self._past, homes)
        error = np.sqrt(change @ self._covariance @ change)
        logs = with_intervals(np.array([change @ self._slopes]), error, self._degrees, pd.Index(["percent"])).iloc[0]
        percent = 100 * np.expm1(logs)
        percent["std_error"] = 100 * np.exp(logs["estimate"]) * error
        return percent

    def _scenario(self, weather: pd.DataFrame) -> pd.DataFrame:
        """The rows that stand for the future. A table that has no later years is a what-if, and stays whole."""
        if (projected := _is_projected(weather)).any():
            weather = weather[projected]
        doubts = list[HeteroWarning]()
        years = calendar_years(weather["year"])
        last_observed = self._observed_years.max()
        span = f"The future weather runs from {years.min()} to {years.max()}"
        if years.min() <= last_observed < years.max():
            weather = weather[years > last_observed]
            doubts.append(DataWarning(f"{span}. Its years up to {last_observed} are the past, and are left out."))
        elif years.min() <= self._fit._table.years[self._rows].max() < years.max():
            advice = "If only later ones are meant, give a table of those."
            doubts.append(DataWarning(f"{span}, so its mean takes in the firms' years or earlier ones. {advice}"))
        weather = self._without_codes(weather, doubts)
        warn_of(doubts, stacklevel=4)
        return weather

    def _mean_at(self, weather: pd.DataFrame, homes: pd.Series) -> Array:
        codes, labels = identifiers(weather[self._place])
        places = positions_in(labels, pd.Index(homes))
        if (places < 0).any():
            raise DataError(f"The future weather lacks {self._place} {listing(homes[places < 0].unique())}. Add it.")
        return (sums_by(codes, self._values(weather).T) / np.bincount(codes)[:, None])[places].mean(axis=0)

    def figure(self) -> "Figure":
        """Draw the bins' effects, against the reference.

        Returns
        -------
        matplotlib.figure.Figure
            With 95% intervals.
        """
        from hetero.production.figures import effects_figure

        if not self._bins:
            raise ModelError("The figure is of temperature bins, as from yearly_weather, and there are none.")
        shown = [name for name in self._bins if name not in self._empty]
        effects = self.coefficients.reindex(shown, fill_value=0.0).rename(lambda name: name.removeprefix(BIN_PREFIX))
        return effects_figure(effects, self._fit._title(self._fit.converged))

    def summary(self) -> str:
        """Lay out the effects, with what was absorbed and clustered.

        Returns
        -------
        str
            The text that `print` shows.
        """
        head = f"Weather and log productivity by {self._fit._title(self._fit.converged)}, in {self.rows['used']:,} rows"
        notes = [f"Absorbed: {listing(self._absorb)}. Clusters: {listing(self._cluster)}."]
        if self._reference is not None:
            notes.append(f"Each day is in place of one of '{self._reference}'.")
        if self._empty:
            notes.append(f"No place had {listing(self._empty)}.")
        return "\n".join([head, aligned([["", *HEADS], *estimate_lines(self.coefficients)]), "", *notes])

    __repr__ = summary


def _is_projected(weather: pd.DataFrame) -> Array:
    return flags(weather["projected"]) if "projected" in weather else np.zeros(len(weather), dtype=bool)


def _crossed(codes: Sequence[Array]) -> Array:
    crossed = codes[0]
    for further in codes[1:]:
        crossed = pd.factorize(crossed * (further.max() + 1) + further)[0]
    return crossed


def _require_variation(net: Array, terms: list[str], absorb: list[str]) -> None:
    for count, name in enumerate(terms, 1):
        if net[count - 1].std() < 1e-6 or len(whitened(net[:count])[0]) < count:
            raise DataError(
                f"'{name}' does not vary once {listing(absorb)} and the terms before it are taken out. Absorb effects "
                f"that are coarser than the weather's places, or leave it out of {setting('terms')}."
            )


def _clustered(influence: Array, effects: Array, clusters: Array) -> Array:
    """Cameron, Gelbach and Miller's sum. Effects that are nested in a cluster cost no degrees of freedom."""
    total = np.zeros(1)
    for size in range(1, len(clusters) + 1):
        for subset in combinations(clusters, size):
            sums = sums_by(_crossed(subset), influence)
            total = total - (-1) ** size * sums.T @ sums
    levels = [
        effect.max()
        for effect in effects
        if all(_crossed([effect, cluster]).max() > effect.max() for cluster in clusters)
    ]
    rows = len(influence)
    groups = clusters.max(axis=1).min() + 1
    return total * groups / (groups - 1) * (rows - 1) / (rows - influence.shape[1] - 1 - sum(levels))
