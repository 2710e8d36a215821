"""Mean utilities as a function of the nonlinear parameters, with their derivatives.

Shapes: T markets, J padded products, A agents, K terms, V of them whose tastes vary, D nonlinear parameters.
"""

import copy
from typing import NamedTuple

import numpy as np

from hetero.arrays import Array, transposed
from hetero.blp.agents import PaddedAgents, ProductRows
from hetero.blp.parameters import Parameters
from hetero.caching import cached_property
from hetero.likelihood.choice_rule import Choice, LogitChoice, NestedChoice, Nests
from hetero.likelihood.shared_kernels import exponentiate
from hetero.share_inversion.equations import Prediction
from hetero.share_inversion.factors import Exponentials, Probabilities
from hetero.share_inversion.nested import NestedPrediction
from hetero.share_inversion.solver import InversionFailure, matched
from hetero.share_inversion.wide import WIDE, WidePrediction


class Extras(NamedTuple):
    """What utility has beside tastes for attributes."""

    nests: Array | None  # (T, J) codes
    pairs: Array  # (any number, T, J, A) demographics that differ by product


class AggregateDemand:
    """`terms` (product rows, K) are standardised. If the market's size is a parameter, `shares` are sales."""

    def __init__(
        self,
        rows: ProductRows,
        terms: Array,
        shares: Array,
        agents: PaddedAgents,
        parameters: Parameters,
        extras: Extras,
    ) -> None:
        self.rows = rows
        self.agents = agents
        self.parameters = parameters
        self.extras = extras
        self.attributes = rows.padded(terms[:, parameters.varying])
        self._shares = rows.padded(shares)
        self._last: Shares | None = None

    def fresh(self) -> "AggregateDemand":
        other = copy.copy(self)
        other._last = None
        return other

    def market_size(self, parameters: Array) -> float:
        """Its parameter is the log odds of buying nothing in the busiest market."""
        if not self.parameters.with_size:
            return 1.0
        return float(self._shares.sum(axis=1).max() * (1 + np.exp(np.clip(parameters[-1], -30, 30))))

    def log_share_slopes(self, parameters: Array) -> float:
        """The derivative of the log shares in that parameter."""
        return float(self._shares.sum(axis=1).max() / self.market_size(parameters) - 1)

    def shares(self, parameters: Array) -> Array:
        return self._shares / self.market_size(parameters)

    def logit(self, parameters: Array) -> Array:
        """The mean utilities if tastes did not differ (Berry, 1994)."""
        shares = self.shares(parameters)
        inside = self.rows.inside
        odds = np.log(np.where(inside, shares / (1 - shares.sum(axis=1, keepdims=True)), 1.0))
        if (nests := self.nests(parameters)) is None:
            return odds
        within = np.divide(shares, nests.totals(shares[:, :, None])[:, :, 0], out=np.ones(inside.shape), where=inside)
        return odds - nests.rho[nests.codes] * np.log(within)

    def nests(self, parameters: Array) -> Nests | None:
        codes = self.extras.nests
        return None if codes is None else Nests(codes, np.append(self.parameters.rho(parameters), 0.0))

    def inverted(self, parameters: Array, guess: Array | None = None) -> "Shares":
        """Starts from `guess`, or from the last solution, moved to first order. Raises `InversionFailure`."""
        last = self._last
        tastes = self.parameters.tastes(parameters, self.agents.columns)
        if last is not None and np.array_equal(last.parameters, parameters):
            return last
        with np.errstate(all="ignore"):
            mean_tastes = np.einsum("ta,tav->tv", self.agents.weights, tastes)
            cold = self.logit(parameters) - np.einsum("tjv,tv->tj", self.attributes, mean_tastes)
            cold -= np.einsum(
                "l,ltja,ta->tj", parameters[self.parameters.pairs], self.extras.pairs, self.agents.weights
            )
            start = cold if last is None else last.mean_utilities + last.slopes @ (parameters - last.parameters)
            prediction = self._prediction(parameters, tastes, start if guess is None else guess)
            try:
                prediction = matched(prediction)
            except InversionFailure:
                if last is None:
                    raise
                prediction = matched(prediction.at(cold))
        self._last = Shares(self, parameters.copy(), tastes, prediction)
        return self._last

    def at(self, parameters: Array, mean_utilities: Array) -> "Shares":
        """Whatever shares these mean utilities give."""
        tastes = self.parameters.tastes(parameters, self.agents.columns)
        return Shares(self, parameters, tastes, self._prediction(parameters, tastes, mean_utilities))

    def _prediction(self, parameters: Array, tastes: Array, mean_utilities: Array) -> Prediction:
        odds = self.attributes @ transposed(tastes)
        for slope, values in zip(parameters[self.parameters.pairs], self.extras.pairs, strict=True):
            odds += slope * values
        if (nests := self.nests(parameters)) is not None:
            weights = self.agents.weights
            shares = self.shares(parameters)
            return NestedPrediction(nests, odds, mean_utilities, weights, shares, self.rows.inside)
        exponentiate(odds, self.rows.sizes)
        market = Probabilities(Exponentials(np.ones((*odds.shape[:2], 1)), odds), mean_utilities)
        kind = WidePrediction if min(odds.shape[1:]) >= WIDE else Prediction
        return kind(market, self.agents.weights[:, None], self.shares(parameters), self.rows.inside)

    def approximated(self, parameters: Array) -> tuple[Array, Array]:
        """FRAC: the mean utilities and their slopes, to second order in the spread of tastes (Salanié and Wolak)."""
        specification = self.parameters
        weights = self.agents.weights[:, :, None]
        attributes = self.attributes
        tastes = specification.tastes(parameters, self.agents.columns)
        shares = self.shares(parameters)
        mean = (weights * tastes).sum(axis=1, keepdims=True)
        gaps = transposed(weights * (tastes - mean))
        moves = specification.slopes(tastes, self.agents.columns)
        bought = shares[:, None] @ attributes
        spread = attributes @ (gaps @ tastes)
        values = self.logit(parameters) - (attributes * mean + spread * (attributes / 2 - bought)).sum(axis=2)
        with_moves = gaps @ moves
        moved = attributes[:, :, specification.place]
        slopes = (attributes @ with_moves) * bought[:, :, specification.place] - moved * (
            transposed(weights) @ moves + (attributes - bought) @ with_moves
        )
        if specification.with_size:
            by_size = self.rows.inside / (1 - shares.sum(axis=1, keepdims=True)) + (spread * bought).sum(axis=2)
            slopes = np.dstack([slopes, by_size * self.log_share_slopes(parameters)])
        return values, slopes


