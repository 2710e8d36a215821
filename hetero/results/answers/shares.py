"""A fitted population's shares among any list of products."""

import warnings
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit

from hetero.arrays import Array
from hetero.data.tables import Tables
from hetero.errors import DataError, DataWarning, ModelError, listing, warn_of
from hetero.files.columns import as_text, numbers, positions_in, require_columns
from hetero.files.frames import as_frame
from hetero.markets.accuracy import SHARES, Measures, Settled, pooled, settled_measures
from hetero.markets.demand import MarketRule, agents_choice
from hetero.markets.habit.choices import steady_choice
from hetero.markets.habit.loyalty import MarketHabit
from hetero.markets.population import Population, PosteriorDraws, consumer_groups
from hetero.markets.stated import by_product, with_stated_xi
from hetero.model.curves import TermCurve, Terms
from hetero.model.encoding import Encoding
from hetero.model.formula import habit_name
from hetero.model.model import habit_columns, product_demographics
from hetero.results.answers.intervals import with_errors
from hetero.results.fitted_markets import scale_values
from hetero.results.tastes import Tastes

_FAR = 0.25  # of an attribute's fitted range
_VISIBLE = 0.0015  # a gap between two shares


@dataclass(frozen=True, eq=False)
class Buyers:
    """By segment, the weight of the consumers who would choose each alternative."""

    population: Population
    curve: TermCurve
    xi: Array
    has_outside: bool
    members: Array  # (N, segments) weights
    anchors: Array | None  # (J, K) attributes at which a product's mean utility stays when mean tastes move
    rule: MarketRule
    habit: MarketHabit | None
    by_log_shares = 0.0

    def _mean(self, tastes: Array, weights: sparse.csr_array) -> Array:
        mass = self.members[:, 0] @ weights
        return mass @ tastes[:, : self.curve.values.shape[1]] / mass.sum()

    def _choices(self, tastes: Array, weights: sparse.csr_array) -> tuple[Array, sparse.csr_array]:
        """(alternatives, A) probabilities, and the consumers' weights on them. Held states split the agents."""
        xi = self.xi
        if self.anchors is not None:
            fitted = self._mean(self.population.tastes, self.population.weights)
            xi = xi - self.anchors @ (self._mean(tastes, weights) - fitted)
        size = self.curve.values.shape[1]
        profile = self.population.profiles_of(tastes)
        state = None
        if (habit := self.habit) is not None and not habit.is_settled:
            assert self.population.states is not None
            split = self.population.states.of_agents(tastes, weights).as_usual
            tastes = tastes[split.agents]
            weights = split.weights(weights).tocsr()
            profile = None if profile is None else profile[split.agents]
            state = split.state
        times = partial(self.curve.times_tastes, profile=profile)
        if habit is None:
            utilities = times(self.curve.values, tastes[:, :size]) + xi[:, None]
        else:
            utilities = habit.utilities(self.curve.values, tastes[:, :size], slice(size), state, times)
            utilities = habit.shifted(utilities, xi[:, None])
        if (scales := self.rule.scales(tastes)) is not None:
            utilities *= scales
        if habit is not None and habit.is_settled:
            inside = steady_choice(habit, utilities, self.rule.nests(tastes), self.has_outside).probabilities
            outside = np.maximum(1 - inside.sum(axis=0), 0.0)
        else:
            choice = agents_choice(utilities, self.rule.nests(tastes), self.has_outside)
            inside = choice.probabilities
            outside = np.exp(-choice.logsums) if self.has_outside else choice.logsums[:0]
        return np.vstack([inside, outside]) if self.has_outside else inside, weights

    def at(self, tastes: Array, weights: sparse.csr_array) -> Array:
        probabilities, weights = self._choices(tastes, weights)
        return (self.members.T @ (weights @ probabilities.T)).ravel()

    def by_consumer(self, consumers: slice) -> Array:
        probabilities, weights = self._choices(self.population.tastes, self.population.weights)
        chances = weights[consumers] @ probabilities.T
        return (self.members[consumers, :, None] * chances[:, None]).reshape(len(chances), -1)

    def figures(self, first: Population) -> Measures:
        """The shares, segment by segment. `first` is the population at the first level."""
        probabilities, weights = self._choices(self.population.tastes, self.population.weights)
        by_segment = [
            {SHARES: first.precision(members).averages(probabilities, members @ weights)} for members in self.members.T
        ]
        return pooled(by_segment)

    def settled(self) -> tuple[Array, Settled]:
        """Those shares on enough agents, and their level."""

        @cache
        def measure(level: int) -> Measures | None:
            agents = self.population.at_level(level)
            return None if agents is None else replace(self, population=agents).figures(self.population)

        measures, settled = settled_measures(measure)
        shares = measures[SHARES].values
        # The check has computed the second level anyway, and the simulator's shares are those of that level.
        finer = measure(1) if settled.level == 0 else None
        if finer is not None and np.abs(finer[SHARES].values - shares).max() > _VISIBLE:
            return finer[SHARES].values, settled._replace(level=1)
        return shares, settled


