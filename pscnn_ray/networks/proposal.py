"""The screen: a network at a fraction of the mapper's cost, which tells it where to look."""

from typing import cast

import numpy as np
from torch import Tensor, nn

from pscnn_ray.arrays import STRIDE, Array, components
from pscnn_ray.config import Backbone, MappingSettings
from pscnn_ray.networks.backbones import CHANNELS, STRIDE_8_STAGES, Normalise, build_backbone


class ProposalNetwork(nn.Module):
    """Imagery at half the model's resolution, to the log odds of panels in each cell."""

    def __init__(self, backbone: Backbone) -> None:
        """Its layers are named like the mapper's first ones, so it can start from their weights."""
        super().__init__()
        self.normalise = Normalise()
        self.stages = build_backbone(backbone)[: STRIDE_8_STAGES[backbone]]
        if backbone == "resnet18":
            for blocks in ("layer1.1", "layer2"):  # One residual block a stage does nearly as well.
                delattr(self.stages.get_submodule(blocks), "1")
            # The stem is slow on a CPU, so it strides over what the pooling would have thrown away.
            cast(nn.Conv2d, self.stages.get_submodule("stem.0")).stride = (4, 4)
            delattr(self.stages.get_submodule("layer1"), "0")
        self.judge = nn.Conv2d(CHANNELS[backbone][len(self.stages) - 1], 1, 1)
        nn.init.constant_(self.judge.get_parameter("bias"), -3.0)

    def forward(self, pixels: Tensor) -> Tensor:
        logits: Tensor = self.judge(self.stages(self.normalise(pixels)))
        return logits[:, 0]


def calibrate(
    cells: Array, probabilities: Array, rule: MappingSettings, pixel_m2: float, recall: float
) -> float:
    """The cut on the screen's `cells` that passes this share of the arrays that the mapper keeps."""
    peaks: list[float] = []
    for logits, probability in zip(cells, probabilities / 255, strict=True):
        count, numbered = components(probability > rule.threshold)
        screened = np.kron(logits, np.ones((STRIDE, STRIDE)))
        for inside in (numbered == number for number in range(1, count + 1)):
            if rule.keeps(inside.sum() * pixel_m2, probability[inside].mean()):
                peaks.append(screened[inside].max())
    return float(np.quantile(peaks, 1 - recall) if peaks else cells.min())
