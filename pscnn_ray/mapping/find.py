"""Actors stream blocks through the model, and keep its probabilities and the arrays in them."""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cv2
import numpy as np
import shapely

from pscnn_ray import files
from pscnn_ray.arrays import STRIDE, Array, Region, resize
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import Boundary
from pscnn_ray.imagery.context import InContext, Surroundings, origin_of, read_in_context
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.tiles import Tile
from pscnn_ray.imagery.windows import area, region_in
from pscnn_ray.mapping.coverage import footprint
from pscnn_ray.mapping.model import Model, load_networks
from pscnn_ray.mapping.options import MapOptions
from pscnn_ray.mapping.pieces import find_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.runtime.resources import Request
from pscnn_ray.store import tables
from pscnn_ray.store.migrations.maps import probabilities_as_stored
from pscnn_ray.store.parts import Part, Parts
from pscnn_ray.store.rows import BlockFacts, BlockToMap, MappingPart, PieceRow

# A block is read with this much ground around it. An array that is proposed there is followed into the
# block.
MARGIN_CELLS = 6
# The thumbnails of all inputs together have this many pixels, however many there are.
THUMBNAIL_PIXELS = 2**23


@dataclass(frozen=True)
class Job:
    """What every actor of one map needs to know."""

    model: Model
    options: MapOptions
    stored: Parts
    thumbnail_m: dict[str, float]
    boundary: Boundary | None


def find_outlines(
    cluster: Cluster,
    model: Model,
    options: MapOptions,
    stored: Parts,
    parts: list[Part],
    boundary: Boundary | None,
) -> None:
    """Have actors map the parts that are not done yet."""
    todo = stored.without("blocks", parts)
    if len(todo) < len(parts):
        cluster.console.say(f"Resuming: {len(parts) - len(todo):,} of {len(parts):,} parts are done")
    job = Job(model, options, stored, _thumbnail_sizes(parts), boundary)
    surroundings = Surroundings(
        list(dict.fromkeys(block.source for part in parts for block in part.blocks))
    )

    def row_of(block: Tile) -> BlockToMap:
        neighbours = surroundings.of(block, _margin(block.source, model.card.resolution_m))
        row: BlockToMap = tables.tile_row(block, neighbours=[source.to_json() for source in neighbours])
        return row

    rows = [MappingPart(number=number, blocks=list(map(row_of, blocks))) for number, blocks in todo]
    cluster.pool("Mapping", partial(Finder, job), rows)


def _thumbnail_sizes(parts: list[Part]) -> dict[str, float]:
    """Return each file's metres a pixel. A small one gets finer pixels, or it would be a blur."""
    ground_m2: defaultdict[str, float] = defaultdict(float)
    for source, window in (block for part in parts for block in part.blocks):
        ground_m2[source.path] += area(window) * np.prod(source.pixel_m)
    mean = sum(ground_m2.values()) / len(ground_m2)
    return {
        path: (min(own, mean) * len(ground_m2) / THUMBNAIL_PIXELS) ** 0.5
        for path, own in ground_m2.items()
    }


def _margin(source: Source, resolution_m: float) -> int:
    return round(MARGIN_CELLS * STRIDE * resolution_m / min(source.pixel_m))


def read_block(
    block: Tile, resolution_m: float, neighbours: Sequence[Source] = ()
) -> InContext | InputError:
    """Read a block with its surroundings. An unreadable one gives its error, which is stored."""
    try:
        return read_in_context(block, _margin(block.source, resolution_m), neighbours)
    except InputError as error:
        return error


