"""The second opinion: a frozen DINOv2 and a small head that scores each patch of a tile."""

from typing import Any

from torch import Tensor, nn
from torch.nn.functional import interpolate

from pscnn_ray.method.backbones import Normalise

DECIDING_PATCHES = 6
"""A tile is judged by its strongest few patches: about the smallest array, at 1.2 m a patch."""


class PatchHead(nn.Module):
    """Patch features (N, P, P, C) to each patch's log odds. It learns from yes/no labels alone."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Dropout(0.1), nn.Linear(channels, 128), nn.GELU(), nn.Linear(128, 1)
        )

    def forward(self, features: Tensor) -> Tensor:
        logits: Tensor = self.layers(features)
        return logits[..., 0]


def tile_logits(patch_logits: Tensor) -> Tensor:
    patches = patch_logits.flatten(1)
    return patches.topk(min(DECIDING_PATCHES, patches.shape[1])).values.mean(1)


class Opinion(nn.Module):
    def __init__(self, architecture: dict[str, Any], weights: dict[str, Tensor], patches: int) -> None:
        """From a DINOv2's `config.json` and weights. A tile is cut into `patches` by `patches`."""
        from transformers import Dinov2Config, Dinov2Model  # Seconds to import.

        super().__init__()
        self.patches = patches
        self.side = patches * architecture["patch_size"]
        self.normalise = Normalise()
        # Published keys are not the library's own; this translates them.
        loaded: Any = Dinov2Model.from_pretrained(
            None, config=Dinov2Config(**architecture), state_dict=weights, output_loading_info=True
        )
        self.encoder, loading = loaded
        if loading["missing_keys"]:
            raise KeyError(min(loading["missing_keys"]))
        self.head = PatchHead(architecture["hidden_size"])

    def features(self, pixels: Tensor) -> Tensor:
        enlarged = interpolate(self.normalise(pixels), (self.side, self.side), mode="bilinear")
        tokens: Tensor = self.encoder(enlarged).last_hidden_state[:, 1:]
        return tokens.reshape(len(pixels), self.patches, self.patches, -1)

    def forward(self, pixels: Tensor) -> Tensor:
        logits: Tensor = self.head(self.features(pixels))
        return logits
