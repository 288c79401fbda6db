"""An actor of mining sorts tiles into positives and negatives, and has the positives labelled."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from more_itertools import chunked
from torch import nn

from pscnn_ray import files
from pscnn_ray.arrays import Array, Predict, sigmoid
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.labels.ground import Ground
from pscnn_ray.method.activation import activation_maps
from pscnn_ray.networks.devices import Batched
from pscnn_ray.networks.onnx import OnnxNetwork
from pscnn_ray.networks.patch_classifier import tile_logits
from pscnn_ray.runtime.prefetch import ahead, read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.networks import load_classifier, load_patch_classifier
from pscnn_ray.store.rows import LabelledRow, MiningPart, TileRow
from pscnn_ray.store.run import LABELLED_TILES, Run
from pscnn_ray.store.versions import write_versioned
from pscnn_ray.training.labeller import Labeller, Positive
from pscnn_ray.training.start import load_teacher

BATCH_TILES, GPU_BATCH_TILES = 128, 512
_TABLES = {"pseudo_labels": tables.PSEUDO_LABELS, "negatives": tables.NEGATIVES}


class Batch(NamedTuple):
    """Tiles with their pixels, shaped (N, H, W, 3), and their rows if the user labelled them."""

    tiles: list[Tile]
    pixels: Array
    labelled: Sequence[LabelledRow] = ()
    # The user says that this ground has no panels.
    empty: bool = False


class Miner:
    """An actor that loads the networks once, and then turns parts into Parquet."""

    def __init__(self, run: Run, request: Request) -> None:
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
        self.batch_tiles = GPU_BATCH_TILES if request.gpus else BATCH_TILES
        activate = Batched.checked(maps, device, checks["precisions"], checks["agreement"])
        self.labeller = Labeller(run, activate, load_teacher(run, device))

    def __call__(self, part: MiningPart) -> None:
        started = time.perf_counter()
        self.rng = np.random.default_rng([self.run.config.seed, part["number"]])
        self.counts: dict[str, float] = defaultdict(int)
        self.scores: dict[str, float] = {}
        self.rejected: dict[str, str] = {}
        self.rows: dict[str, list[TileRow]] = {table: [] for table in _TABLES}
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

    def _batches(self, part: MiningPart) -> Iterator[Batch]:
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
        """Add a batch's positives and negatives to the part's rows."""
        alone, scores, asked, patches = self._score(batch)
        positive, negative = self._kinds(batch, scores)
        is_known = bool(batch.labelled) or batch.empty
        kept = np.where(asked | is_known, 1, self.settings.easy_negatives)
        negative &= self.rng.random(len(kept)) < kept
        if batch.labelled:
            # The classifier's own: the patch classifier learns its labels by heart, wrong ones too.
            self.scores |= {
                row["id"]: float(score) for row, score in zip(batch.labelled, alone, strict=True)
            }
        else:
            self.counts["tiles"] += len(batch.tiles)
        if not is_known:
            negative[negative] = self.labeller.sees_no_panels(batch.pixels[negative])

        chosen = np.flatnonzero(positive).tolist()
        positives = [
            Positive(
                batch.tiles[n],
                batch.pixels[n],
                patches.get(n),
                batch.labelled[n] if batch.labelled else None,
            )
            for n in chosen
        ]
        for n, label in zip(chosen, self.labeller.label(positives), strict=True):
            if label is None:
                self.counts["empty"] += 1
                continue
            row = tables.tile_row(batch.tiles[n], score=float(scores[n]), mined=not is_known, **label)
            self.rows["pseudo_labels"].append(row)
            self.counts["labelled" if is_known else "mined"] += 1

        for n in np.flatnonzero(negative).tolist():
            # Drawn more often the more it fooled the classifier. An easy one stands for those dropped.
            weight = (min(alone[n], 0.5) + (0.12 if is_known else 0.02)) / kept[n]
            self.rows["negatives"].append(
                tables.tile_row(batch.tiles[n], score=float(scores[n]), weight=float(weight))
            )
            self.counts["negatives"] += 1

    def _kinds(self, batch: Batch, scores: Array) -> tuple[Array, Array]:
        """Mark the tiles that have panels, and those that have none. A doubtful one is neither."""
        if batch.labelled:
            usable = np.array([tables.is_for_training(row) for row in batch.labelled])
            marked_yes = np.array([row["label"] for row in batch.labelled])
            return usable & marked_yes, usable & ~marked_yes
        if batch.empty:
            return np.zeros(len(scores), bool), np.ones(len(scores), bool)
        return scores > self.settings.positive_above, scores < self.settings.negative_below

    def _score(self, batch: Batch) -> tuple[Array, Array, Array, dict[int, Array]]:
        """Score a batch.

        Returns:
            The classifier's own probabilities, those of both classifiers together, which tiles the
            patch classifier was asked about, and its probabilities for the patches of each of those.
        """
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


def receipt_of(run: Run, part: MiningPart) -> str:
    """Return the path of the file which says that a part is done."""
    return run / f"mining/part-{part['number']:06d}.json"
