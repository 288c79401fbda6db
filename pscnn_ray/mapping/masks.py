"""A mask for each input, drawn from the pieces of the installations that were kept."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.imagery.cog import write_cog
from pscnn_ray.imagery.contents import SPARSE_PIXELS
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import area
from pscnn_ray.mapping.decision import Decision
from pscnn_ray.mapping.pieces import draw_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.about import About
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import Row, window_of


class Target(NamedTuple):
    source: Source
    name: str
    parts: Sequence[int]
    sparse: bool


def write_masks(
    cluster: Cluster, stored: Parts, about: About, decision: Decision, probabilities: bool
) -> None:
    holders: dict[str, dict[int, None]] = defaultdict(dict)
    mapped: Counter[str] = Counter()
    for number in range(len(stored.paths("blocks"))):
        for block in stored.read("blocks", number, "source", "window"):
            holders[block["source"]][number] = None
            mapped[block["source"]] += area(window_of(block))
    targets = [
        Target(
            file.source,
            file.name,
            list(holders[path]),
            area(file.source.grid.window) > 2 * mapped[path] + SPARSE_PIXELS,
        )
        for path, file in about.by_path.items()
    ]
    cluster.each("Writing masks", _write_all, targets, stored, decision, probabilities)


def _write_all(
    targets: Sequence[Target], stored: Parts, decision: Decision, probabilities: bool
) -> None:
    @lru_cache(maxsize=2)  # Small files share a part.
    def rows_of(table: str, part: int) -> dict[str, list[Row]]:
        by_source = defaultdict(list)
        for row in stored.read(table, part):
            if table == "blocks" or decision.of(row)["kept"]:
                by_source[row["source"]].append(row)
        return by_source

    for target in targets:
        windows, (source, name, _, sparse) = partial(_windows, target, rows_of), target
        added = [
            shapely.from_wkb(row["outline"]) for row in decision.added if row["source"] == source.path
        ]
        write_cog(
            f"{stored.out}/masks/{name}.tif",
            source.grid,
            windows(partial(_mask, added)),
            IGNORED,
            sparse,
        )
        if probabilities:
            write_cog(
                f"{stored.out}/probabilities/{name}.tif",
                source.grid,
                windows(_probabilities),
                None,
                sparse,
            )


def _windows(
    target: Target,
    rows_of: Callable[[str, int], dict[str, list[Row]]],
    draw: Callable[[Window, Row, Array], Array],
) -> Iterator[tuple[Window, Array]]:
    path = target.source.path
    for part in target.parts:
        outlines = shapely.from_wkb([row["outline"] for row in rows_of("members", part)[path]])
        for block in rows_of("blocks", part)[path]:
            yield window_of(block), draw(window_of(block), block, outlines)


def _mask(added: Sequence[shapely.Geometry], window: Window, block: Row, outlines: Array) -> Array:
    mask = draw_arrays(outlines, window)
    if added:
        rasterize(added, out=mask, transform=Affine.translation(window.col_off, window.row_off))
    if block["missing"]:
        bits = np.frombuffer(zlib.decompress(block["missing"]), np.uint8)
        mask[np.unpackbits(bits, count=mask.size).reshape(mask.shape) > 0] = IGNORED
    return mask


def _probabilities(window: Window, block: Row, outlines: Array) -> Array:
    values = np.frombuffer(zlib.decompress(block["probabilities"]), np.uint8)
    return values.reshape(window.height, window.width)
