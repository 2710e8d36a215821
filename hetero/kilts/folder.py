"""Where each file of a panel year lies, in either layout."""

import os
import re
from pathlib import Path

from hetero.errors import DataError, listing

FIRST_NEW_YEAR = 2021
_OLD_NAMES = {"panelists": "panelists", "trips": "trips", "purchases": "purchases", "flavours": "products_extra"}
_NEW_NAMES = {
    "panelists": "panelist",
    "trips": "trip",
    "purchases": "purchase",
    "products": "productdesc",
    "flavours": "productattributes",
}
# These repeat the regular names: corrections, and the store data's own master files.
_OTHER_FOLDERS = re.compile(r"revised_panelist_files|openissues.*|rms|master_files_2006.*", re.IGNORECASE)


class Folder:
    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise DataError(f"{root} is not a folder. Give the one into which the Kilts archives were unpacked.")
        self._root, self._files, self.has_errata = root, [], False
        for parent, folders, names in os.walk(root.resolve(), followlinks=True):
            self.has_errata |= any(name.lower() == "revised_panelist_files" for name in folders)
            folders[:] = sorted(name for name in folders if not _OTHER_FOLDERS.fullmatch(name))
            self._files += [Path(parent, name) for name in sorted(names) if name.lower().endswith(".tsv")]
        self.years = [year for year in range(2004, 2100) if self._matches("purchases", year)]
        if not self.years:
            raise DataError(
                f"{root} holds no purchases_YYYY.tsv, and no YYYY/Annual_Files/purchase.tsv. Unpack the .tgz archives "
                "into it first."
            )

    def _name(self, kind: str, year: int) -> str:
        if year >= FIRST_NEW_YEAR:
            return f"{_NEW_NAMES[kind]}.tsv"
        return "products.tsv" if kind == "products" else f"{_OLD_NAMES[kind]}_{year}.tsv"

    def _matches(self, kind: str, year: int) -> list[Path]:
        name = self._name(kind, year)
        found = [
            path
            for path in self._files
            if path.name.lower() == name and (year < FIRST_NEW_YEAR or str(year) in path.parts[-3:])
        ]
        return [path for path in found if path.parent.name.lower() == "latest"] or found

    def has(self, kind: str, year: int) -> bool:
        return bool(self._matches(kind, year))

    def file(self, kind: str, year: int) -> Path:
        found, name = self._matches(kind, year), self._name(kind, year)
        if len(found) > 1:
            raise DataError(
                f"There are several {name} for {year}: {listing(found)}. Give a folder that holds only one."
            )
        if not found:
            archive = "Master_Files2004-2020.tgz" if name == "products.tsv" else f"Consumer_Panel_Data_{year}.tgz"
            raise DataError(f"{self._root} has no {name} for {year}. Unpack {archive} into it.")
        return found[0]
