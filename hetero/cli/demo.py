"""What `hetero compare` and `hetero counterfactual` run when they are given no data, model or methods."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from hetero.cli.inputs import load_problem
from hetero.cli.scenarios import ScenarioOptions
from hetero.cli.study_models import model_keys

if TYPE_CHECKING:
    from hetero import Model, Panel

MERGER = {"Merger of firms 103 and 1208": {"merge": [103, 1208]}}
WEEK = "2017-08-13"  # late enough for last purchases to be known


class Study(NamedTuple):
    models: dict[str, "Model"]
    panel: "Panel"
    origin: str
    methods: dict[str, Any]


def is_demo(source: str | None, options: ScenarioOptions) -> bool:
    stated = [getattr(options, name) for name in ("data", "methods", "set", *model_keys().values())]
    return source is None and options.study is None and all(value is None for value in stated)


def demo(options: ScenarioOptions) -> Study:
    """For stated scenarios, which name the embedded panel's products: two tastes, against one for every product."""
    from hetero import HeckmanSinger, PreClustering, StructuralKMeans

    usual, panel, origin = load_problem(None, options)
    seed = options.seed or 0
    # Tuned, these three find a group that never buys a store brand, and so has no finite taste.
    grouped = [
        StructuralKMeans(groups=5, seed=seed),
        PreClustering(groups=3, seed=seed),
        HeckmanSinger(types=5, seed=seed),
    ]
    # Correlations among fifty tastes, or a mixture, would take minutes.
    methods = {"": ["logit", "fg", "css", *grouped, "parametric", "npmle"], "brands": ["parametric"]}
    return Study({"": _two_tastes(usual), "brands": replace(usual, random="1 + C(product)")}, panel, origin, methods)


def demo_in_steps(options: ScenarioOptions) -> Study:
    """Purchases as decisions. Ma's methods have two tastes, and then each model adds one thing to the one before."""
    from hetero import CSS, NPMLE, HeckmanSinger, Model, PreClustering, StructuralKMeans
    from hetero.datasets import soft_drink_decisions

    usual, _, origin = load_problem(None, options)
    products = Model("price + C(product)", "C(product)", price="price")
    nest = replace(products, nests="1")
    habit = replace(nest, utility=f"{nest.utility} + last(product)")
    models = {"": _two_tastes(usual), "products": products, "nest": nest, "habit": habit}
    # With more groups the optima are many, and a grid cannot reach those who never buy a store brand.
    seed = options.seed or 0
    grouped = [
        CSS(groups=2, seed=seed),
        StructuralKMeans(groups=4, seed=seed),
        PreClustering(groups=3, seed=seed),
        HeckmanSinger(types=4, seed=seed),
    ]
    methods: dict[str, Any] = {label: ["correlated"] for label in models}
    methods[""] = ["logit", "fg", *grouped, "correlated", NPMLE(components=2, seed=seed)]
    return Study(models, soft_drink_decisions(), origin, methods)


def _two_tastes(usual: "Model") -> "Model":
    """All households mind price alike. With a random price coefficient, surplus would depend on a bound of ours."""
    return replace(usual, utility=f"{usual.utility} + store_brand", random="1 + store_brand", fixed={"store_brand": 0})
