"""A zip archive of `manifest.json` and tables, which is how panels and fits are stored. Nothing in it is code.

Numbers and times are stored as Parquet columns. Any other column is stored as codes, with its labels in the manifest,
so that ids keep their types even where those are mixed.
"""

import datetime
import io
import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hetero.errors import DataError, ModelError
from hetero.files.frames import EXACT_IN_FLOATS
from hetero.files.reading import read_bytes
from hetero.files.writing import atomically

_INDEX = "index"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    LookupError,
    TypeError,
    ValueError,
    AttributeError,
    ArithmeticError,
    pa.ArrowException,
)

Reader = Callable[[dict[str, Any], Callable[[str], bytes]], Any]  # of the manifest, and of the other files by name


def is_archive(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return "manifest.json" in archive.namelist()


def write_archive(path: Path, manifest: dict[str, Any], files: Mapping[str, bytes], overwrite: bool) -> None:
    with (
        atomically(path, overwrite) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr("manifest.json", json.dumps(manifest))
        for name, content in files.items():
            archive.writestr(name, content)


def read_archive(path: Path, readers: Mapping[tuple[str, int], Reader]) -> Any:
    """`readers` are by kind and format."""
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            kind, version = manifest["kind"], manifest["format"]
            if (kind, version) not in readers:
                known = " and ".join(f"{name}s of format {number}" for name, number in readers)
                raise DataError(
                    f"{path} holds a {kind} of format {version!r}, and this hetero reads {known}. Upgrade hetero."
                )
            return readers[kind, version](manifest, archive.read)
    except DataError:
        raise
    except ModelError as error:
        raise ModelError(f"In {path}: {error}") from None
    except (*_DAMAGE, RecursionError, NotImplementedError):
        raise DataError(f"{path} is damaged, or was not written by Panel.save or Fit.save. Save it again.") from None


def tagged(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        label = pd.Index([label])[0]
    label = label.item() if isinstance(label, np.generic) else label
    if label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, list | np.ndarray):
        return {"sequence": [tagged(part) for part in label]}
    if isinstance(label, dict):
        return {"pairs": [tagged(pair) for pair in label.items()]}
    if isinstance(label, Decimal):
        return {"decimal": str(label)}
    if isinstance(label, datetime.time):
        return {"time of day": label.isoformat()}
    if isinstance(label, datetime.timedelta):
        return {"nanoseconds": pd.Timedelta(label).value, "unit": pd.Timedelta(label).unit}
    if isinstance(label, pd.Interval):
        return {"interval": tagged((label.left, label.right, label.closed))}
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "frequency": label.freqstr}
    if isinstance(label, tuple):
        return {"tuple": [tagged(part) for part in label]}
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    if label is None or isinstance(label, str | int | float):
        return label
    raise DataError(f"Cannot store {label!r}, a {type(label).__name__}. Convert its column to text or numbers.")


def untagged(label: Any) -> Any:
    match label:
        case {"tuple": parts}:
            return tuple(map(untagged, parts))
        case {"time": text}:
            return pd.Timestamp(text)
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"sequence": parts}:
            return list(map(untagged, parts))
        case {"pairs": pairs}:
            return dict(map(untagged, pairs))
        case {"decimal": text}:
            return Decimal(text)
        case {"time of day": text}:
            return datetime.time.fromisoformat(text)
        case {"nanoseconds": count, "unit": unit}:
            return pd.Timedelta(count).as_unit(unit)
        case {"interval": ends}:
            return pd.Interval(*untagged(ends))
        case {"period": ordinal, "frequency": frequency}:
            return pd.Period(ordinal=ordinal, freq=frequency)
    return label


def encode_frame(frame: pd.DataFrame) -> tuple[bytes, dict[str, Any]]:
    columns = {_INDEX: frame.index.to_series()} | {str(position): frame[name] for position, name in enumerate(frame)}
    stored = {}
    coded = {}
    for key, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            stored[key] = column.cat.codes.to_numpy()
            labels = column.cat.categories
            kind = {"ordered": column.cat.ordered}
        elif column.dtype.kind in "biufMm" or isinstance(column.dtype, pd.PeriodDtype):
            stored[key] = column.array
            continue
        else:
            try:
                stored[key], labels = pd.factorize(column)
                kind = {}
            except TypeError:  # lists have no codes, so each row has its own label
                stored[key] = np.arange(len(column))
                labels = column
                kind = {"by_row": True}
        try:
            coded[key] = {"labels": [tagged(label) for label in labels]} | kind
        except DataError as error:
            raise DataError(f"In column '{column.name}': {error}") from None
    names = [tagged(name) for name in (frame.index.name, *frame.columns)]
    return pd.DataFrame(stored).to_parquet(index=False), {"names": names, "coded": coded}


def decode_frame(content: bytes, layout: dict[str, Any]) -> pd.DataFrame:
    frame = pd.read_parquet(io.BytesIO(content))
    for key, coding in layout["coded"].items():
        values = [untagged(label) for label in coding["labels"]]
        if "by_row" in coding:
            frame[key] = pd.Series(values, dtype=object)
            continue
        labels = pd.Index(values, tupleize_cols=False)
        # Beside a blank or a fraction, whole numbers would become floats, in which long ids merge.
        becomes_float = labels.dtype.kind == "f" or ("ordered" not in coding and (frame[key] < 0).any())
        if becomes_float and any(isinstance(value, int) and abs(value) > EXACT_IN_FLOATS for value in values):
            labels = pd.Index(values, dtype=object, tupleize_cols=False)
        column = pd.Categorical.from_codes(frame[key], labels, coding.get("ordered", False))
        frame[key] = column if "ordered" in coding else np.asarray(column)
    index_name, *names = map(untagged, layout["names"])
    return frame.set_index(_INDEX).rename_axis([index_name]).set_axis(pd.Index(names, tupleize_cols=False), axis=1)
