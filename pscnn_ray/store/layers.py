"""Tables with a geometry, as GeoParquet, GeoPackage, GeoJSON or CSV. All are written as streams."""

import csv
import json
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import shapely

from pscnn_ray import files
from pscnn_ray.errors import PassingError
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.store import tables

ROW_GROUP = 4096
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


class Layer(NamedTuple):
    name: str
    schema: pa.Schema
    """Its `geometry` is WKB."""
    crs: str | None
    kind: str = "MultiPolygon"
    style: str = ""
    """QML, which QGIS reads from a GeoPackage."""

    def write(self, path: str, batches: Iterable[pa.RecordBatch]) -> None:
        """In the format that the suffix names."""
        write = {"parquet": self._geoparquet, "csv": self._csv}.get(path.rpartition(".")[2], self._gdal)
        with files.writing(path) as draft:
            try:
                write(draft, batches)
            except RuntimeError as error:  # GDAL's, as pyogrio raises them.
                raise PassingError(
                    f"{path}: can't be written: {error} (check the space on the disk)"
                ) from None

    def _geoparquet(self, path: str, batches: Iterable[pa.RecordBatch]) -> None:
        column = {
            "encoding": "WKB",
            "geometry_types": [self.kind],
            "crs": self.crs and pyproj.CRS(self.crs).to_json_dict(),
        }
        geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
        schema = self.schema.with_metadata(tables.schema().metadata | {b"geo": json.dumps(geo)})
        with pq.ParquetWriter(path, schema, use_dictionary=["source"]) as writer:
            for batch in batches:
                writer.write_batch(batch)

    def _gdal(self, path: str, batches: Iterable[pa.RecordBatch]) -> None:
        import pyogrio  # It loads a second GDAL, which workers have no use for.

        geojson = path.endswith(".geojson")
        crs = LON_LAT if geojson else self.crs  # GeoJSON allows no other.
        with warnings.catch_warnings(action="ignore"):
            pyogrio.write_arrow(
                pa.RecordBatchReader.from_batches(self.schema, in_crs(batches, self.crs, crs)),
                path,
                layer=self.name,
                driver="GeoJSON" if geojson else "GPKG",
                geometry_name="geometry",
                geometry_type=self.kind,
                crs=crs,
                # Older GDAL, as in long-term QGIS releases, warns about GeoPackage 1.4.
                dataset_options={} if geojson else {"VERSION": "1.2"},
                layer_options={"RFC7946": "YES", "COORDINATE_PRECISION": "8"} if geojson else {},
            )
            if self.style and not geojson:
                style = {
                    **dict.fromkeys(
                        ("f_table_catalog", "f_table_schema", "styleSLD", "description"), ""
                    ),
                    "f_table_name": self.name,
                    "f_geometry_column": "geometry",
                    "styleName": self.name,
                    "styleQML": self.style,
                    "useAsDefault": True,
                }
                pyogrio.write_arrow(
                    pa.Table.from_pylist([style]), path, layer="layer_styles", driver="GPKG"
                )

    def _csv(self, path: str, batches: Iterable[pa.RecordBatch]) -> None:
        """A point stands for each geometry. Excel reads UTF-8 only after a byte order mark."""
        names = [name for name in self.schema.names if name != "geometry"]
        position = ("lon", "lat") if self.crs else ("column", "row")
        with open(path, "w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(map(_cell, [*names, *position]))
            for batch in batches:
                points = moved(
                    shapely.point_on_surface(shapely.from_wkb(batch["geometry"])), self.crs, LON_LAT
                )
                columns = [batch[name].to_pylist() for name in names]
                columns += shapely.bounds(points)[:, :2].T.round(7).tolist()
                writer.writerows(map(_cell, row) for row in zip(*columns, strict=True))


def _cell(value: object) -> object:
    """A spreadsheet would run text that looks like a formula."""
    if isinstance(value, float):
        return float(f"{value:.12g}") if value == value else None
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value


def in_crs(
    batches: Iterable[pa.RecordBatch], source: str | None, target: str | None
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        if source != target:
            shapes = moved(shapely.from_wkb(batch["geometry"]), source, target)
            at = batch.schema.get_field_index("geometry")
            batch = batch.set_column(at, "geometry", pa.array(shapely.to_wkb(shapes), pa.binary()))
        yield batch
