"""The same ground in other grids and other files: python benchmarks/consistency.py DATA [MODEL]"""

import sys
import tempfile
from pathlib import Path

import rasterio
import rasterio.shutil
from measure import CRS, read_split, show, write_mosaic
from rasterio.enums import Resampling
from rasterio.vrt import WarpedVRT
from rasterio.warp import calculate_default_transform

from pscnn_ray import map_images
from pscnn_ray.imagery.windows import partition

GRIDS = {
    "degrees": ("EPSG:4326", None),
    "web-mercator": ("EPSG:3857", None),
    "us-feet": ("EPSG:2227", 1.0),
    "15-cm": (CRS, 0.15),
    "10-cm": (CRS, 0.1),
}
FILE_SIDES = (1000, 500)


def main(data: Path, scratch: Path, model: str = "ready") -> None:
    write_mosaic(scratch / "mosaic.tif", read_split(data / "california/val")[0], 8)
    with rasterio.open(scratch / "mosaic.tif") as file:
        for name, (crs, resolution) in GRIDS.items():
            transform, width, height = calculate_default_transform(
                file.crs, crs, file.width, file.height, *file.bounds, resolution=resolution
            )
            grid = {"crs": crs, "transform": transform, "width": width, "height": height}
            with WarpedVRT(file, **grid, resampling=Resampling.cubic, add_alpha=True) as warped:
                rasterio.shutil.copy(warped, scratch / f"{name}.tif", tiled=True)
        for side in FILE_SIDES:
            (scratch / f"files-of-{side}").mkdir()
            for n, piece in enumerate(partition(file.width, file.height, side, side)):
                grid = {
                    "width": piece.width,
                    "height": piece.height,
                    "transform": file.window_transform(piece),
                }
                with rasterio.open(
                    scratch / f"files-of-{side}/{n}.tif", "w", **file.profile | grid
                ) as part:
                    part.write(file.read(window=piece))

    first = None
    for name in (
        "mosaic.tif",
        *(f"{grid}.tif" for grid in GRIDS),
        *(f"files-of-{side}" for side in FILE_SIDES),
    ):
        summary = map_images(scratch / name, model=model, out=scratch / f"map-{name}")
        first = first or summary
        changes = {
            f"{key}_change": summary[key] / first[key] - 1 for key in ("installations", "area_m2")
        }
        show(imagery=name, installations=summary["installations"], area_m2=summary["area_m2"], **changes)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder), *sys.argv[2:])
