"""A small simulated conjoint study, with two classes of tastes and labels as awkward as real ones."""

from functools import cache

import numpy as np
import pandas as pd

import hetero

LONG = "Belgium (single origin, from Venezuelan Criollo beans)"
MARKUP = "</script><img src=x onerror=alert(1)> $x$"
BRANDS = ["Acme", "Best & Co", MARKUP]
ORIGINS = [LONG, "USA"]
UTILITY = "1 + brand + origin + price"
MODEL = hetero.Model(UTILITY, UTILITY, price="price")
IDS = {"consumer": "id", "occasion": "task", "product": "alt"}
SHELF = pd.DataFrame(
    {"brand": BRANDS, "origin": [LONG, "USA", "USA"], "price": [2.0, 1.5, 3.0]}, pd.Index(["ours", "theirs", MARKUP])
)
# Intercept, the two other brands, USA and price.
CLASSES = np.array([[2.5, 1.0, -1.0, 0.5, -1.2], [4.0, -1.5, 0.5, -0.5, -2.0]])


def tasks(seed=0, people=150, each=8):
    rng = np.random.default_rng(seed)
    person, task, alt = np.indices((people, each, 3)).reshape(3, -1)
    frame = pd.DataFrame({"id": [f"person-{number}" for number in person], "task": task, "alt": alt + 1})
    frame = frame.assign(
        brand=rng.choice(BRANDS, len(frame)),
        origin=rng.choice(ORIGINS, len(frame)),
        price=rng.choice([1.0, 1.5, 2.0, 3.0, 4.0], len(frame)),
        region=np.where(person % 3 == 0, "north", "south"),
        income=rng.normal(5, 1, people).round(1)[person],
    )
    is_second = rng.random(people) < np.where(np.arange(people) % 3 == 0, 0.8, 0.2)
    dummies = [frame["brand"] == BRANDS[1], frame["brand"] == BRANDS[2], frame["origin"] == "USA"]
    values = np.column_stack([np.ones(len(frame)), *dummies, frame["price"]])
    utility = (values * CLASSES[1 * is_second][person]).sum(axis=1).reshape(-1, 3)
    felt = np.pad(utility, ((0, 0), (0, 1))) + rng.gumbel(size=(len(utility), 4))
    return frame.assign(chosen=np.eye(4, dtype=int)[felt.argmax(axis=1), :3].ravel())


def panel_of(frame, **options):
    return hetero.Panel.from_long(frame, **IDS, choice="chosen", **{"outside": True} | options)


@cache
def classes():
    return hetero.HeckmanSinger(types=2, starts=2).fit(MODEL, panel_of(tasks()))
