"""Which fits have a price, when their models differ."""

from collections.abc import Mapping

from hetero.errors import listing, setting
from hetero.files.column_names import folded
from hetero.markets.habit.loyalty import LONG_RUN, SHORT_RUN, is_long_run
from hetero.model.model import habit_columns
from hetero.results.fit import Fit


def models_differ(fits: Mapping[str, Fit]) -> bool:
    models = [fit.model for fit in fits.values()]
    return any(model != models[0] for model in models)


def priced_fits(fits: Mapping[str, Fit]) -> dict[str, Fit]:
    """If none has a price, all of them, so that whatever needs one says so."""
    return {label: fit for label, fit in fits.items() if fit.model.price is not None} or dict(fits)


def price_columns(fits: Mapping[str, Fit]) -> list[str]:
    """Each once, however it is spelt."""
    return list({folded(fit.model.price): fit.model.price for fit in fits.values() if fit.model.price}.values())


def predictor_caveats(labels: list[str]) -> list[str]:
    """About the methods that return no `Fit`, if there are any."""
    if not labels:
        return []
    verb = "give" if len(labels) > 1 else "gives"
    return [f"{', '.join(labels)} {verb} only predictions, and so no coefficients, elasticities or scenarios."]


def have_habit(fits: Mapping[str, Fit]) -> bool:
    return any(habit_columns(fit.model) for fit in fits.values())


def horizon_caveats(fits: Mapping[str, Fit], horizon: str) -> list[str]:
    """What the horizon means, if it matters to any of these fits."""
    if not have_habit(fits):
        return []
    if is_long_run(horizon):
        return [LONG_RUN]
    return [f"{SHORT_RUN} For habits that have settled, use {setting('horizon', 'long')}."]


def price_caveats(fits: Mapping[str, Fit]) -> list[str]:
    """What a reader must know of figures that set the `priced_fits` side by side."""
    priced = priced_fits(fits)
    columns = price_columns(fits)
    caveats = []
    if unpriced := [label for label in fits if label not in priced]:
        caveats.append(f"Elasticities and welfare leave out {', '.join(unpriced)}, whose model names no price.")
    if len(columns) > 1:
        caveats.append(
            f"The models name different price columns ({listing(columns)}). Each one's elasticities, taxes and "
            "amounts of money refer to its own."
        )
    return caveats
