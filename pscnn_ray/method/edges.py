"""The imagery's edge as mapping shows it to the networks, made in the middle of training tiles."""

import numpy as np

from pscnn_ray.arrays import PANEL, Array, mirror_pad

EDGE_SHARE = 0.15


def cut_by_edge(tile: Array, label: Array, cell: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """End the imagery at some row, and repeat that row `cell` times. The row crosses a panel, if any.

    Without such tiles, the networks take the stripes of repeated pixels for rows of panels.
    """
    rows = np.flatnonzero((label == PANEL).any(1))
    row = int(rng.choice(rows) if len(rows) else rng.integers(len(label)))
    kept = np.arange(row, len(label)) if 2 * row < len(label) else np.arange(row, -1, -1)
    order = np.pad(kept, (cell, 0), "edge")[: len(label)]
    return mirror_pad(tile[order], *label.shape), mirror_pad(label[order], *label.shape)
