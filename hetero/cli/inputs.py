# mypy: disable-error-code="valid-type"
"""From options to a panel, a model and estimators."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hetero.cli.data_files import SHARE_LAYOUTS, DataOptions, read_data, refuse_file_options
from hetero.cli.options import Options, as_items, as_number, as_pairs, option, toml_value
from hetero.cli.study_models import model_keys
from hetero.errors import ModelError, naming_model, suggestion

if TYPE_CHECKING:
    from hetero import Model, Panel
    from hetero.comparison.candidates import MethodsOfModels, Models
    from hetero.estimators.base import BaseEstimator
    from hetero.runs.methods import Defaults

DATA_ARGUMENT = (
    "A table (CSV, Parquet, Stata, Excel and more), a saved panel, or a study file (.toml). Default: embedded data."
)
METHODS_HELP = (
    "Some of logit, fg, css, kmeans, precluster, hs, parametric, correlated, factors, hb, npmle, blp. Default: those "
    "that suit the model."
)


@dataclass(frozen=True, kw_only=True)
class PanelOptions(DataOptions):
    utility: option(str, "Formula of product attributes.", "Model") = None
    random: option(str, "Terms whose tastes vary between consumers.", "Model") = None
    price: option(str, "The price column.", "Model") = None
    demographics: option(str, "Formula of consumer columns to interact with every term.", "Model") = None
    instruments: option(str, "Formula of product columns that move price but not demand.", "Model") = None
    correction: option(str, "How instruments are used: inversion (default), or control for any panel.", "Model") = None
    endogenous: option(str, "Columns that the instruments stand in for, as in price + ads.", "Model") = None
    absorb: option(str, "Fixed effects of the second step, such as product + market.", "Model") = None
    cluster: option(str, "Column by which errors are clustered beside the consumer, such as market.", "Model") = None
    bounds: option(str, 'Range of random tastes in every method, as in "{price=[-inf, -0.1]}".', "Model") = None
    fixed: option(str, "Coefficients, or random terms' means, to hold at values, as in x=-1,z=0.", "Model") = None
    reference: option(str, "Reference levels of categoricals, as in product=car.", "Model") = None
    nests: option(str, "The product column of nests: C(column) for a rho each, 1 for one nest of all.", "Model") = None
    scale: option(str, "Formula for the log of utility's scale, in occasions' or consumers' columns.", "Model") = None
    cost_formula: option(str, "For blp: a formula of marginal cost, which adds a supply side.", "Model") = None
    cost_instruments: option(str, "Formula of further product columns that are unrelated to cost shocks.", "Model") = (
        None
    )
    seed: option(int, "Seed of the methods that draw. Default: 0.", "Methods") = None
    out: option(Path, "Folder for the tables and the figure.", "Output") = None
    overwrite: option(bool, "Replace earlier results in that folder.", "Output", "--overwrite") = None


def load_model(options: PanelOptions, default: "Model | None") -> "Model":
    """Without `utility`, the options that are given replace those of `default`."""
    from hetero import Model

    stated = {name: getattr(options, key) for name, key in model_keys().items()}
    if isinstance(options.bounds, str):
        stated["bounds"] = toml_value(options.bounds)
    if isinstance(options.fixed, str):
        stated["fixed"] = {key: as_number(value) for key, value in as_pairs("fixed", options.fixed, "x=-1,z=0").items()}
    if isinstance(options.reference, str):
        stated["reference"] = as_pairs("reference", options.reference, "product=car")
    stated = {name: value for name, value in stated.items() if value is not None}
    if options.utility is not None:
        return Model(**stated)
    if default is None:
        raise ModelError('Say what utility depends on, as in --utility "price + size".')
    return Model(**vars(default) | stated)


def load_models(options: PanelOptions, default: "Model | None") -> "Models":
    """Those of a study's `[models]`, for which the other options are defaults, or else the only one."""
    if not options.models:
        return load_model(options, default)
    models = {}
    for label, table in options.models.items():
        model_options = replace(options, **{name: value for name, value in table.items() if name != "methods"})
        with naming_model(label):
            if model_options.utility is None:
                raise ModelError('It needs a utility, as in utility = "price + size", in its table or at the top.')
            try:
                models[label] = load_model(model_options, None)
            except ModelError as error:
                raise ModelError(f"{error}{_inheritance(options, table)}") from None
    return models


