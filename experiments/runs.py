"""Where the scripts keep their simulations, so that an interrupted `make tables` resumes, and their tables."""

import hashlib
import sys
from pathlib import Path

import hetero
from hetero.report import tables

ROOT = Path(__file__).parents[1]


def runs_folder():
    """The script's argument, or a folder named after the code, so that changed code reuses no old result."""
    if len(sys.argv) > 1:
        return Path(sys.argv[1])
    sources = [*sorted(Path(hetero.__file__).parent.rglob("*.py")), ROOT / "experiments" / "ma_methods.py"]
    return ROOT / "results" / "runs" / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def write_table(name, number, title, frame, rows, note):
    """LaTeX numbers its own tables, so only the Markdown title gets `number`."""
    stem = ROOT / "paper_tables" / name
    stem.parent.mkdir(exist_ok=True)
    frame.to_csv(stem.with_suffix(".csv"), float_format="%.6g", lineterminator="\n")
    stem.with_suffix(".md").write_text(tables.markdown(rows, number + title, note))
    stem.with_suffix(".tex").write_text(tables.latex(rows, title, note))
