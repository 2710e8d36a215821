import re
import subprocess
import sys
from pathlib import Path

import pytest

import hetero
from experiments.tutorials import with_output
from tests.helpers import HABIT, expecting

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = [page for page in PAGES if page.name.startswith("tutorial")]
WITH_EXAMPLES = [page for page in PAGES if "```python" in page.read_text("utf-8") and page not in TUTORIALS]


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_tutorials_show_what_they_print(page):
    """To within a last digit, which can differ on another processor. experiments/tutorials.py renews them."""
    number = r"-?\d+(?:\.\d+)?"
    shown = page.read_text("utf-8")
    printed = with_output(shown)
    assert "```text" in printed
    assert re.sub(number, " ", printed).split() == re.sub(number, " ", shown).split()
    for now, before in zip(re.findall(number, printed), re.findall(number, shown), strict=True):
        last_digit = 10.0 ** -len(before.partition(".")[2])
        assert float(now) == pytest.approx(float(before), abs=1.5 * last_digit, rel=1e-3)


@pytest.mark.slow
def test_the_site_builds_with_every_link_and_docstring(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs/site", ".", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert not built.returncode, built.stderr
    reference = (tmp_path / "docs" / "site" / "reference.html").read_text("utf-8")
    missing = [name for name in hetero.__all__ if not re.search(rf'id="(module-)?hetero\.{name}"', reference)]
    assert missing == []


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
@pytest.mark.slow
@expecting(HABIT)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(example, names)
    assert names["hetero"] is hetero


@pytest.mark.slow
@expecting("Purchase records left out", "filled|guess")
def test_the_study_of_raw_purchases_gives_the_manuals_figure():
    """Its example is marked `py`, since it needs a package of data."""
    (example,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "tutorial-merger.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["fit"].parameters.loc["rho"].round(2).tolist() == [0.47, 0.14]


@pytest.mark.slow
@expecting("marginal cost is negative", HABIT)
def test_the_study_of_habit_gives_the_manuals_figures():
    (example,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "habit.md").read_text("utf-8"), re.DOTALL)
    names = {}
    exec(example, names)
    assert names["habit"].coefficients.loc["last(product)"].round(2).tolist()[:2] == [1.55, 0.15]
    assert names["merger"].table().loc["price of the earlier basket", "percent"] == pytest.approx(9.9, abs=0.1)


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_public_name_exists_and_is_listed():
    rows = [line.split("|") for line in (ROOT / "docs" / "api.md").read_text("utf-8").splitlines() if "|" in line]
    assert sorted(name for row in rows for name in re.findall(r"`(\w+)`", row[2])) == sorted(hetero.__all__)
    assert all(getattr(hetero, name) for name in hetero.__all__)
