"""Maps and reviews of earlier formats are read here, in today's terms."""

import io
import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.raster import read_as_shown
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import area, grown, region_in
from pscnn_ray.store import tables
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.stages import Stages
from pscnn_ray.store.versions import read_versioned, read_with_version, write_versioned


def has_candidates(stored: Parts) -> bool:
    """Say whether a map can be corrected or get another cut. One of version 1 can't."""
    return bool(stored.paths("blocks"))


def require_candidates(stored: Parts) -> None:
    """Refuse a map of version 1."""
    if not has_candidates(stored):
        raise InputError(
            f"{stored.out}: was made before maps kept their candidates "
            "(map its imagery into a new --out)"
        )


def require_stages(folder: str, stages: Stages) -> None:
    """Refuse a folder that still has version 1's record."""
    if not stages:
        raise InputError(
            f"{folder}: was made before maps kept their candidates (to review it, map into a new "
            "--out; for all else, run the same `pscnn map` again, which upgrades it in seconds)"
        )


def thumbnails_not_stored(
    stored: Parts, sources: Iterable[Source], side: int
) -> Iterator[tuple[Source, Array]]:
    """Read thumbnails from the imagery, if that is there, as version 1 kept none."""
    for source in () if has_candidates(stored) else sources:
        window = source.grid.window
        with suppress(InputError), opened(source.path) as dataset:
            shrink = 1 + max(window.width, window.height) // side
            yield source, read_as_shown(dataset, source, window, shrink)[0]


def installations_without_an_edition(folder: str) -> list[Any]:
    """Read what a map's GeoPackages held when they were written, from its GeoParquet files."""
    import geopandas  # Slow to import, and the workers that read models have no use for it.

    paths = (f"{folder}/installations{end}.parquet" for end in ("", "_in_pixels"))
    return [geopandas.read_parquet(io.BytesIO(files.read(path))) for path in paths if files.exists(path)]


def _taught_by_version_2(folder: str) -> pa.Table | None:
    """Return each candidate's `id`, and whether that version `kept` it at its `min_score`."""
    path = f"{folder}/samples/taught.parquet"
    if files.exists(path):
        return tables.load(path)
    paths = list(
        filter(files.exists, (f"{folder}/candidates{end}.parquet" for end in ("", "_in_pixels")))
    )
    if not paths or not files.exists(f"{folder}/summary.json"):
        return None
    version, summary = read_with_version(f"{folder}/summary.json")
    if version != 2 or not any(summary.get("answers", {}).get(answer) for answer in ("yes", "no")):
        return None
    table = pa.concat_tables(
        tables.load(path, ["id", "kept"]).replace_schema_metadata() for path in paths
    )
    return table.append_column("min_score", pa.array(np.full(len(table), summary["min_score"])))


def estimate_without_squares(folder: str, imagery_km2: float) -> dict[str, Any]:
    """Return the `estimate` that version 2 saved, its `checks`, and what it `leaves_out`."""
    saved = _estimate_of_version_2(folder)
    if not saved or not math.isclose(saved["imagery_km2"], imagery_km2, rel_tol=1e-3):
        return {}
    return saved | {
        "leaves_out": ["arrays that the model missed", "outlines that are too wide or too tight"]
    }


def _estimate_of_version_2(folder: str) -> dict[str, Any]:
    if files.exists(path := f"{folder}/samples/estimate.json"):
        return read_versioned(path)
    if not files.exists(f"{folder}/summary.json"):
        return {}
    version, summary = read_with_version(f"{folder}/summary.json")
    if version != 2 or not summary.get("estimate"):
        return {}
    saved = {name: summary[name] for name in ("estimate", "imagery_km2")}
    return saved | {"checks": summary["answers"]["checks"]}


def keep_review(folder: str) -> None:
    """Copy what a review of version 2 decided to `samples/`, before the tables are replaced."""
    path = f"{folder}/samples/taught.parquet"
    if not files.exists(path) and (taught := _taught_by_version_2(folder)):
        tables.store(path, taught)
    path = f"{folder}/samples/estimate.json"
    if not files.exists(path) and (saved := _estimate_of_version_2(folder)):
        write_versioned(path, saved)


def kept_before_teaching(
    folder: str, candidates: Any, passes: Any, min_score: float
) -> tuple[Array, int]:
    """Mark the candidates that teaching starts from, and name the last format that they follow.

    `candidates` is their table, and `passes` says which pass the model's cuts. A map that was reviewed
    with version 2 goes on from what that kept, so that an upgrade changes no total.
    """
    taught = _taught_by_version_2(folder)
    if taught and taught["min_score"][0].as_py() == min_score:
        kept = taught.to_pandas().set_index("id")["kept"].reindex(candidates["id"])
        if len(taught) == len(kept) and kept.notna().all():
            return kept.to_numpy(bool), 2
    return (passes | candidates["score"].isna()).to_numpy(bool), 0  # Version 1 had no scores.


def probabilities_as_stored(stored: bytes, block: Tile) -> Array:
    """Return a block's probabilities, shaped (H, W), without the margin that version 2 stored."""
    (source, window), values = block, np.frombuffer(stored, np.uint8)
    with_margin = partial(grown, window, width=source.grid.width, height=source.grid.height)
    outer = with_margin(bisect_left(range(len(values)), len(values), key=lambda n: area(with_margin(n))))
    return values.reshape(outer.height, outer.width)[region_in(window, outer)]
