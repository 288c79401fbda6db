"""This file chooses which of the changes in the files beside it a training batch gets."""

from collections.abc import Sequence

import numpy as np

from pscnn_ray.arrays import PANEL, STRIDE
from pscnn_ray.method.cameras import by_another_camera
from pscnn_ray.method.collage import Example, painted_black, pasted, turned_crop
from pscnn_ray.method.edges import cut_by_edge
from pscnn_ray.method.markings import with_crossing

# These shares of the crops are painted black, moved, given a zebra crossing, and cut by an edge.
BLACK_SHARE, PASTED_SHARE, CROSSING_SHARE, EDGE_SHARE = 0.06, 0.2, 0.02, 0.1


def augmented(
    examples: Sequence[Example],
    side: int,
    resolution_m: float,
    rng: np.random.Generator,
    rough: bool = False,
) -> list[Example]:
    """Return a changed crop from each example, in the same order.

    Args:
        examples: The tiles of one batch, with their labels.
        side: The side of a crop in pixels.
        resolution_m: The side of a pixel in metres.
        rng: The source of all chance.
        rough: Whether the labels are activation maps. Painted or moved, their blobs would be learnt as
            arrays.
    """
    crops = [turned_crop(example, side, rng) for example in examples]
    empty = [crop for crop in crops if not crop.label.any()]
    changed = []
    for crop in crops:
        if (crop.label == PANEL).any():
            if not rough and rng.random() < BLACK_SHARE:
                crop = painted_black(crop, rng)
            if not rough and empty and rng.random() < PASTED_SHARE:
                crop = pasted(crop, empty[rng.integers(len(empty))], resolution_m, rng)
        elif rng.random() < CROSSING_SHARE:
            crop = Example(with_crossing(crop.pixels, resolution_m, rng), crop.label)
        other = crops[rng.integers(len(crops))]
        crop = Example(by_another_camera(crop.pixels, other.pixels, resolution_m, rng), crop.label)
        if rng.random() < EDGE_SHARE:
            crop = cut_by_edge(crop, int(rng.integers(1, 2 * STRIDE)), rng)
        changed.append(crop)
    return changed
