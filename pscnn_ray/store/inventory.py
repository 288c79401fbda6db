"""The candidates and the installations: GeoParquet, and copies for other programs, as streams."""

import json
import warnings
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import shapely
from more_itertools import chunked

from pscnn_ray import files
from pscnn_ray.errors import PassingError
from pscnn_ray.imagery.grid import LON_LAT, reproject
from pscnn_ray.store import tables
from pscnn_ray.store.tables import Row

ROW_GROUP = 4096
_COLUMNS = tables.schema(
    id=pa.string(),
    source=pa.string(),
    geometry=pa.binary(),
    area_m2=pa.float64(),
    capacity_kwp=pa.float64(),
    confidence=pa.float64(),
    score=pa.float64(),
)


_CANDIDATES = pa.schema(
    [
        *(field for field in _COLUMNS if field.name != "capacity_kwp"),
        ("kept", pa.bool_()),
        ("features", pa.list_(pa.float16())),
    ],
    _COLUMNS.metadata,
)


def write_candidates(path: str, rows: Iterable[Row], crs: str | None) -> None:
    unpacked = (
        row | {"features": row["features"] and np.frombuffer(row["features"], np.float16)}
        for row in rows
    )
    with files.writing(path) as draft:
        _write_geoparquet(draft, unpacked, _CANDIDATES, crs)


def _write_geoparquet(path: str, rows: Iterable[Row], columns: pa.Schema, crs: str | None) -> None:
    column = {
        "encoding": "WKB",
        "geometry_types": ["MultiPolygon"],
        "crs": crs and pyproj.CRS(crs).to_json_dict(),
    }
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    schema = columns.with_metadata(columns.metadata | {b"geo": json.dumps(geo)})
    with pq.ParquetWriter(path, schema, use_dictionary=["source"]) as writer:
        for chunk in chunked(rows, ROW_GROUP):
            writer.write_table(pa.Table.from_pylist(chunk, schema))


def write_inventory(stem: str, rows: Iterable[Row], crs: str | None, formats: Iterable[str]) -> None:
    with files.writing(f"{stem}.parquet") as draft:
        _write_geoparquet(draft, rows, _COLUMNS, crs)
        for suffix in formats:
            if crs or suffix != "geojson":  # Every reader would take its pixel positions for degrees.
                try:
                    _copy(draft, f"{stem}.{suffix}", crs)
                except RuntimeError as error:  # GDAL's, as pyogrio raises them.
                    raise PassingError(
                        f"{stem}.{suffix}: can't be written: {error} (check the space on the disk)"
                    ) from None


def _copy(parquet: str, path: str, crs: str | None) -> None:
    import pyogrio  # It loads a second GDAL, which a plain map has no use for.

    geojson = path.endswith(".geojson")
    target = LON_LAT if geojson else crs  # GeoJSON allows no other.

    def placed(batch: pa.RecordBatch) -> pa.RecordBatch:
        shapes = shapely.from_wkb(batch["geometry"].to_pylist())
        moved = shapely.transform(shapes, lambda points: reproject(points, crs, target))
        columns = batch.to_pydict() | {"geometry": shapely.to_wkb(moved).tolist()}
        return pa.RecordBatch.from_pydict(columns, _COLUMNS)

    with (
        pq.ParquetFile(parquet) as table,
        files.writing(path) as draft,
        warnings.catch_warnings(action="ignore"),
    ):
        pyogrio.write_arrow(
            pa.RecordBatchReader.from_batches(_COLUMNS, map(placed, table.iter_batches(ROW_GROUP))),
            draft,
            layer="installations",
            driver="GeoJSON" if geojson else "GPKG",
            geometry_name="geometry",
            geometry_type="MultiPolygon",
            crs=target,
            # Older GDAL, as in long-term QGIS releases, warns about GeoPackage 1.4.
            dataset_options={} if geojson else {"VERSION": "1.2"},
            layer_options={"RFC7946": "YES", "COORDINATE_PRECISION": "8"} if geojson else {},
        )
