"""`RUN/classifier`: the classifier and the second opinion, whole, so that mining downloads nothing."""

import torch

from pscnn_ray.errors import InputError
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.dinov2 import first_layers
from pscnn_ray.networks.patch_classifier import DEPTH, PatchClassifier
from pscnn_ray.store import weights
from pscnn_ray.store.run import Run


def copy_pretrained(run: Run) -> None:
    """Check the pretrained weights, and store the networks that training starts from."""
    settings = run.config.classifier
    torch.manual_seed(run.config.seed)
    try:
        state = weights.pretrained(settings.weights) if settings.weights else None
        classifier = Classifier(settings, run.tiling.side, state)
    except KeyError:
        raise InputError(
            f"{settings.weights}: holds no {settings.backbone} weights "
            "(check classifier.weights and classifier.backbone)"
        ) from None
    weights.write(run / "checkpoints/initial_classifier.safetensors", classifier.state_dict())
    if source := run.config.opinion.weights:
        try:
            opinion = PatchClassifier(first_layers(weights.pretrained(source), DEPTH), patches=1)
        except KeyError:
            raise InputError(f"{source}: holds no DINOv2 weights (check opinion.weights)") from None
        weights.write(run / "checkpoints/initial_opinion.safetensors", opinion.state_dict())


def load_classifier(run: Run, device: torch.device, trained: bool = True) -> Classifier:
    classifier = Classifier(run.config.classifier, run.tiling.side)
    name = "classifier/classifier" if trained else "checkpoints/initial_classifier"
    weights.restore(classifier, run / f"{name}.safetensors", device)
    return classifier


def load_patch_classifier(
    run: Run, device: torch.device, trained: bool = True, patches: int | None = None
) -> PatchClassifier:
    """For the run's tiles, unless `patches` gives the side of other crops."""
    tile_m = run.tiling.side * run.config.resolution_m
    name = "classifier/opinion" if trained else "checkpoints/initial_opinion"
    state = weights.read(run / f"{name}.safetensors")
    return PatchClassifier.of(state, patches or max(1, round(tile_m / run.config.opinion.patch_m))).to(
        device
    )
