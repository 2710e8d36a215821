"""Of two runs that found the same name free, neither replaces the other's results or loses its own."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pandas as pd
import pytest

import hetero
from hetero.files import writing
from hetero.simulation.run_folder import Store
from tests import helpers, surveys

RUNS = list("abcd")


def at_once(work):
    """The runs that were refused."""
    barrier = Barrier(len(RUNS))

    def refused(run):
        try:
            work(run, barrier.wait)
        except hetero.DataError:
            return run

    with ThreadPoolExecutor(len(RUNS)) as pool:
        return set(pool.map(refused, RUNS)) - {None}


def test_files_written_at_once_are_all_kept():
    def work(run, wait):
        with writing.atomically(Path("fit.zip"), overwrite=False) as scratch:
            scratch.write_text(run)
            wait()

    refused = at_once(work)
    assert set(RUNS) - refused == {Path("fit.zip").read_text()}
    assert sorted(path.read_text() for path in Path().iterdir()) == RUNS


def test_folders_written_at_once_are_all_kept_whole():
    def work(run, wait):
        with writing.replacing(Path(), "xy", overwrite=False) as scratch:
            for name in "xy":
                (scratch / name).write_text(run)
            wait()

    assert len(at_once(work)) == len(RUNS) - 1
    kept = sorted(path.read_text() + path.with_name("y").read_text() for path in Path().rglob("x"))
    assert kept == [run * 2 for run in RUNS]


def test_a_monte_carlo_folder_goes_to_one_design():
    def work(run, wait):
        wait()
        Store(Path("run")).open_for({"seed": run})

    refused = at_once(work)
    assert set(RUNS) - refused == {Store(Path("run")).manifest()["seed"]}


def test_the_lock_of_a_killed_run_does_not_block(monkeypatch):
    monkeypatch.setattr(writing, "_LONGEST_TURN", 0.05)
    Path(".hetero-lock").mkdir()
    writing.write_text(Path("a"), "new", overwrite=False)
    assert list(Path().iterdir()) == [Path("a")]


def overtaken(monkeypatch, owner, step, *paths):
    """Another run writes the `paths` while this one is in a `step`."""
    original = getattr(owner, step)

    def slow(*arguments, **options):
        for path in paths:
            Path(path).write_text("theirs")
        return original(*arguments, **options)

    monkeypatch.setattr(owner, step, slow)


def test_a_fit_that_is_overtaken_keeps_both_outputs(run, monkeypatch):
    surveys.panel_of(surveys.trips()).save("panel.zip")
    overtaken(monkeypatch, hetero.Logit, "fit", "out/summary.txt", "fit.zip")
    code, _, said = run("fit", "panel.zip", "--utility", "fare", "--out", "out", "--save", "fit.zip")
    assert code == 1 and str(Path("out/new-run")) in said and "fit-2.zip" in said
    assert Path("out/summary.txt").read_text() == Path("fit.zip").read_text() == "theirs"
    saved = hetero.load("fit-2.zip").coefficients.loc["fare", "estimate"]
    assert pd.read_csv("out/new-run/coefficients.csv")["estimate"][0] == pytest.approx(saved)


@pytest.mark.parametrize(("command", "data"), [("predict", "panel.zip"), ("shares", "offer.csv")])
def test_an_answer_that_is_overtaken_is_kept(command, data, run, monkeypatch):
    panel = surveys.panel_of(surveys.trips())
    panel.save("panel.zip")
    hetero.Logit().fit(hetero.Model("fare"), panel).save("fit.zip")
    Path("offer.csv").write_text("product,fare\nbus,1\ncar,2\n")
    overtaken(monkeypatch, hetero.Fit, command, "answer.csv")
    assert run(command, data, "--fit", "fit.zip", "--write", "answer.csv")[0] == 1
    assert Path("answer.csv").read_text() == "theirs" and "bus" in Path("answer-2.csv").read_text()


def test_a_panel_that_is_overtaken_is_kept(monkeypatch):
    panel = surveys.panel_of(surveys.trips())
    overtaken(monkeypatch, pd.DataFrame, "to_parquet", "panel.zip")
    with pytest.raises(hetero.DataError, match=r"panel-2\.zip"):
        panel.save("panel.zip")
    assert Path("panel.zip").read_text() == "theirs" and hetero.load("panel-2.zip").n_choices == panel.n_choices


def test_a_fit_does_not_replace_one_that_was_saved_while_it_was_being_written(monkeypatch):
    fit = hetero.Logit().fit(helpers.MODEL, helpers.market_panel())

    def found_free(path, overwrite):
        path.write_text("the other run's")
        return path

    monkeypatch.setattr("hetero.results.fit.prepare_file", found_free)
    with pytest.raises(hetero.DataError, match="fit-2.zip"):
        fit.save("fit.zip")
    assert Path("fit.zip").read_text() == "the other run's"
    assert hetero.load("fit-2.zip").log_likelihood == fit.log_likelihood


@pytest.mark.slow
def test_a_reader_that_has_gone_does_not_cost_the_fit():
    command = [sys.executable, "-m", "hetero", "fit", "--utility", "price", "--save", "fit.zip"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 0
    assert hetero.load("fit.zip").converged
