"""The tile classifier says whether a tile has panels (the paper's section II-A)."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor, nn

from pscnn_ray.config import ClassifierSettings
from pscnn_ray.networks.backbones import CHANNELS, Normalise, build_backbone


class Classifier(nn.Module):
    """A network that turns square tiles of `tile` pixels into the log odds of panels, shaped (N,)."""

    def __init__(
        self, settings: ClassifierSettings, tile: int, weights: Mapping[str, Tensor] | None = None
    ) -> None:
        super().__init__()
        self.normalise = Normalise()
        self.stages = build_backbone(settings.backbone, weights)
        channels = CHANNELS[settings.backbone][-1]
        if settings.head == "pooled":
            self.head = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 2))
        else:
            self.head = nn.Sequential(
                nn.MaxPool2d(2, ceil_mode=True) if settings.backbone == "vgg16" else nn.Identity(),
                nn.Flatten(),
                nn.Linear(channels * (-(-tile // 32)) ** 2, 256),
                nn.ReLU(),
                nn.Linear(256, 256),
                nn.ReLU(),
                nn.Linear(256, 2),
            )
            # Small, or their random part outweighs what they learn, and Grad-CAM follows that.
            for layer in self.head[2::2]:
                nn.init.normal_(layer.get_parameter("weight"), std=0.01)
                nn.init.zeros_(layer.get_parameter("bias"))

    def forward(self, pixels: Tensor) -> Tensor:
        # The sigmoid of this difference is the softmax of the two scores.
        scores: Tensor = self.head(self.stages(self.normalise(pixels)))
        return scores[:, 1] - scores[:, 0]

    def tap(self, pixels: Tensor, layers: Collection[str]) -> tuple[Tensor, list[Tensor]]:
        """Return the scores of (none, panels), shaped (N, 2), and the features of some layers.

        The scores can be differentiated by those features. No graph is kept below the first of the
        layers.
        """
        features = self.normalise(pixels)
        tapped: list[Tensor] = []
        for name, stage in self.stages.named_children():
            with torch.set_grad_enabled(bool(tapped)):
                features = stage(features)
            if name in layers:
                tapped.append(features.requires_grad_())
        with torch.enable_grad():
            return self.head(features), tapped
