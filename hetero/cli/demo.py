"""What `hetero compare` and `hetero counterfactual` run when they are given no data, model or methods."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from hetero.cli.inputs import load_problem
from hetero.cli.scenarios import ScenarioOptions
from hetero.cli.study_models import model_keys

if TYPE_CHECKING:
    from hetero import Model, Panel

MERGER = {"Merger of firms 103 and 1208": {"merge": [103, 1208]}}


class Study(NamedTuple):
    models: dict[str, "Model"]
    panel: "Panel"
    origin: str
    methods: dict[str, Any]


def is_demo(source: str | None, options: ScenarioOptions) -> bool:
    stated = [getattr(options, name) for name in ("data", "methods", "set", *model_keys().values())]
    return source is None and options.study is None and all(value is None for value in stated)


def demo(options: ScenarioOptions) -> Study:
    """Two tastes under Ma's methods, against a taste for every product.

    All households mind price alike. With a random price coefficient, surplus would depend on a bound of our choosing.
    """
    from hetero import HeckmanSinger, PreClustering, StructuralKMeans

    usual, panel, origin = load_problem(None, options)
    seed = options.seed or 0
    two = replace(usual, utility=f"{usual.utility} + store_brand", random="1 + store_brand", fixed={"store_brand": 0})
    # Tuned, these three find a group that never buys a store brand, and so has no finite taste.
    grouped = [
        StructuralKMeans(groups=5, seed=seed),
        PreClustering(groups=3, seed=seed),
        HeckmanSinger(types=5, seed=seed),
    ]
    # Correlations among fifty tastes, or a mixture, would take minutes.
    methods = {"": ["logit", "fg", "css", *grouped, "parametric", "npmle"], "brands": ["parametric"]}
    return Study({"": two, "brands": replace(usual, random="1 + C(product)")}, panel, origin, methods)
