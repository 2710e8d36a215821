"""From a user's table of firm-years to one sample for each industry, with a count of every row that is left out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.errors import DataError, DataWarning, HeteroWarning, ModelError, listing, setting, suggestion
from hetero.files.columns import complete, identifiers, numbers, positions_in, require_columns, require_unique, where
from hetero.files.labels import spelling_doubts, with_accents_merged
from hetero.production.missing_codes import measurements
from hetero.production.sample import FirmYears, runs_and_starts

_LARGEST_LOG = 60.0
WHOLE = ""  # the industry's label if there is only one


@dataclass(frozen=True)
class Roles:
    """Which of the user's columns is what."""

    firm: str
    year: str
    output: str
    free: tuple[str, ...]
    state: tuple[str, ...]
    proxy: str | None
    controls: tuple[str, ...]
    industry: str | None
    take_logs: bool

    def __post_init__(self) -> None:
        for role in ("firm", "year", "output", "free", "state"):
            if getattr(self, role) in (None, ()):
                raise ModelError(f"A production function needs a column for {setting(role)}.")
        named = pd.Index([self.firm, *self.logged, *self.controls])
        if named.has_duplicates:
            raise ModelError(f"Column {listing(named[named.duplicated()])} has two roles. Give it one.")

    @property
    def inputs(self) -> list[str]:
        return [*self.free, *self.state]

    @property
    def logged(self) -> list[str]:
        return [self.output, *self.inputs, *([] if self.proxy is None else [self.proxy])]


@dataclass(frozen=True)
class Industry:
    """The complete rows of one industry, ready for a method."""

    label: object
    sample: FirmYears
    rows: Array  # the sample's, as positions in the user's table
    scale: Array  # of the regressors


def calendar_years(column: pd.Series) -> Array:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return complete(column).dt.year.to_numpy(dtype=np.int64)
    years = numbers(column)
    if (broken := years % 1 != 0).any():
        raise DataError(f"Column '{column.name}' holds {years[broken][0]} in {where(column, broken)}. Use whole years.")
    return years.astype(np.int64)


