"""Tables for papers."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

import hetero
from tests import conjoint, helpers
from tests.helpers import expecting


@pytest.fixture(scope="module")
def fits():
    panel = helpers.endogenous(dimensions=1, markets=30).panel
    fixed = hetero.Model("price + C(product)", price="price", fixed={"C(product)[1]": 0})
    instrumented = hetero.Model("1 + price + size + tuna", price="price", instruments="cost_shifter")
    return {
        "Plain": hetero.Logit().fit(fixed, panel),
        "IV": hetero.Logit().fit(instrumented, panel),
    }


def test_rows_are_left_out_and_renamed(fits):
    text = repr(hetero.table(fits, drop=["C(product)", "AIC"], rename={"price": "Price, dollars", "Choices": "N"}))
    assert "Price, dollars" in text and "  N " in text and "BIC" in text
    assert "[" not in text and "AIC" not in text and "not shown: C(product)." in " ".join(text.split())
    for options in ({"drop": "prices"}, {"rename": {"prices": "Price"}}):
        with pytest.raises(hetero.ModelError, match="Did you mean 'price'"):
            hetero.table(fits, **options)


def test_a_fixed_term_has_no_error_and_instruments_have_their_f(fits):
    text = repr(hetero.table(fits))
    assert "(fixed)" in text and "(0.000)" not in text and "*" not in text
    assert re.search(rf"First-stage F +- +{fits['IV'].second_step.first_stage_f['price']:.1f}", text)


def test_stars_follow_the_p_values(fits):
    lines = repr(hetero.table(fits["IV"], stars=True)).splitlines()
    for term, p_value in fits["IV"].significance["p_value"].items():
        line = next(line for line in lines if line.split()[:1] == [term])
        assert line.count("*") == (p_value < 0.1) + (p_value < 0.05) + (p_value < 0.01)
    classes = conjoint.classes()
    given = hetero.Fit.from_types(classes.model, classes._panel, classes.types)
    assert "no stars, for Given types" in " ".join(repr(hetero.table([classes, given], stars=True)).split())


@pytest.fixture(scope="module")
def long_table():
    frame = conjoint.tasks()
    labels = [
        f"{text} {number}" for number in range(9) for text in ("≥ 5 μg_[x]", "Café €", "50% #1 {a}", "a^b ~ \\ c")
    ]
    frame["label"] = [labels[row * 7 % len(labels)] for row in frame.sample(frac=1, random_state=0).index]
    with expecting("differ only in"):
        fit = hetero.Logit().fit(hetero.Model("1 + price + brand + origin + label"), conjoint.panel_of(frame))
    return hetero.table({"One & two": fit, "[3]": conjoint.classes()}, title="Tastes, in % of $1", stars=True)


def test_a_long_table_breaks_between_estimates_and_loses_no_row(long_table):
    pages = re.findall(r"\\midrule\n(.*?)\\bottomrule", long_table.to_latex(), re.DOTALL)
    assert len(pages) == 3
    for page in pages:
        lines = page.splitlines()
        assert len(lines) <= 38 and "multicolumn" in lines[0] and not lines[1].startswith(" &")
        assert "multicolumn" not in lines[-1]
    rows = [line for page in pages for line in page.splitlines() if "multicolumn" not in line]
    assert len(rows) == sum(len(row) > 1 for row in long_table._rows[1:])


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_the_latex_compiles_and_fits_its_pages(long_table):
    preamble = r"\documentclass[12pt]{article}\usepackage{booktabs,graphicx}\begin{document}"
    Path("paper.tex").write_text(f"{preamble}\n{long_table.to_latex()}\\end{{document}}\n", encoding="utf-8")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], capture_output=True, stdin=subprocess.DEVNULL)
    log = done.stdout.decode(errors="replace")
    assert done.returncode == 0, log
    assert "(3 pages" in log and "too large" not in log and "Overfull" not in log
