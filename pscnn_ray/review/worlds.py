"""The page's map is in degrees. An image with no georeference is shown alone, as if at the equator."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.grid import LON_LAT, METRES_PER_DEGREE, moved
from pscnn_ray.imagery.source import Source
from pscnn_ray.inventory.outlines import EARTH
from pscnn_ray.store.about import About


@dataclass(frozen=True)
class World:
    """What the page shows at a time: the Earth, or one image that has no georeference."""

    # The page names it by this number.
    number: int
    title: str
    image: Source | None
    crs: str | None
    # This is a box around its imagery, in degrees or in the image's pixels.
    extent: shapely.Geometry

    @property
    def name(self) -> str:
        """Its name, as the column `world` has it."""
        return self.image.path if self.image else EARTH

    @property
    def degrees_a_pixel(self) -> Array:
        assert self.image
        across_m, down_m = self.image.pixel_m
        return np.array([across_m / METRES_PER_DEGREE, -down_m / METRES_PER_DEGREE])

    def to_page(self, shapes: Any) -> Any:
        """Move a geometry, or an array of them, from the map's coordinates to the page's."""
        if self.image:
            return shapely.transform(shapes, lambda pixels: pixels * self.degrees_a_pixel)
        return moved(shapes, self.crs, LON_LAT)

    def from_page(self, shape: shapely.Geometry) -> shapely.Geometry:
        """Undo `to_page`."""
        if self.image:
            return shapely.transform(shape, lambda degrees: degrees / self.degrees_a_pixel)
        return moved(shape, LON_LAT, self.crs)

    def focus(self, shape: shapely.Geometry | None = None) -> dict[str, Any]:
        """Return what the page needs in order to show a shape, or else all the imagery."""
        limits = (self.to_page(self.extent) if self.image else self.extent).bounds
        return {
            "world": {"number": self.number, "title": self.title, "limits": limits},
            "bounds": limits if shape is None else self.to_page(shape).bounds,
        }


def worlds_of(about: About) -> dict[str, World]:
    """Return a map's worlds by name, in the order of their numbers. Earth comes first."""
    worlds = []
    footprints = [
        file.source.grid.footprint(file.window) for file in about.files if file.source.grid.crs
    ]
    if footprints:
        worlds.append(World(0, "", None, about.crs, shapely.box(*shapely.total_bounds(footprints))))
    for file in about.files:
        if not file.source.grid.crs:
            worlds.append(World(len(worlds), file.name, file.source, None, box_of(file.window)))
    return {world.name: world for world in worlds}
