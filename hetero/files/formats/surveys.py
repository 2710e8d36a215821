"""Stata, SPSS and SAS files."""

import io
import json
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from hetero.errors import DataError, DataWarning, setting
from hetero.files.column_names import folded
from hetero.files.columns import USER_MISSING, as_text
from hetero.files.formats.lost_digits import rounded_in_floats
from hetero.files.formats.padding import is_text, without_padding
from hetero.files.formats.value_labels import with_labels

_STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"  # before Stata 13: the release, the byte order, and a 1
# By the name of pyreadstat's reader: the program, and the file's first bytes.
_KINDS = {
    "sav": ("SPSS", rb"\$FL[23]@\(#\)"),
    "por": ("SPSS", rb".{200,300}0123456789ABCDEFGHIJ.{150,300}SPSSPORT"),
    "sas7bdat": ("SAS", rb"\0{12}\xc2\xea\x81\x60"),
    "xport": ("SAS", rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER RECORD"),
}
_TRANSPORT_RECORD = 80


def is_stata(content: bytes, path: Path) -> bool:
    return bool(re.match(_STATA, content)) or ".dta" in map(str.lower, path.suffixes)


def read_stata(content: bytes, path: Path) -> tuple[pd.DataFrame, list[DataWarning]]:
    with StataReader(io.BytesIO(content), convert_categoricals=False) as reader:
        frame = reader.read()
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        labels = {
            name: label_sets[label_set]
            for name, label_set in zip(frame, reader._lbllist, strict=True)
            if label_set in label_sets
        }
    rounded = rounded_in_floats(frame, path)
    for name, column in frame.items():
        if column.dtype == np.float32 and not (name in labels and column.abs().max() > 2**24):
            frame[name] = column.to_numpy().astype(str).astype(float)  # its shortest digits are what was typed
        elif column.dtype == np.float32:  # but a code must still match its label's
            frame[name] = column.astype(float)
        elif column.dtype.kind == "i":
            frame[name] = column.astype(np.int64)
    frame, doubts = with_labels(_with_clean_text(frame), labels, path)
    return frame, doubts + rounded


def spss_or_sas_kind(content: bytes) -> str | None:
    return next((kind for kind, (_, start) in _KINDS.items() if re.match(start, content, re.DOTALL)), None)


def read_spss_or_sas(
    content: bytes, kind: str, encoding: str | None, path: Path, outside: Mapping[object, object]
) -> tuple[pd.DataFrame, list[DataWarning]]:
    """Values that SPSS declares missing come back missing, apart from a column's `outside` good."""
    if kind == "xport":
        _require_one_whole_table(content, path)
    frame, notes = _parsed(content, kind, encoding, path)
    blanked = _blank_user_missing(frame, notes, outside)
    for name, column in frame.items():  # both programs store every number as a float
        if column.dtype.kind == "f" and ((column.abs() < 2**53) & (column.round() == column)).all():
            frame[name] = column.astype(np.int64)
    frame, doubts = with_labels(_with_clean_text(frame), notes.variable_value_labels, path)
    if blanked:
        frame.attrs[USER_MISSING] = json.dumps(blanked)  # as text, which pandas need not copy at every step
    return frame, doubts


def _blank_user_missing(frame: pd.DataFrame, notes: Any, outside: Mapping[object, object]) -> dict[str, list[str]]:
    """Changes `frame` and `notes`. By column, the labels that became blanks, and "" if it had blanks already."""
    blanked = {}
    for name, ranges in notes.missing_ranges.items():
        column = frame[name]
        labels = notes.variable_value_labels.get(name, {})
        texts = {code: labels.get(code, "").strip() or as_text(code) for code in sorted(column.dropna().unique())}
        lost = {code: texts[code] for code in texts if any(ends["lo"] <= code <= ends["hi"] for ends in ranges)}
        opt_out = as_text(outside[folded(name)]) if folded(name) in outside else None
        for code in list(lost):
            if opt_out in (texts[code], as_text(code)):
                del lost[code]
                # With a label for every code, the column holds the opt-out as the user spelt it.
                notes.variable_value_labels[name] = texts | {code: opt_out}
        if lost:
            blanked[name] = [*lost.values(), ""] if column.isna().any() else list(lost.values())
            frame[name] = column.mask(column.isin(lost))
    return blanked


def _parsed(content: bytes, kind: str, encoding: str | None, path: Path) -> tuple[pd.DataFrame, Any]:
    try:
        import pyreadstat
    except ImportError:
        program, _ = _KINDS[kind]
        raise DataError(
            f'{path} is a file of {program}, which needs pyreadstat. In the clone, run: pip install ".[surveys]"'
        ) from None
    read = getattr(pyreadstat, f"read_{kind}")
    reader_error = getattr(pyreadstat, "PyreadstatError", pyreadstat.ReadstatError)  # older releases do not export it
    # The file's own encoding goes first, as a byte-order mark does in text: the option may be meant for another file.
    attempts = [{}, {"encoding": encoding}] if encoding and kind != "por" else [{}]
    if kind == "sav":
        read = partial(read, user_missing=True)
    with TemporaryDirectory() as folder:
        copy = Path(folder, "table")  # older releases take only a path, and the content may have been unpacked
        copy.write_bytes(content)
        for options in attempts:
            try:
                return read(str(copy), dates_as_pandas_datetime=True, **options)
            except (UnicodeDecodeError, pyreadstat.ReadstatError, reader_error) as error:
                if not (isinstance(error, UnicodeDecodeError) or re.search("encoding|character set", str(error))):
                    raise DataError(f"{path} is damaged: {error}") from None
    way_out = (
        "Save it as a .sav file." if kind == "por" else f"State its encoding, as in {setting('encoding', 'cp1252')}."
    )
    raise DataError(f"The text in {path} is not {encoding or 'in the encoding that the file implies'}. {way_out}")


def _require_one_whole_table(content: bytes, path: Path) -> None:
    """A transport file does not count its rows, so a cut or a second table would pass for data."""
    if len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD", content)) > 1:
        raise DataError(f"{path} holds several SAS data sets. In SAS, export the one you need to a file of its own.")
    if len(content) % _TRANSPORT_RECORD:
        raise DataError(f"{path} is damaged: it ends in the middle of a record. Copy or export it again.")


def _with_clean_text(frame: pd.DataFrame) -> pd.DataFrame:
    """These programs write missing text as a blank."""
    frame = without_padding(frame)
    for name, column in frame.items():
        if is_text(column):
            frame[name] = column.mask(column == "")
    return frame
