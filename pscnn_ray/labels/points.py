"""Labelled points, and the tile that is cut around each."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT, is_geographic, reproject
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.vectors import read_features
from pscnn_ray.imagery.windows import grown
from pscnn_ray.labels.table import LABEL_COLUMNS, Table, column_among, require_few_enough, yes_or_no

SEEN_M = 60
"""Around a point, to tell a collar from a white roof."""


class Points(NamedTuple):
    path: str
    places: Array
    """Shaped (N, 2)."""
    labels: list[bool]
    wheres: list[str]
    crs: str | None


def points_of_vectors(path: str) -> Points:
    geometries, columns, crs = read_features(path)
    if (column := column_among(columns, LABEL_COLUMNS, path)) is None:
        raise InputError(f'{path}: has no "label" column (add one, with 1/0, yes/no or true/false)')
    require_few_enough(path, len(geometries))
    labels, wheres = [], []
    for n, (geometry, value) in enumerate(zip(geometries, [*columns.values()][column], strict=True), 1):
        where = f"{path}, feature {n}"
        label = yes_or_no(value, where)
        if geometry is None or geometry.is_empty or "Point" not in geometry.geom_type:
            raise InputError(f"{where}: is not a point (remove it, or use its centroid)")
        count = shapely.get_num_coordinates(geometry)
        labels += [label] * count
        wheres += [where] * count
    return Points(path, shapely.get_coordinates(geometries), labels, wheres, crs)


def points_of_table(table: Table) -> Points:
    assert table.position
    rows = list(table.cells(*table.position, table.label))
    places = [[_coordinate(cell, where) for cell in (x, y)] for where, (x, y, _) in rows]
    labels = [yes_or_no(cells[2], where) for where, cells in rows]
    return Points(table.path, np.reshape(places, (-1, 2)), labels, [where for where, _ in rows], None)


def _coordinate(cell: str, where: str) -> float:
    text = re.sub(r"[\s']", "", unicodedata.normalize("NFKC", cell)).replace("−", "-")
    # With a decimal point or a decimal comma. One that grouped thousands would miss the imagery.
    if not re.fullmatch(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", text):
        raise InputError(
            f'{where}: "{cell[:40]}" is not a coordinate (write a plain number, such as 8.5417)'
        )
    return float(text.replace(",", "."))


def tiles_around(
    points: Points, rasters: Sequence[Source], crs: str | None, side_m: float
) -> list[tuple[Tile, bool, str]]:
    """`crs` is the user's, for points that don't name theirs."""
    placed = [source for source in rasters if source.grid.crs]
    if not placed:
        raise InputError(f"{points.path}: points need georeferenced imagery (give it with --unlabelled)")
    crs = _system_of(points, placed, crs)
    places = shapely.points(reproject(points.places, crs, LON_LAT))
    footprints = shapely.STRtree([source.grid.footprint() for source in placed])
    rows = []
    for place, label, where in zip(places, points.labels, points.wheres, strict=True):
        under = sorted(footprints.query(place, predicate="intersects"))
        if (
            tile := next(filter(None, (_tile_around(placed[n], place, side_m) for n in under)), None)
        ) is None:
            blank = ", only on a blank part of it" if under else f" when it is read as {crs}"
            raise InputError(
                f"{where}: lies on none of the --unlabelled imagery{blank} (move or remove it)"
            )
        rows.append((tile, label, where))

    panels = np.flatnonzero(points.labels)
    tree = shapely.STRtree(places[panels])
    for (source, window), label, where in rows:
        if not label and len(
            inside := tree.query(source.grid.footprint(window), predicate="intersects")
        ):
            raise InputError(
                f'{where}: says "none", but its tile of {side_m:g} m holds the "panels" point of '
                f"{points.wheres[panels[inside.min()]]} (move it further away, or remove it)"
            )
    return rows


def _system_of(points: Points, placed: Sequence[Source], given: str | None) -> str:
    """A CSV names no system, and GeoJSON claims degrees whatever it holds. The numbers tell which."""
    are_degrees = bool((np.abs(points.places) <= (360, 90)).all())
    systems = {source.grid.crs for source in placed}
    of_imagery = systems.pop() if len(systems) == 1 else None
    if points.crs and not is_geographic(points.crs):
        return points.crs
    for crs in (points.crs, given, LON_LAT, of_imagery):
        if crs and is_geographic(crs) == are_degrees:
            return crs
    raise InputError(
        f"{points.path}: its coordinates are not degrees (name their system: --crs EPSG:25832)"
    )


def _tile_around(source: Source, place: shapely.Point, side_m: float) -> Tile | None:
    limits = np.array([source.grid.width, source.grid.height])
    size = np.minimum(np.round(side_m / np.array(source.pixel_m)), limits)
    centre = source.grid.to_pixels(shapely.get_coordinates(place), LON_LAT)[0]
    column, row = np.clip(centre, 0, limits - 1).astype(int).tolist()
    seen = grown(Window(column, row, 1, 1), round(SEEN_M / max(source.pixel_m)), *limits.tolist())
    if read_window(source, seen)[1][row - seen.row_off, column - seen.col_off]:
        return None
    corner = np.clip(np.round(centre - size / 2), 0, limits - size)
    return Tile(source, Window(*np.concatenate([corner, size]).astype(int).tolist()))
