"""What the benchmarks share."""

import statistics
import time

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
