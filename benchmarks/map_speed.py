"""The speed and memory of `pscnn map`: python benchmarks/map_speed.py DATA [MEASURE...]

DATA holds california/, empty/ and valley/. Each measure is a ratio within this run.

speed    The whole command against a float32 U-Net ResNet-34's forward pass on the same pixels
steps    Where that command's time goes
memory   Peak memory at ten times the input
sizes    Twice the pixels, from 4 to 64 megapixels
farm     A drawn solar farm of 3 km² against one of 0.3
roofs    `--within` 100,000 buildings, in villages and as one endless town, against the whole ground
devices  `--device gpu` against `--device cpu` on a region. It runs only if it is named
"""

import itertools
import sys
import tempfile
import time
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import rasterio.shutil
import shapely
from measure import CRS, GRID, GSD, measure, pscnn, read_json, read_split, show, write_mosaic
from rasterio.transform import from_origin

SCENES = {
    "empty/scenes/austin.tif": GSD,
    "empty/scenes/kitsap.tif": GSD,
    "empty/scenes/chicago.tif": GSD,
    "valley/valley.tif": 0.206,
}
SCENES_MEGAPIXELS, DENSE_MEGAPIXELS = 400, 512
APART_M = 5000
PEER_SIDE, PEER_SECONDS = 512, 8
BUILDINGS = 100_000
# A village has this many houses, and its size is their standard deviation from its middle.
VILLAGE_HOUSES, VILLAGE_M = 200, 120
BUILDINGS_A_KM2 = 150
# A region is this many copies of the scenes, so that starting Ray is the smaller part of its time.
REGION_COPIES = 40


def write_raster(path: Path, bands: np.ndarray, place: rasterio.Affine = GRID) -> None:
    size = bands.shape[:0:-1]
    with rasterio.open(path, "w", "GTiff", *size, 3, CRS, place, "uint8", tiled=True) as file:
        file.write(bands)


def write_scenes(data: Path, folder: Path) -> int:
    """The whole scenes, again and again, each in a place of its own. Returns their pixels."""
    folder.mkdir()
    pixels = 0
    for number, (name, gsd) in enumerate(itertools.cycle(SCENES.items())):
        if pixels >= SCENES_MEGAPIXELS * 1e6 and number % len(SCENES) == 0:
            break
        with rasterio.open(data / name) as file:
            bands = file.read()
        place = from_origin(450_000 + APART_M * number, 4_200_000, gsd, gsd)
        write_raster(folder / f"{number}.tif", bands, place)
        pixels += bands[0].size
    return pixels


def peer_pixels_a_second() -> float:
    import segmentation_models_pytorch
    import torch

    unet = segmentation_models_pytorch.Unet("resnet34", encoder_weights=None).eval()
    tile, passes = torch.rand(1, 3, PEER_SIDE, PEER_SIDE), 0
    with torch.inference_mode():
        unet(tile)
        started = time.perf_counter()
        while time.perf_counter() - started < PEER_SECONDS:
            unet(tile)
            passes += 1
    return passes * PEER_SIDE**2 / (time.perf_counter() - started)


