"""These baselines of the paper's Table 1 are not Grad-CAM. Each gives a tile a map from 0 to 1."""

import numpy as np
import torch
from skimage.segmentation import slic
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from pscnn_ray.arrays import Array
from pscnn_ray.method.activation import enlarge, to_unit
from pscnn_ray.networks.classifier import Classifier

DEEPSOLAR_CUT = 0.37
SUPERPIXELS = 150


class DeepSolar(nn.Module):
    """Two convolutions on the frozen classifier's stride-8 features, trained one after the other."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(
            nn.Sequential(nn.Conv2d(inputs, 512, 3, padding=1), nn.ReLU()) for inputs in (channels, 512)
        )
        self.heads = nn.ModuleList(nn.Conv2d(512, 2, 1, bias=False) for _ in range(2))
        self.depth = 0

    def deepen(self) -> None:
        """Freeze what has been trained, and open the next convolution with a new linear layer."""
        self.requires_grad_(False)
        self.convolutions[self.depth].requires_grad_()
        self.heads[self.depth].requires_grad_()
        self.depth += 1

    def forward(self, features: Tensor) -> Tensor:
        """Return class activation maps (N, 2, h, w). Their means are the classes' scores."""
        for convolution in self.convolutions[: self.depth]:
            features = convolution(features)
        maps: Tensor = self.heads[self.depth - 1](features)
        return maps

    @staticmethod
    def loss(maps: Tensor, labels: Tensor) -> Tensor:
        return cross_entropy(maps.mean((2, 3)), labels)

    def maps(self, features: Tensor, pixels: Tensor) -> Tensor:
        """Return the map of panels at the tiles' size, shaped (N, H, W)."""
        panel = enlarge(self(features)[:, 1].float(), pixels)
        return to_unit(panel - panel.amin((1, 2), keepdim=True))


def gradient_saliency(classifier: Classifier, pixels: Tensor, layers: tuple[str, ...]) -> Tensor:
    """Return where features raise each class's score, shaped (N, 2, layers, H, W).

    The classes are "none" and "panels".
    """
    scores, tapped = classifier.tap(pixels, layers)
    classes = []
    for kind in range(2):
        with torch.enable_grad():
            gradients = torch.autograd.grad(scores[:, kind].sum(), tapped, retain_graph=True)
        pairs = zip(tapped, gradients, strict=True)
        maps = [enlarge((f.detach().float() * g.float().relu()).sum(1), pixels) for f, g in pairs]
        classes.append(torch.stack(maps, 1))
    return torch.stack(classes, 1)


def low_rank_residual(matrix: Array, iterations: int = 30) -> Array:
    """Return the sparse part that robust PCA leaves beside a low-rank one, by inexact ALM."""
    sparse, dual = np.zeros_like(matrix), np.zeros_like(matrix)
    step, weight = 1.25 / max(float(np.linalg.norm(matrix, 2)), 1e-9), max(matrix.shape) ** -0.5
    for _ in range(iterations):
        left, singular, right = np.linalg.svd(matrix - sparse + dual / step, full_matrices=False)
        rest = matrix - (left * np.maximum(singular - 1 / step, 0)) @ right
        shifted = rest + dual / step
        sparse = np.sign(shifted) * np.maximum(np.abs(shifted) - weight / step, 0)
        dual += step * (rest - sparse)
        step *= 1.5
    return sparse


def hwsl(tile: Array, saliency: Array) -> Array:
    """Average saliency over superpixels, fuse layers by their agreement, and take off the background.

    `tile` is shaped (H, W, 3), `saliency` (2, layers, H, W), and the result (H, W).
    """
    regions = slic(tile, SUPERPIXELS, start_label=0)
    sizes = np.bincount(regions.ravel()).clip(1)
    fused = []
    for layers in saliency:
        means = np.array([np.bincount(regions.ravel(), layer.ravel()) / sizes for layer in layers])
        peaks = means.max(1, keepdims=True).clip(1e-20)
        weights = np.exp(-np.abs(low_rank_residual(means / peaks)).mean(1) * 10)
        fused.append(weights / weights.sum() @ (means / peaks))
    background, panel = fused
    # Background saliency is highest where a tile is least like panels, so it counts for half.
    contrast = np.maximum(panel - background / 2, 0)
    values: Array = (contrast / max(contrast.max(), 1e-20))[regions].astype(np.float32)
    return values
