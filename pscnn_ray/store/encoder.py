"""DINOv2 is made ready once from the published weights, and cached for training and verifiers."""

import os

import numpy as np
import platformdirs

from pscnn_ray import files
from pscnn_ray.errors import InputError
from pscnn_ray.method.features import CROP_PIXELS
from pscnn_ray.store.model import DINOV2, DINOV2_REVISION, ENCODER, files_of

# This variable may name a folder with the published weights.
OFFLINE = "PSCNN_DINOV2"


def ready_encoder() -> str:
    """Return the cache's folder with the published DINOv2, which is filled on first use."""
    folder = f"{platformdirs.user_cache_dir('pscnn-ray')}/{DINOV2_REVISION[:12]}-{CROP_PIXELS}"
    if not all(files.exists(f"{folder}/{name}") for name in files_of(ENCODER)):
        try:
            write_encoder(os.environ.get(OFFLINE, DINOV2), folder, only_ready=True)
        except InputError as error:
            raise InputError(
                f"{error}. Without the hub, set {OFFLINE} to a folder with model.safetensors of {DINOV2}"
            ) from None
    return folder


def write_encoder(source: str, folder: str, only_ready: bool = False) -> None:
    """Write a DINOv2 in 16 bits and in int8. With `only_ready`, it must be of the published size."""
    # Seconds to import, which mapping in int8 pays only once.
    from pscnn_ray.networks.dinov2 import PATCH_PIXELS, Encoder, as_timm
    from pscnn_ray.networks.quantise import to_int8
    from pscnn_ray.store import weights

    try:
        state = as_timm(weights.pretrained(source))
    except KeyError:
        raise InputError(f"{source}: holds no DINOv2 weights (check opinion.weights)") from None
    if only_ready and state["cls_token"].shape[-1] != 384:
        raise InputError(f"{source}: holds a DINOv2 of another size")
    exact, reduced = files_of(ENCODER)
    int8 = to_int8(
        Encoder(state, CROP_PIXELS // PATCH_PIXELS).eval(),
        np.zeros((1, CROP_PIXELS, CROP_PIXELS, 3), np.uint8),
    )
    weights.write(f"{folder}/{exact}", {key: value.half() for key, value in state.items()})
    files.write(f"{folder}/{reduced}", int8)
