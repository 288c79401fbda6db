"""One picture of all the imagery, made from the thumbnails that mapping kept."""

import math
from collections.abc import Sequence

import cv2
import numpy as np
from rasterio.windows import Window, union

from pscnn_ray import files
from pscnn_ray.arrays import Array, resize
from pscnn_ray.imagery.grid import LON_LAT, METRES_PER_DEGREE
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.report.page import encoded
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of

MAX_SIDE = 2800
PAPER = 238


def _corners(window: Window) -> Array:
    left, top, width, height = window.flatten()
    return np.array([(x, y) for y in (top, top + height) for x in (left, left + width)], float)


class Overview:
    """Georeferenced imagery lies north up. Without any, the images are laid out as a contact sheet."""

    def __init__(self, survey: Survey, sources: Sequence[Source]) -> None:
        placed = [source for source in sources if source.grid.crs]
        self.sources = {source.path: source for source in placed or sources}
        self.cells = {
            path: divmod(n, math.ceil(math.sqrt(1.6 * len(sources))))
            for n, path in enumerate(self.sources)
        }
        self.cell = 1.04 * np.max(
            [np.multiply((s.grid.width, s.grid.height), s.pixel_m) for s in sources], axis=0
        )
        self.latitude = placed[0].grid.to_crs(np.zeros((1, 2)), LON_LAT)[0, 1] if placed else 0.0
        corners = np.concatenate(
            [
                self._metres(s, _corners(union(*survey.covered(s) or [s.grid.window])))
                for s in self.sources.values()
            ]
        )
        self.origin, extent = corners.min(0), np.ptp(corners, axis=0)
        self.pixel_m = max(extent.max() / MAX_SIDE, min(min(s.pixel_m) for s in sources))
        self.width, self.height = np.ceil(extent / self.pixel_m).astype(int).clip(1).tolist()
        self.pixels = np.full((self.height, self.width, 3), PAPER, np.uint8)

    def _metres(self, source: Source, points: Array) -> Array:
        if source.grid.crs is None:
            return np.asarray(points * source.pixel_m + self.cell * self.cells[source.path][::-1])
        scale = METRES_PER_DEGREE * np.array([math.cos(math.radians(self.latitude)), -1])
        return np.asarray(source.grid.to_crs(points, LON_LAT) * scale)

    def locate(self, source: Source, points: Array) -> Array:
        """From a source's pixel positions to the overview's."""
        return np.asarray((self._metres(source, points) - self.origin) / self.pixel_m)

    def paste(self, source: Source, window: Window, jpeg: bytes) -> None:
        corners = self.locate(source, _corners(window))
        width, height = np.ceil(np.linalg.norm(corners[1:3] - corners[0], axis=1)).astype(int).clip(1)
        decoded = np.asarray(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR_RGB))
        low, high = np.floor(corners.min(0)).astype(int).clip(0), np.ceil(corners.max(0)).astype(int)
        target = self.pixels[low[1] : high[1], low[0] : high[0]]
        if target.size:
            # A border of one pixel, so that neighbours meet without a seam.
            thumbnail = cv2.copyMakeBorder(
                resize(decoded, height, width), 1, 1, 1, 1, cv2.BORDER_REPLICATE
            )
            own = _corners(Window(1, 1, width, height))[:3]
            matrix = cv2.getAffineTransform(
                (own - 0.5).astype(np.float32), (corners[:3] - low - 0.5).astype(np.float32)
            )
            target[:] = cv2.warpAffine(
                thumbnail, matrix, target.shape[1::-1], target.copy(), borderMode=cv2.BORDER_TRANSPARENT
            )


def write_overview(stored: Parts, survey: Survey, sources: Sequence[Source]) -> None:
    if sources:
        overview = Overview(survey, sources)
        for block in stored.read_all("blocks", "source", "window", "thumbnail"):
            if source := overview.sources.get(block["source"]):
                overview.paste(source, window_of(block), block["thumbnail"])
        files.write(stored.overview, encoded(overview.pixels))
