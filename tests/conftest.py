import gc

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from hetero.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    threadpool_limits(1, "blas")  # the two workers have the cores, and further threads would only spin
    # Or the garbage collector would search the libraries' objects again and again.
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture
def run(capsys):
    """Runs the command line, and returns its exit code, standard output and standard error."""

    def invoke(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code or 0, *capsys.readouterr())

    return invoke


@pytest.fixture
def without_drawing(monkeypatch):
    """For tests of a command's other outputs: the report's figures take seconds."""
    monkeypatch.setattr("hetero.report.document.Report.figures", {})


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    """Commands leave their report in the working folder."""
    monkeypatch.chdir(tmp_path)
