"""Make the trained networks a model: where to cut the proposals, and which precisions to trust."""

import math

from pscnn_ray import files
from pscnn_ray.arrays import to_probabilities
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK
from pscnn_ray.networks.devices import Batched, best_device
from pscnn_ray.networks.proposal import ProposalNetwork, calibrate
from pscnn_ray.networks.quantise import agreeing, agreement_with_float32
from pscnn_ray.runtime.console import Report
from pscnn_ray.store import weights
from pscnn_ray.store.model import MODELS, PROPOSAL, UNET, VERIFIER, Card, checksum, files_of
from pscnn_ray.store.networks import load_unet
from pscnn_ray.store.run import Findings, Run
from pscnn_ray.store.versions import write_versioned
from pscnn_ray.training.feed import last_round, sample_of

MIN_AGREEMENT = 0.93
CALIBRATION_PIXELS = 2**24


def export_model(run: Run, report: Report) -> Findings:
    config, tiles = run.config, run.tiling.read(sample_of(run, last_round(run)))
    networks = [UNET, *[PROPOSAL] * bool(config.screen.steps), *[VERIFIER] * config.verifies]
    proposal_cut = _proposal_cut(run) if config.screen.steps else None
    cut = math.log(config.mapping.threshold / (1 - config.mapping.threshold))
    for done, model in enumerate(reversed(MODELS), 1):
        report(done / 3)
        contents = {name: files.read(run / f"{model}/{name}") for n in networks for name in files_of(n)}
        unet, int8 = load_unet(run, best_device(), model), contents[files_of(UNET)[1]]
        agreement = agreement_with_float32(unet, int8, tiles, lambda logits: logits > cut)
        card = Card(
            **config.mapping.model_dump(),
            architecture=config.mapper.architecture,
            backbone=config.classifier.backbone,
            width=config.mapper.width,
            resolution_m=config.resolution_m,
            training_gsd=run.gsd,
            screen_cut=proposal_cut,
            review=run.findings("verifier")["card"] if config.verifies else None,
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


def _proposal_cut(run: Run) -> float:
    config, device = run.config, best_device()
    network = ProposalNetwork(config.classifier.backbone)
    weights.restore(network, run / f"model/{PROPOSAL}.safetensors", device)
    tiles = sample_of(run, last_round(run), CALIBRATION_PIXELS, negative_share=0)
    cells = Batched(network, device)(run.tiling.coarser(PROPOSAL_SHRINK).read(tiles))
    probabilities = to_probabilities(Batched(load_unet(run, device), device)(run.tiling.read(tiles)))
    return calibrate(cells, probabilities, config.mapping, config.resolution_m**2, config.screen.recall)
