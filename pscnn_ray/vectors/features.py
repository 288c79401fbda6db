"""A path leads to the features of one layer, whatever the file's format."""

import os
import re
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, is_geographic
from pscnn_ray.vectors import archives, gis, sheets
from pscnn_ray.vectors.layer import Features, Layer

_JSON = (".geojson", ".json", ".geojsonl", ".geojsons", ".jsonl", ".ndjson")
_PARQUET = (".parquet", ".geoparquet")
_GIS = (*_JSON, *_PARQUET, ".gpkg", ".shp", ".fgb", ".kml", ".kmz", ".gml", ".gdb", ".sqlite")
_PACKED = (".zip", ".gz")
_TABLES = sheets.TEXT_SUFFIXES + sheets.WORKBOOK_SUFFIXES
# A file and one of its layers, in our spelling or in that of QGIS.
_WITH_LAYER = re.compile(
    rf"(.*?(?:{'|'.join(map(re.escape, _GIS + _PACKED + _TABLES))}))(?::|\|layername=)([^/\\]+)",
    re.I | re.S,
)
# GDAL's errors reach us as RuntimeError, and those of JSON as ValueError.
_UNREADABLE = (
    RuntimeError,
    ValueError,
    KeyError,
    TypeError,
    pa.ArrowException,
    shapely.errors.GEOSException,
)


def file_of(path: str) -> str:
    """Return a path without the name of a layer that may follow it."""
    named = _WITH_LAYER.fullmatch(path)
    return named[1] if named else path


def is_vector(path: str) -> bool:
    """Return whether a path names a GIS file or an archive, and not a plain table or imagery."""
    return file_of(path).lower().endswith(_GIS + _PACKED)


