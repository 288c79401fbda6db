"""Batches for a training worker, streamed from its own share of Parquet parts."""

import math
import os
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, count, islice

import numpy as np
from more_itertools import chunked, interleave

from pscnn_ray.arrays import PANEL, STRIDE, Array
from pscnn_ray.imagery.tiles import Tile, Tiling
from pscnn_ray.method.edges import EDGE_SHARE, cut_by_edge
from pscnn_ray.method.rare_arrays import make_rarer
from pscnn_ray.method.views import jitter, random_views
from pscnn_ray.store import tables
from pscnn_ray.store.model import UNET
from pscnn_ray.store.run import LABELLED_TILES, LABELS_A_PART, Run
from pscnn_ray.store.tables import Row

SHUFFLED_PARTS = 16
"""A part is one neighbourhood, so this many are shuffled together."""
USERS_SHARE = Fraction(1, 5)
"""The user's tiles are at least this share of the positives, and of the negatives."""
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
    mine = parts[rank::ranks] if by_file else parts

    def own_rows(index: int) -> Iterator[Row]:
        rows = filter(keep, tables.read(mine[index], skip=("activation", "support")))
        return rows if by_file else islice(rows, (rank + index) % ranks, None, ranks)

    while True:
        seen = 0
        for some in chunked(rng.permutation(len(mine)).tolist(), SHUFFLED_PARTS):
            if buffer := [row for index in some for row in own_rows(index)]:
                seen += len(buffer)
                weights = np.array([row.get("weight", 1.0) for row in buffer])
                order = rng.choice(
                    len(buffer), len(buffer), "weight" in buffer[0], weights / weights.sum()
                )
                yield from (buffer[index] for index in order)
        if not seen:
            if ranks > 1:  # Fewer rows than workers, who must all take the same number of steps.
                yield from stream(parts, rng, keep=keep)
            return


def rows_of(
    run: Run, labels_after: int, rng: np.random.Generator, rank: int = 0, ranks: int = 1
) -> tuple[Iterator[Row], Iterator[Row]]:
    """The positives with the labels that a round left, and the negatives."""
    marked = list(tables.read(run / LABELLED_TILES, skip=("reader",)))
    first_mined, found = tables.part_name(math.ceil(len(marked) / LABELS_A_PART)), run.findings("mining")
    marked_none = sum(tables.is_for_training(row) and not row["label"] for row in marked)

    def mixed(folder: str, users: int, total: int) -> Iterator[Row]:
        """An epoch sees few of a city's tiles, so the user's are drawn apart from the mined ones."""
        parts = tables.parts(folder)
        split = sum(os.path.basename(part) < first_mined for part in parts)
        own, mined = (stream(some, rng, rank, ranks) for some in (parts[:split], parts[split:]))
        if not 0 < split < len(parts):
            return chain(own, mined)
        share = max(USERS_SHARE, Fraction(users, total))
        return (next(own if (n * share) % 1 < share else mined) for n in count())

    return (
        mixed(run.labels_after(labels_after), found["labelled"], found["labelled"] + found["mined"]),
        mixed(run / "negatives", marked_none, found["negatives"]),
    )


def last_round(run: Run) -> int:
    return len(run.findings(UNET)["rounds"])


def sample_of(
    run: Run, labels_after: int, pixels: int = 2**21, negative_share: float = 0.25
) -> list[Tile]:
    """Tiles in random order, but no more than the run has."""
    mined, rng = run.findings("mining"), np.random.default_rng(run.config.seed)
    size = min(math.ceil(pixels / run.tiling.side**2), mined["mined"] + mined["labelled"])
    negatives = int(size * negative_share)
    yes, no = rows_of(run, labels_after, rng)
    rows = [*islice(yes, size - negatives), *islice(no, negatives)]
    return [tables.tile_of(rows[n]) for n in rng.permutation(len(rows))]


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


def corrected_batches(
    run: Run, sizes: tuple[int, int], side: int, shrink: int, rare: float
) -> Iterator[tuple[Array, Array]]:
    """Batches with the last labels, for the networks that are trained after the U-Net."""
    rng = np.random.default_rng([run.config.seed, *sizes])
    rows, pixels = rows_of(run, last_round(run), rng), Pixels(run.tiling.coarser(shrink))
    return labelled_batches(*rows, sizes, pixels, side // shrink, rng, True, shrink, rare)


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
