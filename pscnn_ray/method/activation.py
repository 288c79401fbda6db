"""An activation map shows where in a tile the classifier saw panels (the paper's section II-B)."""

from collections.abc import Collection

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from pscnn_ray.networks.classifier import Classifier


def gradcam(features: Tensor, gradients: Tensor) -> Tensor:
    """Return Grad-CAM: ReLU(Σ_k α_k A_k), where α_k is the mean gradient of channel A_k.

    It is from Selvaraju et al. (2017). Both arguments are shaped (N, C, h, w), and the map (N, h, w).
    """
    return (gradients.mean((2, 3), keepdim=True) * features).sum(1).relu()


def layercam(features: Tensor, gradients: Tensor) -> Tensor:
    """Return LayerCAM: ReLU(Σ_k ReLU(∂y/∂A_k) A_k), which keeps shallow layers sharp.

    It is from Jiang et al. (2021). The shapes are those of `gradcam`.
    """
    return (gradients.relu() * features).sum(1).relu()


def activation_maps(
    classifier: Classifier, pixels: Tensor, layers: Collection[str], method: str
) -> Tensor:
    """Return a map from 0 to 1 for each tile, shaped (N, H, W).

    Args:
        classifier: The trained tile classifier.
        pixels: The tiles, from 0 to 255, shaped (N, 3, H, W).
        layers: The stages to look at. The map is the geometric mean over them.
        method: "gradcam" or "layercam".
    """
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
    """Resize maps shaped (N, h, w) to the height and width of `like`."""
    enlarged: Tensor = interpolate(maps[:, None], like.shape[-2:], mode="bilinear")
    return enlarged[:, 0]


def to_unit(maps: Tensor) -> Tensor:
    """Divide each map by its peak. An all-zero map stays zero."""
    return maps / maps.amax((1, 2), keepdim=True).clamp_min(1e-20)
