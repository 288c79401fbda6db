"""The U-Net learns from the pseudo labels, whichever round of correction they are from."""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pscnn_ray.arrays import PANEL, round_up
from pscnn_ray.config import EPOCHS_PER_ROUND
from pscnn_ray.errors import InputError, counted
from pscnn_ray.method.losses import boundary_loss, dice_loss, weighted_cross_entropy
from pscnn_ray.method.mosaics import cut_apart, joined_in_fours
from pscnn_ray.networks.devices import to_pixels
from pscnn_ray.networks.dinov2 import load_published
from pscnn_ray.networks.quantise import to_int8
from pscnn_ray.networks.unet import EncoderUNet, TeacherUNet, build_unet
from pscnn_ray.runtime.console import Report
from pscnn_ray.runtime.ddp import Rank
from pscnn_ray.runtime.prefetch import ahead
from pscnn_ray.store import weights
from pscnn_ray.store.model import ENCODER, MODELS, UNET, files_of
from pscnn_ray.store.networks import load_classifier
from pscnn_ray.store.run import Findings, Run
from pscnn_ray.training.blend import blended, choose_own_share
from pscnn_ray.training.correct import correct_labels
from pscnn_ray.training.feed import Batch, Pixels, labelled_batches
from pscnn_ray.training.learner import Learner, running_average
from pscnn_ray.training.look_alikes import LookAlikes
from pscnn_ray.training.rows import rows_of, sample_of
from pscnn_ray.training.start import RATE_AFTER_START, hold_batch_statistics, lent_weights, take_over

BEFORE_CORRECTION = "checkpoints/before_correction.safetensors"
# DINOv2 learns at this share of `mapper.rate`. At the whole of it, it would forget what it knows.
TRANSFORMER_RATE = 0.025


