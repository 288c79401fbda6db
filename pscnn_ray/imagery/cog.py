"""Writing a cloud-optimised GeoTIFF on a source's grid, a window at a time."""

import os
from collections.abc import Iterable

import rasterio
import rasterio.shutil
from rasterio.transform import Affine

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.imagery.gdal import SETTINGS
from pscnn_ray.imagery.grid import IDENTITY, Grid
from pscnn_ray.imagery.windows import Window


def write_cog(
    path: str, grid: Grid, windows: Iterable[tuple[Window, Array]], nodata: int | None
) -> None:
    transform = None if grid.transform == IDENTITY else Affine(*grid.transform)
    with files.writing(path) as draft, rasterio.Env(**SETTINGS):
        # GDAL makes this format only by copying a finished raster.
        plain = os.path.join(os.path.dirname(draft), ".plain.tif")
        layout = {"tiled": True, "compress": "zstd", "zstd_level": 1, "bigtiff": "if_safer"}
        with rasterio.open(
            plain,
            "w",
            "GTiff",
            grid.width,
            grid.height,
            1,
            grid.crs,
            transform,
            "uint8",
            nodata,
            **layout,
        ) as dataset:
            for window, values in windows:
                dataset.write(values, 1, window=rasterio.windows.Window(*window))
        rasterio.shutil.copy(
            plain,
            draft,
            driver="COG",
            compress="deflate",
            level=3,
            resampling="nearest",
            bigtiff="if_safer",
        )
