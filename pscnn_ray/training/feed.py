"""This file turns rows of tiles into batches of pixels and labels."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import cv2
import numpy as np
from more_itertools import interleave

from pscnn_ray.arrays import Array
from pscnn_ray.config import Augment
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.method.augmentation import augmented
from pscnn_ray.method.collage import Example, plain_crop
from pscnn_ray.method.views import jitter, random_views
from pscnn_ray.store import tables
from pscnn_ray.store.rows import LabelledRow, TileRow, TrainingRow
from pscnn_ray.training.rows import stream

CACHE_BYTES = 2**31


class Pixels:
    """A reader of rows' tiles, shaped (N, H, W, 3), that remembers the most recent."""

    def __init__(self, tiling: Tiling) -> None:
        self.tiling = tiling
        self.cache: OrderedDict[str, Array] = OrderedDict()

    def __call__(self, rows: Sequence[TileRow]) -> Array:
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
    """Yield the user's tiles (N, H, W, 3) and their labels (N,), with half of each kind.

    Worker number `rank` of `ranks` gets its own share of the table.
    """

    def of_kind(label: bool) -> Iterator[LabelledRow]:
        return stream(
            [table], rng, rank, ranks, lambda row: row["label"] == label and tables.is_for_training(row)
        )

    alternating, pixels = interleave(of_kind(True), of_kind(False)), Pixels(tiling)
    while True:
        rows = list(islice(alternating, size))
        tiles = jitter(random_views(rng, pixels(rows))[0], rng) if augment else pixels(rows)
        yield tiles, np.array([row["label"] for row in rows], np.float32)


class Batch(NamedTuple):
    """Tiles shaped (N, H, W, 3), with their rows and their labels shaped (N, H, W)."""

    rows: Sequence[TrainingRow]
    tiles: Array
    labels: Array


def labelled_batches(
    positives: Iterator[TrainingRow],
    negatives: Iterator[TrainingRow],
    sizes: tuple[int, int],
    pixels: Pixels,
    side: int,
    rng: np.random.Generator,
    augment: Augment,
    rough: bool = False,
) -> Iterator[Batch]:
    """Yield batches for the U-Net or the proposal network, without end.

    Args:
        positives: Rows with a label for each pixel.
        negatives: Rows of tiles without panels.
        sizes: How many of each a batch has.
        pixels: The reader of tiles.
        side: The side of a crop in pixels.
        rng: The source of all chance.
        augment: The setting `mapper.augment`.
        rough: Whether the labels are activation maps.
    """
    while True:
        rows = [*islice(positives, sizes[0]), *islice(negatives, sizes[1])]
        rows = rows or list(islice(positives, sizes[1]))  # A worker of negatives, in a run with none.
        rows = [rows[n] for n in rng.permutation(len(rows))]
        examples = [
            Example(tile, _label_of(row, len(tile)))
            for row, tile in zip(rows, pixels(rows), strict=True)
        ]
        if augment is True:
            crops = augmented(examples, side, pixels.tiling.resolution_m, rng, rough)
        else:
            crops = [plain_crop(example, side, rng) for example in examples]
        tiles, labels = (np.stack(images) for images in zip(*crops, strict=True))
        if augment == "turns":
            tiles, labels = random_views(rng, tiles, labels)
        yield Batch(rows, tiles, labels)


def _label_of(row: TrainingRow, side: int) -> Array:
    """Return a tile's label at `side` pixels, which may be coarser than it is stored."""
    if "mask" not in row:
        return np.zeros((side, side), np.uint8)
    return np.asarray(
        cv2.resize(tables.image_of(row), (side, side), interpolation=cv2.INTER_NEAREST_EXACT)
    )
