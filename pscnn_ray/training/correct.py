"""After every two epochs, Ray tasks turn the U-Net's predictions into better labels."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from more_itertools import chunked
from torch import nn

from pscnn_ray.arrays import PANEL, Array, sigmoid
from pscnn_ray.method.array_correction import Evidence, cut_that_holds, judge_arrays, snap_to_colours
from pscnn_ray.method.correction import Decision, decide, foreground, refine
from pscnn_ray.method.power_hint import TRUSTED_BY_TWO, expected_pixels, label_by_area
from pscnn_ray.method.views import over_views
from pscnn_ray.networks.devices import Batched
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.runtime.tasks import spread
from pscnn_ray.store import tables
from pscnn_ray.store.rows import CorrectionRow, PseudoLabelRow
from pscnn_ray.store.run import Run
from pscnn_ray.store.tables import image_of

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


def _rows_of(folder: str, name: str) -> Iterator[list[Any]]:
    return chunked(tables.read(f"{folder}/{name}"), TILES_AT_ONCE)


def _predictions(name: str, run: Run, network: nn.Module) -> Iterator[tuple[Array, Array]]:
    """Yield a part's pixels and probabilities, some tiles at a time. Drawn tiles need neither."""
    logits = Batched(network, next(network.parameters()).device)
    tiles = (
        run.tiling.read([tables.tile_of(row) for row in rows if not row.get("drawn")])
        for rows in _rows_of(run.labels_after(0), name)
    )
    for pixels in ahead(tiles):
        if not len(pixels):
            yield pixels, pixels[..., 0]
            continue
        yield pixels, over_views(lambda some: sigmoid(logits(some)), pixels, run.config.correction.views)


def _predict_and_judge(name: str, run: Run, network: nn.Module, round_number: int) -> Counter[str]:
    reuse_freed_memory()
    return _judge_part((name, _predictions(name, run, network)), run, round_number)


def _judge_part(
    part: tuple[str, Iterable[tuple[Array, Array]]], run: Run, round_number: int
) -> Counter[str]:
    """Write one part's corrected labels, and count its decisions and areas."""
    name, predictions = part
    rows = list(_corrected(name, run, predictions, round_number))
    tables.write(f"{_folder(run, round_number)}/{name}", rows, tables.CORRECTIONS)
    counts = Counter(row["decision"] for row in rows)
    counts["label_area"] = sum(row["label_area"] for row in rows)
    counts["initial_area"] = sum(row["initial_area"] for row in rows)
    counts["predicted_area"] = sum(row["predicted_area"] for row in rows)
    # A first label is no growth of an earlier one.
    counts["initial_area"] += sum(row["label_area"] for row in rows if not row["initial_area"])
    return counts


def _folder(run: Run, round_number: int) -> str:
    return run.labels_after(round_number) if round_number else run / "warmup"


def _area(label: Array) -> int:
    return int(np.count_nonzero(label == PANEL))


def _corrected(
    name: str, run: Run, predictions: Iterable[tuple[Array, Array]], round_number: int
) -> Iterator[CorrectionRow]:
    """Yield each tile's row for this round."""
    by_paper = run.config.correction.rule == "paper"
    # The paper compares with the round before; we hold the area of the first.
    compared = round_number - 1 if by_paper else 1 if round_number > 1 else -1
    earlier = _rows_of(_folder(run, compared), name) if compared >= 0 else iter(())
    for rows, (pixels, probabilities) in zip(
        _rows_of(run.labels_after(0), name), predictions, strict=True
    ):
        before = {row["id"]: row for row in next(earlier, [])}
        undrawn = [row for row in rows if not row.get("drawn")]
        predictions_of_rows = [
            Prediction(row, tile, probability.astype(np.float32), before.get(row["id"]))
            for row, tile, probability in zip(undrawn, pixels, probabilities, strict=True)
        ]
        outcomes = (_by_paper if by_paper else _by_our_rules)(run, predictions_of_rows)
        for row in rows:
            # What the user drew is beyond correction.
            as_drawn = Decision.KEEP, image_of(row), _area(image_of(row)), None
            decision, label, predicted, previous = outcomes.get(row["id"], as_drawn)
            yield tables.tile_row(
                tables.tile_of(row),
                decision=decision.value,
                predicted_area=predicted,
                initial_area=_area(image_of(row)),
                previous_area=previous,
                label_area=_area(label),
                height=row["height"],
                width=row["width"],
                mask=label.tobytes(),
            )


