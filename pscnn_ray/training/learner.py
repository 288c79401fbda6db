"""A learner takes optimiser steps on a schedule, in mixed precision where the device has it."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from pscnn_ray.config import Training
from pscnn_ray.networks.devices import autocast, fast_dtype


def learning_rate(settings: Training, step: int, steps_per_epoch: int, epochs: int) -> float:
    """Return the rate of one step.

    The paper's RMSprop lowers it by `decay` after every `decay_epochs`. With AdamW it rises for a tenth
    of the steps, and then falls along a cosine.
    """
    if settings.optimiser == "rmsprop":
        risen = min(1, (step + 1) / max(1, settings.warmup_steps))
        decays = step // steps_per_epoch // settings.decay_epochs
        return risen * settings.rate * settings.decay**decays
    progress, peak = (step + 0.5) / (steps_per_epoch * epochs), 0.1
    if progress < peak:
        return settings.rate * progress / peak
    return settings.rate * (1 + math.cos(math.pi * (progress - peak) / (1 - peak))) / 2


class Learner:
    """A network with its optimiser and its place in the schedule."""

    def __init__(
        self,
        network: nn.Module,
        settings: Training,
        steps_per_epoch: int,
        epochs: int,
        multipliers: Mapping[nn.Module, float] | None = None,
        report: Callable[[float], None] = lambda share: None,
    ) -> None:
        """Set up the optimiser.

        With `multipliers` of the rate, only those parts of the network learn.
        """
        self.network, self.settings, self.report = network, settings, report
        self.steps_per_epoch, self.epochs = steps_per_epoch, epochs
        self.steps = 0
        self.multipliers = multipliers or {network: 1.0}
        groups = [
            {"params": [p for p in part.parameters() if p.requires_grad]} for part in self.multipliers
        ]
        self.device = next(network.parameters()).device
        self.dtype = fast_dtype(self.device)
        self.scaler = torch.GradScaler(self.device.type, enabled=self.dtype == torch.float16)
        self.optimiser = (
            # The paper ran on TensorFlow, whose RMSprop forgets at 0.9 where torch's does at 0.99.
            torch.optim.RMSprop(groups, alpha=0.9)
            if settings.optimiser == "rmsprop"
            else torch.optim.AdamW(groups, weight_decay=0.02, fused=True)
        )

    def step(self, inputs: Tensor, loss_of: Callable[[Tensor], Tensor]) -> float:
        """Learn from one batch, given the loss as a function of the network's output."""
        rate = learning_rate(self.settings, self.steps, self.steps_per_epoch, self.epochs)
        for group, multiplier in zip(
            self.optimiser.param_groups, self.multipliers.values(), strict=True
        ):
            group["lr"] = rate * multiplier
        with autocast(self.device, self.dtype):
            outputs = self.network(inputs)
        loss = loss_of(outputs.float())
        self.optimiser.zero_grad()
        torch.autograd.backward(self.scaler.scale(loss))
        self.scaler.step(self.optimiser)
        self.scaler.update()
        self.steps += 1
        self.report(self.steps / (self.steps_per_epoch * self.epochs))
        return loss.item()

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "optimiser": self.optimiser.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        self.optimiser.load_state_dict(state["optimiser"])


def running_average(network: nn.Module, decay: float) -> AveragedModel:
    """Return a copy that keeps the mean of a network's weights. At first it follows quickly."""

    def blend(mean: Tensor, newest: Tensor, steps: Tensor | int) -> Tensor:
        weight = 1 - min(decay, int(steps) / (int(steps) + 9))
        return mean.lerp(newest, weight) if mean.is_floating_point() else newest

    return AveragedModel(network, avg_fn=blend, use_buffers=True).eval().requires_grad_(False)
