"""`RUN/classifier`: the classifier and the second opinion, whole, so that mining downloads nothing."""

import torch
from torch import Tensor

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.method.classifier import Classifier
from pscnn_ray.method.opinion import Opinion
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
    if run.config.opinion.weights:
        _copy_opinion_encoder(run, run.config.opinion.weights)


def load_classifier(run: Run, device: torch.device, trained: bool = True) -> Classifier:
    classifier = Classifier(run.config.classifier, run.tiling.side)
    name = "classifier/classifier" if trained else "checkpoints/initial_classifier"
    weights.restore(classifier, run / f"{name}.safetensors", device)
    return classifier


def _copy_opinion_encoder(run: Run, source: str) -> None:
    """As published, as the library's own names for the weights change between its versions."""
    architecture = files.read_json(weights.fetch(source, "config.json"))
    if architecture.get("model_type") != "dinov2":
        raise InputError(f"{source}: is not a DINOv2 model (check opinion.weights)")
    weights.write(run / "classifier/opinion/model.safetensors", weights.pretrained(source))
    files.write_json(run / "classifier/opinion/config.json", architecture)


def load_opinion(run: Run, device: torch.device, trained: bool = True) -> Opinion:
    folder = run / "classifier/opinion"
    patches = max(1, round(run.tiling.side * run.config.resolution_m / run.config.opinion.patch_m))
    encoder: dict[str, Tensor] = weights.read(f"{folder}/model.safetensors")
    opinion = Opinion(files.read_json(f"{folder}/config.json"), encoder, patches)
    if trained:
        weights.restore(opinion.head, f"{folder}/head.safetensors", device)
    return opinion.to(device).eval()
