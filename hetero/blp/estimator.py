"""GMM on market shares (Berry, Levinsohn and Pakes), with optional micro moments."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents import Integration
from hetero.blp.criterion import Plan
from hetero.blp.fit import GMMFit
from hetero.blp.make_fit import findings_of_gmm
from hetero.blp.moments.from_panel import from_panel
from hetero.blp.moments.surveys import Moment, Penetration, as_moments
from hetero.blp.search import GMMSearch
from hetero.blp.setting import Setting
from hetero.blp.specification import specify
from hetero.data.aggregate import Aggregate
from hetero.data.panel import Panel, tables_of
from hetero.errors import DataError, ModelError, listing, require_count, setting
from hetero.estimators.base import BaseEstimator
from hetero.model.encoding import Encoding, learn_encoding
from hetero.model.formula import parse
from hetero.model.habit import refuse_habit
from hetero.model.model import Model, has_control, only_for_shares, product_demographics
from hetero.model.spelling import as_read_by
from hetero.results.contract import Findings, MethodInfo
from hetero.results.fit import Fit

_STARTS_FOR_FACTORS = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class BLP(BaseEstimator):
    """Normal or lognormal tastes from an `Aggregate`, or from a market `Panel`'s shares, by GMM.

    Parameters
    ----------
    max_iterations : int, default 500
        Of each search.
    steps : {1, 2}, default 2
        The second step weights the moments by their inverse covariance at the first estimate.
    sigma : float, array or mapping, optional
        Start values of the lower-triangular root of the tastes' covariance. Its zeros stay fixed. By default FRAC
        gives the start, and tastes are independent.
    pi : float, array or mapping, optional
        The same for the tastes' slopes on demographics.
    correlated : bool, default False
        Estimates all correlations between tastes.
    factors : int, optional
        The brands, which are the levels of the one random categorical, load on this many factors.
    distributions : str or mapping, optional
        "normal" (the default), "lognormal" or "-lognormal", for all random terms or by term.
    moments : list, optional
        Those of `hetero.micro`. For a panel, the default is `hetero.micro.from_panel`.
    optimal_instruments : bool, default False
        Estimates again, with instruments built from the first estimate.
    frac : bool, default False
        Returns FRAC, the quick approximation of Salanié and Wolak, itself.
    nodes : int, optional
        Gauss nodes per term. Without this or `draws`, shares are integrated over the agents' own nodes or, if they
        have none, over a rule that is refined until the estimates settle.
    draws : int, optional
        Draws per agent, in place of `nodes`.
    starts : int, optional
        Of the search: by default 1, or 5 with `factors`.
    seed : int, default 0
        Of the draws, the further starts and the resamples.
    rho : float, "each" or mapping, optional
        Starts the parameter of the model's nests. "each", or a mapping by nest, gives every nest its own.
    beta : mapping, optional
        A zero, as in {"price": 0}, leaves a taste to its demographics. With a supply side, another value starts the
        taste for price.
    bounds : mapping, optional
        From parameters, or all of "sigma", "pi" or "rho", to (low, high).
    log_costs : bool, default False
        Whether the model's formula of costs explains their logarithm.
    weighting : array, optional
        The first step's matrix.
    initial_update : bool, optional
        Weights the first step at the start values. That is the default with micro moments and no `weighting`.
    micro_covariance : array, optional
        Replaces the model's own covariance of the micro moments.
    resamples : int, optional
        So many resamples of the agents add their simulation error to the standard errors.

    Notes
    -----
    `sigma` is a matrix or its diagonal in the order of `random`, one number for the whole diagonal, or a mapping by
    term. `pi` is one number, a mapping such as `{"price:income": 0.5}`, or a matrix with a row for each random term and
    then for each other term that has demographics. Keys of `bounds` are as in "sigma: price", and equal ends hold a
    parameter. The rows of `weighting` are demand's excluded instruments and exogenous terms, the same of costs, and the
    micro moments.

    FRAC understates large spreads. `resamples` is for random samples of agents, and not for quadrature nodes. Unlike in
    PyBLP, the error of a dummy for one row or cluster includes the shocks that it fits. Of a spread that is estimated
    at zero, the error is the root of that of its square.

    Examples
    --------
    >>> import hetero
    >>> study = hetero.simulate("micro", seed=0, markets=10, consumers=50)
    >>> shares = hetero.Aggregate.from_panel(study.panel)
    >>> fit = hetero.BLP().fit(study.model, shares)
    >>> round(float(fit.coefficients.loc["price", "estimate"]))
    -3
    """

    name: ClassVar[str] = "blp"
    _info: ClassVar[MethodInfo] = MethodInfo(
        title="BLP",
        colour="#B8A900",  # the other colours' yellow, darkened to show on white
        tastes="continuum",
        errors="gmm",
        bias="never",
        needs_random_terms=False,
        needs_shared_markets=True,
    )
    _fit_class: ClassVar[type[Fit]] = GMMFit

    steps: int = 2
    sigma: Any = None
    pi: Any = None
    correlated: bool = False
    factors: int | None = None
    distributions: Any = None
    moments: Any = None
    optimal_instruments: bool = False
    frac: bool = False
    nodes: int | None = None
    draws: int | None = None
    starts: int | None = None
    seed: int = 0
    rho: Any = None
    beta: Any = None
    bounds: Any = None
    log_costs: bool = False
    weighting: Any = None
    initial_update: bool | None = None
    micro_covariance: Any = None
    resamples: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for option, least in {"factors": 1, "nodes": 2, "draws": 1, "starts": 1, "resamples": 10}.items():
            if getattr(self, option) is not None:
                require_count(option, getattr(self, option), least)
        if self.steps > 2:
            raise ModelError(f"steps must be 1 or 2, not {self.steps}.")
        if self.nodes and self.draws:
            raise ModelError("Give nodes (quadrature) or draws (simulation), not both.")
        if self.moments is not None:
            object.__setattr__(self, "moments", tuple(as_moments(self.moments)))
        if self.frac and self.moments:
            raise ModelError("FRAC approximates the shares, and not micro moments. Remove frac or moments.")
        if self.initial_update not in (None, True, False):
            raise ModelError(f"initial_update must be True or False, not {self.initial_update!r}.")
        if self.weighting is not None and self.optimal_instruments:
            raise ModelError("weighting belongs to your instruments, which optimal_instruments replaces. Give one.")
        if self.frac and self.resamples:
            raise ModelError("FRAC simulates no shares, so it has no use for resamples. Remove one of the two.")

    def _estimate(self, model: Model, panel: Aggregate | Panel) -> Findings:
        if not isinstance(panel, Aggregate | Panel):
            raise DataError(f"The data must be a hetero.Aggregate or a hetero.Panel, not {type(panel).__name__}.")
        refuse_habit(model)
        if isinstance(model, Model) and has_control(model):
            raise ModelError(
                f"Method 'blp' inverts the shares, and takes no control function. Remove {setting('correction')}, or "
                "use a method for panels, such as 'parametric'."
            )
        if isinstance(panel, Panel):
            consumers = Panel(as_read_by(model, tables_of(panel)))
            data = Aggregate.from_panel(consumers)
        else:
            consumers = None
            data = panel._on(as_read_by(model, panel._observed.tables))
        search = self._search(model, data, consumers)
        rule = search.setting.first_integration()
        if self.nodes or self.draws:
            rule = Integration("nodes" if self.nodes else "draws", self.nodes or self.draws or 1, rule.dimensions)
        inference, optimum = search.run(rule, refines=not (self.nodes or self.draws))
        return findings_of_gmm(search, inference, optimum, consumers)

    def _search(self, model: Model, data: Aggregate, panel: Panel | None) -> GMMSearch:
        _require_one_price(model, data._observed.tables.products)
        encoding, values = learn_encoding(model, data._observed.tables, with_rule=False)
        self._check(model, data, panel)
        parameters, stated = specify(encoding, data._observed.tables, self, data._size_is_unknown)
        _check_fixed(encoding, parameters.signs)
        moments: list[Moment | Penetration] = list(self.moments or ())
        if self.moments is None and panel is not None and encoding.traits and not self.frac:
            moments += from_panel(model, Panel(data._observed.tables))
        if data._size_is_unknown and not any(isinstance(moment, Penetration) for moment in moments):
            raise ModelError(
                "The products have sales and no market size, which only penetration data can estimate. Add a column "
                "'market_size' or 'share', or give moments=[hetero.micro.Penetration(...)]."
            )
        laid_out = Setting(
            data._observed, values / encoding.scale, parameters, moments, not (self.nodes or self.draws), self.seed
        )
        starts = self.starts or (_STARTS_FOR_FACTORS if self.factors else 1)
        if moments and self.initial_update is False and self.weighting is None:
            raise ModelError("Micro moments need weights in the first step. Give weighting, or allow initial_update.")
        plan = Plan(
            starts=starts,
            iterations=self.max_iterations,
            builds_instruments=panel is not None,
            has_supply=model.costs is not None,
            weights_as_pyblp=data._is_from_pyblp,
            resamples=self.resamples or 0,
            steps=self.steps,
            optimal_instruments=self.optimal_instruments,
            frac=self.frac,
            log_costs=self.log_costs,
            initial_update=self.initial_update,
            weighting=self.weighting,
            micro_covariance=self.micro_covariance,
        )
        return GMMSearch(laid_out, stated, plan)

    def _check(self, model: Model, data: Aggregate, panel: Panel | None) -> None:
        if model.scale is not None:
            raise ModelError("Method 'blp' has one scale for everybody. Remove the model's scale.")
        if model.costs is not None and data._observed.tables.records.units is not None:
            raise ModelError(
                "The supply side takes every choice as one unit, and this panel counts decisions. Remove the formula "
                "of costs, or give market shares by volume in an Aggregate."
            )
        if self.log_costs and model.costs is None:
            raise ModelError("log_costs needs a formula of costs in the model. Add one, or remove log_costs.")
        parts = only_for_shares(model) if model.nests is None else "nests"
        if parts and self.frac:
            raise ModelError(f"FRAC does not approximate a model with {parts}. Remove frac.")
        if panel is not None and (model.nests is not None or product_demographics(model)):
            raise ModelError(
                f"The model has {parts}, with which 'blp' predicts markets and not single consumers' choices. Fit it "
                "to market shares, such as hetero.Aggregate.from_panel(panel)."
            )
        if model.costs is not None and data._observed.are_own:
            raise ModelError(
                "A supply side needs the whole market's shares, since firms do not price for a sample. Give the "
                "products a column 'share'."
            )
        if self.resamples and (data._observed.are_own or (data._observed.tables.weights < 0).any()):
            raise ModelError(
                "resamples is for agents who are a random sample apart from the shares. A panel's own shares, and "
                "nodes with negative weights, have no such error. Remove it."
            )


def _require_one_price(model: Model, products: pd.DataFrame) -> None:
    """PyBLP's tables have it under two names, and a term with the other would pass for exogenous and fixed."""
    for name in parse(model.utility, "utility").columns if model.price in products else ():
        if name != model.price and name in products and products[name].equals(products[model.price]):
            raise ModelError(f"In utility, '{name}' is a copy of the price column. Write '{model.price}' throughout.")


def _check_fixed(encoding: Encoding, signs: Array) -> None:
    names = np.array(encoding.coefficient_names)
    is_fixed = ~np.isnan(encoding.fixed_values)
    if (slopes := is_fixed & (encoding.coefficient_trait > 0)).any():
        raise ModelError(
            f"Under 'blp', {setting('fixed')} holds mean tastes only. To hold {listing(names[slopes])} at zero, leave "
            "it out of demographics, or give it a zero in pi."
        )
    if (curved := is_fixed[: len(signs)] & (signs != 0)).any():
        raise ModelError(
            f"The taste for {listing(names[: len(signs)][curved])} is lognormal, so {setting('fixed')} cannot hold its "
            "mean. Remove one of the two."
        )
