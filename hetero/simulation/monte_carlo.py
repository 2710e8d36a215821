"""The public `montecarlo`: how well methods recover a truth that is known."""

from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hetero.caching import cached_property
from hetero.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    HeteroWarning,
    ModelError,
    listing,
    require_count,
    warn_of,
)
from hetero.estimators.mixed.hierarchical_bayes import HierarchicalBayes
from hetero.files.paths import user_path
from hetero.model.encoding import learn_encoding
from hetero.model.habit import to_be_fitted
from hetero.model.model import Model, inverts_shares
from hetero.progress import showing_progress, task
from hetero.results.fit import Fit
from hetero.runs.methods import (
    Defaults,
    Method,
    Methods,
    StatedMethods,
    as_error,
    is_outside,
    labelled_methods,
    option_faults,
)
from hetero.runs.registry import DEFAULT_METHODS, ESTIMATORS
from hetero.runs.runner import Runner, can_travel, replication_seed, require_one_place
from hetero.simulation.accuracy import accuracy_table, discount_table
from hetero.simulation.designs.from_fit import true_terms
from hetero.simulation.replication import DISCOUNT_GAIN, ORACLE, PROBABILITY_ERROR, replicate
from hetero.simulation.run_folder import DOUBTS, FORMAT, SCHEMAS, Store
from hetero.simulation.run_identity import plain
from hetero.simulation.simulate import make_truth


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonteCarlo:
    """Methods' errors over many simulated panels, as `montecarlo` returns them.

    Attributes
    ----------
    design : dict
        The truth, the seed, the methods, and the model terms that are reported.
    replications : pandas.DataFrame
        One row per replication and method. `hetero.simulate` with a row's `seed` gives its panel again.

    Examples
    --------
    >>> import hetero
    >>> result = hetero.montecarlo(1, "logit", replications=2, workers=1, consumers=50, markets=10)
    >>> result.replications["method"].tolist()
    ['logit', 'oracle', 'logit', 'oracle']
    """

    design: dict[str, Any]
    replications: pd.DataFrame

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> "MonteCarlo":
        """The replications that have finished in a run's folder.

        Parameters
        ----------
        folder : str or path
            What `montecarlo` was given as `out`.

        Returns
        -------
        MonteCarlo

        Examples
        --------
        >>> import hetero
        >>> result = hetero.montecarlo(1, "logit", replications=1, out="run", consumers=50, markets=10)
        >>> hetero.MonteCarlo.load("run").table.equals(result.table)
        True
        """
        store = Store(user_path(folder))
        design = store.manifest()
        if not store.finished():
            raise DataError(f"No replication has finished in {folder}. Run it again to continue.")
        return _assembled(design, [store.read(replication, design) for replication in store.finished()])

    @cached_property
    def table(self) -> pd.DataFrame:
        """By quantity and method: bias, S.D., MSE and coverage, each with its Monte Carlo standard error (`_se`)."""
        return accuracy_table(self.replications)

    @cached_property
    def discounts(self) -> pd.DataFrame:
        """By method: the true `gain` per occasion from its targeted discounts, and its `share` of the oracle's gain.

        Each has its Monte Carlo standard error (`_se`). It is empty if the run did not measure them.
        """
        return discount_table(self.replications)

    def _with_status(self) -> pd.DataFrame:
        rows = self.replications
        return rows.assign(
            failed=rows["error"].notna(),
            not_converged=rows["error"].isna() & ~rows["converged"],
            warned=rows["converged"] & (rows["warnings"].map(len) > 0),
        )

    @cached_property
    def runs(self) -> pd.DataFrame:
        """By method: how many replications failed, did not converge or warned, and the time and memory of one fit."""
        rows = self._with_status()
        by_method = rows[rows["method"] != ORACLE].groupby("method", sort=False)
        return (
            by_method[["failed", "not_converged", "warned"]]
            .sum()
            .assign(
                median_seconds=by_method["seconds"].median(),
                seconds_10th=by_method["seconds"].quantile(0.1),
                seconds_90th=by_method["seconds"].quantile(0.9),
                compile_seconds=by_method["compile_seconds"].sum(),
                peak_megabytes=by_method["peak_bytes"].max() / 1e6,
            )
        )

    @property
    def hardware(self) -> str:
        """The machines on which the replications ran."""
        return "; ".join(sorted(self.replications["machine"].unique()))

    @property
    def warnings(self) -> tuple[HeteroWarning, ...]:
        """By method, how many replications failed, did not converge or warned, with the first message."""
        found = [
            HeteroWarning(f"In the fit that serves as the truth: {doubt}") for doubt in self.design.get(DOUBTS, [])
        ]
        for method, rows in self._with_status().groupby("method", sort=False):
            failed = rows["failed"]
            stopped = rows["not_converged"]
            warned = rows["warned"]
            if failed.any():
                first = rows.loc[failed, "error"].iloc[0]
                found.append(HeteroWarning(f"{_share(method, failed)} failed and are left out. The first: {first}"))
            if stopped.any():
                found.append(ConvergenceWarning(f"{_share(method, stopped)} did not converge and are left out."))
            if warned.any():
                first = rows.loc[warned, "warnings"].iloc[0][0]
                found.append(HeteroWarning(f"{_share(method, warned)} warned, and are included. The first: {first}"))
        if self.replications["version"].nunique() > 1:
            versions = listing(self.replications["version"].unique())
            found.append(DataWarning(f"The replications come from different versions of hetero: {versions}."))
        return tuple(found)

    def __repr__(self) -> str:
        shown = self.table[["mean_bias", "median_bias", "sd", "mse", "coverage", "replications"]]
        return "\n".join([shown.to_string(float_format="{:.4f}".format), *map(str, self.warnings)])


