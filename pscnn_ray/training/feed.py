"""Batches of pixels and labels, from rows."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from more_itertools import interleave

from pscnn_ray.arrays import PANEL, STRIDE, Array
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.method.delivery import as_delivered
from pscnn_ray.method.edges import EDGE_SHARE, cut_by_edge
from pscnn_ray.method.views import jitter, random_views
from pscnn_ray.store import tables
from pscnn_ray.store.tables import Row
from pscnn_ray.training.rows import stream

CACHE_BYTES = 2**30


class Pixels:
    """Reads rows' tiles, and remembers the most recent."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self.cache: OrderedDict[str, Array] = OrderedDict()

    def __call__(self, rows: Sequence[Row]) -> Array:
        new = [row for row in rows if row["id"] not in self.cache]
        for row, pixels in zip(new, self.tiling.read([tables.tile_of(row) for row in new]), strict=True):
            self.cache[row["id"]] = pixels.copy()
        batch = np.stack([self.cache[row["id"]] for row in rows])
        for row in rows:
            self.cache.move_to_end(row["id"])
        while len(self.cache) * batch[0].nbytes > CACHE_BYTES:
            self.cache.popitem(last=False)
        return batch


def balanced_batches(
    table: str,
    tiling: Tiling,
    size: int,
    rng: np.random.Generator,
    augment: bool,
    rank: int = 0,
    ranks: int = 1,
) -> Iterator[tuple[Array, Array]]:
    """The user's tiles and their labels, half of each kind however one-sided those are."""

    def of_kind(label: bool) -> Iterator[Row]:
        return stream(
            [table], rng, rank, ranks, lambda row: row["label"] == label and tables.is_for_training(row)
        )

    alternating, pixels = interleave(of_kind(True), of_kind(False)), Pixels(tiling)
    while True:
        rows = list(islice(alternating, size))
        tiles = jitter(random_views(rng, pixels(rows))[0], rng) if augment else pixels(rows)
        yield tiles, np.array([row["label"] for row in rows], np.float32)


def labelled_batches(
    positives: Iterator[Row],
    negatives: Iterator[Row],
    sizes: tuple[int, int],
    pixels: Pixels,
    side: int,
    rng: np.random.Generator,
    augment: bool,
    shrink: int = 1,
) -> Iterator[tuple[Array, Array]]:
    """Tiles and pixel labels, cropped to `side`. `sizes` counts the positives and the negatives.

    `pixels` are `shrink` times coarser than the stored labels.
    """
    cell = STRIDE // shrink
    while True:
        rows = [*islice(positives, sizes[0]), *islice(negatives, sizes[1])]
        rows = rows or list(islice(positives, sizes[1]))  # A worker of negatives, in a run with none.
        blank = np.zeros((pixels.tiling.side,) * 2, np.uint8)
        labels = [tables.image_of(row)[::shrink, ::shrink] if "mask" in row else blank for row in rows]
        crops = [_crop(*pair, side, rng) for pair in zip(pixels(rows), labels, strict=True)]
        if augment:
            crops = [
                (as_delivered(tile, pixels.tiling.resolution_m, rng), label) for tile, label in crops
            ]
            crops = [cut_by_edge(*c, cell, rng) if rng.random() < EDGE_SHARE else c for c in crops]
        tiles, masks = (np.stack(column) for column in zip(*crops, strict=True))
        if augment:
            tiles, masks = random_views(rng, tiles, masks)
            tiles = jitter(tiles, rng)
        yield tiles, masks


def _crop(tile: Array, label: Array, side: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """A random square that holds a panel, if the tile has one."""
    low, high = np.zeros(2, int), np.array(label.shape) - side
    if len(panel := np.flatnonzero(label == PANEL)):
        inside = np.array(np.unravel_index(rng.choice(panel), label.shape))
        low, high = np.maximum(low, inside - side + 1), np.minimum(high, inside)
    row, column = rng.integers(low, high, endpoint=True)
    return tile[row : row + side, column : column + side], label[
        row : row + side, column : column + side
    ]
