"""Workers do not outlive a run that is killed."""

import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

JOB = """
import os, pathlib, time
from hetero.runs.runner import Runner

def job(*_):
    pathlib.Path(f"{os.getpid()}.busy").touch()
    time.sleep(100)

runner = Runner(dict.fromkeys(range(3), job))
"""
RUNS = {
    "replications": "runner.distribute(2); list(runner.finish())",
    "helpers": "runner.call_helpers(1); input()",
}


def soon(condition, seconds):
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.05)
    return condition()


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize(("kind", "ending"), [("replications", "kill"), ("helpers", "terminate")])
def test_workers_end_with_their_run(kind, ending):
    run, workers = psutil.Popen([sys.executable, "-c", JOB + RUNS[kind]], stdin=subprocess.PIPE), []
    try:
        assert soon(lambda: any(Path().glob("*.busy")), 60)
        workers = run.children(recursive=True)
        getattr(run, ending)()
        assert workers and soon(lambda: not any(map(is_alive, workers)), 20)
    finally:
        for process in [run, *workers]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        run.communicate()
