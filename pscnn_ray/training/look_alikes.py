"""The negatives that have fooled a network. It is shown those again, more often than the rest."""

from collections.abc import Iterator, Sequence

import numpy as np

from pscnn_ray.store.rows import TrainingRow

FOOLED_ABOVE = 0.3
REMEMBERED = 1200
# Their share of the negatives grows with their number, or a few would be learnt by heart.
LARGEST_SHARE, ENOUGH = 0.4, 300


class LookAlikes:
    def __init__(self, rows: Sequence[TrainingRow] = ()) -> None:
        self._by_id = {row["id"]: row for row in rows}

    @property
    def rows(self) -> list[TrainingRow]:
        """The most recent last."""
        return list(self._by_id.values())

    def note(self, rows: Sequence[TrainingRow], peaks: Sequence[float]) -> None:
        """`peaks` are the highest probability that the network gave in each row's tile."""
        for row, peak in zip(rows, peaks, strict=True):
            if "mask" not in row and peak > FOOLED_ABOVE:
                self._by_id.pop(row["id"], None)
                self._by_id[row["id"]] = row
        while len(self._by_id) > REMEMBERED:
            del self._by_id[next(iter(self._by_id))]

    def mixed_into(
        self, negatives: Iterator[TrainingRow], rng: np.random.Generator
    ) -> Iterator[TrainingRow]:
        """With those that are known now, so that an epoch's order doesn't depend on its own steps."""
        known = self.rows
        share = LARGEST_SHARE * min(1, len(known) / ENOUGH)
        return (known[rng.integers(len(known))] if rng.random() < share else row for row in negatives)
