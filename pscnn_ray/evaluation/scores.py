"""These are the paper's scores on tiles with panels, and the whole-image scores that a user gets."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from pscnn_ray.arrays import IGNORED, PANEL, Array, components

# The paper's F weighs precision above recall by this θ².
THETA_SQUARED = 0.3
# The paper's tile is 256 pixels of 7.5 cm.
TILE_M = 19.2
# A tile has panels if they cover this share of it.
PANEL_TILE_SHARE = 0.01
# An array is matched if this share of it lies under the other mask.
ARRAY_OVERLAP = 0.25
# Probabilities are scored as bytes.
LEVELS = 256
PAPER_SCORES = ("accuracy", "auc", "precision", "recall", "f")


def ratio(part: float, whole: float) -> float:
    """Divide, and give 0 where there is nothing to divide by."""
    return float(part / whole) if whole else 0.0


def f_measure(precision: float, recall: float, theta_squared: float) -> float:
    """Return F = (1 + θ²) P R / (θ² P + R), as in the paper."""
    return ratio((1 + theta_squared) * precision * recall, theta_squared * precision + recall)


class Counts(NamedTuple):
    """The pixels that are true negatives, false positives, false negatives and true positives."""

    tn: int
    fp: int
    fn: int
    tp: int

    @property
    def precision(self) -> float:
        return ratio(self.tp, self.tp + self.fp)

    @property
    def recall(self) -> float:
        return ratio(self.tp, self.tp + self.fn)

    @property
    def iou(self) -> float:
        return ratio(self.tp, self.tp + self.fp + self.fn)


def by_truth(values: Array, truth: Array, values_count: int) -> Array:
    """Count how often each value occurs over background (row 0) and over panels (row 1)."""
    return np.array([np.bincount(values[truth == kind], minlength=values_count) for kind in (0, PANEL)])


def curves(histogram: Array) -> tuple[Array, Array, Array]:
    """Return the false positive rate, the recall and the precision, as the threshold falls."""
    false, true = np.pad(histogram[:, ::-1].cumsum(1), ((0, 0), (1, 0)))
    precision = np.divide(true, true + false, out=np.ones(len(true)), where=true + false > 0)
    return false / max(false[-1], 1), true / max(true[-1], 1), precision


def paper_scores(confusion: Array, histogram: Array) -> Array:
    """Return the `PAPER_SCORES`, in order. With no background to rank against, AUC is 1."""
    counts = Counts(*confusion.ravel())
    false_rate, recall, _ = curves(histogram)
    auc = np.trapezoid(recall, false_rate) if histogram[0].any() else float(histogram.any())
    f = f_measure(counts.precision, counts.recall, THETA_SQUARED)
    return np.array([ratio(counts.tp + counts.tn, sum(counts)), auc, counts.precision, counts.recall, f])


def matched_arrays(mask: Array, other: Array) -> tuple[int, int]:
    """Count a mask's arrays, and those of them that lie far enough under the other mask."""
    count, numbered = components(mask)
    area, under = (np.bincount(numbered[where], minlength=count + 1)[1:] for where in (mask, other))
    return count, int((under >= ARRAY_OVERLAP * area).sum())


@dataclass
class Tally:
    """Everything that the scores need. The tallies of images add up."""

    ground_m2: float = 0.0
    confusion: Array = field(default_factory=lambda: np.zeros((2, 2)))
    histogram: Array = field(default_factory=lambda: np.zeros((2, LEVELS)))
    # This counts predicted and true arrays (the rows): all, and those that are matched (the columns).
    arrays: Array = field(default_factory=lambda: np.zeros((2, 2)))
    tiles: int = 0
    tile_scores: Array = field(default_factory=lambda: np.zeros(len(PAPER_SCORES)))
    tile_confusion: Array = field(default_factory=lambda: np.zeros((2, 2)))
    tile_histogram: Array = field(default_factory=lambda: np.zeros((2, LEVELS)))

    @classmethod
    def of(
        cls,
        mask: Array,
        probabilities: Array,
        truth: Array,
        pixel_m2: float,
        tiles: Iterable[tuple[slice, slice]],
    ) -> "Tally":
        """Count one image. Pixels that either mask ignores count for nothing.

        Args:
            mask: The predicted labels, shaped (H, W).
            probabilities: The probabilities as bytes, of the same shape.
            truth: The true labels, of the same shape.
            pixel_m2: The area of a pixel.
            tiles: The rows and columns of each of the paper's tiles.
        """
        truth = np.where(mask == IGNORED, IGNORED, truth)
        predicted, true = (mask == PANEL) & (truth != IGNORED), truth == PANEL
        tally = cls(
            ground_m2=float((truth != IGNORED).sum() * pixel_m2),
            confusion=by_truth(predicted, truth, 2),
            histogram=by_truth(probabilities, truth, LEVELS),
            arrays=np.array([matched_arrays(predicted, true), matched_arrays(true, predicted)]),
        )
        for tile in tiles:
            if true[tile].mean() >= PANEL_TILE_SHARE:
                confusion = by_truth(predicted[tile], truth[tile], 2)
                histogram = by_truth(probabilities[tile], truth[tile], LEVELS)
                tally.tiles += 1
                tally.tile_scores += paper_scores(confusion, histogram)
                tally.tile_confusion += confusion
                tally.tile_histogram += histogram
        return tally

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def counts(self) -> Counts:
        return Counts(*self.confusion.ravel())

    def scores(self) -> dict[str, Any]:
        """Return the scores as `metrics.json` has them."""
        counts = self.counts
        (predicted, right), (true, found) = self.arrays
        precision, recall = ratio(right, predicted), ratio(found, true)
        mean = self.tile_scores / max(self.tiles, 1)
        pooled = paper_scores(self.tile_confusion, self.tile_histogram)
        true_area = counts.tp + counts.fn
        return {
            "panel_tiles": {"tiles": self.tiles, **dict(zip(PAPER_SCORES, mean.tolist(), strict=True))},
            "panel_tiles_pooled": dict(zip(PAPER_SCORES, pooled.tolist(), strict=True)),
            "whole_image": {
                "iou": counts.iou,
                "area_bias": ratio(counts.fp - counts.fn, true_area) if true_area else None,
                "array_precision": precision,
                "array_recall": recall,
                "array_f1": f_measure(precision, recall, 1),
                "false_arrays_per_km2": ratio(predicted - right, self.ground_m2 / 1e6),
                "true_arrays": int(true),
                "ground_km2": self.ground_m2 / 1e6,
            },
        }
