"""Reads a simulated year of 20 million purchase lines in each layout, unpacked and not, and measures peak memory."""

import tarfile
import tempfile
import time
import warnings
from pathlib import Path

from timing import in_a_new_process, peak_memory

import hetero
from hetero.compute.hardware import describe_machine
from hetero.simulation import kilts_folder as kilts
from hetero.simulation.designs.endogenous import EndogenousTruth

LINES = 20_000_000
LIMIT = 2e9  # bytes


def write(folder, year):
    truth = EndogenousTruth(consumers=1500, markets=kilts.WEEKS, products=200, store_shares=False)
    kilts.write_kilts(folder, truth, [year], seed=0, other_lines=LINES)


def read(folder):
    warnings.simplefilter("ignore", hetero.DataWarning)
    started = time.perf_counter()
    panel = hetero.read_kilts(
        folder, module=kilts.MODULE, counties=kilts.COUNTY, flavours=kilts.FLAVOURS, progress=False
    )
    return time.perf_counter() - started, peak_memory(), panel.sample_flow["records"].iloc[:2].tolist()


if __name__ == "__main__":
    print(describe_machine())
    for year in (2019, 2021):
        with tempfile.TemporaryDirectory() as name:
            in_a_new_process(write, Path(name), year)
            size = sum(path.stat().st_size for path in Path(name).rglob("*.tsv"))
            with tarfile.open(archive := Path(name, "year.tgz"), "w:gz", compresslevel=1) as file:
                file.add(Path(name, kilts.ROOT), kilts.ROOT)
            for kind, source in (("unpacked", Path(name, kilts.ROOT)), ("archive", archive)):
                seconds, peak, (lines, of_module) = in_a_new_process(read, source)
                print(f"  {year}, {kind}: {lines:,} lines ({of_module:,} of the module), {size / 1e9:.2f} GB", end="")
                print(f" of files: {seconds:.1f} s, peak memory {peak / 1e9:.2f} GB", flush=True)
                assert peak < LIMIT
