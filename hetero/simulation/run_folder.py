"""A Monte Carlo run on disk: `design.json`, and one Parquet file for each finished replication."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hetero.errors import DataError, listing
from hetero.files.reading import read_bytes
from hetero.files.writing import atomically, prepare_folder, taking_turns, write_text
from hetero.runs.runner import replication_seed
from hetero.simulation.replication import DISCOUNT_GAIN, ORACLE, PROBABILITY_ERROR

_FORMAT_1 = pa.schema(
    {
        "replication": pa.int64(),
        "seed": pa.int64(),
        "method": pa.string(),
        "error": pa.string(),
        "converged": pa.bool_(),
        "warnings": pa.list_(pa.string()),
        "price_error": pa.float64(),
        "price_covered": pa.bool_(),
        "mean_taste_error": pa.float64(),
        "mean_taste_covered": pa.bool_(),
        "taste_errors": pa.list_(pa.float64()),
        "welfare_errors": pa.list_(pa.float64()),
        "seconds": pa.float64(),
        "compile_seconds": pa.float64(),
        "peak_bytes": pa.int64(),
        "machine": pa.string(),
        "version": pa.string(),
    },
    metadata={"hetero_format": "1"},
)
# Format 2 adds the error of predictions, which is measured only where an outside method takes part.
_FORMAT_2 = _FORMAT_1.append(pa.field(PROBABILITY_ERROR, pa.float64())).with_metadata({"hetero_format": "2"})
# Format 3 adds the error of the habit coefficient, for a truth that has one, and what each method's discounts earn.
_FORMAT_3 = pa.schema(
    [*_FORMAT_2, ("habit_error", pa.float64()), ("habit_covered", pa.bool_()), (DISCOUNT_GAIN, pa.float64())],
    metadata={"hetero_format": "3"},
)
SCHEMAS = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3}
FORMAT = max(SCHEMAS)  # of a new run
DOUBTS = "warnings of the truth"  # kept in the manifest, but no part of a run's identity
_MANIFEST = "design.json"


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def manifest(self) -> dict[str, Any]:
        _, manifest = self._format_and_manifest()
        return manifest

    def format(self) -> int:
        version, _ = self._format_and_manifest()
        return version

    def _format_and_manifest(self) -> tuple[int, dict[str, Any]]:
        path = self._folder / _MANIFEST
        try:
            manifest = json.loads(read_bytes(path))
            version = manifest.pop("format")
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, AttributeError, TypeError):
            raise DataError(f"{path} is damaged, or is not from a Monte Carlo run. Use another folder.") from None
        if version not in list(SCHEMAS):
            raise DataError(
                f"{path} has format {version!r}, and this hetero reads formats up to {FORMAT}. Upgrade hetero."
            )
        return version, manifest

    def methods(self) -> list[str] | None:
        """Their labels, if the folder holds a run."""
        return list(self.manifest().get("methods") or ()) if (self._folder / _MANIFEST).exists() else None

    def open_for(self, manifest: dict[str, Any]) -> None:
        """Starts a run in an empty folder, or checks that the folder holds this very run, in any format."""
        prepare_folder(self._folder, (), overwrite=False)
        with taking_turns(self._folder):
            names = sorted(path.name for path in self._folder.iterdir() if not path.name.startswith("."))
            if not names:
                write_text(self._folder / _MANIFEST, json.dumps({"format": FORMAT} | manifest, indent=2) + "\n")
            elif _MANIFEST not in names:
                raise DataError(f"{self._folder} holds {listing(names)} but no Monte Carlo run. Use an empty folder.")
        if differences := _differences(self.manifest(), manifest):
            raise DataError(f"{self._folder} holds a run that differs in {listing(differences)}. Use another folder.")

    def _path(self, replication: int) -> Path:
        return self._folder / f"replication-{replication:05d}.parquet"

    def finished(self) -> list[int]:
        numbers = (path.stem.removeprefix("replication-") for path in self._folder.glob("replication-*.parquet"))
        return sorted(
            int(number)
            for number in numbers
            if number.isdecimal() and self._path(int(number)).stem.endswith(f"-{number}")
        )

    def write(self, replication: int, table: pa.Table) -> None:
        with atomically(self._path(replication)) as scratch:
            pq.write_table(table, scratch, compression="zstd", write_page_checksum=True)

    def read(self, replication: int, manifest: dict[str, Any]) -> pa.Table:
        path = self._path(replication)
        schema = SCHEMAS[self.format()]
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                table = file.read().cast(schema)
            expected = {
                "replication": {replication},
                "seed": {replication_seed(manifest["seed"], replication)},
                "method": {*manifest["methods"], ORACLE},
            }
            if all(set(table[name].to_pylist()) == values for name, values in expected.items()):
                return table
        except (pa.ArrowException, OSError, ValueError):
            pass
        raise DataError(f"{path} is damaged, or from another run. Delete it, and the next run will compute it again.")


def _differences(stored: Any, wanted: Any, name: str = "") -> list[str]:
    if not (isinstance(stored, dict) and isinstance(wanted, dict)):
        return [] if stored == wanted else [name]
    return [
        found
        for key in dict.fromkeys([*stored, *wanted])
        if key != DOUBTS
        for found in _differences(stored.get(key, ...), wanted.get(key, ...), f"{name} {key}".strip())
    ]
