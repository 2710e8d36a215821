"""Programs written against the release keep working, and the fits that it saved open whole."""

import json

import numpy as np
import pytest

import hetero
from tests.helpers import quiet
from tests.release import record

ANSWERS = json.loads((record.HERE / "answers.json").read_text())
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(before, now):
    """The released arguments that a call can no longer pass as it did, and new ones that it would have to pass."""
    current = {name: (position, kind, default) for position, (name, kind, default) in enumerate(now)}
    broken = []
    for position, (name, kind, default) in enumerate(before):
        place, new_kind, new_default = current.pop(name, (None, None, None))
        is_passed_alike = (place, new_kind) == (position, kind) if kind in BY_POSITION else place is not None
        if not is_passed_alike or default not in (None, new_default):
            broken.append(name)
    return broken + [name for name, (_, kind, default) in current.items() if default is None and "VAR" not in kind]


def test_the_comparison_of_arguments_notices_each_kind_of_break():
    def broken(function):
        return broken_calls(record.arguments(lambda a, b=1, *, c=2: None), record.arguments(function))

    assert broken(lambda a=0, b=1, d=3, *, c=2: None) == []
    assert broken(lambda a, *, b=1, c=2: None) == ["b"]
    assert broken(lambda a, b=1, *, c=3: None) == ["c"]
    assert broken(lambda a, b=1, *, d: None) == ["c", "d"]


def test_every_released_name_takes_its_released_arguments():
    released, now = json.loads((record.HERE / "python.json").read_text()), record.python_interface()
    assert sorted(set(released) - set(now)) == []
    broken = {name: broken_calls(before, now[name]) for name, before in released.items() if before is not None}
    assert {name: arguments for name, arguments in broken.items() if arguments} == {}


def test_every_released_flag_is_still_there():
    released, now = json.loads((record.HERE / "flags.json").read_text()), record.command_flags()
    assert {flag: now.get(flag) for flag in released} == released


def lasting_part(merger, label):
    """The release's intervals from a panel were symmetric, and covered too rarely. All other figures stand."""
    if label == "blp_aggregate":
        return merger
    return np.delete(np.reshape(merger, (2, 11)), [6, 7, 9, 10], axis=1).ravel().tolist()


@pytest.mark.parametrize("label", ANSWERS)
def test_a_released_fit_gives_the_same_answers_also_when_saved_again(label):
    panel = None if label == "blp_aggregate" else hetero.load(record.HERE / "panel.zip")
    fit = hetero.load(record.HERE / "fits" / f"{label}.zip")
    fit.save("again.zip")
    for own in (fit, hetero.load("again.zip")):
        answers = quiet(record.answers, own, panel)
        del answers["summary"]  # whose layout is free, while its notes, tuning and warnings must last
        assert own.summary(verbose=True).endswith(ANSWERS[label]["summary"].rpartition("\n\n")[2].partition("\n")[2])
        expected = ANSWERS[label] | {"merger": lasting_part(ANSWERS[label]["merger"], label)}
        for name, found in (answers | {"merger": lasting_part(answers["merger"], label)}).items():
            # Standard errors come from finite differences, which magnify another machine's rounding.
            tolerance = 1e-3 if name in ("merger", "projection", "outer product") else 1e-9
            assert found == pytest.approx(expected[name], rel=tolerance, abs=1e-10, nan_ok=True), name
