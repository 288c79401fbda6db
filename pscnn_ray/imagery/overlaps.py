"""Files may show the same ground differently, as two years do. No total over both is right."""

from collections.abc import Sequence

import numpy as np
import shapely
from affine import Affine
from rasterio.warp import Resampling, reproject
from rasterio.windows import Window
from rasterio.windows import transform as transform_of

from pscnn_ray.arrays import Array, resize
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.grid import LON_LAT
from pscnn_ray.imagery.raster import read_window
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import grown

# An overlap is wide from this share of the smaller file on. The margins that neighbouring sheets share
# are narrower.
WIDE = 0.2
PAIRS_COMPARED = 48
PATCH_M = 48
# Cells of this size are compared. They hide compression and resampling, but not a shift that would widen
# outlines.
CELL_M = 0.9
# Two files differ if their colours lie this far apart, of 255, in this share of the cells.
OTHER_COLOUR, OTHER_SHARE = 32, 0.01


def differing_overlaps(sources: Sequence[Source]) -> list[tuple[Source, Source]]:
    """Return pairs of files that overlap widely and differ there. Only some are compared."""
    placed = [source for source in sources if source.grid.crs]
    if len(placed) < 2:
        return []
    footprints = np.array([source.grid.footprint() for source in placed])
    pairs = shapely.STRtree(footprints).query(footprints, "intersects")
    pairs = pairs[:, pairs[0] < pairs[1]]
    common = shapely.intersection(*footprints[pairs])
    shares = shapely.area(common) / shapely.area(footprints[pairs]).min(0)
    wide = np.flatnonzero(shares >= WIDE)
    # Each folder's files first, so that a few strays among many overlapping tiles are looked at.
    folders = [tuple(placed[i].path.rpartition("/")[0] for i in pairs[:, n]) for n in wide]
    firsts = list(dict(zip(folders, wide, strict=True)).values())
    compared = dict.fromkeys([*firsts, *np.random.default_rng(0).permutation(wide)])
    return [
        (placed[pairs[0, n]], placed[pairs[1, n]])
        for n in sorted(list(compared)[:PAIRS_COMPARED])
        if _differ(placed[pairs[0, n]], placed[pairs[1, n]], common[n], shares[n])
    ]


def _differ(one: Source, other: Source, common: shapely.Geometry, share: float) -> bool:
    west, south, east, north = common.bounds
    steps = np.array([1, 3, 5]) / 6
    points = [(x, y) for x in west + steps * (east - west) for y in south + steps * (north - south)]
    try:
        patches = [_differences(one, other, p) for p in points if shapely.intersects_xy(common, *p)]
    except InputError:  # Mapping will reject that file.
        return False
    # The frames of two flight strips can overlap widely where one holds only its collar.
    seen = [patch for patch in patches if patch.size]
    if not seen or share * len(seen) / len(patches) < WIDE:
        return False
    return bool(np.mean(np.concatenate(seen) > OTHER_COLOUR) > OTHER_SHARE)


def _differences(one: Source, other: Source, point: tuple[float, float]) -> Array:
    """Return how far their colours lie apart around a point, in each cell that both show."""

    def around(source: Source, metres: float) -> Window:
        grid = source.grid
        column, row = grid.to_pixels(np.array([point]), LON_LAT)[0].astype(int).tolist()
        return grown(
            Window(column, row, 1, 1), round(metres / 2 / min(source.pixel_m)), grid.width, grid.height
        )

    # The coarser is drawn onto the finer, so that none of its pixels is skipped.
    fine, coarse = sorted((one, other), key=lambda source: source.pixel_m)
    window, outer = around(fine, PATCH_M), around(coarse, 1.5 * PATCH_M)
    (pixels, missing), (theirs, their_missing) = read_window(fine, window), read_window(coarse, outer)
    warped, _ = reproject(
        np.dstack([theirs, ~their_missing]).astype(np.float32).transpose(2, 0, 1),
        np.zeros((4, *missing.shape), np.float32),
        src_transform=transform_of(outer, Affine(*coarse.grid.transform)),
        src_crs=coarse.grid.crs,
        dst_transform=transform_of(window, Affine(*fine.grid.transform)),
        dst_crs=fine.grid.crs,
        resampling=Resampling.bilinear,
    )
    drawn = warped.transpose(1, 2, 0)
    cell_m = max(CELL_M, 3 * max(coarse.pixel_m))
    height, width = np.ceil(np.multiply(missing.shape, fine.pixel_m[::-1]) / cell_m).astype(int)
    both = resize(drawn[..., 3] * ~missing, height, width) > 0.999
    return np.asarray(np.abs(resize(drawn[..., :3] - pixels, height, width)).max(2)[both])
