"""An account of every purchase record that a rule left out."""

import pandas as pd

from hetero.errors import DataError


class SampleFlow:
    def __init__(self, first: str, records: int, consumers: int | None = None) -> None:
        self._rows: dict[str, tuple[int, int, int | None]] = {first: (0, records, consumers)}
        self._left = records

    def note(self, reason: str, records: int, consumers: int | None = None) -> None:
        """After the rule `reason`, so many are left."""
        if not records:
            raise DataError(f"No purchase is left after dropping records for this reason: {reason}.")
        self._rows[reason], self._left = (self._left - records, records, consumers), records

    def keep(self, reason: str, records: pd.DataFrame, kept: pd.Series) -> pd.DataFrame:
        records = records[kept.to_numpy()]
        self.note(reason, len(records), records["consumer"].nunique())
        return records

    @property
    def losses(self) -> str:
        return ", ".join(f"{dropped} ({reason})" for reason, (dropped, _, _) in self._rows.items() if dropped)

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame.from_dict(self._rows, orient="index", columns=["dropped", "records", "consumers"])
        return table.astype("Int64") if table["consumers"].isna().any() else table
