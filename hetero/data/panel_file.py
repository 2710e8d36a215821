"""A panel on disk."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hetero.arrays import starts_of
from hetero.data.tables import Records, Tables
from hetero.files.archive import decode_frame, encode_frame, tagged, untagged, write_archive

# The second had no units, states, guesses or mixed columns. The first also had no rankings or audit, and always ids.
FORMAT = 3


def write_tables(tables: Tables, path: Path, overwrite: bool) -> None:
    frames = {
        "products": tables.products,
        "markets": pd.DataFrame({"size": np.diff(tables.market_starts)}, tables.markets),
        "consumers": tables.consumers,
        "weights": pd.DataFrame({"weight": tables.weights}),
        "records": pd.DataFrame(
            {name: column for name, column in tables.records._asdict().items() if column is not None}
        ),
    }
    for name in ("sample_flow", "audit", "past"):
        if (frame := getattr(tables, name)) is not None:
            frames[name] = frame
    if tables.stages is not None:
        frames["markets"]["stage"] = tables.stages
    encoded = {name: encode_frame(frame) for name, frame in frames.items()}
    manifest = {"kind": "panel", "format": FORMAT, "outside": tagged(tables.outside), "notes": tables.notes}
    manifest |= {"doubts": tables.doubts, "unsold": tables.unsold, "shares_hold_choices": tables.shares_hold_choices}
    manifest |= {"has_consumer_ids": tables.has_consumer_ids, "has_product_ids": tables.has_product_ids}
    manifest |= {"guessed": tables.guessed, "mixed_columns": tables.mixed_columns}
    manifest["sources"] = [[*key, column] for key, column in tables.sources.items()]
    manifest["tables"] = {name: layout for name, (_, layout) in encoded.items()}
    files = {f"{name}.parquet": content for name, (content, _) in encoded.items()}
    write_archive(path, manifest, files, overwrite)


def read_tables(manifest: dict[str, Any], read: Callable[[str], bytes]) -> Tables:
    frames = {name: decode_frame(read(f"{name}.parquet"), layout) for name, layout in manifest["tables"].items()}
    return Tables(
        products=frames["products"],
        market_starts=starts_of(frames["markets"]["size"].to_numpy()),
        markets=frames["markets"].index,
        consumers=frames["consumers"],
        weights=frames["weights"]["weight"].to_numpy(copy=True),
        records=Records(**{str(name): column.to_numpy(copy=True) for name, column in frames["records"].items()}),
        outside=untagged(manifest["outside"]),
        notes=tuple(manifest["notes"]),
        doubts=tuple(manifest["doubts"]),
        unsold=manifest["unsold"],
        guessed=manifest.get("guessed", 0.0),
        mixed_columns=tuple(manifest.get("mixed_columns", ())),
        shares_hold_choices=manifest["shares_hold_choices"],
        sample_flow=frames.get("sample_flow"),
        audit=frames.get("audit"),
        past=frames.get("past"),
        stages=frames["markets"]["stage"].to_numpy(copy=True) if "stage" in frames["markets"] else None,
        has_consumer_ids=manifest["format"] == 1 or manifest["has_consumer_ids"],
        has_product_ids=manifest["format"] == 1 or manifest["has_product_ids"],
        sources={(attribute, product): column for attribute, product, column in manifest.get("sources", ())},
    )
