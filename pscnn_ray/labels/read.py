"""Labelled tiles, from a table, from two folders, or from points clicked in a GIS."""

import os
from collections.abc import Sequence

import numpy as np
import shapely

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import find_images
from pscnn_ray.imagery.raster import read
from pscnn_ray.imagery.source import Source, inspect, standard_crs
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.vectors import VECTOR_SUFFIXES, read_features
from pscnn_ray.imagery.windows import Window
from pscnn_ray.labels.table import (
    LABEL_COLUMNS,
    MAX_LABELS,
    NO,
    YES,
    column_among,
    read_label_table,
    word,
    yes_or_no,
)

Row = tuple[Tile, bool, str]
"""A tile, whether it has panels, and where the user said so."""


def read_labels(
    path: str, options: ImageOptions, rasters: Sequence[Source], point_tile_m: float
) -> dict[Tile, bool]:
    """In an order that doesn't depend on the order of the user's rows."""
    if path.lower().endswith(VECTOR_SUFFIXES):
        rows = _points(path, options, rasters, point_tile_m)
    else:
        images = _folders(path) if files.is_folder(path) else read_label_table(path)
        if len(images) > MAX_LABELS:
            raise InputError(f"{path}: is over the limit of {MAX_LABELS:,} labels (use a sample)")
        rows = [(Tile.whole(inspect(image, options)), label, where) for image, label, where in images]

    rows.sort(key=lambda row: (row[0].source.path, row[0].window))
    labels: dict[Tile, bool] = {}
    seen: dict[int, Row] = {}
    for tile, label, where in rows:
        # By content, so that a copy under another name counts, and a broken file shows now.
        with opened(tile.source.path) as dataset:
            pixels = read(dataset, tile.source, tile.window)[0]
        _, earlier, other = seen.setdefault(hash(pixels.tobytes()), (tile, label, where))
        if earlier != label:
            raise InputError(f"{where}: the same image has the other label in {other} (keep one)")
        labels[tile] = label
    for label, kind in ((True, "with"), (False, "without")):
        if label not in labels.values():
            raise InputError(f"{path}: has no tile {kind} panels (label some of both kinds)")
    return labels


def _folders(path: str) -> list[tuple[str, bool, str]]:
    rows = []
    for image in find_images([path]):
        folder = os.path.relpath(image, path).split("/")[0]
        if word(folder) not in YES | NO:
            raise InputError(f'{image}: is in neither a "panels" nor a "none" folder (move it to one)')
        rows.append((image, word(folder) in YES, image))
    return rows


def _points(path: str, options: ImageOptions, rasters: Sequence[Source], side_m: float) -> list[Row]:
    geometries, columns, crs = read_features(path)
    column = column_among(columns, LABEL_COLUMNS, path)
    placed = [source for source in rasters if source.grid.crs]
    if column is None:
        raise InputError(f'{path}: has no "label" column (add one, with 1/0, yes/no or true/false)')
    if len(geometries) > MAX_LABELS:
        raise InputError(f"{path}: is over the limit of {MAX_LABELS:,} labels (use a sample)")
    if not placed:
        raise InputError(f"{path}: points need georeferenced imagery (give it with --unlabelled)")
    if not (crs := crs or (options.crs and standard_crs(options.crs))):
        raise InputError(f"{path}: has no coordinate system (name it: --crs EPSG:25832)")

    outlines = [shapely.box(0, 0, source.grid.width, source.grid.height) for source in placed]
    footprints = shapely.STRtree(
        [s.grid.place(o.segmentize(o.length / 64), crs) for s, o in zip(placed, outlines, strict=True)]
    )
    rows = []
    for n, (geometry, value) in enumerate(zip(geometries, [*columns.values()][column], strict=True)):
        where = f"{path}, feature {n + 1}"
        label = yes_or_no(value, where)
        if geometry is None or geometry.is_empty or "Point" not in geometry.geom_type:
            raise InputError(f"{where}: is not a point (remove it, or use its centroid)")
        for point in shapely.get_parts(geometry):
            under = sorted(footprints.query(point, predicate="intersects"))
            tiles = (_tile_around(placed[i], point, crs, side_m) for i in under)
            if (tile := next(filter(None, tiles), None)) is None:
                raise InputError(
                    f"{where}: lies on none of the --unlabelled imagery (move or remove it)"
                )
            rows.append((tile, label, where))
    return rows


def _tile_around(source: Source, point: shapely.Point, crs: str, side_m: float) -> Tile | None:
    limits = np.array([source.grid.width, source.grid.height])
    size = np.minimum(np.round(side_m / np.array(source.pixel_m)), limits)
    centre = source.grid.to_pixels(shapely.get_coordinates(point), crs)[0]
    column, row = np.clip(centre, 0, limits - 1).astype(int).tolist()
    with opened(source.path) as dataset:
        if read(dataset, source, Window(column, row, 1, 1).grown(2, *limits.tolist()))[1].all():
            return None
    corner = np.clip(np.round(centre - size / 2), 0, limits - size)
    return Tile(source, Window(*np.concatenate([corner, size]).astype(int).tolist()))
