"""This file finds the part of a raster that lies inside a boundary, which is in degrees."""

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.arrays import Array, resize
from pscnn_ray.imagery.grid import degrees_a_metre
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import Covered, area

# This much is mapped beyond the boundary, so that an array which lies across it keeps its whole outline.
MARGIN_M = 20
CELL = 256


class Boundary:
    """The ground inside some polygons, which may overlap.

    They may be a whole region's buildings, of which each question needs only a few.
    """

    def __init__(self, outline: shapely.Geometry) -> None:
        self.outline, self.polygons = outline, shapely.STRtree(shapely.get_parts(outline))

    def __reduce__(self) -> tuple[type, tuple[shapely.Geometry]]:
        """Travel to a worker as one geometry, which is much quicker than as many."""
        return Boundary, (self.outline,)

    def holds(self, points: Array) -> Array:
        """Say for each point, in degrees, whether it lies inside."""
        near = self.polygons.geometries[np.unique(self.polygons.query(points)[1])]
        return np.isin(np.arange(len(points)), shapely.STRtree(points).query(near, "intersects")[1])

    def outside(self, source: Source, window: Window) -> Array:
        """Return a mask, shaped (H, W), of the window's pixels that lie in none of the polygons."""
        shape = window.height, window.width
        inside = self._parts_near(source, window)
        if not len(inside):
            return np.ones(shape, bool)
        to_source = Affine.translation(window.col_off, window.row_off)
        return np.asarray(rasterize(inside, shape, transform=to_source, dtype="uint8") == 0)

    def windows(self, source: Source, covered: Covered) -> list[Window]:
        """Return runs of cells that hold the boundary and its margin, if the raster has any."""
        grid = source.grid
        if not len(self.polygons.query(grid.footprint(), "intersects")):
            return []
        near = self._parts_near(source, grid.window)
        inside = shapely.buffer(near, MARGIN_M / min(source.pixel_m), quad_segs=2)
        with_data = shapely.union_all(list(map(box_of, [grid.window] if covered is None else covered)))
        shapely.prepare(with_data)
        crossing = ~shapely.contains(with_data, inside)
        inside[crossing] = shapely.intersection(inside[crossing], with_data)
        inside = inside[~shapely.is_empty(inside)]
        if not len(inside):
            return []
        windows = (window.crop(grid.height, grid.width) for window in _runs_of_cells(inside))
        return [window for window in windows if area(window)]

    def _parts_near(self, source: Source, window: Window) -> Array:
        """Return the polygons near a window, in pixels. Far ground may have no place in their system."""
        near = source.grid.footprint(window)
        bounds = near.buffer(2 * MARGIN_M * degrees_a_metre(near.bounds[1])[0]).bounds
        touched = self.polygons.geometries[self.polygons.query(shapely.box(*bounds))]
        parts = shapely.get_parts(shapely.clip_by_rect(touched, *bounds))
        return np.asarray(source.grid.in_pixels(parts[shapely.area(parts) > 0]))


def _runs_of_cells(shapes: Array) -> list[Window]:
    """Return, row by row, the runs of cells that these shapes in pixel positions touch."""
    left, top, right, bottom = (int(edge // CELL) for edge in shapely.total_bounds(shapes))
    to_pixels = Affine(CELL, 0, left * CELL, 0, CELL, top * CELL)
    cells = rasterize(
        shapes, (bottom - top + 1, right - left + 1), transform=to_pixels, all_touched=True
    )
    runs = np.argwhere(np.diff(cells > 0, prepend=False, append=False)).reshape(-1, 4).tolist()
    return [
        Window((left + start) * CELL, (top + row) * CELL, (stop - start) * CELL, CELL)
        for row, start, _, stop in runs
    ]


def coverage(outline: shapely.Geometry, window: Window) -> Array:
    """Return how much of each pixel an outline in pixel positions covers, from 0 to 255."""
    to_source = Affine.translation(window.col_off, window.row_off) @ Affine.scale(1 / 4)
    fine = rasterize(
        [(outline, 255)], (4 * window.height, 4 * window.width), transform=to_source, dtype="uint8"
    )
    return resize(fine, window.height, window.width)


def box_of(window: Window) -> shapely.Geometry:
    """Return a window as a polygon in pixel positions."""
    (top, bottom), (left, right) = window.toranges()
    return shapely.box(left, top, right, bottom)
