"""An actor of mining: it sorts tiles, and turns activation maps into pseudo labels."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import shapely
import torch
from more_itertools import chunked
from torch import nn

from pscnn_ray import files
from pscnn_ray.arrays import PANEL, Array, Predict, arrays_in, resize, sigmoid, to_bytes
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import coverage
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.labels.ground import Ground
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.method.features import Crop, crop_around
from pscnn_ray.method.pseudo_labels import fuse, pseudo_label
from pscnn_ray.method.verifier import Verifier
from pscnn_ray.method.views import over_views
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.patch_classifier import tile_logits
from pscnn_ray.runtime.prefetch import ahead, read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.networks import load_classifier, load_patch_classifier
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.store.tables import Row
from pscnn_ray.store.versions import write_versioned
from pscnn_ray.training.verify import features_of

BATCH_TILES, GPU_BATCH_TILES = 128, 512
FOOLED = 0.3
"""A tile with no panels that scores above this shows the verifier a look-alike."""
EVEN = 0.5
"""The confidence of a pseudo label, which no U-Net has seen yet."""
FAILED_BY = 2
"""Log odds under the verifier's cut. A nearer miss is left out: a real array is a harmful negative."""
_TABLES = {
    "pseudo_labels": tables.PSEUDO_LABELS,
    "negatives": tables.NEGATIVES,
    "mining": tables.EXAMPLES,
}


class Batch(NamedTuple):
    tiles: list[Tile]
    pixels: Array
    labelled: Sequence[Row] = ()
    empty: bool = False
    """The user says that this ground has no panels."""


