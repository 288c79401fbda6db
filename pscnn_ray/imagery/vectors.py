"""Reading vector files: GeoParquet, and all that GDAL reads."""

import json
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, is_geographic, standard_crs

_VECTOR = re.compile(
    r"(.*?\.(?:gpkg|geojson|json|shp|parquet|fgb|kml|kmz|gml|gdb|sqlite|zip))(?:(?::|\|layername=)([^/\\]+))?",
    re.I | re.S,
)
"""A file, and perhaps one of its layers, in our spelling or in that of QGIS."""


class Features(NamedTuple):
    geometries: Array
    columns: dict[str, list[Any]]
    crs: str | None


def is_vector(path: str) -> bool:
    return bool(_VECTOR.fullmatch(path))


def file_of(path: str) -> str:
    return named[1] if (named := _VECTOR.fullmatch(path)) else path


def read_features(path: str, kind: str = "") -> Features:
    """Of several layers, the one that is named, or the only one of a `kind` such as "Polygon"."""
    file, layer = named.groups() if (named := _VECTOR.fullmatch(path)) else (path, None)
    if not files.exists(file):
        raise InputError(f"{file}: there is no such file (check the path)")
    try:
        if file.lower().endswith((".geojson", ".json")):
            return _geojson(file, files.read_text(file))
        with _on_disk(file) as local:
            return (
                _geoparquet(local)
                if file.lower().endswith(".parquet")
                else _layer(file, local, layer, kind)
            )
    except (
        RuntimeError,
        json.JSONDecodeError,
        KeyError,
        TypeError,
        pa.ArrowInvalid,
        shapely.errors.GEOSException,
    ):
        raise InputError(f"{file}: can't be read as a vector file (export it again)") from None


@contextmanager
def _on_disk(path: str) -> Iterator[str]:
    if not files.is_remote(path):
        yield path
        return
    stem, suffix = os.path.splitext(path)
    siblings = files.listing(os.path.dirname(path)) if suffix.lower() == ".shp" else [path]
    with tempfile.TemporaryDirectory() as folder:
        for sibling in (name for name in siblings if os.path.splitext(name)[0] == stem):
            files.filesystem(path).get_file(sibling, f"{folder}/{os.path.basename(sibling)}")
        yield f"{folder}/{os.path.basename(path)}"


def _geojson(path: str, text: str) -> Features:
    read = _layer(path, text.encode())
    # GDAL skips a malformed feature without a word.
    if len(read.geometries) < len(json.loads(text).get("features", ())):
        raise InputError(f'{path}: not every feature has "type": "Feature" (export it again)')
    return read


def holds_only_vectors(path: str) -> bool:
    """For a GeoPackage that has no raster: whether it is sound, and not broken imagery."""
    try:
        with warnings.catch_warnings(action="ignore"), _on_disk(path) as local:
            return len(pyogrio.list_layers(local)) > 0
    except RuntimeError:
        return False


def _layer(path: str, data: str | bytes, name: str | None = None, kind: str = "") -> Features:
    with warnings.catch_warnings(action="ignore"):
        # By number: GeoJSON without a name gets another each time that it is opened.
        layers = {n: (own, shape) for n, (own, shape) in enumerate(pyogrio.list_layers(data)) if shape}
        fitting = [
            n
            for n, (own, shape) in layers.items()
            if (own == name if name else len(layers) == 1 or kind in shape or shape == "Unknown")
        ]
        if len(fitting) != 1:
            names = [own for own, _ in layers.values()]
            raise InputError(
                f"{path}: has {len(layers)} layers: {', '.join(names[:20])} "
                f"(name one, as in {os.path.basename(path)}:{names[0] if names else 'layer'})"
            )
        options = {"layer": fitting[0], "force_2d": True, "datetime_as_string": True}
        meta, _, geometries, fields = pyogrio.raw.read(data, **options)
    columns = {
        column: [_value(value, stored, meta["encoding"]) for value in values.tolist()]
        for column, stored, values in zip(meta["fields"], meta["dtypes"], fields, strict=True)
    }
    return Features(
        shapely.from_wkb(geometries, on_invalid="fix"),
        columns,
        meta["crs"] and standard_crs(meta["crs"]),
    )


def _value(value: Any, stored: str, encoding: str) -> Any:
    """pyogrio reads whole numbers with gaps as floats, and a shapefile with no .cpg as Latin-1."""
    if isinstance(value, float):
        return None if value != value else int(value) if stored.startswith(("int", "bool")) else value
    if isinstance(value, str) and encoding != "UTF-8" and not value.isascii():
        with suppress(UnicodeError):
            return value.encode(encoding).decode()
    return value


def _geoparquet(path: str) -> Features:
    table = pq.read_table(path)
    geo = json.loads(table.schema.metadata[b"geo"])
    columns = table.to_pydict()
    crs = geo["columns"][geo["primary_column"]].get("crs", LON_LAT)
    named = crs and standard_crs(crs if isinstance(crs, str) else json.dumps(crs))
    return Features(
        shapely.from_wkb(columns.pop(geo["primary_column"]), on_invalid="fix"), columns, named
    )


def system_of(path: str, geometries: Array, own: str | None, *others: str | None) -> str:
    """A CSV names no system, and GeoJSON claims degrees whatever it holds. The numbers tell which.

    `others` are tried in turn, with degrees before the last.
    """
    are_degrees = not (np.abs(shapely.bounds(geometries)) > (360, 90, 360, 90)).any()
    if own and not is_geographic(own):
        return own
    for crs in (own, *others[:-1], LON_LAT, *others[-1:]):
        if crs and is_geographic(crs) == are_degrees:
            return crs
    raise InputError(f"{path}: its coordinates are not degrees (name their system: --crs EPSG:25832)")


def read_polygons(path: str, *systems: str | None) -> Features:
    """Valid multipolygons, some perhaps empty. `systems` are for a file that doesn't name its own."""
    geometries, columns, crs = read_features(path, "Polygon")
    if (broken := ~shapely.is_valid(geometries)).any():
        geometries[broken] = shapely.make_valid(
            geometries[broken], method="structure", keep_collapsed=False
        )
    parts, owners = shapely.get_parts(geometries, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)  # A collection may hold multipolygons.
    flat = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
    if not flat.any():
        raise InputError(f"{path}: holds no polygons (give a layer of areas, not of points or lines)")
    polygons = np.full(len(geometries), shapely.MultiPolygon())
    shapely.multipolygons(parts[flat], indices=owners[inner][flat], out=polygons)
    return Features(polygons, columns, system_of(path, polygons, crs, *systems))
