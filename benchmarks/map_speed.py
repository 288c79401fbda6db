"""The speed of `pscnn map`: python benchmarks/map_speed.py DATA RUN [EARLIER_CHECKOUT EARLIER_RUN]

DATA holds california/, empty/ and valley/. The earlier code maps the same with its own model.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from measure import CRS, GSD, measure, read_json, read_split, show, write_mosaic
from rasterio.transform import from_origin

SCENES_MEGAPIXELS, DENSE_MEGAPIXELS = 400, 100
APART_M = 5000


def write_scenes(data: Path, folder: Path) -> int:
    """The whole scenes, again and again, each in a place of its own. Returns their pixels."""
    scenes = [
        (data / "empty/scenes/austin.tif", GSD),
        (data / "empty/scenes/kitsap.tif", GSD),
        (data / "valley/valley.tif", 0.206),
    ]
    folder.mkdir()
    pixels = number = 0
    while pixels < SCENES_MEGAPIXELS * 1e6:
        for path, gsd in scenes:
            with rasterio.open(path) as file:
                bands: np.ndarray = file.read()
            place = from_origin(450_000 + APART_M * number, 4_200_000, gsd, gsd)
            size = bands.shape[:0:-1]
            with rasterio.open(
                folder / f"{number}.tif", "w", "GTiff", *size, 3, CRS, place, "uint8", tiled=True
            ) as file:
                file.write(bands)
            pixels, number = pixels + bands[0].size, number + 1
    return pixels


def main(scratch: Path, data: Path, run: Path, *earlier: Path) -> None:
    versions = ({"earlier": earlier} if earlier else {}) | {"now": (Path(__file__).parents[1], run)}
    images, _ = read_split(data / "california/val")
    cases = {
        "scenes": write_scenes(data, scratch / "scenes"),
        "dense.tif": write_mosaic(scratch / "dense.tif", images, DENSE_MEGAPIXELS),
    }
    for name, pixels in cases.items():
        seconds = {}
        for version, (code, model) in versions.items():
            os.environ["PYTHONPATH"], out = str(code.resolve()), scratch / f"{version}-{name}"
            seconds[version] = measure(
                "-P", "-m", "pscnn_ray", "map", scratch / name, "--model", model, "--out", out
            ).seconds
        summary = read_json(out / "summary.json")
        show(
            imagery=name,
            megapixels=pixels / 1e6,
            seconds=seconds["now"],
            times_the_earlier=seconds["earlier"] / seconds["now"] if earlier else None,
            km2_an_hour=summary["imagery_km2"] * 3600 / seconds["now"],
            installations_per_km2=summary["installations"] / summary["imagery_km2"],
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), *map(Path, sys.argv[1:]))
