"""Step 1: learn to tell tiles with panels from tiles without, from the yes/no labels alone."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.config import Training
from pscnn_ray.method.views import jitter, random_views
from pscnn_ray.networks.devices import Batched, to_pixels
from pscnn_ray.networks.patch_classifier import MINING_DEPTH, PatchClassifier, tile_logits
from pscnn_ray.networks.quantise import reduce_precision
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.ddp import Rank, fit
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.store import tables, weights
from pscnn_ray.store.classifier import load_classifier, load_patch_classifier
from pscnn_ray.store.run import Run
from pscnn_ray.training.feed import Pixels, stream
from pscnn_ray.training.learner import Learner

CHECKPOINT_STEPS = 100
MIN_AGREEMENT = 0.95
CHECKED_TILES = 256
HEAD_STEPS = 300
HEAD_PATCHES = 2**19
"""The second opinion's head learns from this many patches at most, held in memory."""


def train_classifier(cluster: Cluster, run: Run) -> tuple[dict[str, Any], str]:
    fit(cluster, run, "classifier", "Training the classifier", _loop)
    findings = run.findings("classifier")
    return (
        findings,
        f"Classifier: loss fell from {findings['losses'][0]:.3f} to {findings['losses'][-1]:.3f}",
    )


def balanced_batches(
    run: Run, size: int, rng: np.random.Generator, augment: bool, rank: int = 0, ranks: int = 1
) -> Iterator[tuple[Array, Array]]:
    """Tiles and their labels, half of each kind however one-sided the user's labels are."""
    yes, no = (
        stream([run / "labels.parquet"], rng, rank, ranks, partial(_is_for_training, label=label))
        for label in (True, False)
    )
    alternating = (row for pair in zip(yes, no, strict=False) for row in pair)
    pixels = Pixels(run.tiling)
    while True:
        rows = list(islice(alternating, size))
        tiles = jitter(random_views(rng, pixels(rows))[0], rng) if augment else pixels(rows)
        yield tiles, np.array([row["label"] for row in rows], np.float32)


def _is_for_training(row: tables.Row, label: bool) -> bool:
    return row["label"] == label and not row["held_out"]


def _loop(run: Run, rank: Rank) -> None:
    config, settings = run.config, run.config.classifier
    torch.manual_seed(config.seed)
    classifier = load_classifier(run, rank.device, trained=False).train().requires_grad_()
    if settings.weights:
        classifier.stages[: settings.frozen_stages].requires_grad_(False)
    count = sum(not row["held_out"] for row in tables.read(run / "labels.parquet", ["held_out"]))
    steps = settings.steps_per_epoch or math.ceil(count / settings.batch)
    learner = Learner(rank.parallel(classifier), settings, steps, settings.epochs)
    losses: list[float] = []
    if state := rank.resume():
        classifier.load_state_dict(state["network"])
        learner.load_state_dict(state["learner"])
        losses = state["losses"]

    rng = np.random.default_rng([config.seed, rank.index, len(losses)])
    size = rank.share_of(settings.batch)
    batches = balanced_batches(run, size, rng, settings.augment, rank.index, rank.count)
    while len(losses) < settings.epochs:
        total = 0.0
        for tiles, labels in ahead(batches, steps):
            loss = partial(
                binary_cross_entropy_with_logits, target=torch.tensor(labels, device=rank.device)
            )
            total += learner.step(to_pixels(tiles, rank.device), loss)
        losses.append(total / steps)
        if learner.steps % CHECKPOINT_STEPS < steps or len(losses) == settings.epochs:
            rank.checkpoint(
                {"network": classifier.state_dict(), "learner": learner.state_dict(), "losses": losses}
            )
        if rank.leads:
            run.record("classifier", {"progress": 0.9 * len(losses) / settings.epochs})

    if rank.leads:
        tiles, _ = next(balanced_batches(run, min(count, CHECKED_TILES), rng, augment=True))
        findings = _save(run, "classifier", classifier.eval(), tiles)
        if config.opinion.weights:
            opinion = _train_opinion(run, rank.device, count, rng)
            findings["opinion"] = _save(run, "opinion", opinion, tiles[: CHECKED_TILES // 2])
        run.record("classifier", findings | {"losses": losses})


def _save(run: Run, name: str, network: nn.Module, tiles: Array) -> dict[str, Any]:
    """Store a network, also in int8, and say which precisions sort the tiles as float32 does."""

    def has_panels(logits: Array) -> Array:
        return (tile_logits(torch.tensor(logits).reshape(len(tiles), -1)) > 0).numpy()

    weights.write(run / f"classifier/{name}.safetensors", network.state_dict())
    int8, agreement, precisions = reduce_precision(network, tiles, has_panels, MIN_AGREEMENT)
    files.write(run / f"classifier/{name}.int8.onnx", int8)
    return {"agreement": agreement, "precisions": precisions}


def _train_opinion(
    run: Run, device: torch.device, count: int, rng: np.random.Generator
) -> PatchClassifier:
    """The encoder is frozen, so a tile passes through it once. A second view teaches no more."""
    opinion = load_patch_classifier(run, device, trained=False)
    del opinion.encoder.blocks[math.ceil(MINING_DEPTH * len(opinion.encoder.blocks)) :]
    encode = Batched(opinion.encoder, device)
    size = 32
    wanted = min(count, HEAD_PATCHES / opinion.encoder.patches**2)
    encoded = [
        (torch.tensor(encode(random_views(rng, tiles)[0])).half(), torch.tensor(labels))
        for tiles, labels in islice(balanced_batches(run, size, rng, False), math.ceil(wanted / size))
    ]
    features, labels = (torch.cat(column) for column in zip(*encoded, strict=True))

    def loss(patch_logits: Tensor, target: Tensor) -> Tensor:
        return binary_cross_entropy_with_logits(tile_logits(patch_logits), target.to(device))

    learner = Learner(opinion.head.train(), Training(rate=2e-3), HEAD_STEPS, 1)
    for chosen in torch.tensor(rng.integers(len(labels), size=(HEAD_STEPS, size))):
        learner.step(features[chosen].to(device).float(), partial(loss, target=labels[chosen]))
    return opinion.eval()
