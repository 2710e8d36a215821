"""The paths of a sampler's chains."""

from hetero.files.picture import Picture, picture
from hetero.report.figures import labelled, plain
from hetero.results.bayes_fit import BayesFit

_MOST_SHOWN = 6
_CHAIN_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def traces(label: str, fit: BayesFit) -> Picture:
    """Of the quantities that mixed worst."""
    worst = fit.diagnostics.sort_values("ess_bulk", na_position="first").head(_MOST_SHOWN)
    draws = fit.draws
    rows = -(-len(worst) // 2)
    figure = picture(8.0, 0.7 + 1.6 * rows)
    axes = figure.subplots(rows, 2, sharex=True, squeeze=False).ravel()
    for axis, (name, diagnostics) in zip(axes, worst.iterrows(), strict=False):
        for chain, path in draws[name].groupby("chain"):
            axis.plot(path.to_numpy(), linewidth=0.5, alpha=0.7, color=_CHAIN_COLOURS[chain % len(_CHAIN_COLOURS)])
        title = f"{name}\nR-hat {diagnostics['r_hat']:.3f}, effective draws {diagnostics['ess_bulk']:,.0f}"
        axis.set_title(title, fontsize=8, parse_math=False)
        plain(axis)
    for axis in axes[len(worst) :]:
        axis.set_visible(False)
    heading = f"The chains after warm-up, for the quantities that mixed worst: {labelled(label, fit)}"
    figure.suptitle(heading, fontsize=10, parse_math=False)
    figure.supxlabel("Kept draw", fontsize=9)
    return figure