class StatedShelf(NamedTuple):
    """A user's table of products, as a fit reads it."""

    buyers: Buyers
    products: pd.DataFrame  # indexed by id, and without the outside good
    terms: Terms
    labels: pd.Index  # of the alternatives
    segments: pd.Index


def stated_shelf(population: Population, tastes: Tastes, tables: Tables, products: Any, by: Any) -> StatedShelf:
    encoding = tastes.encoding
    terms = population.terms
    assert terms is not None
    if product_demographics(encoding.model):
        raise ModelError("A demographic differs by product, so products have shares only in a market. Use fit.market.")
    columns = [*terms.attributes, *terms.rule_columns, *habit_columns(encoding.model)]
    columns = [name for name in dict.fromkeys(columns) if name != "product"]
    products = _inside_goods(as_frame(products, *columns), tables)
    if "product" in terms.attributes:
        _require_effects(products, tables)
    terms = _without_stated_columns(terms, products)
    if terms.residuals:
        products = _with_usual_residuals(products, tables, list(terms.residuals))
    curve = TermCurve(terms, products, None)
    terms.require_determined(products, len(products))
    _warn_of_extrapolation(products, tables, tuple(name for name in terms.attributes if name in products))
    xi, anchors = (np.zeros(len(products)), None) if tastes.effects is None else _usual_effects(tastes, products)
    if "xi" not in terms.attributes:
        xi = with_stated_xi(xi, products)
    segments, members = consumer_groups(population, tables.weights, by)
    rule = population.rule.among_new(products).scaled(_stated_scale_values(encoding, tables, products))
    habit = None if population.habit is None else population.habit.among(products, products.index)
    if habit is not None and not habit.is_settled:
        _warn_if_nobody_is_loyal(habit)
    members = members * tables.weights[:, None]
    buyers = Buyers(population, curve, xi, encoding.has_outside, members, anchors, rule, habit)
    outside = [tables.outside] if encoding.has_outside else []
    labels = pd.Index([*products.index, *outside], name="product")
    return StatedShelf(buyers, products, terms, labels, pd.Index(["all", *segments], name="segment"))


def simulated_shares(
    population: Population, tastes: Tastes, tables: Tables, products: Any, by: Any, intervals: bool
) -> pd.Series | pd.DataFrame:
    """See `Fit.shares`."""
    buyers, _, _, labels, names = stated_shelf(population, tastes, tables, products, by)

    def shares(sums: Array) -> Array:
        by_segment = sums.reshape(*sums.shape[:-1], -1, len(labels))
        return (by_segment / by_segment.sum(axis=-1, keepdims=True)).reshape(sums.shape)

    estimate, settled = buyers.settled()
    warn_of(settled.doubts.values(), stacklevel=4)
    if not intervals:
        table = pd.DataFrame(estimate.reshape(len(names), -1), names, labels)
        return table.iloc[0].rename("share") if by is None else table.T
    table = pd.DataFrame(with_errors(population, buyers, shares, estimate), pd.MultiIndex.from_product([names, labels]))
    table[["lower", "upper"]] = share_interval(population, table)
    table = table.rename(columns={"estimate": "share"})
    return table.droplevel("segment") if by is None else table


def _without_stated_columns(terms: Terms, products: pd.DataFrame) -> Terms:
    """A consumer's column that the table holds has that value for everybody."""
    brought = terms.consumer_columns
    if brought is None:
        return terms
    if stated := [name for name in brought.names if name in products]:
        message = (
            f"Every consumer gets the table's {listing(stated)}, which describes the consumer in the fitted data. To "
            "use each consumer's fitted value, remove that column from the table."
        )
        warnings.warn(message, DataWarning, stacklevel=5)
    return replace(terms, consumer_columns=brought.without(stated))


def _stated_scale_values(encoding: Encoding, tables: Tables, products: pd.DataFrame) -> Array:
    """(G,) as in `MarketRule`. A term whose column the table lacks is at its reference level, or its mean."""
    fitted = scale_values(encoding, tables)
    rule = encoding.rule
    if rule is None or rule.occasion_scale is None:
        return fitted[0]
    # A ranking's `stage` is no column of the fitted table, and is 1 for any other choice.
    lacking = [name for name in rule.occasion_columns if name not in products and name in tables.products]
    filled = products.assign(**{name: tables.products[name].iloc[0] for name in lacking})
    starts = np.array([0, len(products)])
    market = replace(tables, products=filled, market_starts=starts, markets=tables.markets[:1], stages=None)
    values = scale_values(encoding, market)[0]

    values[rule.scale_terms_of(lacking, tables)] = 0.0
    return values


def share_interval(population: Population, table: pd.DataFrame) -> Array:
    """That of `with_errors`, but drawn on the scale of log odds unless it comes from a posterior."""
    assert population.sampling is not None
    if isinstance(population.sampling(), PosteriorDraws):
        return table[["lower", "upper"]].to_numpy()
    share = table[["estimate"]].to_numpy().clip(1e-300, 1 - 1e-16)
    return expit(logit(share) + (table[["lower", "upper"]].to_numpy() - share) / (share * (1 - share)))


