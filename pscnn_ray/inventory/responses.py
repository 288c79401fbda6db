"""The probabilities that a map keeps show what the U-Net saw below the cut for candidates."""

import numpy as np
import shapely
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import region_in, with_margin
from pscnn_ray.mapping.pieces import find_arrays
from pscnn_ray.mapping.shapes import tidied
from pscnn_ray.store.about import About
from pscnn_ray.store.migrations.maps import probabilities_as_stored
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of

# A faint outline is looked for at each of these probabilities in turn, up to this far from a click.
FAINT_CUTS, REACH_M = (0.5, 0.25, 0.1), 60
SMALLEST_M2 = 1.5


def responses_in(stored: Parts, about: About, part: int) -> dict[tuple[str, Window], Array]:
    """Return each block's probabilities as bytes (H, W), unless the user has deleted them."""
    if not files.exists(stored.path("probabilities", part)):
        return {}
    responses = {}
    for row in stored.read("probabilities", part):
        if row["source"] in about.by_path:
            block = Tile(about.by_path[row["source"]].source, window_of(row))
            responses[row["source"], block.window] = probabilities_as_stored(row["probabilities"], block)
    return responses


def faint_outline(
    stored: Parts, about: About, part: int, source: Source, pixel: shapely.Point
) -> shapely.Geometry | None:
    """Return the network's own outline around a position in a source's pixels, if it has one."""
    for (path, block), probabilities in responses_in(stored, about, part).items():
        if path != source.path or not box_of(block).covers(pixel):
            continue
        reach = round(REACH_M / min(source.pixel_m))
        window = with_margin(Window(int(pixel.x), int(pixel.y), 1, 1), reach).intersection(block)
        for cut in FAINT_CUTS:
            corner = window.col_off, window.row_off
            for found in find_arrays(probabilities[region_in(window, block)], cut, corner):
                is_large = found.outline.area * np.prod(source.pixel_m) >= SMALLEST_M2
                if is_large and found.outline.covers(pixel):
                    return tidied(np.array([found.outline]), source.pixel_m)[0]
    return None
