"""Optimal micro moments: the scores of single answers at a first estimate (Conlon and Gortmaker, section 6)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hetero.arrays import Array
from hetero.blp.agents import Integration, PaddedAgents, ProductRows, Profiles, require_memory
from hetero.blp.demand import AggregateDemand, Extras
from hetero.blp.kept_search import Fitted
from hetero.blp.moments.choices import choices_of, remaining_choices
from hetero.blp.moments.expressions import Expression, Scene
from hetero.blp.moments.surveys import Moment, Survey
from hetero.errors import DataError, ModelError
from hetero.files.columns import locate, numbers, positions_in, require_columns, where
from hetero.model.formula import parse

_STEP = 1e-5
_DRAWS = 256


class Scores:
    """Derivatives of the log probability of an answer, given the demographics, with the shares kept matched."""

    def __init__(self, fitted: Fitted, survey: Survey) -> None:
        if fitted.specification.pair_scales:
            raise ModelError("Scores are not offered for demographics that differ by product. Use micro.mean.")
        self._survey = survey
        self._at = fitted.parameters
        self.setting = fitted.setting
        shares = fitted.shares
        self._mean_utilities = shares.mean_utilities
        self._slopes = shares.slopes
        rule = fitted.integration
        first = Integration.first(self.setting.parameters.dimensions, 1)
        if rule.kind != "nodes":
            rule = first if first.kind == "nodes" else first._replace(number=_DRAWS)
        self._points = rule.points(1, self.setting.seed)
        self._last: tuple[Scene, Array] | None = None

    def of(self, traits: Array, markets: Array) -> Array:
        """(D, markets, P, J, J or 1) for the (markets, P, traits)."""
        setting = self.setting
        width = self.setting.rows.inside.shape[1]
        scene = Scene(setting.tables, setting.rows, markets, np.empty(0), False)
        remaining = remaining_choices(self._survey, scene)
        shape = (len(self._at), *traits.shape[:2], width, 1 if remaining is None else width)
        require_memory(np.prod(shape) / 3, "Survey fewer markets, or use fewer distinct agents.")
        scores = np.empty(shape)
        for place, market in enumerate(markets):
            agents = PaddedAgents(traits[[place]], np.ones((1, traits.shape[1])), *self._points)
            some = slice(*setting.tables.market_starts[market : market + 2])
            rows = ProductRows(np.array([0, some.stop - some.start]), width)
            extras = Extras(None if setting.nests is None else setting.nests[[market]], np.empty((0, 1, 1, 1)))
            demand = AggregateDemand(
                rows, setting.terms[some], setting.observed.shares[some], agents, setting.parameters, extras
            )
            for direction, step in enumerate(_STEP * np.eye(len(self._at))):
                chances = []
                for move in (step, -step):
                    shares = demand.at(self._at + move, self._mean_utilities[[market]] + self._slopes[[market]] @ move)
                    choices = choices_of(
                        shares, slice(None), traits.shape[1], None if remaining is None else remaining[[place]]
                    )
                    chances.append(np.maximum(choices.joint(agents.weights)[0], 1e-300))
                scores[direction, place] = np.log(chances[0] / chances[1]) / (2 * _STEP)
        return scores * setting.parameters.units[:, None, None, None, None]

    def on(self, scene: Scene) -> Array:
        fitted_on = self.setting.tables
        if not (
            np.array_equal(scene.tables.market_starts, fitted_on.market_starts)
            and scene.tables.markets.equals(fitted_on.markets)
            and np.array_equal(scene.tables.products["product"], fitted_on.products["product"])
        ):
            raise ModelError("These scores belong to other markets and products. Compute them from a fit to these.")
        if (
            self._last is None
            or self._last[0].tables is not scene.tables
            or not np.array_equal(self._last[0].members, scene.members)
        ):
            self._last = scene, self.of(self.setting.encoding.trait_values(scene.tables)[scene.members], scene.markets)
        return self._last[1]


@dataclass(frozen=True, eq=False)
class _Score:
    scores: Scores
    direction: int

    @property
    def columns(self) -> tuple[str, ...]:
        traits = self.scores.setting.encoding.traits
        return tuple(name for coded in traits for name in parse(coded.formula, "demographics").columns)

    def on(self, scene: Scene) -> Array:
        return self.scores.on(scene)[self.direction]


def score_moments(fitted: Fitted, survey: Survey, answers: pd.DataFrame, outside: object) -> list[Moment]:
    setting = fitted.setting
    has_second = bool(survey.second_choices)
    require_columns(answers, "answers", "market", "product", "second" if has_second else None)
    counts = numbers(answers["count"], nonnegative=True) if "count" in answers else np.ones(len(answers))
    if round(counts.sum()) != survey.observations:
        raise DataError(f"There are {counts.sum():g} answers, and the survey has observations={survey.observations}.")
    scene = setting.scene(survey.markets, has_second)
    slot = locate(answers["market"], setting.tables.markets[scene.markets], "survey's markets")
    market = scene.markets[slot]
    first = _places(answers["product"], market, scene, outside)
    second = _places(answers["second"], market, scene, outside) if has_second else np.zeros(len(first), dtype=np.int64)
    remaining = remaining_choices(survey, scene)
    if remaining is not None and (gone := remaining[slot, 0, first, second] == 0).any():
        raise DataError(f"The second choice in {where(answers['second'], gone)} left with the first. Correct it.")

    weight = Expression(survey.weight)
    respondents = replace(setting.tables, consumers=answers.drop(columns=[*setting.tables.products], errors="ignore"))
    keys = [pd.factorize(answers[name])[0] for name in weight.columns if name in respondents.consumers]
    alike = Profiles(slot, np.column_stack([slot, *keys]), counts, len(scene.markets))
    chances = weight.on(scene._replace(tables=respondents, members=alike.visit))
    places = (index * (size > 1) for index, size in zip((slot, alike.place, first, second), chances.shape, strict=True))
    if (unasked := ~(chances[tuple(places)] > 0)).any():
        raise DataError(
            f"The survey's weight '{survey.weight}' rules out the answer in {where(answers['market'], unasked)}. "
            "Remove it, or change the weight."
        )

    traits = setting.encoding.trait_values(replace(setting.tables, consumers=answers))
    profiles = Profiles(slot, traits, counts, len(scene.markets))
    scores = Scores(fitted, survey)
    observed = scores.of(traits[profiles.visit], scene.markets)[:, slot, profiles.place, first, second]
    return list(_as_moments(scores, survey, observed @ counts / counts.sum()).values())


def scores_as_moments(fitted: Fitted, survey: Survey) -> dict[str, Moment]:
    """By parameter, and with no observed values."""
    return _as_moments(Scores(fitted, survey), survey, np.zeros(len(fitted.parameters)))


def _as_moments(scores: Scores, survey: Survey, means: Array) -> dict[str, Moment]:
    parameters = scores.setting.parameters
    if not survey.second_choices and parameters.n_traits == 1:
        raise ModelError("First choices without demographics say no more than the shares. Add either to the survey.")
    return {
        name: Moment(f"score({name})", survey, float(means[direction]), [_Score(scores, direction)])
        for direction, name in enumerate(parameters.names)
        if parameters.informs_surveys[direction]
    }


def _places(choices: pd.Series, market: Array, scene: Scene, outside: object) -> Array:
    """Among the J rows of each answer's market."""
    products = scene.tables.products["product"].cat
    is_outside = (
        choices.isna().to_numpy() if outside is None else positions_in(pd.Index([outside]), pd.Index(choices)) == 0
    )
    hint = "If it means no purchase, give it as outside."
    product = locate(choices[~is_outside], products.categories, "products", hint)
    offered = pd.MultiIndex.from_arrays([scene.rows.market, products.codes])
    row = offered.get_indexer(pd.MultiIndex.from_arrays([market[~is_outside], product]))
    if (row < 0).any():
        raise DataError(f"The choice in {where(choices[~is_outside], row < 0)} is not on offer in its market.")
    places = np.zeros(len(choices), dtype=np.int64)
    places[~is_outside] = scene.rows.place[row]
    return places
