"""An XYZ service is a template for the tiles of Web Mercator. It has no capabilities."""

import math
import re

import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import HALF_THE_WORLD, LON_LAT, MERCATOR, moved
from pscnn_ray.services.address import Address
from pscnn_ray.services.client import Client
from pscnn_ray.services.tiling import Tiling

USUAL_TILE = 256
DEEPEST_ZOOM = 22
_PLACEHOLDER = re.compile(r"\$?{([^}]*)}")


def xyz_tiling(address: Address, client: Client, place: shapely.Point, gsd: float) -> Tiling:
    """Return the zoom nearest to `gsd` metres a pixel at a `place` in degrees.

    Only a tile shows how large the tiles are. One of 512 pixels is as fine as the next zoom of 256.
    """
    metres_at_zoom_0 = 2 * HALF_THE_WORLD / USUAL_TILE * math.cos(math.radians(place.y))
    zoom = min(DEEPEST_ZOOM, round(math.log2(metres_at_zoom_0 / gsd)))
    point = moved(place, LON_LAT, MERCATOR)
    for probed in (zoom, zoom - 1):
        tiling = _at_zoom(address, probed, USUAL_TILE)
        picture = client.peek(tiling.address_of(*tiling.tile_at(point.x, point.y))).pixels
        if picture is not None:
            side = len(picture)
            return _at_zoom(address, zoom - round(math.log2(side / USUAL_TILE)), side)
    return _at_zoom(address, zoom, USUAL_TILE)


def _at_zoom(address: Address, zoom: int, side: int) -> Tiling:
    template, count = address.with_parameters(), 2**zoom

    def address_of(column: int, row: int) -> str:
        values = {"s": "a", "r": "", "-y": count - 1 - row}
        values |= dict.fromkeys(("z", "zoom", "tilematrix"), zoom)
        values |= dict.fromkeys(("x", "tilecol"), column) | dict.fromkeys(("y", "tilerow"), row)

        def filled(placeholder: re.Match[str]) -> str:
            name = placeholder[1]
            if name.startswith("switch:"):  # A choice of servers, as OpenStreetMap's editors write it.
                return name.removeprefix("switch:").split(",")[0]
            if name.lower() not in values:
                raise InputError(f"{address.name}: its address holds {{{name}}} (put its value there)")
            return str(values[name.lower()])

        return _PLACEHOLDER.sub(filled, template)

    pixel = 2 * HALF_THE_WORLD / count / side
    corner = -HALF_THE_WORLD, HALF_THE_WORLD
    return Tiling(MERCATOR, corner, (pixel, pixel), (side, side), address_of, (0, 0, count, count))
