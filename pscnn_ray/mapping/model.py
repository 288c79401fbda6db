"""A trained model is loaded here, ready to turn pixels into candidates."""

import logging
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from more_itertools import chunked

from pscnn_ray import files
from pscnn_ray.arrays import Array, Predict, Region, arrays_in
from pscnn_ray.config import Precision
from pscnn_ray.errors import InputError
from pscnn_ray.mapping.cascade import Cascade
from pscnn_ray.method.features import (
    CROP_PIXELS,
    UNET_CROP_PIXELS,
    Crop,
    Describe,
    by_colours,
    by_dinov2,
    by_unet,
    crop_around,
)
from pscnn_ray.method.verifier import Verifier
from pscnn_ray.method.views import north_up_view, view
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.store.encoder import ready_encoder
from pscnn_ray.store.migrations.models import STAND_IN_VERIFIER
from pscnn_ray.store.model import (
    ENCODER,
    FEATURES,
    PROPOSAL,
    READY,
    UNET,
    VERIFIER,
    Card,
    files_of,
    located,
    read_model,
)
from pscnn_ray.store.verifier import read_verifier

log = logging.getLogger(__name__)

CROPS_AT_ONCE = 128


@dataclass(frozen=True)
class Model:
    """A trained model. Get one from `load_model`."""

    folder: str
    card: Card
    # This is the SHA-256 of its `model.json`, which holds those of its other files.
    checksum: str

    def path(self, name: str) -> str:
        return f"{located(self.folder)}/{name}"

    @property
    def files(self) -> list[str]:
        """The files that a cluster must be able to read. The ready model is on every machine."""
        return (
            [] if self.folder == READY else [self.path(n) for n in ("model.json", *self.card.checksums)]
        )

    @property
    def verifier(self) -> str | None:
        """The path of the verifier's weights, if the model has one."""
        if VERIFIER in self.card.checksums:
            return self.path(VERIFIER)
        return STAND_IN_VERIFIER if self.card.features == "dinov2" else None

    def encoder(self, name: str) -> str:
        """Return the path of one of DINOv2's files: the model's own, or else the shared copy."""
        return self.path(name) if name in self.card.checksums else f"{ready_encoder()}/{name}"

    def predict(self, pixels: Array, gsd: float | None = None) -> Array:
        """Return each pixel's probability of being panel, shaped (H, W).

        Arrays that a map would not keep are scaled to under the threshold.

        Args:
            pixels: A uint8 image in red, green and blue, shaped (H, W, 3), with north at the top.
            gsd: The side of a pixel in metres. By default it is that of the model's training imagery.
        """
        if pixels.dtype != np.uint8 or pixels.ndim != 3 or pixels.shape[2] != 3:
            raise InputError(f"pixels are {pixels.dtype} {pixels.shape} (give uint8 shaped (H, W, 3))")
        networks = load_networks(self, "auto", gpu=False, threads=0)
        return networks.predict(pixels, gsd or self.card.training_gsd).astype(np.float32) / 255


def load_model(path: files.PathLike = READY) -> Model:
    """Open a model. Nothing in it is run as code.

    Args:
        path: A model's folder, or the run that holds one. By default it is the ready model.
    """
    return Model(*read_model(path))


def scores_of(
    verifier: Verifier | None, features: Sequence[Array], confidence: Sequence[float]
) -> list[float]:
    """Score candidates by the verifier. With none, a score is the U-Net's mean probability."""
    if verifier is None or not features:
        return list(confidence)
    return list(verifier.score(np.array(features), np.array(confidence)).tolist())


