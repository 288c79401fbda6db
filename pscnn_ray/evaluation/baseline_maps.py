"""The rows of Table 1 that have no U-Net each turn the run's classifier into masks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypedDict

import numpy as np
import torch
from more_itertools import chunked
from torch import Tensor

from pscnn_ray import files
from pscnn_ray.arrays import IGNORED, Array, Predict, resize, to_bytes
from pscnn_ray.config import LAYERS, Training
from pscnn_ray.evaluation.baselines import DEEPSOLAR_CUT, DeepSolar, gradient_saliency, hwsl
from pscnn_ray.evaluation.scored import BASELINES, Case
from pscnn_ray.imagery.cog import write_cog
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import covering
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.method.pseudo_labels import otsu_cut
from pscnn_ray.networks.backbones import CHANNELS, STRIDE_8_STAGES
from pscnn_ray.networks.classifier import Classifier
from pscnn_ray.networks.devices import Batched, best_device
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables, weights
from pscnn_ray.store.networks import load_classifier
from pscnn_ray.store.rows import TileRow
from pscnn_ray.store.run import Run
from pscnn_ray.training.feed import balanced_batches
from pscnn_ray.training.learner import Learner

DEEPSOLAR_BATCH = 16
IMAGES_PER_PART = 16


class NamedImage(TileRow):
    """A whole image that is to be scored, with the name of its masks."""

    name: str


class ImagesPart(TypedDict):
    """The images that one actor maps at a time."""

    images: list[NamedImage]


def map_baselines(cluster: Cluster, run: Run, cases: Sequence[Case], out: str) -> None:
    """Write `out/<baseline>/masks` and `probabilities`."""
    branch = f"{out}/DeepSolar/branch.safetensors"
    if not files.exists(branch):
        with cluster.console.bar("Training DeepSolar's branch"):
            cluster.heavy(_train_deepsolar, run, branch)
    done = files.walk(f"{out}/{BASELINES[-1]}/masks")
    todo = [case for case in cases if f"{out}/{BASELINES[-1]}/masks/{case.name}.tif" not in done]
    images = (tables.tile_row(Tile.whole(truth.source), name=name) for name, truth in todo)
    parts = [{"images": some} for some in chunked(images, IMAGES_PER_PART)]
    cluster.pool("Mapping the baselines", partial(Baselines, run, branch, out), parts)


def _stride_8(run: Run, classifier: Classifier, pixels: Tensor) -> Tensor:
    stages = classifier.stages[: STRIDE_8_STAGES[run.config.classifier.backbone]]
    features: Tensor = stages(classifier.normalise(pixels))
    return features


def _new_branch(run: Run) -> DeepSolar:
    backbone = run.config.classifier.backbone
    return DeepSolar(CHANNELS[backbone][STRIDE_8_STAGES[backbone] - 1])


def _train_deepsolar(run: Run, path: str) -> None:
    device, settings = best_device(), run.config.classifier
    torch.manual_seed(run.config.seed)
    features = Batched(partial(_stride_8, run, load_classifier(run, device)), device)
    batches = balanced_batches(
        run / "labels.parquet",
        run.tiling,
        DEEPSOLAR_BATCH,
        np.random.default_rng(run.config.seed),
        augment=True,
    )
    branch = _new_branch(run)
    weights.place(branch, device)
    steps = settings.epochs * 10  # In proportion to the effort that the classifier got.
    for _ in branch.convolutions:
        branch.deepen()
        learner = Learner(branch, Training(rate=1e-3), steps, 1)
        for _, (tiles, labels) in zip(range(steps), batches, strict=False):
            loss = partial(branch.loss, labels=torch.tensor(labels, device=device).long())
            learner.step(torch.tensor(features(tiles), device=device), loss)
    weights.write(path, branch.state_dict())


class Baselines:
    """An actor that loads the classifier once, and writes each baseline's masks of images."""

    def __init__(self, run: Run, branch_path: str, out: str, request: Request) -> None:
        self.run, self.out = run, out
        device = torch.device("cuda" if request.gpus else "cpu")
        classifier, branch = load_classifier(run, device), _new_branch(run)
        branch.depth = len(branch.convolutions)
        weights.restore(branch, branch_path, device)
        layers = LAYERS[run.config.classifier.backbone]
        saliency = Batched(partial(gradient_saliency, classifier, layers=layers[1:4]), device)

        def gradcam(layer: str) -> Predict:
            return Batched(
                partial(activation_maps, classifier, layers=[layer], method="gradcam"), device
            )

        self.classify = Batched(classifier, device)
        self.methods: list[tuple[Predict, Callable[[Array], float]]] = [
            (
                Batched(lambda x: branch.maps(_stride_8(run, classifier, x), x), device),
                lambda _: DEEPSOLAR_CUT,
            ),
            (lambda tiles: np.stack(list(map(hwsl, tiles, saliency(tiles)))), otsu_cut),
            (gradcam(layers[3]), otsu_cut),
            (gradcam(layers[4]), otsu_cut),
        ]

    def __call__(self, part: ImagesPart) -> None:
        for image in part["images"]:
            name, (source, whole) = image["name"], tables.tile_of(image)
            pixels, missing = read_window(source, whole)
            masks, probabilities = np.zeros((2, len(BASELINES), *missing.shape), np.uint8)
            for windows in chunked(covering(whole, self.run.tiling.size_in(source)), 128):
                places = [window.toslices() for window in windows]
                tiles = np.stack([self.run.tiling.fit(pixels[place], source) for place in places])
                positive = self.classify(tiles) >= 0
                for method, (predict, cut) in enumerate(self.methods):
                    maps = iter(predict(tiles[positive]) if positive.any() else ())
                    for place, has_panels in zip(places, positive, strict=True):
                        height, width = self.run.tiling.shape_of(pixels[place], source)
                        found = (
                            next(maps)[:height, :width] if has_panels else np.zeros((1, 1), np.float32)
                        )
                        values = resize(found, *missing[place].shape)
                        masks[method][place] = values > cut(values)
                        probabilities[method][place] = to_bytes(values)
            masks[:, missing] = IGNORED
            for baseline, mask, probability in zip(BASELINES, masks, probabilities, strict=True):
                write_cog(
                    f"{self.out}/{baseline}/probabilities/{name}.tif",
                    source.grid,
                    [(whole, probability)],
                    None,
                )
                write_cog(
                    f"{self.out}/{baseline}/masks/{name}.tif", source.grid, [(whole, mask)], IGNORED
                )
