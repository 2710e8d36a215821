"""The `hetero` command."""

import atexit
import gc
import io
import sys
import warnings
from functools import partial
from typing import Annotated, Any

import typer

import hetero
from hetero.cli.compare import compare
from hetero.cli.counterfactual import counterfactual
from hetero.cli.fit import fit
from hetero.cli.montecarlo import montecarlo
from hetero.cli.nielsen import nielsen
from hetero.cli.output import remember, say
from hetero.cli.production import production
from hetero.cli.saved.attributes import attributes
from hetero.cli.saved.documents import report, table
from hetero.cli.saved.predict import predict
from hetero.cli.saved.screen import screen
from hetero.cli.saved.shares import shares
from hetero.cli.saved.target import target
from hetero.cli.simulate import simulate
from hetero.errors import DataError, HeteroWarning, ModelError, spelling_flags

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)
_OF_SAVED_FITS = (shares, predict, attributes, target, screen, report, table)
for function in (compare, fit, *_OF_SAVED_FITS, counterfactual, nielsen, simulate, montecarlo, production):
    app.command()(function)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(hetero.__version__)
        raise typer.Exit


@app.callback()
def _hetero(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Fit and compare models of taste heterogeneity on panels of consumer choices. Start with: hetero compare"""


def _show_warning(shown: set[str], message: Warning | str, *_: Any, **__: Any) -> None:
    """Once, although a fit repeats some of its panel's."""
    if str(message) not in shown:
        say(f"Warning: {message}")
    shown.add(str(message))


def _collect_less_garbage() -> None:
    """Python would search the libraries' objects again and again as they load, and at exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console that lacks a character must not lose the results
    if arguments is None:
        _collect_less_garbage()
        arguments = sys.argv[1:]  # if Typer read them itself, it would expand "z*" as a pattern of files on Windows
    remember(arguments)
    with warnings.catch_warnings(), spelling_flags():
        warnings.simplefilter("always", HeteroWarning)
        warnings.showwarning = partial(_show_warning, set())
        try:
            app(arguments, prog_name="hetero")
        except (DataError, ModelError, OSError, MemoryError) as error:
            say(f"Error: {str(error).strip() or 'out of memory.'}")
            sys.exit(1)
