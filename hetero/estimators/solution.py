"""What an estimator returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hetero.arrays import Array
from hetero.errors import HeteroWarning
from hetero.inference.population import Moments
from hetero.likelihood.maximize import Optimum
from hetero.likelihood.table import Scoring, Table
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
    first_step: Array | None = None  # (N, E) consumers' influence on the last E parameters, estimated beforehand
    spreads_are_parameters: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[HeteroWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