class Miner:
    """Loads the networks once, then turns parts into Parquet."""

    def __init__(self, run: Run, verifier: Verifier | None, request: Request) -> None:
        self.run, self.settings, self.readers = run, run.config.mining, request.threads
        self.labelled = Ground(map(tables.tile_of, tables.read(run / LABELLED_TILES)))
        device = torch.device("cuda" if request.gpus else "cpu")
        classifier, checks = load_classifier(run, device), run.findings("classifier")

        def fastest(name: str, checked: dict[str, Any], load: Callable[[], nn.Module]) -> Predict:
            if "int8" in checked["precisions"] and not request.gpus:
                return OnnxNetwork(files.read(run / f"classifier/{name}.int8.onnx"), request.threads)
            return Batched.checked(load(), device, checked["precisions"], checked["agreement"])

        self.classify = fastest("classifier", checks, lambda: classifier)
        self.classify_patches = None
        if run.config.opinion.weights:
            self.classify_patches = fastest(
                "opinion", run.findings("patch_classifier"), partial(load_patch_classifier, run, device)
            )
        maps = partial(
            activation_maps, classifier, layers=self.settings.layers, method=self.settings.activation
        )
        self.verifier, self.batch_tiles = verifier, GPU_BATCH_TILES if request.gpus else BATCH_TILES
        self.describe = (
            features_of(run, bool(request.gpus), request.threads) if run.config.verifier.recall else None
        )
        self.activate = Batched.checked(maps, device, checks["precisions"], checks["agreement"])

    def __call__(self, part: Row) -> None:
        started = time.perf_counter()
        self.rng = np.random.default_rng([self.run.config.seed, part["number"]])
        self.counts: dict[str, float] = defaultdict(int)
        self.scores: dict[str, float] = {}
        self.rejected: dict[str, str] = {}
        self.rows: dict[str, list[Row]] = {table: [] for table in _TABLES}
        for batch in ahead(self._batches(part)):
            self._sort(batch)

        for table, rows in self.rows.items():
            if rows:
                tables.write(
                    self.run / f"{table}/{tables.part_name(part['number'])}", rows, _TABLES[table]
                )
        self.counts["busy_seconds"] = time.perf_counter() - started
        receipt = {"counts": self.counts, "scores": self.scores, "rejected": self.rejected}
        write_versioned(receipt_of(self.run, part), receipt)  # Last: it says that the part is whole.

    def _batches(self, part: Row) -> Iterator[Batch]:
        for rows in chunked(part["labelled"], BATCH_TILES):
            tiles = [tables.tile_of(row) for row in rows]
            yield Batch(tiles, self.run.tiling.read(tiles), rows)
        cut = (
            pair
            for found in read_ahead(self._cut, map(tables.tile_of, part["blocks"]), self.readers)
            for pair in found
        )
        for pairs in chunked(cut, self.batch_tiles):
            yield Batch(
                [tile for tile, _ in pairs], np.stack([pixels for _, pixels in pairs]), (), part["empty"]
            )

    def _cut(self, block: Tile) -> list[tuple[Tile, Array]]:
        try:
            cut = list(zip(*self.run.tiling.cut(block), strict=True))
        except InputError as error:
            self.rejected[block.source.path] = str(error)
            return []
        # The user has spoken for that ground, and a held-out label must not come back into training.
        if self.labelled.overlaps(block):
            return [(tile, pixels) for tile, pixels in cut if not self.labelled.overlaps(tile)]
        return cut

    def _sort(self, batch: Batch) -> None:
        tiles, pixels, labelled, empty = batch
        alone, scores, asked, patches = self._score(batch)
        if labelled:
            # The classifier's own: the patch classifier learns its labels by heart, wrong ones too.
            self.scores |= {row["id"]: float(score) for row, score in zip(labelled, alone, strict=True)}
            positive, negative = (
                np.array([row["label"] == label and tables.is_for_training(row) for row in labelled])
                for label in (True, False)
            )
        else:
            self.counts["tiles"] += len(tiles)
            positive = (scores > self.settings.positive_above) & (not empty)
            negative = (scores < self.settings.negative_below) | empty
        fooled = (
            negative
            & (np.maximum(alone * bool(labelled), scores) > FOOLED)
            & bool(self.describe and (labelled or empty))
        )

        if len(chosen := np.flatnonzero(positive | fooled)):  # Only these pay for a backward pass.
            maps = over_views(self.activate, pixels[chosen], self.settings.views)
            labels = {}
            for n, activation in zip(chosen.tolist(), maps, strict=True):
                drawn = labelled[n].get("outline") if labelled else None
                if (
                    images := self._drawn(tiles[n], drawn)
                    if drawn
                    else self._label(activation, patches.get(n))
                ):
                    labels[n] = images
                else:
                    self.counts["empty"] += int(positive[n])
            known = positive[list(labels)] if labelled or empty else None
            verified = self._verify(pixels[list(labels)], list(labels.values()), known)
            for (n, images), odds in zip(labels.items(), verified, strict=True):
                if odds >= 0:
                    row = tables.tile_row(tiles[n], score=float(scores[n]), mined=not labelled, **images)
                    self.rows["pseudo_labels"].append(row)
                    self.counts["labelled" if labelled else "mined"] += 1
                elif positive[n]:
                    negative[n] = odds < -FAILED_BY
                    self.counts["failed"] += 1

        kept = np.where(asked | bool(labelled), 1, self.settings.easy_negatives)
        for n in np.flatnonzero(negative & (self.rng.random(len(tiles)) < kept)).tolist():
            # Drawn more often the more it fooled the classifier. An easy one stands for those dropped.
            weight = (min(alone[n], 0.5) + (0.12 if labelled else 0.02)) / kept[n]
            self.rows["negatives"].append(
                tables.tile_row(tiles[n], score=float(scores[n]), weight=float(weight))
            )
            self.counts["negatives"] += 1

    def _score(self, batch: Batch) -> tuple[Array, Array, Array, dict[int, Array]]:
        """The classifier's scores, both classifiers', the tiles that the second saw, and its maps."""
        logits = self.classify(batch.pixels)
        alone = sigmoid(logits)
        asked = alone > self.run.config.opinion.ask_above
        if batch.labelled:
            asked |= [row["label"] for row in batch.labelled]
        patches: dict[int, Array] = {}
        if self.classify_patches and asked.any():
            started = time.perf_counter()
            answers = self.classify_patches(batch.pixels[asked])
            logits[asked] = (logits[asked] + tile_logits(torch.tensor(answers)).numpy()) / 2
            patches = dict(zip(np.flatnonzero(asked).tolist(), sigmoid(answers), strict=True))
            self.counts["patch_seconds"] += time.perf_counter() - started
        return alone, sigmoid(logits), asked, patches

    def _verify(self, tiles: Array, labels: Sequence[Row], known: Array | None) -> Array:
        """Log odds of each pseudo label's strongest array. Those whose truth is `known` are examples."""
        sure = np.where(np.ones(len(labels)) if known is None else known, np.inf, -np.inf)
        if not labels or self.describe is None or (known is None and self.verifier is None):
            return sure
        features = self.describe([self._crop(*pair) for pair in zip(tiles, labels, strict=True)])
        if known is not None:
            pairs = zip(features, known.tolist(), strict=True)
            self.rows["mining"] += [{"features": own.tobytes(), "real": real} for own, real in pairs]
            return sure
        assert self.verifier
        return self.verifier.log_odds(features, np.full(len(labels), EVEN))

    def _crop(self, tile: Array, images: Row) -> Crop:
        activation = tables.image_of(images, "activation")
        arrays = arrays_in(np.uint8(255) * (tables.image_of(images) == PANEL), 0.5)
        box, inside, _ = max(arrays, key=lambda array: activation[array[0]][array[1]].max())
        return crop_around(tile, box, inside, np.full(2, self.run.config.resolution_m))

    def _label(self, activation: Array, patches: Array | None) -> Row | None:
        height, width = activation.shape
        support = activation if patches is None else resize(patches, height, width)
        activation = activation if patches is None else fuse(activation, patches)
        mask = pseudo_label(activation, self.settings.doubt)
        return _images(to_bytes(activation), to_bytes(support), mask, drawn=False)

    def _drawn(self, tile: Tile, outline: bytes) -> Row | None:
        shares = self.run.tiling.fit(coverage(shapely.from_wkb(outline), tile.window), tile.source)
        return _images(shares, shares, (shares > 127).view(np.uint8), drawn=True)


def _images(activation: Array, support: Array, mask: Array, drawn: bool) -> Row | None:
    if not (mask == PANEL).any():
        return None
    images = {"activation": activation.tobytes(), "support": support.tobytes(), "mask": mask.tobytes()}
    return {"height": len(mask), "width": mask.shape[1], "drawn": drawn, **images}


def receipt_of(run: Run, part: Row) -> str:
    return run / f"mining/part-{part['number']:06d}.json"
