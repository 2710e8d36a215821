"""Programs written against a release keep working, and the fits that it saved open whole."""

import json

import numpy as np
import pytest

import hetero
from tests import helpers
from tests.release import record

RELEASES = ("568a0b6", "5ee5ab5")
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Standard errors come from finite differences, which magnify another machine's rounding.
WITH_ERRORS = ("merger", "projection", "outer product", "panel elasticities", "shares")
ON_PAYMENTS = "willingness to pay has no mean|bound on the price coefficient.* decides|is not clearly negative"

# Corrections of the second release. Each figure has the share of its size by which it may have moved, or None if it
# was far off or is now another quantity. tests/crossed checks those against brute force.
# A curved taste's few types had lost their tails. They are drawn anew, and whatever is computed on them moves.
ON_FEW_TYPES = dict.fromkeys(["elasticities", "merger prices", "panel elasticities", "shares"], 0.01)
ON_FEW_TYPES |= {"merger": 0.05, "projection": 0.1, "outer product": 0.07, "willingness consumers": 0.03, "types": None}
# With demographics, the distribution of willingness to pay was that of the posteriors, and not the estimated one.
OF_THE_POPULATION = {"willingness distribution": None}
CORRECTED = {
    "own_draws_lognormal": ON_FEW_TYPES,
    "wtp_space": ON_FEW_TYPES,
    "mixture": ON_FEW_TYPES,
    "hb_mixture": dict.fromkeys(ON_FEW_TYPES, 0.001) | {"types": None},
    **dict.fromkeys(["hs", "hs_instruments", "hs_shares", "npmle", "npmle_instruments"], OF_THE_POPULATION),
    **dict.fromkeys(["own_draws", "hb"], OF_THE_POPULATION),
    # Willingness to pay rested on too few points. Under BLP, single consumers got the prior and no posterior.
    **dict.fromkeys(["parametric", "parametric_instruments"], OF_THE_POPULATION | {"willingness consumers": None}),
    "blp": {"willingness distribution": 0.1, "willingness consumers": None},
    "blp_instruments": {"willingness consumers": 0.01},
}


def pinned(release, name):
    return json.loads((record.HERE / release / f"{name}.json").read_text())


ANSWERS = {(release, label): answers for release in RELEASES for label, answers in pinned(release, "answers").items()}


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


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_name_takes_its_released_arguments(release):
    released, now = pinned(release, "python"), record.python_interface()
    assert sorted(set(released) - set(now)) == []
    broken = {name: broken_calls(before, now[name]) for name, before in released.items() if before is not None}
    assert {name: arguments for name, arguments in broken.items() if arguments} == {}


@pytest.mark.parametrize("release", RELEASES)
def test_every_released_flag_is_still_there(release):
    released, now = pinned(release, "flags"), record.command_flags()
    assert {flag: now.get(flag) for flag in released} == released


def lasting_part(figures, release, label, name):
    """The first release's intervals from a panel were symmetric, and covered too rarely."""
    if (release, name) == ("568a0b6", "merger") and label != "blp_aggregate":
        return np.delete(np.reshape(figures, (2, 11)), [6, 7, 9, 10], axis=1).ravel().tolist()
    return figures


@pytest.mark.parametrize(("release", "label"), ANSWERS)
@helpers.expecting(helpers.NOT_CONVERGED, helpers.NARROW_INTERVALS, ON_PAYMENTS)
def test_a_released_fit_gives_the_same_answers_also_when_saved_again(release, label):
    panel = record.panel_of(label, hetero.load(record.HERE / release / "panel.zip"))
    fit = hetero.load(record.HERE / release / "fits" / f"{label}.zip")
    released = {name: figures for name, figures in ANSWERS[release, label].items() if figures}
    answers = record.answers(fit, panel)

    # The summary's layout is free, while its notes, tuning and warnings must last.
    remarks = released.pop("summary").rpartition("\n\n")[2].partition("\n")[2]
    assert answers["summary"].endswith(remarks)
    corrected = CORRECTED.get(label, {}) if release == "5ee5ab5" else {}
    for name, figures in released.items():
        found = lasting_part(answers[name], release, label, name)
        expected = lasting_part(figures, release, label, name)
        if name not in corrected:
            tolerance = 1e-3 if name in WITH_ERRORS else 1e-9
            assert found == pytest.approx(expected, rel=tolerance, abs=1e-10, nan_ok=True), name
        elif (move := corrected[name]) is not None:
            assert found == pytest.approx(expected, rel=move, abs=move * np.nanmedian(np.abs(expected)), nan_ok=True), (
                name
            )

    fit.save("again.zip")
    np.testing.assert_equal(record.answers(hetero.load("again.zip"), panel), answers)
