"""The nested logit with a scale, and its derivatives, for one consumer under a tile of tastes at a time.

Utility is v = scale * (attributes . tastes + effect). In a nest with sharpness h = 1 / (1 - rho), a row has the share
q = exp(h v - L), and the nest has the inclusive value L / h. A logit of those gives each nest its share Q. A row that
is `ALONE` forms a group of its own, whose inclusive value is v.

A row's *moves* w are the derivatives of v, with log q in the place of its nest's rho. With n choices on a visit, n_g of
them in group g and n_j of row j, the gradient is the sum of r_j w_j. The *residual* is r_j = h n_j - c_g q_j, where the
group's *pull* is c_g = (h - 1) n_g + n Q_g.

An item is a distinct row, which takes one exponential however often it is offered. Every step takes `zero`, whose lanes
say how many tastes a tile holds.
"""

from typing import NamedTuple

import numpy as np

from hetero.arrays import Array
from hetero.compute.compiled import exp, kernel, log, step
from hetero.compute.lanes import Lanes, any_above, larger, load_like, repeated, repeated_narrow, store
from hetero.model.rule import ALONE

_HUGE = 2.0**330
_TINY = 1e-250


class RuleMenus(NamedTuple):
    """A design, with each choice set's rows sorted into groups. Its visits and choice records are the design's."""

    entry_starts: Array  # (items + 1,) into the items' nonzero attributes
    term: Array
    value: Array
    effect: Array  # (items,)
    item_nest: Array  # (items,)
    item_scale: Array  # (items,) a row of `scale_values`
    scale_values: Array  # (rows, G) what the last G terms multiply in the log scale
    rho_term: Array  # (nests,)
    seen_starts: Array  # (N + 1,) into `seen`
    seen: Array  # the items that each consumer meets
    offer_starts: Array  # (V + 1,) into `place`
    place: Array  # of each offer's item, among those that its consumer meets
    set_groups: Array  # (T + 1,) into the groups
    group_first: Array  # (groups,) the position of its first row in the sorted set
    group_last: Array  # and of the row after its last
    group_nest: Array
    set_starts: Array  # (T + 1,) into `unsorted`
    unsorted: Array  # each sorted row's position in the design's set
    visit_starts: Array
    visit_set: Array
    visit_count: Array
    choice_starts: Array
    choice_position: Array  # in the sorted set
    choice_group: Array  # counted within the set
    choice_count: Array


class Request(NamedTuple):
    """The tastes at which n consumers are evaluated, and room for the results. An empty array is not wanted."""

    consumers: Array  # (n,)
    tastes: Array  # (n or 1, K, M)
    shifts: Array  # (n, K) added to them
    coefficient_term: Array  # (Q,) derivatives are in coefficients, which move these terms ...
    multipliers: Array  # (n, Q) ... by so much
    weights: Array  # (n, M) of the information and the probabilities
    # By choice record. With these, a record counts as its ratio times its probability, and `logs` sums those counts.
    ratios: Array
    logs: Array  # (n, M)
    gradient: Array  # (n, Q, M)
    information: Array  # (n, Q, Q, M) lower triangles of minus the Hessians, or (1, Q, Q, M) for their weighted sum
    probabilities: Array  # (offers, M), or (offers, 1) for their weighted sum


class Room(NamedTuple):
    """Working arrays. From `tastes` on, their last axis has the lanes."""

    varies: Array  # by term: whether the consumer's types differ in it
    level: Array  # by item: the part of its utility from the other terms
    varying_starts: Array  # by item, into `varying`
    varying: Array  # the items' entries for terms that vary
    move_terms: Array  # of `moves`
    tastes: Array  # by term
    gradient: Array
    group_mean: Array  # of the moves
    visit_mean: Array
    moves: Array  # one row's that are not zero
    information: Array  # by pair of terms
    sharpness: Array  # by nest
    softness: Array  # 1 - rho
    utility: Array  # by item
    scale: Array
    item_odds: Array
    residual: Array
    odds: Array  # by row of a visit
    logsum: Array  # by group of a visit: L
    total: Array  # of its rows' odds
    inclusive: Array
    share: Array  # Q
    chosen: Array  # n_g
    result: Array


