"""Teach the second opinion its work in mapping: to tell arrays from what the mapper takes for them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch

from pscnn_ray.arrays import PANEL, Array, Predict, components, mirror_pad, resize
from pscnn_ray.config import Training
from pscnn_ray.mapping.verification import CROP_PIXELS
from pscnn_ray.method.losses import cell_loss
from pscnn_ray.networks.devices import to_pixels
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.training.learner import Learner

RATE = 5e-4
ENCODER_MULTIPLIER = 1 / 50
"""The pretrained layers learn slowly: at five times this pace, they review no better than frozen."""
PANEL_SHARE = 0.25
"""Of a patch, to count as panel."""
SHIFT = 1 / 8
"""How far a crop may be off centre, as a share of its side."""


def verifier_crops(
    tiles: Array, labels: Array, mapper: Predict, side: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Crops like those of a review, and their labels, which stay `side` pixels wide.

    Each is around an array or, in a tile with none, around what the mapper takes most for one.
    """
    focus = labels == PANEL
    if (empty := ~focus.any((1, 2))).any():
        logits = mapper(tiles[empty])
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


def teach_verifier(opinion: PatchClassifier, batches: Iterator[tuple[Array, Array]], steps: int) -> None:
    """Mining had only yes/no labels to learn from. Here each patch has a corrected label."""
    multipliers = {opinion.head: 1.0, opinion.encoder.blocks.requires_grad_(): ENCODER_MULTIPLIER}
    learner = Learner(opinion.train(), Training(rate=RATE), steps, 1, multipliers)
    for _ in range(steps):
        crops, masks = next(batches)
        labels = torch.tensor(masks, device=learner.device)
        learner.step(
            to_pixels(crops, learner.device), partial(cell_loss, labels=labels, share=PANEL_SHARE)
        )
    opinion.eval()
