"""Mapping, step 1: actors stream windows through the model, and keep the outlines that it finds."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from pscnn_ray.arrays import STRIDE, Array, resize
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.raster import read
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import BLOCK, Tile, in_parts
from pscnn_ray.imagery.windows import Window, partition
from pscnn_ray.mapping.cascade import SEAM_CELLS
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.pieces import find_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store.model import Model, load_cascade
from pscnn_ray.store.parts import Part, Work
from pscnn_ray.store.tables import Row

PART_PIXELS = 2 * BLOCK**2
FILE_COST_PIXELS = 2**14
THUMBNAIL_PIXELS = 2**23
"""For all inputs together, however many there are."""


@dataclass(frozen=True)
class Job:
    model: Model
    options: MapOptions
    work: Work
    thumbnail_m: float


def plan(sources: Sequence[Source], resolution_m: float) -> list[Part]:
    def blocks() -> Iterator[tuple[Tile, int]]:
        for source in sources:
            # Coarse imagery is enlarged, so less of it fits in the same memory.
            sides = (min(BLOCK, _whole_tiles(2 * BLOCK * resolution_m / m)) for m in source.pixel_m)
            for window in partition(source.grid.width, source.grid.height, *sides):
                yield Tile(source, window), window.area + FILE_COST_PIXELS

    budget = PART_PIXELS + 2 * FILE_COST_PIXELS
    return [Part(number, part) for number, part in enumerate(in_parts(blocks(), budget))]


def _whole_tiles(pixels: float) -> int:
    return 256 * max(1, round(pixels / 256))


def thumbnail_resolution(sources: Sequence[Source]) -> float:
    ground = sum(s.grid.width * s.grid.height * s.pixel_m[0] * s.pixel_m[1] for s in sources)
    return float(np.sqrt(ground / THUMBNAIL_PIXELS))


class Mapper:
    """Loads the model once, then turns parts into Parquet."""

    def __init__(self, job: Job, request: Request) -> None:
        self.job, self.readers = job, request.threads
        self.cascade, self.precision = load_cascade(
            job.model, job.options.precision, bool(request.gpus), request.threads
        )

    def __call__(self, part: Part) -> None:
        blocks, pieces = [], []
        for block, loaded in zip(
            part.blocks, read_ahead(self._read, part.blocks, self.readers), strict=True
        ):
            row: Row = {"source": block.source.path, "window": block.window._asdict()}
            if isinstance(loaded, InputError):
                row["error"] = str(loaded)
            else:
                pieces += self._map(block, *loaded, row)
            blocks.append(row)
        self.job.work.write("pieces", part.number, pieces)
        self.job.work.write("blocks", part.number, blocks)

    def _read(self, block: Tile) -> tuple[Window, Array, Array] | InputError:
        source, grid = block.source, block.source.grid
        context = round(SEAM_CELLS * STRIDE * self.job.model.card.resolution_m / min(source.pixel_m))
        outer = block.window.grown(context, grid.width, grid.height)
        try:
            with opened(source.path) as dataset:
                return outer, *read(dataset, source, outer)
        except InputError as error:
            return error

    def _map(self, block: Tile, outer: Window, pixels: Array, missing: Array, row: Row) -> list[Row]:
        """Fills in the block's row, and returns its pieces."""
        source, window = block
        centre = window.column + window.width / 2, window.row + window.height / 2
        inner = window.within(outer)
        skipped = np.ones_like(missing)  # What lies wholly in the context is the neighbours' to map.
        skipped[inner] = missing[inner]
        probabilities = np.ascontiguousarray(
            self.cascade(pixels, skipped, source.grid.steps(centre))[inner]
        )
        pixels, missing = pixels[inner], missing[inner]
        if absent := np.count_nonzero(missing):
            probabilities[missing] = 0
            row["missing"] = zlib.compress(np.packbits(missing).tobytes(), 1)
        if self.job.options.probabilities:
            row["levels"] = zlib.compress(probabilities.tobytes(), 1)
        row["precision"] = self.precision
        row["ground_m2"] = (window.area - absent) * source.grid.pixel_area_m2(centre)
        row["thumbnail"] = _thumbnail(pixels, self.job.thumbnail_m / source.pixel_m[0])
        return [
            {"source": source.path, "outline": outline.wkb, "confidence": confidence}
            for outline, confidence in find_arrays(
                probabilities, self.job.model.card.threshold, window[:2]
            )
        ]


def _thumbnail(pixels: Array, shrink: float) -> bytes:
    stride = max(1, int(shrink / 2))  # Averaging every pixel would cost as much as the screen.
    height, width = (max(1, round(size / max(1, shrink))) for size in pixels.shape[:2])
    small = resize(np.ascontiguousarray(pixels[::stride, ::stride]), height, width)
    return cv2.imencode(".jpg", cv2.cvtColor(small, cv2.COLOR_RGB2BGR))[1].tobytes()


@dataclass
class Mapped:
    rejected: dict[str, str]
    ground_m2: dict[str, float]
    precisions: set[str]


def map_parts(cluster: Cluster, job: Job, parts: Sequence[Part]) -> Mapped:
    todo = job.work.unfinished(parts)
    if len(todo) < len(parts):
        cluster.console.say(f"Resuming: {len(parts) - len(todo):,} of {len(parts):,} parts are done")
    cluster.pool("Mapping", partial(Mapper, job), todo)

    def receipts(part: Part) -> list[Row]:
        return list(job.work.read("blocks", part.number, "source", "error", "ground_m2", "precision"))

    mapped = Mapped({}, {}, set())
    for row in (row for rows in read_ahead(receipts, parts, 8) for row in rows):
        if row["error"]:
            mapped.rejected.setdefault(row["source"], row["error"])
        else:
            mapped.ground_m2[row["source"]] = mapped.ground_m2.get(row["source"], 0) + row["ground_m2"]
            mapped.precisions.add(row["precision"])
    return mapped
