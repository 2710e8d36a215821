"""Modules and areas, by code or by name."""

import difflib
from collections.abc import Mapping

from hetero.errors import DataError
from hetero.files.columns import as_text

_MOST_OFFERED = 6


def look_up(kind: str, wanted: object, names: Mapping[int, str]) -> int:
    """The code that `wanted` is, or whose name it is apart from case. Otherwise the error lists near matches."""
    text = " ".join(as_text(wanted).upper().split())
    spelt = {code: " ".join(name.upper().split()) for code, name in names.items()}
    found = [code for code, name in spelt.items() if name == text or (text.isdecimal() and code == int(text))]
    if len(found) == 1:
        return found[0]

    def nearness(code: int) -> tuple[float, float]:
        candidate = str(code) if text.isdecimal() else spelt[code]
        return sum(word in candidate for word in text.split()), difflib.SequenceMatcher(None, text, candidate).ratio()

    near = found or sorted(names, key=nearness, reverse=True)[:_MOST_OFFERED]
    offered = ", ".join(f"{code} ({names[code]})" if names[code] else str(code) for code in near)
    raise DataError(f"There is no single {kind} '{wanted}'. Near matches: {offered}.")
