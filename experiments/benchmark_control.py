"""Times fits with a control function beside those without a correction. Use an idle machine."""

import dataclasses
import statistics
import warnings

from timing import REPEATS, timed

import hetero
from hetero.compute.hardware import describe_machine

SIZES = {"consumers": 1000, "markets": 52, "products": 20, "occasions": 1, "store_shares": False}
METHODS = [
    ("Logit", hetero.Logit(), 1),
    ("Parametric, 2 random terms", hetero.Parametric(), 2),
    ("Parametric, 4 random terms", hetero.Parametric(), 4),
    ("NPMLE", hetero.NPMLE(), 2),
    ("HeckmanSinger", hetero.HeckmanSinger(types=3), 2),
    ("CSS", hetero.CSS(groups=3), 2),
    ("HierarchicalBayes", hetero.HierarchicalBayes(components=1, progress=False), 2),
]


def main():
    print(describe_machine())
    print("Simulated: {consumers:,} households, {markets} weeks, {products} products".format(**SIZES))
    print(f"  {'':<30}{'None':>9}{'Control':>9}{'Ratio':>7}")
    for label, estimator, dimensions in METHODS:
        simulation = hetero.simulate("endogenous", seed=1, dimensions=dimensions, **SIZES)
        plain = dataclasses.replace(simulation.model, instruments=None)
        control = dataclasses.replace(simulation.model, correction="control")

        def seconds(model, estimator=estimator, panel=simulation.panel):
            return timed(lambda: estimator.fit(model, panel))[0]

        # The first fit loads the compiled code. Then the two take turns, so that both meet the same machine.
        repeats = REPEATS if seconds(control) < 10 else 1
        times = [(seconds(plain), seconds(control)) for _ in range(repeats)]
        without, with_control = (statistics.median(own) for own in zip(*times, strict=True))
        print(f"  {label:<30}{without:8.2f}s{with_control:8.2f}s{with_control / without:7.2f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hetero.HeteroWarning)
    main()
