"""A WMS draws any rectangle, so we choose a grid of tiles for it."""

from typing import Any

import pyproj
import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import MERCATOR
from pscnn_ray.services.address import Address
from pscnn_ray.services.capabilities import Capabilities, chosen_layer
from pscnn_ray.services.tiling import Tiling, system_named, units_a_metre

TILE = 1024
# The first that a server offers is taken. PNG loses nothing.
FORMATS = ("image/png", "image/png24", "image/jpeg", "image/jpg", "image/tiff", "image/webp")


def wms_tiling(
    address: Address, offer: Capabilities | None, place: shapely.Point, gsd: float, crs: str | None
) -> Tiling:
    """Return tiles of `gsd` metres a pixel around a `place` in degrees.

    Without an `offer`, the address must name its layers, and is taken at its word.
    """
    said = address.said
    version, layers = said.get("version", "1.1.1"), said.get("layers")
    systems: list[str] = []
    formats, size = list(FORMATS), (TILE, TILE)
    if offer:
        contents = offer.service.contents
        names = [
            chosen_layer(address, list(contents), name, "add LAYERS=NAME to its address")
            for name in (layers.split(",") if layers else [_only_leaf(contents)])
        ]
        version, layers, systems = offer.version, ",".join(names), sorted(contents[names[0]].crsOptions)
        for operation in offer.service.operations:
            if operation.name == "GetMap" and operation.formatOptions:
                formats = operation.formatOptions
        size = min(TILE, offer.largest[0] or TILE), min(TILE, offer.largest[1] or TILE)
    spelled = _system(address, crs or said.get("crs") or said.get("srs"), systems, place)
    standard = system_named(spelled)
    assert standard
    system = pyproj.CRS(standard)
    pixel = _pixel(system, standard, place, gsd)
    is_north_first = system.axis_info[0].direction == "north" and not spelled.upper().endswith("CRS:84")
    fixed = {
        "SERVICE": "WMS",
        "REQUEST": "GetMap",
        "VERSION": version,
        "LAYERS": layers,
        "STYLES": said.get("styles", ""),
        "CRS" if version >= "1.3" else "SRS": spelled,
        "FORMAT": said.get("format") or next((own for own in FORMATS if own in formats), formats[0]),
        "WIDTH": size[0],
        "HEIGHT": size[1],
    }

    def address_of(column: int, row: int) -> str:
        west, east = (edge * size[0] * pixel[0] for edge in (column, column + 1))
        north, south = (-edge * size[1] * pixel[1] for edge in (row, row + 1))
        swapped = is_north_first and version >= "1.3"
        box = (south, west, north, east) if swapped else (west, south, east, north)
        return address.with_parameters(**fixed, BBOX=",".join(f"{edge:.10f}" for edge in box))

    # The grid starts at the system's origin, so that another boundary gets the same pixels.
    return Tiling(standard, (0, 0), pixel, size, address_of)


def _only_leaf(contents: dict[str, Any]) -> str | None:
    """Return the one layer that is not just a group around others."""
    groups = {layer.parent.id for layer in contents.values() if layer.parent}
    leaves = [name for name in contents if name not in groups]
    return leaves[0] if len(leaves) == 1 else None


def _system(address: Address, wanted: str | None, offered: list[str], place: shapely.Point) -> str:
    """Return the server's name for the system that is wanted, or else for the one that suits best."""
    standard = system_named(wanted) if wanted else MERCATOR
    if standard is None:
        raise InputError(
            f"{address.name}: its address names no known coordinate system (give --crs EPSG:N)"
        )
    if not offered:
        return wanted or MERCATOR
    if (wanted or MERCATOR).upper() in map(str.upper, offered):
        return (wanted or MERCATOR).upper()
    known = {name: own for name in offered if (own := system_named(name))}
    same = [name for name in known if known[name] == standard]
    suiting = [] if wanted else [name for name in known if _is_used_at(known[name], place)]
    suiting.sort(key=lambda name: pyproj.CRS(known[name]).is_geographic)
    if not same + suiting:
        raise InputError(
            f"{address.name}: draws only in {', '.join(offered[:20])} (choose one with --crs)"
        )
    return (same + suiting)[0]


def _is_used_at(crs: str, place: shapely.Point) -> bool:
    """Allow two degrees more than its area of use, as states stretch one zone over all of their land."""
    area = pyproj.CRS(crs).area_of_use
    return area is not None and bool(shapely.box(*area.bounds).distance(place) < 2)


def _pixel(system: pyproj.CRS, standard: str, place: shapely.Point, gsd: float) -> tuple[float, float]:
    """Return a pixel's width and height in the system's units."""
    across, down = units_a_metre(standard, place)
    if system.is_geographic:
        return gsd * across, gsd * down
    # Other projections' units are the ground's, so their pixels can be the server's own.
    side = gsd * (across if standard == MERCATOR else 1 / system.axis_info[0].unit_conversion_factor)
    return side, side
