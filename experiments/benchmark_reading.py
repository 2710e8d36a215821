"""Times `read_table` beside `pandas.read_csv`. Use an otherwise idle machine."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import REPEATS, timed

import hetero
from hetero.compute.hardware import describe_machine

ROWS = 480_000


def main():
    generator = np.random.default_rng(0)
    row = np.arange(ROWS)
    table = pd.DataFrame({"id": row // 48, "task": row // 4 % 12, "alt": np.array(list("abcd"))[row % 4]})
    table["chosen"] = generator.integers(2, size=ROWS)
    table[list("vwxyz")] = generator.normal(size=(ROWS, 5))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "choices.csv"
        table.to_csv(path, index=False)
        assert (hetero.read_table(path).to_numpy() == table.to_numpy()).all()
        readers = [partial(read, path) for read in (pd.read_csv, hetero.read_table)]
        times = [[timed(read)[0] for read in readers] for _ in range(REPEATS)]
        megabytes = path.stat().st_size / 1e6
    theirs, ours = (statistics.median(seconds) for seconds in zip(*times, strict=True))
    print(describe_machine())
    print(f"{ROWS:,} simulated rows, {megabytes:.0f} MB")
    print(f"pandas {pd.__version__}: {theirs:.2f} s. Ours: {ours:.2f} s, or {ours / theirs:.1f} times that")


if __name__ == "__main__":
    main()
