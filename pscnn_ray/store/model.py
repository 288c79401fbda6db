"""A model folder: `model.json`, safetensors weights, and the same networks in int8."""

import hashlib
from typing import Literal

from pydantic import Field, PositiveFloat, ValidationError

from pscnn_ray import files
from pscnn_ray.config import Backbone, MappingSettings, Section
from pscnn_ray.errors import InputError
from pscnn_ray.store.versions import read_versioned

UNET, PROPOSAL, VERIFIER = "mapper", "screen", "opinion"
"""What each network's files are called, after its section of the settings."""
MODELS = ("model", "model_before_correction")
"""A run's two: the paper's PS-CNNLC and PS-CNN."""


class VerifierCard(Section):
    """How the verifier is asked."""

    patches: int = Field(gt=0, le=64)
    crop_m: float = Field(gt=0, le=200)
    near_m: float = Field(ge=0, le=200)
    precisions: tuple[str, ...] = ()


class Card(MappingSettings):
    """What `model.json` holds."""

    architecture: Literal["encoder", "unet"]
    backbone: Backbone
    width: int = Field(gt=0, le=512)
    resolution_m: float = Field(ge=0.02, le=2)
    preprocessing: Literal["rgb-uint8"] = "rgb-uint8"
    """The networks take bytes, and normalise them themselves."""
    training_gsd: PositiveFloat
    screen_cut: float | None = None
    review: VerifierCard | None = None
    precisions: tuple[str, ...] = ()
    """Reduced precisions that agreed with float32 on the run's own tiles."""
    agreement: dict[str, float] = Field(default_factory=dict)
    checksums: dict[str, str]


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def files_of(network: str) -> tuple[str, str]:
    return f"{network}.safetensors", f"{network}.int8.onnx"


def read_model(path: files.PathLike) -> tuple[str, Card]:
    """The model folder that `path` is or holds, and its card."""
    given = files.resolve(path)
    folder = next((f for f in (given, f"{given}/model") if files.exists(f"{f}/model.json")), None)
    if folder is None:
        raise InputError(f"{given}: holds no model (give the --out of a `pscnn train` that finished)")
    try:
        card = Card.model_validate(read_versioned(f"{folder}/model.json"))
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{folder}/model.json: {problem['loc'][0]}: {problem['msg']} (correct it, or copy it again)"
        ) from None
    for name, expected in card.checksums.items():
        needed = name.endswith(".safetensors") or files.exists(f"{folder}/{name}")
        if needed and checksum(files.read(f"{folder}/{name}")) != expected:
            raise InputError(f"{folder}/{name}: is damaged (copy the model again)")
    return folder, card
