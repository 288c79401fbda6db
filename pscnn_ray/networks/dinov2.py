"""DINOv2 (Oquab et al., 2023) is built here as timm's vision transformer."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from pscnn_ray.networks.backbones import Normalise

PATCH_PIXELS = 14
HEAD_CHANNELS = 64
# The teacher trains the middle layers of DINOv2-S. At 0.2 m a pixel, its patches are 2.4 m.
TEACHER_WIDTH, TEACHER_DEPTH, TEACHER_FROZEN = 384, 8, 4
TEACHER_PATCHES, TEACHER_PIXELS = 8, 96


def as_timm(published: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Rename the weights of `facebook/dinov2-*` for timm. Another network's raise `KeyError`."""
    if "embeddings.register_tokens" in published:
        raise KeyError("embeddings.register_tokens")
    own = {
        "cls_token": published["embeddings.cls_token"],
        "pos_embed": published["embeddings.position_embeddings"],
    }
    for kind in ("weight", "bias"):
        own[f"patch_embed.proj.{kind}"] = published[f"embeddings.patch_embeddings.projection.{kind}"]
        for n in range(_depth(published)):
            theirs = f"encoder.layer.{n}"
            inputs = [f"{theirs}.attention.attention.{role}" for role in ("query", "key", "value")]
            own[f"blocks.{n}.attn.qkv.{kind}"] = torch.cat(
                [published[f"{name}.{kind}"] for name in inputs]
            )
            for name in ("norm1", "norm2", "mlp.fc1"):
                own[f"blocks.{n}.{name}.{kind}"] = published[f"{theirs}.{name}.{kind}"]
            for name, source, scale in (
                ("attn.proj", "attention.output.dense", 1),
                ("mlp.fc2", "mlp.fc2", 2),
            ):
                # The scale of each branch is folded into its last layer.
                value = published[f"{theirs}.{source}.{kind}"]
                factor = published[f"{theirs}.layer_scale{scale}.lambda1"]
                own[f"blocks.{n}.{name}.{kind}"] = (value.t() * factor).t()
    return own


def _depth(weights: Mapping[str, Tensor]) -> int:
    return sum(key.endswith(".norm1.weight") for key in weights)


def trainable_dinov2() -> Any:
    """Build the teacher's transformer, for tiles of any size. `load_published` gives it its weights."""
    from timm.models.vision_transformer import VisionTransformer

    vit: Any = VisionTransformer(
        TEACHER_PATCHES * PATCH_PIXELS,
        PATCH_PIXELS,
        num_classes=0,
        embed_dim=TEACHER_WIDTH,
        depth=TEACHER_DEPTH,
        num_heads=TEACHER_WIDTH // HEAD_CHANNELS,
        dynamic_img_size=True,
        weight_init="skip",
    )
    for block in vit.blocks:
        block.attn.fused_attn = False  # On a CPU, the fused one is the slower.
    vit.requires_grad_(False).blocks[TEACHER_FROZEN:].requires_grad_()
    return vit


def load_published(vit: Any, weights: Mapping[str, Tensor]) -> None:
    """Load weights that come from `as_timm`. The layers that the teacher lacks are left over."""
    from timm.layers.pos_embed import resample_abs_pos_embed

    positions = resample_abs_pos_embed(weights["pos_embed"].float(), [TEACHER_PATCHES] * 2)
    vit.load_state_dict({**weights, "pos_embed": positions}, strict=False)


def patch_features(vit: Any, normalised: Tensor) -> Tensor:
    """Turn tiles (N, 3, H, W) into the features of their patches, shaped (N, width, rows, columns)."""
    rows, columns = (round(side * TEACHER_PATCHES / TEACHER_PIXELS) for side in normalised.shape[-2:])
    enlarged = interpolate(normalised, (rows * PATCH_PIXELS, columns * PATCH_PIXELS), mode="bilinear")
    tokens: Tensor = vit.forward_features(enlarged)
    return tokens[:, 1:].reshape(-1, rows, columns, vit.embed_dim).permute(0, 3, 1, 2)


class Dinov2(nn.Module):
    """A frozen DINOv2 that turns tiles of any size into features shaped (N, width, patches, patches)."""

    def __init__(self, weights: Mapping[str, Tensor], patches: int) -> None:
        # Seconds to import, and a preset without DINOv2 doesn't need it.
        from timm.layers.pos_embed import resample_abs_pos_embed
        from timm.models.vision_transformer import VisionTransformer

        super().__init__()
        self.patches, self.width = patches, weights["cls_token"].shape[-1]
        self.normalise = Normalise()
        self.vit = VisionTransformer(
            patches * PATCH_PIXELS,
            PATCH_PIXELS,
            num_classes=0,
            embed_dim=self.width,
            depth=_depth(weights),
            num_heads=self.width // HEAD_CHANNELS,
            weight_init="skip",
        )
        # The published last norm was learnt for the last layer.
        self.vit.norm = nn.LayerNorm(self.width, 1e-6, elementwise_affine=False)
        positions = resample_abs_pos_embed(
            weights["pos_embed"].float(), [patches, patches], antialias=False
        )
        self.vit.load_state_dict({**weights, "pos_embed": positions})
        self.requires_grad_(False)

    def forward(self, pixels: Tensor) -> Tensor:
        side = self.patches * PATCH_PIXELS
        tokens = self.vit.forward_features(
            interpolate(self.normalise(pixels), (side, side), mode="bilinear")
        )
        return tokens[:, 1:].transpose(1, 2).reshape(-1, self.width, self.patches, self.patches)


class Encoder(Dinov2):
    """A DINOv2 that turns crops into tokens shaped (N, 1 + patches², 2 × width).

    Each token has its features from two thirds of the way up, and then those of the last layer.
    """

    def forward(self, pixels: Tensor) -> Tensor:
        depth = len(self.vit.blocks)
        layers: Any = self.vit.forward_intermediates(
            self.normalise(pixels, row=self.patches * PATCH_PIXELS),
            [round(2 * depth / 3) - 1, depth - 1],
            return_prefix_tokens=True,
            norm=True,
            output_fmt="NLC",
            intermediates_only=True,
        )
        return torch.cat([torch.cat([summary, patches], 1) for patches, summary in layers], 2)
