"""Batches for a training worker, streamed from its own share of Parquet parts."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np
from more_itertools import chunked

from pscnn_ray.arrays import PANEL, STRIDE, Array
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.method.edges import EDGE_SHARE, cut_by_edge
from pscnn_ray.method.rare_arrays import make_rarer
from pscnn_ray.method.views import jitter, random_views
from pscnn_ray.store import tables
from pscnn_ray.store.tables import Row

SHUFFLE_ROWS = 4096
CACHE_BYTES = 2**30


def stream(
    parts: Sequence[str],
    rng: np.random.Generator,
    rank: int = 0,
    ranks: int = 1,
    keep: Callable[[Row], bool] = lambda row: True,
) -> Iterator[Row]:
    """One rank's rows without end: shuffled or, if they have a `weight`, drawn by it."""
    by_file = len(parts) >= 8 * ranks

    def own_rows() -> Iterator[Row]:
        mine = parts[rank::ranks] if by_file else parts
        for index in rng.permutation(len(mine)):
            rows = filter(keep, tables.read(mine[index], skip=("activation", "support")))
            yield from rows if by_file else islice(rows, (rank + index) % ranks, None, ranks)

    while True:
        buffers = 0
        for buffer in chunked(own_rows(), SHUFFLE_ROWS):
            buffers += 1
            weights = np.array([row.get("weight", 1.0) for row in buffer])
            order = rng.choice(len(buffer), len(buffer), "weight" in buffer[0], weights / weights.sum())
            yield from (buffer[index] for index in order)
        if not buffers:
            if ranks > 1:  # Fewer rows than workers, who must all take the same number of steps.
                yield from stream(parts, rng, keep=keep)
            return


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


def labelled_batches(
    positives: Iterator[Row],
    negatives: Iterator[Row],
    sizes: tuple[int, int],
    pixels: Pixels,
    side: int,
    rng: np.random.Generator,
    augment: bool,
    shrink: int = 1,
    rare: float = 1,
) -> Iterator[tuple[Array, Array]]:
    """Tiles and pixel labels, cropped to `side`. `sizes` counts the positives and the negatives.

    `pixels` are `shrink` times coarser than the stored labels. `rare` scales the share of rare arrays.
    """
    cell = STRIDE // shrink
    while True:
        rows = [*islice(positives, sizes[0]), *islice(negatives, sizes[1])]
        blank = np.zeros((pixels.tiling.side,) * 2, np.uint8)
        labels = [tables.image_of(row)[::shrink, ::shrink] if "mask" in row else blank for row in rows]
        crops = [_crop(*pair, side, rng) for pair in zip(pixels(rows), labels, strict=True)]
        if augment:
            crops = [make_rarer(*crop, pixels.tiling.resolution_m, rng, rare) for crop in crops]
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
