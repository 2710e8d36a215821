"""Heat maps of elasticities and of correlations, with one panel for each method."""

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize, SymLogNorm

from hetero.files.picture import Picture, picture
from hetero.report.figures import panel_title
from hetero.report.text import readable
from hetero.results.fit import Fit

_MOST_NUMBERS = 7  # rows, up to which the cells have room for them
_MOST_LABELS = 20
_LONGEST_LABEL = 28


def elasticity_map(table: pd.DataFrame, fits: dict[str, Fit], title: str) -> Picture:
    """Cross elasticities are far smaller than own ones, so the colours have a logarithmic scale."""
    matrices = {str(label): matrix.droplevel("method") for label, matrix in table.groupby("method", sort=False)}
    sizes = np.abs(table.to_numpy())
    sizes = sizes[sizes > 0] if (sizes > 0).any() else np.ones(1)
    scale = SymLogNorm(max(np.quantile(sizes, 0.25), 1e-3 * sizes.max()), vmin=-sizes.max(), vmax=sizes.max())
    return _heat_maps(matrices, fits, scale, title)


def correlation_map(fits: dict[str, Fit]) -> Picture | None:
    """Of the methods that estimate any."""
    matrices = {label: fit.correlations for label, fit in fits.items() if fit._info.tastes != "common"}
    matrices = {
        label: matrix for label, matrix in matrices.items() if (np.abs(np.triu(matrix.fillna(0), 1)) > 1e-9).any()
    }
    title = "Correlations of the random tastes"
    return _heat_maps(matrices, fits, Normalize(-1, 1), title) if matrices else None


def _heat_maps(matrices: dict[str, pd.DataFrame], fits: dict[str, Fit], scale: Normalize, title: str) -> Picture:
    size = max(map(len, matrices.values()))
    columns = min(len(matrices), 4 if size <= 3 else 3)
    rows = -(-len(matrices) // columns)
    side = 2.0 if size <= 3 else 2.9
    if len(matrices) == 1 and size > _MOST_NUMBERS:
        side = 4.4
    figure = picture(max(1.6 + side * columns, 6.5), 1.1 + (side + 0.2) * rows)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    is_alike = len({tuple(matrix.index) for matrix in matrices.values()}) == 1
    for place, (axis, (label, matrix)) in enumerate(zip(axes, matrices.items(), strict=False)):
        values = matrix.to_numpy(dtype=float)
        names = _short(matrix.index)
        image = axis.imshow(values, cmap="RdBu_r", norm=scale, interpolation="nearest")
        ticks = range(len(names)) if len(names) <= _MOST_LABELS else range(0, len(names), 5)
        shown = [names[tick] for tick in ticks]
        axis.set_xticks(ticks, shown, rotation=45, ha="right", rotation_mode="anchor", parse_math=False)
        axis.set_yticks(ticks, shown, parse_math=False)
        is_left = place % columns == 0
        is_bottom = place + columns >= len(matrices)
        axis.tick_params(
            labelsize=7, length=0, labelleft=is_left or not is_alike, labelbottom=is_bottom or not is_alike
        )
        axis.set_title(panel_title(label, fits[label]), fontsize=9, parse_math=False)
        for (row, column), value in np.ndenumerate(values if len(names) <= _MOST_NUMBERS else np.zeros((0, 0))):
            if np.isfinite(value):
                ink = "white" if abs(scale(value) - 0.5) > 0.3 else "black"
                text = f"{value:z.{3 if 0 < abs(value) < 0.1 else 2}f}"
                axis.text(column, row, text, ha="center", va="center", fontsize=7.5, color=ink)
    for axis in axes[len(matrices) :]:
        axis.remove()
    if size > _MOST_NUMBERS:
        figure.colorbar(image, ax=list(axes[: len(matrices)]), shrink=0.6 / rows + 0.1)
    figure.suptitle(title, fontsize=10, parse_math=False)
    return figure


def _short(labels: pd.Index) -> list[str]:
    """If only one term has levels, they stand for it."""
    texts = list(map(readable, labels))
    if len({str(label).partition("[")[0] for label in labels if "[" in str(label)}) == 1:
        texts = [str(label).rpartition("[")[2].removesuffix("]") for label in labels]
    return [text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…" for text in texts]
