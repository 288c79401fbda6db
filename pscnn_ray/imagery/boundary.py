"""The part of a raster that lies inside a boundary, which is in degrees."""

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.arrays import Array, resize
from pscnn_ray.imagery.grid import degrees_a_metre
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import Covered, area

MARGIN_M = 20
"""Mapped beyond the boundary, so that an array which lies across it keeps its whole outline."""
CELL = 256


def in_pixels(
    boundary: shapely.Geometry, source: Source, window: Window, margin_m: float
) -> shapely.Geometry:
    """Its part near a window, widened. Ground far away may have no place in the raster's system."""
    near = source.grid.footprint(window)
    near = shapely.box(*near.buffer(2 * MARGIN_M * degrees_a_metre(near.bounds[1])[0]).bounds)
    inside = source.grid.in_pixels(boundary.intersection(near))
    return inside.buffer(margin_m / min(source.pixel_m), quad_segs=2)


def outside(boundary: shapely.Geometry, source: Source, window: Window, margin_m: float = 0) -> Array:
    shape = window.height, window.width
    if (inside := in_pixels(boundary, source, window, margin_m)).is_empty:
        return np.ones(shape, bool)
    return np.asarray(
        rasterize([inside], shape, transform=Affine.translation(*window.flatten()[:2])) == 0
    )


def coverage(outline: shapely.Geometry, window: Window) -> Array:
    """How much of each pixel an outline in pixel positions covers, from 0 to 255."""
    to_source = Affine.translation(window.col_off, window.row_off) @ Affine.scale(1 / 4)
    fine = rasterize(
        [(outline, 255)], (4 * window.height, 4 * window.width), transform=to_source, dtype="uint8"
    )
    return resize(fine, window.height, window.width)


def windows_within(boundary: shapely.Geometry, source: Source, covered: Covered) -> list[Window]:
    """Runs of cells that hold the boundary and its margin. None, if the raster lies outside."""
    grid = source.grid
    if not boundary.intersects(grid.footprint()):
        return []
    inside = in_pixels(boundary, source, grid.window, MARGIN_M)
    inside = inside.intersection(
        shapely.union_all([box_of(w) for w in ([grid.window] if covered is None else covered)])
    )
    if inside.is_empty:
        return []
    left, top, right, bottom = (int(edge // CELL) for edge in inside.bounds)
    to_pixels = Affine(CELL, 0, left * CELL, 0, CELL, top * CELL)
    cells = rasterize(
        [inside], (bottom - top + 1, right - left + 1), transform=to_pixels, all_touched=True
    )
    runs = np.argwhere(np.diff(cells > 0, prepend=False, append=False)).reshape(-1, 4).tolist()
    windows = (
        Window((left + start) * CELL, (top + row) * CELL, (stop - start) * CELL, CELL)
        for row, start, _, stop in runs
    )
    return [w for window in windows if area(w := window.crop(grid.height, grid.width))]


def box_of(window: Window) -> shapely.Geometry:
    (top, bottom), (left, right) = window.toranges()
    return shapely.box(left, top, right, bottom)
