"""A service's imagery inside a boundary, copied once into GeoTIFFs under one VRT.

So a cluster of any size makes two connections, a key reaches no worker, and a review needs no server.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from xml.sax.saxutils import escape

import cv2
import numpy as np
import rasterio
import shapely
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import Boundary
from pscnn_ray.imagery.gdal import environment
from pscnn_ray.imagery.grid import Grid
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import area, partition, region_in
from pscnn_ray.services.client import Client
from pscnn_ray.services.tiling import Tiling
from pscnn_ray.store.versions import read_versioned, write_versioned

CONNECTIONS = 2
# Tiles are stored together in sheets of about this many pixels a side.
SHEET = 4096
MOST_PIXELS = 10**11
VRT, _FINISHED = "imagery.vrt", "finished.json"


def download(
    client: Client,
    tiling: Tiling,
    boundary: shapely.Geometry,
    folder: str,
    progress: Callable[[float], None],
) -> tuple[str, int]:
    """Copy the tiles near a boundary in degrees, and return the VRT's path and how many tiles failed.

    It resumes, and asks once more for the sheets in which a tile failed.
    """
    grid, first = tiling.around(boundary)
    sheets = _tiles_by_sheet(client.name, grid, tiling.size, boundary)

    def address_of(tile: Window) -> str:
        column, row = tile.col_off // tiling.size[0], tile.row_off // tiling.size[1]
        return tiling.address_of(first[0] + column, first[1] + row)

    vrt, stored = f"{folder}/{VRT}", set(files.listing(folder))
    paths = {sheet: f"{folder}/{_name_of(sheet)}" for sheet in sheets}
    receipts = {
        sheet: read_versioned(f"{path}.json")
        for sheet, path in paths.items()
        if {f"{path}.json", f"{path}.tif"} <= stored
    }
    # Sheets of another grid are from before the service changed what it offers.
    layout = files.digest([grid])
    receipts = {sheet: receipt for sheet, receipt in receipts.items() if receipt["grid"] == layout}
    todo = [sheet for sheet in sheets if sheet not in receipts or receipts[sheet]["failed"]]
    if todo and not any(receipt["has_imagery"] for receipt in receipts.values()):
        every = [tile for tiles in sheets.values() for tile in tiles]
        client.require_any(
            address_of(every[n]) for n in np.random.default_rng(0).permutation(len(every))
        )

    cause = "blank tiles"
    with ThreadPoolExecutor(CONNECTIONS) as threads:
        for done, sheet in enumerate(todo):
            progress(1 - (len(todo) - done) / len(sheets))
            pixels, failed = np.zeros((3, sheet.height, sheet.width), np.uint8), 0
            answers = threads.map(client.tile, map(address_of, sheets[sheet]))
            for tile, answer in zip(sheets[sheet], answers, strict=True):
                if answer.pixels is None:
                    failed, cause = failed + (not answer.is_missing), answer.cause
                else:
                    pixels[:, *region_in(tile, sheet)] = _colours(answer.pixels, tiling.size)
            _write_sheet(f"{paths[sheet]}.tif", grid, sheet, pixels)
            receipts[sheet] = {"grid": layout, "failed": failed, "has_imagery": bool(pixels.any())}
            write_versioned(f"{paths[sheet]}.json", receipts[sheet])
    if not any(receipt["has_imagery"] for receipt in receipts.values()):
        files.remove(files.listing(folder))  # The next attempt must ask again.
        raise client.fault(f"{cause} for all the ground of --within at this --gsd")
    description = _vrt(grid, list(sheets)).encode()
    if vrt not in stored or files.read(vrt) != description:
        files.write(vrt, description)
    failures = sum(receipt["failed"] for receipt in receipts.values())
    write_versioned(
        f"{folder}/{_FINISHED}",
        {"failed": failures, "files": [VRT, *(f"{_name_of(sheet)}.tif" for sheet in sheets)]},
    )
    return vrt, failures


def finished_copy(folder: str) -> tuple[str, int] | None:
    """Return what `download` returned, if it has run to its end here and all its files are left."""
    stored = set(files.listing(folder))
    if f"{folder}/{_FINISHED}" not in stored:
        return None
    record = read_versioned(f"{folder}/{_FINISHED}")
    is_whole = all(f"{folder}/{name}" in stored for name in record["files"])
    return (f"{folder}/{VRT}", record["failed"]) if is_whole else None


def _tiles_by_sheet(
    name: str, grid: Grid, size: tuple[int, int], boundary: shapely.Geometry
) -> dict[Window, list[Window]]:
    """Return the tiles that the boundary needs, under the sheet that each is stored in."""
    if area(grid.window) > MOST_PIXELS:
        raise InputError(
            f"{name}: --within spans over {MOST_PIXELS // 10**9} gigapixels (map it in parts)"
        )
    covered = []
    if area(grid.window):
        pixel_m = tuple(np.linalg.norm(grid.steps(), axis=1).tolist())
        covered = Boundary(boundary).windows(Source("", grid, pixel_m, (), 255, None), None)
    if not covered:
        raise InputError(f"{name}: has no imagery inside --within (check both)")
    across, down = (side * max(1, SHEET // side) for side in size)
    sheets: dict[Window, list[Window]] = {}
    for tile in partition(grid.width, grid.height, *size, covered):
        sheet = Window(tile.col_off // across * across, tile.row_off // down * down, across, down)
        sheets.setdefault(sheet.crop(grid.height, grid.width), []).append(tile)
    return sheets


def _name_of(sheet: Window) -> str:
    return f"{sheet.row_off}-{sheet.col_off}"


def _colours(pixels: Array, size: tuple[int, int]) -> Array:
    """Turn (H, W, 4) into (3, H, W), with 0 where it is clear, or all over if it is one grey.

    Real black becomes 0, 0, 1.
    """
    if pixels.shape[1::-1] != size:
        pixels = cv2.resize(pixels, size, interpolation=cv2.INTER_AREA)
    colours, is_clear = pixels[..., :3].transpose(2, 0, 1).copy(), pixels[..., 3] < 128
    colours[2][~colours.any(0)] = 1
    is_blank = int(colours.max()) - int(colours.min()) <= 3
    return np.asarray(colours * ~(is_clear | is_blank))


def _write_sheet(path: str, grid: Grid, sheet: Window, pixels: Array) -> None:
    transform = Affine(*grid.transform) @ Affine.translation(sheet.col_off, sheet.row_off)
    layout = {"tiled": True, "compress": "deflate", "predictor": 2, "zlevel": 1}
    with (
        files.writing(path) as draft,
        environment(),
        rasterio.open(
            draft, "w", "GTiff", sheet.width, sheet.height, 3, grid.crs, transform, "uint8", **layout
        ) as file,
    ):
        file.write(pixels)
        file.update_tags(NODATA_VALUES="0 0 0")


def _vrt(grid: Grid, sheets: Sequence[Window]) -> str:
    def rectangle(name: str, *sizes: int) -> str:
        return '<{} xOff="{}" yOff="{}" xSize="{}" ySize="{}"/>'.format(name, *sizes)

    def band(number: int) -> str:
        sources = "".join(
            f'<SimpleSource><SourceFilename relativeToVRT="1">{_name_of(w)}.tif</SourceFilename>'
            f"<SourceBand>{number}</SourceBand>{rectangle('SrcRect', 0, 0, w.width, w.height)}"
            f"{rectangle('DstRect', *w.flatten())}</SimpleSource>"
            for w in sheets
        )
        content = f"<NoDataValue>0</NoDataValue>{sources}"
        return f'<VRTRasterBand dataType="Byte" band="{number}">{content}</VRTRasterBand>'

    transform = ",".join(map(repr, Affine(*grid.transform).to_gdal()))
    place = f"<SRS>{escape(str(grid.crs))}</SRS><GeoTransform>{transform}</GeoTransform>"
    bands = "".join(map(band, (1, 2, 3)))
    return (
        f'<VRTDataset rasterXSize="{grid.width}" rasterYSize="{grid.height}">{place}{bands}</VRTDataset>'
    )
