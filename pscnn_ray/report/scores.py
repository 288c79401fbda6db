"""`evaluate` and `compare` write this report."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from rasterio.windows import Window

from pscnn_ray.arrays import IGNORED, PANEL, Array, resize
from pscnn_ray.evaluation.scored import USES, Case, Scored
from pscnn_ray.evaluation.scores import Counts, curves
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.windows import grown
from pscnn_ray.report.page import chart, picture, write_page

EACH = 3
SHOWN_SIDE = 448
MAX_WINDOW = 2048
# These are the paper's colours for a true negative, a false positive, a false negative and a true
# positive. The last is for unknown.
OUTCOMES = np.array([(0, 0, 0), (0, 255, 0), (255, 0, 0), (255, 255, 0), (128, 128, 128)], np.uint8)


def overlay(mask: Array, truth: Array) -> Array:
    """Colour each pixel of a mask (H, W) by its outcome."""
    outcome = (mask == PANEL) + 2 * (truth == PANEL)
    return OUTCOMES[np.where((mask == IGNORED) | (truth == IGNORED), 4, outcome)]


def examples(cases: Sequence[Case], counts: dict[str, Counts]) -> dict[str, list[Case]]:
    """Choose the best, typical and worst images, by panel pixels found less pixels wrong.

    By IoU, the worst would all be misses of one pixel.
    """
    margins = {name: c.tp - c.fp - c.fn for name, c in counts.items() if c.tp + c.fp + c.fn}
    ranked = sorted((case for case in cases if case.name in margins), key=lambda c: -margins[c.name])
    count = min(EACH, len(ranked) // 3)
    if not count:
        return {"Overlays": ranked}
    middle = (len(ranked) - count) // 2
    return {
        "Best": ranked[:count],
        "Typical": ranked[middle : middle + count],
        "Worst": ranked[::-1][:count],
    }


def write_scores_report(
    path: str, methods: dict[str, Scored], cases: Sequence[Case], summary: dict[str, Any]
) -> None:
    """Write the scores, curves and overlays of one method or several."""
    with (
        chart("False positive rate", "True positive rate") as roc,
        chart("Recall", "Precision") as exactness,
    ):
        for name, scored in methods.items():
            false_rate, recall, precision = curves(scored.total.tile_histogram)
            roc.axes.plot(false_rate, recall, label=name)
            exactness.axes.plot(recall[recall > 0], precision[recall > 0], label=name)
        exactness.axes.set(xlim=(0, 1.02), ylim=(0, 1.02))
    ranked_by = methods.get("PS-CNNLC", [*methods.values()][-1])
    write_page(
        path,
        "scores.html",
        synthetic=summary["synthetic"],
        warnings=[*summary["warnings"], *(entry["reason"] for entry in summary["rejected_files"])],
        images=len(cases),
        uses={name: USES[name] for name in methods if name in USES},
        scores={name: scored.total.scores() for name, scored in methods.items()},
        charts={
            "ROC, on tiles with panels": roc.uri,
            "Precision and recall, on tiles with panels": exactness.uri,
        },
        groups={
            title: [(case.name, _strip(case, methods)) for case in group]
            for title, group in examples(cases, ranked_by.counts).items()
        },
    )


def _strip(case: Case, methods: dict[str, Scored]) -> list[tuple[str, str]]:
    """Show an image beside each method's overlay. A large one is shown around one of its panels."""
    source, truth = case.truth.source, case.truth.read()
    whole = window = source.grid.window
    if max(whole.width, whole.height) > MAX_WINDOW:
        row, column = divmod(int(np.argmax(truth == PANEL)), whole.width)
        window = grown(Window(column, row, 1, 1), SHOWN_SIDE, whole.width, whole.height)
    scale = SHOWN_SIDE / max(window.width, window.height)
    height, width = (max(1, round(size * scale)) for size in (window.height, window.width))
    strip = [("Image", picture(resize(read_window(source, window)[0], height, width)))]
    for name, scored in methods.items():
        colours = overlay(scored.raster("masks", case.name)[window.toslices()], truth[window.toslices()])
        shown = cv2.resize(colours, (width, height), interpolation=cv2.INTER_NEAREST)
        caption = f"{name}, IoU {scored.counts[case.name].iou:.2f}"
        strip.append((caption, picture(shown, lossless=True)))
    return strip
