"""Labels are held out by their place, so a tile keeps its side as more labels are added."""

import math
import os
from collections.abc import Sequence

import numpy as np

from pscnn_ray import files
from pscnn_ray.imagery.grid import LON_LAT, METRES_PER_DEGREE
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.labels.ground import Ground
from pscnn_ray.labels.read import Labelled

# Tiles in one square of this size go together, as they are likely to show one roof.
CELL_M = 50


def split(labelled: Sequence[Labelled], share: float, seed: int) -> tuple[list[bool], list[bool]]:
    """Say whether each tile is held out, and whether it is unused as it overlaps one that is."""
    held_out = [int(files.digest([seed, _place(row)])[:8], 16) < share * 16**8 for row in labelled]
    theirs = Ground([row.tile for row, held in zip(labelled, held_out, strict=True) if held])
    unused = [
        not held and theirs.overlaps(row.tile) for row, held in zip(labelled, held_out, strict=True)
    ]
    left = {row.label for row, *out in zip(labelled, held_out, unused, strict=True) if not any(out)}
    if len(left) < 2:  # A handful of labels, all of which training needs.
        return [False] * len(labelled), [False] * len(labelled)
    return held_out, unused


def _place(row: Labelled) -> object:
    """Name a tile's square. An image with no georeference is known by its pixels."""
    source, window = row.tile
    if source.grid.crs is None:
        # Tiles that were cut from one image overlap, and nothing else says so. They go together.
        return row.content if row.tile == Tile.whole(source) else os.path.basename(source.path)
    ((lon, lat),) = source.grid.to_crs(np.mean(window.toranges(), 1)[None, ::-1], LON_LAT)
    north = math.floor(lat * METRES_PER_DEGREE / CELL_M)
    shrunk = math.cos(math.radians(north * CELL_M / METRES_PER_DEGREE))
    return north, math.floor(lon * METRES_PER_DEGREE * shrunk / CELL_M)
