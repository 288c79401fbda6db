"""Step 0: read and check everything that a run is given, before any training is spent on it."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from pscnn_ray import files
from pscnn_ray.arrays import round_up
from pscnn_ray.commands.inputs import inspect_images, warn_if_coarse, warn_of_rejected
from pscnn_ray.config import Config
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.options import ImageOptions
from pscnn_ray.imagery.paths import find_images
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile, Tiling
from pscnn_ray.labels.read import read_labels
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store import tables
from pscnn_ray.store.output import claim, digest, release
from pscnn_ray.store.run import ENTRIES, Run

MAX_TILE_M = 80
MIN_TILE_PIXELS = 32
FEW_LABELS = 50
ONE_SIDED = 5


@contextmanager
def prepared(
    cluster: Cluster,
    labels_path: str,
    unlabelled: Sequence[str],
    out: str,
    config: Config,
    options: ImageOptions,
    strict: bool,
    overwrite: bool,
) -> Iterator[tuple[Run, list[Source]]]:
    """The run, whose folder is held meanwhile, and the unlabelled sources."""
    stamps = find_images(unlabelled)
    inputs = inspect_images(cluster, list(stamps), options)
    inputs.require_readable(strict)
    labels = read_labels(labels_path, options, inputs.sources, config.point_tile_m)
    run = Run(
        out, config, _tiling(labels, config), statistics.median(max(t.source.pixel_m) for t in labels)
    )
    # A labelled image is not mined as well: a held-out one would come back into training.
    whole = {tile.source.path for tile in labels if tile == Tile.whole(tile.source)}
    sources = [source for source in inputs.sources if source.path not in whole]

    stamps |= {path: files.stamp(path) for path in {tile.source.path for tile in labels}}
    recipe = {
        "command": "train",
        "settings": config.model_dump(),
        "labels": digest((tile, label, stamps[tile.source.path]) for tile, label in labels.items()),
        "imagery": digest((source, stamps[source.path]) for source in sources),
    }
    with claim(out, recipe, ENTRIES, [labels_path, *stamps], overwrite):
        yes = sum(labels.values())
        cluster.console.say(f"Labels: {yes:,} tiles with panels, {len(labels) - yes:,} without")
        _warn(cluster, labels, sources, run.gsd, inputs.rejected)
        if not run.findings("inputs"):
            _fetch_weights(run)
            run.save()
            tables.write(run / "labels.parquet", _rows(labels, config), tables.LABELS)
            run.record("inputs", {"warnings": cluster.console.warnings})
        yield run, sources


def _tiling(labels: Mapping[Tile, bool], config: Config) -> Tiling:
    largest = max(labels, key=lambda tile: tile.side_m)
    if largest.side_m > MAX_TILE_M:
        raise InputError(
            f"{largest.source.path}: covers {largest.side_m:.0f} m, over the limit of "
            f"{MAX_TILE_M} m for a labelled tile (check --gsd, or label tiles of 10 to 40 m)"
        )
    # Sizes that differ by a map projection's scale are the same size.
    side = round_up(0.98 * largest.side_m / config.resolution_m)
    return Tiling(config.resolution_m, max(side, MIN_TILE_PIXELS))


def _rows(labels: Mapping[Tile, bool], config: Config) -> list[dict[str, Any]]:
    rng = np.random.default_rng(config.seed)
    held_out: set[Tile] = set()
    for kind in (True, False):
        tiles = [tile for tile, label in labels.items() if label == kind]
        held_out |= {tiles[n] for n in rng.permutation(len(tiles))[: int(config.holdout * len(tiles))]}
    return [
        tables.tile_row(tile, label=label, held_out=tile in held_out) for tile, label in labels.items()
    ]


def _warn(
    cluster: Cluster,
    labels: Mapping[Tile, bool],
    sources: Sequence[Source],
    gsd: float,
    rejected: dict[str, str],
) -> None:
    console = cluster.console
    fewer, more = sorted([sum(labels.values()), len(labels) - sum(labels.values())])
    if fewer < FEW_LABELS:
        console.warn(f"too few labels: only {fewer} of one kind, where a few hundred of each work well")
    if more > ONE_SIDED * fewer:
        console.warn(f"the labels are one-sided, {more:,} against {fewer:,}: add more of the rarer kind")
    warn_if_coarse(console, sources, gsd)
    warn_of_rejected(console, rejected)


def _fetch_weights(run: Run) -> None:
    """Into the run, so that workers need neither the user's disk nor the internet."""
    from pscnn_ray.store.classifier import (
        copy_pretrained,  # Imports torch, which bad input never waits for.
    )

    try:
        copy_pretrained(run)
    except InputError:
        release(run.folder)  # Nothing is made yet, so the corrected command needs no --overwrite.
        raise
