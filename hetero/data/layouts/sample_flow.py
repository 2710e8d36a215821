"""An account of every purchase record that a rule left out."""

from typing import NamedTuple

import pandas as pd

from hetero.errors import DataError


class Remarks(NamedTuple):
    """What the rules found to say, as `Tables` keeps it. Each rule adds its own."""

    notes: list[str]
    doubts: list[str]


def are_many(flags: pd.Series) -> bool:
    """Whether so many purchases or offers break one of Ma's rules that it deserves a warning."""
    return bool(flags.mean() >= 0.2 and flags.sum() >= 100)


class _AfterRule(NamedTuple):
    dropped: int
    records: int  # that are left, as are the next two
    consumers: int | None
    free: int | None


class SampleFlow:
    def __init__(self, first: str, records: int, consumers: int | None = None) -> None:
        self._rows = {first: _AfterRule(0, records, consumers, None)}
        self._left = records
        self.counts_free = False
        """Whether the table shows how many of the records that are left hold units that cost nothing."""

    def note(self, reason: str, records: int, consumers: int | None = None, free: int | None = None) -> None:
        """After the rule `reason`, so many are left."""
        if not records:
            raise DataError(f"No purchase is left after dropping records for this reason: {reason}.")
        self._rows[reason] = _AfterRule(self._left - records, records, consumers, free)
        self._left = records

    def left(self, reason: str, records: pd.DataFrame) -> None:
        free = int((records["free"] > 0).sum()) if self.counts_free else None
        self.note(reason, len(records), records["consumer"].nunique(), free)

    def keep(self, reason: str, records: pd.DataFrame, kept: pd.Series) -> pd.DataFrame:
        records = records[kept.to_numpy()]
        self.left(reason, records)
        return records

    @property
    def losses(self) -> str:
        return ", ".join(f"{row.dropped} ({reason})" for reason, row in self._rows.items() if row.dropped)

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(self._rows, orient="index", columns=list(_AfterRule._fields))
        table = table if self.counts_free else table.drop(columns="free")
        return table.astype("Int64") if table.isna().any(axis=None) else table