@step
def _split_items(menus: RuleMenus, request: Request, n: int, room: Room) -> None:
    """Tastes that are the same in all of a consumer's types give each item a `level`, once for all tiles."""
    tastes = request.tastes[n if len(request.tastes) > 1 else 0]
    for k in range(len(tastes)):
        room.varies[k] = False
        for m in range(tastes.shape[1]):
            room.varies[k] |= tastes[k, m] != tastes[k, 0]
    i = request.consumers[n]
    count = 0
    for u, item in enumerate(menus.seen[menus.seen_starts[i] : menus.seen_starts[i + 1]]):
        level = menus.effect[item]
        for entry in range(menus.entry_starts[item], menus.entry_starts[item + np.uint32(1)]):
            k = menus.term[entry]
            if room.varies[k]:
                room.varying[count] = entry
                count += 1
            else:
                level += menus.value[entry] * (tastes[k, 0] + request.shifts[n, k])
        room.level[u] = level
        room.varying_starts[u + 1] = count


@step
def _read_items(zero: Lanes, menus: RuleMenus, seen: Array, room: Room) -> None:
    """Fills the nests' and the items' arrays."""
    for nest in range(len(menus.rho_term)):
        softness = 1.0 - load_like(zero, room.tastes, menus.rho_term[nest])
        store(room.softness, nest, softness)
        store(room.sharpness, nest, 1.0 / softness)
    n_scales = menus.scale_values.shape[1]
    scale = zero + 1.0
    scale_row = -1
    for u in range(len(seen)):
        utility = zero + room.level[u]
        for position in range(room.varying_starts[u], room.varying_starts[u + 1]):
            entry = room.varying[position]
            utility += menus.value[entry] * load_like(zero, room.tastes, menus.term[entry])
        if n_scales:
            if menus.item_scale[seen[u]] != scale_row:
                scale_row = menus.item_scale[seen[u]]
                log_scale = zero
                for g in range(n_scales):
                    slope = load_like(zero, room.tastes, len(room.tastes) - n_scales + g)
                    log_scale += menus.scale_values[scale_row, g] * slope
                scale = exp(log_scale)
            utility *= scale
            store(room.scale, u, scale)
        store(room.utility, u, utility)
    for u in range(len(seen)):
        nest = menus.item_nest[seen[u]]
        if nest != ALONE:
            store(room.item_odds, u, exp(load_like(zero, room.utility, u) * load_like(zero, room.sharpness, nest)))


@step
def _within_nests(zero: Lanes, menus: RuleMenus, first_group: int, n_groups: int, place: Array, room: Room) -> None:
    """Fills a visit's odds, and its groups' totals, logsums and inclusive values."""
    for g in range(n_groups):
        first = menus.group_first[first_group + g]
        last = menus.group_last[first_group + g]
        nest = menus.group_nest[first_group + g]
        store(room.chosen, g, zero)
        if nest == ALONE:
            store(room.inclusive, g, load_like(zero, room.utility, place[first]))
            continue
        shift = zero
        total = zero
        for j in range(first, last):
            odds = load_like(zero, room.item_odds, place[j])
            store(room.odds, j, odds)
            total += odds
        if any_above(total, 1 / _TINY) or any_above(zero - total, -_TINY):
            sharpness = load_like(zero, room.sharpness, nest)
            shift = zero - np.inf
            total = zero
            for j in range(first, last):
                shift = larger(shift, sharpness * load_like(zero, room.utility, place[j]))
            for j in range(first, last):
                odds = exp(sharpness * load_like(zero, room.utility, place[j]) - shift)
                store(room.odds, j, odds)
                total += odds
        logsum = shift + log(total)
        store(room.total, g, total)
        store(room.logsum, g, logsum)
        store(room.inclusive, g, logsum * load_like(zero, room.softness, nest))


