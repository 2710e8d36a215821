import re
from pathlib import Path

import pytest

import hetero
from tests.helpers import HABIT, expecting

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.name
)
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
    (example,) = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "studies.md").read_text("utf-8"), re.DOTALL)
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
