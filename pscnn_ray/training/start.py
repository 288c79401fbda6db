"""What training starts from: published weights, and an earlier model that teaches this one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from pscnn_ray import files
from pscnn_ray.arrays import Array, Predict, resize, round_up, sigmoid
from pscnn_ray.mapping.model import Model
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.unet import build_unet
from pscnn_ray.runtime.console import Console
from pscnn_ray.store import weights
from pscnn_ray.store.encoder import ready_encoder, write_encoder
from pscnn_ray.store.model import DINOV2, ENCODER, PROPOSAL, UNET, Card, files_of
from pscnn_ray.store.networks import write_initial_classifier
from pscnn_ray.store.run import TEACHER_CARD, TEACHER_WEIGHTS, Run
from pscnn_ray.store.versions import read_versioned, write_versioned

# The share of its learning rate at which a network goes on from borrowed weights. At the whole of it,
# the network would forget the look-alikes that the user's imagery doesn't happen to hold.
RATE_AFTER_START = 0.05


def fetch_initial(console: Console, run: Run, start: Model | None) -> None:
    write_initial_classifier(run)
    _copy_encoder(run)
    if start:
        copy_start(console, run, start)


def _copy_encoder(run: Run) -> None:
    source = run.config.opinion.weights
    if source == DINOV2 or (source is None and run.config.mapper.architecture == "dinov2"):
        for name in files_of(ENCODER):
            files.write(run.initial(name), files.read(f"{ready_encoder()}/{name}"))
    elif source:
        write_encoder(source, run.initial("").rstrip("/"))


def copy_start(console: Console, run: Run, start: Model) -> None:
    """Any model can teach. One with the same kind of U-Net lends its weights too."""
    config, card = run.config, start.card
    files.write(run.initial(TEACHER_WEIGHTS), files.read(start.path(files_of(UNET)[0])))
    write_versioned(run.initial(TEACHER_CARD), card.model_dump())
    own_kind = config.mapper.architecture, config.classifier.backbone, config.mapper.width
    if (card.architecture, card.backbone, card.width) != own_kind:
        console.say(f"{start.folder} has another kind of U-Net, so it teaches but lends no weights")
        return
    for name in {files_of(UNET)[0], files_of(PROPOSAL)[0]} & set(card.checksums):
        files.write(run.initial(name), files.read(start.path(name)))


def borrow_weights(run: Run, name: str, network: nn.Module) -> bool:
    """Give a network the earlier model's weights, and say whether it had any to lend."""
    if not files.exists(path := run.initial(files_of(name)[0])):
        return False
    network.load_state_dict(weights.read(path))
    return True


def hold_batch_statistics(network: nn.Module) -> None:
    """One survey's statistics would replace those of all the imagery that the start has seen."""
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.eval()


class Teacher(NamedTuple):
    """The earlier model's U-Net."""

    predict: Predict
    """From this run's tiles to each pixel's probability."""
    trusted: float
    """The mean probability from which its own maps keep an array."""


def load_teacher(run: Run, device: torch.device) -> Teacher | None:
    if not files.exists(run.initial(TEACHER_CARD)):
        return None
    card = Card.model_validate(read_versioned(run.initial(TEACHER_CARD)))
    unet = build_unet(card.architecture, card.backbone, card.width)
    weights.restore(unet, run.initial(TEACHER_WEIGHTS), device)
    logits, side = Batched(unet, device), run.tiling.side
    its_side = round_up(side * run.config.resolution_m / card.resolution_m)

    def probabilities(tiles: Array) -> Array:
        answers = sigmoid(logits(np.stack([resize(tile, its_side, its_side) for tile in tiles])))
        return np.stack([resize(answer, side, side) for answer in answers])

    return Teacher(probabilities, max(card.min_score, card.min_confidence))
