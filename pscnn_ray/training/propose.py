"""The proposal network learns, from the corrected labels, where the U-Net is worth running."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from pscnn_ray.arrays import STRIDE
from pscnn_ray.config import Training
from pscnn_ray.mapping.cascade import PROPOSAL_SHRINK
from pscnn_ray.method.losses import cell_loss
from pscnn_ray.method.mosaics import cut_apart, joined_in_fours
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
from pscnn_ray.training.feed import Batch, Pixels, labelled_batches
from pscnn_ray.training.learner import Learner
from pscnn_ray.training.look_alikes import LookAlikes
from pscnn_ray.training.resume import step_of
from pscnn_ray.training.rows import last_round, rows_of, sample_of
from pscnn_ray.training.start import (
    RATE_AFTER_START,
    card_of_start,
    hold_batch_statistics,
    lent_weights,
    take_over,
)

# A batch has this many positives and negatives. Nearly all of a city is negative, and each false
# proposal costs time.
BATCH = (12, 16)
CROP = 7 * STRIDE
RATE = 3e-3
CHECKPOINT_STEPS = 1000
# A cell is a positive if this share of it is panel.
PANEL_SHARE = 0.1


def take_over_proposal_network(run: Run, report: Report) -> Findings:
    """Keep the earlier model's network, and its cut, which was chosen for the same U-Net."""
    take_over(run, PROPOSAL)
    line = "Proposal network: that of the model that the run started from"
    return {"cut": card_of_start(run).screen_cut, "line": line}


def train_proposal_network(run: Run, report: Report) -> Findings:
    """Train the network and store it.

    Tiles are read at its own resolution, as in mapping. Enlarged and shrunk again, they would blur.
    """
    reuse_freed_memory()
    config, device, coarse = run.config, best_device(), run.tiling.coarser(PROPOSAL_SHRINK)
    torch.manual_seed(config.seed)
    steps, rate = config.screen.steps, RATE
    if lent := lent_weights(run, PROPOSAL):
        network = weights.read_proposal_network(lent, config.classifier.backbone)
        steps, rate = math.ceil(steps * config.start_share), RATE * RATE_AFTER_START
        hold_batch_statistics(network)
    else:
        network = ProposalNetwork(config.classifier.backbone)
        network.load_state_dict(load_unet(run, device).state_dict(), strict=False)
    learner = Learner(weights.place(network, device), Training(rate=rate), steps, 1, report=report)
    side, pixels = min(run.tiling.side, CROP) // PROPOSAL_SHRINK, Pixels(coarse)

    def learn(batch: Batch, look_alikes: LookAlikes) -> None:
        def loss_of(joined: torch.Tensor) -> torch.Tensor:
            logits = cut_apart(joined)
            look_alikes.note(batch.rows, logits.detach().amax((1, 2)).sigmoid().tolist())
            return cell_loss(logits, torch.tensor(batch.labels, device=device), PANEL_SHARE)

        learner.step(joined_in_fours(to_pixels(batch.tiles, device)), loss_of)

    def train_from(step: int, look_alikes: LookAlikes) -> dict[str, Any]:
        rng = np.random.default_rng([config.seed, *BATCH, step])
        yes, no = rows_of(run, last_round(run), rng)
        batches = labelled_batches(
            yes, look_alikes.mixed_into(no, rng), BATCH, pixels, side, rng, True, config.has_rough_labels
        )
        for batch in ahead(batches, min(CHECKPOINT_STEPS, steps - step)):
            learn(batch, look_alikes)
        return {
            "network": network.state_dict(),
            "learner": learner.state_dict(),
            "look_alikes": look_alikes.rows,
        }

    state: dict[str, Any] = {}
    for number, step in enumerate(range(0, steps, CHECKPOINT_STEPS), 1):
        look_alikes = LookAlikes(state.get("look_alikes", ()))
        state = step_of(run, "proposal", number, partial(train_from, step, look_alikes))
        if learner.steps == step:  # It was stored.
            network.load_state_dict(state["network"])
            learner.load_state_dict(state["learner"])

    int8 = to_int8(network.eval(), coarse.read(sample_of(run, last_round(run))))
    for model in MODELS:
        weights.write_network(run / model, PROPOSAL, network, int8)
    return {"line": f"Proposal network: {steps:,} steps"}
