"""A service's imagery inside a boundary, copied once into GeoTIFFs under one VRT.

So a cluster of any size makes two connections, a key reaches no worker, and a review needs no server.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from xml.sax.saxutils import escape

import numpy as np
import rasterio
import shapely
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.boundary import windows_within
from pscnn_ray.imagery.gdal import Dataset, environment
from pscnn_ray.imagery.georeference import own_grid
from pscnn_ray.imagery.grid import Grid
from pscnn_ray.imagery.services import Service, patiently
from pscnn_ray.imagery.source import Source
from pscnn_ray.imagery.windows import area, partition, within

CONNECTIONS = 2
TILE = 256
"""The least that a service sends at once, though the WMTS driver speaks of smaller blocks."""
SHEET = 4096
FAILURES_IN_A_ROW = 8
MOST_PIXELS = 10**11


def download(
    service: Service,
    boundary: shapely.Geometry,
    out: str,
    again: bool,
    progress: Callable[[float], None],
) -> tuple[str, int]:
    """The VRT, and how many tiles failed. It resumes, and with `again` it asks for those once more."""
    folder = f"{out}/downloads/{service.digest(boundary)}"
    with service.opened() as dataset:
        grid, block = own_grid(dataset), [max(size, TILE) for size in dataset.block_shapes[0][::-1]]
    near, (left, top) = _around(grid, boundary, block)
    if area(near.window) > MOST_PIXELS:
        raise InputError(
            f"{service.name}: --within spans over {MOST_PIXELS // 10**9} gigapixels (map it in parts)"
        )
    pixel_m = np.linalg.norm(near.steps(), axis=1).tolist() if area(near.window) else []
    if not pixel_m or not (
        covered := windows_within(boundary, Source("", near, tuple(pixel_m), (), 255, None), None)
    ):
        raise InputError(f"{service.name}: has no imagery inside --within (check both)")
    across, down = (size * max(1, SHEET // size) for size in block)
    sheets = {
        f"{w.row_off}-{w.col_off}": w for w in partition(near.width, near.height, across, down, covered)
    }
    tiles: dict[str, list[Window]] = {name: [] for name in sheets}
    for tile in partition(near.width, near.height, block[0], block[1], covered):
        tiles[f"{tile.row_off // down * down}-{tile.col_off // across * across}"].append(tile)

    receipts = set(files.listing(folder))
    fetcher, failed = _Fetcher(service, (left, top)), 0
    with ThreadPoolExecutor(CONNECTIONS) as threads:
        for done, (name, sheet) in enumerate(sheets.items()):
            progress(done / len(sheets))
            receipt = f"{folder}/{name}.json"
            if (
                receipt not in receipts
                or f"{folder}/{name}.tif" not in receipts
                or (again and _failed_in(receipt))
            ):
                shares = [tiles[name][n::CONNECTIONS] for n in range(CONNECTIONS)]
                pixels = np.zeros((3, sheet.height, sheet.width), np.uint8)
                lost = sum(
                    threads.map(fetcher.fill, shares, [sheet] * CONNECTIONS, [pixels] * CONNECTIONS)
                )
                if lost and not pixels.any() and len(sheets) == 1:
                    raise service.fault(fetcher.cause)
                _write_sheet(f"{folder}/{name}.tif", near, sheet, pixels)
                files.write_json(receipt, {"format_version": 2, "failed": lost})
            failed += _failed_in(receipt)
    if (vrt := f"{folder}/imagery.vrt") not in receipts:
        files.write(vrt, _vrt(near, sheets).encode())
    return vrt, failed


def _failed_in(receipt: str) -> int:
    return int(files.read_json(receipt)["failed"])


def _around(
    grid: Grid, boundary: shapely.Geometry, block: Sequence[int]
) -> tuple[Grid, tuple[int, int]]:
    """The whole tiles near the boundary as a raster of their own, and where that starts."""
    bounds = np.nan_to_num(np.reshape(grid.in_pixels(boundary).bounds, (2, 2))) / block
    low, high = (
        np.clip(edge * block, 0, (grid.width, grid.height)).astype(int)
        for edge in (np.floor(bounds[0]) - 2, np.ceil(bounds[1]) + 2)
    )
    transform = Affine(*grid.transform) @ Affine.translation(*low.tolist())
    width, height = (high - low).tolist()
    return Grid(width, height, grid.crs, tuple(transform)[:6]), tuple(low.tolist())


class _Fetcher:
    def __init__(self, service: Service, corner: tuple[int, int]) -> None:
        self.service, self.corner, self.in_a_row, self.cause = service, corner, 0, ""

    def fill(self, tiles: Sequence[Window], sheet: Window, pixels: Array) -> int:
        """Returns how many tiles failed. They stay 0, which is no data."""
        failed = 0
        with ExitStack() as stack:
            datasets: list[Dataset] = []

            def read(tile: Window) -> Array:
                """A dataset that has failed is not used again, as GDAL may hold on to the blank."""
                dataset = datasets.pop() if datasets else stack.enter_context(self.service.opened())
                left, top = np.add(self.corner, tile.flatten()[:2]).tolist()
                values = dataset.read(window=Window(left, top, tile.width, tile.height))
                datasets.append(dataset)
                return np.asarray(values)

            for tile in tiles:
                if self.in_a_row >= FAILURES_IN_A_ROW:
                    raise self.service.fault(self.cause)
                if isinstance(values := patiently(partial(read, tile)), str):
                    failed, self.in_a_row, self.cause = failed + 1, self.in_a_row + 1, values
                else:
                    pixels[:, *within(tile, sheet)], self.in_a_row = _colours(values), 0
        return failed


def _colours(values: Array) -> Array:
    """0 where it is clear, and all over if it is white or black all over. Real black becomes 0, 0, 1."""
    if len(values) < 3:
        raise InputError("the service's imagery is not in colour (choose another layer)")
    colours, clear = values[:3], values[3] < 128 if len(values) > 3 else np.zeros(values.shape[1:], bool)
    colours[2][~colours.any(0)] = 1
    is_blank = int(colours.max()) - int(colours.min()) <= 3
    return np.asarray(colours * ~(clear | is_blank))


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


def _vrt(grid: Grid, sheets: dict[str, Window]) -> str:
    def rectangle(name: str, *sizes: int) -> str:
        return '<{} xOff="{}" yOff="{}" xSize="{}" ySize="{}"/>'.format(name, *sizes)

    def band(number: int) -> str:
        sources = "".join(
            f'<SimpleSource><SourceFilename relativeToVRT="1">{name}.tif</SourceFilename>'
            f"<SourceBand>{number}</SourceBand>{rectangle('SrcRect', 0, 0, w.width, w.height)}"
            f"{rectangle('DstRect', *w.flatten())}</SimpleSource>"
            for name, w in sheets.items()
        )
        content = f"<NoDataValue>0</NoDataValue>{sources}"
        return f'<VRTRasterBand dataType="Byte" band="{number}">{content}</VRTRasterBand>'

    transform = ",".join(map(repr, Affine(*grid.transform).to_gdal()))
    place = f"<SRS>{escape(str(grid.crs))}</SRS><GeoTransform>{transform}</GeoTransform>"
    bands = "".join(map(band, (1, 2, 3)))
    return (
        f'<VRTDataset rasterXSize="{grid.width}" rasterYSize="{grid.height}">{place}{bands}</VRTDataset>'
    )
