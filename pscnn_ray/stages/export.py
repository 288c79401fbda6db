"""Step 5: make the trained network a model that maps fast: a screen, int8, and a check of both."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch import nn

from pscnn_ray import files
from pscnn_ray.cluster import Cluster
from pscnn_ray.config import Training
from pscnn_ray.iterate import ahead
from pscnn_ray.method.arrays import Array
from pscnn_ray.method.devices import best_device, to_pixels
from pscnn_ray.method.optimise import Learner
from pscnn_ray.method.quantise import reduce_precision, to_int8
from pscnn_ray.method.runtime import OnnxNetwork
from pscnn_ray.method.screen import Screen, calibrate, screen_loss, shrink
from pscnn_ray.method.unet import build_mapper
from pscnn_ray.stages.feed import Pixels, labelled_batches, stream
from pscnn_ray.store import tables, weights
from pscnn_ray.store.model import Card, checksum
from pscnn_ray.store.output import write_versioned
from pscnn_ray.store.run import Run

MIN_AGREEMENT = 0.93
CHECKED_PIXELS = 2**21
SCREEN_BATCH = 32
SCREEN_CALIBRATION_TILES = 2048


def export_model(cluster: Cluster, run: Run) -> tuple[dict[str, Any], str]:
    with cluster.voice.bar("Exporting the model"):
        card = cluster.heavy(_export, run)
    checks = ", ".join(
        f"{name} {'agrees' if name in card.precisions else 'is dropped: it agrees only'} {value:.1%}"
        for name, value in card.agreement.items()
    )
    return {"agreement": card.agreement}, f"Model: against float32, {checks}"


def _export(run: Run) -> Card:
    config, device = run.config, best_device()
    torch.manual_seed(config.seed)
    rng = np.random.default_rng(config.seed)
    labels = run.labels_after(len(run.findings("mapper")["rounds"]))
    yes, no = (stream(tables.parts(folder), rng) for folder in (labels, run / "negatives"))
    batches = partial(
        labelled_batches, yes, no, pixels=Pixels(run.tiling), side=run.tiling.side, rng=rng
    )
    count = math.ceil(CHECKED_PIXELS / run.tiling.side**2 / 4)
    sample = rng.permutation(next(batches((3 * count, count), augment=False))[0])

    mapper = build_mapper(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    networks: dict[str, tuple[nn.Module, bytes]] = {}
    screen_cut = None
    if config.screen.steps:
        screen = _train_screen(
            config.screen.steps, batches((SCREEN_BATCH // 2,) * 2, augment=True), device
        )
        networks["screen"] = screen, to_int8(screen, shrink(sample))
        screen_cut = _screen_cut(
            run, OnnxNetwork(networks["screen"][1], 1), batches((32, 0), augment=True)
        )

    def write(folder: str, state: str) -> Card:
        weights.restore(mapper, run / f"checkpoints/{state}.safetensors", device)
        cut = math.log(config.mapping.threshold / (1 - config.mapping.threshold))
        int8, agreement, precisions = reduce_precision(mapper, sample, lambda x: x > cut, MIN_AGREEMENT)
        checksums = {}
        for name, (network, quantised) in (networks | {"mapper": (mapper, int8)}).items():
            contents = {"safetensors": weights.serialise(network.state_dict()), "int8.onnx": quantised}
            for suffix, data in contents.items():
                files.write(f"{folder}/{name}.{suffix}", data)
                checksums[f"{name}.{suffix}"] = checksum(data)
        card = Card(
            **config.mapping.model_dump(),
            architecture=config.mapper.architecture,
            backbone=config.classifier.backbone,
            width=config.mapper.width,
            resolution_m=config.resolution_m,
            training_gsd=run.gsd,
            screen_cut=screen_cut,
            precisions=tuple(precisions),
            agreement=agreement,
            checksums=checksums,
        )
        write_versioned(f"{folder}/model.json", card.model_dump())  # Last: it makes the folder a model.
        return card

    write(run / "model_before_correction", "before_correction" if config.mapper.rounds else "mapper")
    return write(run / "model", "mapper")


def _train_screen(steps: int, batches: Iterator[tuple[Array, Array]], device: torch.device) -> nn.Module:
    screen = weights.place(Screen(), device)
    learner = Learner(screen, Training(rate=5e-3), steps, 1)
    for tiles, masks in ahead(((shrink(tiles), masks) for tiles, masks in batches), steps):
        learner.step(
            to_pixels(tiles, device), partial(screen_loss, labels=torch.tensor(masks, device=device))
        )
    return screen.eval()


def _screen_cut(run: Run, screen: OnnxNetwork, batches: Iterator[tuple[Array, Array]]) -> float:
    pairs = (pair for tiles, masks in batches for pair in zip(screen(shrink(tiles)), masks, strict=True))
    min_pixels = run.config.mapping.min_area_m2 / run.config.resolution_m**2
    return calibrate(islice(pairs, SCREEN_CALIBRATION_TILES), run.config.screen.recall, min_pixels)
