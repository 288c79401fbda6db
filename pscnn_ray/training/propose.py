"""Teach the proposal network, from the corrected labels, where the U-Net is worth running."""

from functools import partial
from typing import Any

import numpy as np
import torch

from pscnn_ray.arrays import STRIDE
from pscnn_ray.config import Training
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK
from pscnn_ray.method.losses import cell_loss
from pscnn_ray.networks.devices import best_device, to_pixels
from pscnn_ray.networks.proposal import ProposalNetwork
from pscnn_ray.networks.quantise import to_int8
from pscnn_ray.runtime.console import Report
from pscnn_ray.runtime.memory import reuse_freed_memory
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.store import weights
from pscnn_ray.store.model import MODELS, PROPOSAL
from pscnn_ray.store.networks import load_unet
from pscnn_ray.store.run import Findings, Run
from pscnn_ray.training.feed import Pixels, labelled_batches
from pscnn_ray.training.learner import Learner
from pscnn_ray.training.resume import step_of
from pscnn_ray.training.rows import last_round, rows_of, sample_of
from pscnn_ray.training.start import steps_after_start

BATCH = (10, 6)
"""Positives and negatives."""
CROP = 5 * STRIDE
"""It sees little around a cell, so whole tiles would teach it little more."""
CHECKPOINT_STEPS = 1000
PANEL_SHARE = 0.1
"""Of a cell, to count as panel."""


def train_proposal_network(run: Run, report: Report) -> Findings:
    """Tiles are read at its resolution, as in mapping. Enlarged and shrunk again, they would blur."""
    reuse_freed_memory()
    config, device, coarse = run.config, best_device(), run.tiling.coarser(PROPOSAL_SHRINK)
    torch.manual_seed(config.seed)
    unet, network = load_unet(run, device), ProposalNetwork(config.classifier.backbone)
    network.load_state_dict(unet.state_dict(), strict=False)
    steps = steps_after_start(run, PROPOSAL, network, config.screen.steps)
    learner = Learner(weights.place(network, device), Training(rate=3e-3), steps, 1, report=report)
    side, pixels = min(run.tiling.side, CROP) // PROPOSAL_SHRINK, Pixels(coarse)

    def train_from(step: int) -> dict[str, Any]:
        rng = np.random.default_rng([config.seed, *BATCH, step])
        rows = rows_of(run, last_round(run), rng)
        batches = labelled_batches(*rows, BATCH, pixels, side, rng, True, PROPOSAL_SHRINK)
        for crops, masks in ahead(batches, min(CHECKPOINT_STEPS, steps - step)):
            labels = torch.tensor(masks, device=device)
            learner.step(to_pixels(crops, device), partial(cell_loss, labels=labels, share=PANEL_SHARE))
        return {"network": network.state_dict(), "learner": learner.state_dict()}

    for step in range(0, steps, CHECKPOINT_STEPS):
        state = step_of(run, "proposal", step, partial(train_from, step))
        if learner.steps == step:  # It was stored.
            network.load_state_dict(state["network"])
            learner.load_state_dict(state["learner"])

    int8 = to_int8(network.eval(), coarse.read(sample_of(run, last_round(run))))
    for model in MODELS:
        weights.write_network(run / model, PROPOSAL, network, int8)
    return {"line": f"Proposal network: {steps:,} steps"}