def _share(method: object, flagged: pd.Series) -> str:
    return f"{method}: {flagged.sum()} of {len(flagged)} replications"


def _assembled(design: dict[str, Any], tables: list[pa.Table]) -> MonteCarlo:
    return MonteCarlo(design=design, replications=pa.concat_tables(tables).to_pandas())


def _labelled(methods: StatedMethods | Defaults, model: Model, store: Store | None) -> dict[str, Method]:
    """By default, those that can serve the model."""
    if not isinstance(methods, Defaults):
        return labelled_methods(methods)
    names = DEFAULT_METHODS
    if inverts_shares(model):
        names = [name for name in names if ESTIMATORS[name]._info.takes_instruments]
    stored = None if store is None else store.methods()
    if stored is not None and HierarchicalBayes.name not in stored:  # a run of the first release goes on
        names = [name for name in names if name != HierarchicalBayes.name]
    return labelled_methods(names) | dict(methods.tuned)


def montecarlo(
    experiment: int | str | Fit,
    methods: Methods | Defaults = None,
    *,
    replications: int = 100,
    seed: int = 0,
    out: str | PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **settings: Any,
) -> MonteCarlo:
    """Simulates many panels, fits every method to each, and measures the errors.

    Parameters
    ----------
    experiment : int, str or Fit
        As in `simulate`.
    methods : list or mapping, optional
        As in `compare`. With an outside method, all predictions are also measured against the true probabilities.
    replications : int
        The number of panels.
    seed : int
        From which each replication's is derived.
    out : str or path, optional
        A folder. Each replication is stored there as it finishes, and a later call computes only the missing ones.
    workers : int, optional
        The number of processes, by default one per core. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler, in place of `workers`.
    progress : bool
        Whether to show progress bars on a terminal.
    **settings
        Those of `simulate`.

    Returns
    -------
    MonteCarlo

    Examples
    --------
    >>> import hetero
    >>> result = hetero.montecarlo(1, "logit", replications=2, workers=1, consumers=50, markets=10)
    >>> result.table.loc["first taste", "mse"].idxmin()
    'oracle'
    """
    require_count("replications", replications)
    require_count("seed", seed, 0)
    require_one_place(workers, scheduler)
    truth = make_truth(experiment, settings)
    store = None if out is None else Store(user_path(out))
    trial = truth.simulate(np.random.default_rng(replication_seed(seed, 0)))
    if trial.model.nests is not None and not isinstance(experiment, Fit):
        raise ModelError(
            "This design has no oracle under nests. Leave rho at zero, or give a fit with nests as the truth."
        )
    labelled = _labelled(Defaults() if methods is None else methods, trial.model, store)
    if ORACLE in labelled:
        raise ModelError(f"The label '{ORACLE}' is taken by the row that every run has. Choose another.")
    if faults := option_faults(labelled, trial.model, trial.panel):
        raise as_error(faults)

    design = plain({"truth": truth.description(), "terms": truth.terms(), "seed": seed, "methods": labelled})
    if isinstance(experiment, Fit):
        design[DOUBTS] = [str(doubt) for doubt in experiment.warnings]
        encoding, _ = learn_encoding(trial.model, to_be_fitted(trial.model, trial.panel._tables))
        if true_terms(encoding) != list(trial.tastes.columns):
            raise ModelError("panel lacks some category levels of the fit, so estimates could not be compared with it.")
    has_outsiders = any(map(is_outside, labelled.values()))
    version = FORMAT
    finished = {}
    if store is not None:
        store.open_for(design)
        version = store.format()  # a run keeps the one that it began in
        finished = {number: store.read(number, design) for number in store.finished() if number < replications}
    schema = SCHEMAS[version]
    work = partial(
        replicate,
        truth,
        labelled,
        seed,
        with_predictions=has_outsiders and PROBABILITY_ERROR in schema.names,
        with_discounts=DISCOUNT_GAIN in schema.names,
    )
    if jobs := {number: partial(work, number) for number in range(replications) if number not in finished}:
        with showing_progress(progress), task("replications", len(jobs)) as advance, Runner(jobs) as runner:
            if workers != 1 and _can_all_travel(labelled):
                runner.distribute(workers, scheduler)
            for number, rows in runner.finish():
                finished[number] = pa.Table.from_pylist(rows, schema)
                if store is not None:
                    store.write(number, finished[number])
                advance()
    result = _assembled(design, [finished[number] for number in range(replications)])
    warn_of(result.warnings)
    return result


def _can_all_travel(methods: dict[str, Method]) -> bool:
    """To other processes. A warning says if they cannot."""
    if stuck := [label for label, method in methods.items() if is_outside(method) and not can_travel(method)]:
        message = f"Method {listing(stuck)} cannot be pickled, so the replications run one by one in this process."
        warn_of([HeteroWarning(message)], stacklevel=4)
    return not stuck
