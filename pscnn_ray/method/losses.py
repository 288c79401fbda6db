"""Losses of the mapping network. Logits and labels are (N, H, W); pixels are (N, 3, H, W)."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, binary_cross_entropy_with_logits, logsigmoid

from pscnn_ray.method.arrays import BACKGROUND, IGNORED, PANEL

COLOUR_SIGMA = 10.0
PAIRWISE_WEIGHT = 5.0
_NEIGHBOURS = [(dy, dx) for dy in range(3) for dx in range(-2, 3) if (dy, dx) > (0, 0)]


def weighted_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """The paper's loss, summed over pixels, with α the background's share of the batch."""
    panel, background = labels == PANEL, labels == BACKGROUND
    alpha = 1 - panel.float().mean()
    likelihood = alpha * panel * logsigmoid(logits) + (1 - alpha) * background * logsigmoid(-logits)
    return -likelihood.sum()


def boundary_loss(logits: Tensor, labels: Tensor, pixels: Tensor) -> Tensor:
    """Cross entropy and Dice on the labels, and a pull of outlines towards changes of colour."""
    known, panel = (labels != IGNORED).float(), (labels == PANEL).float()
    entropy = binary_cross_entropy_with_logits(logits, panel, known, reduction="sum")
    probability = logits.sigmoid()
    claimed = probability * known
    dice = 1 - (2 * (claimed * panel).sum() + 1) / (claimed.sum() + panel.sum() + 1)
    loss = entropy / known.sum().clamp_min(1) + dice
    positive = panel.amax((1, 2)) > 0
    if not positive.any():
        return loss
    # At half size, which is the finest that the decoder resolves.
    halved = avg_pool2d(probability[positive], 2), avg_pool2d(pixels[positive], 2)
    return loss + PAIRWISE_WEIGHT * pairwise_loss(*halved)


def pairwise_loss(probability: Tensor, pixels: Tensor) -> Tensor:
    """The chance that two pixels up to 2 apart disagree, weighted by how alike their colours are."""
    height, width = probability.shape[1:]
    pixels = pixels.contiguous()
    terms = []
    for dy, dx in _NEIGHBOURS:
        left, right = max(0, -dx), max(0, dx)
        here = (..., slice(0, height - dy), slice(left, width - right))
        there = (..., slice(dy, height), slice(right, width - left))
        distance = (pixels[here] - pixels[there]).square().sum(1)
        p, q = probability[here], probability[there]
        terms.append((torch.exp(-distance / (2 * COLOUR_SIGMA**2)) * (p + q - 2 * p * q)).mean())
    return torch.stack(terms).mean()
