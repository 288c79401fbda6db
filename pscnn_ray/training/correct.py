"""Between epoch pairs, Ray tasks turn the network's predictions into better labels."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from more_itertools import chunked
from torch import nn

from pscnn_ray.arrays import PANEL, Array, sigmoid
from pscnn_ray.method.array_correction import Evidence, cut_that_holds, judge_arrays, snap_to_colours
from pscnn_ray.method.correction import Decision, decide, foreground, refine
from pscnn_ray.method.views import over_views
from pscnn_ray.networks.devices import Batched
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.runtime.tasks import spread
from pscnn_ray.store import tables
from pscnn_ray.store.run import Run
from pscnn_ray.store.tables import Row, image_of

TILES_AT_ONCE = 512


def correct_labels(
    run: Run, network: nn.Module, round_number: int, tasks: Request, share: slice = slice(None)
) -> dict[str, int]:
    """Write a share of one round, and count its decisions and areas. Round 0 only measures.

    A network on a GPU predicts there, and the tasks only judge. On a CPU, they predict too.
    """
    names = [os.path.basename(part) for part in tables.parts(run.labels_after(0))][share]
    if on_a_gpu(network):
        parts = ((name, list(_predictions(name, run, network))) for name in names)
        results = spread(_judge_part, parts, (run, round_number), tasks)
    else:
        results = spread(_predict_and_judge, names, (run, network, round_number), tasks)
    totals: Counter[str] = Counter()
    for counts in results:
        totals.update(counts)
    return dict(totals)


def on_a_gpu(network: nn.Module) -> bool:
    return next(network.parameters()).is_cuda


def _rows_of(folder: str, name: str) -> Iterator[list[Row]]:
    return chunked(tables.read(f"{folder}/{name}", skip=("activation",)), TILES_AT_ONCE)


def _predictions(name: str, run: Run, network: nn.Module) -> Iterator[tuple[Array, Array]]:
    """A part's pixels and probabilities, some tiles at a time."""
    logits = Batched(network, next(network.parameters()).device)
    tiles = (
        run.tiling.read(list(map(tables.tile_of, rows))) for rows in _rows_of(run.labels_after(0), name)
    )
    for pixels in ahead(tiles):
        yield pixels, over_views(lambda some: sigmoid(logits(some)), pixels, run.config.correction.views)


def _predict_and_judge(name: str, run: Run, network: nn.Module, round_number: int) -> Counter[str]:
    reuse_freed_memory()
    return _judge_part((name, _predictions(name, run, network)), run, round_number)


def _judge_part(
    part: tuple[str, Iterable[tuple[Array, Array]]], run: Run, round_number: int
) -> Counter[str]:
    name, predictions = part
    rows = list(_corrected(name, run, predictions, round_number))
    tables.write(f"{_folder(run, round_number)}/{name}", rows, tables.CORRECTIONS)
    counts = Counter(row["decision"] for row in rows)
    for area in ("label_area", "initial_area", "predicted_area"):
        counts[area] = sum(row[area] for row in rows)
    return counts


def _folder(run: Run, round_number: int) -> str:
    return run.labels_after(round_number) if round_number else run / "warmup"


def _area(label: Array) -> int:
    return int(np.count_nonzero(label == PANEL))


def _corrected(
    name: str, run: Run, predictions: Iterable[tuple[Array, Array]], round_number: int
) -> Iterator[Row]:
    by_paper = run.config.correction.rule == "paper"
    # The paper compares with the round before; we hold the area of the first.
    compared = round_number - 1 if by_paper else 1 if round_number > 1 else -1
    earlier = _rows_of(_folder(run, compared), name) if compared >= 0 else iter(())
    for rows, (pixels, probabilities) in zip(
        _rows_of(run.labels_after(0), name), predictions, strict=True
    ):
        tiles = [tables.tile_of(row) for row in rows]
        if not by_paper:
            probabilities = np.stack(
                [
                    snap_to_colours(*pair, run.config.resolution_m)
                    for pair in zip(probabilities, pixels, strict=True)
                ]
            )
        # What the user drew is beyond correction, and so counts at its own area.
        probabilities = np.stack(
            [image_of(r) if r.get("drawn") else p for r, p in zip(rows, probabilities, strict=True)]
        ).astype(np.float32)
        before = next(earlier, [])
        outcomes = (_by_paper if by_paper else _by_arrays)(run, rows, probabilities, before)
        for tile, row, (decision, label, predicted, previous) in zip(tiles, rows, outcomes, strict=True):
            if row.get("drawn"):
                decision, label = Decision.KEEP, image_of(row)
            yield tables.tile_row(
                tile,
                decision=decision.value,
                predicted_area=predicted,
                initial_area=_area(image_of(row)),
                previous_area=previous,
                label_area=_area(label),
                height=row["height"],
                width=row["width"],
                mask=label.tobytes(),
            )


Outcome = tuple[Decision, Array, int, int | None]
"""The decision, the label, the predicted area, and the earlier area that it was compared with."""


def _by_paper(
    run: Run, rows: Sequence[Row], probabilities: Array, before: Sequence[Row]
) -> Iterator[Outcome]:
    rule = run.config.correction
    for n, row in enumerate(rows):
        initial, predicted = image_of(row), foreground(probabilities[n])
        if not before:
            yield Decision.KEEP, initial, _area(predicted), None
            continue
        previous = before[n]["predicted_area"]
        decision = decide(_area(predicted), _area(initial), previous, initial.size, rule)
        labels = {
            Decision.RESTORE: initial,
            Decision.KEEP: image_of(before[n]),
            Decision.ACCEPT: refine(predicted, rule, run.config.resolution_m),
        }
        yield decision, labels[decision], _area(predicted), previous


def _by_arrays(
    run: Run, rows: Sequence[Row], probabilities: Array, first: Sequence[Row]
) -> Iterator[Outcome]:
    rule = run.config.correction
    tiles = [
        Evidence(probability, image_of(row, "support") / np.float32(255), image_of(row), row["mined"])
        for row, probability in zip(rows, probabilities, strict=True)
    ]
    held = [row["label_area"] for row in first]
    if held:
        cut = cut_that_holds(tiles, sum(held), rule)
    else:
        most = round(rule.max_growth * sum(_area(tile.initial) for tile in tiles))
        cut = cut_that_holds(tiles, most, rule, lowest=rule.cut)
    for n, tile in enumerate(tiles):
        predicted = _area(tile.probability > rule.cut)
        yield *judge_arrays(tile, cut, rule), predicted, held[n] if held else None
