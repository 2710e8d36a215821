"""A Monte Carlo run on disk: `design.json`, and one Parquet file for each finished replication."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hetero.data.files import read_bytes
from hetero.data.writing import atomically, prepare_folder, write_text
from hetero.errors import DataError, listing

FORMAT = 1
SCHEMA = pa.schema(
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
    metadata={"hetero_format": str(FORMAT)},
)
_MANIFEST = "design.json"


def plain(value: Any, depth: int = 0) -> Any:
    """Any setting or estimator as JSON values. Options at their default are left out, so new ones break no old run."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)
    if depth > 12:  # an object that refers to itself
        return "..."
    if isinstance(value, np.generic | np.ndarray | pd.Series | pd.Index):
        return plain(value.tolist(), depth + 1)
    if isinstance(value, pd.DataFrame):
        return {"columns": plain(value.columns), "values": hashlib.sha256(value.to_csv().encode()).hexdigest()[:16]}
    if isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range | set | frozenset):
        items = sorted(value, key=str) if isinstance(value, set | frozenset) else value
        return [plain(item, depth + 1) for item in items]
    if hasattr(value, "__qualname__"):
        return value.__qualname__
    if is_dataclass(value):
        options = {
            option.name: getattr(value, option.name)
            for option in fields(value)
            if option.default is MISSING or plain(getattr(value, option.name), depth + 1) != plain(option.default)
        }
    else:
        options = getattr(value, "__dict__", None) or (
            {} if hasattr(value, "fit") else {"text": str(value).split(" at 0x")[0]}
        )
    return {"class": type(value).__qualname__} | plain(options, depth + 1)


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def manifest(self) -> dict[str, Any]:
        path = self._folder / _MANIFEST
        try:
            manifest = json.loads(read_bytes(path))
            version = manifest.pop("format")
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, AttributeError, TypeError):
            raise DataError(f"{path} is damaged, or is not from a Monte Carlo run. Use another folder.") from None
        if version != FORMAT:
            raise DataError(f"{path} has format {version!r}, and this hetero reads format {FORMAT}. Upgrade hetero.")
        return manifest

    def open_for(self, manifest: dict[str, Any]) -> None:
        """Starts a run in an empty folder, or checks that the folder holds this very run."""
        prepare_folder(self._folder, (), overwrite=False)
        if not (self._folder / _MANIFEST).exists():
            if others := sorted(path.name for path in self._folder.iterdir() if not path.name.startswith(".")):
                raise DataError(f"{self._folder} holds {listing(others)} but no Monte Carlo run. Use an empty folder.")
            write_text(self._folder / _MANIFEST, json.dumps({"format": FORMAT} | manifest, indent=2) + "\n")
        elif differences := _differences(self.manifest(), manifest):
            raise DataError(f"{self._folder} holds a run that differs in {listing(differences)}. Use another folder.")

    def _path(self, replication: int) -> Path:
        return self._folder / f"replication-{replication:05d}.parquet"

    def finished(self) -> list[int]:
        numbers = (path.stem.removeprefix("replication-") for path in self._folder.glob("replication-*.parquet"))
        return sorted(int(number) for number in numbers if number.isdecimal())

    def write(self, replication: int, table: pa.Table) -> None:
        with atomically(self._path(replication)) as scratch:
            pq.write_table(table, scratch, compression="zstd", write_page_checksum=True)

    def read(self, replication: int) -> pa.Table:
        path = self._path(replication)
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                table = file.read().cast(SCHEMA)
            if set(table["replication"].to_pylist()) == {replication}:
                return table
        except (pa.ArrowException, OSError, ValueError):
            pass
        raise DataError(f"{path} is damaged. Delete it, and the next run will compute it again.")


def _differences(stored: Any, wanted: Any, name: str = "") -> list[str]:
    if not (isinstance(stored, dict) and isinstance(wanted, dict)):
        return [] if stored == wanted else [name]
    keys = dict.fromkeys([*stored, *wanted])
    return [found for key in keys for found in _differences(stored.get(key), wanted.get(key), f"{name} {key}".strip())]
