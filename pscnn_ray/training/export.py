"""Make the trained networks a model: where to cut the proposals, and which precisions to trust."""

from functools import partial

import numpy as np

from pscnn_ray import files
from pscnn_ray.arrays import Array, arrays_in, to_probabilities
from pscnn_ray.config import Config
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK
from pscnn_ray.networks.devices import Batched, best_device
from pscnn_ray.networks.proposal import ProposalNetwork, calibrate
from pscnn_ray.networks.quantise import agreeing, agreement_with_float32, to_int8
from pscnn_ray.networks.unet import DeepFeatures, EncoderUNet
from pscnn_ray.runtime.console import Report
from pscnn_ray.store import weights
from pscnn_ray.store.model import (
    ENCODER,
    FEATURES,
    MODELS,
    PROPOSAL,
    UNET,
    VERIFIER,
    Card,
    Features,
    checksum,
    files_of,
)
from pscnn_ray.store.networks import load_unet
from pscnn_ray.store.run import Findings, Run
from pscnn_ray.store.versions import write_versioned
from pscnn_ray.training.rows import last_round, sample_of

MIN_AGREEMENT = 0.95
CHECKED_PIXELS = 2**22
CALIBRATION_PIXELS = 2**24


def export_model(run: Run, report: Report) -> Findings:
    config, tiles = run.config, run.tiling.read(sample_of(run, last_round(run), CHECKED_PIXELS))
    names = [*files_of(UNET), *files_of(PROPOSAL), *files_of(ENCODER), VERIFIER]
    proposal_cut = _proposal_cut(run) if config.screen.steps else None
    for done, model in enumerate(reversed(MODELS), 1):
        report(done / 3)
        contents = {
            name: files.read(path) for name in names if files.exists(path := run / f"{model}/{name}")
        }
        unet, int8 = load_unet(run, best_device(), model), contents.get(files_of(UNET)[1])
        agreement = agreement_with_float32(unet, int8, tiles, partial(_same_inventory, config))
        features: Features = "dinov2" if config.opinion.weights and config.verifier.recall else "colours"
        if isinstance(unet, EncoderUNet) and not config.verifier.recall:
            features, contents[FEATURES] = "unet", to_int8(DeepFeatures(unet), tiles)
            files.write(run / f"{model}/{FEATURES}", contents[FEATURES])
        card = Card(
            **config.mapping.model_dump(),
            architecture=config.mapper.architecture,
            backbone=config.classifier.backbone,
            width=config.mapper.width,
            resolution_m=config.resolution_m,
            training_gsd=run.gsd,
            screen_cut=proposal_cut,
            features=features,
            precisions=agreeing(agreement, MIN_AGREEMENT),
            agreement=agreement,
            checksums={name: checksum(data) for name, data in contents.items()},
        )
        write_versioned(run / f"{model}/model.json", card.model_dump())
    checks = ", ".join(
        f"{name} {'agrees' if name in card.precisions else 'is dropped: it agrees only'} {value:.1%}"
        for name, value in card.agreement.items()
    )
    return {"agreement": card.agreement, "line": f"Model: against float32, {checks}"}


def _same_inventory(config: Config, *logits: Array) -> float:
    """The lesser of the ratios of two inventories' counts and areas. Single pixels may differ."""
    rule, totals = config.mapping, []
    for tiles in map(to_probabilities, logits):
        arrays = [
            (inside.sum() * config.resolution_m**2, c)
            for t in tiles
            for _, inside, c in arrays_in(t, rule.threshold)
        ]
        kept = [area for area, confidence in arrays if rule.keeps(area, confidence)]
        totals.append((len(kept) + 1, sum(kept) + 1))
    return float(np.min(np.min(totals, 0) / np.max(totals, 0)))


def _proposal_cut(run: Run) -> float:
    config, device = run.config, best_device()
    network = ProposalNetwork(config.classifier.backbone)
    weights.restore(network, run / f"model/{PROPOSAL}.safetensors", device)
    tiles = sample_of(run, last_round(run), CALIBRATION_PIXELS, negative_share=0)
    cells = Batched(network, device)(run.tiling.coarser(PROPOSAL_SHRINK).read(tiles))
    probabilities = to_probabilities(Batched(load_unet(run, device), device)(run.tiling.read(tiles)))
    return calibrate(cells, probabilities, config.mapping, config.resolution_m**2, config.screen.recall)
