"""Step 5: make the trained network a model that maps fast: a screen, int8, and a check of both."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from pscnn_ray import files
from pscnn_ray.cluster import Cluster
from pscnn_ray.config import Training
from pscnn_ray.iterate import ahead
from pscnn_ray.method.arrays import Array, to_levels
from pscnn_ray.method.devices import Batched, best_device, to_pixels
from pscnn_ray.method.optimise import Learner
from pscnn_ray.method.quantise import reduce_precision, to_int8
from pscnn_ray.method.review import CROP_PATCHES, CROP_PIXELS, REVIEW_PATCHES
from pscnn_ray.method.screen import Screen, calibrate, screen_loss, shrink
from pscnn_ray.method.unet import build_mapper
from pscnn_ray.stages.feed import Pixels, labelled_batches, stream
from pscnn_ray.store import tables, weights
from pscnn_ray.store.classifier import load_opinion
from pscnn_ray.store.model import Card, ReviewCard, checksum
from pscnn_ray.store.output import write_versioned
from pscnn_ray.store.run import Run

MIN_AGREEMENT = 0.93
CHECKED_PIXELS = 2**21
CALIBRATION_PIXELS = 2**24
SCREEN_BATCH = (10, 6)
"""Positives and negatives."""


class Exported(NamedTuple):
    network: nn.Module
    int8: bytes


def export_model(cluster: Cluster, run: Run) -> tuple[dict[str, Any], str]:
    with cluster.voice.bar("Exporting the model"):
        card = cluster.heavy(_export, run)
    checks = ", ".join(
        f"{name} {'agrees' if name in card.precisions else 'is dropped: it agrees only'} {value:.1%}"
        for name, value in card.agreement.items()
    )
    return {"agreement": card.agreement}, f"Model: against float32, {checks}"


def _export(run: Run) -> Card:
    torch.manual_seed(run.config.seed)
    mapper = _mapper(run, "mapper")
    sample = _sample(run, CHECKED_PIXELS, negative_share=0.25)
    helpers: dict[str, Exported] = {}
    about: dict[str, Any] = {}
    if run.config.screen.steps:
        helpers["screen"], about["screen_cut"] = _screen(run, mapper, sample)
    if run.config.opinion.weights and run.config.mapping.review_below:
        helpers["opinion"], about["review"] = _reviewer(run)
    before = _mapper(run, "before_correction") if run.config.mapper.rounds else mapper
    _write(run, "model_before_correction", before, sample, helpers, about)
    return _write(run, "model", mapper, sample, helpers, about)


def _mapper(run: Run, state: str) -> nn.Module:
    config = run.config
    mapper = build_mapper(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    weights.restore(mapper, run / f"checkpoints/{state}.safetensors", best_device())
    return mapper


def _batches(run: Run, sizes: tuple[int, int], augment: bool) -> Iterator[tuple[Array, Array]]:
    rng = np.random.default_rng([run.config.seed, *sizes])
    labels = run.labels_after(len(run.findings("mapper")["rounds"]))
    yes, no = (stream(tables.parts(folder), rng) for folder in (labels, run / "negatives"))
    return labelled_batches(yes, no, sizes, Pixels(run.tiling), run.tiling.side, rng, augment)


def _sample(run: Run, pixels: int, negative_share: float) -> Array:
    """Tiles in random order, but no more than the run has."""
    mined = run.findings("mining")
    count = min(math.ceil(pixels / run.tiling.side**2), mined["mined"] + mined["labelled"])
    negatives = int(count * negative_share)
    tiles, _ = next(_batches(run, (count - negatives, negatives), augment=False))
    return np.random.default_rng(run.config.seed).permutation(tiles)


def _screen(run: Run, mapper: nn.Module, sample: Array) -> tuple[Exported, float]:
    """The trained screen, and its cut."""
    config, device = run.config, best_device()
    screen = Screen(config.classifier.backbone)
    screen.load_state_dict(mapper.state_dict(), strict=False)
    learner = Learner(weights.place(screen, device), Training(rate=3e-3), config.screen.steps, 1)
    batches = ((shrink(tiles), masks) for tiles, masks in _batches(run, SCREEN_BATCH, augment=True))
    for tiles, masks in ahead(batches, config.screen.steps):
        learner.step(
            to_pixels(tiles, device), partial(screen_loss, labels=torch.tensor(masks, device=device))
        )

    tiles = _sample(run, CALIBRATION_PIXELS, negative_share=0)
    cells = Batched(screen.eval(), device)(shrink(tiles))
    levels = to_levels(Batched(mapper, device)(tiles))
    cut = calibrate(cells, levels, config.mapping, config.resolution_m**2, config.screen.recall)
    return Exported(screen, to_int8(screen, shrink(sample))), cut


def _reviewer(run: Run) -> tuple[Exported, ReviewCard]:
    opinion = load_opinion(run, torch.device("cpu"), patches=REVIEW_PATCHES)
    card = ReviewCard(
        patches=REVIEW_PATCHES,
        crop_m=CROP_PATCHES * run.config.opinion.patch_m,
        precisions=run.findings("classifier")["opinion"]["precisions"],
    )
    shaped = np.zeros((1, CROP_PIXELS, CROP_PIXELS, 3), np.uint8)
    return Exported(opinion, to_int8(opinion, shaped)), card


def _write(
    run: Run,
    name: str,
    mapper: nn.Module,
    sample: Array,
    helpers: dict[str, Exported],
    about: dict[str, Any],
) -> Card:
    """`about` is what the card says of the helpers."""
    config = run.config
    cut = math.log(config.mapping.threshold / (1 - config.mapping.threshold))
    int8, agreement, precisions = reduce_precision(mapper, sample, lambda x: x > cut, MIN_AGREEMENT)
    networks = {"mapper": Exported(mapper, int8)} | helpers
    checksums = {}
    for role, exported in networks.items():
        contents = {
            "safetensors": weights.serialise(exported.network.state_dict()),
            "int8.onnx": exported.int8,
        }
        for suffix, data in contents.items():
            files.write(run / f"{name}/{role}.{suffix}", data)
            checksums[f"{role}.{suffix}"] = checksum(data)
    card = Card(
        **config.mapping.model_dump(),
        architecture=config.mapper.architecture,
        backbone=config.classifier.backbone,
        width=config.mapper.width,
        resolution_m=config.resolution_m,
        training_gsd=run.gsd,
        **about,
        precisions=tuple(precisions),
        agreement=agreement,
        checksums=checksums,
    )
    write_versioned(run / f"{name}/model.json", card.model_dump())  # Last: it makes the folder a model.
    return card
