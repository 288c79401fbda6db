"""Find tiles with panels in the unlabelled imagery, and give every positive a pseudo label."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from more_itertools import chunked
from torch import nn

from pscnn_ray import files
from pscnn_ray.arrays import PANEL, Array, Predict, resize, sigmoid, to_bytes
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.imagery.tiles import Tile, in_parts
from pscnn_ray.labels.ground import Ground
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.method.pseudo_labels import fuse, pseudo_label
from pscnn_ray.method.views import over_views
from pscnn_ray.networks.devices import Batched, checked_dtype
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.patch_classifier import tile_logits
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.networks import load_classifier, load_patch_classifier
from pscnn_ray.store.run import LABELLED_TILES, LABELS_A_PART, Findings, Run
from pscnn_ray.store.tables import Row
from pscnn_ray.store.versions import read_versioned, write_versioned

PART_TILES = (512, 4096)
"""Small parts share a small job evenly; large ones keep a large job's files few."""
TARGET_PARTS = 64
BATCH_TILES = 128


class Batch(NamedTuple):
    tiles: list[Tile]
    pixels: Array
    labelled: Sequence[Row] = ()


class Miner:
    """Loads the networks once, then turns parts into Parquet."""

    def __init__(self, run: Run, request: Request) -> None:
        self.run, self.settings, self.readers = run, run.config.mining, request.threads
        self.labelled = Ground(map(tables.tile_of, tables.read(run / LABELLED_TILES)))
        device = torch.device("cuda" if request.gpus else "cpu")
        classifier, checks = load_classifier(run, device), run.findings("classifier")

        def fastest(name: str, checked: dict[str, Any], load: Callable[[], nn.Module]) -> Predict:
            if "int8" in checked["precisions"] and not request.gpus:
                return OnnxNetwork(files.read(run / f"classifier/{name}.int8.onnx"), request.threads)
            return Batched(load(), device, checked_dtype(device, checked["precisions"]))

        self.classify = fastest("classifier", checks, lambda: classifier)
        self.classify_patches = None
        if run.config.opinion.weights:
            self.classify_patches = fastest(
                "opinion", run.findings("patch_classifier"), partial(load_patch_classifier, run, device)
            )
        maps = partial(
            activation_maps, classifier, layers=self.settings.layers, method=self.settings.activation
        )
        self.activate = Batched(maps, device, checked_dtype(device, checks["precisions"]))

    def __call__(self, part: Row) -> None:
        started = time.perf_counter()
        self.rng = np.random.default_rng([self.run.config.seed, part["number"]])
        self.counts: dict[str, float] = defaultdict(int)
        self.scores: dict[str, float] = {}
        self.rejected: dict[str, str] = {}
        positives: list[Row] = []
        negatives: list[Row] = []
        for batch in self._batches(part):
            self._sort(batch, positives, negatives)

        name = tables.part_name(part["number"])
        if positives:
            tables.write(self.run / f"pseudo_labels/{name}", positives, tables.PSEUDO_LABELS)
        if negatives:
            tables.write(self.run / f"negatives/{name}", negatives, tables.NEGATIVES)
        self.counts["busy_seconds"] = time.perf_counter() - started
        receipt = {"counts": self.counts, "scores": self.scores, "rejected": self.rejected}
        write_versioned(_receipt(self.run, part), receipt)  # Last: it says that the part is whole.

    def _batches(self, part: Row) -> Iterator[Batch]:
        for rows in chunked(part["labelled"], BATCH_TILES):
            tiles = [tables.tile_of(row) for row in rows]
            yield Batch(tiles, self.run.tiling.read(tiles), rows)
        cut = (
            pair
            for found in read_ahead(self._cut, map(tables.tile_of, part["blocks"]), self.readers)
            for pair in found
        )
        for pairs in chunked(cut, BATCH_TILES):
            yield Batch([tile for tile, _ in pairs], np.stack([pixels for _, pixels in pairs]))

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

    def _sort(self, batch: Batch, positives: list[Row], negatives: list[Row]) -> None:
        tiles, pixels, labelled = batch
        logits = self.classify(pixels)
        alone = sigmoid(logits)
        asked = alone > self.run.config.opinion.ask_above
        if labelled:
            asked |= [row["label"] for row in labelled]
        patches: dict[int, Array] = {}
        if self.classify_patches and asked.any():
            started = time.perf_counter()
            answers = self.classify_patches(pixels[asked])
            logits[asked] = (logits[asked] + tile_logits(torch.tensor(answers)).numpy()) / 2
            patches = dict(zip(np.flatnonzero(asked).tolist(), sigmoid(answers), strict=True))
            self.counts["patch_seconds"] += time.perf_counter() - started
        scores = sigmoid(logits).tolist()

        if labelled:
            # The classifier's own: the patch classifier learns its labels by heart, wrong ones too.
            self.scores |= {row["id"]: float(score) for row, score in zip(labelled, alone, strict=True)}
            positive, negative = (
                np.array([row["label"] == label and tables.is_for_training(row) for row in labelled])
                for label in (True, False)
            )
            kept = np.ones(len(tiles))
        else:
            self.counts["tiles"] += len(tiles)
            positive = np.greater(scores, self.settings.positive_above)
            negative = np.less(scores, self.settings.negative_below)
            kept = np.where(asked, 1, self.settings.easy_negatives)

        for n in np.flatnonzero(negative & (self.rng.random(len(tiles)) < kept)).tolist():
            # Drawn more often the more it fooled the classifier. An easy one stands for those dropped.
            weight = (min(alone[n], 0.5) + (0.12 if labelled else 0.02)) / kept[n]
            negatives.append(tables.tile_row(tiles[n], score=scores[n], weight=float(weight)))
            self.counts["negatives"] += 1
        if positive.any():  # Only these pay for a backward pass.
            maps = over_views(self.activate, pixels[positive], self.settings.views)
            for n, activation in zip(np.flatnonzero(positive).tolist(), maps, strict=True):
                if images := self._label(activation, patches.get(n)):
                    positives.append(
                        tables.tile_row(tiles[n], score=scores[n], mined=not labelled, **images)
                    )
                self.counts["empty" if not images else "labelled" if labelled else "mined"] += 1

    def _label(self, activation: Array, patches: Array | None) -> Row | None:
        height, width = activation.shape
        support = activation if patches is None else resize(patches, height, width)
        activation = activation if patches is None else fuse(activation, patches)
        mask = pseudo_label(activation, self.settings.doubt)
        if not (mask == PANEL).any():
            return None
        images = {"activation": to_bytes(activation), "support": to_bytes(support), "mask": mask}
        return {"height": height, "width": width} | {
            name: image.tobytes() for name, image in images.items()
        }