@step
def _among_nests(zero: Lanes, n_groups: int, room: Room) -> tuple[Lanes, Lanes]:
    """Fills the groups' shares. The visit's logsum is the first result plus the log of the second."""
    shift = load_like(zero, room.inclusive, 0)  # which spares the first group its exponential
    total = zero + 1.0
    store(room.share, 0, total)
    for g in range(1, n_groups):
        odds = exp(load_like(zero, room.inclusive, g) - shift)
        store(room.share, g, odds)
        total += odds
    if any_above(total, _HUGE):
        total = zero
        for g in range(n_groups):
            shift = larger(shift, load_like(zero, room.inclusive, g))
        for g in range(n_groups):
            odds = exp(load_like(zero, room.inclusive, g) - shift)
            store(room.share, g, odds)
            total += odds
    reciprocal = 1.0 / total
    for g in range(n_groups):
        store(room.share, g, reciprocal * load_like(zero, room.share, g))
    return shift, total


@step
def _probability(zero: Lanes, nest: int, g: int, j: int, room: Room) -> Lanes:
    share = load_like(zero, room.share, g)
    if nest == ALONE:
        return share
    return share * load_like(zero, room.odds, j) / load_like(zero, room.total, g)


@step
def _log_within(zero: Lanes, nest: int, g: int, u: int, room: Room) -> Lanes:
    """log q of the item at place `u`."""
    return load_like(zero, room.sharpness, nest) * load_like(zero, room.utility, u) - load_like(zero, room.logsum, g)


@step
def _add(array: Array, position: int, lanes: Lanes) -> None:
    store(array, position, load_like(lanes, array, position) + lanes)


@step
def _pull(zero: Lanes, nest: int, g: int, count: Lanes, room: Room) -> Lanes:
    excess = load_like(zero, room.sharpness, nest) - 1.0
    return excess * load_like(zero, room.chosen, g) + count * load_like(zero, room.share, g)


@step
def _subtract_expected(
    zero: Lanes, menus: RuleMenus, first_group: int, n_groups: int, place: Array, count: Lanes, room: Room
) -> None:
    """From the residuals. As log q = h v - L, the part of rho's gradient that is not the items' follows here."""
    for g in range(n_groups):
        first = menus.group_first[first_group + g]
        nest = menus.group_nest[first_group + g]
        expected = count * load_like(zero, room.share, g)
        if nest == ALONE:
            _add(room.residual, place[first], zero - expected)
            continue
        factor = (zero - _pull(zero, nest, g, count, room)) / load_like(zero, room.total, g)
        for j in range(first, menus.group_last[first_group + g]):
            _add(room.residual, place[j], factor * load_like(zero, room.odds, j))
        shortfall = expected - load_like(zero, room.chosen, g)
        _add(room.gradient, menus.rho_term[nest], shortfall * load_like(zero, room.logsum, g))


@step
def _list_moves(zero: Lanes, menus: RuleMenus, item: int, u: int, by_rho: Lanes, room: Room) -> int:
    """Of an item at place `u`, in the order of the terms. Returns how many there are."""
    n_scales = menus.scale_values.shape[1]
    scale = load_like(zero, room.scale, u) if n_scales else zero + 1.0
    count = 0
    for entry in range(menus.entry_starts[item], menus.entry_starts[item + np.uint32(1)]):
        room.move_terms[count] = menus.term[entry]
        store(room.moves, count, menus.value[entry] * scale)
        count += 1
    if menus.item_nest[item] != ALONE:
        room.move_terms[count] = menus.rho_term[menus.item_nest[item]]
        store(room.moves, count, by_rho)
        count += 1
    for g in range(n_scales):
        room.move_terms[count] = len(room.tastes) - n_scales + g
        store(room.moves, count, menus.scale_values[menus.item_scale[item], g] * load_like(zero, room.utility, u))
        count += 1
    return count


