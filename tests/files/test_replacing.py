"""A folder of results holds one run or the other, and the new one is never lost."""

from pathlib import Path

import pytest

from hetero.files.writing import replacing

OLD, NEW = {"a": "old a", "b": "old b", "stale": "old", "notes": "mine"}, {"a": "new a", "b": "new b", "c": "new c"}


def contents(folder):
    return {path.name: path.read_text("latin-1") for path in Path(folder).iterdir() if path.is_file()}


def fill(folder, files):
    for name, text in files.items():
        Path(folder, name).write_text(text)


def replace_all():
    with replacing(Path(), ["a", "b", "c", "stale"]) as scratch:
        fill(scratch, NEW)


def refusing(monkeypatch, is_refused):
    """Windows lets nobody move or replace a file that Excel has open."""
    move = Path.replace

    def guarded(source, target):
        if is_refused(source, Path(target)):
            raise PermissionError(13, "The process cannot access the file because it is being used by another process")
        return move(source, target)

    monkeypatch.setattr(Path, "replace", guarded)


def test_all_are_replaced_and_nothing_else_is_left():
    fill(".", OLD)
    replace_all()
    assert contents(".") == NEW | {"notes": "mine"} and len(list(Path().iterdir())) == 4


@pytest.mark.parametrize("held", ["a", "b", "stale", "c"])
def test_a_file_that_is_held_open_leaves_both_runs_whole(held, monkeypatch):
    fill(".", OLD)
    refusing(monkeypatch, lambda *paths: Path(held) in paths)
    for kept in ("new-run", "new-run-2"):
        with pytest.raises(OSError, match=f"Cannot replace {held}: .*as they were. The new results are in {kept}\\."):
            replace_all()
        assert (contents("."), contents(kept)) == (OLD, NEW)
    assert len(list(Path().iterdir())) == len(OLD) + 2


def test_files_that_cannot_be_moved_back_are_kept_too(monkeypatch):
    fill(".", OLD)
    refusing(monkeypatch, lambda source, target: source == Path("b") or target == Path("a"))
    with pytest.raises(OSError, match="some earlier files are in earlier-run"):
        replace_all()
    assert (contents(".") | contents("earlier-run"), contents("new-run")) == (OLD, NEW)


@pytest.mark.slow
def test_the_command_says_where_the_new_run_is(run):
    assert run("fit", "--out", "out")[0] == 0
    Path("out/types.csv").unlink()
    Path("out/types.csv").mkdir()
    before = contents("out")
    code, _, said = run("fit", "--utility", "1 + price", "--out", "out", "--overwrite")
    assert code == 1 and f"The new results are in {Path('out/new-run')}" in said
    assert contents("out") == before and contents("out/new-run").keys() == {*before, "types.csv"}
