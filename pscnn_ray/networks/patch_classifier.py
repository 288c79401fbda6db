"""The patch classifier is DINOv2 with a small head that scores each patch.

Its settings are `opinion`.
"""

from collections.abc import Mapping
from typing import Self

from torch import Tensor, nn

from pscnn_ray.networks.dinov2 import Dinov2

# This share of DINOv2's layers is used. The rest add nothing to pseudo labels.
DEPTH = 1 / 2
# A tile is judged by this many of its strongest patches, which at 1.2 m each are about the smallest
# array.
DECIDING_PATCHES = 6


class PatchHead(nn.Module):
    """A head that turns features (N, C, P, P) into each patch's log odds, shaped (N, P, P)."""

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
    """Turn the patches' log odds (N, P, P) into each tile's, shaped (N,)."""
    patches = patch_logits.flatten(1)
    return patches.topk(min(DECIDING_PATCHES, patches.shape[1])).values.mean(1)


class PatchClassifier(nn.Module):
    """A network that turns tiles into the log odds of panels in each patch, shaped (N, P, P)."""

    def __init__(self, encoder: Mapping[str, Tensor], patches: int) -> None:
        """Give DINOv2's weights a new head. A tile is cut into `patches` by `patches`."""
        super().__init__()
        self.encoder = Dinov2(encoder, patches)
        self.head = PatchHead(self.encoder.width)

    @classmethod
    def of(cls, state: Mapping[str, Tensor], patches: int) -> Self:
        """Build the network from a stored state, which also gives its size."""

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
