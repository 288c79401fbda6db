"""The layers of GIS files: GeoParquet, GeoJSON, and all that GDAL reads."""

import json
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow.parquet as pq
import pyogrio
import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, standard_crs
from pscnn_ray.vectors.layer import Features, Layer

# It stands for a geometry that has something other than numbers among its coordinates.
BROKEN = shapely.Point(np.inf, np.inf)


def gdal_layers(data: str | bytes) -> list[Layer]:
    """Return the layers with geometry in a local file, or in a file's content."""
    with warnings.catch_warnings(action="ignore"):
        listed = pyogrio.list_layers(data)
    # They are read by number, as GeoJSON without a name gets another each time that it is opened.
    return [
        Layer(name, kind, partial(_read_with_gdal, data, number))
        for number, (name, kind) in enumerate(listed)
        if kind
    ]


def _read_with_gdal(data: str | bytes, number: int) -> Features:
    with warnings.catch_warnings(action="ignore"):
        about, _, geometries, fields = pyogrio.raw.read(
            data, layer=number, force_2d=True, datetime_as_string=True
        )
        columns = {}
        for name, stored, values in zip(about["fields"], about["dtypes"], fields, strict=True):
            if values.dtype.kind == "f" and stored.startswith(("int", "bool")):
                # Whole numbers with gaps have come as floats, which lack digits. Arrow keeps them all.
                _, table = pyogrio.read_arrow(data, layer=number, columns=[name], read_geometry=False)
                columns[name] = table.column(0).to_pylist()
            else:
                columns[name] = [None if value != value else value for value in values.tolist()]
    is_shapefile = isinstance(data, str) and data.lower().endswith(".shp")
    if is_shapefile:
        columns = {_recoded(name): list(map(_recoded, values)) for name, values in columns.items()}
    crs = about["crs"] and standard_crs(about["crs"])
    assumed = "" if crs else "it has no .prj file" if is_shapefile else "it names no coordinate system"
    return Features(shapely.from_wkb(geometries, on_invalid="fix"), columns, crs, assumed=assumed)


def _recoded(value: Any) -> Any:
    """GDAL takes a shapefile without a .cpg for Latin-1. Such a file is UTF-8 or Windows-1252."""
    if isinstance(value, str) and not value.isascii():
        with suppress(UnicodeEncodeError):
            return files.decoded(value.encode("latin-1")) or value
    return value


def geojson_layers(path: str, shown: str) -> list[Layer]:
    """Return the layer of a GeoJSON file, which may also have one feature on each line."""
    with open(path, "rb") as file:
        first_line = file.readline(2**24).lstrip(b"\x1e")
    with suppress(ValueError, KeyError, TypeError):
        if json.loads(first_line)["type"] == "Feature":
            return gdal_layers(f"GeoJSONSeq:{path}")
    text = files.read_text(path, shown)
    return [
        layer._replace(read=partial(_checked, layer, text, shown))
        for layer in gdal_layers(text.encode())
    ]


def _checked(layer: Layer, text: str, shown: str) -> Features:
    """GDAL passes over a malformed feature, or a null coordinate, without a word."""
    features, written = layer.read(), json.loads(text).get("features", ())
    if len(features.geometries) < len(written):
        raise InputError(f'{shown}: not every feature has "type": "Feature" (export it again)')
    for number, feature in enumerate(written):
        has_coordinates = (feature.get("geometry") or {}).get("coordinates")
        if has_coordinates and not features.geometries[number]:
            features.geometries[number] = BROKEN
    if features.crs == LON_LAT:
        return replace(features, assumed="GeoJSON claims degrees whatever it holds")
    return features


def read_geoparquet(path: str) -> Features:
    """Read the features of a GeoParquet file."""
    table = pq.read_table(path)
    about = json.loads(table.schema.metadata[b"geo"])
    name = about["primary_column"]
    crs = about["columns"][name].get("crs", LON_LAT)
    crs = crs and standard_crs(crs if isinstance(crs, str) else json.dumps(crs))
    columns = table.to_pydict()
    geometries = shapely.force_2d(shapely.from_wkb(columns.pop(name), on_invalid="fix"))
    return Features(geometries, columns, crs, assumed="" if crs else "it names no coordinate system")


def joined(layers: list[Layer]) -> Features:
    """Read several layers of one coordinate system as one, with the columns of them all."""
    parts = [layer.read() for layer in layers]
    names = dict.fromkeys(name for part in parts for name in part.columns)
    columns = {
        name: [
            value for part in parts for value in part.columns.get(name, [None] * len(part.geometries))
        ]
        for name in names
    }
    return Features(np.concatenate([part.geometries for part in parts]), columns, parts[0].crs)
