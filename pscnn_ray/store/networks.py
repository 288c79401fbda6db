"""A run's networks, whole, so that no worker downloads anything."""

import torch
from torch import nn

from pscnn_ray.errors import InputError
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.dinov2 import first_layers
from pscnn_ray.networks.patch_classifier import DEPTH, PatchClassifier
from pscnn_ray.networks.unet import build_unet
from pscnn_ray.store import weights
from pscnn_ray.store.model import UNET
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
            layers = first_layers(weights.pretrained(source), DEPTH)
        except KeyError:
            raise InputError(f"{source}: holds no DINOv2 weights (check opinion.weights)") from None
        weights.write(run / "checkpoints/initial_opinion.safetensors", layers)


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
    patches = patches or max(1, round(tile_m / run.config.opinion.patch_m))
    if trained:
        return weights.read_patch_classifier(run / "classifier/opinion.safetensors", patches).to(device)
    return (
        PatchClassifier(weights.read(run / "checkpoints/initial_opinion.safetensors"), patches)
        .eval()
        .to(device)
    )


def load_unet(run: Run, device: torch.device, model: str = "model") -> nn.Module:
    config = run.config
    unet = build_unet(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    weights.restore(unet, run / f"{model}/{UNET}.safetensors", device)
    return unet
