"""A panel on disk: a zip archive of `manifest.json` and Parquet files. Nothing in it is code.

Numbers and times are stored as Parquet columns. Any other column is stored as codes, with its labels in the manifest,
so that ids keep their types even where those are mixed.
"""

import datetime
import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hetero.arrays import starts_of
from hetero.data.files import read_bytes
from hetero.data.tables import Records, Tables
from hetero.data.writing import atomically
from hetero.errors import DataError

FORMAT = 1
_INDEX = "index"


def is_archive(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "manifest.json" in archive.namelist()


def _tagged(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return {"tuple": [_tagged(part) for part in label]}
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if label is None or isinstance(label, str | int | float):
        return label
    raise DataError(f"Cannot store {label!r}, a {type(label).__name__}. Convert its column to text or numbers.")


def _untagged(label: Any) -> Any:
    match label:
        case {"tuple": parts}:
            return tuple(map(_untagged, parts))
        case {"time": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
    return label


def _encode(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    columns = {_INDEX: frame.index.to_series()} | {str(position): frame[name] for position, name in enumerate(frame)}
    stored, coded = {}, {}
    for key, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            stored[key], labels, kind = (
                column.cat.codes.to_numpy(),
                column.cat.categories,
                {"ordered": column.cat.ordered},
            )
        elif column.dtype.kind in "biufMm" or isinstance(column.dtype, pd.PeriodDtype):
            stored[key] = column.array
            continue
        else:
            (stored[key], labels), kind = pd.factorize(column), {}
        coded[key] = {"labels": [_tagged(label) for label in labels]} | kind
    names = [_tagged(name) for name in (frame.index.name, *frame.columns)]
    return pd.DataFrame(stored).to_parquet(index=False), {"names": names, "coded": coded}


def _decode(content: bytes, layout: dict[str, Any]) -> pd.DataFrame:
    frame = pd.read_parquet(io.BytesIO(content))
    for key, own in layout["coded"].items():
        labels = pd.Index([_untagged(label) for label in own["labels"]], tupleize_cols=False)
        column = pd.Categorical.from_codes(frame[key], labels, own.get("ordered", False))
        frame[key] = column if "ordered" in own else np.asarray(column)
    index_name, *names = map(_untagged, layout["names"])
    return frame.set_index(_INDEX).rename_axis([index_name]).set_axis(pd.Index(names, tupleize_cols=False), axis=1)


def write_tables(tables: Tables, path: Path) -> None:
    frames = {
        "products": tables.products,
        "markets": pd.DataFrame({"size": np.diff(tables.market_starts)}, tables.markets),
        "consumers": tables.consumers,
        "weights": pd.DataFrame({"weight": tables.weights}),
        "records": pd.DataFrame(tables.records._asdict()),
    } | ({} if tables.sample_flow is None else {"sample_flow": tables.sample_flow})
    encoded = {name: _encode(frame) for name, frame in frames.items()}
    manifest = {"kind": "panel", "format": FORMAT, "outside": _tagged(tables.outside), "notes": tables.notes}
    manifest |= {"doubts": tables.doubts, "unsold": tables.unsold, "shares_hold_choices": tables.shares_hold_choices}
    with atomically(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "manifest.json", json.dumps(manifest | {"tables": {name: own[1] for name, own in encoded.items()}})
        )
        for name, (content, _) in encoded.items():
            archive.writestr(f"{name}.parquet", content)


def read_tables(path: Path) -> Tables:
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            if (manifest["kind"], manifest["format"]) != ("panel", FORMAT):
                raise DataError(
                    f"{path} holds a {manifest['kind']} of format {manifest['format']!r}, and this hetero reads panels "
                    f"of format {FORMAT}. Upgrade hetero."
                )
            frames = {name: _decode(archive.read(f"{name}.parquet"), own) for name, own in manifest["tables"].items()}
        return Tables(
            products=frames["products"],
            market_starts=starts_of(frames["markets"]["size"].to_numpy()),
            markets=frames["markets"].index,
            consumers=frames["consumers"],
            weights=frames["weights"]["weight"].to_numpy(copy=True),
            records=Records(*(frames["records"][name].to_numpy(copy=True) for name in Records._fields)),
            outside=_untagged(manifest["outside"]),
            notes=tuple(manifest["notes"]),
            doubts=tuple(manifest["doubts"]),
            unsold=manifest["unsold"],
            shares_hold_choices=manifest["shares_hold_choices"],
            sample_flow=frames.get("sample_flow"),
        )
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, json.JSONDecodeError, pa.ArrowException):
        raise DataError(f"{path} is damaged, or was not written by Panel.save. Build the panel again.") from None