class FirmTable:
    """The user's table, checked: its columns as logs and codes, and the rows that lack a value."""

    def __init__(self, frame: pd.DataFrame, roles: Roles) -> None:
        require_columns(frame, "firm", roles.firm, roles.year, roles.industry, *roles.logged, *roles.controls)
        self.frame = frame
        self.roles = roles
        self.doubts = list[HeteroWarning]()
        self.firms = identifiers(frame[roles.firm])[0]
        self.years = calendar_years(frame[roles.year])
        self._order = np.lexsort((self.years, self.firms))
        self._refuse_repeats()
        self.absorbed = [name for name in roles.controls if name == roles.year or not _is_numeric(frame[name])]
        self.terms = [*roles.inputs, *(name for name in roles.controls if name not in self.absorbed)]
        self.columns = {name: self._logs(frame[name]) for name in roles.logged}
        self.columns |= {name: self._numbers(frame[name]) for name in self.terms[len(roles.inputs) :]}
        self.industries = np.zeros(len(frame), dtype=np.int64)
        self.labels = pd.Index([WHOLE])
        if roles.industry is not None:
            is_known = frame[roles.industry].notna().to_numpy()
            self.industries[~is_known] = -1
            self.industries[is_known], self.labels = identifiers(frame[roles.industry][is_known])
        for name in filter(None, (roles.firm, roles.industry, *self.absorbed)):
            self.doubts += two_spellings(frame[name])
        self.left_out, self._is_complete = self._incomplete_rows()

    def _refuse_repeats(self) -> None:
        if ((np.diff(self.firms[self._order]) == 0) & (np.diff(self.years[self._order]) == 0)).any():
            labels = identifiers(self.frame[self.roles.firm])[1]
            keys = pd.DataFrame({self.roles.firm: labels[self.firms], self.roles.year: self.years}, self.frame.index)
            require_unique(keys, "firm", list(keys))

    def _numbers(self, column: pd.Series) -> Array:
        values, doubts = measurements(column, "firm")
        self.doubts += doubts
        return values

    def _logs(self, column: pd.Series) -> Array:
        is_log_of_zero = column.isin([-np.inf]).to_numpy()
        values = self._numbers(column.mask(is_log_of_zero))
        if (bad := is_log_of_zero | (self.roles.take_logs & (values <= 0))).any():
            remedy = "Blank those cells, and their rows will be left out and counted"
            if self.roles.take_logs and (values < 0).any():
                remedy += f". If the columns are logs already, drop {setting('take_logs')}"
            raise DataError(
                f"Column '{column.name}' holds {column[bad].iloc[0]} in {where(column, bad)}, which "
                f"{'has no log' if self.roles.take_logs else 'is not the log of a positive amount'}. {remedy}."
            )
        if not self.roles.take_logs and (values > _LARGEST_LOG).any():
            raise DataError(
                f"Column '{column.name}' reaches {np.nanmax(values):g}, too much for a natural log. If output, inputs "
                f"and proxy are amounts, add {setting('take_logs', True)}."
            )
        if (tiny := values < -_LARGEST_LOG).any():
            raise DataError(
                f"Column '{column.name}' holds {values[tiny][0]:g} in {where(column, tiny)}, too little for a natural "
                "log. If that is a code for a missing value, blank it."
            )
        return np.log(values) if self.roles.take_logs else values

    def _incomplete_rows(self) -> tuple[dict[str, int], Array]:
        gaps = {name: np.isnan(values) for name, values in self.columns.items()}
        gaps |= {name: self.frame[name].isna().to_numpy() for name in (*self.absorbed, self.roles.industry) if name}
        counts = {}
        is_complete = np.ones(len(self.frame), dtype=bool)
        for name, is_missing in gaps.items():
            if count := int((is_missing & is_complete).sum()):
                counts[f"no value of '{name}'"] = count
            is_complete &= ~is_missing
        reasons = ", ".join(f"{count:,} have {reason}" for reason, count in counts.items())
        if not is_complete.any():
            raise DataError(f"No row is complete: {reasons}. Check those columns.")
        if counts:
            total = f"{sum(counts.values()):,} of {len(self.frame):,} rows"
            self.doubts.append(DataWarning(f"{total} are left out of the estimates: {reasons}."))
        return counts, is_complete

    def rows_of(self, industry: object) -> Array:
        """Flags, which are all set if it is None."""
        if industry is None:
            return np.ones(len(self.frame), dtype=bool)
        if self.roles.industry is None:
            raise ModelError(f"The fit has no industries. Name their column with {setting('industry')} when fitting.")
        if (code := positions_in(self.labels, pd.Index([industry]))[0]) < 0:
            raise ModelError(f"There is no industry '{industry}'. {suggestion(industry, self.labels)}")
        return self.industries == code

    def by_industry(self) -> Iterator[Industry]:
        roles = self.roles
        kept = self._order[self._is_complete[self._order]]
        names = [roles.output, *self.terms, *roles.logged[1 + len(roles.inputs) :]]
        for code, label in enumerate(self.labels):
            if not len(rows := kept[self.industries[kept] == code]):
                continue
            values = np.stack([self.columns[name][rows] for name in names])
            controls = values[1 + len(roles.inputs) : 1 + len(self.terms)]
            scale = np.where(np.ptp(controls, axis=1) > 0, controls.std(axis=1), 1.0)
            controls /= scale[:, None]
            codes = [identifiers(self.frame[name].iloc[rows])[0] for name in self.absorbed]
            sample = FirmYears(
                values,
                np.array(codes, dtype=np.int64).reshape(-1, len(rows)),
                *runs_and_starts(self.firms[rows], self.years[rows]),
                n_free=len(roles.free),
                n_state=len(roles.state),
                n_controls=len(controls),
            )
            yield Industry(label, sample, rows, np.append(np.ones(len(roles.inputs)), scale))


def _is_numeric(column: pd.Series) -> bool:
    """Numbers with some text among them count too, so that the stray cell is refused and not made a category."""
    if pd.api.types.is_numeric_dtype(column.dtype):
        return True
    distinct = pd.Series(column.dropna().unique(), dtype=str)
    return (
        not isinstance(column.dtype, pd.CategoricalDtype) and 0.9 < pd.to_numeric(distinct, "coerce").notna().mean() < 1
    )


def two_spellings(column: pd.Series) -> list[DataWarning]:
    labels = with_accents_merged(np.empty(0, dtype=np.int64), pd.Index(list(column.dropna().unique())))[1]
    return list(map(DataWarning, spelling_doubts(str(column.name), labels)))