# This is the decision, the label, the predicted area, and the earlier area that it was compared with.
Outcome = tuple[Decision, Array, int, int | None]


class Prediction(NamedTuple):
    """A tile with the U-Net's newest probabilities for it, shaped (H, W)."""

    # This is the tile's row of the first pseudo labels.
    row: PseudoLabelRow
    pixels: Array
    probability: Array
    # This is its row in the round that this one compares with.
    before: CorrectionRow | None


def _by_paper(run: Run, predictions: Sequence[Prediction]) -> dict[str, Outcome]:
    """Correct each tile by the paper's three checks."""
    rule, outcomes = run.config.correction, dict[str, Outcome]()
    for row, _, probability, before in predictions:
        initial, predicted = image_of(row), foreground(probability)
        if before is None:
            outcomes[row["id"]] = Decision.KEEP, initial, _area(predicted), None
            continue
        previous = before["predicted_area"]
        decision = decide(_area(predicted), _area(initial), previous, initial.size, rule)
        labels = {
            Decision.RESTORE: initial,
            Decision.KEEP: image_of(before),
            Decision.ACCEPT: refine(predicted, rule, run.config.resolution_m),
        }
        outcomes[row["id"]] = decision, labels[decision], _area(predicted), previous
    return outcomes


def _by_our_rules(run: Run, predictions: Sequence[Prediction]) -> dict[str, Outcome]:
    """Correct a tile by its registered power if it has one, and otherwise an array at a time."""
    registered = {own.row["id"]: _by_power(run, own) for own in predictions if own.row.get("kwp")}
    return registered | _by_arrays(run, [own for own in predictions if not own.row.get("kwp")])


def _with_the_teachers(prediction: Prediction) -> Array:
    """Average a prediction with the teacher's, as two networks make different mistakes."""
    if not prediction.row.get("taught"):
        return prediction.probability
    return (prediction.probability + image_of(prediction.row, "activation") / np.float32(255)) / 2


def _by_power(run: Run, prediction: Prediction) -> Outcome:
    expected = expected_pixels(prediction.row["kwp"] or 0, run.config.resolution_m)
    trusted = TRUSTED_BY_TWO if prediction.row.get("taught") else None
    label = label_by_area(_with_the_teachers(prediction), expected, trusted)
    decision = Decision.ACCEPT if _area(label) else Decision.WITHDRAW
    return decision, label, _area(prediction.probability > run.config.correction.cut), None


def _by_arrays(run: Run, predictions: Sequence[Prediction]) -> dict[str, Outcome]:
    rule, tiles = run.config.correction, []
    for own in predictions:
        probability = _with_the_teachers(own)
        if not own.row.get("taught"):  # An activation map has no edges of its own.
            probability = snap_to_colours(probability, own.pixels, run.config.resolution_m)
        support = image_of(own.row, "support") / np.float32(255)
        tiles.append(Evidence(probability, support, image_of(own.row), own.row["mined"]))
    held = [own.before["label_area"] for own in predictions if own.before]
    if held:
        cut = cut_that_holds(tiles, sum(held), rule)
    else:
        most = round(rule.max_growth * sum(_area(tile.initial) for tile in tiles))
        cut = cut_that_holds(tiles, most, rule, lowest=rule.cut)
    outcomes: dict[str, Outcome] = {}
    for n, (own, tile) in enumerate(zip(predictions, tiles, strict=True)):
        predicted = _area(tile.probability > rule.cut)
        outcomes[own.row["id"]] = *judge_arrays(tile, cut, rule), predicted, held[n] if held else None
    return outcomes
