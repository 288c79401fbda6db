"""A mask for each input, drawn from the pieces of the installations that were kept."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.windows import Window

from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.imagery.cog import write_cog
from pscnn_ray.imagery.contents import SPARSE_PIXELS
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import area
from pscnn_ray.mapping.pieces import draw_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.parts import Part, Parts
from pscnn_ray.store.tables import Row, window_of


class Target(NamedTuple):
    source: Source
    name: str
    parts: Sequence[int]
    sparse: bool


def write_masks(
    cluster: Cluster,
    stored: Parts,
    names: Mapping[Source, str],
    parts: Sequence[Part],
    probabilities: bool,
) -> None:
    holders: dict[str, dict[int, None]] = defaultdict(dict)
    mapped: Counter[str] = Counter()
    for number, blocks in parts:
        for source, window in blocks:
            holders[source.path][number] = None
            mapped[source.path] += area(window)
    targets = [
        Target(
            source,
            name,
            list(holders[source.path]),
            area(source.grid.window) > 2 * mapped[source.path] + SPARSE_PIXELS,
        )
        for source, name in names.items()
    ]
    cluster.each("Writing masks", _write_all, targets, stored, probabilities)


def _write_all(targets: Sequence[Target], stored: Parts, probabilities: bool) -> None:
    @lru_cache(maxsize=2)  # Small files share a part.
    def rows_of(table: str, part: int) -> dict[str, list[Row]]:
        by_source = defaultdict(list)
        for row in stored.read(table, part):
            by_source[row["source"]].append(row)
        return by_source

    for target in targets:
        windows, (source, name, _, sparse) = partial(_windows, target, rows_of), target
        write_cog(f"{stored.out}/masks/{name}.tif", source.grid, windows(_mask), IGNORED, sparse)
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
        outlines = shapely.from_wkb([row["outline"] for row in rows_of("kept", part)[path]])
        for block in rows_of("blocks", part)[path]:
            yield window_of(block), draw(window_of(block), block, outlines)


def _mask(window: Window, block: Row, outlines: Array) -> Array:
    mask = draw_arrays(outlines, window)
    if block["missing"]:
        bits = np.frombuffer(zlib.decompress(block["missing"]), np.uint8)
        mask[np.unpackbits(bits, count=mask.size).reshape(mask.shape) > 0] = IGNORED
    return mask


def _probabilities(window: Window, block: Row, outlines: Array) -> Array:
    values = np.frombuffer(zlib.decompress(block["probabilities"]), np.uint8)
    return values.reshape(window.height, window.width)
