"""Look-alikes are negatives that have fooled a network. It is shown them more often than the rest."""

from collections.abc import Iterator, Sequence

import numpy as np

from pscnn_ray.store.rows import TrainingRow

# A negative has fooled the network if any of its pixels got this probability.
FOOLED_ABOVE = 0.3
REMEMBERED = 1200
# Their share of the negatives grows to the first of these as their number reaches the second. Otherwise
# a few would be learnt by heart.
LARGEST_SHARE, ENOUGH = 0.4, 300


class LookAlikes:
    """The most recent negatives that have fooled a network."""

    def __init__(self, rows: Sequence[TrainingRow] = ()) -> None:
        self._by_id = {row["id"]: row for row in rows}

    @property
    def rows(self) -> list[TrainingRow]:
        """Their rows, with the most recent last."""
        return list(self._by_id.values())

    def note(self, rows: Sequence[TrainingRow], peaks: Sequence[float]) -> None:
        """Remember those of a batch that fooled it. `peaks` are each tile's highest probability."""
        for row, peak in zip(rows, peaks, strict=True):
            if "mask" not in row and peak > FOOLED_ABOVE:
                self._by_id.pop(row["id"], None)
                self._by_id[row["id"]] = row
        while len(self._by_id) > REMEMBERED:
            del self._by_id[next(iter(self._by_id))]

    def mixed_into(
        self, negatives: Iterator[TrainingRow], rng: np.random.Generator
    ) -> Iterator[TrainingRow]:
        """Put look-alikes in the place of some negatives.

        Only those that are known now are used, so that an epoch's order doesn't depend on its own steps.
        """
        known = self.rows
        share = LARGEST_SHARE * min(1, len(known) / ENOUGH)
        return (known[rng.integers(len(known))] if rng.random() < share else row for row in negatives)