@step
def _add_items(zero: Lanes, menus: RuleMenus, seen: Array, room: Room) -> None:
    """Their residuals times their moves, to the gradient."""
    n_scales = menus.scale_values.shape[1]
    for u in range(len(seen)):
        item = seen[u]
        residual = load_like(zero, room.residual, u)
        times_utility = residual * load_like(zero, room.utility, u)
        nest = menus.item_nest[item]
        if nest != ALONE:
            _add(room.gradient, menus.rho_term[nest], times_utility * load_like(zero, room.sharpness, nest))
        for g in range(n_scales):
            value = menus.scale_values[menus.item_scale[item], g]
            _add(room.gradient, len(room.tastes) - n_scales + g, value * times_utility)
        if n_scales:
            residual *= load_like(zero, room.scale, u)
        for entry in range(menus.entry_starts[item], menus.entry_starts[item + np.uint32(1)]):
            _add(room.gradient, menus.term[entry], menus.value[entry] * residual)


@step
def _add_curved_utility(zero: Lanes, menus: RuleMenus, seen: Array, room: Room) -> None:
    """Under a scale, utility has second derivatives: the scale's values times its moves, but for rho's."""
    n_terms = len(room.tastes)
    n_scales = menus.scale_values.shape[1]
    for u in range(len(seen)):
        for move in range(_list_moves(zero, menus, seen[u], u, zero, room)):
            k = room.move_terms[move]
            part = load_like(zero, room.residual, u) * load_like(zero, room.moves, move)
            for g in range(max(k - (n_terms - n_scales), 0), n_scales):
                value = menus.scale_values[menus.item_scale[seen[u]], g]
                _add(room.information, (n_terms - n_scales + g) * n_terms + k, -value * part)


@step
def _add_row(zero: Lanes, n_moves: int, weight: Lanes, share: Lanes, mean: Array, room: Room) -> None:
    """The listed moves: their outer product with `weight` to the information, and themselves with `share` to `mean`."""
    for move in range(n_moves):
        value = load_like(zero, room.moves, move)
        _add(mean, room.move_terms[move], share * value)
        value *= weight
        first = room.move_terms[move] * len(room.tastes)
        for other in range(move + 1):
            _add(room.information, first + room.move_terms[other], value * load_like(zero, room.moves, other))


@step
def _add_outer(zero: Lanes, weight: Lanes, mean: Array, room: Room) -> None:
    for k in range(len(mean)):
        value = weight * load_like(zero, mean, k)
        for other in range(k + 1):
            _add(room.information, k * len(mean) + other, value * load_like(zero, mean, other))


@step
def _add_across_rho(rho: int, k: int, value: Lanes, room: Room) -> None:
    """To both the row and the column of a rho."""
    _add(room.information, max(rho, k) * len(room.tastes) + min(rho, k), value + value if rho == k else value)


