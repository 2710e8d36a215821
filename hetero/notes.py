"""The remarks that a fit makes about itself."""

from typing import Self


class Note(str):
    """A sentence in `Fit.notes`, with where it is worth showing.

    A `routine` one is true of every fit of its method, or reports a search that went well: only a verbose summary has
    it. A `minor` one restates the model, or advises on a single fit: a comparison leaves it to the report.
    """

    routine: bool
    minor: bool

    def __new__(cls, text: str, *, routine: bool = False, minor: bool = False) -> Self:
        note = super().__new__(cls, text)
        note.routine = routine
        note.minor = minor or routine
        return note

    @property
    def text(self) -> str:
        return str(self)


def as_note(text: str) -> Note:
    return text if isinstance(text, Note) else Note(text)
