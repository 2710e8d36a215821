"""Which columns of a wide table hold which attribute of which product."""

import difflib
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from hetero.files.column_names import folded

SEPARATORS = (".", "_", " ", "-", ":")
_STEMS = ("alt", "alternative", "opt", "option", "choice", "concept", "product", "profile")  # as in alt1_price
_MISSPELT = 0.8  # similarity of two attributes' names
_MOST_SHOWN = 12


class Owner(NamedTuple):
    """What a column holds: one attribute of one product."""

    attribute: str
    product: str


Owners = dict[str, Owner]  # by column


class Style(NamedTuple):
    """How a column's name joins an attribute and a product."""

    sep: str
    product_first: bool
    stem: str = ""  # that columns put before a product's number
    cut: int = 0  # letters that they leave out of its name, as price1 does of choice1
    close: str = ""  # after the product, as in cost[car]

    def affix(self, product: str) -> str:
        spelt = self.stem + product[self.cut :]
        return spelt + self.sep if self.product_first else self.sep + spelt + self.close

    def name(self, attribute: str, product: str) -> str:
        return self.affix(product) + attribute if self.product_first else attribute + self.affix(product)

    def attribute(self, name: str, product: str) -> str | None:
        """Letter case and the form of accents do not count."""
        affix = _plain(self.affix(product))
        for size in range(len(affix), len(name)):
            part, rest = (name[:size], name[size:]) if self.product_first else (name[-size:], name[:-size])
            if size > 2 * len(affix):
                break
            # Without a separator, 12x is not the attribute 2x of product 1.
            if _plain(part) == affix and not (self.product_first and not self.sep and rest[0].isdecimal()):
                return rest
        return None

    def owners(self, names: list[str], products: list[str]) -> Owners:
        """Either part may contain the separator, so the longest product wins, and then the one spelt the same."""
        found = {}
        for name in names:
            fitting = {product: attribute for product in products if (attribute := self.attribute(name, product))}
            if fitting:
                _, _, product = max((len(candidate), self.affix(candidate) in name, candidate) for candidate in fitting)
                found[name] = Owner(fitting[product], product)
        return found


def _plain(text: str) -> str:
    return str(folded(f"|{text}|"))[1:-1]


class Reading(NamedTuple):
    """How a wide table's column names were understood."""

    style: Style
    columns: Owners
    inferred: tuple[str, ...] = ()  # products that only column names show
    repeats: tuple[str, ...] = ()  # columns that repeat an attribute of the chosen product

    @property
    def attributes(self) -> dict[str, dict[str, str]]:
        """Each one's columns, by product."""
        found: dict[str, dict[str, str]] = {}
        for name, (attribute, product) in self.columns.items():
            found.setdefault(attribute, {})[product] = name
        return found

    @property
    def spent(self) -> list[str]:
        """The others keep their own names too, since `own_car` may as well describe the person."""
        shared = {attribute for attribute, owners in self.attributes.items() if len(owners) > 1}
        is_sure = bool(self.style.sep)
        kept = [
            name
            for name, owner in self.columns.items()
            if name in self.attributes or (is_sure and owner.attribute in shared)
        ]
        return kept + list(self.repeats)

    def without(self, attribute: str) -> "Reading":
        return self._replace(
            columns={name: owner for name, owner in self.columns.items() if owner.attribute != attribute}
        )

    def columns_of(self, product: str, names: list[str]) -> Owners:
        return self.style.owners([name for name in names if name not in self.columns], [product])

    def strangers(self, names: list[str]) -> list[str]:
        """Further products that the other columns seem to name."""
        shared = sorted(
            (attribute for attribute, owners in self.attributes.items() if len(owners) > 1), key=len, reverse=True
        )
        return _products_in([name for name in names if name not in self.columns], shared, self.style)

    def description(self, products: list[str], available: str | None) -> str:
        start = f"Read as a wide table with the products {_shortened(products)}"
        if not self.columns:
            return f"{start}. No column is a product's attribute."
        parts = []
        for attribute, owners in self.attributes.items():
            lacking = "available" if attribute == available else "0"
            if len(owners) < len(products):
                parts.append(f"{attribute} ({', '.join(owners.values())}; otherwise {lacking})")
            else:
                parts.append(f"{attribute} ({next(iter(owners.values()))} and so on)")
        repeats = f" Left out, as repeating the chosen product's: {', '.join(self.repeats)}." if self.repeats else ""
        return f"{start}, and the attributes {_shortened(parts)}.{repeats}"

    def doubts(self) -> list[str]:
        """A misspelt column would leave its product with a zero."""
        attributes = self.attributes
        found = []
        for lone, owners in attributes.items():
            lacking = [attribute for attribute, others in attributes.items() if len(others) > len(owners) == 1]
            lacking = [attribute for attribute in lacking if not owners.keys() & attributes[attribute].keys()]
            for near in difflib.get_close_matches(lone, lacking, 1, _MISSPELT):
                ((product, name),) = owners.items()
                found.append(
                    f"'{product}' has no column for '{near}', which so counts as 0, but it has '{name}'. If that is "
                    f"the same attribute, rename it '{self.style.name(near, product)}'."
                )
        return found


def _shortened(names: list[str]) -> str:
    shown = ", ".join(names[:_MOST_SHOWN])
    return f"{shown} and {len(names) - _MOST_SHOWN} more" if len(names) > _MOST_SHOWN else shown