@step
def _add_information(zero: Lanes, menus: RuleMenus, visit: int, seen: Array, place: Array, room: Room) -> None:
    """The moves' covariance within each nest, times h c; that among the groups, times n; and what rho does to h."""
    n_terms = len(room.tastes)
    count = zero + menus.visit_count[visit]
    first_group = menus.set_groups[menus.visit_set[visit]]
    for k in range(n_terms):
        store(room.visit_mean, k, zero)
    for g in range(menus.set_groups[menus.visit_set[visit] + 1] - first_group):
        first = menus.group_first[first_group + g]
        nest = menus.group_nest[first_group + g]
        share = load_like(zero, room.share, g)
        if nest == ALONE:
            n_moves = _list_moves(zero, menus, seen[place[first]], place[first], zero, room)
            _add_row(zero, n_moves, count * share, share, room.visit_mean, room)
            continue
        for k in range(n_terms):
            store(room.group_mean, k, zero)
        sharpness = load_like(zero, room.sharpness, nest)
        weight = sharpness * _pull(zero, nest, g, count, room)
        reciprocal = 1.0 / load_like(zero, room.total, g)
        for j in range(first, menus.group_last[first_group + g]):
            within = reciprocal * load_like(zero, room.odds, j)
            u = place[j]
            n_moves = _list_moves(zero, menus, seen[u], u, _log_within(zero, nest, g, u, room), room)
            _add_row(zero, n_moves, weight * within, within, room.group_mean, room)
        _add_outer(zero, count * share - weight, room.group_mean, room)
        chosen = sharpness * sharpness * load_like(zero, room.chosen, g)
        for k in range(n_terms):
            mean = load_like(zero, room.group_mean, k)
            _add(room.visit_mean, k, share * mean)
            _add_across_rho(menus.rho_term[nest], k, chosen * mean, room)
    _add_outer(zero, zero - count, room.visit_mean, room)
    for choice in range(menus.choice_starts[visit], menus.choice_starts[visit + 1]):
        g = menus.choice_group[choice]
        nest = menus.group_nest[first_group + g]
        if nest != ALONE:
            u = place[menus.choice_position[choice]]
            sharpness = load_like(zero, room.sharpness, nest)
            weight = -menus.choice_count[choice] * sharpness * sharpness
            for move in range(_list_moves(zero, menus, seen[u], u, _log_within(zero, nest, g, u, room), room)):
                value = weight * load_like(zero, room.moves, move)
                _add_across_rho(menus.rho_term[nest], room.move_terms[move], value, room)


@step
def _write_probabilities(
    zero: Lanes, menus: RuleMenus, visit: int, weights: Array, first_type: int, out: Array, room: Room
) -> None:
    """`out` begins at this visit's offers."""
    t = menus.visit_set[visit]
    result = room.result[0]
    for group in range(menus.set_groups[t], menus.set_groups[t + 1]):
        for j in range(menus.group_first[group], menus.group_last[group]):
            store(result, 0, _probability(zero, menus.group_nest[group], group - menus.set_groups[t], j, room))
            offer = menus.unsorted[menus.set_starts[t] + np.int64(j)]
            if len(weights):
                for m in range(min(len(result), len(weights) - first_type)):
                    out[offer, 0] += weights[first_type + m] * result[m]
            else:
                for m in range(min(len(result), out.shape[1] - first_type)):
                    out[offer, first_type + m] = result[m]


