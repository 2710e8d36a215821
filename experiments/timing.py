"""What the benchmarks share."""

import multiprocessing
import re
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

REPEATS = 5


def timed(work):
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def time_ours(estimator, model, panel):
    """The median of several fits, with standard errors, after one that loads the compiled code."""
    estimator.fit(model, panel)
    runs = [timed(lambda: estimator.fit(model, panel)) for _ in range(REPEATS)]
    assert all(fit.converged for _, fit in runs)
    return statistics.median(seconds for seconds, _ in runs), runs[0][1]


def show(label, seconds, log_likelihood):
    print(f"  {label:<34}{seconds:8.2f} s   log likelihood {log_likelihood:14,.3f}", flush=True)


def in_a_new_process(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def peak_memory():
    """The most bytes that this process has held. On Linux, getrusage would count its parent's too."""
    if sys.platform == "linux":
        return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
