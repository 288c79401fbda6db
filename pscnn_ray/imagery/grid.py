"""A grid says where a raster's pixels lie on the ground."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
import shapely
from numpy.typing import ArrayLike
from rasterio.windows import Window

from pscnn_ray.arrays import Array

LON_LAT = "EPSG:4326"
MERCATOR, HALF_THE_WORLD = "EPSG:3857", 20_037_508.342789244
METRES_PER_DEGREE = 111_320
IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
BENDING_PIXELS = 4096
_EARTH = pyproj.Geod(ellps="WGS84")

pyproj.network.set_network_enabled(False)  # type: ignore[attr-defined]


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


@lru_cache(maxsize=64)
def standard_crs(text: str) -> str | None:
    """Return one spelling for each coordinate system, or `None` if it isn't on Earth."""
    try:
        crs = pyproj.CRS(text)
    except pyproj.exceptions.CRSError:
        return None
    if not (crs.is_projected or crs.is_geographic):
        return None
    code = crs.to_epsg(min_confidence=90)
    return f"EPSG:{code}" if code else crs.to_wkt()


def is_geographic(crs: str) -> bool:
    return pyproj.CRS(crs).is_geographic


def metres_between(here: ArrayLike, there: ArrayLike) -> float:
    """Return the distance on the ellipsoid between two pairs of longitude and latitude."""
    return float(_EARTH.inv(*np.ravel(here), *np.ravel(there))[2])


def degrees_a_metre(latitude: float) -> Array:
    """Return the degrees of one metre eastwards, and of one northwards."""
    return np.asarray(np.array([1 / np.cos(np.radians(latitude)), 1]) / METRES_PER_DEGREE)


def moved(geometry: shapely.Geometry, source: str | None, target: str | None) -> shapely.Geometry:
    """Return a geometry, or an array of them, in another coordinate system."""
    if source is None or target is None or source == target:
        return geometry
    return shapely.transform(geometry, lambda points: reproject(points, source, target))


def metric_crs(lon: float, lat: float) -> str:
    """Return a coordinate system in which distances near a place are metres."""
    return f"+proj=tmerc +lon_0={lon:.2f} +lat_0={lat:.2f} +datum=WGS84 +type=crs"


def reproject(points: Array, source: str | None, target: str | None) -> Array:
    """Move points shaped (N, 2). Without both coordinate systems they stay as they are."""
    if source is None or target is None or source == target:
        return points
    # pyproj would take an array of one for a number.
    x, y = points.T.tolist() if len(points) == 1 else points.T
    return np.column_stack(_transformer(source, target).transform(x, y))


@dataclass(frozen=True)
class Grid:
    """A raster's size and position."""

    width: int
    height: int
    crs: str | None
    # This goes from (column, row) to the coordinate system. It is a, b, c, d, e, f as in rasterio.
    transform: tuple[float, ...]
    # This is a pixel's size in metres, where there is no coordinate system to tell.
    gsd: float | None = None

    @property
    def window(self) -> Window:
        return Window(0, 0, self.width, self.height)

    def footprint(self, window: Window | None = None, crs: str | None = LON_LAT) -> shapely.Geometry:
        """Return the outline of a window, or of the whole raster, in `crs`."""
        (top, bottom), (left, right) = (window or self.window).toranges()
        box = shapely.box(left, top, right, bottom)
        # A long edge bends in another projection.
        return self.place(box.segmentize(max(BENDING_PIXELS, box.length / 64)), crs)

    def to_crs(self, points: Array, crs: str | None) -> Array:
        """Move pixel positions (N, 2) to `crs`. With no georeference they stay as they are."""
        if self.crs is None:
            return points
        matrix = np.reshape(self.transform, (2, 3))
        return reproject(points @ matrix[:, :2].T + matrix[:, 2], self.crs, crs)

    def to_pixels(self, points: Array, crs: str | None) -> Array:
        """Undo `to_crs`."""
        if self.crs is None:
            return points
        matrix = np.reshape(self.transform, (2, 3))
        from_corner = reproject(points, crs, self.crs) - matrix[:, 2]
        return np.asarray(from_corner @ np.linalg.inv(matrix[:, :2]).T)

    def place(self, geometry: shapely.Geometry, crs: str | None = LON_LAT) -> shapely.Geometry:
        """Move a geometry, or an array of them, from pixel positions to `crs`."""
        return shapely.transform(geometry, lambda points: self.to_crs(points, crs))

    def in_pixels(self, geometry: shapely.Geometry, crs: str | None = LON_LAT) -> shapely.Geometry:
        """Undo `place`."""
        return shapely.transform(geometry, lambda points: self.to_pixels(points, crs))

    def steps(self, at: ArrayLike | None = None) -> Array:
        """Return the metres (east, north) on the ellipsoid of one step right, and of one step down.

        They are shaped (2, 2) at one pixel position, which by default is the middle, or (N, 2, 2) at N.
        """
        start = np.asarray((self.width / 2, self.height / 2) if at is None else at)[..., None, :]
        if self.gsd is not None:
            return np.asarray(np.zeros_like(start) + np.diag([self.gsd, -self.gsd]))
        lines = np.stack([start.repeat(2, -2), start + 16 * np.eye(2)])
        first, last = self.to_crs(lines.reshape(-1, 2), LON_LAT).reshape(2, -1, 2)
        azimuth, _, metres = _EARTH.inv(*first.T, *last.T)
        angle = np.radians(azimuth)
        steps: Array = np.column_stack([np.sin(angle), np.cos(angle)]) * metres[:, None] / 16
        return steps.reshape(lines.shape[1:])

    def pixel_areas_m2(self, at: ArrayLike | None) -> Array:
        """Return a pixel's area on the ellipsoid at each of the positions, shaped (N, 2)."""
        return np.asarray(np.abs(np.linalg.det(self.steps(at))))

    def pixel_area_m2(self, at: tuple[float, float] | None = None) -> float:
        return float(self.pixel_areas_m2(at))
