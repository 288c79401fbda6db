"""How far a network that went on from borrowed weights may end from them.

Even in small steps it forgets the look-alikes that the user's imagery lacks, and no label can show that.
So its weights are blended with the start's (Wortsman et al., 2022), and it keeps only as much of its own
as the held-out labels reward.
"""

import copy

import numpy as np
import torch
from more_itertools import chunked
from torch import Tensor, nn

from pscnn_ray.arrays import Array, sigmoid
from pscnn_ray.networks.devices import Batched
from pscnn_ray.store import tables
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.training.check import ENOUGH

# The shares of its own weights that a network may keep, from the least.
OWN_SHARES = (0.25, 0.5, 1.0)
SHARE_WITHOUT_EVIDENCE = 0.5


def blended(network: nn.Module, start: dict[str, Tensor], own_share: float) -> nn.Module:
    """A copy whose weights are `own_share` of the network's, and for the rest the start's."""
    blend = copy.deepcopy(network)
    with torch.no_grad():
        for name, parameter in blend.named_parameters():
            parameter.lerp_(start[name].to(parameter), 1 - own_share)
    return blend


def choose_own_share(run: Run, unet: nn.Module, start: dict[str, Tensor]) -> float:
    """Each blend says of each held-out tile how likely its likeliest pixel is to be panel."""
    held_out = [row for row in tables.read(run / LABELLED_TILES) if row["held_out"]]
    labels = np.array([row["label"] for row in held_out], bool)
    if min(labels.sum(), (~labels).sum()) < ENOUGH:
        return SHARE_WITHOUT_EVIDENCE
    device = next(unet.parameters()).device
    blends = [Batched(blended(unet, start, share), device) for share in OWN_SHARES]
    peaks = []
    for rows in chunked(held_out, 256):
        tiles = run.tiling.read([tables.tile_of(row) for row in rows])
        peaks.append([sigmoid(blend(tiles).max((1, 2))) for blend in blends])
    squared_errors = (np.concatenate(peaks, axis=1) - labels) ** 2
    return OWN_SHARES[first_as_good_as_best(squared_errors)]


def first_as_good_as_best(errors: Array) -> int:
    """The first row of errors, shaped (choices, tiles), whose mean is within noise of the lowest.

    Noise is one standard error of the difference (Breiman et al., 1984).
    """
    excess = errors - errors[errors.mean(1).argmin()]
    noise = excess.std(1, ddof=1) / np.sqrt(errors.shape[1])
    return int(np.argmax(excess.mean(1) <= noise))
