"""Batch norm is shared by all of DDP's workers here, as torch's `SyncBatchNorm` runs only on GPUs."""

from typing import Any

import torch
from torch import Tensor, nn


class _Sum(torch.autograd.Function):
    """A sum over all workers that can be differentiated."""

    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        torch.distributed.all_reduce(total := values.clone())
        return total

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        return _Sum.forward(context, gradients[0])


class SharedBatchNorm(nn.BatchNorm2d):
    """A batch norm whose mean and variance are those of all workers' tiles together."""

    def forward(self, features: Tensor) -> Tensor:
        if not self.training:
            return super().forward(features)
        assert self.running_mean is not None
        assert self.running_var is not None
        assert self.momentum
        values = features.float()
        variance, mean = torch.var_mean(values, (0, 2, 3), correction=0)
        count = values.numel() / len(mean)
        own = torch.stack([torch.ones_like(mean), mean, variance + mean**2]).double() * count
        total, first, second = _Sum.apply(own)
        mean = (first / total).float()
        variance = (second / total - (first / total) ** 2).float().clamp_min(0)
        with torch.no_grad():
            self.running_mean.lerp_(mean, self.momentum)
            self.running_var.lerp_(variance * (total / (total - 1)).float(), self.momentum)
        scale = self.weight * (variance + self.eps).rsqrt()
        shift = self.bias - mean * scale
        return torch.addcmul(shift[:, None, None], values, scale[:, None, None]).to(features.dtype)


def share_batch_norm(network: nn.Module) -> None:
    """Make each batch norm of a network a shared one, in place."""
    for layer in network.modules():
        if type(layer) is nn.BatchNorm2d:
            layer.__class__ = SharedBatchNorm
