"""What an estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hetero.arrays import Array
from hetero.errors import HeteroWarning
from hetero.estimators.core.tuning import Trial
from hetero.inference.population import Moments
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.type_table import Scoring, Table
from hetero.results.tastes import ShareModel


@dataclass(kw_only=True)
class Solution:
    """In standardised units, and with weights that average one."""

    optimum: Optimum  # its point holds curvature and scores
    moments: Callable[[Array, Array], Moments]  # of the parameters, and a (K,) shift of all consumers' tastes
    table: Table
    posterior: Array  # (N, M)
    shares: Array  # (M,)
    scoring: Scoring = "history"
    share_model: ShareModel | None = None
    log_likelihood: float | None = None  # if it is not the objective
    at_limit: Array | bool = False  # parameters stopped by a limit of our own making
    # By position, the parameters that were estimated beforehand, and the (N,) consumers' influence on each.
    first_step: dict[int, Array] = field(default_factory=dict)
    spreads_are_parameters: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    tuning: list[Trial] = field(default_factory=list)
    tuning_warnings: list[HeteroWarning] = field(default_factory=list)
    tuned: dict[str, Any] = field(default_factory=dict)  # the options that would repeat what tuning chose
    warnings: list[HeteroWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
