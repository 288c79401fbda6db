"""The proposal network tells the U-Net where to look, at little cost. Its settings are `screen`."""

from collections import OrderedDict
from typing import cast

import numpy as np
from torch import Tensor, nn

from pscnn_ray.arrays import STRIDE, Array, components
from pscnn_ray.config import Backbone, MappingSettings
from pscnn_ray.networks.backbones import CHANNELS, STRIDE_8_STAGES, Normalise, build_backbone


class ProposalNetwork(nn.Module):
    """A network that turns imagery at half the model's resolution into log odds for each cell."""

    def __init__(self, backbone: Backbone) -> None:
        """Its layers are named like the U-Net's first ones, so it can start from their weights."""
        super().__init__()
        self.normalise = Normalise()
        self.stages = build_backbone(backbone)[: STRIDE_8_STAGES[backbone]]
        if backbone == "resnet18":
            # The stem is slow on a CPU, so it strides over what the pooling would have thrown away.
            # The next stage keeps one of its two residual blocks.
            stem, layer1, layer2 = (cast(nn.Sequential, stage) for stage in self.stages)
            cast(nn.Conv2d, stem[0]).stride = (4, 4)
            first_block = nn.Sequential(OrderedDict({"1": cast(nn.Sequential, layer1[1])[:1]}))
            self.stages = nn.Sequential(OrderedDict(stem=stem, layer1=first_block, layer2=layer2))
        self.judge = nn.Conv2d(CHANNELS[backbone][len(self.stages) - 1], 1, 1)
        nn.init.constant_(self.judge.get_parameter("bias"), -3.0)

    def forward(self, pixels: Tensor) -> Tensor:
        logits: Tensor = self.judge(self.stages(self.normalise(pixels)))
        return logits[:, 0]


def calibrate(
    cells: Array, probabilities: Array, rule: MappingSettings, pixel_m2: float, recall: float
) -> float:
    """Return the cut on proposals that passes the share `recall` of the arrays that the U-Net keeps.

    Slivers along a tile's edge don't count. In a map, the rest of their array is there to be proposed.

    Args:
        cells: The proposal network's log odds, shaped (N, H / STRIDE, W / STRIDE).
        probabilities: The U-Net's answers for the same tiles, from 0 to 255, shaped (N, H, W).
        rule: The cuts that decide which arrays are kept.
        pixel_m2: The area of a pixel.
        recall: The share to pass.
    """
    peaks: list[float] = []
    for logits, probability in zip(cells, probabilities / 255, strict=True):
        count, numbered = components(probability > rule.threshold)
        proposed = np.kron(logits, np.ones((STRIDE, STRIDE)))
        for inside in (numbered == number for number in range(1, count + 1)):
            is_sliver = not inside[STRIDE:-STRIDE, STRIDE:-STRIDE].any()
            if not is_sliver and rule.keeps(inside.sum() * pixel_m2, probability[inside].mean()):
                peaks.append(proposed[inside].max())
    return float(np.quantile(peaks, 1 - recall) if peaks else cells.min())
