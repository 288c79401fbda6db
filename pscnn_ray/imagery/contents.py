"""This file finds which files a raster draws its pixels from, and where it has any."""

import math
import os
import re
from contextlib import suppress
from xml.etree import ElementTree

import numpy as np
from rasterio.windows import Window, intersect

from pscnn_ray import files, web
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import Dataset, opened
from pscnn_ray.imagery.windows import Covered, region_in

# A smaller GeoTIFF than this is read in less time than its holes are worth.
SPARSE_PIXELS = 2**30
# A GIS writes these files when it only looks at an image.
_WITHOUT_PIXELS = (".aux.xml", ".aux", ".ovr", ".rrd")


def drawn_from(path: str, dataset: Dataset, above: frozenset[str] = frozenset()) -> set[str]:
    """Return the other files that hold its pixels: a VRT's sources, theirs in turn, or a mask."""
    names = (re.sub(r"^/vsiriopener_\w+/", "", name) for name in dataset.files)
    scheme = "" if files.is_local(path) else path[: path.index("//") + 2]
    found = {scheme + files.slashed(os.path.normpath(name)) for name in names} - {path} - above
    if web.is_web(path):
        found = {web.name_of(web.beside(path, name)) if "/~" in name else name for name in found}
    found = {name for name in found if not name.lower().endswith(_WITHOUT_PIXELS)}
    for inner in [name for name in found if name.lower().endswith(".vrt")]:
        with suppress(InputError), opened(inner) as nested:  # Reading will say what is wrong with it.
            found |= drawn_from(inner, nested, above | {path})
    return found


def covered(dataset: Dataset) -> Covered:
    """Return the windows in which a raster has pixels, or `None` if that is everywhere."""
    if dataset.driver == "VRT":
        return _places_of_sources(dataset)
    if dataset.driver == "GTiff" and dataset.width * dataset.height > SPARSE_PIXELS:
        return _written_blocks(dataset)
    return None


def gaps(dataset: Dataset, window: Window) -> Array:
    """Return a mask, shaped (H, W), of where a VRT has no source in a window."""
    places = _places_of_sources(dataset)
    outside = np.full((window.height, window.width), places is not None)
    for place in places or ():
        if intersect(place, window):
            outside[region_in(place.intersection(window), window)] = False
    return outside


def _places_of_sources(dataset: Dataset) -> Covered:
    tree = ElementTree.fromstring(dataset.tags(ns="xml:VRT")["xml:VRT"])
    boxes = [
        source.find("DstRect")
        for source in tree.iterfind("VRTRasterBand/*[SourceFilename]")
        if source.tag.endswith("Source")
    ]
    if not boxes or None in boxes:  # A warped VRT, or a source that fills it.
        return None
    places = set()
    for box in boxes:
        assert box is not None
        left, top, width, height = (
            float(box.attrib[name]) for name in ("xOff", "yOff", "xSize", "ySize")
        )
        column, row = math.floor(left), math.floor(top)
        place = Window(column, row, math.ceil(left + width) - column, math.ceil(top + height) - row)
        places.add(place.crop(dataset.height, dataset.width))
    return sorted(place for place in places if place.width and place.height)


def _written_blocks(dataset: Dataset) -> Covered:
    down, across = dataset.block_shapes[0]
    shape = -(-dataset.height // down), -(-dataset.width // across)

    def is_written(row: int, column: int) -> bool:
        return bool(dataset.get_tag_item(f"BLOCK_OFFSET_{column}_{row}", "TIFF", 1))

    # A few blocks show that an ordinary file is full, without asking after a million.
    tried = np.random.default_rng(0).integers(shape, size=(32, 2))
    if np.mean([is_written(*at) for at in tried]) > 0.25:
        return None
    return [
        Window(column * across, row * down, across, down).crop(dataset.height, dataset.width)
        for row, column in np.ndindex(shape)
        if is_written(row, column)
    ]