class Bench:
    def __init__(self, data: Path, scratch: Path) -> None:
        self.data, self.scratch, self.runs = data, scratch, itertools.count()
        self.suburbs, _ = read_split(data / "california/val")
        self.pixels = {
            "scenes": write_scenes(data, scratch / "scenes"),
            "dense.tif": write_mosaic(scratch / "dense.tif", self.suburbs, DENSE_MEGAPIXELS),
        }
        write_mosaic(scratch / "tenth.tif", self.suburbs, DENSE_MEGAPIXELS / 10)
        self.mapped = cache(self.mapped_anew)  # Several measures share a run.

    def mapped_anew(self, name: str, *flags: object) -> tuple[float, float, dict]:
        out = self.scratch / f"map-{next(self.runs)}"
        is_watched = name in ("tenth.tif", "dense.tif")
        cost = pscnn("map", self.scratch / name, *flags, "--out", out, memory=is_watched)
        return *cost, read_json(out / "summary.json")

    def speed(self) -> None:
        for name, pixels in self.pixels.items():
            peer_s = pixels / peer_pixels_a_second()
            seconds, _, summary = self.mapped(name)
            show(
                imagery=name,
                megapixels=pixels / 1e6,
                seconds=seconds,
                times_the_peer=peer_s / seconds,
                km2_an_hour=summary["imagery_km2"] * 3600 / seconds,
                installations_per_km2=summary["installations"] / summary["imagery_km2"],
            )

    def steps(self) -> None:
        for name in ("scenes", "tenth.tif"):
            out = self.scratch / f"steps-{name}"
            measure(Path(__file__).with_name("map_steps.py"), self.scratch / name, out)
            found = read_json(out / "steps.json")
            seconds = Counter(found["seconds"])
            shares = {step: own / seconds.total() for step, own in seconds.most_common()}
            show(imagery=name, ground_seen_by_the_unet=found["ground_seen"], **shares)

    def memory(self) -> None:
        small, large = (self.mapped(name)[1] for name in ("tenth.tif", "dense.tif"))
        show(peak_mb=small, at_ten_times_mb=large, ratio=large / small)

    def sizes(self) -> None:
        seconds = []
        for megapixels in (4, 8, 16, 32, 64):
            write_mosaic(self.scratch / "size.tif", self.suburbs, megapixels)
            seconds.append(self.mapped_anew("size.tif")[0])
        worst = max(later / earlier for earlier, later in itertools.pairwise(seconds))
        show(seconds=np.round(seconds, 1).tolist(), worst_ratio=worst)

    def farm(self) -> None:
        """Tables of 10 by 4 modules, with an inverter's gap in each, touch to make one polygon."""
        table = np.full((14, 34, 3), (38, 48, 82), np.uint8)
        table[:, ::3] = table[::7] = (104, 112, 136)
        table[4:10, 12:22] = (170, 160, 130)
        seconds = []
        for km2 in (0.3, 3):
            side = round(km2**0.5 * 1000 / GSD)
            pixels = np.tile(table, (side // 14 + 1, side // 34 + 1, 1))[:side, :side]
            write_raster(self.scratch / "farm.tif", pixels.transpose(2, 0, 1))
            own, _, summary = self.mapped_anew("farm.tif")
            seconds.append(own)
            show(
                farm_km2=km2,
                seconds=own,
                installations=summary["installations"],
                km2=summary["area_m2"] / 1e6,
            )
        show(ratio=seconds[1] / seconds[0])

    def roofs(self) -> None:
        """Houses of 10 by 12 m lie at random, on the scenes and the ground between them."""
        rng, scenes = np.random.default_rng(0), len(list((self.scratch / "scenes").iterdir()))
        town = rng.uniform(0, 2500, (BUILDINGS, 2))
        town[:, 0] += APART_M * rng.integers(scenes, size=BUILDINGS)
        country_m = APART_M * scenes, BUILDINGS / BUILDINGS_A_KM2 * 1e6 / (APART_M * scenes)
        middles = rng.uniform(0, country_m, (BUILDINGS // VILLAGE_HOUSES, 2))
        villages = rng.normal(middles.repeat(VILLAGE_HOUSES, 0), VILLAGE_M)
        whole_s, _, whole = self.mapped("scenes")
        for layout, places in (("villages", villages), ("town", town)):
            x, y = 450_000 + places[:, 0], 4_200_000 - places[:, 1]
            houses, path = shapely.box(x, y, x + 10, y + 12), self.scratch / f"{layout}.gpkg"
            pyogrio.raw.write(path, shapely.to_wkb(houses), [], [], geometry_type="Polygon", crs=CRS)
            roofs_s, _, roofs = self.mapped("scenes", "--within", path)
            show(
                layout=layout,
                seconds=roofs_s,
                of_the_whole_time=roofs_s / whole_s,
                of_the_whole_ground=roofs["imagery_km2"] / whole["imagery_km2"],
            )

    def devices(self) -> None:
        """Each copy of a scene is a VRT in a place of its own, as the pixels would take 50 GB."""
        (self.scratch / "region").mkdir()
        for number, scene in itertools.product(
            range(REGION_COPIES), (self.scratch / "scenes").iterdir()
        ):
            copy = self.scratch / f"region/{number}-{scene.stem}.vrt"
            rasterio.shutil.copy(scene, copy, driver="VRT")
            with rasterio.open(copy, "r+") as file:
                file.transform = rasterio.Affine.translation(0, APART_M * number) * file.transform
        seconds = {}
        for device in ("gpu", "cpu"):
            seconds[device], _, summary = self.mapped_anew("region", "--device", device)
            show(
                device=device,
                seconds=seconds[device],
                **{key: summary[key] for key in ("imagery_km2", "installations", "area_m2")},
            )
        show(times_the_cpus=seconds["cpu"] / seconds["gpu"])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(sys.argv[1]), Path(folder))
        for name in sys.argv[2:] or ["speed", "steps", "memory", "sizes", "farm", "roofs"]:
            getattr(bench, name)()