class Finder:
    """An actor that loads the model once, and then turns parts into Parquet.

    The U-Net's answers are stored, so it sees no block twice.
    """

    def __init__(self, job: Job, request: Request) -> None:
        self.job, self.readers = job, request.threads
        self.networks = load_networks(
            job.model, job.options.precision, bool(request.gpus), request.threads
        )

    def __call__(self, part: MappingPart) -> None:
        stored, number = self.job.stored, part["number"]
        known = {}
        if files.exists(stored.path("probabilities", number)):
            earlier = stored.read("probabilities", number)
            known = {(row["source"], tables.window_of(row)): row["probabilities"] for row in earlier}

        def read(row: BlockToMap) -> tuple[Tile, InContext | InputError]:
            block, neighbours = tables.tile_of(row), list(map(Source.from_json, row["neighbours"]))
            return block, read_block(block, self.job.model.card.resolution_m, neighbours)

        rows: dict[str, list[Any]] = {"probabilities": [], "pieces": [], "blocks": []}
        for block, loaded in read_ahead(read, part["blocks"], self.readers):
            where = {"source": block.source.path, "window": tables.window_cell(block.window)}
            if isinstance(loaded, InputError):
                rows["blocks"].append(where | {"error": str(loaded)})
                continue
            earlier_answer = known.get((block.source.path, block.window))
            probabilities, pieces, about = self._map(block, loaded, earlier_answer)
            rows["probabilities"].append(where | {"probabilities": probabilities.tobytes()})
            rows["pieces"] += pieces
            rows["blocks"].append({**where, **about})
        if len(rows["probabilities"]) <= len(known):
            del rows["probabilities"]
        for table, content in rows.items():
            stored.write(table, number, content)

    def _map(
        self, block: Tile, loaded: InContext, known: bytes | None
    ) -> tuple[Array, list[PieceRow], BlockFacts]:
        """Return a block's probabilities, the pieces in them, and what else there is to say of it."""
        (source, window), (outer, pixels, skipped) = block, loaded
        inner = region_in(window, outer)
        centre = window.col_off + window.width / 2, window.row_off + window.height / 2
        steps, no_data = source.grid.steps(centre), skipped[inner]
        if self.job.boundary:
            skipped = skipped | self.job.boundary.outside(source, outer)
        if known:
            probabilities = probabilities_as_stored(known, block).copy()
        else:
            column, row = origin_of(source.grid)
            origin = row + outer.row_off, column + outer.col_off
            probabilities = self.networks.cascade(pixels, skipped, steps, origin)[inner].copy()
        if no_data.any():
            probabilities[no_data] = 0
        missing = skipped[inner]
        about: BlockFacts = {}
        if absent := np.count_nonzero(missing):
            about["missing"] = zlib.compress(np.packbits(missing).tobytes(), 1)
            about["footprint"] = footprint(missing, window).wkb
        if self.job.options.probabilities:
            about["probabilities"] = zlib.compress(probabilities.tobytes(), 1)
        about["precision"] = self.networks.precision
        about["ground_m2"] = (area(window) - absent) * source.grid.pixel_area_m2(centre)
        about["thumbnail"] = _thumbnail(
            pixels[inner], self.job.thumbnail_m[source.path] / source.pixel_m[0]
        )
        return probabilities, self._pieces(block, pixels, inner, probabilities, steps), about

    def _pieces(
        self, block: Tile, pixels: Array, inner: Region, probabilities: Array, steps: Array
    ) -> list[PieceRow]:
        """Outline and describe the arrays in a block, which is the region `inner` of `pixels`."""
        card, (left, top, width, height) = self.networks.card, block.window.flatten()
        # A speck at the block's edge may be part of more. The margin covers the ellipsoid's stretch.
        fewest = 0.98 * card.min_area_m2 / abs(np.linalg.det(steps))
        whole = shapely.box(left, top, left + width, top + height)
        found = [
            array
            for array in find_arrays(probabilities, card.threshold, (left, top))
            if (array.outline.area >= fewest and array.confidence >= card.faintest)
            or not whole.contains_properly(array.outline)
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
    height, width = (max(1, round(size / max(1, shrink))) for size in pixels.shape[:2])
    if shrink > 2:  # Averaging every pixel would cost as much as the proposal network.
        pixels = cv2.resize(pixels, (2 * width, 2 * height), interpolation=cv2.INTER_LINEAR)
    small = resize(pixels, height, width)
    return cv2.imencode(".jpg", cv2.cvtColor(small, cv2.COLOR_RGB2BGR))[1].tobytes()
