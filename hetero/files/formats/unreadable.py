"""Formats that are recognised only to say how to get a table out of them."""

import re
from pathlib import Path

from hetero.errors import DataError, listing
from hetero.files.formats.compression import zipped_files

_EXPORT = "Export the table as CSV from the program that made it."
_UNPACK = "Unpack it, and name the table's file."
_AS_PARQUET = '.to_parquet("table.parquet")'
_AS_CSV = '"table.csv", row.names = FALSE)'

# A file's first bytes, what it is, and the way out. No pattern may match the header of a table in text.
_BINARY = (
    (
        rb"[XB]\n(\0\0\0[\x02\x03]|[\x02\x03]\0\0\0)|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
        "an R object (.rds)",
        'In R, run: write.csv(readRDS("{file}"), ' + _AS_CSV,
    ),
    (
        rb"RD[XAB][23]\r?\n[XAB]\r?\n",
        "an R workspace (.RData)",
        'For its first object, run in R: write.csv(get(load("{file}")[1]), ' + _AS_CSV,
    ),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", 'In MATLAB, load it and run: writetable(yourTable, "table.csv")'),
    (
        rb"\x89HDF\r\n",
        "an HDF5 file",
        'If pandas wrote it, run in Python: pandas.read_hdf("{file}")' + _AS_PARQUET + ". If not, export it as CSV.",
    ),
    (
        rb"\x80[\x02-\x05]",
        "a Python pickle",
        'Opening one can run any code. If you trust it, run in Python: pandas.read_pickle("{file}")' + _AS_PARQUET,
    ),
    (
        rb"SQLite format 3\0",
        "an SQLite database",
        'In Python, run: pandas.read_sql("SELECT * FROM your_table", sqlite3.connect("{file}"))' + _AS_PARQUET,
    ),
    (rb"\x93NUMPY", "a NumPy array", "Put it in a pandas DataFrame with column names, and save that with to_parquet."),
    (rb"ORC[\0-\x08\x0a\x11].*\0", "an ORC file", 'In Python, run: pandas.read_orc("{file}")' + _AS_PARQUET),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb".{8}DUCK.\0\0\0", "a DuckDB database", "In DuckDB, run: COPY your_table TO 'table.parquet'"),
    (rb"\0\x01\0\0Standard (Jet|ACE) DB", "an Access database", "In Access, export the table to Excel."),
    (rb"\0{12}\xc2\xea\x81\x63", "a SAS catalog of formats", "Name the .sas7bdat file that holds the data."),
    (
        rb"\*\*COMPRESSED\*\* \*\*COMPRESSED\*\*",
        "a SAS CPORT file",
        "In SAS, restore it with PROC CIMPORT, and name the .sas7bdat file.",
    ),
    (rb"\x1c\0{7}ENCRYPTED", "an SPSS file with a password", "In SPSS, save it without the password."),
    (rb"\x28\xb5\x2f\xfd", "compressed with zstd", 'Unpack it with: zstd -d "{file}"'),
    (rb"\x04\x22\x4d\x18", "compressed with LZ4", 'Unpack it with: lz4 -d "{file}"'),
    (rb"7z\xbc\xaf\x27\x1c", "a 7z archive", _UNPACK),
    (rb"Rar!\x1a\x07", "a RAR archive", _UNPACK),
    (rb".{257}ustar(\0|  \0)", "a tar archive", _UNPACK),
    (rb"PK\x05\x06", "an empty zip archive", "Name the table's file."),
    (rb"%PDF-\d", "a PDF document", _EXPORT),
    (rb"\{\\rtf1", "a text document (.rtf)", "Copy the table into a spreadsheet, and save that."),
    (rb"\x89PNG\r\n|\xff\xd8\xff", "a picture", _EXPORT),
)
_JSON_START = r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:|\s*\[\s*\[\s*(["\d-]|null|true|false)'
_WORKBOOK_PART = r"content\.xml|xl[/\\].*"
_ENDS = 4096  # how much of each end of a file tells its format


def refuse_other_formats(content: bytes, path: Path) -> None:
    for start, kind, advice in _BINARY:
        if re.match(start, content[:_ENDS], re.DOTALL):
            raise _refusal(path, kind, advice)
    names = zipped_files(content)
    if not names or any(re.fullmatch(_WORKBOOK_PART, name, re.IGNORECASE) for name in names):
        return
    if "manifest.json" in names:
        raise DataError(f"{path} is a saved panel or fit, and no table. Open it with hetero.load.")
    if "word/document.xml" in names:
        raise _refusal(path, "a Word document", "Copy the table into a spreadsheet, and save that.")
    if "Index/Document.iwa" in names:
        raise _refusal(path, "an Apple Numbers file", "In Numbers, export it to Excel.")
    raise DataError(f"{path} is a zip archive of several files: {listing(names)}. {_UNPACK}")


def refuse_markup(text: str, path: Path) -> None:
    """Both ends must fit, since a table's header too may start with a bracket."""
    start, end = text[:_ENDS].lstrip(), text[-_ENDS:].rstrip()
    if re.match(_JSON_START, start) and end.endswith(("}", "]")):
        is_by_line = re.match(r"\{.*\}[ \t]*\n\s*\{", start) or path.suffix.lower() in (".jsonl", ".ndjson")
        options = "lines=True, dtype=False" if is_by_line else "dtype=False"  # with types inferred, 007 would become 7
        raise _refusal(path, "JSON", f'In Python, run: pandas.read_json("{{file}}", {options}){_AS_PARQUET}')
    if re.match(r"<[?!A-Za-z]", start) and re.search(r"(</[\w:.-]+>|/>|-->)$", end):
        is_excel_xml = "<Workbook" in start  # which has a <Table> too
        if re.search(r"<(!doctype html|html|table)\b", start, re.IGNORECASE) and not is_excel_xml:
            advice = "If it shows the table, open it in Excel and save it as .xlsx. If not, download the data again."
            raise _refusal(path, "a web page (HTML)", advice)
        raise _refusal(path, "XML", "Open it in Excel, and save it as .xlsx.")


def _refusal(path: Path, kind: str, advice: str) -> DataError:
    file = path
    if "{file}" in advice and path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip"):
        file = path.with_suffix("")
        advice = f"Unpack it first. {advice}"
    return DataError(f"{path} is {kind}, which hetero cannot read. {advice.replace('{file}', file.as_posix())}")
