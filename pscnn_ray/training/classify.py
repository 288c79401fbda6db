"""The classifier learns to tell tiles with panels from tiles without, from the yes/no labels alone."""

import copy
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits

from pscnn_ray import files
from pscnn_ray.arrays import Array, to_bytes
from pscnn_ray.config import LAYERS
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.method.pseudo_labels import share_inside
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.devices import Batched, to_pixels
from pscnn_ray.networks.patch_classifier import tile_logits
from pscnn_ray.networks.quantise import agreeing, agreement_with_float32, to_int8
from pscnn_ray.runtime.console import Report
from pscnn_ray.runtime.ddp import Rank
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.store import tables, weights
from pscnn_ray.store.networks import load_classifier
from pscnn_ray.store.run import LABELLED_TILES, LAYER_MAPS, Findings, Run
from pscnn_ray.training.feed import balanced_batches
from pscnn_ray.training.learner import Learner

CHECKPOINT_STEPS = 100
# Mining uses a reduced precision only if its positives are this alike to float32's.
MIN_AGREEMENT = 0.95
# That is tried on this many tiles.
CHECKED_TILES = 256
# An epoch's activation maps are judged on the first number of tiles. The report shows the second.
JUDGED_TILES, SHOWN_TILES = 64, 6


def train_classifier(run: Run, rank: Rank, report: Report) -> Findings:
    """Train one worker's part of the classifier. The leading worker stores it."""
    config, settings = run.config, run.config.classifier
    torch.manual_seed(config.seed)
    classifier = load_classifier(run, rank.device, trained=False).train().requires_grad_()
    if settings.weights:
        classifier.stages[: settings.frozen_stages].requires_grad_(False)
    count = tiles_to_learn_from(run)
    steps = settings.steps_per_epoch or math.ceil(count / settings.batch)
    learner = Learner(rank.parallel(classifier), settings, steps, settings.epochs, report=report)
    losses: list[float] = []
    best: dict[str, Any] = {}
    if state := rank.resume():
        classifier.load_state_dict(state["network"])
        learner.load_state_dict(state["learner"])
        losses, best = state["losses"], state.get("best", {})

    judged = _positives(run, JUDGED_TILES)
    rng = np.random.default_rng([config.seed, rank.index, len(losses)])
    batches_of = partial(balanced_batches, run / LABELLED_TILES, run.tiling)
    (size,) = rank.share_of(settings.batch)
    batches = batches_of(size, rng, settings.augment, rank.index, rank.count)
    while len(losses) < settings.epochs:
        total = 0.0
        for tiles, labels in ahead(batches, steps):
            loss = partial(
                binary_cross_entropy_with_logits, target=torch.tensor(labels, device=rank.device)
            )
            total += learner.step(to_pixels(tiles, rank.device), loss)
        losses.append(total / steps)
        if settings.keep == "agreeing" and rank.leads:
            share = share_inside(*_gradcams(run, classifier, judged, LAYERS[settings.backbone][3:]))
            if share >= best.get("agreement", 0):
                best = {
                    "agreement": share,
                    "epoch": len(losses),
                    "network": copy.deepcopy(classifier.state_dict()),
                }
        if learner.steps % CHECKPOINT_STEPS < steps or len(losses) == settings.epochs:
            rank.checkpoint(
                {
                    "network": classifier.state_dict(),
                    "learner": learner.state_dict(),
                    "losses": losses,
                    "best": best,
                }
            )

    if not rank.leads:
        return {}
    tiles, _ = next(batches_of(min(count, CHECKED_TILES), rng, True))
    line = f"Classifier: loss fell from {losses[0]:.3f} to {losses[-1]:.3f}"
    if best:
        classifier.load_state_dict(best["network"])
        line += f"; kept epoch {best['epoch']}, whose layers agree {best['agreement']:.0%}"
    _write_layer_maps(run, classifier, judged[:SHOWN_TILES])
    return save_for_mining(run, "classifier", classifier.eval(), tiles) | {
        "losses": losses,
        "line": line,
    }


def _positives(run: Run, count: int) -> list[Tile]:
    rows = [
        row for row in tables.read(run / LABELLED_TILES) if row["label"] and tables.is_for_training(row)
    ]
    return [tables.tile_of(rows[n]) for n in np.random.default_rng(0).permutation(len(rows))[:count]]


def _gradcams(run: Run, classifier: Classifier, tiles: list[Tile], layers: Sequence[str]) -> list[Array]:
    """Return, for each of the layers, the tiles' Grad-CAM shaped (N, H, W)."""
    device, pixels = next(classifier.parameters()).device, run.tiling.read(tiles)
    was_training = classifier.training
    classifier.eval()
    maps = []
    for layer in layers:
        gradcam = partial(activation_maps, classifier, layers=[layer], method="gradcam")
        maps.append(Batched(gradcam, device)(pixels))
    classifier.train(was_training)
    return maps


def _write_layer_maps(run: Run, classifier: Classifier, tiles: list[Tile]) -> None:
    """Store a few tiles' Grad-CAM for the report, as in the paper's Figure 2."""
    layers, side = LAYERS[run.config.classifier.backbone][2:], run.tiling.side
    rows = [
        tables.tile_row(tile, layer=layer, height=side, width=side, activation=to_bytes(own).tobytes())
        for layer, maps in zip(layers, _gradcams(run, classifier, tiles, layers), strict=True)
        for tile, own in zip(tiles, maps, strict=True)
    ]
    tables.write(run / LAYER_MAPS, rows, tables.LAYER_MAPS)


def tiles_to_learn_from(run: Run) -> int:
    """Count the user's tiles that are neither held out nor overlap one that is."""
    return sum(map(tables.is_for_training, tables.read(run / LABELLED_TILES)))


def save_for_mining(run: Run, name: str, network: nn.Module, tiles: Array) -> Findings:
    """Store a network, also in int8, and say which precisions sort the tiles as float32 does."""

    def same_positives(*logits: Array) -> float:
        one, other = ((tile_logits(torch.tensor(x).reshape(len(tiles), -1)) > 0).numpy() for x in logits)
        return float((np.sum(one & other) + 1) / (np.sum(one | other) + 1))

    weights.write(run / f"classifier/{name}.safetensors", network.state_dict())
    int8 = to_int8(network, tiles)
    files.write(run / f"classifier/{name}.int8.onnx", int8)
    agreement = agreement_with_float32(network, int8, tiles, same_positives)
    return {"agreement": agreement, "precisions": agreeing(agreement, MIN_AGREEMENT)}
