"""The choice rule's own parameters: the nests' `rho`, and the slopes of the log of utility's scale.

They are coded as further terms after those of utility, with attributes of zero. So every estimator treats them as it
does any coefficient that all consumers share, and only the likelihood and the markets know what they mean.

The log scale is a sum of two parts. Each column of the occasions has a term of its own. The consumers' columns are
demographics of one last term, whose own coefficient stays at zero.

A model with habit also has the terms of its `FirstPurchase`, between those of the nests and those of the scale.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from hetero.arrays import Array, segment_ids
from hetero.data.tables import Tables
from hetero.errors import DataError, ModelError, listing, setting, suggestion
from hetero.files.columns import where
from hetero.model import references
from hetero.model.first_purchase import FirstPurchase
from hetero.model.formula import parse, term_columns
from hetero.model.formula_columns import evaluate
from hetero.model.model import Model
from hetero.model.nesting import Nesting
from hetero.model.traits import Traits

LOG_SCALE = "log scale"
ALONE = -1  # in place of a nest, or of its rho
STAGE = "stage"  # in a scale formula: 1 for a ranking's best, 2 for the next


class RuleArrays(NamedTuple):
    """The rule in a `Design`. Its terms are the last of the K: as in `Rule.names`, with G of the log scale."""

    n_terms: int
    nest: Array  # (R,) of each row, or ALONE: for the outside good, and where the nest has no rho
    rho_of_nest: Array  # (nests,) the position of each one's rho among the rule's terms
    scale_values: Array  # (T, G) what each of the log scale's terms multiplies in each choice set
    first_nest: int = ALONE  # with habit, the last nest: that of all products before a consumer's first purchase

    @property
    def has_scale(self) -> bool:
        return self.scale_values.shape[1] > 0


@dataclass(frozen=True, eq=False)
class Rule:
    nesting: Nesting | None
    rho_of_nest: Array  # by label of the nests: a position in `rho_names`, or ALONE if it never has two products
    occasion_scale: Traits | None
    consumer_scale: Traits | None
    first_purchase: FirstPurchase | None = None

    @property
    def first_names(self) -> list[str]:
        return [] if self.first_purchase is None else self.first_purchase.names

    @property
    def rho_names(self) -> list[str]:
        if self.nesting is None:
            return []
        if self.nesting.is_common:
            return ["rho"]
        return [f"rho: {label}" for label in self.nesting.labels[self.rho_of_nest != ALONE]]

    @property
    def scale_names(self) -> list[str]:
        names = [] if self.occasion_scale is None else [f"{LOG_SCALE}: {name}" for name in self.occasion_scale.names]
        if self.consumer_scale is not None:
            names.append(LOG_SCALE)
        return names

    @property
    def names(self) -> list[str]:
        """Of its terms."""
        return self.rho_names + self.first_names + self.scale_names

    @property
    def units(self) -> Array:
        """By term, as in `Encoding.scale`."""
        return np.append(np.ones(len(self.rho_names) + len(self.first_names)), self.scale_units)

    @property
    def scale_units(self) -> Array:
        """The same for `scale_names` alone."""
        units = np.ones(len(self.scale_names))
        if self.occasion_scale is not None:
            units[: len(self.occasion_scale.names)] = self.occasion_scale.scale
        return units

    @property
    def occasion_columns(self) -> tuple[str, ...]:
        """Those that the scale reads from a table of products."""
        return () if self.occasion_scale is None else parse(self.occasion_scale.formula, "scale").columns

    @property
    def columns(self) -> tuple[str, ...]:
        """All that the nests and the scale read."""
        of_nests = () if self.nesting is None else self.nesting.columns
        of_consumers = () if self.consumer_scale is None else parse(self.consumer_scale.formula, "scale").columns
        return (*of_nests, *self.occasion_columns, *of_consumers)

    @property
    def centres(self) -> dict[str, float]:
        """The columns of the scale that are measured from their mean."""
        coded = [traits for traits in (self.occasion_scale, self.consumer_scale) if traits is not None]
        pairs = [pair for traits in coded for pair in zip(traits.names, traits.centre, strict=True)]
        return {name: centre for name, centre in pairs if centre}

    def unknown_rows(self, tables: Tables) -> dict[str, Array]:
        """For each nest or level of the occasions that has no parameter: flags of the product rows that have it."""
        unknown = {}
        if self.nesting is not None and not self.nesting.is_common:
            nest = self.nesting._replace(is_common=True).codes(tables.products)
            if (is_new := nest >= len(self.rho_of_nest)).any():
                unknown[f"a new nest in {self.nesting.column}"] = is_new
        if (coded := self.occasion_scale) is not None:
            occasions = _occasions(coded.formula, tables)
            unseen = evaluate(coded.formula, occasions, "scale", categories=coded.categories).unseen(coded.seen)
            unknown |= {name: np.repeat(flags, np.diff(tables.market_starts)) for name, flags in unseen.items()}
        return unknown

    def nests_of(self, products: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's nest or ALONE, and the position of each nest's rho. A new nest has the common one."""
        if self.nesting is None:
            return np.full(len(products), ALONE), self.rho_of_nest
        nest = self.nesting.codes(products)
        n_new = max(nest.max(initial=0) + 1 - len(self.rho_of_nest), 0)
        rho_of_nest = np.pad(self.rho_of_nest, (0, n_new))
        return np.where(rho_of_nest[nest] == ALONE, ALONE, nest), rho_of_nest

    def scale_values(self, tables: Tables) -> Array:
        """(markets, G) standardised: what each of `scale_names` multiplies."""
        columns = [np.zeros((len(tables.markets), 0))]
        if self.occasion_scale is not None:
            columns.append(self.occasion_scale.values_in(_occasions(self.occasion_scale.formula, tables)))
        if self.consumer_scale is not None:
            columns.append(np.ones((len(tables.markets), 1)))
        return np.hstack(columns)

    def scale_terms_of(self, names: list[str], fitted: Tables) -> list[int]:
        """The positions in `scale_names` of the terms that read any of these columns of the occasions."""
        coded = self.occasion_scale
        assert coded is not None
        columns = evaluate(
            coded.formula, _occasions(coded.formula, fitted), "scale", categories=coded.categories
        ).columns
        reading = {column.name for column in columns if set(term_columns(column.term)) & set(names)}
        return [position for position, name in enumerate(coded.names) if name in reading]


