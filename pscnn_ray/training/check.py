"""Step 6: users have no masks, so the run checks itself against the labels that it held out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from more_itertools import chunked

from pscnn_ray.evaluation.scores import Counts, by_truth, ratio
from pscnn_ray.mapping.pieces import find_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store import tables
from pscnn_ray.store.model import load_cascade, load_model
from pscnn_ray.store.run import Run

RUNAWAY_AREA = 1.5
POOR_AGREEMENT = 0.75


def check_run(cluster: Cluster, run: Run) -> tuple[dict[str, Any], str]:
    held_out = [row for row in tables.read(run / "labels.parquet") if row["held_out"]]
    findings: dict[str, Any] = {"held_out": len(held_out), "warnings": _area_warnings(run)}
    if not held_out:
        return findings, "Held-out labels: none"
    truth = np.array([row["label"] for row in held_out])
    answers = {
        "classifier": [row["score"] > 0.5 for row in held_out],
        "map": [
            found for chunk in cluster.tasks(_has_arrays, chunked(held_out, 256), run) for found in chunk
        ],
    }
    for name, answer in answers.items():
        counts = Counts(*by_truth(np.array(answer), truth, 2).ravel().tolist())
        agreement = ratio(counts.tp + counts.tn, len(truth))
        findings[name] = {"agreement": agreement, "precision": counts.precision, "recall": counts.recall}
        if agreement < POOR_AGREEMENT:
            findings["warnings"].append(
                f"the {name} agrees with only {agreement:.0%} of the held-out labels: look at the report"
            )
    line = (
        f"Held-out labels: the classifier agrees with {findings['classifier']['agreement']:.0%} "
        f"of {len(held_out):,}, the map with {findings['map']['agreement']:.0%}"
    )
    return findings, line


def _has_arrays(rows: Sequence[tables.Row], run: Run) -> list[bool]:
    model = load_model(run.folder)
    card, (cascade, _) = model.card, load_cascade(model, "auto", gpu=False, threads=1)
    found = []
    for pixels in run.tiling.read([tables.tile_of(row) for row in rows]):
        probabilities = cascade(
            pixels, np.zeros(pixels.shape[:2], bool), np.diag([1, -1]) * card.resolution_m
        )
        arrays = find_arrays(probabilities, card.threshold)
        found.append(
            any(card.keeps(a.outline.area * card.resolution_m**2, a.confidence) for a in arrays)
        )
    return found


def _area_warnings(run: Run) -> list[str]:
    growth = [r["label_area"] / r["initial_area"] for r in run.findings("mapper")["rounds"]]
    if all(1 / RUNAWAY_AREA < factor < RUNAWAY_AREA for factor in growth):
        return []
    worst = max(growth, key=lambda factor: abs(np.log(max(factor, 1e-9))))
    return [f"correction changed the labels' area by {worst - 1:+.0%}: check the outlines in the report"]
