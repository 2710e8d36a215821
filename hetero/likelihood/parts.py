"""A design with habit as two, whose likelihoods sum to its own.

Only the few choices up to first purchases need their nest and their terms. Apart from them, the others take the faster
paths.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, take_segments
from hetero.model.design import Design
from hetero.model.rule import ALONE, RuleArrays


class Part(NamedTuple):
    """It has every consumer. Its visits and choices keep their order."""

    design: Design
    coefficients: Array  # their positions among the whole design's

    @classmethod
    def with_all_terms(cls, design: Design) -> "Part":
        return cls(design, np.arange(design.n_coefficients))

    @property
    def terms(self) -> Array:
        return self.coefficients[: self.design.n_terms]


def parts_of(design: Design) -> tuple[list[Part], Array]:
    """One or two, of which the first has all terms; and the part that each choice set is in."""
    rule = design.rule
    one_part = np.zeros(design.n_sets, dtype=np.int64)
    if rule is None or rule.first_nest == ALONE:
        return [Part.with_all_terms(design)], one_part
    is_first = np.logical_or.reduceat(rule.nest == rule.first_nest, design.set_starts[:-1])
    if not is_first.any():
        return [Part.with_all_terms(design._replace(rule=_without_first_nest(rule, 0)))], one_part
    first = Part.with_all_terms(_first_purchases(_among_sets(design, is_first)))
    if is_first.all():
        return [first], one_part
    return [first, _later_choices(_among_sets(design, ~is_first))], (~is_first).astype(np.int64)


def _first_purchases(design: Design) -> Design:
    rule = design.rule
    assert rule is not None
    nest = np.where(rule.nest == ALONE, ALONE, 0)
    one_nest = rule._replace(nest=nest, rho_of_nest=rule.rho_of_nest[-1:], first_nest=ALONE)
    return design._replace(rule=one_nest, set_family=design.set_family[:0])


def _later_choices(design: Design) -> Part:
    """Among the rule's terms, the first purchase's follow the other rhos and end with its own."""
    rule = design.rule
    assert rule is not None
    n_other_rhos = len(np.setdiff1d(rule.rho_of_nest[:-1], ALONE))
    dropped = np.arange(design.n_terms - rule.n_terms + n_other_rhos, design.first_rho[0] + 1)
    is_kept = np.ones(design.n_terms, dtype=bool)
    is_kept[dropped] = False
    return Part(*design._replace(rule=_without_first_nest(rule, len(dropped))).with_terms(is_kept))


def _without_first_nest(rule: RuleArrays, n_dropped: int) -> RuleArrays | None:
    if len(rule.rho_of_nest) == 1 and not rule.has_scale:
        return None
    return rule._replace(n_terms=rule.n_terms - n_dropped, rho_of_nest=rule.rho_of_nest[:-1], first_nest=ALONE)


def _among_sets(design: Design, is_kept: Array) -> Design:
    """With only the flagged choice sets, and the visits to them."""
    sets = np.flatnonzero(is_kept)
    rows, set_starts = take_segments(design.set_starts, sets)
    visits = np.flatnonzero(is_kept[design.visit_set])
    choices, choice_starts = take_segments(design.choice_starts, visits)
    rule = design.rule
    assert rule is not None
    return design._replace(
        attributes=design.attributes[rows],
        effects=design.effects[rows],
        set_starts=set_starts,
        visit_starts=np.searchsorted(visits, design.visit_starts),
        visit_set=np.searchsorted(sets, design.visit_set[visits]),
        visit_count=design.visit_count[visits],
        choice_starts=choice_starts,
        choice_row=np.searchsorted(rows, design.choice_row[choices]),
        choice_count=design.choice_count[choices],
        choice_record=design.choice_record[choices],
        rule=rule._replace(nest=rule.nest[rows], scale_values=rule.scale_values[sets]),
        set_family=design.set_family[sets],
    )
