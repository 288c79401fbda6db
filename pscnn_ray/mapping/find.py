"""Actors stream blocks through the model, and keep its probabilities and the arrays in them."""

import zlib
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np
import shapely
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import STRIDE, Array, Region, resize
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import area, grown, within
from pscnn_ray.mapping.blocks import pixels_in
from pscnn_ray.mapping.cascade import SEAM_CELLS
from pscnn_ray.mapping.coverage import footprint
from pscnn_ray.mapping.model import Model, load_networks
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.pieces import find_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.parts import Part, Parts
from pscnn_ray.store.tables import Row

PIXELS_WITHOUT_RAY = 2**23
STORED_PIXELS_WITHOUT_RAY = 2**27
"""Where the U-Net has been already, far less is left to do."""
THUMBNAIL_PIXELS = 2**23
"""For all inputs together, however many there are."""


@dataclass(frozen=True)
class Job:
    model: Model
    options: MapOptions
    stored: Parts
    thumbnail_m: float


def find_outlines(
    cluster: Cluster, model: Model, options: MapOptions, stored: Parts, parts: list[Part]
) -> None:
    todo = stored.without("blocks", parts)
    if len(todo) < len(parts):
        cluster.console.say(f"Resuming: {len(parts) - len(todo):,} of {len(parts):,} parts are done")
    cluster.start_for(pixels_in(stored.without("probabilities", todo)), PIXELS_WITHOUT_RAY)
    cluster.start_for(pixels_in(parts), STORED_PIXELS_WITHOUT_RAY)
    ground_m2 = sum(
        area(window) * np.prod(source.pixel_m) for part in parts for source, window in part.blocks
    )
    job = Job(model, options, stored, float(np.sqrt(ground_m2 / THUMBNAIL_PIXELS)))
    rows = [{"number": number, "blocks": list(map(tables.tile_row, blocks))} for number, blocks in todo]
    cluster.pool("Mapping", partial(Finder, job), rows)


def read_block(block: Tile, resolution_m: float) -> tuple[Window, Array, Array] | InputError:
    """With its margin of context."""
    source, grid = block.source, block.source.grid
    margin = round(SEAM_CELLS * STRIDE * resolution_m / min(source.pixel_m))
    outer = grown(block.window, margin, grid.width, grid.height)
    try:
        return outer, *read_window(source, outer)
    except InputError as error:
        return error


class Finder:
    """Loads the model once, then turns parts into Parquet. The U-Net sees no block twice."""

    def __init__(self, job: Job, request: Request) -> None:
        self.job, self.readers = job, request.threads
        self.networks = load_networks(
            job.model, job.options.precision, bool(request.gpus), request.threads
        )

    def __call__(self, part: Row) -> None:
        stored, number, blocks = (
            self.job.stored,
            part["number"],
            list(map(tables.tile_of, part["blocks"])),
        )
        earlier = (
            stored.read("probabilities", number)
            if files.exists(stored.path("probabilities", number))
            else ()
        )
        known = {(row["source"], tables.window_of(row)): row["probabilities"] for row in earlier}
        rows: dict[str, list[Row]] = {"probabilities": [], "pieces": [], "blocks": []}
        read = partial(read_block, resolution_m=self.job.model.card.resolution_m)
        for block, loaded in zip(blocks, read_ahead(read, blocks, self.readers), strict=True):
            where = {"source": block.source.path, "window": tables.window_cell(block.window)}
            if isinstance(loaded, InputError):
                rows["blocks"].append(where | {"error": str(loaded)})
                continue
            probabilities, pieces, about = self._map(
                block, *loaded, known.get((block.source.path, block.window))
            )
            rows["probabilities"].append(where | {"probabilities": probabilities})
            rows["pieces"] += pieces
            rows["blocks"].append(where | about)
        if len(rows["probabilities"]) <= len(known):
            del rows["probabilities"]
        for table, content in rows.items():
            stored.write(table, number, content)

    def _map(
        self, block: Tile, outer: Window, pixels: Array, missing: Array, known: bytes | None
    ) -> tuple[bytes, list[Row], Row]:
        """The U-Net's probabilities, the pieces in them, and what else there is to say of the block."""
        (source, window), inner = block, within(block.window, outer)
        left, top, width, height = window.flatten()
        centre = left + width / 2, top + height / 2
        skipped = np.ones_like(missing)  # What lies wholly in the context is the neighbours' to map.
        skipped[inner] = missing[inner]
        image = pixels, skipped, source.grid.steps(centre)
        known = known or self.networks.cascade(*image).tobytes()
        probabilities = np.frombuffer(known, np.uint8).reshape(missing.shape)[inner].copy()
        missing = missing[inner]
        about: Row = {}
        if absent := np.count_nonzero(missing):
            probabilities[missing] = 0
            about["missing"] = zlib.compress(np.packbits(missing).tobytes(), 1)
            about["footprint"] = footprint(missing, window).wkb
        if self.job.options.probabilities:
            about["probabilities"] = zlib.compress(probabilities.tobytes(), 1)
        about["precision"] = self.networks.precision
        about["ground_m2"] = (area(window) - absent) * source.grid.pixel_area_m2(centre)
        about["thumbnail"] = _thumbnail(pixels[inner], self.job.thumbnail_m / source.pixel_m[0])
        return known, self._pieces(block, pixels, inner, probabilities, image[2]), about

    def _pieces(
        self, block: Tile, pixels: Array, inner: Region, probabilities: Array, steps: Array
    ) -> list[Row]:
        card, (left, top, width, height) = self.networks.card, block.window.flatten()
        # A speck at the block's edge may be part of more. The margin covers the ellipsoid's stretch.
        fewest = 0.98 * card.min_area_m2 / abs(np.linalg.det(steps))
        whole = shapely.box(left, top, left + width, top + height)
        found = [
            array
            for array in find_arrays(probabilities, card.threshold, (left, top))
            if array.outline.area >= fewest or not whole.contains_properly(array.outline)
        ]
        places = [(_shifted(array.box, inner), array.inside) for array in found]
        return [
            {
                "source": block.source.path,
                "outline": array.outline.wkb,
                "confidence": array.confidence,
                "features": own.tobytes(),
            }
            for array, own in zip(found, self.networks.features(pixels, places, steps), strict=True)
        ]


def _shifted(box: Region, by: Region) -> Region:
    rows, columns = (slice(a.start + b.start, a.stop + b.start) for a, b in zip(box, by, strict=True))
    return rows, columns


def _thumbnail(pixels: Array, shrink: float) -> bytes:
    stride = max(1, int(shrink / 2))  # Averaging every pixel would cost as much as the proposal network.
    height, width = (max(1, round(size / max(1, shrink))) for size in pixels.shape[:2])
    small = resize(np.ascontiguousarray(pixels[::stride, ::stride]), height, width)
    return cv2.imencode(".jpg", cv2.cvtColor(small, cv2.COLOR_RGB2BGR))[1].tobytes()
