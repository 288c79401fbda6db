"""A training worker streams its rows from its own share of the Parquet parts."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import chain, count, islice, takewhile
from typing import Any

import numpy as np
from more_itertools import chunked

from pscnn_ray.arrays import IGNORED
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.store import tables
from pscnn_ray.store.model import UNET
from pscnn_ray.store.rows import TrainingRow
from pscnn_ray.store.run import LABELLED_TILES, LABELS_A_PART, Run

# A part is one neighbourhood, so this many are shuffled together.
SHUFFLED_PARTS = 16
# The user's tiles are at least this share of the positives, and of the negatives.
USERS_SHARE = Fraction(1, 5)


def stream(
    parts: Sequence[str],
    rng: np.random.Generator,
    rank: int = 0,
    ranks: int = 1,
    keep: Callable[[Any], bool] = lambda row: True,
) -> Iterator[Any]:
    """Yield one worker's rows without end: shuffled or, if they have a `weight`, drawn by it."""
    by_file = len(parts) >= 8 * ranks
    mine = parts[rank::ranks] if by_file else parts

    def own_rows(index: int) -> Iterator[Any]:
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
) -> tuple[Iterator[TrainingRow], Iterator[TrainingRow]]:
    """Return streams of the positives, with the labels that a round left, and of the negatives."""
    marked = list(tables.read(run / LABELLED_TILES, skip=("reader",)))
    first_mined, found = tables.part_name(math.ceil(len(marked) / LABELS_A_PART)), run.findings("mining")
    marked_none = sum(tables.is_for_training(row) and not row["label"] for row in marked)

    def mixed(folder: str, users: int, total: int) -> Iterator[TrainingRow]:
        """Draw the user's tiles apart from the mined ones, as an epoch sees few of a city's."""
        parts = tables.parts(folder)
        split = sum(os.path.basename(part) < first_mined for part in parts)
        own, mined = (
            stream(some, rng, rank, ranks, _teaches) for some in (parts[:split], parts[split:])
        )
        if not 0 < split < len(parts):
            return chain(own, mined)
        share = max(USERS_SHARE, Fraction(users, total))
        # Either stream is empty if correction has withdrawn all its labels.
        turns = ((own, mined) if (n * share) % 1 < share else (mined, own) for n in count())
        return chain.from_iterable(takewhile(bool, (list(islice(chain(*turn), 1)) for turn in turns)))

    return (
        mixed(run.labels_after(labels_after), found["labelled"], found["labelled"] + found["mined"]),
        mixed(run / "negatives", marked_none, found["negatives"]),
    )


def _teaches(row: TrainingRow) -> bool:
    """Say whether any of a tile's pixels count in the loss."""
    return "mask" not in row or bool((tables.image_of(row) != IGNORED).any())


def last_round(run: Run) -> int:
    """Return the number of the last round of correction, which is 0 if there was none."""
    return len(run.findings(UNET)["rounds"])


def sample_of(
    run: Run, labels_after: int, pixels: int = 2**21, negative_share: float = 0.25
) -> list[Tile]:
    """Return tiles of about this many pixels in all, in random order, but no more than there are."""
    mined, rng = run.findings("mining"), np.random.default_rng(run.config.seed)
    size = min(math.ceil(pixels / run.tiling.side**2), mined["mined"] + mined["labelled"])
    negatives = int(size * negative_share)
    yes, no = rows_of(run, labels_after, rng)
    rows = [*islice(yes, size - negatives), *islice(no, negatives)]
    return [tables.tile_of(rows[n]) for n in rng.permutation(len(rows))]
