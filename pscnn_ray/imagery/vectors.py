"""Reading GeoPackage, GeoJSON, shapefile and GeoParquet."""

import io
import json
import os
import tempfile
import warnings
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, standard_crs

VECTOR_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".parquet")


class Features(NamedTuple):
    geometries: Array
    columns: dict[str, list[Any]]
    crs: str | None


def read_features(path: str) -> Features:
    stem, suffix = os.path.splitext(path)
    try:
        if suffix.lower() == ".parquet":
            return _geoparquet(files.read(path, files.MAX_TABLE_BYTES))
        if suffix.lower() in (".geojson", ".json"):
            return _geojson(path, files.read_text(path))
        if files.is_remote(path) and suffix.lower() == ".shp":
            with tempfile.TemporaryDirectory() as folder:
                for sibling in files.listing(os.path.dirname(path)):
                    if os.path.splitext(sibling)[0] == stem:
                        files.write(f"{folder}/{os.path.basename(sibling)}", files.read(sibling))
                return _layer(path, f"{folder}/{os.path.basename(path)}")
        data = files.read(path, files.MAX_TABLE_BYTES)
        return _layer(path, data if files.is_remote(path) else path)
    except (
        RuntimeError,
        json.JSONDecodeError,
        KeyError,
        TypeError,
        pa.ArrowInvalid,
        shapely.errors.GEOSException,
    ):
        raise InputError(f"{path}: can't be read as a vector file (export it again)") from None


def _geojson(path: str, text: str) -> Features:
    read = _layer(path, text.encode())
    # GDAL skips a malformed feature without a word.
    if len(read.geometries) < len(json.loads(text).get("features", ())):
        raise InputError(f'{path}: not every feature has "type": "Feature" (export it again)')
    return read


def holds_only_vectors(path: str) -> bool:
    """For a GeoPackage that has no raster: whether it is sound, and not broken imagery."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return len(pyogrio.list_layers(files.read(path) if files.is_remote(path) else path)) > 0
    except RuntimeError:
        return False


def _layer(path: str, data: str | bytes) -> Features:
    with warnings.catch_warnings(action="ignore"):
        # By number: GeoJSON without a name gets another each time that it is opened.
        layers = [n for n, (_, kind) in enumerate(pyogrio.list_layers(data)) if kind]
        if len(layers) != 1:
            raise InputError(f"{path}: has {len(layers)} layers (export the one to use on its own)")
        meta, _, geometries, fields = pyogrio.raw.read(data, layer=layers[0], force_2d=True)
    columns = {name: values.tolist() for name, values in zip(meta["fields"], fields, strict=True)}
    return Features(shapely.from_wkb(geometries), columns, meta["crs"] and standard_crs(meta["crs"]))


def _geoparquet(data: bytes) -> Features:
    table = pq.read_table(io.BytesIO(data))
    geo = json.loads(table.schema.metadata[b"geo"])
    columns = table.to_pydict()
    crs = geo["columns"][geo["primary_column"]].get("crs", LON_LAT)
    named = crs and standard_crs(crs if isinstance(crs, str) else json.dumps(crs))
    return Features(shapely.from_wkb(columns.pop(geo["primary_column"])), columns, named)