def _inside_goods(products: Any, tables: Tables) -> pd.DataFrame:
    """A row for the outside good may be there, as in a survey's tasks."""
    require_columns(products, "products")
    products = by_product(products)
    if tables.outside is not None:
        products = products[products.index.map(as_text) != as_text(tables.outside)]
    if products.empty:
        raise DataError(f"The table holds only the outside good '{tables.outside}'. Add a row for each product.")
    known = tables.products["product"].cat.categories
    position = positions_in(known, products.index)
    ids = [label if place < 0 else known[place] for label, place in zip(products.index, position, strict=True)]
    # A new product may name an old one in the column `like`, and so borrow its effect.
    return products.assign(product=pd.Categorical(ids) if "like" not in products else _borrowed(products, ids, known))


def _require_effects(products: pd.DataFrame, tables: Tables) -> None:
    if (new := ~products["product"].isin(tables.products["product"].cat.categories)).any():
        raise DataError(
            f"Utility has an effect for each product, and the fit has none for {listing(products.index[new])}. Name a "
            f"product that it is like in a column 'like': one of {listing(tables.products['product'].cat.categories)}."
        )


def _borrowed(products: pd.DataFrame, ids: list[Any], known: pd.Index) -> pd.Categorical:
    like = products["like"].to_numpy(dtype=object)
    is_given = ~pd.isna(like) & (like != "")
    position = positions_in(known, pd.Index(like[is_given]).infer_objects())
    if (position < 0).any():
        raise DataError(f"Column 'like' names {listing(like[is_given][position < 0])}. The fit knows {listing(known)}.")
    borrowed = np.array(ids, dtype=object)
    borrowed[is_given] = known[position]
    return pd.Categorical(list(borrowed))


def _warn_of_extrapolation(products: pd.DataFrame, tables: Tables, attributes: tuple[str, ...]) -> None:
    """Most often the two tables differ in their units."""
    for name in attributes:
        if not all(pd.api.types.is_numeric_dtype(table[name]) for table in (products, tables.products)):
            continue
        fitted = numbers(tables.products[name])
        stated = numbers(products[name])
        low = fitted.min()
        high = fitted.max()
        if (far := np.maximum(low - stated, stated - high) > _FAR * (high - low)).any():
            message = (
                f"Product {listing(products.index[far])} has a '{name}' of {stated[far][0]:g}, far outside the fitted "
                f"data's {low:g} to {high:g}. Check its units: the share is an extrapolation."
            )
            warnings.warn(message, DataWarning, stacklevel=5)


def _warn_if_nobody_is_loyal(habit: MarketHabit) -> None:
    """Most often the table lacks the ids, or spells them differently."""
    for name, labels, offered, held in zip(habit.columns, habit.labels, habit.products.T, habit.states.T, strict=True):
        if not np.isin(offered, held).any():
            message = (
                f"The fit knows no {name} of this table, so in the short run {habit_name(name)} adds nothing to any "
                f"product. If they are not all new, name them as the fit does: {listing(labels[np.unique(held)])}."
            )
            warnings.warn(message, DataWarning, stacklevel=5)


def _usual_effects(tastes: Tastes, products: pd.DataFrame) -> tuple[Array, Array]:
    """With instruments: each product's mean shock over the markets, and its mean attributes. A new one gets everyone's.

    A forecast from the attributes would let a price move demand through its correlation with the shock.
    """
    assert tastes.effects is not None
    fitted = tastes.effects.tables
    attributes = tastes.encoding.attribute_values(fitted)[:, : len(tastes.encoding.utility_terms)]
    usual = _by_product(np.column_stack([tastes.effects.shocks, attributes]), fitted, products)
    return usual[:, 0], usual[:, 1:]


def _with_usual_residuals(products: pd.DataFrame, fitted: Tables, names: list[str]) -> pd.DataFrame:
    """Under a control function: each product's mean over the markets, unless a column `xi` states its quality."""
    if fitted.has_product_ids:
        usual = _by_product(fitted.products[names].to_numpy(), fitted, products)
    else:
        usual = np.zeros((len(products), len(names)))
    if "xi" in products:
        usual[products["xi"].notna().to_numpy()] = 0.0
    return products.assign(**dict(zip(names, usual.T, strict=True)))


def _by_product(quality: Array, fitted: Tables, products: pd.DataFrame) -> Array:
    """For these products, the mean of their fitted rows of `quality`. A new one gets the mean of all."""
    table = pd.DataFrame(quality)
    means = table.groupby(np.asarray(fitted.products["product"])).mean()
    position = positions_in(means.index, pd.Index(np.asarray(products["product"])))
    is_guessed = (position < 0) & (products["xi"].isna().to_numpy() if "xi" in products else True)
    if is_guessed.any():
        message = (
            f"The fit does not know the unobserved quality of {listing(products.index[is_guessed])}, and takes the "
            "average. Intervals leave out that guess. Name a similar product in a column 'like', or give a column 'xi'."
        )
        warnings.warn(message, DataWarning, stacklevel=6)
    return np.vstack([means, table.mean()])[position]