def learn_rule(model: Model, tables: Tables, first_purchase: FirstPurchase | None) -> Rule | None:
    """None for the plain logit."""
    if model.nests is None and model.scale is None and first_purchase is None:
        return None
    nesting = None
    rho_of_nest = np.empty(0, dtype=np.int64)
    if model.nests is not None:
        if tables.stages is not None and tables.stages.max() > 1:
            kind, remedy = tables.several_answers
            raise ModelError(
                f"A {kind} is a series of independent choices only under the logit, so nests would bias every "
                f"estimate. {remedy} Or give the nests random tastes in their place."
            )
        nesting = Nesting.learn(model.nests, tables.products, is_common=True)
        rho_of_nest = _rho_of_nests(nesting, tables)
    if model.scale is None:
        return Rule(nesting, rho_of_nest, None, None, first_purchase)
    return Rule(nesting, rho_of_nest, *_scale_columns(model, model.scale, tables), first_purchase)


def _rho_of_nests(nesting: Nesting, tables: Tables) -> Array:
    n_nests = len(nesting.labels)
    market = segment_ids(tables.market_starts)
    pairs, sizes = np.unique(market * n_nests + nesting.codes(tables.products), return_counts=True)
    has_rivals = np.bincount(pairs[sizes > 1] % n_nests, minlength=n_nests) > 0
    if not has_rivals.any():
        raise ModelError(
            f"No nest of {setting('nests', nesting.column)} ever has two products on offer together, so rho has no "
            "effect. Use wider nests."
        )
    if tables.outside is None and len(pairs) == len(tables.markets):
        raise ModelError(
            f"Under {setting('nests', nesting.column)} every choice is within one nest, so rho is not identified: it "
            f"would only rescale the coefficients. Name the alternative of buying nothing in {setting('outside')}, or "
            "use narrower nests."
        )
    if nesting.is_common:
        return np.zeros(n_nests, dtype=np.int64)
    return np.where(has_rivals, np.cumsum(has_rivals) - 1, ALONE)


