"""Tiles are cut around labelled points and outlines, and out of images that have masks."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import rasterio.features
import shapely
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.arrays import IGNORED, PANEL, Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.grid import LON_LAT, moved
from pscnn_ray.imagery.mosaic import Mosaic
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import filled, grown, partition
from pscnn_ray.labels.ground import Ground
from pscnn_ray.labels.places import Places
from pscnn_ray.vectors.features import system_of

# This much ground is read around a point, to tell a collar from a white roof.
SEEN_M = 60
TILES_ALONG_AN_OUTLINE = 4


class Marked(NamedTuple):
    """A tile that the user has said has panels, or has none."""

    tile: Tile
    label: bool
    # This names the file and the row where the user said so.
    where: str
    # These panels were drawn in it. It is WKB in its source's pixels.
    outline: bytes | None = None
    # This is the registered power of the systems in it.
    kwp: float | None = None


def tiles_around(
    places: Places, rasters: Sequence[Source], crs: str | None, side_m: float
) -> tuple[list[Marked], int]:
    """Return tiles of `side_m` metres around places, and the number of places off the imagery.

    `crs` is for places that don't name their coordinate system.
    """
    mosaic = Mosaic(rasters)
    if not mosaic.placed:
        raise InputError(f"{places.path}: points need georeferenced imagery (give it with --unlabelled)")
    systems = {source.grid.crs for source in mosaic.placed}
    crs = system_of(
        places.path, places.shapes, places.crs, crs, systems.pop() if len(systems) == 1 else None
    )
    shapes = moved(places.shapes, crs, LON_LAT)
    is_register = all(places.labels)  # It covers more ground than one survey.
    rows, off = [], 0
    for shape, label, where in zip(shapes, places.labels, places.wheres, strict=True):
        under = mosaic.under(shape) if np.isfinite(shape.bounds).all() else []
        tiles = next(filter(None, (list(_tiles_over(source, shape, side_m)) for source in under)), [])
        rows += [Marked(tile, label, where) for tile in tiles]
        off += not tiles
        if off >= (len(shapes) if is_register else 1):
            blank = ", only on a blank part of it" if under else f" when it is read as {crs}"
            raise InputError(
                f"{where}: lies on none of the --unlabelled imagery{blank} (move or remove it)"
            )

    panels = np.flatnonzero(places.labels)
    tree = shapely.STRtree(shapes[panels])
    for n, ((source, window), label, where, *_) in enumerate(rows):
        inside = panels[tree.query(source.grid.footprint(window), predicate="intersects")]
        if not label and len(inside):
            raise InputError(
                f'{where}: says "none", but its tile of {side_m:g} m holds the "panels" point of '
                f"{places.wheres[inside.min()]} (move it further away, or remove it)"
            )
        if len(inside) and shapely.area(shapes[inside]).all():  # A mere point's array is not drawn.
            drawn = source.grid.in_pixels(shapely.union_all(shapes[inside]))
            rows[n] = rows[n]._replace(
                outline=shapely.make_valid(drawn).intersection(box_of(window)).wkb
            )
        elif len(inside) and np.isfinite(places.kwp[inside]).all():
            rows[n] = rows[n]._replace(kwp=float(places.kwp[inside].sum()))
    return rows, off


def tiles_of_mask(source: Source, mask: Array, where: str, side_m: float) -> Iterator[Marked]:
    """Cut an image into tiles, each with the outline of the panels that the mask has in it.

    A tile is left out if the mask has no data for some of it.
    """
    across, down = (max(1, round(side_m / metres)) for metres in source.pixel_m)
    for part in partition(source.grid.width, source.grid.height, across, down):
        window = filled(part, across, down)
        own = mask[window.toslices()]
        if (own == IGNORED).any():
            continue
        corner = Affine.translation(window.col_off, window.row_off)
        traced = rasterio.features.shapes(own, own == PANEL, transform=corner)
        arrays = shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in traced])
        has_panels = not arrays.is_empty
        yield Marked(Tile(source, window), has_panels, where, arrays.wkb if has_panels else None)


def _tiles_over(source: Source, shape: shapely.Geometry, side_m: float) -> Iterator[Tile]:
    own = source.grid.in_pixels(shape)
    low, high = np.reshape(own.bounds, (2, 2))
    counts = np.ceil((high - low) * source.pixel_m / side_m).clip(1, TILES_ALONG_AN_OUTLINE).astype(int)
    for place in product(*map(range, counts)):
        tile = tile_around(source, low + (np.add(place, 0.5) / counts) * (high - low), side_m)
        if tile and own.intersects(box_of(tile.window)):
            yield tile


def tile_around(source: Source, centre: Array, side_m: float) -> Tile | None:
    """Return the tile around a position in a source's pixels, unless that is blank."""
    limits = np.array([source.grid.width, source.grid.height])
    size = np.minimum(np.round(side_m / np.array(source.pixel_m)), limits)
    column, row = np.clip(centre, 0, limits - 1).astype(int).tolist()
    seen = grown(Window(column, row, 1, 1), round(SEEN_M / max(source.pixel_m)), *limits.tolist())
    if read_window(source, seen)[1][row - seen.row_off, column - seen.col_off]:
        return None
    corner = np.clip(np.round(centre - size / 2), 0, limits - size)
    return Tile(source, Window(*np.concatenate([corner, size]).astype(int).tolist()))


def tiles_elsewhere(marked: Sequence[Marked], rasters: Sequence[Source], side_m: float) -> list[Marked]:
    """Return as many tiles of random ground, taken as "none". Away from known arrays, few have any."""
    rng, rows = np.random.default_rng(0), list[Marked]()
    known = Ground(Tile(s, grown(w, w.width // 2, s.grid.width, s.grid.height)) for (s, w), *_ in marked)
    if not (placed := [source for source in rasters if source.grid.crs]):
        return rows
    sizes = np.array([source.grid.width * source.grid.height for source in placed], float)
    for n in rng.choice(len(placed), 10 * len(marked), p=sizes / sizes.sum()):
        tile = tile_around(
            placed[n], rng.random(2) * (placed[n].grid.width, placed[n].grid.height), side_m
        )
        if tile and not known.overlaps(tile):
            rows.append(Marked(tile, False, "random ground"))
        if len(rows) == len(marked):
            break
    return rows
