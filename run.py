"""Sets up .venv and runs one of the project's tasks in it, on Linux, macOS or Windows: python run.py demo"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

LOWEST_PYTHON = (3, 11)
ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / "Scripts" / "python.exe" if os.name == "nt" else VENV / "bin" / "python"
UNFINISHED = VENV / ".unfinished"  # until a first installation succeeds

# The tools for tests and for lint come in one install, because resolving the dependencies takes most of its time.
EXTRAS = {"base": "", "dev": "[test,lint]", "docs": "[docs]", "bench": "[bench]", "tables": "[tables]"}
# Each worker takes a long run of neighbouring tests. So a module's fits are made once, and the two workers seldom
# need a kernel at the same moment: one compiles it, and the other finds it in the cache.
PYTEST = ["pytest", "-q", "-n", "2", "--dist", "worksteal"]
# By name: the tools that a task needs, and the module that it runs with its arguments.
TASKS = {
    "demo": ("base", ["hetero", "compare", "--out", "results/demo", "--overwrite"]),
    "test": ("dev", [*PYTEST, "-m", "not slow"]),
    "test-slow": ("dev", [*PYTEST, "-m", "slow"]),
    "test-all": ("dev", PYTEST),
    "docs": ("docs", ["sphinx", "-q", "-W", "-c", "docs/site", ".", "results/manual"]),
}


def run(*command) -> None:
    # Packages are installed without bytecode, which every worker process would otherwise compile again.
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    code = subprocess.call([str(part) for part in command], cwd=ROOT, env=variables)
    if code:
        sys.exit(code)


def is_usable() -> bool:
    """One whose first installation failed is not, since its Python may be the cause."""
    if UNFINISHED.exists():
        return False
    try:
        return not subprocess.call([str(PYTHON), "-c", f"import sys; sys.exit(sys.version_info < {LOWEST_PYTHON})"])
    except OSError:
        return False


def make_environment() -> None:
    if sys.version_info < LOWEST_PYTHON:
        needed = ".".join(map(str, LOWEST_PYTHON))
        sys.exit(f"hetero needs Python {needed} or later, and this is {sys.version.split()[0]}. Use a newer one.")
    if VENV.exists():
        print("Making .venv again, since it is unfinished, or its Python is missing or too old.", flush=True)
    try:
        run(sys.executable, "-m", "venv", "--clear", VENV)
    finally:
        if VENV.exists():
            UNFINISHED.touch()


def set_up(tools: str) -> None:
    if not is_usable():
        make_environment()
    stamp = VENV / f".{tools}"
    if stamp.exists() and stamp.stat().st_mtime >= (ROOT / "pyproject.toml").stat().st_mtime:
        return
    print("Installing into .venv, which takes a minute or two.", flush=True)
    options = ["--quiet", "--no-compile", "--disable-pip-version-check"]
    run(PYTHON, "-m", "pip", "install", *options, "--editable", f".{EXTRAS[tools]}")
    stamp.touch()
    (VENV / ".base").touch()
    UNFINISHED.unlink(missing_ok=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=[*TASKS, "install"])
    parser.add_argument("--tools", choices=EXTRAS, default="base", help="for install")
    options = parser.parse_args()
    if options.task == "install":
        set_up(options.tools)
        return
    tools, arguments = TASKS[options.task]
    set_up(tools)
    run(PYTHON, "-m", *arguments)
    if options.task == "docs":
        print(f"The manual is {ROOT / 'results' / 'manual' / 'index.html'}")


if __name__ == "__main__":
    main()
