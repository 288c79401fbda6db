"""These are the losses on pixel labels.

Logits and labels are shaped (N, H, W), and pixels (N, 3, H, W). Each loss is one number for the batch.
"""

import torch
from torch import Tensor
from torch.nn.functional import (
    adaptive_avg_pool2d,
    avg_pool2d,
    binary_cross_entropy_with_logits,
    logsigmoid,
    max_pool2d,
    softplus,
)

from pscnn_ray.arrays import BACKGROUND, IGNORED, PANEL

# Two colours that are this far apart, of 255, count as about half alike.
COLOUR_SIGMA = 10.0
# In `boundary_loss`, the pull towards changes of colour has this weight.
PAIRWISE_WEIGHT = 1.25
# There, a panel pixel counts as much as this many others.
PANEL_WEIGHT = 2.0
# A further weight in this range grows as a tile has less panel than others in its batch.
SIZE_WEIGHTS = (0.6, 3.0)
# Most pixels are plain background, so the mean cross entropy is small beside the Dice term.
ENTROPY_WEIGHT = 5.0
# These pixels are added to Dice's quotient, or an array that a crop cuts to a speck would rule the loss.
DICE_SMOOTHING = 20.0
# A tile whose panels get no proposal costs as much as this many false ones.
MISSED_TILE_CELLS = 6.0
_NEIGHBOURS = [(dy, dx) for dy in range(3) for dx in range(-2, 3) if (dy, dx) > (0, 0)]


def weighted_cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    """Return the paper's loss: -Σ (α y log p + (1 - α) (1 - y) log(1 - p)).

    The sum is over pixels, y is 1 for a panel, and α is the background's share of the batch.
    """
    panel, background = labels == PANEL, labels == BACKGROUND
    alpha = 1 - panel.float().mean()
    likelihood = alpha * panel * logsigmoid(logits) + (1 - alpha) * background * logsigmoid(-logits)
    return -likelihood.sum()


def boundary_loss(logits: Tensor, labels: Tensor, pixels: Tensor) -> Tensor:
    """Return a cross entropy that favours small arrays, plus a pull towards changes of colour.

    There is no Dice term: it drives a doubtful array to zero, where the verifier never sees it.
    """
    panel = labels == PANEL
    areas = panel.sum((1, 2))
    positive = areas > 0
    usual = areas.sum() / positive.sum().clamp_min(1)
    panel_weights = PANEL_WEIGHT * (usual / areas.clamp_min(1)).sqrt().clamp(*SIZE_WEIGHTS)
    weights = torch.where(panel, panel_weights[:, None, None], labels == BACKGROUND)
    loss = binary_cross_entropy_with_logits(logits, panel.float(), weights)
    if not positive.any():
        return loss
    # At half size, which is the finest that the decoder resolves.
    halved = avg_pool2d(logits[positive].sigmoid(), 2), avg_pool2d(pixels[positive], 2)
    return loss + PAIRWISE_WEIGHT * pairwise_loss(*halved)


def pairwise_loss(probability: Tensor, pixels: Tensor) -> Tensor:
    """Return the mean chance that two near pixels disagree, weighted by how alike their colours are.

    For probabilities p and q and colours a and b, that is (p + q - 2 p q) exp(-|a - b|² / 2σ²).
    """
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


def cell_loss(logits: Tensor, labels: Tensor, share: float) -> Tensor:
    """Return the proposal network's loss, for `logits` that have one value for each cell.

    A cell is positive if `share` of it is panel, and negative if it is all background. Any negative cell
    that fires costs time, but an array needs only one that does. So a positive cell is judged by the
    best of the positives around it, and a tile's positives count as one, however many. Otherwise the
    plain insides of large arrays would teach it to propose every shadow.
    """
    cells = logits.shape[1], logits.shape[2]
    positive = adaptive_avg_pool2d((labels == PANEL).float(), cells) > share
    clear = adaptive_avg_pool2d((labels != BACKGROUND).float(), cells) == 0
    best = max_pool2d(logits.masked_fill(~positive, -1e4), 3, stride=1, padding=1)
    missed = (softplus(-best) * positive).sum((1, 2)) / positive.sum((1, 2)).clamp_min(1)
    return (MISSED_TILE_CELLS * missed.sum() + (softplus(logits) * clear).sum()) / logits.numel()


def dice_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Return cross entropy plus Dice's loss, 1 - 2 Σ p y / (Σ p + Σ y) (Milletari et al., 2016).

    Half of the Dice term is taken over the batch, where false finds on empty tiles count. The other half
    is a mean over the tiles with panels, where a small array counts as much as a large one.
    """
    panel, known = (labels == PANEL).float(), (labels != IGNORED).float()
    entropy = binary_cross_entropy_with_logits(logits, panel, known)
    probability = logits.sigmoid() * known
    areas = panel.sum((1, 2))
    shared, total = (probability * panel).sum((1, 2)), probability.sum((1, 2)) + areas
    of_batch = 1 - (2 * shared.sum() + DICE_SMOOTHING) / (total.sum() + DICE_SMOOTHING)
    of_tiles = (1 - (2 * shared + DICE_SMOOTHING) / (total + DICE_SMOOTHING)) * (areas > 0)
    of_a_tile = of_tiles.sum() / (areas > 0).sum().clamp_min(1)
    return ENTROPY_WEIGHT * entropy + (of_batch + of_a_tile) / 2
