"""Where each file of a panel year lies, in either layout."""

import os
import re
from pathlib import Path
from typing import Any

from hetero.errors import DataError, listing
from hetero.files.columns import as_list, as_text
from hetero.kilts.sources import ARCHIVE_NAME, Archive, Source

FIRST_NEW_YEAR = 2021
YEARS = range(2004, 2100)
_OLD_NAMES = {"panelists": "panelists", "trips": "trips", "purchases": "purchases", "flavours": "products_extra"}
_NEW_NAMES = {
    "panelists": "panelist",
    "trips": "trip",
    "purchases": "purchase",
    "products": "productdesc",
    "flavours": "productattributes",
}
# These repeat the regular names: corrections, and the store data's own master files.
_OTHER_FOLDERS = re.compile(r"(revised_panelist_files|openissues|master_files_2006).*|rms", re.IGNORECASE)
_STORE_DATA = re.compile(r"scanner|(?<![a-z])rms(?![a-z])|2006-20", re.IGNORECASE)
FLAVOUR_PATCH = "Latest_Flavor_2010.csv"


class Folder:
    """A context manager. Unpacked files come first, and an archive is opened only for what they lack."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._base = root.resolve()
        if root.is_dir():
            walk = sorted(os.walk(self._base, followlinks=True))
            paths = [Path(parent, name) for parent, _, names in walk for name in sorted(names)]
        elif root.is_file() and ARCHIVE_NAME.fullmatch(root.name):
            paths = [self._base]
            self._base = self._base.parent
        else:
            raise DataError(f"{root} is not a folder. Give the one that holds the Kilts archives, unpacked or not.")
        self._unpacked = [Source(path) for path in paths if path.suffix.lower() in (".tsv", ".csv")]
        archives = [path for path in paths if ARCHIVE_NAME.fullmatch(path.name)]
        self._archives = [Archive(path) for path in archives if not _STORE_DATA.search(path.name)]
        self._opened: set[Archive] = set()
        self._paths = paths

    def __enter__(self) -> "Folder":
        return self

    def __exit__(self, *_: object) -> None:
        for archive in self._archives:
            archive.close()

    def years(self, wanted: Any) -> tuple[list[int], list[str]]:
        """The years to read, and notes. Someone who has unpacked some years means those."""
        unpacked = [year for year in YEARS if self._among(self._unpacked, "purchases", year)]
        packed = {archive.year for archive in self._archives if archive.year is not None}
        if wanted is None and unpacked:
            left = sorted(packed - set(unpacked))
            note = f"The archives of {listing(left, 30)} are not read, unless years names them."
            return unpacked, [note] if left else []
        stated = [] if wanted is None else [as_text(year) for year in as_list(wanted)]
        known = packed | set(unpacked)
        if not stated or not set(stated) <= set(map(str, known)):
            known |= {year for year in YEARS if year not in known and self.has("purchases", year)}
        if not known:
            raise DataError(
                f"{self._root} holds no purchases_YYYY.tsv, no YYYY/Annual_Files/purchase.tsv, and no archive of them. "
                "Give the folder with Kilts' .tgz archives, unpacked or not."
            )
        if wanted is not None and not (stated and set(stated) <= set(map(str, known))):
            raise DataError(
                f"The folder has purchases for {listing(sorted(known), 30)}, not for {listing(stated, 30)}."
            )
        return sorted(set(map(int, stated)) or known), []

    @property
    def has_errata(self) -> bool:
        paths = [*self._paths, *(source.path for archive in self._opened for source in archive.files)]
        return any("revised_panelist_files" in str(path.relative_to(self._base)).lower() for path in paths)

    def _packed(self, year: int, is_master: bool = False) -> list[Source]:
        """The files of all archives that may hold one of this year."""
        archives = [
            archive
            for archive in self._archives
            if archive.year in (year, None) and (is_master or "master_files" not in archive.path.name.lower())
        ]
        self._opened.update(archives)
        return [source for archive in archives for source in archive.files]

    def _among(self, sources: list[Source], kind: str, year: int) -> list[Source]:
        name = _name(kind, year)
        found = [
            source
            for source in sources
            if source.path.name.lower() == name
            and (year < FIRST_NEW_YEAR or str(year) in source.path.parts[-3:])
            and not any(map(_OTHER_FOLDERS.fullmatch, source.path.relative_to(self._base).parts))
        ]
        return [source for source in found if source.path.parent.name.lower() == "latest"] or found

    def _matches(self, kind: str, year: int) -> list[Source]:
        unpacked = self._among(self._unpacked, kind, year)
        return unpacked or self._among(self._packed(year, kind == "products"), kind, year)

    def has(self, kind: str, year: int) -> bool:
        return bool(self._matches(kind, year))

    def file(self, kind: str, year: int) -> Source:
        found = self._matches(kind, year)
        name = _name(kind, year)
        if len(found) > 1:
            raise DataError(
                f"There are several {name} for {year}: {listing(map(str, found))}. Give a folder that holds only one."
            )
        if not found:
            archive = "Master_Files2004-2020.tgz" if name == "products.tsv" else f"Consumer_Panel_Data_{year}.tgz"
            raise DataError(f"{self._root} has no {name} for {year}. Give a folder that holds {archive} too.")
        return found[0]

    def flavour_patch(self) -> Source | None:
        """Holders find it among the open issues, or among the store data's documents."""

        def among(sources: list[Source]) -> Source | None:
            return next((source for source in sources if source.path.name.lower() == FLAVOUR_PATCH.lower()), None)

        return among(self._unpacked) or among(self._packed(2010, is_master=True))


def _name(kind: str, year: int) -> str:
    if year >= FIRST_NEW_YEAR:
        return f"{_NEW_NAMES[kind]}.tsv"
    return "products.tsv" if kind == "products" else f"{_OLD_NAMES[kind]}_{year}.tsv"