def _scale_columns(model: Model, formula: str, tables: Tables) -> tuple[Traits | None, Traits | None]:
    """Those of the occasions, and those of the consumers."""
    of_occasions = []
    of_consumers = []
    for term in parse(formula, "scale").terms:
        if _describes_consumers(term, tables):
            of_consumers.append(_spelt(term))
        else:
            of_occasions.append(_spelt(term))
    first = references.by_column(model.reference)
    occasion_scale = consumer_scale = None
    if of_occasions:
        text = " + ".join(of_occasions)
        records = tables.records
        weights = np.bincount(records.market, records.times * tables.weights[records.consumer], len(tables.markets))
        occasions = _occasions(text, tables)
        occasion_scale = _from_zero(Traits.of_table(text, occasions, weights, "scale", "occasion", first), occasions)
    if of_consumers:
        consumer_scale = _from_zero(Traits.learn(" + ".join(of_consumers), tables, "scale", first), tables.consumers)
    return occasion_scale, consumer_scale


def _describes_consumers(term: Term, tables: Tables) -> bool:
    columns = term_columns(term)
    if not columns:
        raise ModelError(f"{setting('scale')} takes no constant, since utility's coefficients are one. Remove the 1.")
    if all(name in tables.consumers for name in columns):
        return True
    for name in columns:
        if name in tables.consumers and name not in tables.products:
            raise ModelError(
                f"The scale term '{term}' joins the consumers' column '{name}' with one of the occasions. Use the two "
                "as separate terms."
            )
    return False


def _spelt(term: Term) -> str:
    """As a formula."""
    is_lookup = [factor.eval_method is factor.EvalMethod.LOOKUP for factor in term.factors]
    factors = zip(term.factors, is_lookup, strict=True)
    return ":".join(f"`{factor.expr}`" if needs_quotes else factor.expr for factor, needs_quotes in factors)


def _from_zero(traits: Traits, table: pd.DataFrame) -> Traits:
    """The scale is one at the reference levels, and at zero. A column that never gets to zero stays centred."""
    values = traits.values_in(table) * traits.scale + traits.centre
    rounding = 1e-9 * traits.scale
    reaches_zero = (values.min(axis=0) <= rounding) & (values.max(axis=0) >= -rounding)
    return replace(traits, centre=np.where(reaches_zero, 0.0, traits.centre))


def _occasions(formula: str, tables: Tables) -> pd.DataFrame:
    """A row for each market, with the columns that a scale formula reads."""
    products = tables.products
    first_rows = tables.market_starts[:-1]
    occasions = products.iloc[first_rows]
    for name in parse(formula, "scale").columns:
        if name == STAGE and name not in products:
            # Any other choice is the best of what was on offer.
            occasions = occasions.assign(**{STAGE: 1 if tables.stages is None else tables.stages})
            continue
        if name not in products:
            raise DataError(
                f"The scale formula needs a column '{name}'. {suggestion(name, [*products, *tables.consumers])}"
            )
        codes = pd.factorize(products[name])[0]
        differs = codes != np.repeat(codes[first_rows], np.diff(tables.market_starts))
        if differs.any():
            raise DataError(
                f"The scale is the same for all products of an occasion, but column {listing([name])} differs among "
                f"them, as in {where(products[name], differs)}. Use a column of the occasions or of the consumers."
            )
    return occasions
