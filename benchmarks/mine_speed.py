"""The speed of mining: python benchmarks/mine_speed.py DATA RUN

Both sides use the run's classifier, on a mosaic in which it calls one tile in twenty positive.
"""

import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import torch
from measure import measure, read_json, read_split, show, squares, write_mosaic
from mine_alone import with_classifier_of
from pytorch_grad_cam import GradCAM
from pytorch_grad_cam.utils.model_targets import ClassifierOutputTarget
from skimage.filters import threshold_otsu

from pscnn_ray.store.networks import load_classifier
from pscnn_ray.store.run import Run

ALONE_TILES, ALL_TILES, PEER_TILES = 100_000, 20_000, 3_000
POSITIVE_SHARE = 0.05
BATCH = 32
MINE_ALONE = Path(__file__).with_name("mine_alone.py")


class Peer:
    """A batched float32 loop, with the `grad-cam` package on its positives. Its tiles are in memory."""

    def __init__(self, run: Run) -> None:
        trained = load_classifier(run, torch.device("cpu")).requires_grad_()
        self.network = torch.nn.Sequential(trained.normalise, trained.stages, trained.head)
        self.network.to(memory_format=torch.contiguous_format)
        self.layer, self.side = getattr(trained.stages, run.config.mining.layers[0]), run.tiling.side

    def tensor(self, tiles: np.ndarray) -> torch.Tensor:
        enlarged = np.stack([cv2.resize(tile, (self.side, self.side)) for tile in tiles])
        return torch.tensor(enlarged).permute(0, 3, 1, 2).float().contiguous()

    def classify(self, tiles: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            scores = [
                self.network(self.tensor(tiles[n : n + BATCH])) for n in range(0, len(tiles), BATCH)
            ]
        return torch.cat(scores).argmax(1).numpy() == 1

    def label(self, tiles: np.ndarray) -> list[np.ndarray]:
        positives, masks = tiles[self.classify(tiles)], []
        with GradCAM(self.network, [self.layer]) as cam:
            for start in range(0, len(positives), BATCH):
                batch = self.tensor(positives[start : start + BATCH])
                masks += [
                    m > threshold_otsu(m) for m in cam(batch, [ClassifierOutputTarget(1)] * len(batch))
                ]
        return masks


def main(data: Path, run: Path, scratch: Path) -> None:
    peer = Peer(Run.open(str(run)))
    tiles = squares(read_split(data / "california/val")[0], 64)
    tiles = np.concatenate([np.rot90(tiles, turns, (1, 2)) for turns in (0, 2)])
    positive = peer.classify(tiles)
    odds = np.where(positive, POSITIVE_SHARE / positive.sum(), (1 - POSITIVE_SHARE) / (~positive).sum())

    sample = tiles[np.random.default_rng(0).choice(len(tiles), PEER_TILES, p=odds)]
    started = time.perf_counter()
    labels = peer.label(sample)
    peer_rate = PEER_TILES / (time.perf_counter() - started)
    show(miner="peer", tiles_a_second=peer_rate, positive_share=len(labels) / PEER_TILES)

    for name, count in (("the classifier alone", ALONE_TILES), ("all networks", ALL_TILES)):
        write_mosaic(scratch / "mosaic.tif", tiles, count * 64**2 / 1e6, odds, turn=False)
        folder = with_classifier_of(run, scratch / name, alone=count == ALONE_TILES)
        seconds = measure(MINE_ALONE, folder, scratch / "mosaic.tif").seconds
        found = read_json(folder / "stages/mining.json")
        show(
            miner=name,
            tiles=found["tiles"],
            seconds=seconds,
            tiles_a_second=found["tiles"] / seconds,
            times_the_peer=found["tiles"] / seconds / peer_rate,
            positive_share=found["mined"] / found["tiles"],
            patch_classifier_share=found.get("patch_seconds", 0) / found["busy_seconds"],
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(*map(Path, sys.argv[1:3]), Path(folder))
