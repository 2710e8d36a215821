# mypy: disable-error-code="valid-type"
"""Command-line options as dataclasses, so that commands share them and a study file can hold the same ones."""

import inspect
import tomllib
from collections.abc import Callable, Iterable
from dataclasses import Field, dataclass, field, fields
from datetime import date
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import typer

from hetero.cli import study_models
from hetero.errors import DataError, ModelError, suggestion
from hetero.files.paths import user_path

STUDY_FORMAT = 1
SHELF_RULES = ("sold", "carried")  # any other shelf is a file
_FROM_STUDY = ("tuning", "models", "study")  # fields of `Options` that are no flags
# Keys that only some commands use. The others pass over them, so that one study file serves all.
_RUN_KEYS = (
    *("method", "methods", "holdout", "folds", "covariance", "bootstrap", "overwrite", "save"),
    *("truth", "replications", "workers", "scheduler"),
    *("market", "merge", "divest", "remove", "tax", "scenarios", "firm", "costs", "by", "between", "show", "report"),
    *("verbose", "elasticities", "group", "wtp", "check", "horizon"),
    *("utility", "random", "price", "instruments", "absorb", "cluster", "seed", "out", "fit", "write"),
    *("demographics", "bounds", "fixed", "reference", "nests", "scale", "cost_formula", "cost_instruments"),
    *("correction", "endogenous"),
)

HORIZON_HELP = "With last(): short holds each consumer's last purchase, and long lets habits settle. Default: short."


def option(kind: Any, help_text: str, panel: str | None = None, *names: str) -> Any:
    return Annotated[kind | None, typer.Option(*names, help=help_text, rich_help_panel=panel, show_default=False)]


@dataclass(frozen=True, kw_only=True)
class Options:
    """None means not given. Nearly every option can also be a key of a study file: see `_read_study`."""

    set: option(list[str], "Tune a method: css.groups=4. May be repeated.", "Methods") = None
    json: option(bool, "Print JSON in place of text.", "Output", "--json") = None
    tuning: dict[str, dict[str, Any]] = field(default_factory=dict)  # a study file's tables, by method label
    models: dict[str, dict[str, Any]] = field(default_factory=dict)  # a study file's, each with its own options
    study: Path | None = None


Parsed = TypeVar("Parsed", bound=Options)
# How the values of a flag that is given several times become one.
_REPEATABLE: dict[str, Callable[[list[str]], str]] = {
    "fixed": ", ".join,
    "reference": ", ".join,
    "where": lambda parts: " and ".join(f"({condition})" for condition in parts) if len(parts) > 1 else parts[0],
}


def command(
    kind: type[Parsed], argument: str, *, several_models: bool = False
) -> Callable[[Callable[[Any, Parsed], None]], Callable[..., None]]:
    """Makes a Typer command of a function of (the argument, options). An argument that ends in .toml is a study."""
    flag_fields = [entry for entry in fields(kind) if entry.name not in _FROM_STUDY and entry.type is not None]

    def decorate(run: Callable[[Any, Parsed], None]) -> Callable[..., None]:
        def invoke(source: str | None, **flags: Any) -> None:
            values = {}
            given = {name: value for name, value in flags.items() if value not in (None, [])}
            given |= {name: join(given[name]) for name, join in _REPEATABLE.items() if name in given}
            given |= {name: _with_home(value) for name, value in given.items() if _is_path(name, value)}
            source = _with_home(source)
            if source is not None and source.lower().endswith(".toml"):
                annotations = {entry.name: entry.type for entry in flag_fields}
                values = _read_study(Path(source), annotations, given, several_models)
                source = None
            run(source, kind(**values | given))

        keyword = inspect.Parameter.KEYWORD_ONLY
        annotation = Annotated[str | None, typer.Argument(help=argument, show_default=False, metavar="SOURCE")]
        parameters = [inspect.Parameter("source", keyword, default=None, annotation=annotation)]
        parameters += [
            inspect.Parameter(entry.name, keyword, default=None, annotation=_flag_type(entry)) for entry in flag_fields
        ]
        invoke.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        invoke.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        invoke.__name__ = run.__name__
        invoke.__doc__ = run.__doc__
        return invoke

    return decorate


def _is_path(name: str, value: Any) -> bool:
    """Some options take either a file or something else."""
    if name == "shelf":
        return value not in SHELF_RULES
    return isinstance(value, Path) or name in ("consumers", "products")


def _with_home(path: Any) -> Any:
    """Windows' shells leave `~` as it is, as do all after an equals sign."""
    return type(path)(user_path(path)) if str(path).startswith("~") else path


def _flag_type(entry: Field[Any]) -> Any:
    return Annotated[list[str] | None, get_args(entry.type)[1]] if entry.name in _REPEATABLE else entry.type


