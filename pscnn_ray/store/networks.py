"""A run stores its networks whole, so that no worker downloads anything."""

import torch
from torch import nn

from pscnn_ray.errors import InputError
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.networks.unet import build_unet
from pscnn_ray.store import weights
from pscnn_ray.store.model import ENCODER, UNET, files_of
from pscnn_ray.store.run import Run


def write_initial_classifier(run: Run) -> None:
    """Store the classifier with its pretrained weights, which are checked on the way."""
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
    weights.write(run.initial("classifier.safetensors"), classifier.state_dict())


def load_classifier(run: Run, device: torch.device, trained: bool = True) -> Classifier:
    """Load the run's classifier, or the one that its training starts from."""
    classifier = Classifier(run.config.classifier, run.tiling.side)
    name = "classifier.safetensors"
    weights.restore(classifier, run / f"classifier/{name}" if trained else run.initial(name), device)
    return classifier


def load_patch_classifier(run: Run, device: torch.device, trained: bool = True) -> PatchClassifier:
    """Load the run's patch classifier, or DINOv2 with a new head."""
    tile_m = run.tiling.side * run.config.resolution_m
    patches = max(1, round(tile_m / run.config.opinion.patch_m))
    if trained:
        return weights.read_patch_classifier(run / "classifier/opinion.safetensors", patches).to(device)
    return PatchClassifier(weights.read(run.initial(files_of(ENCODER)[0])), patches).eval().to(device)


def load_unet(run: Run, device: torch.device, model: str = "model") -> nn.Module:
    """Load the U-Net of one of the run's `MODELS`."""
    config = run.config
    unet = build_unet(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    weights.restore(unet, run / f"{model}/{UNET}.safetensors", device)
    return unet