class UNetTraining:
    """One worker's part of the U-Net's training. It takes up where the last checkpoint was."""

    def __init__(self, run: Run, rank: Rank, report: Report) -> None:
        self.run, self.rank, self.settings = run, rank, run.config.mapper
        self.network = weights.place(_new_unet(run), rank.device)
        steps, rate = _steps_per_epoch(run), 1.0
        lent = lent_weights(run, UNET)
        if lent:
            self.network.load_state_dict(weights.read(lent))
            steps, rate = math.ceil(steps * run.config.start_share), RATE_AFTER_START
        self.average = running_average(self.network, self.settings.averaging)
        epochs = self._end_of(self.settings.rounds + 1)
        parallel = rank.parallel(self.network)
        if lent:
            hold_batch_statistics(self.network)
        rates = {
            part: rate * (TRANSFORMER_RATE if name == "vit" else 1)
            for name, part in self.network.named_children()
            if any(parameter.requires_grad for parameter in part.parameters())
        }
        multipliers = rates if isinstance(self.network, TeacherUNet) else {parallel: rate}
        self.learner = Learner(parallel, self.settings, steps, epochs, multipliers, report)
        self.look_alikes = LookAlikes()
        self.history: dict[str, list[Any]] = {
            "losses": [],
            "rounds": [],
            "label_areas": [],
            "fingerprints": [],
        }
        if state := rank.resume():
            self.network.load_state_dict(state["network"])
            self.average.module.load_state_dict(state["average"])
            self.learner.load_state_dict(state["learner"])
            self.history = state["history"]
            of_workers = state.get("look_alikes", [[]])
            self.look_alikes = LookAlikes(of_workers[rank.index % len(of_workers)])
        self.average.n_averaged.fill_(self.learner.steps + 1)  # The initial weights count as one.
        self.pixels = Pixels(run.tiling)

    @property
    def epoch(self) -> int:
        """The number of epochs that are done."""
        return len(self.history["losses"])

    def _end_of(self, round_number: int) -> int:
        """Count the epochs that lie before a round's correction. Round 0 is the warm-up."""
        return self.settings.warmup_epochs + round_number * EPOCHS_PER_ROUND

    def warm_up(self) -> None:
        """Train on the first pseudo labels."""
        while self.epoch < self._end_of(0):
            self._train_until(min(self.epoch + EPOCHS_PER_ROUND, self._end_of(0)), labels_after=0)
            self.checkpoint()
        if self.epoch == self._end_of(0) and self.run.config.correction.rule == "paper":
            self.correct(0)  # Only measures what the first round will compare with.

    def rounds_left(self) -> list[int]:
        """List the rounds whose correction has yet to be trained on."""
        return [n for n in range(1, self.settings.rounds + 1) if self._end_of(n) >= self.epoch]

    def train_two_epochs(self, round_number: int) -> None:
        """Train up to this round's correction, on the labels that the round before left."""
        corrected = self.run.config.correction.rule != "off"
        self._train_until(self._end_of(round_number), labels_after=round_number - 1 if corrected else 0)

    def checkpoint(self) -> None:
        """Store all that a resumed run needs."""
        if self.rank.leads and self.epoch == self._end_of(1):
            weights.write(self.run / BEFORE_CORRECTION, self.average.module.state_dict())
        parts: dict[str, nn.Module | Learner] = {
            "network": self.network,
            "average": self.average.module,
            "learner": self.learner,
        }
        state = {name: part.state_dict() for name, part in parts.items()}
        look_alikes = self.rank.gather(self.look_alikes.rows)
        self.rank.checkpoint({**state, "history": self.history, "look_alikes": look_alikes})

    def correct(self, round_number: int) -> None:
        """Have this worker's share of the labels corrected by Ray tasks."""
        if self.run.config.correction.rule != "off":
            rank, network = self.rank, copy.deepcopy(self.average.module)
            own = correct_labels(
                self.run, network, round_number, rank.tasks, slice(rank.index, None, rank.count)
            )
            counts: Counter[str] = Counter()
            for theirs in rank.gather(own):
                counts.update(theirs)
            self.history["rounds"] += [dict(counts)] if round_number else []

    def finish(self) -> Findings:
        """Write the U-Net of both models."""
        self.history["fingerprints"] = self.rank.gather(
            sum(p.double().sum().item() for p in self.network.parameters())
        )
        self.checkpoint()
        if not self.rank.leads:
            return {}
        rounds = self.history["rounds"]
        tiles = self.run.tiling.read(sample_of(self.run, len(rounds)))
        before = copy.deepcopy(self.average.module)
        weights.restore(before, self.run / BEFORE_CORRECTION, self.rank.device)
        unets, own_share = [self.average.module, before], 1.0
        lent = lent_weights(self.run, UNET)
        if lent:
            start = weights.read(lent)
            own_share = choose_own_share(self.run, self.average.module, start)
            unets = [blended(unet, start, own_share) for unet in unets]
        for model, unet in zip(MODELS, unets, strict=True):
            int8 = None if isinstance(unet, TeacherUNet) else to_int8(unet, tiles)
            weights.write_network(self.run / model, UNET, unet, int8)
        if not own_share:
            take_over(self.run, UNET)
        line = f"U-Net: {self.epoch} epochs, {counted(len(rounds), 'correction')}"
        if rounds:
            growth = rounds[-1]["label_area"] / rounds[-1]["initial_area"] - 1
            accepted = counted(rounds[-1].get("accept", 0), "label")
            line += f"; the last accepted {accepted}, with {growth:+z.0%} area"
        if not own_share:
            line += (
                ". The held-out labels show no gain, so the model keeps the U-Net that it started from"
            )
        elif lent:
            line += f". It keeps {own_share:.0%} of the change to its weights"
        return self.history | {"own_share": own_share, "line": line}

    def _train_until(self, epoch: int, labels_after: int) -> None:
        while self.epoch < epoch:
            losses, areas = [], []
            for batch in ahead(self._batches(labels_after), self.learner.steps_per_epoch):
                losses.append(self._step(batch))
                areas += [area for area in (batch.labels == PANEL).sum((1, 2)).tolist() if area]
            if not math.isfinite(sum(losses)):
                raise InputError(f"{self.run.folder}: the U-Net's loss diverged (lower mapper.rate)")
            self.history["losses"].append(float(np.mean(losses)))
            self.history["label_areas"].append(float(np.mean(areas or 0)))

    def _step(self, batch: Batch) -> float:
        device = self.rank.device
        pixels, labels = to_pixels(batch.tiles, device), torch.tensor(batch.labels, device=device)
        in_fours = (
            self.settings.augment and isinstance(self.network, EncoderUNet) and len(pixels) % 4 == 0
        )

        def loss_of(outputs: Tensor) -> Tensor:
            logits = cut_apart(outputs) if in_fours else outputs
            self.look_alikes.note(batch.rows, logits.detach().amax((1, 2)).sigmoid().tolist())
            if self.settings.loss == "boundary":
                return boundary_loss(logits, labels, pixels)
            if self.settings.loss == "dice":
                return dice_loss(logits, labels)
            return weighted_cross_entropy(logits, labels)

        value = self.learner.step(joined_in_fours(pixels) if in_fours else pixels, loss_of)
        self.average.update_parameters(self.network)
        return value

    def _batches(self, labels_after: int) -> Iterator[Batch]:
        """Return this epoch's batches. Each epoch seeds its own order of tiles."""
        run, rank, settings = self.run, self.rank, self.settings
        rng = np.random.default_rng([run.config.seed, rank.index, self.epoch])
        negatives = min(settings.batch - 1, round(settings.batch * settings.negative_share))
        positives, negatives = rank.share_of(settings.batch - negatives, negatives)
        side = run.tiling.side
        if settings.crop_m:
            side = min(side, round_up(settings.crop_m / run.config.resolution_m))
        yes, no = rows_of(run, labels_after, rng, rank.index, rank.count)
        no = self.look_alikes.mixed_into(no, rng)
        return labelled_batches(
            yes,
            no,
            (positives, negatives),
            self.pixels,
            side,
            rng,
            settings.augment,
            run.config.has_rough_labels,
        )


def _new_unet(run: Run) -> nn.Module:
    config = run.config
    torch.manual_seed(config.seed)
    network = build_unet(config.mapper.architecture, config.classifier.backbone, config.mapper.width)
    if isinstance(network, EncoderUNet | TeacherUNet):
        trained = load_classifier(run, torch.device("cpu")).stages[: len(network.stages)]
        network.stages.load_state_dict(trained.state_dict())
        network.stages[: config.classifier.frozen_stages].requires_grad_(False)
    if isinstance(network, TeacherUNet):
        load_published(network.vit, weights.read(run.initial(files_of(ENCODER)[0])))
    return network


def _steps_per_epoch(run: Run) -> int:
    """Return an epoch's steps. They are the same on every worker, or DDP would hang."""
    settings, mined = run.config.mapper, run.findings("mining")
    positives_a_step = settings.batch * (1 - settings.negative_share)
    return settings.steps_per_epoch or math.ceil((mined["mined"] + mined["labelled"]) / positives_a_step)
