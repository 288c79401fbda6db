"""A model's folder has `model.json`, safetensors weights, the networks in int8, and the verifier."""

import hashlib
from pathlib import Path
from typing import Literal

from pydantic import Field, PositiveFloat, ValidationError

from pscnn_ray import files
from pscnn_ray.config import Architecture, Backbone, Config, MappingSettings, Share
from pscnn_ray.errors import InputError
from pscnn_ray.store.migrations.models import read_card

# The networks' files, and their sections of the settings, have these names.
UNET, PROPOSAL, ENCODER = "mapper", "screen", "dinov2"
VERIFIER, FEATURES = "verifier.safetensors", "features.int8.onnx"
# A run has two models, which are the paper's PS-CNNLC and PS-CNN.
MODELS = ("model", "model_before_correction")
# This stands for the folder in this package, which each machine has somewhere else.
READY = "ready"
DINOV2, DINOV2_REVISION = "facebook/dinov2-small", "ed25f3a31f01632728cabb09d1542f84ab7b0056"
Features = Literal["colours", "unet", "dinov2"]


class Card(MappingSettings):
    """What `model.json` holds."""

    # A card that names no cut has the verifier's, whatever a new run's default is.
    min_score: Share = 0.5
    architecture: Architecture
    backbone: Backbone
    width: int = Field(gt=0, le=512)
    resolution_m: float = Field(ge=0.02, le=2)
    # The networks take bytes, and normalise them themselves.
    preprocessing: Literal["rgb-uint8"] = "rgb-uint8"
    training_gsd: PositiveFloat
    # The U-Net runs where the proposal network's log odds pass this. With `None`, it runs everywhere.
    screen_cut: float | None = None
    # Arrays with a lower mean probability are no candidates, so no time is spent on them.
    faintest: Share = 0.0
    # This is what describes a candidate. With "dinov2", a model with no verifier uses the package's.
    features: Features = "colours"
    # These reduced precisions agreed with float32 on the run's own tiles.
    precisions: tuple[str, ...] = ()
    agreement: dict[str, float] = Field(default_factory=dict)
    checksums: dict[str, str]

    def lends_weights_to(self, config: Config) -> bool:
        """Say whether a run with these settings trains the same kind of U-Net."""
        theirs = config.mapper.architecture, config.classifier.backbone, config.mapper.width
        return (self.architecture, self.backbone, self.width) == theirs

    def lends_verifier_to(self, config: Config) -> bool:
        """Say whether such a run can keep the verifier, as its U-Net will make the same mistakes."""
        has_one = self.features == "unet" and VERIFIER in self.checksums
        return has_one and self.lends_weights_to(config) and not config.verifier.recall


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def files_of(network: str) -> tuple[str, str]:
    """Name a network's file of exact weights, and its int8 copy."""
    return f"{network}.safetensors", f"{network}.int8.onnx"


def located(folder: str) -> str:
    """Return where a model's folder is on this machine."""
    return str(Path(__file__).parents[1] / READY) if folder == READY else folder


def read_model(path: files.PathLike) -> tuple[str, Card, str]:
    """Return the model's folder that `path` is or holds, its card, and the card's checksum."""
    given = READY if path == READY else files.resolve(path)
    folder = next(
        (f for f in (given, f"{given}/model") if files.exists(f"{located(f)}/model.json")), None
    )
    if folder is None:
        raise InputError(f"{given}: holds no model (give the --out of a `pscnn train` that finished)")
    fields = read_card(f"{located(folder)}/model.json")
    try:
        card = Card.model_validate(fields)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(
            f"{folder}/model.json: {problem['loc'][0]}: {problem['msg']} (correct it, or copy it again)"
        ) from None
    for name, expected in card.checksums.items():
        file = f"{located(folder)}/{name}"
        is_there_or_needed = name.endswith(".safetensors") or files.exists(file)
        if is_there_or_needed and checksum(files.read(file)) != expected:
            raise InputError(f"{file}: is damaged (copy the model again)")
    return folder, card, checksum(files.read(f"{located(folder)}/model.json"))