def read_names(
    names: list[str], products: list[str], sep: str, spellings: tuple[str | None, ...], *, infer: bool
) -> Reading:
    """`spellings` are those of attributes that are asked for by name. `infer` adds products that nobody chose."""
    style = _best_style(names, products, sep)
    inferred = _unchosen_products(names, products, style) if infer else []
    products = products + inferred
    columns = style.owners(names, products)
    # Some tables put the product first for one attribute, and last for the others.
    others = style._replace(product_first=not style.product_first).owners(
        [name for name in names if name not in columns and style.sep], products
    )
    taken = {folded(owner.attribute) for owner in columns.values()}
    counts = Counter(folded(owner.attribute) for owner in others.values())
    for name, (attribute, product) in others.items():
        is_named = folded(attribute) in map(folded, spellings)
        if folded(attribute) not in taken and (counts[folded(attribute)] > 1 or is_named):
            columns[name] = Owner(attribute, product)
    return Reading(style, _spelt_alike(columns, spellings), tuple(inferred))


def _best_style(names: list[str], products: list[str], sep: str) -> Style:
    """The stated separator, on either side. Others are tried only if it finds no attribute that products share."""

    def evidence(style: Style) -> int:
        counts = Counter(folded(attribute) for attribute, _ in style.owners(names, products).values())
        # Letters run together by chance, so an unstated way without a separator must fit every product.
        least = len(products) if style.sep != sep and not style.sep else min(len(products), 2)
        return sum(count for count in counts.values() if count >= least)

    stated = [Style(sep, product_first=False), Style(sep, product_first=True)]
    if evidence(best := max(stated, key=evidence)):
        return best
    if evidence(best := max(_other_styles(products, sep), key=evidence)):
        return best
    return max(stated, key=lambda style: len(style.owners(names, products)))


def _other_styles(products: list[str], sep: str) -> Iterator[Style]:
    cut = len(word := products[0].rstrip("0123456789"))
    is_numbered = all(product.startswith(word) and product[cut:].isdecimal() for product in products)
    yield from (Style(gap + left, False, close=right) for gap in (" ", "") for left, right in ("[]", "()"))
    for mark in (sep, *SEPARATORS, ""):
        spellings = [("", 0)]
        if is_numbered:
            spellings += [(stem + gap, cut) for stem in _STEMS for gap in dict.fromkeys(["", mark])] + [("", cut)]
        for stem, shortened in spellings:
            yield from (Style(mark, first, stem, shortened) for first in (False, True))


def _product_in(name: str, attribute: str, style: Style) -> str | None:
    """The product whose column for this attribute would have this name."""
    before, _, after = style._replace(cut=0).name(attribute, "\0").partition("\0")
    fits = name.startswith(before) and name.endswith(after) and len(name) > len(before + after)
    product = name[len(before) : len(name) - len(after)]
    return product if fits and (product.isdecimal() or (style.sep and not style.stem)) else None


def _products_in(names: list[str], attributes: list[str], style: Style) -> list[str]:
    found = (
        next(filter(None, (_product_in(name, attribute, style) for attribute in attributes)), None) for name in names
    )
    return list(dict.fromkeys(filter(None, found)))


def products_with(names: list[str], attribute: str, sep: str) -> list[str]:
    """Those that have a column for this attribute, in the style that finds the most."""
    styles = [Style(mark, first) for mark in (sep, *SEPARATORS, "") for first in (False, True)]
    styles += [Style(gap + left, False, close=right) for gap in (" ", "") for left, right in ("[]", "()")]
    return max((_products_in(names, [attribute], style) for style in styles), key=len)


def _unchosen_products(names: list[str], bought: list[str], style: Style) -> list[str]:
    """Further ones that have a column for an attribute which all the chosen ones with columns have."""
    having = [{attribute for name in names if (attribute := style.attribute(name, product))} for product in bought]
    attributes = sorted(set.intersection(*filter(None, having)) if any(having) else (), key=len, reverse=True)
    labels = [bought[0][: style.cut] + suffix for suffix in _products_in(names, attributes, style)]
    return [label for label in labels if folded(label) not in map(folded, bought)]


def _spelt_alike(columns: Owners, spellings: tuple[str | None, ...]) -> Owners:
    """Each attribute in one way, unless a product has it in two."""
    first = {folded(spelling): spelling for spelling in spellings if spelling is not None}
    merged = {
        name: Owner(first.setdefault(folded(attribute), attribute), product)
        for name, (attribute, product) in columns.items()
    }
    return merged if len(set(merged.values())) == len(merged) else columns


def unmatched_groups(names: list[str], count: int) -> list[str]:
    """Words that head or end several attributes' columns, as BUS and CAR do in BUS_fare, CAR_fare, BUS_time and so on.

    Of the two sides, this is the one with about `count` words.
    """
    best: list[str] = []
    for sep in SEPARATORS:
        joined = [name for name in names if sep in name.strip(sep)]
        word_first = [(word, attribute) for word, _, attribute in (name.partition(sep) for name in joined)]
        word_last = [(word, attribute) for attribute, _, word in (name.rpartition(sep) for name in joined)]
        for pairs in (word_first, word_last):
            shared = Counter(attribute for _, attribute in pairs)
            words = Counter(word for word, attribute in pairs if shared[attribute] > 1)
            is_grid = len(words) > 1 and max(words.values()) > 1
            if is_grid and (not best or abs(len(words) - count) < abs(len(best) - count)):
                best = list(words)
    return best
