"""`fit`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from threadpoolctl import threadpool_limits

from hetero.errors import (
    DataError,
    DataWarning,
    HeteroWarning,
    ModelError,
    listing,
    require_count,
    setting,
    suggestion,
    warn_of,
)
from hetero.files.columns import as_list
from hetero.files.frames import as_frame
from hetero.production.abito import Abito, AbitoIteration
from hetero.production.bootstrap import Resampling
from hetero.production.columns import FirmTable, Roles
from hetero.production.industry import Estimate, doubts, estimate, require_enough, require_variation
from hetero.production.methods import (
    ACF,
    FirmEffects,
    LeastSquares,
    LevinsohnPetrin,
    OlleyPakes,
    ProductionMethod,
    Tuning,
)
from hetero.production.result import ProductionFit

METHODS: dict[str, type[ProductionMethod]] = {
    "ols": LeastSquares,
    "fe": FirmEffects,
    "op": OlleyPakes,
    "lp": LevinsohnPetrin,
    "acf": ACF,
    "abito": Abito,
    "abito-iteration": AbitoIteration,
}
_FEWEST_DRAWS = 20


def fit(
    frame: Any,
    *,
    firm: str,
    year: str,
    output: str,
    free: str | Sequence[str],
    state: str | Sequence[str],
    proxy: str | None = None,
    method: str = "acf",
    investment: str | None = None,
    controls: str | Sequence[str] = (),
    industry: str | None = None,
    take_logs: bool = False,
    degree: int = 2,
    markov_degree: int = 3,
    near: Sequence[float] | None = None,
    bootstrap: int = 200,
    seed: int = 0,
    workers: int | None = None,
) -> ProductionFit:
    """Estimate a Cobb-Douglas function for value added.

    Parameters
    ----------
    frame : table
        With one row for each firm and year. Output, inputs and proxy are natural logs, unless `take_logs`.
    firm, year, output : str
        The columns of firms' ids, calendar years and value added.
    free : str or sequence of str
        Inputs that may answer to this year's productivity, such as labour.
    state : str or sequence of str
        Inputs that were set the year before, such as capital.
    proxy : str, optional
        The column that reveals productivity, such as materials. "ols" and "fe" need none.
    method : {"acf", "ols", "fe", "op", "lp", "abito", "abito-iteration"}, default "acf"
        Ackerberg-Caves-Frazer, least squares, firm effects, Olley-Pakes, Levinsohn-Petrin, or Abito's estimator by GMM
        or by iteration.
    investment : str, optional
        Olley-Pakes takes this column as its proxy, if it is given.
    controls : str or sequence of str, optional
        Numeric ones get coefficients. Text, categoricals and the year get an effect for each value.
    industry : str, optional
        Each value of this column has a function of its own.
    take_logs : bool, default False
        Whether output, inputs and proxy are amounts, and not yet logs.
    degree : int, default 2
        Of the first stage's polynomial, and of the instruments' under "abito-iteration".
    markov_degree : int, default 3
        Of productivity's process.
    near : sequence of float, optional
        Of several roots, take the one nearest to these elasticities: the free inputs', then the states'. By default,
        the one farthest inside 0 and 1.
    bootstrap : int, default 200
        Draws of firms, which give the standard errors. With 0 there are none.
    seed : int, default 0
        Of those draws.
    workers : int, optional
        Threads for the draws. They change no result.

    Returns
    -------
    ProductionFit
        The elasticities, and each firm's productivity.

    Examples
    --------
    >>> import hetero
    >>> firms = hetero.production.simulate(firms=300).frame
    >>> columns = dict(firm="firm", year="year", output="output", free="labour", state="capital", proxy="materials")
    >>> fit = hetero.production.fit(firms, **columns, method="acf", bootstrap=0)
    >>> fit.coefficients["estimate"].round(1).to_dict()
    {'labour': 0.6, 'capital': 0.4}
    """
    kind = method_named(method)
    proxy = (investment or proxy) if method == "op" else proxy
    if kind.lags and proxy is None:
        raise ModelError(_lack_of_proxy(method, investment))
    _check_counts(degree, markov_degree, bootstrap, seed, workers)
    free, state, controls = (tuple(as_list(names)) if names is not None else () for names in (free, state, controls))
    roles = Roles(firm, year, output, free, state, proxy if kind.lags else None, controls, industry, take_logs)
    table = FirmTable(as_frame(frame, firm, year, industry, *roles.logged, *controls), roles)
    tuning = Tuning(degree, markov_degree, None if near is None else tuple(map(float, as_list(near))))
    with threadpool_limits(1):  # the products are thin, and the bootstrap has threads of its own
        result = _by_industry(method, table, tuning, Resampling(bootstrap, seed, workers))
    warn_of(result.warnings)
    return result


def method_named(name: str) -> type[ProductionMethod]:
    if name not in METHODS:
        raise ModelError(f"There is no method '{name}' for production functions. {suggestion(name, METHODS)}")
    return METHODS[name]


def _lack_of_proxy(method: str, investment: str | None) -> str:
    if method == "op":
        return f"Olley-Pakes needs a column for {setting('investment')}. Without one, use 'ols' or 'fe'."
    need = f"{METHODS[method].title} needs a column for {setting('proxy')}, such as materials."
    if investment is None:
        return f"{need} Investment can serve too. With neither, use 'ols' or 'fe'."
    return f"{need} For investment to serve, add {setting('proxy', investment)}, or use the method 'op'."


def _check_counts(degree: int, markov_degree: int, bootstrap: int, seed: int, workers: int | None) -> None:
    for name, count in (("degree", degree), ("markov_degree", markov_degree)):
        require_count(setting(name), count, 1)
        if count > 5:
            raise ModelError(f"{setting(name)} can be at most 5.")
    require_count(setting("bootstrap"), bootstrap, 0)
    if 0 < bootstrap < _FEWEST_DRAWS:
        raise ModelError(f"{setting('bootstrap')} needs at least {_FEWEST_DRAWS} draws, or 0 for no standard errors.")
    require_count(setting("seed"), seed, 0)
    if workers is not None:
        require_count(setting("workers"), workers, 1)


def _by_industry(method: str, table: FirmTable, tuning: Tuning, resampling: Resampling) -> ProductionFit:
    kind = METHODS[method]
    roles = table.roles
    estimates = []
    found = list[HeteroWarning](table.doubts)
    left_out = dict(table.left_out)
    for number, industry in enumerate(table.by_industry()):
        try:
            require_enough(kind, industry.sample, tuning)
            require_variation(kind, industry.sample, [*table.terms, str(roles.proxy)])
        except DataError as error:
            if len(table.labels) == 1:
                raise
            left_out[f"no estimate for industry '{industry.label}'"] = len(industry.rows)
            found.append(
                DataWarning(f"Industry '{industry.label}' and its {len(industry.rows):,} rows are left out. {error}")
            )
            continue
        estimates.append(estimate(kind, industry, tuning, resampling, number))
    if not estimates:
        raise DataError(f"No industry can be estimated. {found[-1]}")
    found += _gathered(kind, estimates, roles, tuning)
    return ProductionFit(method, kind, table, estimates, tuning, resampling, left_out, found)


def _gathered(
    kind: type[ProductionMethod], estimates: list[Estimate], roles: Roles, tuning: Tuning
) -> Iterator[HeteroWarning]:
    """Each kind of doubt once, with all the industries that raise it."""
    by_topic: dict[str, dict[object, HeteroWarning]] = defaultdict(dict)
    for result in estimates:
        for topic, doubt in doubts(kind, result, roles.inputs, tuning):
            by_topic[topic][result.label] = doubt
    for alike in by_topic.values():
        label, first = next(iter(alike.items()))
        place = f" in industry '{label}'" if roles.industry is not None else ""
        others = f" The same goes for {listing(list(alike)[1:], len(alike))}." if len(alike) > 1 else ""
        yield type(first)(f"{kind.title}{place}: {first}{others}")
