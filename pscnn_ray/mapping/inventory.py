"""The candidates, the installations and their totals. They need neither the imagery nor a network."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from more_itertools import chunked

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.georeference import in_area_of_use
from pscnn_ray.imagery.grid import Grid
from pscnn_ray.imagery.source import Source
from pscnn_ray.mapping.decision import Decision
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.store.about import About
from pscnn_ray.store.layers import ROW_GROUP, Layer, in_crs
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.styles import in_one_colour
from pscnn_ray.store.tables import Row

ENDINGS = ("", "_in_pixels")
_SHARED = {"id": pa.string(), "source": pa.string(), "geometry": pa.binary(), "area_m2": pa.float64()}
_RANKS = {"confidence": pa.float64(), "score": pa.float64()}
INSTALLATIONS = pa.schema(_SHARED | {"capacity_kwp": pa.float64()} | _RANKS | {"verdict": pa.string()})
CANDIDATES = pa.schema(_SHARED | _RANKS | {"kept": pa.bool_(), "features": pa.list_(pa.float16())})


def write_tables(stored: Parts, about: About, decision: Decision, options: MapOptions) -> dict[str, Any]:
    """A table has one coordinate system, so among georeferenced files the others get their own."""
    apart = {source.path for source in about.sources if about.crs and not source.grid.crs}

    def write(ending: str, crs: str | None) -> dict[str, Any]:
        totals: dict[str, Any] = {}
        target = crs and (options.out_crs or crs)

        def batches(rows: Iterable[Row], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
            own = (row for row in rows if (row["source"] in apart) == bool(ending))
            return in_crs(
                (pa.RecordBatch.from_pylist(some, schema) for some in chunked(own, ROW_GROUP)),
                crs,
                target,
            )

        def counted(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            totals.update(installations=0, area_m2=0.0, capacity_kwp=0.0)
            for batch in batches:
                for key in totals:
                    totals[key] += len(batch) if key == "installations" else sum(batch[key].to_pylist())
                yield batch

        candidates = (
            row | {"features": row.get("features") and np.frombuffer(row["features"], np.float16)}
            for row in decision.candidates(stored)
        )
        Layer("candidates", CANDIDATES, target).write(
            f"{stored.out}/candidates{ending}.parquet", batches(candidates, CANDIDATES)
        )
        layer = Layer("installations", INSTALLATIONS, target, style=in_one_colour("#ffe600"))
        for suffix in options.suffixes:
            if crs or suffix != "geojson":  # Every reader would take its pixel positions for degrees.
                rows = (
                    row | {"capacity_kwp": row["area_m2"] * options.kwp_per_ground_m2}
                    for row in decision.installations(stored, "geometry")
                )
                layer.write(
                    f"{stored.out}/installations{ending}.{suffix}", counted(batches(rows, INSTALLATIONS))
                )
        return totals | ({} if ending else {"crs": target})

    return write(ENDINGS[0], about.crs) | ({"in_pixels": write(ENDINGS[1], None)} if apart else {})


def require_place_for(options: MapOptions, sources: Sequence[Source]) -> None:
    placed = next((source for source in sources if source.grid.crs), None)
    if placed is None and "geojson" in options.formats:
        raise InputError(
            f"{sources[0].path}: has no georeference, and GeoJSON holds only degrees (use --format gpkg)"
        )
    if placed is None and options.out_crs:
        raise InputError(f"{sources[0].path}: has no georeference (leave out --out-crs)")
    if placed and options.out_crs:
        ((x, y),) = placed.grid.to_crs(np.zeros((1, 2)), options.out_crs)
        if not in_area_of_use(Grid(0, 0, options.out_crs, (1, 0, x, 0, 1, y))):
            raise InputError(f"{placed.path}: lies far outside the area of --out-crs (choose another)")