def _receipt(run: Run, part: Row) -> str:
    return run / f"mining/part-{part['number']:06d}.json"


def plan(run: Run, labelled: Sequence[Row], survey: Survey) -> list[Row]:
    def blocks() -> Iterator[tuple[Tile, int]]:
        return (
            (b, run.tiling.count(b))
            for s in survey.sources
            for b in run.tiling.blocks(s, survey.covered(s))
        )

    budget = int(np.clip(sum(count for _, count in blocks()) // TARGET_PARTS, *PART_TILES))
    parts: list[Row] = [{"labelled": rows, "blocks": []} for rows in chunked(labelled, LABELS_A_PART)]
    parts += [
        {"labelled": [], "blocks": list(map(tables.tile_row, group))}
        for group in in_parts(blocks(), budget)
    ]
    return [part | {"number": number} for number, part in enumerate(parts)]


def mine(cluster: Cluster, run: Run, unlabelled: Survey) -> Findings:
    labelled = list(tables.read(run / LABELLED_TILES))
    parts = plan(run, labelled, unlabelled)
    done = set(files.listing(run / "mining"))
    cluster.pool(
        "Mining", partial(Miner, run), [part for part in parts if _receipt(run, part) not in done]
    )

    counts: Counter[str] = Counter(
        dict.fromkeys(("tiles", "mined", "labelled", "negatives", "empty"), 0)
    )
    scores: dict[str, float] = {}
    rejected: dict[str, str] = {}
    for receipt in read_ahead(read_versioned, (_receipt(run, part) for part in parts), 16):
        counts.update(receipt["counts"])
        scores |= receipt["scores"]
        rejected |= receipt["rejected"]
    tables.write(
        run / "labels.parquet", [row | {"score": scores[row["id"]]} for row in labelled], tables.LABELS
    )
    if not counts["mined"] + counts["labelled"]:
        raise InputError(
            f"{run.folder}: the classifier found nothing to label (check the labels, or add more)"
        )
    line = (
        f"Mining: {counts['mined']:,} positives in {counts['tiles']:,} unlabelled tiles; "
        f"{counts['mined'] + counts['labelled']:,} pseudo labels, {counts['empty']:,} empty left out"
    )
    return {**counts, "rejected": rejected, "line": line}
