"""This file decides how far a network that went on from borrowed weights may end from them.

Even in small steps it forgets the look-alikes that the user's imagery lacks, and no label can show it.
So its weights are blended with the start's (Wortsman et al., 2022), and it keeps only as much of its own
as the held-out labels reward, which may be none.
"""

import copy
from functools import partial

import numpy as np
import shapely
import torch
from more_itertools import chunked
from torch import Tensor, nn

from pscnn_ray.arrays import Array, sigmoid
from pscnn_ray.imagery.boundary import coverage
from pscnn_ray.networks.devices import Batched
from pscnn_ray.store import tables
from pscnn_ray.store.rows import LabelledRow
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.training.check import ENOUGH

# A network may keep one of these shares of its own weights. The least is tried first.
OWN_SHARES = (0.0, 0.25, 0.5, 1.0)
# It keeps this share if there are too few held-out labels to choose by.
SHARE_WITHOUT_EVIDENCE = 0.5
# A gain under this, which is one tile in a hundred, is not worth what the network forgets.
NEGLIGIBLE = 0.01


def blended(network: nn.Module, start: dict[str, Tensor], own_share: float) -> nn.Module:
    """Return a copy whose weights are `own_share` of the network's, and for the rest the start's."""
    blend = copy.deepcopy(network)
    with torch.no_grad():
        for name, parameter in blend.named_parameters():
            parameter.lerp_(start[name].to(parameter), 1 - own_share)
    return blend


def choose_own_share(run: Run, unet: nn.Module, start: dict[str, Tensor]) -> float:
    """Return the least of `OWN_SHARES` that does as well on the held-out labels as the best."""
    held_out = [row for row in tables.read(run / LABELLED_TILES) if row["held_out"]]
    labels = np.array([row["label"] for row in held_out], bool)
    if min(labels.sum(), (~labels).sum()) < ENOUGH:
        return SHARE_WITHOUT_EVIDENCE
    device = next(unet.parameters()).device
    blends = [Batched(blended(unet, start, share), device) for share in OWN_SHARES]
    errors = []
    for rows in chunked(held_out, 256):
        tiles = run.tiling.read([tables.tile_of(row) for row in rows])
        errors.append([list(map(partial(_error, run), rows, sigmoid(blend(tiles)))) for blend in blends])
    return OWN_SHARES[first_as_good_as_best(np.concatenate(errors, axis=1))]


def _error(run: Run, row: LabelledRow, probabilities: Array) -> float:
    """Return a tile's error, from 0 to 1.

    A drawn tile counts one less Dice's coefficient, and any other the squared error of its likeliest
    pixel.
    """
    if not row.get("outline"):
        return float((probabilities.max() - row["label"]) ** 2)
    tile = tables.tile_of(row)
    drawn = run.tiling.fit(coverage(shapely.from_wkb(row["outline"]), tile.window), tile.source) / 255
    return float(1 - 2 * (probabilities * drawn).sum() / max(1, probabilities.sum() + drawn.sum()))


def first_as_good_as_best(errors: Array) -> int:
    """Return the first row of errors (choices, tiles) whose mean is within noise of the lowest.

    Noise is one standard error of the difference (Breiman et al., 1984).
    """
    excess = errors - errors[errors.mean(1).argmin()]
    noise = excess.std(1, ddof=1) / np.sqrt(errors.shape[1])
    return int(np.argmax(excess.mean(1) <= np.maximum(noise, NEGLIGIBLE)))
