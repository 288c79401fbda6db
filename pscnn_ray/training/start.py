"""What training starts from: published weights, and an earlier model that teaches this one."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from pscnn_ray import files
from pscnn_ray.arrays import Array, Predict, arrays_in, resize, round_up, sigmoid, to_bytes
from pscnn_ray.mapping.model import Model
from pscnn_ray.method.features import UNET_CROP_PIXELS, Describe, by_unet, crop_around
from pscnn_ray.method.pseudo_labels import SURE
from pscnn_ray.method.verifier import Verifier
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.unet import build_unet
from pscnn_ray.runtime.console import Console
from pscnn_ray.store import weights
from pscnn_ray.store.encoder import ready_encoder, write_encoder
from pscnn_ray.store.model import DINOV2, ENCODER, FEATURES, PROPOSAL, UNET, VERIFIER, Card, files_of
from pscnn_ray.store.networks import write_initial_classifier
from pscnn_ray.store.run import TEACHER_CARD, TEACHER_WEIGHTS, Run
from pscnn_ray.store.verifier import read_verifier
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
    if not card.lends_weights_to(config):
        console.say(f"{start.folder} has another kind of U-Net, so it teaches but lends no weights")
        return
    lent = {files_of(UNET)[0], files_of(PROPOSAL)[0]} & set(card.checksums)
    for name in lent | ({VERIFIER, FEATURES} if card.lends_verifier_to(config) else set()):
        files.write(run.initial(name), files.read(start.path(name)))


def lent_weights(run: Run, name: str) -> str | None:
    """The file of the earlier model's weights for this network, if it had any to lend."""
    path = run.initial(files_of(name)[0])
    return path if files.exists(path) else None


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
    verifier = read_verifier(run.initial(VERIFIER)) if files.exists(run.initial(VERIFIER)) else None
    if verifier:
        describe = by_unet(OnnxNetwork(files.read(run.initial(FEATURES)), torch.get_num_threads()))

    def probabilities(tiles: Array) -> Array:
        answers = sigmoid(logits(np.stack([resize(tile, its_side, its_side) for tile in tiles])))
        answers = np.stack([resize(answer, side, side) for answer in answers])
        if verifier:
            _doubt_what_is_rejected(tiles, answers, verifier, describe, card, run.config.resolution_m)
        return answers

    return Teacher(probabilities, max(card.min_score, card.min_confidence))


def _doubt_what_is_rejected(
    tiles: Array, answers: Array, verifier: Verifier, describe: Describe, card: Card, pixel_m: float
) -> None:
    """Scale to under even odds the arrays that the teacher's own map would not keep.

    Otherwise its look-alikes would become labels, and their tiles could never be negatives.
    """
    for tile, answer in zip(tiles, answers, strict=True):
        for box, inside, confidence in arrays_in(to_bytes(answer), SURE):
            crop = crop_around(tile, box, inside, np.full(2, pixel_m), UNET_CROP_PIXELS)
            if verifier.score(describe([crop]), np.array([confidence]))[0] < card.min_score:
                answer[box][inside] *= 0.99 * SURE
