"""The trained networks become a model once it is known where to cut and which precisions to trust."""

from functools import partial

import numpy as np

from pscnn_ray import files
from pscnn_ray.arrays import Array, arrays_in, to_probabilities
from pscnn_ray.config import Config
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK
from pscnn_ray.networks.devices import Batched, best_device
from pscnn_ray.networks.proposal import calibrate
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
from pscnn_ray.store.run import LENT_FEATURES, Findings, Run
from pscnn_ray.store.versions import write_versioned
from pscnn_ray.training.rows import last_round, sample_of

# Mapping uses a reduced precision only if its inventory is this alike to float32's.
MIN_AGREEMENT = 0.95
# That is tried on this many pixels.
CHECKED_PIXELS = 2**22
# The cut on proposals is chosen on this many.
CALIBRATION_PIXELS = 2**24
# A review can still rescue a candidate whose mean probability is this far under the model's cut.
RESCUED_WITHIN = 0.2


def export_model(run: Run, report: Report) -> Findings:
    """Write `model.json` for the final model, and for the one from before correction."""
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
            features, contents[FEATURES] = "unet", _features_network(run, unet, tiles)
            files.write(run / f"{model}/{FEATURES}", contents[FEATURES])
        card = Card(
            **config.mapping.model_dump(),
            architecture=config.mapper.architecture,
            backbone=config.classifier.backbone,
            width=config.mapper.width,
            resolution_m=config.resolution_m,
            training_gsd=run.gsd,
            screen_cut=proposal_cut,
            faintest=_faintest(config),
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


def _features_network(run: Run, unet: EncoderUNet, tiles: Array) -> bytes:
    """Return the network that describes candidates, as int8 ONNX.

    A verifier that was taken over keeps its own, as this U-Net's features have drifted from those.
    """
    if files.exists(run / LENT_FEATURES):
        return files.read(run / LENT_FEATURES)
    return to_int8(DeepFeatures(unet), tiles)


def _faintest(config: Config) -> float:
    """Return the lowest mean probability of a candidate.

    Unless the run fits a verifier, `min_score` is a cut on the mean probability, or near one.
    """
    cut = max(config.mapping.min_confidence, 0 if config.verifier.recall else config.mapping.min_score)
    return round(max(0, cut - RESCUED_WITHIN), 3)


def _same_inventory(config: Config, *logits: Array) -> float:
    """Return the lesser of the ratios of two inventories' counts and areas. Pixels may differ."""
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
    if "cut" in run.findings("proposal"):
        return float(run.findings("proposal")["cut"])
    network = weights.read_proposal_network(
        run / f"model/{PROPOSAL}.safetensors", config.classifier.backbone
    )
    weights.place(network, device).eval()
    tiles = sample_of(run, last_round(run), CALIBRATION_PIXELS, negative_share=0)
    cells = Batched(network, device)(run.tiling.coarser(PROPOSAL_SHRINK).read(tiles))
    probabilities = to_probabilities(Batched(load_unet(run, device), device)(run.tiling.read(tiles)))
    return calibrate(cells, probabilities, config.mapping, config.resolution_m**2, config.screen.recall)
