"""Step 5: make the trained network a model that maps fast: a screen, a reviewer and int8."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from pscnn_ray import files
from pscnn_ray.arrays import STRIDE, Array, to_probabilities
from pscnn_ray.config import Training
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK
from pscnn_ray.mapping.verification import CROP_PATCHES, NEAR_M, VERIFIER_PATCHES
from pscnn_ray.method.losses import cell_loss
from pscnn_ray.networks.devices import Batched, best_device, to_pixels
from pscnn_ray.networks.proposal import ProposalNetwork, calibrate
from pscnn_ray.networks.quantise import reduce_precision, to_int8
from pscnn_ray.networks.unet import build_unet
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.store import tables, weights
from pscnn_ray.store.classifier import load_patch_classifier
from pscnn_ray.store.model import Card, VerifierCard, checksum
from pscnn_ray.store.output import write_versioned
from pscnn_ray.store.run import Run
from pscnn_ray.store.tables import Row
from pscnn_ray.training.feed import Pixels, labelled_batches, stream
from pscnn_ray.training.learner import Learner
from pscnn_ray.training.verify import teach_verifier, verifier_crops

MIN_AGREEMENT = 0.93
CHECKED_PIXELS = 2**21
CALIBRATION_PIXELS = 2**24
CHECKED_BATCHES = 8
PROPOSAL_BATCH, VERIFIER_BATCH = (10, 6), (8, 8)
"""Positives and negatives."""
PROPOSAL_CROP = 5 * STRIDE
"""The screen sees little around a cell, so whole tiles would teach it little more."""
PROPOSAL_SHARE = 0.1
"""Of a cell, to count as panel."""
PROPOSAL_RARE = 0.4
"""It gets this share of the mapper's rare arrays. With all of them, it flags more bare roofs."""


class Exported(NamedTuple):
    network: nn.Module
    int8: bytes


def export_model(cluster: Cluster, run: Run) -> tuple[dict[str, Any], str]:
    with cluster.console.bar("Exporting the model"):
        card = cluster.heavy(_export, run)
    checks = ", ".join(
        f"{name} {'agrees' if name in card.precisions else 'is dropped: it agrees only'} {value:.1%}"
        for name, value in card.agreement.items()
    )
    return {"agreement": card.agreement}, f"Model: against float32, {checks}"


def _export(run: Run) -> Card:
    reuse_freed_memory()
    torch.manual_seed(run.config.seed)
    mapper = _mapper(run, "mapper")
    sample = _sample(run, CHECKED_PIXELS, negative_share=0.25)
    helpers: dict[str, Exported] = {}
    about: dict[str, Any] = {}
    if run.config.screen.steps:
        helpers["screen"], about["screen_cut"] = _screen(run, mapper, sample)
    if run.config.opinion.weights and run.config.mapping.review_below:
        helpers["opinion"], about["review"] = _reviewer(run, mapper)
    before = _mapper(run, "before_correction") if run.config.mapper.rounds else mapper
    _write(run, "model_before_correction", before, sample, helpers, about)
    return _write(run, "model", mapper, sample, helpers, about)


