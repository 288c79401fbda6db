"""The GPU path, with no Ray and no data: python benchmarks/gpu.py [--cpu] [--brief]

It checks each network against the CPU, takes a few training steps, and times mining and mapping
against the float32 U-Net on every pixel. It draws its own town, and uses the ready model.
With `--cpu` the same code runs without a GPU, which says nothing of one.
"""

import copy
import os
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from measure import show

from pscnn_ray import Config, load_model
from pscnn_ray.config import GIVEN_A_GPU
from pscnn_ray.imagery.inspection import inspect
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.imagery.tiles import Tiling
from pscnn_ray.imagery.town import write_town
from pscnn_ray.mapping.blocks import plan
from pscnn_ray.mapping.find import Finder, Job
from pscnn_ray.mapping.model import load_networks
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.method.losses import dice_loss
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.devices import Batched, best_device, fast_dtype, gpu_fault, name_of, to_pixels
from pscnn_ray.networks.dinov2 import Encoder, load_published
from pscnn_ray.networks.patch_classifier import PatchClassifier
from pscnn_ray.networks.unet import TeacherUNet
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables, weights
from pscnn_ray.store.encoder import ready_encoder
from pscnn_ray.store.parts import Parts
from pscnn_ray.training.learner import Learner

TARGET = 10
MOST_ERROR = {"float32": 0.01, "bfloat16": 0.1, "float16": 0.1}
"""As a share of the result's size. cuDNN's float32 is TF32 by default."""
POSITIVE_SHARE = 0.05
CPU, CONFIG, TILING = torch.device("cpu"), Config(), Tiling(0.2, 96)


def seconds_of(work: Callable[[], object]) -> float:
    work()  # cuDNN plans on the first call.
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def agree(networks: dict[str, torch.nn.Module], tiles: np.ndarray, device: torch.device) -> bool:
    good = True
    for name, network in networks.items():
        inputs = tiles[:, :84, :84] if name == "DINOv2" else tiles
        exact = Batched(network, CPU, torch.float32)(inputs)
        for dtype in {torch.float32, fast_dtype(device)}:
            result = Batched(weights.place(copy.deepcopy(network), device), device, dtype)(inputs)
            error = float(np.linalg.norm(result - exact) / np.linalg.norm(exact))
            show(
                network=name,
                precision=name_of(dtype),
                error=error,
                agrees=(within := error < MOST_ERROR[name_of(dtype)]),
            )
            good &= within
    return good


def learns(unet: torch.nn.Module, tiles: np.ndarray, device: torch.device, steps: int) -> bool:
    pixels = to_pixels(tiles, device)
    labels = (pixels.mean(1) < pixels.mean()).to(torch.uint8)  # Something that it can't do yet.
    learner = Learner(weights.place(copy.deepcopy(unet), device).train(), CONFIG.mapper, steps, 1)
    losses = [learner.step(pixels, partial(dice_loss, labels=labels)) for _ in range(steps)]
    show(training_steps=steps, first_loss=losses[0], last_loss=losses[-1])
    return losses[-1] < losses[0]


def main(folder: Path, on_gpu: bool, brief: bool) -> None:
    if on_gpu and (fault := gpu_fault()):
        raise SystemExit(f"torch can't use a GPU: {fault}")
    os.environ[GIVEN_A_GPU] = "1" * on_gpu
    device, model = best_device(), load_model()
    write_town(str(folder), size=288 if brief else 4096, labels=4)
    path = str(folder / "images/district.tif")
    survey = Survey.of({path: ""}, {path: inspect(path, ImageOptions())})
    (source,) = survey.sources
    tiles = np.stack([pixels for block in TILING.blocks(source) for pixels in TILING.cut(block)[1]])

    cascade = load_networks(model, "float32", False, 0).cascade
    dinov2 = weights.read(f"{ready_encoder()}/dinov2.safetensors")
    teacher = TeacherUNet(CONFIG.classifier.backbone, CONFIG.mapper.width).eval()
    load_published(teacher.vit, dinov2)
    networks = {
        "U-Net": cascade.unet.function,
        "proposal network": cascade.proposal.function,
        "teacher": teacher,
        "DINOv2": Encoder(dinov2, 6).eval(),
        "classifier": Classifier(CONFIG.classifier, TILING.side).eval(),
        "patch classifier": PatchClassifier(dinov2, 16).eval(),
    }
    few = tiles[: 2 if brief else 16]
    good = agree(networks, few, device) & learns(networks["U-Net"], few, device, 4 if brief else 30)

    unet, classifier, patches = (
        weights.place(networks[n], device) for n in ("U-Net", "classifier", "patch classifier")
    )
    classify, describe = Batched(classifier, device), Batched(patches, device)
    activate = Batched(
        partial(activation_maps, classifier, layers=CONFIG.mining.layers, method="layercam"), device
    )
    positives = tiles[: max(1, round(POSITIVE_SHARE * len(tiles)))]

    def mine() -> None:
        """Its networks alone, as the classifier here is untrained."""
        classify(tiles), describe(positives), [activate(positives) for _ in range(CONFIG.mining.views)]

    parts = plan(survey, model.card.resolution_m)
    request = Request(1, 0, on_gpu, 1)

    def map_all() -> None:
        """From the file to the outlines, in one of the processes that share a card."""
        finder.job = replace(finder.job, stored=Parts(tempfile.mkdtemp(dir=folder)))
        for number, blocks in parts:
            finder(
                {"number": number, "blocks": [tables.tile_row(block, neighbours=[]) for block in blocks]}
            )

    finder = Finder(Job(model, MapOptions(), Parts(""), {path: 10}, None), request)
    baseline = seconds_of(partial(Batched(unet, device, torch.float32), tiles))
    for name, work in (("mining", mine), ("mapping", map_all)):
        show(device=str(device), work=name, times_the_unet=baseline / seconds_of(work), target=TARGET)
    if not good:
        raise SystemExit("A check failed")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), "--cpu" not in sys.argv, "--brief" in sys.argv)
