"""A positive tile gets its first label from the best source that it has.

In order, those are the user's outline, the teacher's prediction and the classifier's activation map. The
teacher is the model that the run starts from.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from pscnn_ray.arrays import IGNORED, PANEL, Array, Predict, resize, to_bytes
from pscnn_ray.imagery.boundary import coverage
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.method.power_hint import expected_pixels, label_by_area
from pscnn_ray.method.pseudo_labels import SURE, fuse, pseudo_label, taught_label
from pscnn_ray.method.views import over_views
from pscnn_ray.store import tables
from pscnn_ray.store.rows import LabelImages, LabelledRow
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.training.start import Teacher

# With this many drawn tiles, the U-Net outlines a registered system better than an activation map.
ENOUGH_DRAWN = 200


class Positive(NamedTuple):
    """A tile with panels, whose uint8 pixels are shaped (H, W, 3)."""

    tile: Tile
    pixels: Array
    # These are the patch classifier's probabilities, shaped (P, P), if it has seen the tile.
    patches: Array | None
    # This is what the user said of the tile. A mined one has nothing.
    marked: LabelledRow | None


class Labeller:
    """The maker of first labels. `activate` turns tiles into activation maps."""

    def __init__(self, run: Run, activate: Predict, teacher: Teacher | None) -> None:
        self.run, self.settings = run, run.config.mining
        self.activate, self.teacher = activate, teacher
        marked = tables.read(run / LABELLED_TILES, skip=("reader",))
        self.has_enough_drawn = sum(bool(row.get("outline")) for row in marked) >= ENOUGH_DRAWN

    def sees_no_panels(self, tiles: Array) -> Array:
        """Say for each of the tiles (N, H, W, 3) whether the teacher agrees that it is a negative."""
        if self.teacher is None or not len(tiles):
            return np.ones(len(tiles), bool)
        return np.asarray(self.teacher.predict(tiles).max((1, 2)) < SURE)

    def label(self, positives: Sequence[Positive]) -> list[LabelImages | None]:
        """Return each tile's columns of the table of pseudo labels, or `None` if it gets no label."""
        labels: dict[int, LabelImages | None] = {
            n: self._drawn(positive.tile, outline)
            for n, positive in enumerate(positives)
            if positive.marked and (outline := positive.marked.get("outline"))
        }
        left = [n for n in range(len(positives)) if n not in labels]
        if self.teacher:
            for n, probability in self._maps(self.teacher.predict, positives, left):
                labels[n] = self._taught(positives[n], probability, self.teacher.trusted)
        # An unlabelled tile in which the teacher sees nothing is the classifier's mistake.
        left = [n for n in left if not labels.get(n) and (positives[n].marked or not self.teacher)]
        by_activation = [n for n in left if not self._can_wait(positives[n])]
        for n, activation in self._maps(self.activate, positives, by_activation):
            labels[n] = self._activated(positives[n], activation)
        for n in left:
            if not labels.get(n) and (kwp := _kwp(positives[n])):
                nothing = np.zeros(positives[n].pixels.shape[:2], np.uint8)
                labels[n] = _columns(nothing, nothing, np.full_like(nothing, IGNORED), kwp=kwp)
        return [labels.get(n) for n in range(len(positives))]

    def _maps(
        self, predict: Predict, positives: Sequence[Positive], chosen: Sequence[int]
    ) -> Iterator[tuple[int, Array]]:
        if chosen:
            tiles = np.stack([positives[n].pixels for n in chosen])
            yield from zip(chosen, over_views(predict, tiles, self.settings.views), strict=True)

    def _can_wait(self, positive: Positive) -> bool:
        """Say whether a registered system may stay out of the loss until a correction finds it."""
        return self.has_enough_drawn and bool(_kwp(positive))

    def _drawn(self, tile: Tile, outline: bytes) -> LabelImages | None:
        shares = self.run.tiling.fit(coverage(shapely.from_wkb(outline), tile.window), tile.source)
        mask = (shares > 127).view(np.uint8)
        return _columns(shares, shares, mask, drawn=True) if mask.any() else None

    def _taught(self, positive: Positive, probability: Array, trusted: float) -> LabelImages | None:
        if kwp := _kwp(positive):
            mask = label_by_area(
                probability, expected_pixels(kwp, self.run.config.resolution_m), trusted
            )
        else:
            mask = taught_label(probability, trusted, is_marked=positive.marked is not None)
        if not (mask == PANEL).any() and not self._can_wait(positive):
            return None
        support = probability
        if positive.patches is not None:
            support = np.maximum(support, resize(positive.patches, *mask.shape))
        return _columns(to_bytes(probability), to_bytes(support), mask, kwp=kwp, taught=True)

    def _activated(self, positive: Positive, activation: Array) -> LabelImages | None:
        support = activation
        if positive.patches is not None:
            support = resize(positive.patches, *activation.shape)
            activation = fuse(activation, positive.patches)
        mask = pseudo_label(activation, self.settings.doubt)
        if not (mask == PANEL).any():
            return None
        return _columns(to_bytes(activation), to_bytes(support), mask, kwp=_kwp(positive))


def _kwp(positive: Positive) -> float | None:
    return positive.marked.get("kwp") if positive.marked else None


def _columns(
    activation: Array,
    support: Array,
    mask: Array,
    drawn: bool = False,
    taught: bool = False,
    kwp: float | None = None,
) -> LabelImages:
    return {
        "height": len(mask),
        "width": mask.shape[1],
        "drawn": drawn,
        "taught": taught,
        "kwp": kwp,
        "activation": activation.tobytes(),
        "support": support.tobytes(),
        "mask": mask.tobytes(),
    }
