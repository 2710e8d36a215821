"""Kilts' tab-separated files, read a block at a time. Fields are never quoted, and text may be Latin-1."""

import codecs
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from hetero.arrays import Array
from hetero.errors import DataError, listing

_BLOCK_BYTES = 1 << 23
# Spellings follow the download date as well as the year.
_ALIASES = {
    "household_cd": "household_code",
    "fips_state_cd": "fips_state_code",
    "fips_county_cd": "fips_county_code",
    "dma_cd": "dma_code",
    "dma_descr": "dma_name",
    "scantrack_market_identifier_cd": "scantrack_code",
    "scantrack_market_code": "scantrack_code",
    "scantrack_market_identifier_desc": "scantrack_name",
    "scantrack_market_descr": "scantrack_name",
    "size1_unit_hms": "size1_units_hms",
    "flavor": "flavor_descr",
}
Kinds = Mapping[str, type]  # int, float or str, by column


def header(path: Path) -> list[str]:
    with path.open("rb") as file:
        line = file.readline(1 << 20)
    if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\t" not in line:
        raise DataError(f"{path} is not tab-separated text with a header. Use the file as Kilts supplied it.")
    names = [name.strip().lower() for name in line.removeprefix(codecs.BOM_UTF8).decode("latin-1").split("\t")]
    return [_ALIASES.get(name, name) for name in names]


class Block:
    """Some lines of a file. Columns stay bytes until they are asked for, so lines that are not kept cost little."""

    def __init__(self, path: Path, batch: pa.RecordBatch, lines: Array) -> None:
        self._path, self._batch, self.lines = path, batch, lines

    def take(self, kept: Array) -> "Block":
        return Block(self._path, self._batch.filter(kept), self.lines[kept])

    def text(self, name: str) -> pd.Categorical:
        coded = pc.dictionary_encode(self._batch.column(name))
        codes, labels = pd.factorize(
            np.array([_decoded(label) for label in coded.dictionary.to_pylist()], dtype=object)
        )
        return pd.Categorical.from_codes(codes[coded.indices.to_numpy()], pd.Index(labels, dtype=str))

    def numbers(self, name: str, kind: type = int) -> Array:
        """A blank is -1 among whole numbers, and NaN among others."""
        try:
            text = pc.ascii_trim_whitespace(self._batch.column(name).view(pa.string()))
            text = pc.if_else(pc.equal(text, ""), "-1" if kind is int else "nan", text)
            return text.cast(pa.int64() if kind is int else pa.float64()).to_numpy()
        except pa.ArrowInvalid:
            text = pd.Series(np.asarray(self.text(name)))
        values = pd.to_numeric(text, errors="coerce").mask(text == "", -1 if kind is int else np.nan)
        if (bad := (text != "") & (~np.isfinite(values) | (values % 1 != 0) & (kind is int))).any():
            raise DataError(
                f"Column '{name}' holds '{text[bad].iloc[0]}' in line {self.lines[bad.to_numpy()][0]} of {self._path}, "
                f"where a {'whole ' * (kind is int)}number is needed. Use the file as Kilts supplied it."
            )
        return values.to_numpy(dtype=np.int64 if kind is int else float)

    def frame(self, kinds: Kinds) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.text(name) if kind is str else self.numbers(name, kind) for name, kind in kinds.items()}
        )


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()


def blocks(path: Path, columns: Sequence[str]) -> Iterator[Block]:
    names, line = header(path), 2
    if missing := [name for name in columns if name not in names]:
        raise DataError(f"{path} has no column {listing(missing)}. It has {listing(names, 12)}.")
    if repeated := [name for name in columns if names.count(name) > 1]:
        raise DataError(f"{path} has several columns for {listing(repeated)}. Remove one.")
    reading = csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, skip_rows=1, column_names=names)
    converting = csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.binary()), include_columns=columns)
    try:
        with csv.open_csv(path, reading, csv.ParseOptions(delimiter="\t", quote_char=False), converting) as reader:
            for batch in reader:
                yield Block(path, batch, np.arange(line, line + len(batch)))
                line += len(batch)
    except pa.ArrowInvalid as error:
        raise DataError(f"{path} is damaged or cut short: {str(error)[:200]}. Unpack it again.") from None


def read(path: Path, kinds: Kinds, keep: Callable[[Block], Array] | None = None) -> tuple[pd.DataFrame, int]:
    """The lines that `keep` flags, with text as categoricals, and how many lines there were."""
    parts, count = [], 0
    for block in blocks(path, list(kinds)):
        count += len(block.lines)
        parts.append((block if keep is None else block.take(keep(block))).frame(kinds))
    if not count:
        raise DataError(f"{path} has no line after its header. Unpack it again.")
    return stacked(parts), count


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Unlike `concat`, this keeps text as categoricals when their categories differ."""
    union = pd.api.types.union_categoricals
    return pd.DataFrame(
        {
            name: union([part[name] for part in parts])
            if own.dtype == "category"
            else np.concatenate([part[name] for part in parts])
            for name, own in parts[0].items()
        }
    )


def among(values: Array, wanted: pd.Index) -> Array:
    """An index keeps its hash table from one block to the next."""
    return wanted.get_indexer(values) >= 0
