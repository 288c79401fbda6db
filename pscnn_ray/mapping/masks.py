"""Mapping, step 3: a mask for each input, drawn from the pieces of the installations that were kept."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import shapely

from pscnn_ray.arrays import IGNORED, Array
from pscnn_ray.imagery.cog import write_cog
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import Window
from pscnn_ray.mapping.pieces import draw_arrays
from pscnn_ray.runtime.cluster import Cluster
from pscnn_ray.store.parts import Part, Work
from pscnn_ray.store.tables import Row


class Target(NamedTuple):
    source: Source
    name: str
    parts: Sequence[int]


def write_masks(
    cluster: Cluster,
    work: Work,
    names: dict[Source, str],
    parts: Sequence[Part],
    out: str,
    probabilities: bool,
) -> None:
    holders: dict[str, dict[int, None]] = defaultdict(dict)
    for number, blocks in parts:
        for block in blocks:
            holders[block.source.path][number] = None
    targets = [Target(source, name, list(holders[source.path])) for source, name in names.items()]
    cluster.each("Writing masks", _write_all, targets, work, out, probabilities)


def _write_all(targets: Sequence[Target], work: Work, out: str, probabilities: bool) -> None:
    @lru_cache(maxsize=2)  # Small files share a part.
    def rows_of(table: str, part: int) -> dict[str, list[Row]]:
        by_source = defaultdict(list)
        for row in work.read(table, part):
            by_source[row["source"]].append(row)
        return by_source

    for target in targets:
        windows = partial(_windows, target, rows_of)
        write_cog(f"{out}/masks/{target.name}.tif", target.source.grid, windows(_mask), IGNORED)
        if probabilities:
            write_cog(
                f"{out}/probabilities/{target.name}.tif",
                target.source.grid,
                windows(_probabilities),
                None,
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
            window = Window(**block["window"])
            yield window, draw(window, block, outlines)


def _mask(window: Window, block: Row, outlines: Array) -> Array:
    mask = draw_arrays(outlines, window)
    if block["missing"]:
        bits = np.frombuffer(zlib.decompress(block["missing"]), np.uint8)
        mask[np.unpackbits(bits, count=mask.size).reshape(mask.shape) > 0] = IGNORED
    return mask


def _probabilities(window: Window, block: Row, outlines: Array) -> Array:
    return np.frombuffer(zlib.decompress(block["levels"]), np.uint8).reshape(window.height, window.width)
