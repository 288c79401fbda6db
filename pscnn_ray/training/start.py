"""What training starts from: published weights, and an earlier model that knows more look-alikes."""

import math

from torch import nn

from pscnn_ray import files
from pscnn_ray.mapping.model import Model
from pscnn_ray.method.verifier import Examples
from pscnn_ray.runtime.console import Console
from pscnn_ray.store import weights
from pscnn_ray.store.encoder import ready_encoder, write_encoder
from pscnn_ray.store.model import DINOV2, ENCODER, PROPOSAL, UNET, VERIFIER, files_of
from pscnn_ray.store.networks import write_initial_classifier
from pscnn_ray.store.run import Run
from pscnn_ray.store.verifier import read_examples


def fetch_initial(console: Console, run: Run, start: Model | None) -> None:
    write_initial_classifier(run)
    _copy_encoder(run)
    if start:
        _copy_start(console, run, start)


def _copy_encoder(run: Run) -> None:
    if run.config.opinion.weights == DINOV2:
        for name in files_of(ENCODER):
            files.write(run.initial(name), files.read(f"{ready_encoder()}/{name}"))
    elif run.config.opinion.weights:
        write_encoder(run.config.opinion.weights, run.initial("").rstrip("/"))


def _copy_start(console: Console, run: Run, start: Model) -> None:
    """Whatever of it fits this run's settings."""
    config, card = run.config, start.card
    if (card.architecture, card.backbone, card.width) == (
        config.mapper.architecture,
        config.classifier.backbone,
        config.mapper.width,
    ):
        for name in {files_of(UNET)[0], files_of(PROPOSAL)[0]} & set(card.checksums):
            files.write(run.initial(name), files.read(start.path(name)))
    else:
        console.warn(f"{start.folder}: has another kind of U-Net, so this one starts from scratch")
    if start.verifier and config.opinion.weights and card.features == "dinov2":
        theirs, own = (
            files.read(path)
            for path in (start.encoder(files_of(ENCODER)[0]), run.initial(files_of(ENCODER)[0]))
        )
        if theirs == own:  # Features mean nothing under another DINOv2.
            files.write(run.initial(VERIFIER), files.read(start.verifier))


def steps_after_start(run: Run, name: str, network: nn.Module, steps: int) -> int:
    """Give a network the earlier model's weights, if there are any. It then needs fewer steps."""
    if not files.exists(path := run.initial(f"{name}.safetensors")):
        return steps
    network.load_state_dict(weights.read(path))
    return math.ceil(steps * run.config.start_share)


def remembered(run: Run) -> list[Examples]:
    """The earlier verifier's examples. The cut is for this run's labels to set."""
    if not files.exists(path := run.initial(VERIFIER)):
        return []
    examples = read_examples(path)
    return [examples._replace(marked=examples.marked & False)]
