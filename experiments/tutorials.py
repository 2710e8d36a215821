"""Runs the tutorials, and renews the output and the figures that they show."""

import io
import re
import shutil
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path

import hetero

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n.*?```\n)?", re.DOTALL)


def with_output(text):
    """The page, with what each example prints or warns of below it."""
    names = {}

    def run(example):
        with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("always", hetero.HeteroWarning)
            warnings.showwarning = lambda message, *_: print(f"Warning: {message}")
            exec(example[1], names)
        output = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{example[1]}```\n" + (f"\n```text\n{output}```\n" if output else "")

    return EXAMPLE.sub(run, text)


if __name__ == "__main__":
    figures = ROOT / "figures" / "tutorials"
    figures.mkdir(exist_ok=True)
    for page in sorted((ROOT / "docs").glob("tutorial-*.md")):
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            page.write_text(with_output(page.read_text("utf-8")), "utf-8")
            for figure in Path(folder).glob("*.png"):
                shutil.copy(figure, figures)
