"""Every kind of service comes down to one thing: a grid of tiles, each with an address."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import shapely
from rasterio.transform import Affine

from pscnn_ray.imagery.grid import LON_LAT, MERCATOR, Grid, degrees_a_metre, moved, standard_crs

# Names that services use, and that PROJ doesn't know or takes for another system.
_ALIASES = {"CRS:84": LON_LAT, "CRS84": LON_LAT} | dict.fromkeys(
    (":900913", ":102100", ":102113", ":3785", ":3857", ":41001"), MERCATOR
)
# The grid reaches this many tiles beyond the boundary, for the margin that mapping adds.
SPARE_TILES = 2


@dataclass(frozen=True)
class Tiling:
    """A service's tiles at one resolution."""

    crs: str
    # This is the top left corner of the tile in column 0 and row 0.
    corner: tuple[float, float]
    # These are a pixel's width and height in the units of `crs`.
    pixel: tuple[float, float]
    # These are a tile's width and height in pixels.
    size: tuple[int, int]
    # This takes a column and a row. Rows run from north to south.
    address_of: Callable[[int, int], str] = field(repr=False)
    # These are the first column and row that exist, and the first that don't.
    limits: tuple[float, float, float, float] = (-np.inf, -np.inf, np.inf, np.inf)

    @property
    def transform(self) -> Affine:
        return Affine(self.pixel[0], 0, self.corner[0], 0, -self.pixel[1], self.corner[1])

    def tile_at(self, x: float, y: float) -> tuple[int, int]:
        """Return the column and the row of the tile that holds a point of `crs`."""
        column, row = np.floor(np.divide(~self.transform @ (x, y), self.size))
        return int(column), int(row)

    def around(self, boundary: shapely.Geometry) -> tuple[Grid, tuple[int, int]]:
        """Return the tiles near a boundary in degrees as one raster, and its first column and row."""
        west, south, east, north = np.nan_to_num(
            moved(boundary, LON_LAT, self.crs).bounds, posinf=0, neginf=0
        )
        corners = [
            np.subtract(self.tile_at(west, north), SPARE_TILES),
            np.add(self.tile_at(east, south), SPARE_TILES + 1),
        ]
        first, beyond = np.clip(corners, self.limits[:2], self.limits[2:]).astype(int)
        transform = self.transform @ Affine.translation(*(first * self.size).tolist())
        width, height = ((beyond - first) * self.size).tolist()
        return Grid(width, height, self.crs, tuple(transform)[:6]), (int(first[0]), int(first[1]))


def system_named(name: str) -> str | None:
    """Return our spelling of a coordinate system that a service names, or `None` if it is unknown."""
    alias = next((crs for ending, crs in _ALIASES.items() if name.upper().endswith(ending)), None)
    # WMTS writes a URN, often with a version of the EPSG's tables that PROJ doesn't have.
    is_urn = name.lower().startswith("urn:") and ":epsg:" in name.lower()
    return alias or standard_crs(f"EPSG:{name.rpartition(':')[2]}" if is_urn else name)


def units_a_metre(crs: str, place: shapely.Point) -> tuple[float, float]:
    """Return the units of `crs` in a metre eastwards and northwards, at a place in degrees."""
    east, north = degrees_a_metre(place.y)
    steps = shapely.points([(place.x, place.y), (place.x + east, place.y), (place.x, place.y + north)])
    here, *there = shapely.get_coordinates(moved(steps, LON_LAT, crs))
    with np.errstate(invalid="ignore"):  # A system may have no place for it.
        across, down = np.linalg.norm(there - here, axis=1)
    return float(across), float(down)
