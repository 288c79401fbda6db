"""A model folder: `model.json`, safetensors weights, and the same networks in int8."""

import hashlib
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, ValidationError

from pscnn_ray import files
from pscnn_ray.arrays import Array, Predict
from pscnn_ray.config import Backbone, MappingSettings, Precision, Section, Share
from pscnn_ray.errors import InputError
from pscnn_ray.mapping.cascade import Cascade
from pscnn_ray.mapping.verification import Verification
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.store.output import read_versioned


class VerifierCard(Section):
    """How the second opinion is asked."""

    patches: int = Field(gt=0, le=64)
    crop_m: float = Field(gt=0, le=200)
    near_m: float = Field(default=0, ge=0, le=200)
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
    shadow_below: Share = 0
    """A model that doesn't name it maps as it always has."""
    screen_cut: float | None = None
    review: VerifierCard | None = None
    precisions: tuple[str, ...] = ()
    """Reduced precisions that agreed with float32 on the run's own tiles."""
    agreement: dict[str, float] = Field(default_factory=dict)
    checksums: dict[str, str]


def checksum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


@dataclass(frozen=True)
class Model:
    """A trained model. Get one from `load_model`."""

    folder: str
    card: Card

    def predict(self, pixels: Array, gsd: float | None = None) -> Array:
        """Each pixel's probability of being panel, for a uint8 image shaped (H, W, 3)."""
        if pixels.dtype != np.uint8 or pixels.ndim != 3 or pixels.shape[2] != 3:
            raise InputError(f"pixels are {pixels.dtype} {pixels.shape} (give uint8 shaped (H, W, 3))")
        steps = np.diag([1, -1]) * (gsd or self.card.training_gsd)
        cascade, _ = load_cascade(self, "auto", gpu=False, threads=0)
        probabilities = cascade(pixels, np.zeros(pixels.shape[:2], bool), steps)
        return probabilities.astype(np.float32) / 255


def load_model(path: files.PathLike) -> Model:
    """Open a model folder, or the run that holds one. Nothing in it is run as code."""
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
    return Model(folder, card)


def load_cascade(model: Model, precision: Precision, gpu: bool, threads: int) -> tuple[Cascade, str]:
    """The model's networks, and the precision that they run in. 0 threads is one for each core."""
    card = model.card

    def load(name: str, agreed: tuple[str, ...]) -> tuple[Predict, str]:
        int8 = f"{model.folder}/{name}.int8.onnx"
        has_int8 = files.exists(int8)
        if precision == "int8" and not has_int8:
            raise InputError(f"{model.folder}: has no int8 networks (choose another --precision)")
        if precision == "int8" or (precision == "auto" and has_int8 and "int8" in agreed and not gpu):
            return OnnxNetwork(files.read(int8), threads), "int8"
        return _in_torch(model, name, precision, agreed, gpu, threads)

    mapper, used = load("mapper", card.precisions)
    screen = None if card.screen_cut is None else load("screen", card.precisions)[0]
    review = None
    if card.review:
        opinion, _ = load("opinion", card.review.precisions)
        review = Verification(opinion, card.review.crop_m, card, card.review.near_m)
    return Cascade(mapper, screen, card.screen_cut or 0.0, card.resolution_m, review, card), used


def _in_torch(
    model: Model, name: str, precision: str, agreed: tuple[str, ...], gpu: bool, threads: int
) -> tuple[Predict, str]:
    import torch  # Seconds to import, which mapping in int8 never pays.

    from pscnn_ray.networks.devices import Batched, fast_dtype
    from pscnn_ray.networks.patch_classifier import PatchClassifier
    from pscnn_ray.networks.proposal import ProposalNetwork
    from pscnn_ray.networks.unet import build_unet
    from pscnn_ray.store import weights

    card, device = model.card, torch.device("cuda" if gpu else "cpu")
    if threads:
        torch.set_num_threads(threads)
    if precision == "auto":
        fast = str(fast_dtype(device)).removeprefix("torch.")
        # float16 has more digits than bfloat16, so the check of one covers the other.
        precision = fast if {fast, "bfloat16"} & set(agreed) else "float32"
    path = f"{model.folder}/{name}.safetensors"
    network: torch.nn.Module
    if name == "opinion" and card.review:
        network = PatchClassifier.of(weights.read(path), card.review.patches).to(device)
    else:
        network = (
            ProposalNetwork(card.backbone)
            if name == "screen"
            else build_unet(card.architecture, card.backbone, card.width)
        )
        weights.restore(network, path, device)
    return Batched(network, device, getattr(torch, precision)), precision
