"""Fitting a convolutional network to int8, in place and on the CPU, so that its answers change least.

Weights are rounded as in Frantar et al., "GPTQ: Accurate Post-Training Quantization for Generative
Pre-trained Transformers" (2023).
"""

from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import unfold

from pscnn_ray.arrays import Array
from pscnn_ray.networks.devices import Batched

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

    def observe(layer: nn.Conv2d, inputs: tuple[Tensor], output: Tensor) -> None:
        places = torch.randperm(output[0, 0].numel(), generator=generator)[:PLACES_A_TILE]
        padding = cast(tuple[int, int], layer.padding)
        # A tile at a time, as a batch's patches can take over a gigabyte.
        patches = (unfold(tile, layer.kernel_size, 1, padding, layer.stride) for tile in inputs[0])
        seen = torch.cat([of_tile[:, places] for of_tile in patches], 1)
        moments[layer] = moments.get(layer, 0) + seen @ seen.T

    layers = [layer for layer in network.modules() if isinstance(layer, nn.Conv2d)]
    # A layer with one output is the last, which stays float.
    hooks = [layer.register_forward_hook(observe) for layer in layers if layer.out_channels > 1]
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
