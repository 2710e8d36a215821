"""Results as JSON values and array files. Reading makes only plain values, tables and `Record`s, and runs no code."""

import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetero import errors
from hetero.files.archive import decode_frame, encode_frame, tagged, untagged

_WARNINGS = {name: kind for name, kind in vars(errors).items() if isinstance(kind, type) and issubclass(kind, Warning)}


@dataclass(eq=False)
class Record:
    """Named values. A format's description says which kinds there are, and what each holds."""

    kind: str
    fields: dict[str, Any]


class Packer:
    """Records, arrays and tables are listed once, however often they are referred to, and after all that they hold."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.files: dict[str, bytes] = {}
        self._seen: dict[int, tuple[int, object]] = {}

    def _file(self, suffix: str, content: bytes) -> str:
        name = f"{len(self.files)}.{suffix}"
        self.files[name] = content
        return name

    def pack(self, value: Any) -> Any:
        if isinstance(value, Record | np.ndarray | pd.DataFrame | pd.Index):
            if id(value) not in self._seen:
                self.objects.append(self._described(value))
                self._seen[id(value)] = len(self.objects) - 1, value
            return {"object": self._seen[id(value)][0]}
        if isinstance(value, Warning):
            return {
                "warning": next(kind.__name__ for kind in type(value).__mro__ if kind in _WARNINGS.values()),
                "text": str(value),
            }
        if isinstance(value, Mapping | pd.Series):
            return {"mapping": [[self.pack(key), self.pack(entry)] for key, entry in value.items()]}
        if isinstance(value, set | frozenset):
            return {"set": [self.pack(member) for member in sorted(value, key=str)]}
        if isinstance(value, list | range | tuple):
            return {"items" if isinstance(value, tuple) else "list": [self.pack(element) for element in value]}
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
        return {"class": value.kind, "fields": {name: self.pack(field) for name, field in value.fields.items()}}


def unpack(
    value: Any,
    described: list[dict[str, Any]],
    read: Callable[[str], bytes],
    record: Callable[[str, dict[str, Any]], Any],
) -> Any:
    """`record` makes each record from its kind and fields."""
    objects: list[Any] = []

    def made(packed: Any) -> Any:
        match packed:
            case {"object": int(number)}:
                return objects[number]
            case {"class": name, "fields": stated}:
                return record(name, {key: made(field) for key, field in stated.items()})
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
                return {made(key): made(entry) for key, entry in pairs}
            case {"set": items}:
                return frozenset(map(made, items))
            case {"items": items}:
                return tuple(map(made, items))
            case {"list": items}:
                return list(map(made, items))
        return untagged(packed)

    for description in described:
        objects.append(made(description))
    return made(value)
