"""A trained model, ready to turn pixels into probabilities."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pscnn_ray import files
from pscnn_ray.arrays import Array, Predict
from pscnn_ray.config import Precision
from pscnn_ray.errors import InputError
from pscnn_ray.mapping.cascade import Cascade
from pscnn_ray.mapping.shadows import trim_shadows
from pscnn_ray.mapping.verification import Verification
from pscnn_ray.method.views import north_up, unview
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.store.model import PROPOSAL, UNET, VERIFIER, Card, read_model


@dataclass(frozen=True)
class Model:
    """A trained model. Get one from `load_model`."""

    folder: str
    card: Card

    @property
    def files(self) -> list[str]:
        return [f"{self.folder}/{name}" for name in ("model.json", *self.card.checksums)]

    def predict(self, pixels: Array, gsd: float | None = None) -> Array:
        """Each pixel's probability of being panel, for a uint8 image shaped (H, W, 3)."""
        if pixels.dtype != np.uint8 or pixels.ndim != 3 or pixels.shape[2] != 3:
            raise InputError(f"pixels are {pixels.dtype} {pixels.shape} (give uint8 shaped (H, W, 3))")
        networks = load_networks(self, "auto", gpu=False, threads=0)
        return networks.predict(pixels, gsd or self.card.training_gsd).astype(np.float32) / 255


def load_model(path: files.PathLike) -> Model:
    """Open a model folder, or the run that holds one. Nothing in it is run as code."""
    return Model(*read_model(path))


class Networks(NamedTuple):
    card: Card
    cascade: Cascade
    verification: Verification | None
    precision: str

    def refined(self, probabilities: Array, pixels: Array, skipped: Array, steps: Array) -> Array:
        """The cascade's probabilities, less the arrays that fail verification and their shadows."""
        turn, pixel_m, (probabilities, pixels, skipped) = north_up(steps, probabilities, pixels, skipped)
        if self.verification:
            probabilities = self.verification(pixels, probabilities, skipped, pixel_m)
        if self.card.shadow_below:
            probabilities = trim_shadows(pixels, probabilities, self.card, pixel_m)
        return np.asarray(unview(probabilities[None], turn)[0])

    def predict(self, pixels: Array, gsd: float) -> Array:
        """Probabilities as bytes, for a whole image with north at its top."""
        image = pixels, np.zeros(pixels.shape[:2], bool), np.diag([gsd, -gsd])
        return self.refined(self.cascade(*image), *image)


def load_networks(model: Model, precision: Precision, gpu: bool, threads: int) -> Networks:
    """0 threads is one for each core."""
    card = model.card

    def load(name: str, agreed: tuple[str, ...]) -> tuple[Predict, str]:
        int8 = f"{model.folder}/{name}.int8.onnx"
        has_int8 = files.exists(int8)
        if precision == "int8" and not has_int8:
            raise InputError(f"{model.folder}: has no int8 networks (choose another --precision)")
        if precision == "int8" or (precision == "auto" and has_int8 and "int8" in agreed and not gpu):
            return OnnxNetwork(files.read(int8), threads), "int8"
        return _in_torch(model, name, precision, agreed, gpu, threads)

    unet, used = load(UNET, card.precisions)
    # The proposal network only points, so it follows the U-Net's precision unchecked.
    proposal = None if card.screen_cut is None else load(PROPOSAL, card.precisions)[0]
    verification = None
    if asked := card.review:
        verification = Verification(
            load(VERIFIER, asked.precisions)[0], asked.crop_m, card, asked.near_m
        )
    cascade = Cascade(unet, proposal, card.screen_cut or 0.0, card.resolution_m)
    return Networks(card, cascade, verification, used)


def _in_torch(
    model: Model, name: str, precision: str, agreed: tuple[str, ...], gpu: bool, threads: int
) -> tuple[Predict, str]:
    import torch  # Seconds to import, which mapping in int8 never pays.

    from pscnn_ray.networks.devices import Batched, checked_dtype, name_of
    from pscnn_ray.networks.proposal import ProposalNetwork
    from pscnn_ray.networks.unet import build_unet
    from pscnn_ray.store import weights

    card, device = model.card, torch.device("cuda" if gpu else "cpu")
    if threads:
        torch.set_num_threads(threads)
    dtype = checked_dtype(device, agreed) if precision == "auto" else getattr(torch, precision)
    path = f"{model.folder}/{name}.safetensors"
    network: torch.nn.Module
    if name == VERIFIER and card.review:
        network = weights.read_patch_classifier(path, card.review.patches).to(device)
    else:
        network = (
            ProposalNetwork(card.backbone)
            if name == PROPOSAL
            else build_unet(card.architecture, card.backbone, card.width)
        )
        weights.restore(network, path, device)
    return Batched(network, device, dtype), name_of(dtype)