def _read_study(path: Path, annotations: dict[str, Any], given: dict[str, Any], several_models: bool) -> dict[str, Any]:
    """`given` holds the command line's options."""
    from hetero.files.reading import decode, read_bytes

    try:
        study = tomllib.loads(decode(read_bytes(path), path))
    except tomllib.TOMLDecodeError as error:
        raise DataError(f"{path} is not valid TOML: {error}.") from None
    if (version := study.pop("format", STUDY_FORMAT)) != STUDY_FORMAT:
        raise DataError(f"{path} has format {version!r}, and this hetero reads format {STUDY_FORMAT}. Upgrade hetero.")

    def checked(key: str, value: Any) -> Any:
        return _checked(key, value, get_args(get_args(annotations[key.replace("-", "_")])[0])[0], path)

    # A study's scheduler is for its Monte Carlo runs. Other commands must still work when that cluster is down.
    flags_only = ("set", "json") if "replications" in annotations else ("set", "json", "scheduler")
    known = [name for name in annotations if name not in flags_only]
    values: dict[str, Any] = {"tuning": {}, "study": path}
    for key, value in study.items():
        name = key.replace("-", "_")
        if _tunes_a_method(value) and name != "scenarios":
            values["tuning"][key] = value
        elif name in known:
            values[name] = checked(key, value)
        elif study_models.holds_models(key, value):
            if several_models:
                values["models"] = study_models.model_tables(value, path, checked, given)
                study_models.mention_unused_utility(path, values["models"], study.get("utility"))
            else:
                study_models.require_top_level_model(path, given.get("utility", study.get("utility")))
        elif isinstance(value, dict) and name != "scenarios":
            values["tuning"][key] = value
        elif name not in _RUN_KEYS:
            raise ModelError(f"{path} has the unknown key '{key}'. {suggestion(key, known)}")
    return values


def _tunes_a_method(value: object) -> bool:
    """A table such as [fixed] with method = "fg" is a method's label, and no option."""
    from hetero.runs.registry import METHOD_NAMES

    return isinstance(value, dict) and isinstance(value.get("method"), str) and value["method"] in METHOD_NAMES


# Keys that a study file may also give in a richer form than a command line can.
_RICHER: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(
        ["methods", "between", "tastes", "free", "state", "controls", "near", "bins", "means", "sums", "terms"], (list,)
    ),
    "alternatives": (list, dict),
    "outside": (str,),
    **dict.fromkeys(["demographics", "bounds", "fixed", "reference", "scenarios", "flavours"], (dict,)),
    **dict.fromkeys(["outside_label", "consumers", "products", "experiment", "module"], (int,)),
    **dict.fromkeys(["merge", "divest", "remove", "show", "years", "dma", "scantrack", "counties"], (list, int)),
    "market": (int, date),
}
_WANTED = {
    str: "text in quotes",
    Path: "a path in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


def _checked(key: str, value: Any, kind: type, path: Path) -> Any:
    if get_args(kind):  # an option that a command line may repeat
        return [_checked(key, value, get_args(kind)[0], path)]
    if (kind is Path or _is_path(key, value)) and isinstance(value, str):
        return user_path(value, within=path.parent)
    if type(value) in (kind, *_RICHER.get(key.replace("-", "_"), ())) or (kind is float and type(value) is int):
        return value
    raise ModelError(f"In {path}, {key} must be {_WANTED[kind]}, not {value!r}.")


def spare_inputs(source: str | None, options: Options, outputs: Iterable[Path | None]) -> None:
    """Not even --overwrite replaces a file that the command reads."""
    names = ("study", "data", "products", "consumers", "agents", "trips", "shelf", "fit")
    named = (getattr(options, name, None) for name in names)
    inputs = [Path(path) for path in (source, *named) if isinstance(path, str | Path) and Path(path).is_file()]
    for output in outputs:
        if output is not None and output.exists() and any(map(output.samefile, inputs)):
            raise DataError(f"{output} is an input of this command, and would be lost. Write to another place.")


def stated_horizon(horizon: str | None) -> str:
    """Call it before anything slow, since it refuses a wrong one."""
    from hetero.markets.habit.loyalty import is_long_run

    return "long" if horizon is not None and is_long_run(horizon) else "short"


def as_items(value: Any) -> list[Any]:
    """From a study file's list, or text with commas between."""
    if isinstance(value, str):
        return [part.strip() for part in value.split(",")]
    return value if isinstance(value, list) else [value]


def as_number(value: Any) -> Any:
    """Or the value as it is, for whatever takes it to refuse."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return value


def split_terms(text: str) -> list[str]:
    """At the commas that are in no brackets."""
    items = [""]
    depth = 0
    for letter in text:
        depth += (letter in "([") - (letter in ")]")
        if letter == "," and not depth:
            items.append("")
        else:
            items[-1] += letter
    return [part.strip() for part in items]


def as_pairs(name: str, text: str, example: str) -> dict[str, Any]:
    """From "a=1,b=2", or a table as in TOML. A key may be a term, with commas and equals signs in its brackets."""
    if isinstance(table := toml_value(text), dict):
        return table
    items = split_terms(text)
    pairs = {key.strip(): value.strip() for key, _, value in (part.rpartition("=") for part in items)}
    if len(pairs) < len(items) or not all((*pairs, *pairs.values())):
        raise ModelError(f"--{name} takes pairs with commas between, each name once, as in {example}, not '{text}'.")
    return pairs


def toml_value(text: str) -> Any:
    """A number, list or table written as in TOML; anything else is text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return {"True": True, "False": False}.get(text, text)
