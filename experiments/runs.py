"""Where the scripts keep their simulations, so that an interrupted `make tables` resumes, and their tables."""

import hashlib
import sys
import warnings
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed

import hetero
from hetero.compute.threads import serial
from hetero.files import text_tables as tables
from hetero.files.writing import atomically

ROOT = Path(__file__).parents[1]


def runs_folder():
    """The script's argument, if it has one."""
    return Path(sys.argv[1]) if len(sys.argv) > 1 else named_after_the_code()


def named_after_the_code():
    """A folder, so that changed code reuses no old result."""
    sources = [*sorted(Path(hetero.__file__).parent.rglob("*.py")), ROOT / "experiments" / "ma_methods.py"]
    return ROOT / "results" / "runs" / hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


def _replication(path, measure, design, seed):
    if not path.exists():
        with warnings.catch_warnings(), serial():
            warnings.simplefilter("ignore", hetero.HeteroWarning)
            rows = pd.DataFrame(measure(design, seed))
        with atomically(path) as scratch:
            rows.to_csv(scratch, index=False)
    return pd.read_csv(path).assign(design=design)


def replicated(name, measure, designs, replications):
    """The rows that `measure(design, seed)` yields, on all cores. Each replication is stored as it finishes."""
    folder = runs_folder() / name
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [
        delayed(_replication)(folder / f"design-{number}-{seed:04d}.csv", measure, design, seed)
        for seed in range(replications)
        for number, design in enumerate(designs)
    ]
    return pd.concat(Parallel(-1, batch_size=1)(jobs))


def bias_and_coverage(rows, by):
    """Of the replications that converged, in groups by these columns."""
    groups = rows[rows["converged"]].groupby(by, sort=False)
    return groups.agg(
        replications=("error", "size"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        sd=("error", "std"),
        median_std_error=("std_error", "median"),
        coverage=("covered", "mean"),
    )


def bias_cells(row):
    """A row of `bias_and_coverage` as text: bias, S.D., standard error and coverage."""
    bias = tables.with_error(row["bias"], row["bias_se"], 3)
    return [bias, f"{row['sd']:.3f}", f"{row['median_std_error']:.3f}", f"{row['coverage']:.1%}"]


def write_table(name, number, title, frame, rows, note):
    """LaTeX numbers its own tables, so only the Markdown title gets `number`."""
    stem = ROOT / "paper_tables" / name
    stem.parent.mkdir(exist_ok=True)
    frame.to_csv(stem.with_suffix(".csv"), float_format="%.6g", lineterminator="\n")
    stem.with_suffix(".md").write_text(tables.markdown(rows, number + title, note))
    stem.with_suffix(".tex").write_text(tables.latex(rows, title, note))
