"""Whether one fit's model is a special case of another's, on the same choices."""

from typing import Any, NamedTuple

import numpy as np

from hetero.arrays import Array, take_segments
from hetero.errors import listing
from hetero.model.habit import situations_of
from hetero.model.rule import ALONE
from hetero.model.term_options import per_random_term
from hetero.results.fit import Fit

_ROUNDING = 1e-6
_VISITS_AT_ONCE = 5000


def n_classes(fit: Fit) -> int:
    return fit._specification.n_classes


def random_terms(fit: Fit) -> set[str]:
    """Logit and a single latent class ignore the model's."""
    has_tastes = bool(fit._specification.shapes) or n_classes(fit) > 1
    return set(fit._tastes.encoding.random_names) if has_tastes else set()


def why_not_nested(small: Fit, large: Fit) -> str | None:
    """For two fits with the same number of latent classes."""
    small_columns, large_columns = _utility_columns(small, large)
    if not _reproduces(small, large, small_columns, large_columns):
        return "the second's terms, demographics and fixed coefficients cannot reproduce the first's"
    if not _has_same_nests(_nests(small), _nests(large)) or not _reproduces(
        small, large, _rho_columns(small), _rho_columns(large)
    ):
        return "the second's nests cannot reproduce the first's"
    if not _has_same_nests(_first_nests(small), _first_nests(large)) or not _reproduces(
        small, large, _first_rho_columns(small), _first_rho_columns(large)
    ):
        return "the second's equation of first purchases, with its one nest, cannot reproduce the first's"
    if not _reproduces(small, large, _scale_columns(small), _scale_columns(large)):
        return "the second's scale cannot reproduce the first's"
    if not _spans(_share_covariates(large), _share_covariates(small)):
        return "the second's formula of shares cannot reproduce the first's"
    for term in sorted(random_terms(small)):
        if term not in random_terms(large):
            return f"'{term}' is random only in the first"
        small_column = small_columns[:, [small._tastes.encoding.terms.index(term)]]
        large_column = large_columns[:, [large._tastes.encoding.terms.index(term)]]
        if not _spans(large_column, small_column):
            return f"the random term '{term}' has other values in the second"
        if small._specification.shapes and _distribution(small, term) != _distribution(large, term):
            return f"the taste for '{term}' has another distribution in the second"
    if excluded := _tastes_out_of_range(small, large):
        return f"the second's bounds or distributions rule out the first's taste for {listing(excluded)}"
    if _factors(small) > _factors(large):
        return "the first allows correlations that the second does not"
    if random_terms(small) and small.settings.get("panel") != large.settings.get("panel"):
        return "only one of them draws tastes anew for every choice"
    price = _unit_of_tastes(large)
    if _unit_of_tastes(small) != price and (random_terms(small) or _has_demographics(small, price)):
        return "their tastes are in different spaces"
    return None


def terms_at_bounds(fit: Fit) -> list[str]:
    """Those for which a stated bound holds back a latent class."""
    terms = fit._tastes.encoding.terms
    held = []
    for term in sorted(random_terms(fit)) if n_classes(fit) > 1 else []:
        _, low, high = _distribution(fit, term)
        if np.isclose(fit._tastes.type_tastes[:, [terms.index(term)]], [low, high]).any():
            held.append(term)
    return held


def frees_rho(small: Fit, large: Fit) -> bool:
    """Whether the larger model estimates a rho that is zero in the smaller."""
    small_fixed = small._tastes.encoding.fixed_values
    is_nested = _rho_columns(small)[:, small_fixed != 0].any(axis=1)
    is_estimated = _rho_columns(large)[:, np.isnan(large._tastes.encoding.fixed_values)].any(axis=1)
    return bool((is_estimated & ~is_nested).any())


def offers_differ(small: Fit, large: Fit) -> bool:
    """Whether the equations of first purchases sum the offers to different indices, since the terms differ."""
    indices = []
    for fit in (small, large):
        encoding = fit._tastes.encoding
        if encoding.first_purchase is None or not encoding.first_purchase.has_offers:
            return False
        values = encoding.attribute_values(fit._tables)[:, : len(encoding.utility_terms)]
        indices.append(values @ encoding.first_purchase.offer_weights)
    return bool(np.ptp(indices[0] - indices[1]) > _ROUNDING)


