"""The first layers of DINOv2, a vision transformer, from its weights alone.

Not `transformers`' class: a stored model must open for good, and its names for weights change.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, interpolate, layer_norm, scaled_dot_product_attention

from pscnn_ray.networks.backbones import Normalise

PATCH_PIXELS = 14
HEAD_CHANNELS = 64
EPSILON = 1e-6


def first_layers(published: Mapping[str, Tensor], share: float) -> dict[str, Tensor]:
    """Hugging Face's weights as ours. Raises `KeyError` if they are another network's."""
    if "embeddings.register_tokens" in published:
        raise KeyError("embeddings.register_tokens")
    own = {
        "summary": published["embeddings.cls_token"],
        "positions": published["embeddings.position_embeddings"],
    }
    depth = sum(key.endswith(".norm1.weight") for key in published)
    for kind in ("weight", "bias"):
        own[f"embed.{kind}"] = published[f"embeddings.patch_embeddings.projection.{kind}"]
        for n in range(max(1, round(share * depth))):
            theirs = f"encoder.layer.{n}"
            inputs = [f"{theirs}.attention.attention.{role}" for role in ("query", "key", "value")]
            own[f"blocks.{n}.ask.{kind}"] = torch.cat([published[f"{name}.{kind}"] for name in inputs])
            for name, source in (("norm1", "norm1"), ("norm2", "norm2"), ("widen", "mlp.fc1")):
                own[f"blocks.{n}.{name}.{kind}"] = published[f"{theirs}.{source}.{kind}"]
            for name, source, scale in (("mix", "attention.output.dense", 1), ("narrow", "mlp.fc2", 2)):
                # The scale of each branch is folded into its last layer.
                value = published[f"{theirs}.{source}.{kind}"]
                factor = published[f"{theirs}.layer_scale{scale}.lambda1"]
                own[f"blocks.{n}.{name}.{kind}"] = (value.t() * factor).t()
    return own


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.width = width
        self.norm1, self.norm2 = nn.LayerNorm(width, EPSILON), nn.LayerNorm(width, EPSILON)
        self.ask, self.mix = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.widen, self.narrow = nn.Linear(width, 4 * width), nn.Linear(4 * width, width)

    def forward(self, tokens: Tensor) -> Tensor:
        shape = (-1, tokens.shape[1], 3, self.width // HEAD_CHANNELS, HEAD_CHANNELS)
        query, key, value = self.ask(self.norm1(tokens)).reshape(shape).permute(2, 0, 3, 1, 4).unbind()
        attended = scaled_dot_product_attention(query, key, value)
        tokens = tokens + self.mix(attended.transpose(1, 2).flatten(2))
        mixed: Tensor = tokens + self.narrow(gelu(self.widen(self.norm2(tokens))))
        return mixed


class Dinov2(nn.Module):
    """Tiles of any size to features (N, width, patches, patches)."""

    placed: Tensor

    def __init__(self, weights: Mapping[str, Tensor], patches: int) -> None:
        super().__init__()
        self.patches, self.width = patches, weights["summary"].shape[-1]
        self.normalise = Normalise()
        self.summary = nn.Parameter(weights["summary"])
        self.positions = nn.Parameter(weights["positions"])
        self.embed = nn.Conv2d(3, self.width, PATCH_PIXELS, PATCH_PIXELS)
        depth = sum(key.endswith(".norm1.weight") for key in weights)
        self.blocks = nn.Sequential(*(_Block(self.width) for _ in range(depth)))
        self.load_state_dict({**self.normalise.state_dict(prefix="normalise."), **weights})
        self.requires_grad_(False)

        first, grid = self.positions[:, :1], self.positions[:, 1:].mT
        grid = grid.unflatten(2, (math.isqrt(grid.shape[2]), -1))
        grid = interpolate(grid, (patches, patches), mode="bicubic").flatten(2).mT
        self.register_buffer("placed", torch.cat([first, grid], 1), persistent=False)

    def forward(self, pixels: Tensor) -> Tensor:
        side = self.patches * PATCH_PIXELS
        enlarged = interpolate(self.normalise(pixels), (side, side), mode="bilinear")
        tokens = self.embed(enlarged).flatten(2).transpose(1, 2)
        tokens = torch.cat([self.summary.expand(tokens.shape[0], -1, -1), tokens], 1) + self.placed
        tokens = layer_norm(self.blocks(tokens)[:, 1:], (self.width,), eps=EPSILON)
        return tokens.transpose(1, 2).reshape(-1, self.width, self.patches, self.patches)
