"""Distil the ready model's proposal network: python benchmarks/distil_proposals.py DATA

This is the last step of `train_ready.py`. The U-Net maps all the training imagery, and the proposal
network learns to point where the U-Net finds an array, and nowhere else. It reads no mask.
"""

import json
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

import cv2
import numpy as np
import rasterio
import torch
from measure import read_json

from pscnn_ray import load_model
from pscnn_ray.arrays import IGNORED, PANEL, arrays_in, resize
from pscnn_ray.config import Training
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK, Cascade
from pscnn_ray.mapping.model import load_networks
from pscnn_ray.method.augmentation import augmented
from pscnn_ray.method.collage import Example
from pscnn_ray.method.losses import cell_loss
from pscnn_ray.method.mosaics import cut_apart, joined_in_fours
from pscnn_ray.networks.devices import best_device, to_pixels
from pscnn_ray.networks.quantise import to_int8
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.store import weights
from pscnn_ray.store.model import PROPOSAL, READY, checksum, files_of, located
from pscnn_ray.training.learner import Learner
from pscnn_ray.training.propose import CROP, PANEL_SHARE

# This is all the training imagery, with its metres a pixel.
GROUND = {
    "california/unlabelled": 0.3,
    "china/unlabelled": 0.1,
    "bern/train/images": 0.2,
    "empty/unlabelled": 0.3,
    "empty/more": 0.2,
    "empty/scenes/kitsap.tif": 0.3,
    "empty/scenes/chicago.tif": 0.3,
}
# A batch has this many positives from each set, and negatives from all of them.
POSITIVES = {"california/unlabelled": 7, "bern/train/images": 4, "china/unlabelled": 1}
NEGATIVES = 20
STEPS, RATE = 12_000, 1.5e-3
# The last batches set the ranges of the int8 copy.
CALIBRATION_BATCHES = 10
# An array must be proposed if its mean probability is this high. Fainter ones count neither way.
SURE_CONFIDENCE = 0.75
TILE, SIDE = 64, CROP // PROPOSAL_SHRINK
# A negative is drawn by the highest probability that it last got. The floor lets none be forgotten.
FIRST_HARDNESS, HARDNESS_FLOOR = 0.3, 0.03
# This is the cut on the log odds. It was chosen on California's `val` and Bern's training roofs.
CUT = -0.5


def label_by(unet: Cascade, pixels: np.ndarray, gsd: float) -> np.ndarray:
    label = np.zeros(pixels.shape[:2], np.uint8)
    probabilities = unet(pixels, np.zeros(label.shape, bool), np.diag([gsd, -gsd]))
    for box, inside, confidence in arrays_in(probabilities, 0.5):
        is_sure = confidence >= SURE_CONFIDENCE and inside.sum() * gsd**2 >= 2
        label[box][inside] = PANEL if is_sure else IGNORED
    return label


def tiles_of(data: Path, name: str, unet: Cascade) -> Iterator[Example]:
    """Yield a set's tiles at the proposal network's resolution. They overlap by half."""
    path, gsd = data / name, GROUND[name]
    for image in sorted(path.iterdir()) if path.is_dir() else [path]:
        with rasterio.open(image) as file:
            pixels = np.ascontiguousarray(file.read((1, 2, 3)).transpose(1, 2, 0))
        is_empty = name.startswith("empty")
        label = np.zeros(pixels.shape[:2], np.uint8) if is_empty else label_by(unet, pixels, gsd)
        scale = gsd / (PROPOSAL_SHRINK * unet.resolution_m)
        height, width = (round(size * scale) for size in label.shape)
        pixels = resize(pixels, height, width)
        label = cv2.resize(label, (width, height), interpolation=cv2.INTER_NEAREST_EXACT)
        side = min(TILE, height, width)
        starts = ([*range(0, size - side, side // 2), size - side] for size in (height, width))
        for top, left in product(*starts):
            tile = np.s_[top : top + side, left : left + side]
            yield Example(pixels[tile], label[tile])


def distil(data: Path) -> None:
    reuse_freed_memory()
    model, device, rng = load_model(), best_device(), np.random.default_rng(0)
    unet = replace(load_networks(model, "int8", gpu=False, threads=0).cascade, proposal=None)
    positives, negatives, rim = {}, [], TILE - SIDE
    for name in GROUND:
        tiles = [tile for tile in tiles_of(data, name, unet) if len(tile.label) >= SIDE]
        positives[name] = [tile for tile in tiles if (tile.label[rim:-rim, rim:-rim] == PANEL).any()]
        negatives += [tile for tile in tiles if not tile.label.any()]
    pools = [positives[name] for name, count in POSITIVES.items() for _ in range(count)]
    hardness = np.full(len(negatives), FIRST_HARDNESS)

    network = weights.read_proposal_network(model.path(files_of(PROPOSAL)[0]), model.card.backbone)
    learner = Learner(weights.place(network, device).train(), Training(rate=RATE), STEPS, 1)

    def learn_one_batch() -> np.ndarray:
        odds = hardness + HARDNESS_FLOOR
        chosen = rng.choice(len(negatives), NEGATIVES, p=odds / odds.sum())
        examples = [negatives[n] for n in chosen] + [pool[rng.integers(len(pool))] for pool in pools]
        order = rng.permutation(len(examples))
        crops = augmented([examples[n] for n in order], SIDE, PROPOSAL_SHRINK * unet.resolution_m, rng)
        pixels, labels = (np.stack(images) for images in zip(*crops, strict=True))

        def loss_of(joined: torch.Tensor) -> torch.Tensor:
            logits = cut_apart(joined)
            highest = logits.detach().amax((1, 2)).sigmoid().cpu().numpy()
            hardness[chosen] = highest[np.argsort(order)[:NEGATIVES]]
            return cell_loss(logits, torch.tensor(labels, device=device), PANEL_SHARE)

        learner.step(joined_in_fours(to_pixels(pixels, device)), loss_of)
        return pixels

    last_batches = deque((learn_one_batch() for _ in range(STEPS)), maxlen=CALIBRATION_BATCHES)
    ship(network, to_int8(network.eval(), np.concatenate(last_batches)))


def ship(network: torch.nn.Module, int8: bytes) -> None:
    folder = Path(located(READY))
    weights.write_network(str(folder), PROPOSAL, network, int8)
    card = read_json(folder / "model.json") | {"screen_cut": CUT}
    for name in files_of(PROPOSAL):
        card["checksums"][name] = checksum((folder / name).read_bytes())
    (folder / "model.json").write_text(json.dumps(card, indent=1) + "\n")


if __name__ == "__main__":
    distil(Path(sys.argv[1]).resolve())