def _reproduces(small: Fit, large: Fit, small_columns: Array, large_columns: Array) -> bool:
    """Whether the larger fit's coefficients can give every sum of columns that the smaller one's can."""
    small_fixed = small._tastes.encoding.fixed_values
    large_fixed = large._tastes.encoding.fixed_values
    offset = small_columns @ np.nan_to_num(small_fixed) - large_columns @ np.nan_to_num(large_fixed)
    wanted = np.column_stack([small_columns[:, np.isnan(small_fixed)], offset])
    return _spans(large_columns[:, np.isnan(large_fixed)], wanted)


def _nests(fit: Fit) -> Array:
    """By product row."""
    rule = fit._tastes.encoding.rule
    return np.full(len(fit._tables.products), ALONE) if rule is None else rule.nests_of(fit._tables.products)[0]


def _first_nests(fit: Fit) -> Array:
    """The same up to a consumer's first purchase."""
    nests = _nests(fit)
    return nests if fit._tastes.encoding.first_purchase is None else np.zeros_like(nests)


def _has_same_nests(small_nests: Array, large_nests: Array) -> bool:
    """Each of the smaller model's nests is also one of the larger's, with no other members."""
    for nest in np.setdiff1d(small_nests, ALONE):
        members = small_nests == nest
        if not np.array_equal(members, large_nests == large_nests[members][0]):
            return False
    return True


def _rho_columns(fit: Fit) -> Array:
    """(product rows, Q) flags each row's rho."""
    encoding = fit._tastes.encoding
    columns = np.zeros((len(fit._tables.products), len(encoding.coefficient_term)))
    if encoding.rule is not None:
        nest, rho_of_nest = encoding.rule.nests_of(fit._tables.products)
        rows = np.flatnonzero(nest != ALONE)
        columns[rows, encoding.rhos[rho_of_nest[nest[rows]]]] = 1.0
    return columns


def _first_rho_columns(fit: Fit) -> Array:
    """The same up to a consumer's first purchase."""
    encoding = fit._tastes.encoding
    columns = _rho_columns(fit)
    if encoding.first_purchase is not None:
        columns[:] = np.arange(columns.shape[1]) == encoding.first_terms[-1]
    return columns


def _scale_columns(fit: Fit) -> Array:
    """(occasions, Q) what each standardised coefficient multiplies in the log scale."""
    encoding = fit._tastes.encoding
    visits = fit._tables.occasions()
    if encoding.rule is None:
        return np.zeros((len(visits.market), len(encoding.coefficient_term)))
    by_term = encoding.rule.scale_values(fit._tables)
    by_term = np.pad(by_term, ((0, 0), (len(encoding.terms) - by_term.shape[1], 0)))
    traits = encoding.trait_values(fit._tables)
    return by_term[visits.market][:, encoding.coefficient_term] * traits[visits.consumer][:, encoding.coefficient_trait]


def _spans(offered: Array, wanted: Array) -> bool:
    left = wanted - offered @ np.linalg.lstsq(offered, wanted, rcond=None)[0]
    return bool((np.linalg.norm(left, axis=0) < _ROUNDING * (1 + np.linalg.norm(wanted, axis=0))).all())


class _Faced(NamedTuple):
    """The choice sets as a fit's consumers faced them: markets or, with habit, situations."""

    values: Array  # (rows, K)
    starts: Array
    of_visit: Array

    @classmethod
    def of(cls, fit: Fit) -> "_Faced":
        encoding = fit._tastes.encoding
        visits = fit._tables.occasions()
        if encoding.first_purchase is None:
            return cls(encoding.attribute_values(fit._tables), fit._tables.market_starts, visits.market)
        situations = situations_of(fit.model, fit._tables, visits)
        return cls(
            encoding.situation_values(situations), situations.tables.market_starts, situations.tables.records.market
        )