@step
def _run_tile(zero: Lanes, menus: RuleMenus, request: Request, n: int, first_type: int, out: Array, room: Room) -> None:
    """One consumer's history. It leaves the logs in `room.result`, and the derivatives by term in the room too."""
    i = request.consumers[n]
    seen = menus.seen[menus.seen_starts[i] : menus.seen_starts[i + 1]]
    with_information = len(request.information) > 0
    with_gradient = with_information or len(request.gradient) > 0
    for k in range(len(room.tastes)):
        store(room.gradient, k, zero)
    for u in range(len(seen) if with_gradient else 0):
        store(room.residual, u, zero)
    for pair in range(len(room.information) if with_information else 0):
        store(room.information, pair, zero)
    _read_items(zero, menus, seen, room)
    logs = zero
    counts = zero
    product = zero + 1.0  # single choices share one logarithm, which is taken before their product overflows
    for visit in range(menus.visit_starts[i], menus.visit_starts[i + 1]):
        place = menus.place[menus.offer_starts[visit] : menus.offer_starts[visit + 1]]
        first_group = menus.set_groups[menus.visit_set[visit]]
        n_groups = menus.set_groups[menus.visit_set[visit] + 1] - first_group
        _within_nests(zero, menus, first_group, n_groups, place, room)
        shift, total = _among_nests(zero, n_groups, room)
        logs -= menus.visit_count[visit] * shift
        if menus.visit_count[visit] != 1.0:
            logs -= menus.visit_count[visit] * log(total)
        else:
            product *= total
            if any_above(product, _HUGE):
                logs -= log(product)
                product = zero + 1.0

        visit_count = zero
        for choice in range(menus.choice_starts[visit], menus.choice_starts[visit + 1]):
            g = menus.choice_group[choice]
            j = menus.choice_position[choice]
            nest = menus.group_nest[first_group + g]
            count = zero + menus.choice_count[choice]
            if len(request.ratios):
                count = request.ratios[choice] * _probability(zero, nest, g, j, room)
            visit_count += count
            _add(room.chosen, g, count)
            logs += count * load_like(zero, room.inclusive, g)
            if nest != ALONE:
                logs += count * _log_within(zero, nest, g, place[j], room)
                count *= load_like(zero, room.sharpness, nest)
            if with_gradient:
                _add(room.residual, place[j], count)
        counts += visit_count

        if with_gradient:
            _subtract_expected(zero, menus, first_group, n_groups, place, visit_count, room)
        if with_information:
            _add_information(zero, menus, visit, seen, place, room)
        if len(out):
            weights = request.weights[n] if len(request.weights) else room.result[0, :0]
            first_offer = menus.offer_starts[visit] - menus.offer_starts[menus.visit_starts[i]]
            _write_probabilities(zero, menus, visit, weights, first_type, out[first_offer:], room)
    if with_gradient:
        _add_items(zero, menus, seen, room)
    if with_information and menus.scale_values.shape[1]:
        _add_curved_utility(zero, menus, seen, room)
    store(room.result, 0, counts if len(request.ratios) else logs - log(product))


@step
def _write_derivatives(request: Request, n: int, first_type: int, n_types: int, room: Room) -> None:
    """From terms to coefficients."""
    term = request.coefficient_term
    for q in range(len(term) if len(request.gradient) else 0):
        for m in range(n_types):
            request.gradient[n, q, first_type + m] = request.multipliers[n, q] * room.gradient[term[q], m]
    for q in range(len(term) if len(request.information) else 0):
        for s in range(q + 1):
            factor = request.multipliers[n, q] * request.multipliers[n, s]
            pair = room.information[max(term[q], term[s]) * len(room.tastes) + min(term[q], term[s])]
            if len(request.weights):
                for m in range(n_types):
                    weight = request.weights[n, first_type + m]
                    request.information[0, q, s, first_type + m] += factor * weight * pair[m]
            else:
                for m in range(n_types):
                    request.information[n, q, s, first_type + m] = factor * pair[m]


@step
def _run(zero: Lanes, menus: RuleMenus, request: Request, room: Room) -> None:
    n_terms, width = room.tastes.shape
    all_types = request.tastes.shape[2]
    first_offer = 0
    for n in range(len(request.consumers)):
        tastes = request.tastes[n if len(request.tastes) > 1 else 0]
        _split_items(menus, request, n, room)
        for first_type in range(0, all_types, width):
            n_types = min(width, all_types - first_type)
            for k in range(n_terms):
                for m in range(width):  # the last type fills the last tile
                    room.tastes[k, m] = tastes[k, first_type + min(m, n_types - 1)] + request.shifts[n, k]
            _run_tile(zero, menus, request, n, first_type, request.probabilities[first_offer:], room)
            for m in range(n_types):
                request.logs[n, first_type + m] = room.result[0, m]
            _write_derivatives(request, n, first_type, n_types, room)
        i = request.consumers[n]
        first_offer += menus.offer_starts[menus.visit_starts[i + 1]] - menus.offer_starts[menus.visit_starts[i]]


@kernel
def run_wide(menus: RuleMenus, request: Request, room: Room) -> None:
    _run(repeated(0.0), menus, request, room)


@kernel
def run_narrow(menus: RuleMenus, request: Request, room: Room) -> None:
    _run(repeated_narrow(0.0), menus, request, room)
