"""Activation maps: where in a tile the classifier saw panels (the paper's section II-B)."""

from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from pscnn_ray.networks.classifier import Classifier


def gradcam(features: Tensor, gradients: Tensor) -> Tensor:
    """Each channel is weighted by its mean gradient."""
    return (gradients.mean((2, 3), keepdim=True) * features).sum(1).relu()


def layercam(features: Tensor, gradients: Tensor) -> Tensor:
    """Each cell is weighted by its own gradient, which keeps shallow layers sharp."""
    return (gradients.relu() * features).sum(1).relu()


def activation_maps(
    classifier: Classifier, pixels: Tensor, layers: Collection[str], method: str
) -> Tensor:
    """A map from 0 to 1 for each tile, at the tile's size: the geometric mean over `layers`."""
    scores, tapped = classifier.tap(pixels, layers)
    with torch.enable_grad():
        gradients = torch.autograd.grad(scores[:, 1].sum(), tapped)
    weigh = {"gradcam": gradcam, "layercam": layercam}[method]
    maps = [
        enlarge(weigh(features.detach().float(), gradient.float()), pixels)
        for features, gradient in zip(tapped, gradients, strict=True)
    ]
    return to_unit(torch.stack(maps).prod(0) ** (1 / len(maps)))


def enlarge(maps: Tensor, like: Tensor) -> Tensor:
    enlarged: Tensor = interpolate(maps[:, None], like.shape[-2:], mode="bilinear")
    return enlarged[:, 0]


def to_unit(maps: Tensor) -> Tensor:
    """Divide each map by its peak. An all-zero map stays zero."""
    return maps / maps.amax((1, 2), keepdim=True).clamp_min(1e-20)
