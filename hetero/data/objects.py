"""Results as JSON values and array files. Only the classes that were registered here can be made from a file.

A class is stored under its registered name, field by field. So renaming or removing a field changes the stored format,
and a new field needs a default.
"""

import io
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetero import errors
from hetero.files.archive import decode_frame, encode_frame, tagged, untagged

_CLASSES: dict[str, type] = {}
_WARNINGS = {name: own for name, own in vars(errors).items() if isinstance(own, type) and issubclass(own, Warning)}


def register(classes: Mapping[str, type]) -> None:
    """Dataclasses and named tuples, by the name under which they are stored."""
    _CLASSES.update(classes)


def is_registered(value: object) -> bool:
    return type(value) in _CLASSES.values()


class Packer:
    """Objects are listed once, however often they are referred to, and after all that they hold."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.files: dict[str, bytes] = {}
        self._seen: dict[int, tuple[int, object]] = {}

    def _file(self, suffix: str, content: bytes) -> str:
        name = f"{len(self.files)}.{suffix}"
        self.files[name] = content
        return name

    def pack(self, value: Any) -> Any:
        if is_registered(value) or isinstance(value, np.ndarray | pd.DataFrame | pd.Index):
            if id(value) not in self._seen:
                self.objects.append(self._described(value))
                self._seen[id(value)] = len(self.objects) - 1, value
            return {"object": self._seen[id(value)][0]}
        if isinstance(value, Warning):
            return {
                "warning": next(own.__name__ for own in type(value).__mro__ if own in _WARNINGS.values()),
                "text": str(value),
            }
        if isinstance(value, Mapping | pd.Series):
            return {"mapping": [[self.pack(key), self.pack(item)] for key, item in value.items()]}
        if isinstance(value, set | frozenset):
            return {"set": [self.pack(item) for item in sorted(value, key=str)]}
        if isinstance(value, list | range | tuple):
            return {"items" if isinstance(value, tuple) else "list": [self.pack(item) for item in value]}
        return tagged(value)

    def _described(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray):
            if value.dtype == object:
                return {"labels": self.pack(value.tolist())}
            buffer = io.BytesIO()
            np.save(
                buffer,
                value[(*(slice(1 if stride == 0 else None) for stride in value.strides), ...)],
                allow_pickle=False,
            )
            return {"array": self._file("npy", buffer.getvalue()), "shape": value.shape}
        if isinstance(value, pd.DataFrame | pd.Index):
            content, layout = encode_frame(value if isinstance(value, pd.DataFrame) else pd.DataFrame(index=value))
            return {
                "frame" if isinstance(value, pd.DataFrame) else "index": self._file("parquet", content),
                "layout": layout,
            }
        names = [own.name for own in fields(value)] if is_dataclass(value) else value._fields
        stored = next(name for name, own in _CLASSES.items() if own is type(value))
        return {"class": stored, "fields": {name: self.pack(getattr(value, name)) for name in names}}


def unpack(value: Any, described: list[dict[str, Any]], read: Callable[[str], bytes]) -> Any:
    objects: list[Any] = []

    def made(own: Any) -> Any:
        match own:
            case {"object": int(number)}:
                return objects[number]
            case {"class": name, "fields": stated}:
                return _CLASSES[name](**{key: made(item) for key, item in stated.items()})
            case {"array": name, "shape": shape}:
                array = np.load(io.BytesIO(read(name)), allow_pickle=False)
                return array if list(array.shape) == shape else np.broadcast_to(array, shape)
            case {"frame": name, "layout": layout}:
                return decode_frame(read(name), layout)
            case {"index": name, "layout": layout}:
                return decode_frame(read(name), layout).index
            case {"labels": labels}:
                return np.array(made(labels), dtype=object)
            case {"warning": name, "text": text}:
                return _WARNINGS[name](text)
            case {"mapping": pairs}:
                return {made(key): made(item) for key, item in pairs}
            case {"set": items}:
                return frozenset(map(made, items))
            case {"items": items}:
                return tuple(map(made, items))
            case {"list": items}:
                return list(map(made, items))
        return untagged(own)

    for own in described:
        objects.append(made(own))
    return made(value)
