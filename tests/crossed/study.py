"""One small study, the ways of writing it down, and a fit's answers put back into the plain way's units and labels."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

import hetero

TERMS = ["Intercept", "price", "size", "tuna"]
SLOPE = "tuna:income"
MARKET = "w00"
MERGING = ["A", "B"]
OUTSIDE = "none"
SEGMENTS = ["poor", "rich"]
FIRM_OF = {"p0": "A", "p1": "B", "p2": "C", "p3": "A"}
SHELF = pd.DataFrame(
    {"price": [2.6, 3.0, 3.9], "size": [-0.5, 0.2, 1.0], "tuna": [0, 1, 0]},
    pd.Index(["p0", "p1", "p2"], name="product"),
)
_CONSUMERS, _MARKETS = 80, 16


@cache
def raw_tables():
    """Offers, choices and consumers. Choice sets are ragged, and consumers differ in weight and number of choices."""
    rng = np.random.default_rng(0)
    offered = [(f"w{t:02}", f"p{j}") for t in range(_MARKETS) for j in range(4) if (t % 4, j) != (3, 2)]
    offers = pd.DataFrame(offered, columns=["market", "product"])
    offers["price"] = rng.uniform(2.5, 4.5, len(offers))
    offers["size"] = rng.normal(0, 0.7, len(offers))
    offers["tuna"] = offers["product"].isin(["p1", "p3"]).astype(int)
    offers["firm"] = offers["product"].map(FIRM_OF)

    people = pd.DataFrame({"consumer": [f"h{i:02}" for i in range(_CONSUMERS)]})
    people["income"] = rng.choice([2.0, 5.0, 9.0], _CONSUMERS)
    people["weight"] = rng.uniform(0.5, 2, _CONSUMERS)
    people["segment"] = np.where(people["income"] > 5, "rich", "poor")

    tastes = rng.normal([3.8, 0.3, 0.6, -0.5], [0.7, 0.25, 0.8, 0.6], (_CONSUMERS, 4))
    tastes[:, 1] = -np.exp(tastes[:, 1])
    tastes[:, 3] += 0.15 * people["income"]
    # The same in every market, so that a long table's whole panel is also each market's customers.
    occasions = rng.integers(1, 3, _CONSUMERS)
    records = []
    for market, offer in offers.groupby("market"):
        utilities = tastes @ offer.assign(Intercept=1)[TERMS].to_numpy().T
        odds = np.exp(np.pad(utilities, ((0, 0), (0, 1))))
        counts = rng.multinomial(occasions, odds / odds.sum(axis=1, keepdims=True))
        labels = [*offer["product"], OUTSIDE]
        for i, j in zip(*counts.nonzero(), strict=True):
            records.append((people["consumer"][i], market, labels[j], counts[i, j]))
    return offers, pd.DataFrame(records, columns=["consumer", "market", "product", "count"]), people


@cache
def _other_ids():
    """They sort differently, as text and as numbers, and some text looks like a number or a truth value."""
    offers, _, people = raw_tables()
    consumers = np.random.default_rng(1).permutation(_CONSUMERS).tolist()
    ids = dict(zip(people["consumer"], consumers, strict=True))
    ids |= dict(zip(offers["market"].unique(), range(_MARKETS, 0, -1), strict=True))
    ids |= {"p0": "9", "p1": "10", "p2": "02", "p3": "1.50", OUTSIDE: "0"}
    return ids | {"A": 30, "B": 4, "C": 1, "poor": "True", "rich": "False"}


@dataclass(frozen=True)
class Writing:
    """A way to write the study down. The defaults are the plain way."""

    price_unit: float = 1
    size_unit: float = 1
    income_unit: float = 1
    weight_unit: float = 1
    shuffled: bool = False
    other_ids: bool = False
    reversed_formula: bool = False
    negated_price: bool = False
    tuna_levels: tuple | None = None  # C(tuna) with these two levels stands for the dummy
    long: bool = False
    income_in_utility: bool = False

    def label(self, plain):
        return _other_ids()[plain] if self.other_ids else plain

    def in_formula(self, term):
        if term == "Intercept":
            return "1"
        if term == "price" and self.negated_price:
            return "I(-price)"
        if term == "tuna" and self.tuna_levels:
            return "C(tuna)"
        return term

    def in_results(self, term):
        if term == SLOPE:
            return f"{self.in_results('tuna')}:income"
        if term == "tuna" and self.tuna_levels:
            return f"C(tuna)[{self.tuna_levels[1]}]"
        return term if term == "Intercept" else self.in_formula(term)

    def unit(self, term):
        """What a coefficient is multiplied by to give the plain one."""
        sign = -1 if self.negated_price else 1
        return {"price": sign * self.price_unit, "size": self.size_unit, SLOPE: self.income_unit}.get(term, 1)

    def formula(self, terms):
        written = [self.in_formula(term) for term in terms]
        return " + ".join(written[::-1] if self.reversed_formula else written)

    def lognormal_price(self):
        return {self.in_results("price"): "lognormal" if self.negated_price else "-lognormal"}

    def model(self, random, highest_price_taste=None, instruments=None):
        bounds = None
        if highest_price_taste is not None:
            bound = highest_price_taste / self.unit("price")
            bounds = {self.in_results("price"): (bound, None) if self.negated_price else (None, bound)}
        utility, demographics = self.formula(TERMS), {self.in_formula("tuna"): "income"}
        if self.income_in_utility:
            utility, demographics = f"{utility} + {SLOPE}", None
        return hetero.Model(
            utility,
            random=self.formula(random),
            price="price",
            demographics=demographics,
            bounds=bounds,
            instruments=instruments,
        )

    def table(self, plain):
        table = plain.copy()
        units = {"price": self.price_unit, "size": self.size_unit, "income": self.income_unit}
        for column, unit in (units | {"weight": self.weight_unit}).items():
            if column in table:
                table[column] *= unit
        for column in ("consumer", "market", "product", "firm", "segment"):
            if column in table:
                table[column] = table[column].map(self.label)
        if self.tuna_levels and "tuna" in table:
            table["tuna"] = [self.tuna_levels[dummy] for dummy in table["tuna"]]
        if self.shuffled:
            table = table.sample(frac=1, random_state=2)
        return table

    def panel(self):
        offers, choices, people = raw_tables()
        if self.long:
            return self._long_panel(offers, choices, people)
        offers = self.table(offers)
        offers["same_price"] = offers["price"]
        offers["squared_price"] = offers["price"] ** 2
        offers["mean_price"] = offers.groupby("market")["price"].transform("mean")
        return hetero.Panel.from_markets(offers, self.table(choices), self.table(people), outside=self.label(OUTSIDE))

    def _long_panel(self, offers, choices, people):
        if self.income_in_utility:  # demographics are centred, and a term of utility is not
            people = people.assign(income=people["income"] - np.average(people["income"], weights=people["weight"]))
        single = choices.loc[choices.index.repeat(choices["count"])].rename(columns={"product": "bought"})
        single["occasion"] = np.arange(len(single))
        rows = single.merge(offers, on="market").merge(people, on="consumer")
        rows["chosen"] = (rows["product"] == rows["bought"]).astype(int)
        rows = self.table(rows.drop(columns=["market", "bought", "count"]))
        keys = {"consumer": "consumer", "occasion": "occasion", "product": "product", "choice": "chosen"}
        return hetero.Panel.from_long(rows, **keys, weight="weight", outside=True)

    def market(self):
        # A long table's first occasion is one of that market's.
        return 0 if self.long else self.label(MARKET)


def _figures(values, errors, names, unit=1):
    values, errors = np.ravel(np.asarray(values) * unit), np.ravel(np.asarray(errors) * np.abs(unit))
    return pd.DataFrame({"value": values, "error": errors}, names)


def _without_errors(values, names, unit=1):
    return _figures(values, np.full(np.shape(values), np.nan), names, unit)


def pairs(first, second):
    return [f"{one}, {other}" for one in first for other in second]


def coefficients(fit, writing):
    terms = [*TERMS, SLOPE]
    table = fit.coefficients.loc[[writing.in_results(term) for term in terms]]
    units = np.array([writing.unit(term) for term in terms])
    means = _figures(table["estimate"], table["std_error"], pairs(["mean"], terms), units)
    spreads = _figures(table["spread"], table["spread_std_error"], pairs(["spread"], terms), np.abs(units))
    return pd.concat([means, spreads.iloc[:-1]])


def shares(fit, writing):
    table = fit.shares(writing.table(SHELF.reset_index()), by="segment", intervals=True)
    segments = ["all", *(f"segment {writing.label(segment)}" for segment in SEGMENTS)]
    products = [writing.label(product) for product in SHELF.index]
    products += [label for label in table.index.unique("product") if label not in products]
    table = table.loc[[(segment, product) for segment in segments for product in products]]
    return _figures(table["share"], table["std_error"], pairs(["all", *SEGMENTS], [*SHELF.index, OUTSIDE]))


def panel_elasticities(fit, writing):
    parts = []
    for group, labels in {"product": list(FIRM_OF), "firm": ["A", "B", "C"]}.items():
        table = fit.elasticities(group=group, intervals=True)
        table = table.loc[[(writing.label(row), writing.label(column)) for row in labels for column in labels]]
        parts.append(_figures(table["estimate"], table["std_error"], pairs(labels, labels)))
    return pd.concat(parts)


def payments(fit, writing):
    terms = ["Intercept", "size", "tuna"]
    names = [writing.in_results(term) for term in terms]
    units = np.array([writing.unit(term) for term in terms]) / writing.price_unit
    consumers = list(raw_tables()[2]["consumer"])
    ratio = fit.willingness_to_pay("ratio").loc[names]
    distribution = fit.willingness_to_pay("distribution").loc[names].T
    by_consumer = fit.willingness_to_pay("consumers").loc[[writing.label(consumer) for consumer in consumers], names]
    return {
        "wtp ratio": _figures(ratio["estimate"], ratio["std_error"], terms, units),
        "wtp distribution": _without_errors(distribution, pairs(distribution.index, terms), units),
        "wtp by consumer": _without_errors(by_consumer, pairs(consumers, terms), units),
    }


def market_answers(fit, writing):
    plain, money = list(FIRM_OF), 1 / writing.price_unit
    products = [writing.label(product) for product in plain]
    market = fit.market(writing.market())
    merger = market.merge([writing.label(firm) for firm in MERGING], name="merged")
    table = merger.table(by="segment")
    rows = {
        "surplus": "consumer surplus",
        **{f"surplus of {segment}": f"consumer surplus: segment {writing.label(segment)}" for segment in SEGMENTS},
        "profit": "profit",
        "merged profit": "profit: merged",
        "rival's profit": f"profit: {writing.label('C')}",
        "welfare": "total welfare",
        "basket": "price of the earlier basket",
        "purchases": "purchases",
    }
    table = table.loc[list(rows.values())]
    units = np.array([1 if row == "purchases" else money for row in rows])
    return {
        "market elasticities": _without_errors(market.elasticities().loc[products, products], pairs(plain, plain)),
        "surplus": _without_errors([market.surplus()], ["surplus"], money),
        "merger's price rises": _without_errors(
            merger.prices.loc[products] - market.prices.loc[products], plain, money
        ),
        "merger's table before": _without_errors(table["before"], list(rows), units),
        "merger's changes": _figures(table["change"], table["change_std_error"], list(rows), units),
        "merger's percentages": _figures(table["percent"], table["percent_std_error"], list(rows)),
    }


def answers(fit, writing):
    """By answer and figure: the `value`, and its standard `error` where the package gives one."""
    found = {
        "coefficients": coefficients(fit, writing),
        "shares": shares(fit, writing),
        "panel elasticities": panel_elasticities(fit, writing),
        **payments(fit, writing),
        **market_answers(fit, writing),
    }
    return pd.concat(found, names=["answer", "figure"])