class Networks(NamedTuple):
    """A model's networks, loaded on one device."""

    card: Card
    cascade: Cascade
    describe: Describe
    verifier: Verifier | None

    @property
    def precision(self) -> str:
        return str(getattr(self.cascade.unet, "precision", "int8"))

    def features(
        self, pixels: Array, arrays: Sequence[tuple[Region, Array]], steps: Array
    ) -> list[Array]:
        """Describe arrays, each of which is given as a box in `pixels` and its mask in that box."""
        pixel_m = np.linalg.norm(steps, axis=1)[::-1]
        side = UNET_CROP_PIXELS if self.card.features == "unet" else CROP_PIXELS
        turn, _ = north_up_view(steps)
        crops = (crop_around(pixels, box, inside, pixel_m, side) for box, inside in arrays)
        upright = (Crop(*(view(image[None], turn)[0] for image in crop)) for crop in crops)
        return [own for some in chunked(upright, CROPS_AT_ONCE) for own in self.describe(some)]

    def predict(self, pixels: Array, gsd: float) -> Array:
        """Return probabilities as bytes (H, W), for a whole image (H, W, 3) with north at its top."""
        card, steps = self.card, np.diag([gsd, -gsd])
        probabilities = self.cascade(pixels, np.zeros(pixels.shape[:2], bool), steps).copy()
        arrays = list(arrays_in(probabilities, card.threshold))
        features = self.features(pixels, [array[:2] for array in arrays], steps)
        scores = scores_of(self.verifier, features, [confidence for *_, confidence in arrays])
        for (box, inside, confidence), score in zip(arrays, scores, strict=True):
            if not card.keeps(inside.sum() * gsd**2, confidence, score):
                probabilities[box][inside] = probabilities[box][inside] * card.threshold
        return probabilities


def load_networks(model: Model, precision: Precision, gpu: bool, threads: int) -> Networks:
    """Load a model's networks. With `threads` at 0, they take one for each core."""
    card = model.card
    load = partial(
        _load,
        model.path,
        precision=precision,
        agreed=card.precisions,
        tried=card.agreement,
        gpu=gpu,
        threads=threads,
    )
    unet = load(UNET, partial(_unet, card))
    log.debug(
        "Loaded the U-Net of %s for %s, on the %s", model.folder, precision, "GPU" if gpu else "CPU"
    )
    # The proposal network only points, so it follows the U-Net's precision unchecked.
    proposal = None if card.screen_cut is None else load(PROPOSAL, partial(_proposal, card))
    cascade = Cascade(unet, proposal, card.screen_cut or 0.0, card.resolution_m, few_shapes=gpu)
    if card.features == "unet":  # In int8 on any machine: it is cheap, and a review compares them all.
        describe = by_unet(OnnxNetwork(files.read(model.path(FEATURES)), threads))
    else:
        describe = load_features(
            model.encoder if card.features == "dinov2" else None, precision, gpu, threads
        )
    return Networks(card, cascade, describe, read_verifier(model.verifier) if model.verifier else None)


def load_features(
    encoder: Callable[[str], str] | None, precision: Precision, gpu: bool, threads: int
) -> Describe:
    """Load what describes candidates: DINOv2, whose paths `encoder` gives, or else colours.

    A verifier learns from the features of int8.
    """
    if encoder is None:
        return by_colours
    return by_dinov2(_load(encoder, ENCODER, _encoder, precision, ("int8",), (), gpu, threads))


def _load(
    path_of: Callable[[str], str],
    name: str,
    build: Callable[[str], Any],
    precision: Precision,
    agreed: Collection[str],
    tried: Collection[str],
    gpu: bool,
    threads: int,
) -> Predict:
    """Load one network: in ONNX Runtime if int8 will do, and otherwise in torch."""
    exact, int8 = map(path_of, files_of(name))
    if precision == "int8" or (
        precision == "auto" and "int8" in agreed and not gpu and files.exists(int8)
    ):
        if not files.exists(int8):
            raise InputError(f"{int8}: is missing (copy the model again, or choose another --precision)")
        return OnnxNetwork(files.read(int8), threads)

    import torch  # Seconds to import, which mapping in int8 never pays.

    from pscnn_ray.networks.devices import Batched
    from pscnn_ray.store import weights

    device = torch.device("cuda" if gpu else "cpu")
    if threads:
        torch.set_num_threads(threads)
    network = weights.place(build(exact), device).eval()
    if precision == "auto":
        return Batched.checked(network, device, agreed, tried)
    return Batched(network, device, getattr(torch, precision))


def _unet(card: Card, path: str) -> Any:
    from pscnn_ray.networks.unet import build_unet
    from pscnn_ray.store import weights

    network = build_unet(card.architecture, card.backbone, card.width)
    network.load_state_dict(weights.read(path))
    return network


def _proposal(card: Card, path: str) -> Any:
    from pscnn_ray.store import weights

    return weights.read_proposal_network(path, card.backbone)


def _encoder(path: str) -> Any:
    from pscnn_ray.networks.dinov2 import PATCH_PIXELS, Encoder
    from pscnn_ray.store import weights

    return Encoder(weights.read(path), CROP_PIXELS // PATCH_PIXELS)
