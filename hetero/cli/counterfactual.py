"""`hetero counterfactual`."""

from dataclasses import replace

from hetero.cli.compare import loader, run_comparison
from hetero.cli.demo import MERGER, is_demo
from hetero.cli.inputs import DATA_ARGUMENT
from hetero.cli.options import command
from hetero.cli.scenarios import ScenarioOptions, stated_scenarios

# For the embedded panel's random price coefficient. Unbounded, it is positive for some households.
_EXAMPLE_BOUNDS = {"price": (None, -0.5)}
_EXAMPLE_SCENARIOS = {
    "New product: a second one like firm 2224's best seller": {"add_product": "new", "like": 1076875},
    **MERGER,
    "Divestiture of firm 103's two best sellers": {"divest": [1092026, 868764]},
    "Soda tax of 68 cents a bottle (a cent per fluid ounce)": {"tax": 0.68},
}


@command(ScenarioOptions, DATA_ARGUMENT, several_models=True)
def counterfactual(source: str | None, options: ScenarioOptions) -> None:
    """Fit every method, and show its elasticities and what it predicts for mergers, new products or taxes.

    Example: hetero counterfactual study.toml --market 17 --merge A,B --tax 0.25 --methods logit,hs,css
    """
    scenarios = stated_scenarios(options)
    if source is None and options.data is None:
        scenarios = scenarios or _EXAMPLE_SCENARIOS
        stated = options.utility, options.random, options.bounds
        if not is_demo(source, options) and stated == (None, None, None) and not options.models:
            options = replace(options, bounds=_EXAMPLE_BOUNDS)
    run_comparison(loader(source, options), options, 0, scenarios, source=source, only_price=True)
