"""Training tiles get an edge like the one that mapping shows the networks where the imagery ends."""

import numpy as np

from pscnn_ray.arrays import PANEL, mirror_pad
from pscnn_ray.method.collage import Example


def cut_by_edge(example: Example, repeats: int, rng: np.random.Generator) -> Example:
    """End the imagery at some row, and repeat that row. It crosses a panel, if there is one.

    Without such tiles, the networks take the stripes of repeated pixels for rows of panels.
    """
    label = example.label
    rows = np.flatnonzero((label == PANEL).any(1))
    row = int(rng.choice(rows) if len(rows) else rng.integers(len(label)))
    kept = np.arange(row, len(label)) if 2 * row < len(label) else np.arange(row, -1, -1)
    order = np.pad(kept, (repeats, 0), "edge")[: len(label)]
    turns = int(rng.integers(4))
    images = (np.rot90(mirror_pad(image[order], *label.shape), turns) for image in example)
    return Example(*map(np.ascontiguousarray, images))
