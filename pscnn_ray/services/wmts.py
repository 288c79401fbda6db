"""A WMTS has pyramids of fixed tiles, of which we take the level that is nearest to the wanted pixel."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Any
from urllib.parse import quote, urlencode

import pyproj
import shapely

from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import HALF_THE_WORLD, LON_LAT, moved
from pscnn_ray.services.address import Address, joined
from pscnn_ray.services.capabilities import Capabilities, chosen_layer
from pscnn_ray.services.tiling import Tiling, system_named, units_a_metre
from pscnn_ray.services.wms import FORMATS

# The standard states a level's scale for pixels of this size, and takes a degree at the equator.
SCREEN_PIXEL_M = 0.00028
DEGREE_M = HALF_THE_WORLD / 180


def wmts_tiling(
    address: Address, offer: Capabilities, place: shapely.Point, gsd: float, crs: str | None
) -> Tiling:
    """Return the level nearest to `gsd` metres a pixel, among those that hold a `place` in degrees."""
    contents = offer.service.contents
    wanted = address.said.get("layer") or address.said.get("layers")
    layer = contents[chosen_layer(address, list(contents), wanted, "append ,layer=NAME")]
    levels = list(_levels(address, offer.service, layer, place))
    levels = [level for level in levels if level.crs == crs] or levels
    if not levels:
        raise InputError(f"{address.name}: has no imagery inside --within (check both)")

    def mismatch(level: Tiling) -> float:
        return abs(math.log(level.pixel[1] / units_a_metre(level.crs, place)[1] / gsd))

    return min(levels, key=mismatch)


def _levels(address: Address, service: Any, layer: Any, place: shapely.Point) -> Iterator[Tiling]:
    for name, link in layer.tilematrixsetlinks.items():
        pyramid = service.tilematrixsets.get(name)
        crs = system_named(pyramid.crs) if pyramid else None
        if crs is None or address.said.get("tilematrixset", name) != name:
            continue
        system, point = pyproj.CRS(crs), moved(place, LON_LAT, crs)
        if not math.isfinite(point.x):
            continue
        unit_m = DEGREE_M if system.is_geographic else system.axis_info[0].unit_conversion_factor
        is_north_first = system.axis_info[0].direction == "north" and "CRS84" not in pyramid.crs
        for level, matrix in pyramid.tilematrix.items():
            own = link.tilematrixlimits.get(level)
            if link.tilematrixlimits.keys() & pyramid.tilematrix.keys() and own is None:
                continue
            limits = (0, 0, matrix.matrixwidth, matrix.matrixheight)
            if own:
                limits = (own.mintilecol, own.mintilerow, own.maxtilecol + 1, own.maxtilerow + 1)
            pixel = matrix.scaledenominator * SCREEN_PIXEL_M / unit_m
            size = matrix.tilewidth, matrix.tileheight
            address_of = _addresses(address, service, layer, name, level)
            # Many servers write the corner east first, whatever the system says.
            corner = matrix.topleftcorner
            for ordered in (corner[::-1], corner) if is_north_first else (corner,):
                tiling = Tiling(crs, ordered, (pixel, pixel), size, address_of, limits)
                column, row = tiling.tile_at(point.x, point.y)
                if 0 <= column < matrix.matrixwidth and 0 <= row < matrix.matrixheight:
                    yield tiling
                    break


def _addresses(
    address: Address, service: Any, layer: Any, pyramid: str, level: str
) -> Callable[[int, int], str]:
    """Return what makes a tile's address from its column and row, by a template or by parameters."""
    styles = sorted(layer.styles, key=lambda name: not layer.styles[name]["isDefault"])
    style = address.said.get("style") or next(iter(styles), None) or "default"
    given = dict(pair.lower().partition("=")[::2] for pair in address.passed_on.split("&"))
    dimensions = {
        name: own["default"] for name, own in layer.dimensions.items() if name.lower() not in given
    }
    fixed = {"Layer": layer.id, "Style": style, "TileMatrixSet": pyramid, "TileMatrix": level}
    fixed |= dimensions

    templates = {
        own["format"]: own["template"] for own in layer.resourceURLs if own["resourceType"] == "tile"
    }
    offered = list(templates or layer.formats or FORMATS)
    preferred = [address.said.get("format"), *FORMATS, offered[0]]
    kind = next(own for own in preferred if own in offered)
    if templates:
        values = given | {name.lower(): quote(str(value), ":") for name, value in fixed.items()}
        template = re.sub(
            r"{(\w+)}", lambda key: values.get(key[1].lower(), key[0].lower()), templates[kind]
        )
    else:
        request = {"SERVICE": "WMTS", "REQUEST": "GetTile", "VERSION": "1.0.0", "FORMAT": kind}
        query = urlencode(request | {name.upper(): own for name, own in fixed.items()}, quote_via=quote)
        template = joined(_endpoint(address, service), query, "TILEROW={tilerow}&TILECOL={tilecol}")
    template = address.leading_to(template)
    return lambda column, row: template.replace("{tilecol}", str(column)).replace("{tilerow}", str(row))


def _endpoint(address: Address, service: Any) -> str:
    """Return where to ask for tiles. The user's address is known to work, unless it is a document's."""
    advertised = [
        method["url"]
        for operation in service.operations
        if operation.name == "GetTile"
        for method in operation.methods
        if method["type"].lower() == "get"
    ]
    return str(advertised[0]) if advertised and address.base.lower().endswith(".xml") else address.base
