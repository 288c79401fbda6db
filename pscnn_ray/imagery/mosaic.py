"""A mosaic makes pictures of a place, north up, from whichever files show it.

A place is in degrees. In an image with no georeference, it is in that image's pixels.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import cv2
import numpy as np
import shapely
from numpy.typing import ArrayLike
from rasterio.windows import Window

from pscnn_ray.arrays import Array, resize
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.grid import LON_LAT, degrees_a_metre
from pscnn_ray.imagery.raster import read_as_shown
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import corners_of


class Frame(NamedTuple):
    """Where a square picture of `side` pixels lies, from its top left `corner`."""

    corner: Array
    # These are the steps of one pixel to the right, and of one down.
    step: Array
    side: int
    # This is the image, if it has no georeference.
    unplaced: Source | None = None

    @classmethod
    def around(cls, centre: ArrayLike, side_m: float, side: int, source: Source | None = None) -> Self:
        """Return the frame that shows `side_m` metres around a centre, in `side` pixels."""
        unplaced, centre = None if source is None or source.grid.crs else source, np.ravel(centre)
        per_metre = 1 / np.array(unplaced.pixel_m) if unplaced else degrees_a_metre(centre[1]) * (1, -1)
        return cls(centre - per_metre * side_m / 2, per_metre * side_m / side, side, unplaced)

    @property
    def corners(self) -> Array:
        return np.asarray(self.corner + self.step * corners_of(Window(0, 0, self.side, self.side)))

    @property
    def box(self) -> shapely.Geometry:
        return shapely.envelope(shapely.multipoints(self.corners))

    def locate(self, geometry: shapely.Geometry) -> shapely.Geometry:
        """Move a geometry to the picture's pixels."""
        return shapely.transform(geometry, lambda points: (points - self.corner) / self.step)


class Mosaic:
    """An index of georeferenced files by their footprints."""

    def __init__(self, sources: Iterable[Source]) -> None:
        self.placed = [source for source in sources if source.grid.crs]
        self.tree = shapely.STRtree([source.grid.footprint() for source in self.placed])

    def under(self, place: shapely.Geometry) -> list[Source]:
        """Return the files that a place in degrees lies on."""
        return [self.placed[n] for n in sorted(self.tree.query(place, "intersects"))]

    def picture(self, frame: Frame) -> Array:
        """Return a frame's picture as RGBA, shaped (side, side, 4)."""
        canvas = np.zeros((frame.side, frame.side, 4), np.uint8)
        for source in [frame.unplaced] if frame.unplaced else self.under(frame.box):
            grid, corners = source.grid, source.grid.to_pixels(frame.corners, LON_LAT)
            (left, top), (right, bottom) = (
                np.clip(edge, 0, (grid.width, grid.height)).astype(int).tolist()
                for edge in (corners.min(0) - 2, corners.max(0) + 3)
            )
            if left < right and top < bottom:
                window = Window(left, top, right - left, bottom - top)
                shrink = int(np.linalg.norm(corners[1] - corners[0]) / frame.side / 2)
                with opened(source.path) as dataset:
                    pixels, missing = read_as_shown(dataset, source, window, max(1, shrink))
                paste(canvas, corners, window, pixels, missing)
        return canvas


def paste(
    canvas: Array, corners: Array, window: Window, pixels: Array, missing: Array | None = None
) -> None:
    """Draw part of a source onto a picture, where it has data.

    OpenCV warps it, as GDAL takes two to five times as long on pictures of this size.

    Args:
        canvas: The picture, as RGBA shaped (H, W, 4).
        corners: Its corners in the source's pixel positions, in the order of `corners_of`.
        window: The part of the source that `pixels` show.
        pixels: That part at any size, shaped (h, w, 3).
        missing: The mask of those pixels that have no data.
    """
    (height, width), extent = canvas.shape[:2], np.array([window.width, window.height])
    steps = (corners[1:3] - corners[0]) / [[width], [height]]
    needed = np.ceil(extent / np.linalg.norm(steps, axis=1).min())
    size = np.minimum(pixels.shape[1::-1], needed).astype(int)
    seen: Array = np.ones(pixels.shape[:2], np.uint8) if missing is None else (~missing).view(np.uint8)
    pixels, seen = (resize(image, size[1], size[0]) for image in (pixels, seen))
    steps, origin = steps * size / extent, (corners[0] - window.flatten()[:2]) * size / extent
    matrix = np.column_stack([*steps, origin + steps.sum(0) / 2 - 0.5])

    def warped(image: Array, how: int, border: int) -> Array:
        flags = how | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(image, matrix, (width, height), flags=flags, borderMode=border)

    shown = warped(pixels, cv2.INTER_CUBIC, cv2.BORDER_REPLICATE)
    seen = warped(seen, cv2.INTER_NEAREST, cv2.BORDER_CONSTANT)
    np.copyto(canvas, cv2.cvtColor(shown, cv2.COLOR_RGB2RGBA), where=seen[..., None] > 0)
