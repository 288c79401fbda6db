"""Teach the verifier, from the corrected labels, to tell arrays from what the U-Net takes for them."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
import torch

from pscnn_ray.arrays import PANEL, Array, Predict, components, mirror_pad, resize
from pscnn_ray.config import Training
from pscnn_ray.mapping.verification import CROP_PATCHES, CROP_PIXELS, NEAR_M, VERIFIER_PATCHES
from pscnn_ray.method.losses import cell_loss
from pscnn_ray.networks.devices import Batched, best_device, to_pixels
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.networks.quantise import agreeing, agreement_with_float32, to_int8
from pscnn_ray.runtime.console import Report
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.store import weights
from pscnn_ray.store.model import MODELS, VERIFIER, VerifierCard
from pscnn_ray.store.networks import load_patch_classifier, load_unet
from pscnn_ray.store.run import Findings, Run
from pscnn_ray.training.export import MIN_AGREEMENT
from pscnn_ray.training.feed import corrected_batches
from pscnn_ray.training.learner import Learner

BATCH = (8, 8)
"""Positives and negatives."""
CHECKED_BATCHES = 8
RATE = 5e-4
ENCODER_MULTIPLIER = 1 / 50
"""The pretrained layers learn slowly: at five times this, they verify no better than frozen."""
PANEL_SHARE = 0.25
"""Of a patch, to count as panel."""
SHIFT = 1 / 8
"""How far a crop may be off centre, as a share of its side."""


def train_verifier(run: Run, report: Report) -> Findings:
    reuse_freed_memory()
    config, device = run.config, best_device()
    torch.manual_seed(config.seed)
    unet, crop_m = Batched(load_unet(run, device), device), CROP_PATCHES * config.opinion.patch_m
    side, rng = max(1, round(crop_m / config.resolution_m)), np.random.default_rng(config.seed)
    batches = (
        verifier_crops(tiles, masks, unet, side, rng)
        # It judges real arrays better for never having seen painted ones.
        for tiles, masks in corrected_batches(run, BATCH, run.tiling.side, shrink=1, rare=0)
    )
    verifier = load_patch_classifier(run, device, trained=False, patches=VERIFIER_PATCHES)
    teach_verifier(verifier, batches, config.opinion.review_steps, report)

    crops = np.concatenate([crops for crops, _ in islice(batches, CHECKED_BATCHES)])
    int8 = to_int8(verifier, crops)
    for model in MODELS:
        weights.write_network(run / model, VERIFIER, verifier, int8)
    precisions = agreeing(
        agreement_with_float32(verifier, int8, crops, lambda x: x.max((1, 2)) > 0), MIN_AGREEMENT
    )
    card = VerifierCard(patches=VERIFIER_PATCHES, crop_m=crop_m, near_m=NEAR_M, precisions=precisions)
    return {"card": card.model_dump(), "line": f"Verifier: {config.opinion.review_steps:,} steps"}


def verifier_crops(
    tiles: Array, labels: Array, unet: Predict, side: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Crops like those that it gets in mapping, and their labels, which stay `side` pixels wide.

    Each is around an array or, in a tile with none, around what the U-Net takes most for one.
    """
    focus = labels == PANEL
    if (empty := ~focus.any((1, 2))).any():
        logits = unet(tiles[empty])
        focus[empty] = logits == logits.max((1, 2), keepdims=True)
    crops, masks = [], []
    for tile, label, places in zip(tiles, labels, focus, strict=True):
        count, numbered = components(places)  # A small array is drawn as often as a large one.
        middle = rng.choice(np.argwhere(numbered == rng.integers(count) + 1))
        corner = middle + side * (rng.uniform(-SHIFT, SHIFT, 2) - 0.5)
        top, left = corner.round().clip(0, max(0, len(tile) - side)).astype(int)
        crop, mask = (
            mirror_pad(image[top : top + side, left : left + side], side, side)
            for image in (tile, label)
        )
        crops.append(resize(crop, CROP_PIXELS, CROP_PIXELS))
        masks.append(mask)
    return np.stack(crops), np.stack(masks)


def teach_verifier(
    verifier: PatchClassifier, batches: Iterator[tuple[Array, Array]], steps: int, report: Report
) -> None:
    """Mining had only yes/no labels to learn from. Here each patch has a corrected label."""
    multipliers = {verifier.head: 1.0, verifier.encoder.vit.blocks.requires_grad_(): ENCODER_MULTIPLIER}
    learner = Learner(verifier.train(), Training(rate=RATE), steps, 1, multipliers, report)
    for _ in range(steps):
        crops, masks = next(batches)
        labels = torch.tensor(masks, device=learner.device)
        learner.step(
            to_pixels(crops, learner.device), partial(cell_loss, labels=labels, share=PANEL_SHARE)
        )
    verifier.eval()
