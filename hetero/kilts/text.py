"""Kilts' tab-separated files, read a block at a time. Fields are never quoted, and text may be Latin-1."""

import codecs
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from hetero.arrays import Array
from hetero.compute.threads import thread_count
from hetero.errors import DataError, listing
from hetero.kilts.sources import Source

_BLOCK_BYTES = 1 << 23
_PIECE_BYTES = 1 << 20
_FIRST_LINES = 1000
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


def header(path: Source) -> list[str]:
    with path.open() as file:
        line = file.readline(1 << 20)
    if line.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\t" not in line:
        raise DataError(f"{path} is not tab-separated text with a header. Use the file as Kilts supplied it.")
    names = [name.strip().lower() for name in line.removeprefix(codecs.BOM_UTF8).decode("latin-1").split("\t")]
    return [_ALIASES.get(name, name) for name in names]


def present(path: Source, kinds: Kinds) -> dict[str, type]:
    """Those of these columns that the file has."""
    names = header(path)
    return {name: kind for name, kind in kinds.items() if name in names}


class Lines:
    """Some lines of a file. Columns stay bytes until they are asked for, so lines that are not kept cost little."""

    def __init__(self, path: Source, batch: pa.RecordBatch, lines: Array, is_malformed: bool = False) -> None:
        self._path = path
        self._batch = batch
        self.lines = lines
        self.is_malformed = is_malformed
        self.has_odd_code = np.zeros(len(lines), dtype=bool)

    def take(self, kept: Array) -> "Lines":
        return Lines(self._path, self._batch.filter(kept), self.lines[kept])

    def text(self, name: str) -> pd.Categorical:
        coded = pc.dictionary_encode(self._batch.column(name))
        codes, labels = pd.factorize(
            np.array([_decoded(label) for label in coded.dictionary.to_pylist()], dtype=object)
        )
        return pd.Categorical.from_codes(codes[coded.indices.to_numpy()], pd.Index(labels, dtype=str))

    def numbers(self, name: str, kind: type = int) -> Array:
        """A blank is -1 among whole numbers, and NaN among others."""
        values, bad = self._parsed(name, kind)
        if bad.any():
            wanted = "a whole number" if kind is int else "a number"
            raise DataError(
                f"Column '{name}' holds '{self.text(name)[np.argmax(bad)]}' in line {self.lines[bad][0]} of "
                f"{self._path}, where {wanted} is needed. Use the file as Kilts supplied it."
            )
        return values

    def codes(self, name: str) -> Array:
        """For telling which lines are wanted. What is no whole number counts as blank, and is flagged."""
        values, bad = self._parsed(name, int)
        self.has_odd_code |= bad
        return values

    def _parsed(self, name: str, kind: type) -> tuple[Array, Array]:
        blank, dtype = (-1, "int64") if kind is int else (np.nan, "float64")
        text = self._batch.column(name).view(pa.string())
        none = np.zeros(len(self.lines), dtype=bool)
        with suppress(pa.ArrowInvalid):  # most columns have no padding and no blank, which their start shows
            text[:_FIRST_LINES].cast(dtype)
            return text.cast(dtype).to_numpy(), none
        with suppress(pa.ArrowInvalid):
            text = pc.ascii_trim_whitespace(text)
            return pc.if_else(pc.equal(text, ""), str(blank), text).cast(dtype).to_numpy(), none
        coded = self.text(name)
        values = pd.to_numeric(coded.categories, errors="coerce").to_numpy(dtype=float)
        with np.errstate(invalid="ignore"):
            is_number = np.isfinite(values) & ((kind is float) | (values % 1 == 0) & (np.abs(values) < 2**53))
        bad = ~is_number & np.asarray(coded.categories != "")
        return np.where(is_number, values, blank).astype(dtype)[coded.codes], bad[coded.codes]

    def frame(self, kinds: Kinds) -> pd.DataFrame:
        return pd.DataFrame(
            {name: self.text(name) if kind is str else self.numbers(name, kind) for name, kind in kinds.items()}
        )


def _decoded(raw: bytes) -> str:
    try:
        return raw.decode().strip()
    except UnicodeDecodeError:
        return raw.decode("latin-1").strip()


