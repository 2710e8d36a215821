"""What differs on Windows, on a Mac and in a notebook. Where a system is not at hand, its part is played by a mock."""

import os
import shlex
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import typer
from hypothesis import given
from hypothesis import strategies as st
from jupyter_client.manager import start_new_kernel

import hetero
from hetero import errors
from hetero.cli import main
from hetero.compute import threads
from hetero.files.writing import prepare_folder, replacing
from tests import helpers

ROOT = Path(__file__).parents[1]


@pytest.fixture
def home(tmp_path, monkeypatch):
    folder = tmp_path / "home"
    folder.mkdir()
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(folder))
    return folder


def test_a_tilde_is_the_home_folder(home):
    panel = helpers.market_panel()
    fit = hetero.Logit().fit(hetero.Model("1 + price"), panel)
    fit.save("~/fit.zip")
    panel.save(Path("~/panel.zip"))
    panel.products.to_csv(home / "products.csv", index=False)
    hetero.montecarlo(1, ["logit"], replications=1, consumers=30, markets=5, workers=1, out="~/run")
    assert hetero.load("~/fit.zip").coefficients.equals(fit.coefficients)
    assert hetero.load("~/panel.zip").n_choices == panel.n_choices
    assert len(hetero.read_table("~/products.csv")) == len(panel.products)
    assert not hetero.MonteCarlo.load("~/run").table.empty
    assert os.listdir() == ["home"]


def test_commands_and_studies_take_a_tilde(home, run):
    helpers.market_panel().save(home / "panel.zip")
    Path("studies").mkdir()
    Path("studies/study.toml").write_text('data = "~/panel.zip"\nutility = "1 + price"\nsave = "~/second.zip"')
    assert run("fit", "~/panel.zip", "--utility", "1 + price", "--save=~/first.zip")[0] == 0
    assert run("fit", "studies/study.toml")[0] == 0
    assert run("table", "~/first.zip", "~/second.zip", "--write", "~/table.md")[0] == 0
    assert sorted(os.listdir(home)) == ["first.zip", "panel.zip", "second.zip", "table.md"]
    assert "is an input" in run("fit", "~/panel.zip", "--utility", "price", "--save", "~/panel.zip", "--overwrite")[2]


def test_what_a_release_stored_in_a_folder_named_tilde_still_opens(home):
    panel = helpers.market_panel()
    panel.save("./~/panel.zip")
    assert not os.listdir(home)
    with pytest.warns(hetero.DataWarning, match="folder named '~'"):
        assert hetero.load("~/panel.zip").n_choices == panel.n_choices


def test_typer_gets_the_arguments_and_so_expands_no_patterns(monkeypatch):
    given_to_typer = []
    monkeypatch.setattr(typer.Typer, "__call__", lambda _, arguments, **__: given_to_typer.append(arguments))
    monkeypatch.setattr(main, "_collect_less_garbage", lambda: None)
    monkeypatch.setattr(sys, "argv", ["hetero", "fit", "--instruments", "z*"])
    main.main()
    assert given_to_typer == [["fit", "--instruments", "z*"]]


@given(st.text("ab 1=!'\"\\$`*(,", min_size=1))
def test_advice_is_quoted_for_the_shell_at_hand(text):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(errors.sys, "platform", "linux")
        assert shlex.split(errors.shell_word(text)) == [text]
        patch.setattr(errors.sys, "platform", "win32")
        assert errors.shell_word(f" {text}") == subprocess.list2cmdline([f" {text}"])


def test_usual_advice_has_double_quotes():
    with errors.spelling_flags():
        assert errors.setting("utility", "price + C(brand)") == '--utility "price + C(brand)"'
        assert errors.removal("brand", "a").endswith("--where \"brand != 'a'\"")


def test_results_are_staged_in_a_folder_as_open_as_any_other():
    """On Windows a file keeps the rights of the folder in which it was made."""
    Path("results").mkdir()
    with replacing(Path("results"), []) as scratch:
        folders = [scratch, *scratch.parents[:-1]]
        assert {folder.stat().st_mode for folder in folders} == {Path("results").stat().st_mode}
    assert not os.listdir("results")


def test_a_folder_that_refuses_is_asked_once(monkeypatch):
    attempts = []

    def refuse(path, *_, **__):
        attempts.append(path)
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch, pytest.raises(hetero.DataError, match="Permission denied"):
        patch.setattr(os, "open", refuse)
        prepare_folder(Path("results"), (), False)
    assert len(attempts) == 1


class Accelerate(threading.local):
    """Its setting belongs to each thread, and zero is many threads."""

    threading = 0

    def BLASGetThreading(self):
        return self.threading

    def BLASSetThreading(self, value):
        self.threading = value


def test_apples_blas_is_held_to_one_thread_during_a_fit(monkeypatch):
    library = Accelerate()
    monkeypatch.setattr(threads, "_accelerate", lambda: library)
    with threads.single_threaded_blas:
        with threads.single_threaded_blas:
            pass
        assert library.threading == 1
    assert library.threading == 0
    with threads._pool.__wrapped__(0, 2) as pool:
        assert pool.submit(library.BLASGetThreading).result() == 1


@pytest.mark.slow
def test_a_notebook_shows_progress_and_compiling_and_then_clears_them():
    cell = """
import time, numba, hetero
from hetero.progress import showing_progress, task
from hetero.compute import clock
with showing_progress():
    pass
print("quick work has ended")
with showing_progress(), task("tuning", 4) as advance:
    advance()
    with numba.core.compiler_lock.global_compiler_lock:
        time.sleep(1.5)
"""
    messages = []
    manager, client = start_new_kernel()
    try:
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=120)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["content"]["status"] == "ok"
    drawn = [message for message in messages if message["msg_type"].endswith("display_data")]
    assert [message["msg_type"] for message in drawn].count("display_data") == 1
    first, *_, last = (message["content"]["data"]["text/plain"] for message in drawn)
    assert all(words in first for words in ("tuning", "25%", "compiling"))
    assert last == ""


@pytest.mark.slow
def test_an_environment_whose_installation_failed_is_made_again():
    shutil.copy(ROOT / "run.py", ".")
    Path("pyproject.toml").write_text("not a project")
    command = [sys.executable, "run.py", "demo"]
    assert subprocess.run(command, capture_output=True).returncode
    Path(".venv/leftover").touch()
    second = subprocess.run(command, capture_output=True, text=True)
    assert second.returncode and "Making .venv again" in second.stdout
    assert not Path(".venv/leftover").exists()
