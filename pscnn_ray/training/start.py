"""Training starts from published weights, and from an earlier model that teaches this one."""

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
from pscnn_ray.store.model import (
    DINOV2,
    ENCODER,
    FEATURES,
    MODELS,
    PROPOSAL,
    UNET,
    VERIFIER,
    Card,
    files_of,
)
from pscnn_ray.store.networks import write_initial_classifier
from pscnn_ray.store.run import TEACHER_CARD, TEACHER_WEIGHTS, Run
from pscnn_ray.store.versions import read_versioned, write_versioned

# A network goes on from borrowed weights at this share of its learning rate. At the whole of it, it
# would forget the look-alikes that the user's imagery doesn't happen to hold.
RATE_AFTER_START = 0.05


def fetch_initial(console: Console, run: Run, start: Model | None) -> None:
    """Copy all the weights that training starts from into the run."""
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
    """Copy the earlier model in as the teacher. With the same kind of U-Net, it lends weights too."""
    config, card = run.config, start.card
    files.write(run.initial(TEACHER_WEIGHTS), files.read(start.path(files_of(UNET)[0])))
    write_versioned(run.initial(TEACHER_CARD), card.model_dump())
    if not card.lends_weights_to(config):
        console.say(f"{start.folder} has another kind of U-Net, so it teaches but lends no weights")
        return
    lent = {*files_of(UNET), *files_of(PROPOSAL)} & set(card.checksums)
    for name in lent | ({VERIFIER, FEATURES} if card.lends_verifier_to(config) else set()):
        files.write(run.initial(name), files.read(start.path(name)))


def lent_weights(run: Run, name: str) -> str | None:
    """Return the file of the earlier model's weights for this network, if it had any to lend."""
    path = run.initial(files_of(name)[0])
    return path if files.exists(path) else None


def is_unchanged(run: Run) -> bool:
    """Say whether the run keeps the U-Net that it started from, as its labels showed no gain."""
    return run.findings(UNET).get("own_share") == 0


def take_over(run: Run, name: str) -> None:
    """Make a lent network the run's own, with its int8 copy. Rounding it anew would change its finds."""
    for file in (file for file in files_of(name) if files.exists(run.initial(file))):
        for model in MODELS:
            files.write(run / f"{model}/{file}", files.read(run.initial(file)))


def card_of_start(run: Run) -> Card:
    """Read the earlier model's `model.json`."""
    return Card.model_validate(read_versioned(run.initial(TEACHER_CARD)))


def hold_batch_statistics(network: nn.Module) -> None:
    """Freeze batch norm, or one survey's statistics would replace those of all the imagery."""
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            layer.eval()


class Teacher(NamedTuple):
    """The earlier model's U-Net."""

    # This turns the run's tiles into each pixel's probability, shaped (N, H, W).
    predict: Predict
    # The teacher's own maps keep an array from this mean probability on.
    trusted: float


def load_teacher(run: Run, device: torch.device) -> Teacher | None:
    """Load the earlier model's U-Net, if the run has one, for tiles at this run's resolution."""
    if not files.exists(run.initial(TEACHER_CARD)):
        return None
    card = card_of_start(run)
    unet = build_unet(card.architecture, card.backbone, card.width)
    weights.restore(unet, run.initial(TEACHER_WEIGHTS), device)
    logits, side = Batched(unet, device), run.tiling.side
    its_side = round_up(side * run.config.resolution_m / card.resolution_m)

    def probabilities(tiles: Array) -> Array:
        answers = sigmoid(logits(np.stack([resize(tile, its_side, its_side) for tile in tiles])))
        return np.stack([resize(answer, side, side) for answer in answers])

    return Teacher(probabilities, max(card.min_score, card.min_confidence))
