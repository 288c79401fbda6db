"""The server keeps undo and redo, so they hold after a reload and in every tab."""

from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

from pscnn_ray.inventory.log import WITHDRAWN, Correction, standing
from pscnn_ray.review.review import Review
from pscnn_ray.store.versions import FORMAT_VERSION


class Action(NamedTuple):
    """One thing that the user did, with the corrections that make it and those that undo it."""

    words: str
    # The page showed this when it was done. Undo and redo go back there.
    scene: dict[str, Any]
    corrections: list[Correction]
    inverse: list[Correction]


class History:
    """The actions that have been done and undone since the command started."""

    def __init__(self, review: Review) -> None:
        self.review = review
        self.done: list[Action] = []
        self.undone: list[Action] = []

    def do(self, words: str, scene: dict[str, Any], corrections: Sequence[Correction]) -> None:
        with self.review.lock:
            inverse = _inverse_of(corrections, self.review.log.read())
            self.review.record(corrections)
            self.done.append(Action(words, scene, list(corrections), inverse))
            self.undone.clear()

    def undo(self) -> Action | None:
        with self.review.lock:
            if not self.done:
                return None
            self.review.record(self.done[-1].inverse)
            self.undone.append(self.done.pop())
            return self.undone[-1]

    def redo(self) -> Action | None:
        with self.review.lock:
            if not self.undone:
                return None
            self.review.record(self.undone[-1].corrections)
            self.done.append(self.undone.pop())
            return self.done[-1]


def _inverse_of(corrections: Sequence[Correction], log: Sequence[Correction]) -> list[Correction]:
    """Undo corrections in a log that only grows: withdraw each id, and say again what stood."""
    latest = {correction.id: correction for correction in corrections}
    withdrawals = [own._replace(answer=WITHDRAWN, sample="") for own in reversed(latest.values())]
    earlier = [own for own in compress(log, standing(log)) if own.id in latest]
    return withdrawals + [own._replace(format_version=FORMAT_VERSION) for own in earlier]
