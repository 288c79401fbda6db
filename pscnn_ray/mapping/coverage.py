"""This file finds the surveyed ground. What several files cover counts once, and blank ground never."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import rasterio.features
import shapely
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray.arrays import Array
from pscnn_ray.imagery.grid import LON_LAT, Grid
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.runtime.prefetch import read_ahead
from pscnn_ray.store.parts import Part, Parts
from pscnn_ray.store.rows import BlockRow
from pscnn_ray.store.tables import window_of

# A footprint has this many cells along a block's side. It only shares out overlaps, as a block's own
# area comes from its pixels.
FOOTPRINT_CELLS = 256


def footprint(missing: Array, window: Window) -> shapely.Geometry:
    """Outline where a block has data, in its source's pixels. `missing` is shaped (H, W)."""
    step = -(-max(missing.shape) // FOOTPRINT_CELLS)
    seen = np.ascontiguousarray(~missing[::step, ::step])
    to_source = Affine(
        window.width / seen.shape[1], 0, window.col_off, 0, window.height / seen.shape[0], window.row_off
    )
    shapes = rasterio.features.shapes(seen.view(np.uint8), seen, transform=to_source)
    return shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in shapes]).simplify(
        step / 2
    )


def facts_of(survey: Survey, stored: Parts, parts: Sequence[Part]) -> dict[str, Any]:
    """Sum up what the blocks say of the imagery as a whole."""

    def blocks_of(part: Part) -> list[BlockRow]:
        return list(
            stored.read(
                "blocks", part.number, "source", "window", "error", "precision", "ground_m2", "footprint"
            )
        )

    blocks = [row for rows in read_ahead(blocks_of, parts, 8) for row in rows]
    # A file with one unreadable block is left out whole: its gap would read as "no panels".
    failed = {row["source"]: row for row in reversed(blocks) if row["error"]}
    sources = {source.path: source for source in survey.sources if source.path not in failed}
    seen = [row for row in blocks if row["source"] in sources and row["ground_m2"]]
    systems = {source.grid.crs for source in sources.values() if source.grid.crs}
    return {
        "imagery_km2": _ground_m2(seen, sources) / 1e6,
        "crs": LON_LAT if len(systems) > 1 else next(iter(systems), None),
        "precision": ", ".join(sorted({row["precision"] for row in blocks if not row["error"]})),
        "rejected": {path: failed[path]["error"] for path in sorted(failed)},
        "failed": [{"source": path, "window": row["window"]} for path, row in failed.items()],
        "blank": sorted(sources.keys() - {row["source"] for row in seen}),
    }


def outline_of(block: BlockRow, grid: Grid) -> shapely.Geometry:
    """Outline where a block has data, in degrees."""
    if block["footprint"] is None:
        return grid.footprint(window_of(block))
    return shapely.make_valid(grid.place(shapely.from_wkb(block["footprint"])))


def _ground_m2(blocks: Sequence[BlockRow], sources: dict[str, Source]) -> float:
    """Add up the blocks' ground, less what an earlier block of another file covers too."""
    total = sum(block["ground_m2"] for block in blocks)
    placed = [block for block in blocks if sources[block["source"]].grid.crs]
    if len({block["source"] for block in placed}) > 1:
        outlines = [outline_of(block, sources[block["source"]].grid) for block in placed]
        tree = shapely.STRtree(outlines)
        for n, (block, own) in enumerate(zip(placed, outlines, strict=True)):
            earlier = [
                outlines[i] for i in tree.query(own) if i < n and placed[i]["source"] != block["source"]
            ]
            if earlier and own.area:
                covered_before = own.intersection(shapely.union_all(earlier))
                total -= block["ground_m2"] * covered_before.area / own.area
    return float(total)
