"""A backbone has its convolutional layers in five named stages, so that any stage can be tapped."""

import re
from collections import OrderedDict
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from pscnn_ray.config import LAYERS, Backbone

# Each stage gives this many channels.
CHANNELS: dict[Backbone, tuple[int, ...]] = {
    "resnet18": (64, 64, 128, 256, 512),
    "vgg16": (64, 128, 256, 512, 512),
    "tiny": (16, 24, 32, 48, 64),
}
# After this many stages, one cell of features stands for 8 by 8 pixels.
STRIDE_8_STAGES: dict[Backbone, int] = {"resnet18": 3, "vgg16": 4, "tiny": 3}
IMAGENET_MEAN = (123.675, 116.28, 103.53)
IMAGENET_STD = (58.395, 57.12, 57.375)


class Normalise(nn.Module):
    """A layer that brings pixels to ImageNet's statistics, so that no caller can forget to."""

    mean: Tensor
    std: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(IMAGENET_MEAN).view(1, 3, 1, 1))
        self.register_buffer("std", torch.tensor(IMAGENET_STD).view(1, 3, 1, 1))

    def forward(self, pixels: Tensor, row: int = 64) -> Tensor:
        if not torch.onnx.is_in_onnx_export():
            return (pixels - self.mean) / self.std
        # ONNX Runtime broadcasts slowly over three channels, so there they are rows of many pixels.
        mean, std = (values.flatten().repeat(row) for values in (self.mean, self.std))
        stored = pixels.permute(0, 2, 3, 1)
        return ((stored.reshape(-1, 3 * row) - mean) / std).reshape(stored.shape).permute(0, 3, 1, 2)


def convolution(inputs: int, outputs: int, stride: int = 1) -> nn.Sequential:
    """Return a 3 by 3 convolution with batch norm and a ReLU."""
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False),
        nn.BatchNorm2d(outputs),
        nn.ReLU(inplace=True),
    )


def build_backbone(name: Backbone, weights: Mapping[str, Tensor] | None = None) -> nn.Sequential:
    """Build the five stages, with random weights or with published ones.

    `weights` use torchvision's and timm's keys. If they are another network's, it raises `KeyError`.
    """
    stages = {"resnet18": _resnet18, "vgg16": _vgg16, "tiny": _tiny}[name](weights)
    return nn.Sequential(OrderedDict(zip(LAYERS[name], stages, strict=True)))


def _load(network: nn.Module, weights: Mapping[str, Tensor] | None, prefix: str = "") -> None:
    if weights is None:
        return
    for key, own in network.state_dict().items():
        if re.match(r"fc\.|.*num_batches_tracked", key):
            continue
        if weights[prefix + key].shape != own.shape:
            raise KeyError(prefix + key)
        own.copy_(weights[prefix + key])


def _resnet18(weights: Mapping[str, Tensor] | None) -> list[nn.Module]:
    from torchvision.models import resnet18  # Seconds to import, and `tiny` doesn't need it.

    net = resnet18()
    _load(net, weights)
    stem = nn.Sequential(net.conv1, net.bn1, net.relu)
    return [stem, nn.Sequential(net.maxpool, net.layer1), net.layer2, net.layer3, net.layer4]


def _vgg16(weights: Mapping[str, Tensor] | None) -> list[nn.Module]:
    from torchvision.models import vgg

    layers = vgg.make_layers(vgg.cfgs["D"])
    for layer in layers:
        if isinstance(layer, nn.Conv2d):
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    _load(layers, weights, "features.")
    # A stage ends before its pooling, where the paper takes its maps; the head pools the last.
    return [layers[a:b] for a, b in ((0, 4), (4, 9), (9, 16), (16, 23), (23, 30))]


def _tiny(weights: Mapping[str, Tensor] | None) -> list[nn.Module]:
    if weights is not None:
        raise KeyError("tiny")
    widths = CHANNELS["tiny"]
    return [convolution(a, b, stride=2) for a, b in zip((3, *widths), widths, strict=False)]