def _mapper(run: Run, state: str) -> nn.Module:
    config = run.config
    mapper = build_unet(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    weights.restore(mapper, run / f"checkpoints/{state}.safetensors", best_device())
    return mapper


def _rows(run: Run, rng: np.random.Generator) -> tuple[Iterator[Row], Iterator[Row]]:
    """The positives with their last labels, and the negatives."""
    labels = run.labels_after(len(run.findings("mapper")["rounds"]))
    return stream(tables.parts(labels), rng), stream(tables.parts(run / "negatives"), rng)


def _batches(
    run: Run, sizes: tuple[int, int], side: int, shrink: int, rare: float
) -> Iterator[tuple[Array, Array]]:
    rng = np.random.default_rng([run.config.seed, *sizes])
    pixels = Pixels(run.tiling.coarser(shrink))
    return labelled_batches(*_rows(run, rng), sizes, pixels, side // shrink, rng, True, shrink, rare)


def _sample(run: Run, pixels: int, negative_share: float) -> list[Tile]:
    """Tiles in random order, but no more than the run has."""
    mined, rng = run.findings("mining"), np.random.default_rng(run.config.seed)
    count = min(math.ceil(pixels / run.tiling.side**2), mined["mined"] + mined["labelled"])
    negatives = int(count * negative_share)
    yes, no = _rows(run, rng)
    rows = [*islice(yes, count - negatives), *islice(no, negatives)]
    return [tables.tile_of(rows[n]) for n in rng.permutation(len(rows))]


def _screen(run: Run, mapper: nn.Module, sample: list[Tile]) -> tuple[Exported, float]:
    """The trained screen, and its cut.

    Its tiles are read at its own resolution, as in mapping. Enlarged and shrunk again, they would blur.
    """
    config, device, coarse = run.config, best_device(), run.tiling.coarser(PROPOSAL_SHRINK)
    screen = ProposalNetwork(config.classifier.backbone)
    screen.load_state_dict(mapper.state_dict(), strict=False)
    learner = Learner(weights.place(screen, device), Training(rate=3e-3), config.screen.steps, 1)
    batches = _batches(
        run, PROPOSAL_BATCH, min(run.tiling.side, PROPOSAL_CROP), PROPOSAL_SHRINK, PROPOSAL_RARE
    )
    for crops, masks in ahead(batches, config.screen.steps):
        loss = partial(cell_loss, labels=torch.tensor(masks, device=device), share=PROPOSAL_SHARE)
        learner.step(to_pixels(crops, device), loss)

    tiles = _sample(run, CALIBRATION_PIXELS, negative_share=0)
    cells = Batched(screen.eval(), device)(coarse.read(tiles))
    probabilities = to_probabilities(Batched(mapper, device)(run.tiling.read(tiles)))
    cut = calibrate(cells, probabilities, config.mapping, config.resolution_m**2, config.screen.recall)
    return Exported(screen, to_int8(screen, coarse.read(sample))), cut


def _reviewer(run: Run, mapper: nn.Module) -> tuple[Exported, VerifierCard]:
    config, device = run.config, best_device()
    crop_m = CROP_PATCHES * config.opinion.patch_m
    side, rng = max(1, round(crop_m / config.resolution_m)), np.random.default_rng(config.seed)
    batches = (
        verifier_crops(tiles, masks, Batched(mapper, device), side, rng)
        # It judges real arrays better for never having seen painted ones.
        for tiles, masks in _batches(run, VERIFIER_BATCH, run.tiling.side, shrink=1, rare=0)
    )
    opinion = load_patch_classifier(run, device, trained=False, patches=VERIFIER_PATCHES)
    teach_verifier(opinion, batches, config.opinion.review_steps)

    crops = np.concatenate([crops for crops, _ in islice(batches, CHECKED_BATCHES)])
    int8, _, precisions = reduce_precision(opinion, crops, lambda x: x.max((1, 2)) > 0, MIN_AGREEMENT)
    card = VerifierCard(
        patches=VERIFIER_PATCHES, crop_m=crop_m, near_m=NEAR_M, precisions=tuple(precisions)
    )
    return Exported(opinion, int8), card


def _write(
    run: Run,
    name: str,
    mapper: nn.Module,
    sample: list[Tile],
    helpers: dict[str, Exported],
    about: dict[str, Any],
) -> Card:
    """`about` is what the card says of the helpers."""
    config = run.config
    cut = math.log(config.mapping.threshold / (1 - config.mapping.threshold))
    tiles = run.tiling.read(sample)
    int8, agreement, precisions = reduce_precision(mapper, tiles, lambda x: x > cut, MIN_AGREEMENT)
    networks = {"mapper": Exported(mapper, int8)} | helpers
    checksums = {}
    for role, exported in networks.items():
        contents = {
            "safetensors": weights.serialise(exported.network.state_dict()),
            "int8.onnx": exported.int8,
        }
        for suffix, data in contents.items():
            files.write(run / f"{name}/{role}.{suffix}", data)
            checksums[f"{role}.{suffix}"] = checksum(data)
    card = Card(
        **config.mapping.model_dump(),
        architecture=config.mapper.architecture,
        backbone=config.classifier.backbone,
        width=config.mapper.width,
        resolution_m=config.resolution_m,
        training_gsd=run.gsd,
        **about,
        precisions=tuple(precisions),
        agreement=agreement,
        checksums=checksums,
    )
    write_versioned(run / f"{name}/model.json", card.model_dump())  # Last: it makes the folder a model.
    return card
