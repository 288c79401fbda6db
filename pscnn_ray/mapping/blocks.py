"""Imagery is cut into blocks, which are grouped into parts. The same imagery gives the same parts."""

from collections.abc import Iterator

import shapely
from rasterio.windows import Window

from pscnn_ray.imagery.boundary import box_of
from pscnn_ray.imagery.survey import Survey
from pscnn_ray.imagery.tiles import BLOCK, Tile, in_parts
from pscnn_ray.imagery.windows import area, partition
from pscnn_ray.store.parts import Part

PART_PIXELS = 2 * BLOCK**2
# Opening a file takes about as long as mapping this many pixels.
FILE_COST_PIXELS = 2**14


def plan(survey: Survey, resolution_m: float) -> list[Part]:
    """Cut a survey into parts, for a model whose pixels are `resolution_m` wide."""

    def blocks() -> Iterator[tuple[Tile, int]]:
        for source in survey.sources:
            # Coarse imagery is enlarged, so less of it fits in the same memory.
            across, down = (
                min(BLOCK, _whole_tiles(2 * BLOCK * resolution_m / m)) for m in source.pixel_m
            )
            covered = shapely.STRtree(
                [*map(box_of, survey.covered(source) or ())] if survey.boundary else []
            )
            for window in partition(
                source.grid.width, source.grid.height, across, down, survey.covered(source)
            ):
                if survey.boundary:
                    window = _tightened(window, covered)
                yield Tile(source, window), area(window) + FILE_COST_PIXELS

    budget = PART_PIXELS + 2 * FILE_COST_PIXELS
    return [Part(number, part) for number, part in enumerate(in_parts(blocks(), budget))]


def _tightened(window: Window, covered: shapely.STRtree) -> Window:
    """Shrink a window to what the boundary covers of it."""
    own = box_of(window)
    common = shapely.intersection(own, covered.geometries[covered.query(own)])
    left, top, right, bottom = (
        shapely.total_bounds(common[shapely.area(common) > 0]).astype(int).tolist()
    )
    return Window(left, top, right - left, bottom - top)


def _whole_tiles(pixels: float) -> int:
    return 256 * max(1, round(pixels / 256))


def pixels_in(parts: list[Part]) -> int:
    return sum(area(block.window) for part in parts for block in part.blocks)
