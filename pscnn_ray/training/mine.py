"""Step 2: find tiles with panels in the unlabelled imagery, and give every positive a pseudo label."""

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
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile, in_parts
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.method.pseudo_labels import fuse, pseudo_label
from pscnn_ray.method.views import over_views
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.patch_classifier import tile_logits
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.classifier import load_classifier, load_patch_classifier
from pscnn_ray.store.output import read_versioned, write_versioned
from pscnn_ray.store.run import Run
from pscnn_ray.store.tables import Row

PART_TILES = (512, 4096)
"""Small parts share a small job evenly; large ones keep a large job's files few."""
TARGET_PARTS = 64
BATCH_TILES = 128


class Part(NamedTuple):
    number: int
    blocks: Sequence[Tile] = ()
    labelled: Sequence[Row] = ()


class Batch(NamedTuple):
    tiles: list[Tile]
    pixels: Array
    labelled: Sequence[Row] = ()


class Miner:
    """Loads the networks once, then turns parts into Parquet."""

    def __init__(self, run: Run, request: Request) -> None:
        self.run, self.settings, self.readers = run, run.config.mining, request.threads
        device = torch.device("cuda" if request.gpus else "cpu")
        classifier, checks = load_classifier(run, device), run.findings("classifier")

        def dtype(checked: dict[str, Any]) -> torch.dtype | None:
            return None if {"bfloat16", "float16"} & set(checked["precisions"]) else torch.float32

        def fastest(name: str, checked: dict[str, Any], load: Callable[[], nn.Module]) -> Predict:
            if "int8" in checked["precisions"] and not request.gpus:
                return OnnxNetwork(files.read(run / f"classifier/{name}.int8.onnx"), request.threads)
            return Batched(load(), device, dtype(checked))

        self.classify = fastest("classifier", checks, lambda: classifier)
        self.opinion = None
        if run.config.opinion.weights:
            self.opinion = fastest(
                "opinion", checks["opinion"], partial(load_patch_classifier, run, device)
            )
        maps = partial(
            activation_maps, classifier, layers=self.settings.layers, method=self.settings.activation
        )
        self.activate = Batched(maps, device, dtype(checks))

    def __call__(self, part: Part) -> None:
        started = time.perf_counter()
        self.rng = np.random.default_rng([self.run.config.seed, part.number])
        self.counts: dict[str, float] = defaultdict(int)
        self.scores: dict[str, float] = {}
        self.rejected: dict[str, str] = {}
        positives: list[Row] = []
        negatives: list[Row] = []
        for batch in self._batches(part):
            self._sort(batch, positives, negatives)

        name = tables.part_name(part.number)
        if positives:
            tables.write(self.run / f"pseudo_labels/{name}", positives, tables.PSEUDO_LABELS)
        if negatives:
            tables.write(self.run / f"negatives/{name}", negatives, tables.NEGATIVES)
        self.counts["busy_seconds"] = time.perf_counter() - started
        receipt = {"counts": self.counts, "scores": self.scores, "rejected": self.rejected}
        write_versioned(_receipt(self.run, part), receipt)  # Last: it says that the part is whole.

    def _batches(self, part: Part) -> Iterator[Batch]:
        for rows in chunked(part.labelled, BATCH_TILES):
            tiles = [tables.tile_of(row) for row in rows]
            yield Batch(tiles, self.run.tiling.read(tiles), rows)
        cut = (pair for found in read_ahead(self._cut, part.blocks, self.readers) for pair in found)
        for pairs in chunked(cut, BATCH_TILES):
            yield Batch([tile for tile, _ in pairs], np.stack([pixels for _, pixels in pairs]))

    def _cut(self, block: Tile) -> list[tuple[Tile, Array]]:
        try:
            return list(zip(*self.run.tiling.cut(block), strict=True))
        except InputError as error:
            self.rejected[block.source.path] = str(error)
            return []

    def _sort(self, batch: Batch, positives: list[Row], negatives: list[Row]) -> None:
        tiles, pixels, labelled = batch
        logits = self.classify(pixels)
        alone = sigmoid(logits)
        asked = alone > self.run.config.opinion.ask_above
        if labelled:
            asked |= [row["label"] for row in labelled]
        patches: dict[int, Array] = {}
        if self.opinion and asked.any():
            started = time.perf_counter()
            answers = self.opinion(pixels[asked])
            logits[asked] = (logits[asked] + tile_logits(torch.tensor(answers)).numpy()) / 2
            patches = dict(zip(np.flatnonzero(asked).tolist(), sigmoid(answers), strict=True))
            self.counts["opinion_seconds"] += time.perf_counter() - started
        scores = sigmoid(logits).tolist()

        if labelled:
            # The classifier's own: the second opinion learns its labels by heart, wrong ones too.
            self.scores |= {row["id"]: float(score) for row, score in zip(labelled, alone, strict=True)}
            positive, negative = (
                np.array([row["label"] == label and not row["held_out"] for row in labelled])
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

    def _label(self, activation: Array, opinion: Array | None) -> Row | None:
        height, width = activation.shape
        support = activation if opinion is None else resize(opinion, height, width)
        activation = activation if opinion is None else fuse(activation, opinion)
        mask = pseudo_label(activation, self.settings.doubt)
        if not (mask == PANEL).any():
            return None
        images = {"activation": to_bytes(activation), "support": to_bytes(support), "mask": mask}
        return {"height": height, "width": width} | {
            name: image.tobytes() for name, image in images.items()
        }


def _receipt(run: Run, part: Part) -> str:
    return run / f"mining/part-{part.number:06d}.json"


def plan(run: Run, labelled: Sequence[Row], sources: Sequence[Source]) -> list[Part]:
    def blocks() -> Iterator[tuple[Tile, int]]:
        return ((b, run.tiling.count(b)) for source in sources for b in run.tiling.blocks(source))

    budget = int(np.clip(sum(count for _, count in blocks()) // TARGET_PARTS, *PART_TILES))
    parts = [Part(n, labelled=rows) for n, rows in enumerate(chunked(labelled, PART_TILES[0] // 2))]
    return parts + [Part(n, group) for n, group in enumerate(in_parts(blocks(), budget), len(parts))]


def mine(cluster: Cluster, run: Run, sources: Sequence[Source]) -> tuple[dict[str, Any], str]:
    labelled = list(tables.read(run / "labels.parquet"))
    parts = plan(run, labelled, sources)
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
    return {**counts, "rejected": rejected}, line
