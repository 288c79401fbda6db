"""The patch classifier: DINOv2 and a small head that scores each patch of a tile."""

from collections.abc import Mapping
from typing import Self

from torch import Tensor, nn

from pscnn_ray.networks.dinov2 import Dinov2

DEPTH = 1 / 2
"""The share of DINOv2's layers that is used. The rest add nothing to pseudo labels."""
DECIDING_PATCHES = 6
"""A tile is judged by its strongest few patches: about the smallest array, at 1.2 m a patch."""


class PatchHead(nn.Module):
    """Features (N, C, P, P) to each patch's log odds."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.BatchNorm2d(channels),
            nn.Dropout2d(0.4),
            nn.Conv2d(channels, 128, 1),
            nn.GELU(),
            nn.Conv2d(128, 1, 1),
        )

    def forward(self, features: Tensor) -> Tensor:
        logits: Tensor = self.layers(features)
        return logits[:, 0]


def tile_logits(patch_logits: Tensor) -> Tensor:
    patches = patch_logits.flatten(1)
    return patches.topk(min(DECIDING_PATCHES, patches.shape[1])).values.mean(1)


class PatchClassifier(nn.Module):
    def __init__(self, encoder: Mapping[str, Tensor], patches: int) -> None:
        """With a new head. A tile is cut into `patches` by `patches`."""
        super().__init__()
        self.encoder = Dinov2(encoder, patches)
        self.head = PatchHead(self.encoder.width)

    @classmethod
    def of(cls, state: Mapping[str, Tensor], patches: int) -> Self:
        """From a stored state, which also gives the network's size."""

        def under(prefix: str) -> dict[str, Tensor]:
            return {
                key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)
            }

        network = cls(under("encoder.vit."), patches)
        network.head.load_state_dict(under("head."))
        return network.eval()

    def forward(self, pixels: Tensor) -> Tensor:
        logits: Tensor = self.head(self.encoder(pixels))
        return logits