class Shares:
    """Demand at some parameters and mean utilities."""

    def __init__(self, demand: AggregateDemand, parameters: Array, tastes: Array, prediction: Prediction) -> None:
        self.demand = demand
        self.parameters = parameters
        self.tastes = tastes
        self.prediction = prediction
        self.mean_utilities = prediction.mean_utilities

    def with_mean_utilities(self, mean_utilities: Array) -> "Shares":
        return Shares(self.demand, self.parameters, self.tastes, self.prediction.at(mean_utilities))

    @cached_property
    def probabilities(self) -> Array:
        """(T, J, A)."""
        return self.prediction.probabilities

    @property
    def nested(self) -> NestedChoice | None:
        return self.prediction.choice if isinstance(self.prediction, NestedPrediction) else None

    @cached_property
    def other_moves(self) -> list[Array]:
        """(T, J, A) of utilities, for each parameter between the entries and the market's size."""
        moves = list(self.demand.extras.pairs)
        nested = self.nested
        if nested is not None:
            flags = np.pad(self.demand.parameters.by_rho, ((0, 1), (0, 0)))[nested.nests.codes]
            moves += list(np.moveaxis(flags, 2, 0)[..., None] * nested.as_rho)
        return moves

    def _choice(self, markets: Array | slice) -> Choice:
        """In these markets, for its derivatives. Those read no logsums."""
        probabilities = self.probabilities[markets]
        no_logsums = np.empty(0)
        if self.nested is None:
            return LogitChoice(probabilities, no_logsums)
        nests = Nests(self.nested.nests.codes[markets], self.nested.nests.rho)
        return NestedChoice(nests, probabilities, self.nested.within[markets], no_logsums)

    def _response(self, moves: Array, markets: Array | slice = slice(None)) -> Array:
        """(markets, J, A) of the probabilities, when utilities move. As a matrix, it is symmetric."""
        choice = self._choice(markets)
        response = choice.growth(moves)
        response *= choice.probabilities
        return response

    @cached_property
    def taste_slopes(self) -> Array:
        return self.demand.parameters.slopes(self.tastes, self.demand.agents.columns)

    @cached_property
    def slopes(self) -> Array:
        """(T, J, D) of the mean utilities that keep the shares matched, by the implicit function theorem."""
        demand = self.demand
        probabilities = self.probabilities
        weights = self.demand.agents.weights[:, :, None]
        place = demand.parameters.place
        weighted = self.taste_slopes * weights
        if self.nested is None:
            chosen = self.mean_attributes[:, :, place]
            parts = [probabilities @ (weighted * chosen) - demand.attributes[:, :, place] * (probabilities @ weighted)]
        else:
            parts = [np.zeros((*probabilities.shape[:2], 0))]
            for entry, term in enumerate(place):
                moves = demand.attributes[:, :, term, None] * self.taste_slopes[:, None, :, entry]
                parts.append(-self._response(moves) @ weights)
        parts += [-self._response(moves) @ weights for moves in self.other_moves]
        if demand.parameters.with_size:
            parts.append(self.prediction.counts * demand.log_share_slopes(self.parameters))
        return self.prediction.blocks.solve_each(np.dstack(parts))

    @cached_property
    def mean_attributes(self) -> Array:
        """(T, A, V) of what each agent chooses."""
        return transposed(self.probabilities) @ self.demand.attributes

    def prepare(self) -> None:
        """Before threads read them, so that each is computed once."""
        _ = self.slopes, self.taste_slopes, self.other_moves

    def chain(self, by_probability: Array, markets: Array | slice) -> Array:
        """(D,) the gradient of a weighted sum over agents, from each one's (markets, J, A) derivatives."""
        demand = self.demand
        specification = self.demand.parameters
        by_utility = self._response(by_probability, markets)
        weights = demand.agents.weights[markets, :, None]
        by_taste = (transposed(by_utility) @ demand.attributes[markets]) * weights
        gradient = np.einsum("tj,tjd->d", (by_utility @ weights)[:, :, 0], self.slopes[markets])
        gradient[: specification.n_entries] += np.einsum(
            "tad,tad->d", by_taste[:, :, specification.place], self.taste_slopes[markets]
        )
        for position, moves in enumerate(self.other_moves, specification.n_entries):
            gradient[position] += ((by_utility * moves[markets]) @ weights).sum()
        return gradient
