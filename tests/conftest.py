import pytest
from hypothesis import settings

from hetero.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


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
