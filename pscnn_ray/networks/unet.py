"""A U-Net turns tiles into each pixel's log odds, shaped (N, H, W). Its settings are `mapper`."""

from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, conv_transpose2d, interpolate, max_pool2d

from pscnn_ray.config import Architecture, Backbone
from pscnn_ray.networks.backbones import CHANNELS, Normalise, build_backbone, convolution
from pscnn_ray.networks.dinov2 import patch_features, trainable_dinov2


def _double_convolution(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1),
        nn.ReLU(inplace=True),
        nn.Conv2d(outputs, outputs, 3, padding=1),
        nn.ReLU(inplace=True),
    )


class PaperUNet(nn.Module):
    """The paper's U-Net (section II-C), with `width` to 16 times `width` channels and no batch norm."""

    def __init__(self, width: int) -> None:
        super().__init__()
        widths = [width * 2**level for level in range(5)]
        rising = list(pairwise(reversed(widths)))
        self.normalise = Normalise()
        self.down = nn.ModuleList(_double_convolution(a, b) for a, b in pairwise([3, *widths]))
        self.up = nn.ModuleList(nn.ConvTranspose2d(a, b, 3, 2, 1, 1) for a, b in rising)
        self.merge = nn.ModuleList(_double_convolution(a, b) for a, b in rising)
        self.head = nn.Conv2d(width, 2, 1)
        for layer in self.modules():
            if isinstance(layer, nn.Conv2d) and layer is not self.head:
                nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")

    def forward(self, pixels: Tensor) -> Tensor:
        features = self.normalise(pixels)
        skips: list[Tensor] = []
        for block in self.down:
            features = block(max_pool2d(features, 2, ceil_mode=True) if skips else features)
            skips.append(features)
        for up, merge, skip in zip(self.up, self.merge, skips[-2::-1], strict=True):
            # A side that was odd on the way down comes back one pixel longer.
            risen = up(features)[..., : skip.shape[2], : skip.shape[3]]
            features = merge(torch.cat([risen, skip], 1))
        # The sigmoid of this difference is the softmax's panel channel, the paper's f0.
        scores: Tensor = self.head(features)
        return scores[:, 0] - scores[:, 1]


class CoarseUNet(PaperUNet):
    """The paper's U-Net on pixels twice as wide, for a quarter of the cost.

    It suits imagery that was enlarged for the classifier's sake, and so has no finer detail.
    """

    def forward(self, pixels: Tensor) -> Tensor:
        coarse = super().forward(avg_pool2d(pixels, 2))
        logits: Tensor = interpolate(coarse[:, None].float(), pixels.shape[-2:], mode="bilinear")
        return logits[:, 0]


def _doubled(features: Tensor) -> Tensor:
    """Make each pixel two by two."""
    if not torch.onnx.is_in_onnx_export():
        return interpolate(features, scale_factor=2.0)
    # ONNX Runtime resizes one byte at a time, but joins tensors a run of memory at a time.
    stored = features.permute(0, 2, 3, 1)
    pairs = torch.cat([stored, stored], 3)
    rows = torch.cat([pairs, pairs], 2)
    return rows.reshape(rows.shape[0], -1, rows.shape[2], int(features.shape[1])).permute(0, 3, 1, 2)


