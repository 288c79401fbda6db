"""Probabilities become outlines here, and outlines that touch become whole installations."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np
import shapely
from more_itertools import map_reduce
from rasterio.windows import Window
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pscnn_ray.arrays import Array, Region, arrays_in
from pscnn_ray.imagery.grid import METRES_PER_DEGREE, Grid
from pscnn_ray.mapping.shapes import valid

# Pieces this close are one array. That is more than rounding, and less than the gap of a pixel.
REACH_PIXELS = 0.3


class Found(NamedTuple):
    """An array in a window, with its mean probability and the rows and columns that hold it."""

    # The outline is in pixel positions, and runs along the pixels' edges.
    outline: shapely.Geometry
    confidence: float
    box: Region
    # This is its mask in `box`.
    inside: Array


def find_arrays(probabilities: Array, threshold: float, corner: tuple[int, int] = (0, 0)) -> list[Found]:
    """Outline the 8-connected arrays in probabilities that are bytes, shaped (H, W).

    `threshold` runs from 0 to 1, and `corner` is the column and row of the window's first pixel.
    """
    arrays = list(arrays_in(probabilities, threshold))
    traced = [
        _trace(inside, corner[0] + columns.start, corner[1] + rows.start)
        for (rows, columns), inside, _ in arrays
    ]
    # Pixels that meet only at a corner make no valid single polygon.
    outlines = valid(shapely.remove_repeated_points(np.array(traced, object)))
    return [
        Found(outline, array[2], *array[:2]) for outline, array in zip(outlines, arrays, strict=True)
    ]


def _trace(inside: Array, left: int, top: int) -> shapely.Geometry:
    """Outline a mask, in a third of the time that `rasterio.features.shapes` takes.

    OpenCV follows the centres of pixels. Cut each in four, and a quarter stands for its corner.
    """
    quarters = inside.view(np.uint8).repeat(2, 0).repeat(2, 1)
    contours, family = cv2.findContours(quarters, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    shell, *holes = ((contours[n][:, 0] + 1) // 2 + (left, top) for n in family[0, :, 3].argsort())
    return shapely.Polygon(shell, holes)


def draw_arrays(outlines: Array, window: Window) -> Array:
    """Draw a window's mask from outlines of `find_arrays`, in half the time of `rasterize`."""
    rings = shapely.get_rings(shapely.get_parts(outlines))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    x, y = np.clip(points - window.flatten()[:2], 0, window.flatten()[2:]).astype(int).T
    # Each end of an upright edge flips all the pixels that lie below it and to its right.
    upright = np.flatnonzero((ring[1:] == ring[:-1]) & (x[1:] == x[:-1]))
    ends = np.concatenate([upright, upright + 1])
    flips = np.zeros((window.height + 1, window.width + 1), np.uint8)
    np.bitwise_xor.at(flips, (y[ends], x[ends]), 1)
    return cv2.integral(flips)[1:-1, 1:-1].astype(np.uint8) & 1


def reach_of(grid: Grid, pixel_m: float) -> float:
    """Return `REACH_PIXELS` in the units that `grid.place` gives."""
    return REACH_PIXELS * (pixel_m / METRES_PER_DEGREE if grid.crs else 1)


def touching(outlines: Sequence[shapely.Geometry], reaches: Sequence[float]) -> list[list[int]]:
    """Group outlines that touch, directly or through others. Each group is in rising order."""
    return groups_of(len(outlines), shapely.STRtree(outlines).query(outlines, "dwithin", reaches))


def groups_of(count: int, pairs: Array) -> list[list[int]]:
    """Group the numbers under `count` that `pairs`, shaped (2, N), link."""
    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(count, count))
    _, group_of = connected_components(links, directed=False)
    return list(map_reduce(range(count), group_of.tolist().__getitem__).values())


def unite(pieces: Sequence[tuple[Grid, shapely.Geometry]]) -> shapely.Geometry:
    """Return the union of outlines from any grids, in the first one's pixels."""
    home, _ = pieces[0]
    outlines = [
        outline if grid == home else home.in_pixels(grid.place(outline, home.crs), home.crs)
        for grid, outline in pieces
    ]
    parts = shapely.get_parts(outlines)
    rings, owners = shapely.get_rings(parts, return_index=True)
    is_shell = np.diff(owners, prepend=-1) > 0
    # A union takes the square of the number of holes, and a solar farm has many thousands. Those
    # that no other piece touches are set aside, and put back afterwards.
    holes = np.flatnonzero(~is_shell)
    part, hole = shapely.STRtree(shapely.polygons(rings[holes])).query(
        shapely.polygons(rings[is_shell]), "intersects"
    )
    is_aside = ~is_shell
    is_aside[holes[hole[part != owners[holes[hole]]]]] = False
    parts = shapely.polygons(rings[~is_aside], indices=owners[~is_aside])
    # Rounding to a 64th of a pixel closes the slivers between files that abut.
    whole = shapely.union_all(shapely.set_precision(parts, 1 / 64))
    return _with_holes(whole, rings[is_aside]) if is_aside.any() else whole


def _with_holes(outline: shapely.Geometry, holes: Array) -> shapely.Geometry:
    """Return an outline with more rings cut out of it, each of which lies inside one of its parts."""
    parts = shapely.get_parts(outline)
    rings, owners = shapely.get_rings(parts, return_index=True)
    part, hole = shapely.STRtree(shapely.point_on_surface(shapely.polygons(holes))).query(
        parts, "contains"
    )
    order = np.argsort(np.r_[owners, part], kind="stable")  # Each part's shell stays first.
    polygons = shapely.polygons(np.r_[rings, holes[hole]][order], indices=np.r_[owners, part][order])
    return polygons[0] if len(polygons) == 1 else shapely.multipolygons(polygons)
