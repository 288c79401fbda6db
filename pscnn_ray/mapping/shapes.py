"""Outlines along the pixels' edges become the tidy polygons of an inventory."""

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import Grid

# A simplified outline strays this far at most.
SIMPLIFY_PIXELS = 0.75
# Simplifying takes the square of a polygon's corners, so a farm with more keeps its staircase.
MOST_CORNERS = 5000
# An outline becomes a rectangle if the two have this intersection over union, and if their edges lie
# this near on average. The first alone would let a large roof lose a whole row.
RECTANGLE_IOU, RECTANGLE_M = 0.85, 0.2


def tidied(outlines: Array, pixel_m: tuple[float, float]) -> Array:
    """Make rectangles of the arrays that are rectangular, and smooth the others' staircase.

    `outlines` are in pixel positions, and `pixel_m` is a pixel's size across and down.
    """
    tidy = outlines.copy()
    small = np.flatnonzero(shapely.get_num_coordinates(outlines) <= MOST_CORNERS)
    rectangles = _rectangles(outlines[small], pixel_m[0] / pixel_m[1])
    shared = shapely.area(shapely.intersection(rectangles, outlines[small]))
    areas = shapely.area(rectangles)
    fits = shared >= RECTANGLE_IOU * (2 * areas - shared)
    fits &= 2 * (areas - shared) * min(pixel_m) <= RECTANGLE_M * shapely.length(rectangles)
    fits &= shapely.get_num_interior_rings(outlines[small]) == 0
    tidy[small[fits]] = rectangles[fits]
    tidy[small[~fits]] = _smoothed(outlines[small[~fits]])
    return tidy


def _rectangles(outlines: Array, stretch: float) -> Array:
    """Return the smallest rectangle on the ground around each outline, drawn in to its area."""
    on_ground = shapely.transform(outlines, lambda points: points * (stretch, 1))
    corners = shapely.get_coordinates(shapely.oriented_envelope(on_ground)).reshape(-1, 5, 2)
    sides = corners[:, [1, 3]] - corners[:, :1]
    lengths = np.linalg.norm(sides, axis=2)
    # With sides a and b, the inset d solves (a - d)(b - d) = area.
    a, b = lengths.T
    inset = (a + b - np.sqrt((a - b) ** 2 + 4 * shapely.area(on_ground))) / 2
    trimmed = sides / lengths[..., None] * inset[:, None, None] / 2
    inwards = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)]) @ trimmed
    return np.asarray(shapely.polygons((corners[:, :4] + inwards) / (stretch, 1)))


def _smoothed(outlines: Array) -> Array:
    smooth = shapely.simplify(outlines, SIMPLIFY_PIXELS)
    lost_corners = np.abs(shapely.area(smooth) / shapely.area(outlines) - 1) > 0.05  # Small arrays.
    smooth[lost_corners] = shapely.simplify(outlines[lost_corners], 0)
    return np.asarray(smooth)


def valid(shapes: Array) -> Array:
    """Mend the faulty shapes alone, as mending one with many holes is slow even if it is sound."""
    mended, faulty = shapes.copy(), ~shapely.is_valid(shapes)
    mended[faulty] = shapely.make_valid(shapes[faulty], method="structure", keep_collapsed=False)
    return mended


def multipolygons(outlines: Array, grid: Grid, crs: str | None) -> Array:
    """Turn outlines in a grid's pixels into valid multipolygons in `crs`."""
    parts, owners = shapely.get_parts(valid(grid.place(outlines, crs)), return_index=True)
    return np.asarray(shapely.orient_polygons(shapely.multipolygons(parts, indices=owners)))
