"""Users have no masks, so the run checks itself against the labels that it held out."""

from collections.abc import Sequence

import numpy as np
from more_itertools import chunked, flatten
from scipy.stats import binomtest

from pscnn_ray.mapping.model import Model, load_model, load_networks
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store import tables
from pscnn_ray.store.model import UNET
from pscnn_ray.store.rows import LabelledRow
from pscnn_ray.store.run import Findings, Run

# The run warns if correction changes the labels' area by this factor.
RUNAWAY_AREA = 1.5
# It also warns if a network gets less than this share of either kind of tile right.
POOR_SHARE = 0.75
START = "model that it started from"
# A verdict needs this many held-out tiles of each kind. With fewer, one tile moves a share by over a
# tenth.
ENOUGH = 10


def check_run(cluster: Cluster, run: Run, start: Model | None) -> Findings:
    """Try the classifier, the finished model and the model that it started from."""
    held_out = [row for row in tables.read(run / "labels.parquet") if row["held_out"]]
    answers = {"classifier": [row["score"] > 0.5 for row in held_out]}
    with cluster.console.bar("Checking the held-out labels"):
        chunks = list(chunked(held_out, 256))
        answers["map"] = list(flatten(cluster.tasks(_has_arrays, chunks, run, load_model(run.folder))))
        if start:  # Here, as its folder may be on this machine alone.
            answers[START] = list(flatten(_has_arrays(chunk, run, start) for chunk in chunks))
    findings = judge([row["label"] for row in held_out], answers)
    return findings | {"warnings": _area_warnings(run) + findings["warnings"]}


def judge(labels: Sequence[bool], answers: dict[str, list[bool]]) -> Findings:
    """Count, for each network's `answers`, the held-out tiles that it gets right.

    Each kind is counted apart: where panels are rare, a model that finds none agrees with most labels.
    """
    yes, no = sum(labels), len(labels) - sum(labels)
    verdicts, warnings = {}, []
    for name, answer in answers.items():
        found = sum(said and label for said, label in zip(answer, labels, strict=True))
        false = sum(answer) - found
        verdicts[name] = (
            f"found {found:,} of {yes:,} with panels, and flagged {false:,} of {no:,} without"
        )
        missed_many = found < POOR_SHARE * yes and (yes >= ENOUGH or not found)
        if name != START and (missed_many or (no >= ENOUGH and no - false < POOR_SHARE * no)):
            warnings.append(f"among the held-out tiles, the {name} {verdicts[name]}: look at the report")
    if START in answers and _is_clearly_worse(labels, answers["map"], answers[START]):
        warnings.append(f"the {START} does better on the held-out tiles: map with that, or add labels")
    too_few = min(yes, no) < ENOUGH
    line = "; ".join(f"the {name} {verdict}" for name, verdict in verdicts.items()) if labels else "none"
    return {
        "held_out": len(labels),
        "verdicts": verdicts,
        "too_few": too_few,
        "warnings": warnings,
        "line": f"Held-out labels: {line}" + ". That is too few to judge by" * too_few,
    }


def _is_clearly_worse(labels: Sequence[bool], own: Sequence[bool], other: Sequence[bool]) -> bool:
    """Apply McNemar's test, one-sided at 5%, to the tiles where two models disagree."""
    outcomes = [a == label for label, a, b in zip(labels, own, other, strict=True) if a != b]
    return bool(outcomes) and binomtest(sum(outcomes), len(outcomes), alternative="less").pvalue < 0.05


def _has_arrays(rows: Sequence[LabelledRow], run: Run, model: Model) -> list[bool]:
    networks = load_networks(model, "auto", gpu=False, threads=1)
    tiles = run.tiling.read([tables.tile_of(row) for row in rows])
    return [
        bool((networks.predict(tile, run.config.resolution_m) > 255 * networks.card.threshold).any())
        for tile in tiles
    ]


def _area_warnings(run: Run) -> list[str]:
    growth = [r["label_area"] / r["initial_area"] for r in run.findings(UNET)["rounds"]]
    if all(1 / RUNAWAY_AREA < factor < RUNAWAY_AREA for factor in growth):
        return []
    worst = max(growth, key=lambda factor: abs(np.log(max(factor, 1e-9))))
    return [f"correction changed the labels' area by {worst - 1:+.0%}: check the outlines in the report"]
