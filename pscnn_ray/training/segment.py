"""Step 3: train the mapping network on the pseudo labels, correcting them as it learns."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from pscnn_ray.arrays import PANEL, Array, round_up
from pscnn_ray.config import EPOCHS_PER_ROUND
from pscnn_ray.errors import InputError
from pscnn_ray.method.losses import boundary_loss, weighted_cross_entropy
from pscnn_ray.networks.devices import to_pixels
from pscnn_ray.networks.unet import EncoderUNet, build_unet
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.ddp import Rank, fit
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.store import tables, weights
from pscnn_ray.store.classifier import load_classifier
from pscnn_ray.store.run import Run
from pscnn_ray.training.correct import correct_labels
from pscnn_ray.training.feed import Pixels, labelled_batches, stream
from pscnn_ray.training.learner import Learner, blend


def train_mapper(cluster: Cluster, run: Run) -> tuple[dict[str, Any], str]:
    fit(cluster, run, "mapper", "Training the mapping network", _loop)
    findings = run.findings("mapper")
    line = f"Mapping network: {len(findings['losses'])} epochs, {len(findings['rounds'])} corrections"
    if findings["rounds"]:
        last = findings["rounds"][-1]
        growth = last["label_area"] / last["initial_area"] - 1
        line += f"; the last accepted {last.get('accept', 0):,} labels, with {growth:+.0%} area"
    return findings, line


def _loop(run: Run, rank: Rank) -> None:
    settings, rule = run.config.mapper, run.config.correction.rule
    network = _new_network(run)
    average = weights.place(copy.deepcopy(network), rank.device).eval().requires_grad_(False)
    first_correction = settings.warmup_epochs + EPOCHS_PER_ROUND
    epochs = first_correction + settings.rounds * EPOCHS_PER_ROUND
    learner = Learner(rank.parallel(network), settings, _steps_per_epoch(run), epochs)
    history: dict[str, list[Any]] = {"losses": [], "rounds": [], "label_areas": [], "fingerprints": []}
    if state := rank.resume():
        network.load_state_dict(state["network"])
        average.load_state_dict(state["average"])
        learner.load_state_dict(state["learner"])
        history = state["history"]

    pixels = Pixels(run.tiling)
    for epoch in range(len(history["losses"]), epochs):
        # A round follows the checkpoint of its network, so a resumed run writes that round again.
        round_number, into_pair = divmod(epoch - settings.warmup_epochs, EPOCHS_PER_ROUND)
        if rank.leads and epoch == first_correction:
            weights.write(run / "checkpoints/before_correction.safetensors", average.state_dict())
        if into_pair == 0 and round_number >= {"paper": 0, "arrays": 1, "off": epochs}[rule]:
            if rank.leads:
                counts = correct_labels(run, copy.deepcopy(average).cpu(), round_number, rank.tasks)
                history["rounds"] += [counts] if round_number else []
            rank.wait_for_all()

        labels = run.labels_after(0 if rule == "off" else max(0, round_number))
        loss, area = _epoch(run, learner, network, average, _batches(run, rank, labels, pixels, epoch))
        history["losses"].append(loss)
        history["label_areas"].append(area)
        if into_pair == EPOCHS_PER_ROUND - 1:
            history["fingerprints"] = rank.gather(
                sum(p.double().sum().item() for p in network.parameters())
            )
            states: dict[str, nn.Module | Learner] = {
                "network": network,
                "average": average,
                "learner": learner,
            }
            rank.checkpoint(
                {name: part.state_dict() for name, part in states.items()} | {"history": history}
            )
        if rank.leads:
            run.record("mapper", {"progress": (epoch + 1) / epochs})

    if rank.leads:
        weights.write(run / "checkpoints/mapper.safetensors", average.state_dict())
        run.record("mapper", history)


def _new_network(run: Run) -> nn.Module:
    config = run.config
    torch.manual_seed(config.seed)
    network = build_unet(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    if isinstance(network, EncoderUNet):
        network.stages.load_state_dict(load_classifier(run, torch.device("cpu")).stages[:4].state_dict())
        network.stages[:2].requires_grad_(False)  # A third of a step's cost, for little gain.
    return network


def _steps_per_epoch(run: Run) -> int:
    """The same on every rank, whatever its share, or DDP would hang."""
    settings, mined = run.config.mapper, run.findings("mining")
    positives_a_step = settings.batch * (1 - settings.negative_share)
    return settings.steps_per_epoch or math.ceil((mined["mined"] + mined["labelled"]) / positives_a_step)


def _batches(
    run: Run, rank: Rank, labels: str, pixels: Pixels, epoch: int
) -> Iterator[tuple[Array, Array]]:
    settings = run.config.mapper
    rng = np.random.default_rng([run.config.seed, rank.index, epoch])
    size = rank.share_of(settings.batch)
    negatives = min(size - 1, round(size * settings.negative_share))
    yes, no = (stream(tables.parts(f), rng, rank.index, rank.count) for f in (labels, run / "negatives"))
    side = (
        min(run.tiling.side, round_up(settings.crop_m / run.config.resolution_m))
        if settings.crop_m
        else run.tiling.side
    )
    return labelled_batches(yes, no, (size - negatives, negatives), pixels, side, rng, settings.augment)


def _epoch(
    run: Run,
    learner: Learner,
    network: nn.Module,
    average: nn.Module,
    batches: Iterator[tuple[Array, Array]],
) -> tuple[float, float]:
    """The mean loss, and the mean panel pixels in the labels of a tile that has any."""
    settings = run.config.mapper
    losses, areas = [], []
    for tiles, masks in ahead(batches, learner.steps_per_epoch):
        pixels, labels = to_pixels(tiles, learner.device), torch.tensor(masks, device=learner.device)
        loss = (
            weighted_cross_entropy
            if settings.loss == "weighted"
            else partial(boundary_loss, pixels=pixels)
        )
        losses.append(learner.step(pixels, partial(loss, labels=labels)))
        blend(average, network, settings.averaging, learner.steps)
        areas += [area for area in (masks == PANEL).sum((1, 2)).tolist() if area]
    if not math.isfinite(sum(losses)):
        raise InputError(f"{run.folder}: the mapping network's loss diverged (lower mapper.rate)")
    return float(np.mean(losses)), float(np.mean(areas or 0))