def _inheritance(options: PanelOptions, table: dict[str, Any]) -> str:
    names = [key for key in model_keys().values() if key not in ("utility", *table) and getattr(options, key)]
    if not names:
        return ""
    return f' It takes {", ".join(names)} from the top level. To do without one, give it "" in the model\'s table.'


def load_problem(source: str | None, options: PanelOptions) -> tuple[Any, "Panel", str]:
    """The model, the panel, and where it came from. Only a command that takes several models can get a mapping."""
    if options.layout in SHARE_LAYOUTS:
        raise ModelError(
            f"This command needs consumers' choices, and the {options.layout} layout has none. Use hetero fit "
            "--save fit.zip, and then hetero counterfactual --fit fit.zip."
        )
    return load_data(source, options)


def load_data(source: str | None, options: PanelOptions) -> tuple[Any, Any, str]:
    """As `load_problem`, but the data may be an `Aggregate`."""
    from hetero import datasets

    if source is not None and options.data is not None:
        raise ModelError("Name the file of choices once: as the argument, or with --data.")
    path = options.data if source is None else Path(source)
    model = load_models(options, datasets.soft_drinks_model() if path is None else None)
    if path is not None:
        return model, read_data(path, options), path.name
    refuse_file_options(options, "none was given")
    return model, datasets.soft_drinks(), "Two-litre soft drinks (Complete Journey, 84.51°)"


def load_methods(
    labels: str | list[str], options: Options, seed: int | None, also_run: str | None = None
) -> dict[str, "BaseEstimator"]:
    """A label is a method's name, or any name whose tuning has a `method`. `--set` may tune `also_run` too."""
    return _estimators(_listed(labels), _tuning(options, _listed(labels), also_run), seed)


def load_defaults(options: Options, also_run: str | None) -> "Defaults":
    """With the options' tuning. That of `also_run` adds no method to them."""
    from hetero.runs.methods import Defaults
    from hetero.runs.registry import DEFAULT_METHODS

    tuning = _tuning(options, None)
    return Defaults(
        _estimators([label for label in tuning if label != also_run or label in DEFAULT_METHODS], tuning, None)
    )


def load_compared_methods(labels: str | list[str] | None, options: PanelOptions) -> "MethodsOfModels":
    """As `compare` takes them, by model if there are several. Where none are stated, it chooses the defaults."""
    from hetero.runs.methods import Defaults

    stated: dict[str, list[str] | None] = {}
    for model, table in (options.models or {"": {}}).items():
        with naming_model(model):
            model_labels = table.get("methods", labels)
            stated[model] = None if model_labels is None else _listed(model_labels)
    listed = [label for model_labels in stated.values() for label in model_labels or ()]
    tuning = _tuning(options, None if None in stated.values() else listed)
    defaults = Defaults(_estimators(list(tuning), tuning, options.seed))
    methods: dict[str, dict[str, BaseEstimator] | Defaults] = {}
    for model, model_labels in stated.items():
        with naming_model(model):
            methods[model] = defaults if model_labels is None else _estimators(model_labels, tuning, options.seed)
    return methods if options.models else methods[""]


def _listed(labels: str | list[str]) -> list[str]:
    listed = [str(label) for label in as_items(labels)]
    if len(set(listed)) < len(listed):
        raise ModelError("A method is listed twice. To run two versions, give one its own label.")
    return listed


def _tuning(options: Options, labels: list[str] | None, also_run: str | None = None) -> dict[str, dict[str, Any]]:
    """A study's tables with `--set` applied, which may tune only the `labels`, if any are stated."""
    tuning = {label: dict(table) for label, table in options.tuning.items()}
    for setting in options.set or []:
        key, equals, value = (part.strip() for part in setting.partition("="))
        label, dot, name = key.partition(".")
        if not (equals and dot):
            raise ModelError(f"--set takes method.option=value, as in css.groups=4, not '{setting}'.")
        if labels is not None and label not in (*labels, also_run):
            raise ModelError(f"--set tunes '{label}', which is not being run. {suggestion(label, labels)}")
        tuning.setdefault(label, {})[name.replace("-", "_")] = toml_value(value)
    return tuning


def _estimators(labels: list[str], tuning: dict[str, dict[str, Any]], seed: int | None) -> dict[str, "BaseEstimator"]:
    """Tuning that no label uses is checked too."""
    from hetero.runs.registry import make_estimator

    estimators = {}
    for label in dict.fromkeys([*labels, *tuning]):
        settings = dict(tuning.get(label, {}))
        estimators[label] = make_estimator(str(settings.pop("method", label)), settings, seed)
    return {label: estimators[label] for label in labels}
