"""A mask is written as a cloud-optimised GeoTIFF on a source's grid, a window at a time."""

import os
from collections.abc import Iterable

import rasterio
import rasterio.shutil
from rasterio.transform import Affine
from rasterio.windows import Window

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import PassingError
from pscnn_ray.imagery.gdal import environment, is_gdals
from pscnn_ray.imagery.grid import IDENTITY, Grid


def write_cog(
    path: str,
    grid: Grid,
    windows: Iterable[tuple[Window, Array]],
    nodata: int | None,
    sparse: bool = False,
) -> None:
    """Write windows of uint8 values, each shaped (H, W), as one raster.

    A `sparse` one stays a tiled GeoTIFF, as GDAL would visit every empty tile to optimise it.
    """
    transform = None if grid.transform == IDENTITY else Affine(*grid.transform)
    profile = (grid.width, grid.height, 1, grid.crs, transform, "uint8", nodata)
    layout = (
        {"compress": "deflate", "sparse_ok": True, "blockxsize": 1024, "blockysize": 1024}
        if sparse
        else {"compress": "zstd", "zstd_level": 1}
    )
    with files.writing(path) as draft, environment():
        # GDAL makes this format only by copying a finished raster.
        plain = draft if sparse else os.path.join(os.path.dirname(draft), ".plain.tif")
        try:
            with rasterio.open(
                plain, "w", "GTiff", *profile, tiled=True, bigtiff="if_safer", **layout
            ) as file:
                for window, values in windows:
                    file.write(values, 1, window=window)
            if not sparse:
                options = {
                    "compress": "deflate",
                    "level": 3,
                    # A chip or a narrow strip would be mostly padding in tiles of the usual 512.
                    "blocksize": next(
                        (side for side in (128, 256) if min(grid.width, grid.height) <= side), 512
                    ),
                    "resampling": "nearest",
                    "bigtiff": "if_safer",
                }
                rasterio.shutil.copy(plain, draft, driver="COG", **options)
        except Exception as error:
            if not is_gdals(error):
                raise
            raise PassingError(
                f"{path}: can't be written: {error} (check the space on the disk)"
            ) from None
