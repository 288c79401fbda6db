"""A training run's report shows how each stage went, and the labels that it made."""

import heapq
import os
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import cv2
import numpy as np
from more_itertools import map_reduce

from pscnn_ray import files
from pscnn_ray.arrays import PANEL, Array
from pscnn_ray.config import describe
from pscnn_ray.method.correction import Decision
from pscnn_ray.report.page import chart, outlined, picture, write_page
from pscnn_ray.store import tables
from pscnn_ray.store.model import UNET
from pscnn_ray.store.rows import CorrectionRow, PseudoLabelRow, TileRow
from pscnn_ray.store.run import LAYER_MAPS, Run
from pscnn_ray.store.tables import image_of, tile_of

SHOWN = 16
FOLLOWED = 6
ROUNDS_SHOWN = 5
PARTS_SAMPLED = 8
STAGES = {
    "classifier": "Classifier",
    "patch_classifier": "Patch classifier",
    "mining": "Mining",
    UNET: "U-Net",
    "proposal": "Proposal network",
    "verifier": "Verifier",
    "export": "Export",
    "check": "Check",
}


def write_run_report(run: Run, done: Callable[[str], bool], warnings: Sequence[str]) -> None:
    """Write a run's `report.html`, about the stages that are `done`."""
    found = {stage: run.findings(stage) for stage in STAGES if done(stage)}
    labels = list(tables.read(run / "labels.parquet"))
    wrong = (row for row in labels if (row["score"] > 0.5) != row["label"])
    disputed = heapq.nlargest(SHOWN, wrong, key=lambda row: abs(row["score"] - row["label"]))
    parts = _evenly(tables.parts(run.labels_after(0)), PARTS_SAMPLED)
    positives = [
        (row, os.path.basename(part))
        for part in parts
        for row in tables.read(part, skip=("activation", "support"))
    ]
    mined = _evenly(
        sorted((row for row, _ in positives if row["mined"]), key=lambda row: -row["score"]), SHOWN
    )
    rounds = _evenly(range(1, len(found[UNET]["rounds"]) + 1), ROUNDS_SHOWN)
    write_page(
        run / "report.html",
        "run.html",
        synthetic=tile_of(labels[0]).source.synthetic,
        warnings=warnings,
        found=found,
        labels=len(labels),
        disputed=[
            row | {"name": os.path.basename(row["source"]), "picture": _shown(run, row)}
            for row in disputed
        ],
        mined=[{"score": row["score"], "picture": _shown(run, row, image_of(row))} for row in mined],
        layer_maps=_layer_maps(run),
        rounds=rounds,
        followed=[_follow(run, row, part, rounds) for row, part in _evenly(positives, FOLLOWED)],
        charts=_charts(found),
        settings=list(describe(run.config)),
    )


def _evenly(items: Sequence[Any], count: int) -> list[Any]:
    return [items[n] for n in np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def _shown(run: Run, row: TileRow, label: Array | None = None) -> str:
    rings: Sequence[Array] = ()
    if label is not None:
        rings = cv2.findContours(
            (label == PANEL).view(np.uint8), cv2.RETR_LIST, cv2.CHAIN_APPROX_SIMPLE
        )[0]
    return outlined(run.tiling.read([tile_of(row)])[0], (ring + 0.5 for ring in rings))


def _heat(row: PseudoLabelRow) -> str:
    heat = cv2.applyColorMap(image_of(row, "activation"), cv2.COLORMAP_VIRIDIS)
    return picture(cv2.cvtColor(cv2.resize(heat, (192, 192)), cv2.COLOR_BGR2RGB))


def _layer_maps(run: Run) -> list[list[tuple[str, str]]]:
    """Return the pictures of the paper's Figure 2. A run may have stored none."""
    rows = tables.read(run / LAYER_MAPS) if files.exists(run / LAYER_MAPS) else ()
    return [
        [("Tile", _shown(run, own[0])), *((row["layer"], _heat(row)) for row in own)]
        for own in map_reduce(rows, itemgetter("id")).values()
    ]


def _follow(run: Run, row: PseudoLabelRow, part: str, rounds: Sequence[int]) -> list[tuple[str, str]]:
    """Follow one tile from its activation map to its last label, in captions and pictures."""

    def same_tile(table: str) -> Iterator[Any]:
        return (other for other in tables.read(f"{table}/{part}") if other["id"] == row["id"])

    steps = [
        ("Tile", _shown(run, row)),
        ("Activation", _heat(next(same_tile(run.labels_after(0))))),
        ("Pseudo label", _shown(run, row, image_of(row))),
    ]
    for number in rounds:
        corrected: CorrectionRow = next(same_tile(run.labels_after(number)))
        steps.append((f"Round {number}: {corrected['decision']}", _shown(run, row, image_of(corrected))))
    return steps


def _charts(found: dict[str, dict[str, Any]]) -> dict[str, str]:
    charts = {}
    if rounds := found[UNET]["rounds"]:
        numbers = range(1, len(rounds) + 1)
        with chart("Round", "Tiles") as drawn:
            below = np.zeros(len(rounds))
            for decision in Decision:
                counts = [entry.get(decision.value, 0) for entry in rounds]
                if any(counts):
                    drawn.axes.bar(numbers, counts, bottom=below, label=decision.value)
                below = below + counts
            drawn.axes.set_xlim(0.4, 1.4 * len(rounds) + 0.6)  # Room for the legend.
            drawn.axes.set_xticks(_evenly(numbers, 10))
        charts["Decisions by round"] = drawn.uri
        with chart("Round", "Area, % of the initial labels") as drawn:
            areas = [100, *(100 * entry["label_area"] / entry["initial_area"] for entry in rounds)]
            drawn.axes.plot(areas, "o-")
            drawn.axes.set_ylim(0, 1.15 * max(areas))
            drawn.axes.locator_params(axis="x", integer=True)
        charts["Label area by round"] = drawn.uri
    for stage, title in (("classifier", "Classifier's loss"), (UNET, "U-Net's loss")):
        with chart("Epoch", "Loss") as drawn:
            losses = found[stage]["losses"]
            drawn.axes.plot(range(1, len(losses) + 1), losses, ".-")
            drawn.axes.set_ylim(bottom=0)
            drawn.axes.locator_params(axis="x", integer=True)
        charts[title] = drawn.uri
    with chart("Minutes", "") as drawn:
        drawn.axes.barh(
            [STAGES[stage] for stage in reversed(found)],
            [f["seconds"] / 60 for f in reversed(found.values())],
        )
    return charts | {"Time by stage": drawn.uri}
