"""A head on a frozen DINOv2 learns which patches of a tile are panel, from the same yes/no labels."""

import math
from functools import partial
from itertools import islice

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from pscnn_ray.arrays import Array
from pscnn_ray.config import Training
from pscnn_ray.method.views import random_views
from pscnn_ray.networks.devices import Batched, best_device
from pscnn_ray.networks.patch_classifier import DEPTH, tile_logits
from pscnn_ray.runtime.console import Report
from pscnn_ray.store.networks import load_patch_classifier
from pscnn_ray.store.run import LABELLED_TILES, Findings, Run
from pscnn_ray.training.classify import save_for_mining, tiles_to_learn_from
from pscnn_ray.training.feed import balanced_batches
from pscnn_ray.training.learner import Learner
from pscnn_ray.training.resume import step_of

STEPS, BATCH = 300, 32
# The head learns from this many patches at most, which are held in memory.
MAX_PATCHES = 2**19
CHECKED_TILES = 128


def train_patch_classifier(run: Run, report: Report) -> Findings:
    """Train the head and store it. DINOv2 is frozen, so each tile passes through it only once."""
    torch.manual_seed(run.config.seed)
    device, rng, count = best_device(), np.random.default_rng(run.config.seed), tiles_to_learn_from(run)
    network = load_patch_classifier(run, device, trained=False)
    blocks = network.encoder.vit.blocks
    del blocks[math.ceil(DEPTH * len(blocks)) :]
    encode = Batched(network.encoder, device)
    batches_of = partial(balanced_batches, run / LABELLED_TILES, run.tiling)
    wanted = math.ceil(min(count, MAX_PATCHES / network.encoder.patches**2) / BATCH)
    encoded = []

    def describe(tiles: Array) -> dict[str, Tensor]:
        return {"features": torch.tensor(encode(tiles)).half()}

    for n, (tiles, answers) in enumerate(islice(batches_of(BATCH, rng, False), wanted)):
        state = step_of(run, "patch_classifier", n, partial(describe, random_views(rng, tiles)[0]))
        encoded.append((state["features"], torch.tensor(answers)))
        report(0.7 * len(encoded) / wanted)
    features, labels = (torch.cat(column) for column in zip(*encoded, strict=True))

    def loss(patch_logits: Tensor, target: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(tile_logits(patch_logits), target.to(device))

    learner = Learner(network.head.train(), Training(rate=2e-3), STEPS, 1)
    for chosen in torch.tensor(rng.integers(len(labels), size=(STEPS, BATCH))):
        last = learner.step(features[chosen].to(device).float(), partial(loss, target=labels[chosen]))
    tiles, _ = next(batches_of(min(count, CHECKED_TILES), rng, True))
    return save_for_mining(run, "opinion", network.eval(), tiles) | {
        "line": f"Patch classifier: loss fell to {last:.3f}"
    }
