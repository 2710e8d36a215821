"""Mixed logit by Markov chain Monte Carlo."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.compute.lanes import NARROW
from hetero.compute.memory import require_room
from hetero.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    HeteroWarning,
    IdentificationWarning,
    ModelError,
    listing,
    require_count,
    setting,
)
from hetero.estimators.base import PanelEstimator
from hetero.estimators.core.data_doubts import data_doubts, extreme_warnings, why_unbounded
from hetero.estimators.core.integration.normals_search import JudgedMixture, NormalsSearch
from hetero.estimators.core.options import group_count, is_bounded
from hetero.estimators.core.problem import Problem
from hetero.estimators.core.rule_doubts import rule_doubts
from hetero.estimators.core.shared_shocks.control_function import ControlFunction
from hetero.estimators.core.tuning import tuning_table
from hetero.estimators.mixed.bayes.chains import WARM_UP, Chains, dispersed_start
from hetero.estimators.mixed.bayes.make_fit import findings_of_chains, named_draws, with_wider_draws
from hetero.estimators.mixed.bayes.prior import Prior
from hetero.estimators.mixed.bayes.record import ChainRecord
from hetero.estimators.mixed.bayes.state import Target
from hetero.inference.chain_diagnostics import diagnose
from hetero.notes import Note
from hetero.own_draws.pattern import factors_for
from hetero.progress import task
from hetero.results.bayes_fit import BayesFit
from hetero.results.contract import Findings, MethodInfo
from hetero.results.estimate_tables import coefficient_table
from hetero.results.fit import Fit

_HIGHEST_R_HAT = 1.02
_LEAST_EFFECTIVE = 400
_FIRST_DRAWS = 250
_FEWEST_DRAWS = 20
_FAIR_TRIAL, _HOPELESS = 500, 2  # after so many draws, it gives up if it would need so many times `max_draws`
_START_SHRINKAGE = 16.0


@dataclass(frozen=True, kw_only=True)
class HierarchicalBayes(PanelEstimator):
    """Mixed logit by Markov chain Monte Carlo, with tastes that are a mixture of normals.

    Parameters
    ----------
    components : int, optional
        The number of normals. By default as many as predict left-out consumers best.
    draws : int, optional
        How many each chain takes after its warm-up. By default they go on until R-hat and the effective sample sizes
        pass.
    chains : int, default 4
        The number of chains.
    max_draws : int, default 4000
        Where each chain stops at the latest, if `draws` is unset.
    prior : str or mapping, optional
        "bayesm" for that package's, or a mapping that changes some of "mean_spread", "spread_scale", "degrees" and
        "concentration".
    progress : bool, default True
        Show a bar on a terminal.
    seed : int, default 0
        Fixes the chains' starts and moves.
    max_iterations : int, default 500
        The most steps of the search for the chains' start.

    Examples
    --------
    >>> import hetero
    >>> simulated = hetero.simulate("endogenous", seed=0, consumers=60, markets=20, products=4, dimensions=1)
    >>> model = hetero.Model("1 + price + size + tuna", random="tuna")
    >>> fit = hetero.HierarchicalBayes(components=1, progress=False).fit(model, simulated.panel)
    >>> fit.coefficients.loc["tuna", ["estimate", "spread"]].round().tolist()
    [-1.0, 1.0]
    """

    name: ClassVar[str] = "hb"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="Hierarchical Bayes",
        colour="#7B3294",
        tastes="continuum",
        estimates_distribution=True,
        errors="posterior",
        bias="never",
        takes_instruments=False,
    )
    _fit_class: ClassVar[type[Fit]] = BayesFit

    components: int | None = None
    draws: int | None = None
    chains: int = 4
    max_draws: int = 4000
    prior: str | Mapping[str, float] | None = None
    progress: bool = True
    seed: int = 0

    def _check(self, problem: Problem) -> None:
        if problem.mean_utilities is not None:
            raise ModelError(
                f"Method 'hb' inverts no shares. To correct for endogenous prices, set "
                f"{setting('correction', 'control')}, or use another method, such as 'npmle'."
            )
        super()._check(problem)
        components = max(group_count(problem, "components", self.components), 1)
        require_count("max_draws", self.max_draws, _FEWEST_DRAWS)
        if self.draws is not None:
            require_count("draws", self.draws, _FEWEST_DRAWS)
        Prior.of(self.prior, problem.encoding)
        design = problem.design
        n_random = len(problem.random)
        of_proposals = 8 * design.n_terms * (design.n_coefficients + n_random)
        numbers_per_consumer = of_proposals + self.chains * (20 + 3 * components) * design.n_terms
        require_room(
            "The chains would need", 8.0 * numbers_per_consumer * design.n_consumers, "Use fewer chains or terms."
        )

    def _restricted(self, problem: Problem) -> Array:
        return is_bounded(problem, None)

    def _with_shared_shocks(self, findings: Findings, problem: Problem, control: ControlFunction | None) -> Findings:
        widened = super()._with_shared_shocks(findings, problem, control)
        return with_wider_draws(widened, findings.estimates.covariance, self.seed)

    def _find(self, problem: Problem) -> Findings:
        """A penalised likelihood chooses the number of components and the start, and the chains go on from there."""
        search = NormalsSearch(problem, problem.stated_bounds(None), self.seed, self.max_iterations)
        is_wide = factors_for(len(problem.random)) > 0  # too many terms to tell components by a full covariance
        components = (self.components or 1) if is_wide else self.components
        shrinkage = np.inf if is_wide else _START_SHRINKAGE
        start, path = search.tune(components, (shrinkage,))
        tried = [trial for trial in path if trial.option == "components"] if components is None else []
        target = Target(problem, Prior.of(self.prior, problem.encoding))
        record, diagnostics = self._sample(problem, target, search, start)
        count = start.found.integral.normals.n_components
        doubts = []
        if count > 1 and self.components is None and self.draws is None and _failing(diagnostics).any():
            # Chains of a mixture can stay in different modes for longer than anyone would wait.
            single_start, _ = search.tune(1, (shrinkage,))
            single_record, single_diagnostics = self._sample(problem, target, search, single_start)
            if not _failing(single_diagnostics).any():
                doubts.append(_fewer_components(count, diagnostics))
                record = single_record
                diagnostics = single_diagnostics
                count = 1
                tried = [trial._replace(chosen=trial.value == 1) for trial in tried]
        doubts += self._doubts(problem, diagnostics, record.sweeps)
        findings = findings_of_chains(problem, target, record, diagnostics, self.seed)
        doubts += rule_doubts(problem.encoding, coefficient_table(problem.encoding, findings.estimates))
        return replace(
            findings,
            settings={"components": count, "chains": self.chains, "draws": record.sweeps},
            tuning=tuning_table(tried),
            warnings=doubts,
            notes=_notes(problem, diagnostics),
        )

    def _sample(
        self, problem: Problem, target: Target, search: NormalsSearch, start: JudgedMixture
    ) -> tuple[ChainRecord, pd.DataFrame]:
        generator = np.random.default_rng(self.seed)
        running = NARROW * -(-self.chains // NARROW)  # the kernels take whole groups, and spare chains are not recorded
        state = dispersed_start(target, start, search.mean_indices(start), running, generator)
        chains = Chains(target, state, generator)
        with task("hb: warming up", WARM_UP) as advance:
            chains.warm_up(advance)
        record = ChainRecord(problem, chains.target, self.chains)
        wanted = self.draws or min(_FIRST_DRAWS, self.max_draws)
        while True:
            with task(f"hb: sampling to {wanted:,} draws", wanted - record.sweeps) as advance:
                while record.sweeps < wanted:
                    chains.sweep()
                    record.add(chains.state.first(self.chains))
                    advance()
            draws, names = named_draws(problem, record)
            sampled = np.setdiff1d(np.arange(len(names)), np.flatnonzero(problem.fixed.flags))
            diagnostics = diagnose(draws[:, :, sampled], [names[position] for position in sampled])
            needed = _needed(diagnostics, wanted)
            is_hopeless = wanted >= _FAIR_TRIAL and needed > _HOPELESS * self.max_draws
            if self.draws is not None or wanted >= self.max_draws or is_hopeless or not _failing(diagnostics).any():
                return record, diagnostics
            wanted = min(int(np.clip(needed, 1.25 * wanted, 2 * wanted)), self.max_draws)

    def _doubts(self, problem: Problem, diagnostics: pd.DataFrame, draws: int) -> list[HeteroWarning]:
        doubts: list[HeteroWarning] = []
        if (failing := _failing(diagnostics)).any():
            worst = diagnostics[failing].sort_values("r_hat", ascending=False)
            doubts.append(
                ConvergenceWarning(
                    f"The chains have not mixed for {listing(worst.index)}, so these are not estimates: "
                    f"{_worst(diagnostics)}, where {_HIGHEST_R_HAT} and {_LEAST_EFFECTIVE} are needed. See "
                    f"fit.diagnostics. Raise {'max_draws' if self.draws is None else 'draws'} to about "
                    f"{max(_needed(diagnostics, draws), 2 * draws):,.0f}, or simplify the model."
                )
            )
        if problem.separated.any():
            names = listing(np.array(problem.encoding.coefficient_names)[problem.separated])
            doubts.append(
                IdentificationWarning(
                    f"The choices put no limit on the coefficient of {names}, so its estimate is the prior's: "
                    + why_unbounded(problem, problem.separated)
                )
            )
        doubts += extreme_warnings(problem, None, "the prior and the assumed distribution")
        return doubts + data_doubts(problem, has_random_tastes=True)


def _fewer_components(count: int, diagnostics: pd.DataFrame) -> HeteroWarning:
    return ApproximationWarning(
        f"Tuning preferred {count} components, but their chains did not mix ({_worst(diagnostics)}), so tastes are one "
        f"normal here. For a mixture use 'npmle', or state components={count} and many more draws."
    )


def _failing(diagnostics: pd.DataFrame) -> pd.Series:
    is_enough = diagnostics.filter(like="ess").ge(_LEAST_EFFECTIVE).all(axis=1)
    return ~(is_enough & (diagnostics["r_hat"] < _HIGHEST_R_HAT))


def _needed(diagnostics: pd.DataFrame, draws: int) -> float:
    """Draws of each chain for the effective sample sizes to pass."""
    return 1.1 * draws * _LEAST_EFFECTIVE / np.nan_to_num(diagnostics.filter(like="ess").to_numpy(), nan=1.0).min()


def _worst(diagnostics: pd.DataFrame) -> str:
    least = diagnostics.filter(like="ess").to_numpy().min()
    return f"R-hat is up to {diagnostics['r_hat'].max():.3f}, and the effective sample size down to {least:,.0f}"


def _notes(problem: Problem, diagnostics: pd.DataFrame) -> list[str]:
    notes: list[str] = (
        [] if _failing(diagnostics).any() else [Note(f"The chains agree: {_worst(diagnostics)}.", routine=True)]
    )
    if np.ptp(problem.design.weights) > 1e-9:
        notes.append("With sampling weights this is a pseudo-posterior, whose intervals are approximate.")
    return notes