def holds_only_vectors(path: str) -> bool:
    """Return whether a GeoPackage that has no raster is sound, and so is not broken imagery."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return bool(gis.gdal_layers(archives.local_copy(path, folder)))
        except RuntimeError:
            return False


def read_features(path: str, kind: str = "", crs: str | None = None) -> Features:
    """Read the layer that the path names, or else the file's only one of a `kind` such as "Polygon".

    `crs` is the system that the user gave, which tells how to read a table's coordinates.
    """
    named = _WITH_LAYER.fullmatch(path)
    file, name = named.groups() if named else (path, None)
    if not files.exists(file):
        raise InputError(f"{file}: there is no such file (check the path)")
    in_metres = crs is not None and not is_geographic(crs)
    with tempfile.TemporaryDirectory() as folder:
        try:
            layers = _layers_in(archives.local_copy(file, folder), file, name, folder, in_metres)
            return _chosen(file, layers, name, kind).read()
        except InputError:
            raise
        except _UNREADABLE:
            raise InputError(f"{file}: can't be read as a vector file (export it again)") from None


def _layers_in(path: str, shown: str, wanted: str | None, folder: str, in_metres: bool) -> list[Layer]:
    """List the layers of a local file. Archives are unpacked into `folder`."""
    name, suffix = Path(path).stem, Path(path).suffix.lower()
    layers_in = partial(_layers_in, shown=shown, wanted=wanted, folder=folder, in_metres=in_metres)
    if suffix == ".zip":
        members = archives.unzipped(path, shown, f"{folder}/unpacked")
        # Tables beside a GIS file are its documentation, or a copy of it.
        for suffixes in (_GIS, _TABLES):
            own = [member for member in members if member.lower().endswith(suffixes)]
            layers = [layer for member in own for layer in _layers_or_none(layers_in, member, len(own))]
            if layers:
                return layers
        return []
    if suffix == ".gz":
        return layers_in(archives.gunzipped(path, shown, folder))
    if suffix in _PARQUET:
        return [Layer(name, "Unknown", partial(gis.read_geoparquet, path))]
    if suffix in sheets.WORKBOOK_SUFFIXES:
        return sheets.workbook_layers(path, shown, in_metres)
    # Some publishers call their GeoJSON a CSV.
    if suffix in _JSON or (suffix in sheets.TEXT_SUFFIXES and _starts_as_json(path)):
        return [layer._replace(name=name) for layer in gis.geojson_layers(path, shown)]
    if suffix in sheets.TEXT_SUFFIXES:
        return sheets.text_layers(path, shown, name, in_metres)
    try:
        layers = gis.gdal_layers(path)
    except RuntimeError:
        if suffix in _GIS or os.path.isdir(path):
            raise
        return sheets.text_layers(path, shown, name, in_metres)
    # To GDAL each folder of a KML is a layer. To its author they are one map.
    if suffix in (".kml", ".kmz") and layers and not wanted:
        return [Layer(name, "Unknown", partial(gis.joined, layers))]
    return layers


def _layers_or_none(layers_in: partial[list[Layer]], member: str, members: int) -> list[Layer]:
    """One of several files in an archive may be something else, such as a description in JSON."""
    try:
        return layers_in(member)
    except _UNREADABLE:
        if members == 1 and not member.lower().endswith(".json"):
            raise
        return []


def _starts_as_json(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"\x1e \r\n").startswith(b"{")


def _chosen(file: str, layers: list[Layer], name: str | None, kind: str) -> Layer:
    if not layers:
        raise sheets.no_position_in(file)
    if name:
        fitting = [layer for layer in layers if layer.name == name]
    else:
        fitting = [layer for layer in layers if kind in layer.kind or layer.kind == "Unknown"]
    if len(fitting) == 1 or (len(layers) == 1 and not name):
        return (fitting or layers)[0]
    names = [layer.name for layer in layers]
    raise InputError(
        f"{file}: has {len(layers)} layers: {', '.join(names[:20])} "
        f"(name one, as in {os.path.basename(file)}:{names[0]})"
    )


def system_of(path: str, geometries: Array, own: str | None, *others: str | None) -> str:
    """Return the coordinate system of a layer, which a table doesn't name and GeoJSON may name wrongly.

    The numbers tell whether they are degrees. `others` are tried in turn, with degrees before the last.
    """
    if own and not is_geographic(own):
        return own
    extents = np.abs(shapely.bounds(geometries))
    extents = extents[np.isfinite(extents).all(axis=1)]
    # Most of them decide, so that one mistyped row costs only itself.
    are_degrees = not len(extents) or (extents > (360, 90, 360, 90)).any(axis=1).mean() < 0.5
    for crs in (own, *others[:-1], LON_LAT, *others[-1:]):
        if crs and is_geographic(crs) == are_degrees:
            return crs
    cause = "its coordinates are not degrees"
    if not own and file_of(path).lower().endswith(".shp"):
        cause = f"it has no .prj file, and {cause}"
    raise InputError(f"{path}: {cause} (name their system: --crs EPSG:25832)")


def off_the_imagery(path: str, layer: Features) -> InputError:
    """Explain why a layer may have missed all of the imagery."""
    fault = f"{path}: lies on none of the imagery when it is read as {layer.crs}"
    if layer.assumed:
        return InputError(f"{fault}, and {layer.assumed} (name the right one: --crs EPSG:N)")
    return InputError(f"{fault} (check that it is of the same place)")


def read_polygons(path: str, crs: str | None, imagery_crs: str | None) -> Features:
    """Read a layer as valid multipolygons, of which some may be empty.

    The user's `crs` and the imagery's are for a file that doesn't name its own.
    """
    layer = read_features(path, "Polygon", crs)
    geometries = layer.geometries
    coordinates, owners = shapely.get_coordinates(geometries, return_index=True)
    for index in owners[~np.isfinite(coordinates).all(axis=1)][:1].tolist():
        raise InputError(
            f"{path}, {layer.place_of(index)}: has a null coordinate, or one that is no number "
            "(repair or remove it)"
        )
    broken = ~shapely.is_valid(geometries)
    geometries[broken] = shapely.make_valid(geometries[broken], method="structure", keep_collapsed=False)
    parts, owners = shapely.get_parts(geometries, return_index=True)
    parts, inner = shapely.get_parts(parts, return_index=True)  # A collection may hold multipolygons.
    flat = (shapely.get_dimensions(parts) == 2) & ~shapely.is_empty(parts)
    if not flat.any():
        raise InputError(f"{path}: holds no polygons (give a layer of areas, not of points or lines)")
    polygons = np.full(len(geometries), shapely.MultiPolygon())
    shapely.multipolygons(parts[flat], indices=owners[inner][flat], out=polygons)
    return replace(
        layer, geometries=polygons, crs=system_of(path, polygons, layer.crs, crs, imagery_crs)
    )