class Merge(nn.Sequential):
    """One convolution over a skip connection and the level below it, doubled."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(*convolution(inputs, outputs))

    def join(self, below: Tensor, skip: Tensor) -> Tensor:
        """Merge `below` (N, C, h, w) and `skip` (N, C', 2 h, 2 w) into features of the skip's size."""
        if not self.training:  # Rounding to int8 and the export need the convolution whole.
            return cast(Tensor, self(torch.cat([_doubled(below), skip], 1)))
        # The same sum in two parts, for two thirds of the cost: a frozen skip then gets no gradient,
        # and a 3 by 3 kernel over doubled pixels is a transposed 4 by 4 one over the pixels themselves.
        layer, norm, activation = self
        for_below, for_skip = layer.get_parameter("weight").tensor_split([below.shape[1]], 1)
        widened = avg_pool2d(for_below.flip(2, 3).transpose(0, 1), 2, 1, 1, divisor_override=1)
        total = conv_transpose2d(below, widened, stride=2, padding=1) + conv2d(skip, for_skip, padding=1)
        return cast(Tensor, activation(norm(total)))


class EncoderUNet(nn.Module):
    """Our U-Net, with the classifier's first four stages and one convolution for each level back up."""

    def __init__(self, backbone: Backbone, width: int) -> None:
        super().__init__()
        *skips, deepest = CHANNELS[backbone][:4]
        widths = (4 * width, 2 * width, width)
        self.normalise = Normalise()
        self.stages = build_backbone(backbone)[:4]
        self.merge = nn.ModuleList(
            Merge(below + skip, outputs)
            for below, skip, outputs in zip((deepest, *widths), skips[::-1], widths, strict=False)
        )
        self.head = nn.Conv2d(width, 1, 1)
        nn.init.constant_(self.head.get_parameter("bias"), -3.0)  # Panels are rare.

    def forward(self, pixels: Tensor) -> Tensor:
        features = self.normalise(pixels)
        skips = []
        for stage in self.stages:
            features = stage(features)
            skips.append(features)
        for merge, skip in zip(self.merge, skips[-2::-1], strict=True):
            features = cast(Merge, merge).join(features, skip)
        logits: Tensor = interpolate(self.head(features).float(), pixels.shape[-2:], mode="bilinear")
        return logits[:, 0]


class DeepFeatures(nn.Module):
    """A network that gives an `EncoderUNet`'s two deepest stages, on the deeper one's grid."""

    def __init__(self, unet: EncoderUNet) -> None:
        super().__init__()
        self.normalise, self.stages = unet.normalise, unet.stages

    def forward(self, pixels: Tensor) -> Tensor:
        finer = self.stages[:-1](self.normalise(pixels))
        return torch.cat([avg_pool2d(finer, 2), self.stages[-1](finer)], 1)


class TeacherUNet(nn.Module):
    """A U-Net in which DINOv2 says what is there, and two shallow stages say where its edges are.

    It is several times as slow as `EncoderUNet`, and does better on imagery unlike its labels'.
    """

    def __init__(self, backbone: Backbone, width: int) -> None:
        super().__init__()
        stem, layer1 = CHANNELS[backbone][:2]
        self.normalise = Normalise()
        self.vit = trainable_dinov2()
        self.stages = build_backbone(backbone)[:2]
        self.narrow = convolution(self.vit.embed_dim, 4 * width)
        self.merge = nn.ModuleList(
            [Merge(4 * width + layer1, 2 * width), Merge(2 * width + stem, width)]
        )
        self.head = nn.Conv2d(width, 1, 1)
        nn.init.constant_(self.head.get_parameter("bias"), -3.0)

    def forward(self, pixels: Tensor) -> Tensor:
        normalised = self.normalise(pixels)
        finest = self.stages[0](normalised)
        skips = [self.stages[1](finest), finest]
        features = self.narrow(patch_features(self.vit, normalised))
        features = interpolate(features, [side // 2 for side in skips[0].shape[-2:]], mode="bilinear")
        for merge, skip in zip(self.merge, skips, strict=True):
            features = cast(Merge, merge).join(features, skip)
        logits: Tensor = interpolate(self.head(features).float(), pixels.shape[-2:], mode="bilinear")
        return logits[:, 0]


def build_unet(architecture: Architecture, backbone: Backbone, width: int) -> nn.Module:
    """Build the U-Net that `mapper.architecture` names, with random weights."""
    if architecture == "unet":
        return PaperUNet(width)
    if architecture == "coarse_unet":
        return CoarseUNet(width)
    return TeacherUNet(backbone, width) if architecture == "dinov2" else EncoderUNet(backbone, width)
