"""The verifier learns to tell real arrays from what the U-Net takes for them."""

import heapq
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import torch
from more_itertools import chunked, unique_everseen

from pscnn_ray import files
from pscnn_ray.arrays import BACKGROUND, PANEL, Array, arrays_in, to_probabilities
from pscnn_ray.mapping.model import load_features
from pscnn_ray.method.cameras import as_delivered
from pscnn_ray.method.features import Crop, crop_around
from pscnn_ray.method.markings import with_crossing
from pscnn_ray.method.verifier import Examples, can_learn_from, fit
from pscnn_ray.method.views import random_views
from pscnn_ray.networks.devices import best_device
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.runtime.console import Report
from pscnn_ray.store import tables
from pscnn_ray.store.model import ENCODER, FEATURES, MODELS, UNET, VERIFIER, files_of
from pscnn_ray.store.run import LABELLED_TILES, LENT_FEATURES, Findings, Run
from pscnn_ray.store.verifier import write_verifier
from pscnn_ray.training.resume import step_of
from pscnn_ray.training.rows import last_round, rows_of

# This many positive and negative tiles are drawn, with repeats.
DRAWN = (2500, 20_000)
# At most this many real and false arrays become examples.
EXAMPLES = (1000, 1900)
CROSSING_SHARE = 0.025
# Arrays are outlined at this probability.
OUTLINE = 0.3
# In a small run the U-Net knows every tile and makes few mistakes, so its near misses count too, down to
# this probability.
FAINTEST = 0.03
SMALLEST_M2 = 1.5
# An array is real if this share of it lies on the label.
REAL_SHARE = 0.4


class Seen(NamedTuple):
    """An array that the U-Net found in a training tile, and whether the user marked that tile."""

    crop: Crop
    real: bool
    confidence: float
    marked: bool


def train_verifier(run: Run, report: Report) -> Findings:
    """Fit the verifier and store it, unless there is too little to learn from."""
    assert run.config.verifier.recall
    examples = examples_of(run, report)
    if not can_learn_from(examples):
        return {"line": "Verifier: none, as the U-Net makes too few mistakes to learn from"}
    verifier = fit(examples, run.config.verifier.recall)
    for model in MODELS:
        write_verifier(run / f"{model}/{VERIFIER}", verifier)
        for name in files_of(ENCODER) if run.config.opinion.weights else ():
            files.write(run / f"{model}/{name}", files.read(run.initial(name)))
    real = int(examples.real.sum())
    return {"line": f"Verifier: fitted to {real:,} arrays and {len(examples.real) - real:,} look-alikes"}


def take_over_verifier(run: Run, report: Report) -> Findings:
    """Keep the earlier model's verifier. It knows look-alikes that the user's imagery lacks."""
    for model in MODELS:
        files.write(run / f"{model}/{VERIFIER}", files.read(run.initial(VERIFIER)))
    files.write(run / LENT_FEATURES, files.read(run.initial(FEATURES)))
    return {"line": "Verifier: that of the model that the run started from"}


def examples_of(run: Run, report: Report) -> Examples:
    """Gather real arrays, and the false ones that the U-Net is surest of, with their features."""
    real: list[Seen] = []
    false: list[Seen] = []
    for seen in _candidates(run, report):
        (real if seen.real else false).append(seen)
    chosen = real[: EXAMPLES[0]] + heapq.nlargest(EXAMPLES[1], false, key=lambda seen: seen.confidence)
    encoder = run.initial if run.config.opinion.weights else None
    describe = load_features(encoder, "auto", best_device().type == "cuda", torch.get_num_threads())
    features = []

    def described(some: list[Seen]) -> dict[str, torch.Tensor]:
        return {"features": torch.tensor(describe([seen.crop for seen in some]))}

    for some in chunked(chosen, 128):
        # Named after the crops, as another processor's U-Net may find others.
        name = int(files.digest(seen.crop.outline.tobytes() for seen in some), 16)
        features += list(step_of(run, "verifier", name, partial(described, some))["features"].numpy())
        report(0.5 + 0.5 * len(features) / len(chosen))
    return Examples(
        features=np.array(features),
        real=np.array([seen.real for seen in chosen], bool),
        confidence=np.array([seen.confidence for seen in chosen], np.float32),
        marked=np.array([seen.marked for seen in chosen], bool),
    )


def _candidates(run: Run, report: Report) -> Iterator[Seen]:
    rng, resolution_m = np.random.default_rng(run.config.seed), run.config.resolution_m
    unet = OnnxNetwork(files.read(run / f"model/{files_of(UNET)[1]}"), torch.get_num_threads())
    marked = {row["id"] for row in tables.read(run / LABELLED_TILES, ["id"])}
    drawn = (
        row
        for rows, count in zip(rows_of(run, last_round(run), rng), DRAWN, strict=True)
        for row in islice(rows, count)
    )
    batches = list(chunked(unique_everseen(drawn, key=lambda row: row["id"]), 64))
    blank = np.zeros((run.tiling.side,) * 2, np.uint8)
    for done, rows in enumerate(batches):
        report(0.5 * done / len(batches))
        tiles = run.tiling.read(list(map(tables.tile_of, rows)))
        for n, row in enumerate(rows):
            if "mask" not in row and rng.random() < CROSSING_SHARE:
                tiles[n] = with_crossing(tiles[n], resolution_m, rng)
            tiles[n] = as_delivered(tiles[n], resolution_m, rng)
        labels = [tables.image_of(row) if "mask" in row else blank for row in rows]
        pixels, masks = random_views(rng, tiles, np.stack(labels))
        for row, tile, label, probabilities in zip(
            rows, pixels, masks, to_probabilities(unet(pixels)), strict=True
        ):
            for crop, real, confidence in judged(tile, label, probabilities, resolution_m):
                yield Seen(crop, real, confidence, row["id"] in marked)


def judged(
    tile: Array, label: Array, probabilities: Array, resolution_m: float
) -> Iterator[tuple[Crop, bool, float]]:
    """Yield a tile's arrays, each as its crop, whether it is real, and its mean probability.

    The largest array on the label is real, and those wholly off it are false. Fragments would mislead.
    `tile` is shaped (H, W, 3), and `label` and the `probabilities`, which are bytes, (H, W).
    """
    for cut in (OUTLINE, FAINTEST):
        real, false = [], []
        for box, inside, confidence in arrays_in(probabilities, cut):
            if inside.sum() * resolution_m**2 < SMALLEST_M2:
                continue
            under = label[box][inside]
            if cut == OUTLINE and np.mean(under == PANEL) >= REAL_SHARE:
                real.append((box, inside, confidence))
            elif (under == BACKGROUND).all():
                false.append((box, inside, confidence))
        largest = heapq.nlargest(1, real, key=lambda array: array[1].sum())
        for is_real, some in ((True, largest), (False, false)):
            for box, inside, confidence in some:
                yield crop_around(tile, box, inside, np.full(2, resolution_m)), is_real, confidence
        if false:
            return