def blocks(path: Source, columns: Sequence[str]) -> Iterator[Lines]:
    """Lines with too few or too many fields come in blocks of their own."""
    names = header(path)
    line = 2
    if missing := [name for name in columns if name not in names]:
        raise DataError(f"{path} has no column {listing(missing)}. It has {listing(names, 12)}.")
    if repeated := [name for name in columns if names.count(name) > 1]:
        raise DataError(f"{path} has several columns for {listing(repeated)}. Remove one.")
    options = (
        csv.ReadOptions(use_threads=thread_count() > 1, block_size=_PIECE_BYTES, column_names=names),
        csv.ParseOptions(delimiter="\t", quote_char=False),
        csv.ConvertOptions(column_types=dict.fromkeys(columns, pa.binary()), include_columns=columns),
    )

    def parsed(raw: bytes) -> list[pa.RecordBatch]:
        return csv.read_csv(pa.BufferReader(raw), *options).combine_chunks().to_batches() if raw else []

    with path.open() as file:
        file.readline()
        while raw := file.read(_BLOCK_BYTES) + file.readline(_BLOCK_BYTES):
            try:
                for batch in parsed(raw):
                    yield Lines(path, batch, np.arange(line, line + len(batch)))
                    line += len(batch)
            except pa.ArrowInvalid:
                # Arrow's own handler of such lines fails on Latin-1 text.
                for text, places, is_malformed in _sorted_lines(path, raw, len(names)):
                    yield from (Lines(path, batch, line + places, is_malformed) for batch in parsed(text))
                line += raw.count(b"\n")


def _sorted_lines(path: Source, raw: bytes, width: int) -> list[tuple[bytes, Array, bool]]:
    """The sound lines, then each other one twice: with its first fields in place, and with its last."""
    lines = raw.replace(b"\r", b"").split(b"\n")
    widths = np.array([line.count(b"\t") + 1 if line.strip(b" \x1a") else 0 for line in lines])
    if widths[-1] not in (0, width):
        raise DataError(
            f"{path} is damaged or cut short: it ends in the middle of a line. Unpack or download it again."
        )
    sound = np.flatnonzero(widths == width)
    malformed = np.flatnonzero((widths != width) & (widths > 0))
    padding = [b""] * width
    guesses = []
    for fields in (lines[place].split(b"\t") for place in malformed):
        guesses += [b"\t".join((fields + padding)[:width]), b"\t".join((padding + fields)[-width:])]
    return [
        (b"\n".join(lines[place] for place in sound), sound, False),
        (b"\n".join(guesses), malformed.repeat(2), True),
    ]


class Read(NamedTuple):
    table: pd.DataFrame  # with text as categoricals
    lines_in_file: int
    passed_over: Array  # the numbers of the lines that could not be read, and are not wanted


def read(path: Source, kinds: Kinds, keep: Callable[[Lines], Array] | None = None, keys: Sequence[str] = ()) -> Read:
    """The lines that `keep` flags. `keys` are further columns that it needs."""
    parts = []
    count = 0
    passed_over = [np.zeros(0, dtype=np.int64)]
    for block in blocks(path, list(dict.fromkeys([*kinds, *keys]))):
        kept = np.ones(len(block.lines), dtype=bool) if keep is None else keep(block)
        if not block.is_malformed:
            parts.append(block.take(kept).frame(kinds))
            passed_over.append(block.lines[block.has_odd_code & ~kept])
            count += len(block.lines)
        elif kept.any():
            raise DataError(
                f"{path} is damaged or cut short: line {block.lines[kept][0]} has too few or too many fields, and is "
                "needed. Unpack or download it again, or mend that line."
            )
        else:  # a malformed line comes twice: see `_sorted_lines`
            passed_over.append(block.lines[::2])
            count += len(block.lines) // 2
    if not parts:
        raise DataError(f"{path} has no line after its header. Unpack or download it again.")
    return Read(stacked(parts), count, np.sort(np.concatenate(passed_over)))


def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Unlike `concat`, this keeps text as categoricals when their categories differ."""
    union = pd.api.types.union_categoricals
    return pd.DataFrame(
        {
            name: union([part[name] for part in parts])
            if column.dtype == "category"
            else np.concatenate([part[name] for part in parts])
            for name, column in parts[0].items()
        }
    )


def among(values: Array, wanted: pd.Index) -> Array:
    """An index keeps its hash table from one block to the next."""
    return wanted.get_indexer(values) >= 0
