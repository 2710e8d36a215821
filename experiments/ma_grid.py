"""Ma's experiment 3 on the true grid, and on one that is centred on zero as his figures suggest."""

import warnings

import numpy as np
from ma_methods import GRIDS
from runs import runs_folder, write_table

import hetero
from hetero.files.text_tables import with_error

REPLICATIONS = 40
CENTRED = np.linspace(-5, 5, 10)
METHODS = {
    "The true types": hetero.FixedGrid(**GRIDS[3]),
    "Centred on zero": hetero.FixedGrid(grid={"x1": CENTRED, "x2": CENTRED}),
}
# With the figure that his Table 1.5 has.
COLUMNS = {
    "Price: mean bias": ("price", "mean_bias", 0.0552),
    "First taste: mean bias": ("first taste", "mean_bias", -0.0741),
    "Median bias": ("first taste", "median_bias", 0.1111),
    "MSE": ("first taste", "mse", 0.4170),
}


def median_error_of_likeliest_type(method):
    """Of the first taste in one sample, if each consumer gets their likeliest type and not their posterior mean."""
    simulation = hetero.simulate(3, seed=0)
    fit = method.fit(simulation.model, simulation.panel)
    likeliest = fit.types["x1"].to_numpy()[fit.posterior.to_numpy().argmax(axis=1)]
    return np.median(likeliest - simulation.tastes["x1"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", hetero.HeteroWarning)  # the centred grid cuts some tastes off
    table = hetero.montecarlo(3, METHODS, replications=REPLICATIONS, seed=3, out=runs_folder() / "ma_grid").table
    rows = [["Grid", *COLUMNS, "Median bias of the likeliest type"]]
    for label, method in METHODS.items():
        figures = [table.loc[(quantity, label), [name, f"{name}_se"]] for quantity, name, _ in COLUMNS.values()]
        of_likeliest = median_error_of_likeliest_type(method)
        rows.append([label, *(with_error(*figure, 4) for figure in figures), f"{of_likeliest:z.4f}"])
    rows.append(["Ma's Table 1.5", *(f"{his:.4f}" for *_, his in COLUMNS.values()), ""])
    note = (
        f"Simulated data, {REPLICATIONS} replications; Monte Carlo standard errors in parentheses. The last column is "
        "from one sample."
    )
    write_table("ma_grid", "", "The fixed grid in experiment 3", table.loc[["price", "first taste"]], rows, note)
