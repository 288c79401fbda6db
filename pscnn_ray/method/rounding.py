"""Fitting a convolutional network to int8, in place and on the CPU, so that its answers change least.

Weights are rounded as in Frantar et al., "GPTQ: Accurate Post-Training Quantization for Generative
Pre-trained Transformers" (2023).
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import unfold

from pscnn_ray.method.arrays import Array
from pscnn_ray.method.devices import Batched

WEIGHT_LEVELS = 64
"""On each side of zero. Without VNNI, larger weights overflow."""
PLACES_A_TILE = 256
DAMPING = 0.01
"""The sample is small, so each input is taken to vary this much on its own."""
CAPPED_SHARE = 2e-5


def cap_first_layer(network: nn.Module, tiles: Array) -> None:
    """A few stark edges would stretch its 256 levels to twice the range that the rest needs.

    Deeper layers stay as they are, because there the extremes are the panels.
    """
    name = next((name for name, layer in network.named_modules() if isinstance(layer, nn.ReLU)), None)
    if name is None:
        return
    highest: list[Tensor] = []
    sizes: list[int] = []

    def observe(_layer: nn.Module, _inputs: tuple[Tensor], output: Tensor) -> None:
        sizes.append(output.numel())
        highest.append(output.flatten().topk(1 + int(100 * CAPPED_SHARE * sizes[-1])).values)

    network.get_submodule(name).register_forward_hook(observe)
    _show(network, tiles)
    cap = torch.cat(highest).topk(1 + int(CAPPED_SHARE * sum(sizes))).values[-1].item()
    network.set_submodule(name, nn.Hardtanh(0, max(cap, 1e-6)))


def _show(network: nn.Module, tiles: Array) -> None:
    Batched(network.eval(), torch.device("cpu"), torch.float32)(tiles)


def round_convolutions(network: nn.Module, tiles: Array) -> None:
    """`tiles` show which of a layer's inputs rise and fall together."""
    moments: dict[nn.Conv2d, Tensor] = {}
    generator = torch.Generator().manual_seed(0)

    def observe(layer: nn.Conv2d, inputs: tuple[Tensor]) -> None:
        padding = tuple(size // 2 for size in layer.kernel_size)
        patches = unfold(inputs[0], layer.kernel_size, 1, padding, layer.stride)
        places = torch.randperm(patches.shape[2], generator=generator)[:PLACES_A_TILE]
        seen = patches[..., places].transpose(0, 1).flatten(1)
        moments[layer] = moments.get(layer, 0) + seen @ seen.T

    layers = [layer for layer in network.modules() if isinstance(layer, nn.Conv2d)]
    hooks = [layer.register_forward_pre_hook(observe) for layer in layers if layer.out_channels > 1]
    _show(network, tiles)
    for hook in hooks:
        hook.remove()
    for layer, moment in moments.items():
        layer.weight.data = rounded(layer.weight.data, moment)


def rounded(weights: Tensor, moments: Tensor) -> Tensor:
    """One input's weights at a time, while those still to come make up for the error.

    `moments` are the sums of the products of each pair of inputs.
    """
    step = weights.flatten(1).abs().amax(1).clamp_min(1e-20) / WEIGHT_LEVELS
    order = moments.diag().argsort(descending=True)  # The strongest have the most to help them.
    exact = weights.flatten(1).T[order] / step
    moments = moments[order][:, order]
    moments.diagonal().add_(DAMPING * moments.diag().mean() + 1e-12)
    # Row n of this triangle is how far input n can stand in for each input before it.
    stands_in = torch.linalg.cholesky(moments.flip(0, 1)).flip(0, 1).T.contiguous()
    stands_in = stands_in / stands_in.diag()[:, None]
    largest = exact.abs() > WEIGHT_LEVELS - 1e-3  # These set the grid, so they must stay.
    levels, errors = torch.zeros_like(exact), torch.zeros_like(exact)
    for n in range(len(exact)):
        wanted = torch.where(largest[n], exact[n], exact[n] + stands_in[n, :n] @ errors[:n])
        levels[n] = wanted.round().clamp(-WEIGHT_LEVELS, WEIGHT_LEVELS)
        errors[n] = exact[n] - levels[n]
    return (levels[order.argsort()] * step).T.reshape(weights.shape)