def _utility_columns(small: Fit, large: Fit) -> list[Array]:
    """For each fit, what each standardised coefficient multiplies in utility.

    There would be a row for each alternative that each consumer saw. The triangle of a QR decomposition stands for
    those rows, since its columns have the same linear relations.
    """
    encodings = [small._tastes.encoding, large._tastes.encoding]
    faced = [_Faced.of(fit) for fit in (small, large)]
    if offers_differ(small, large):  # they are one nuisance, which each model measures as well as it can
        for encoding, sets in zip(encodings, faced, strict=True):
            sets.values[:, encoding.first_terms[0]] = 0.0
    demographics = [fit._tastes.encoding.trait_values(fit._tables) for fit in (small, large)]
    consumer = small._tables.occasions().consumer
    visits = np.arange(len(consumer))
    if not any(encoding.traits for encoding in encodings):  # then all who face the same sets have the same rows
        visits = np.unique(faced[0].of_visit * len(faced[1].starts) + faced[1].of_visit, return_index=True)[1]
    sizes = [len(encoding.coefficient_term) for encoding in encodings]
    triangle = np.empty((0, sum(sizes)))
    for first in range(0, len(visits), _VISITS_AT_ONCE):
        block = visits[first : first + _VISITS_AT_ONCE]
        columns = []
        for encoding, sets, of_consumers in zip(encodings, faced, demographics, strict=True):
            rows, starts = take_segments(sets.starts, sets.of_visit[block])
            consumers = np.repeat(consumer[block], np.diff(starts))
            first_rows = np.repeat(rows[starts[:-1]], np.diff(starts))
            differences = sets.values[rows] if encoding.has_outside else sets.values[rows] - sets.values[first_rows]
            terms = (differences / encoding.scale)[:, encoding.coefficient_term]
            columns.append(terms * of_consumers[consumers][:, encoding.coefficient_trait])
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, np.hstack(columns)]), mode="r"))
    return np.hsplit(triangle, sizes[:1])


def _share_covariates(fit: Fit) -> Array:
    """What the log odds of the latent classes depend on."""
    constant = np.ones((len(fit._tables.consumers), 1))
    share_model = getattr(fit._tastes, "share_model", None)
    if share_model is None or n_classes(fit) == 1:
        return constant
    return np.hstack([constant, share_model.traits.values(fit._tables)])


def _stated(fit: Fit, source: object, option: str, term: str) -> Any:
    """What the model or the estimator says of a random term, if anything."""
    encoding = fit._tastes.encoding
    return per_random_term(encoding, option, getattr(source, option, None))[encoding.random_names.index(term)]


def _distribution(fit: Fit, term: str) -> tuple[str, float, float]:
    """The shape of a random taste, and its lowest and highest value."""
    bounds = _stated(fit, fit._estimator, "bounds", term) or _stated(fit, fit.model, "bounds", term) or (None, None)
    low = -np.inf if bounds[0] is None else bounds[0]
    high = np.inf if bounds[1] is None else bounds[1]
    shape = fit._specification.shapes.get(term, "normal")
    if shape not in ("lognormal", "-lognormal"):
        return shape, low, high
    if np.isfinite(low) or np.isfinite(high):
        return "lognormal", low, high
    return ("lognormal", 0, np.inf) if shape == "lognormal" else ("lognormal", -np.inf, 0)


def _tastes_out_of_range(small: Fit, large: Fit) -> list[str]:
    """Bounds that the smaller fit's estimates obey do not affect the test."""
    terms = small._tastes.encoding.terms
    excluded = []
    for term in sorted(random_terms(large)):
        if term in small._specification.shapes:
            continue  # the two distributions are the same
        # In willingness-to-pay space the only possible bound is zero, and a payment has the sign of its taste.
        tastes = small._tastes.type_tastes[:, terms.index(term)] if term in terms else np.zeros(1)
        _, low, high = _distribution(large, term)
        if tastes.min() < low - _ROUNDING or tastes.max() > high + _ROUNDING:
            excluded.append(term)
    return excluded


def _factors(fit: Fit) -> float:
    """How many the tastes' covariance may have."""
    return np.inf if fit._specification.is_correlated else fit._specification.n_factors


def _unit_of_tastes(fit: Fit) -> str | None:
    """The price term, if tastes vary in willingness-to-pay space."""
    encoding = fit._tastes.encoding
    return encoding.terms[encoding.priced[0]] if fit.settings.get("space") == "wtp" and random_terms(fit) else None


def _has_demographics(fit: Fit, term: str | None) -> bool:
    """Those of price would multiply every willingness to pay."""
    encoding = fit._tastes.encoding
    return any(encoding.terms[index] == term for index in encoding.coefficient_term[len(encoding.terms) :])
