"""The demo and the tests draw a synthetic town, with things in it that look much like panels."""

from dataclasses import dataclass, field
from typing import NamedTuple

import cv2
import numpy as np
import rasterio
import shapely
from rasterio.transform import Affine

from pscnn_ray import files
from pscnn_ray.arrays import Array
from pscnn_ray.errors import InputError
from pscnn_ray.imagery.gdal import opened
from pscnn_ray.imagery.source import SYNTHETIC_TAG

GSD = 0.3
CRS = "EPSG:25832"
LOT = 64
ROAD = 16
TILE = 64
_ROOFS = ((168, 92, 70), (150, 146, 140), (196, 188, 172), (124, 84, 66), (66, 64, 64), (84, 80, 76))
Colour = tuple[float, ...]
EAST, NORTH = 500_000, 5_400_000
SIZE = 1728


class Plan(NamedTuple):
    """What stands in the district that is mapped, in the coordinates of `CRS`.

    Each list has every lot.
    """

    ground: shapely.Polygon
    houses: list[shapely.Polygon]
    arrays: list[shapely.Polygon | None]
    # This says whether the lot's array is missing from the earlier flight.
    is_new: list[bool]


@dataclass
class Town:
    """A picture of the town, shaped (H, W, 3), with the mask of its panels."""

    pixels: Array
    panels: Array
    # At the earlier flight, the new arrays are not there yet.
    is_earlier: bool = False
    houses: list[Array] = field(default_factory=list)
    # These are the corners of each array in pixels, by the number of its house.
    arrays: dict[int, Array] = field(default_factory=dict)

    def _paint(self, corners: Array, colour: Colour, panel: bool = False) -> None:
        outline = [np.round(corners * 16).astype(np.int32)]
        cv2.fillPoly(self.pixels, outline, colour, shift=4)
        cv2.fillPoly(self.panels, outline, (int(panel),), shift=4)

    def build_lot(self, centre: Array, rng: np.random.Generator) -> None:
        """Draw a house, perhaps with a pool, an array and trees."""
        angle = rng.uniform(0, np.pi)
        axes = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])

        def box(left: float, top: float, right: float, bottom: float) -> Array:
            corners: Array = (
                centre + np.array([[left, top], [right, top], [right, bottom], [left, bottom]]) @ axes
            )
            return corners

        long, wide = rng.uniform(16, 21), rng.uniform(12, 15)
        roof = np.array(_ROOFS[rng.integers(len(_ROOFS))]) * rng.uniform(0.9, 1.1)
        if rng.random() < 0.3:
            self._paint(box(-9, wide + 2, 9, wide + 13), (214, 208, 196))
            self._paint(box(-7, wide + 4, 7, wide + 11), (56, rng.uniform(140, 190), 214))
        self._paint(box(-long, -wide, long, wide) + 3, (42, 56, 44))  # The shadow.
        self._paint(box(-long, -wide, long, 0), tuple(roof * 0.82))
        self._paint(box(-long, 0, long, wide), tuple(roof))
        lot = len(self.houses)
        self.houses.append(box(-long, -wide, long, wide))
        if rng.random() < 0.3:
            width, depth = rng.uniform(12, 2 * long - 6), rng.uniform(7, wide - 3)
            left = rng.uniform(2 - long, long - 2 - width)
            blue = np.array([38, 52, 98]) * rng.uniform(0.8, 1.3)
            if not (self.is_earlier and _is_new(lot)):
                self.arrays[lot] = box(left, 1.5, left + width, 1.5 + depth)
                self._paint(self.arrays[lot], tuple(blue), panel=True)
                for x in np.arange(left + 4, left + width - 1, 4):
                    self._paint(box(x, 1.5, x, 1.5 + depth), tuple(blue + 26), panel=True)
        for corner in rng.choice([-27, 27], (rng.integers(3), 2)):
            self._plant(centre + corner, rng)

    def _plant(self, at: Array, rng: np.random.Generator) -> None:
        radius = int(rng.integers(4, 8))
        for shift, colour in ((3, (42, 56, 44)), (0, (52, rng.uniform(84, 110), 50))):
            centre = (at + shift).astype(int).tolist()
            cv2.circle(self.pixels, centre, radius, colour, -1)
            cv2.circle(self.panels, centre, radius, (0,), -1)


def _is_new(lot: int) -> bool:
    return lot % 3 == 0


def draw_town(size: int, seed: int, is_earlier: bool = False) -> Town:
    """Draw a district of `size` pixels on a side."""
    rng = np.random.default_rng(seed)
    patches = cv2.resize(rng.normal(0, 9, (size // 24 + 2,) * 2), (size, size))[..., None]
    town = Town(
        (patches * (1.4, 0.8, 0.8) + (112, 132, 84)).astype(np.uint8),
        np.zeros((size, size), np.uint8),
        is_earlier,
    )
    block = 2 * LOT + ROAD
    on_road = np.arange(size) % block < ROAD - 2
    town.pixels[on_road] = town.pixels[:, on_road] = (104, 104, 108)
    centres = [start + ROAD + LOT * share for start in range(0, size, block) for share in (0.5, 1.5)]
    for x in centres:
        for y in centres:
            town.build_lot(np.array([x, y]) + rng.uniform(-3, 3, 2), rng)
    grain = rng.normal(0, 3, (size, size, 1))
    town.pixels = (cv2.GaussianBlur(town.pixels, (3, 3), 0.5) + grain).clip(0, 255).astype(np.uint8)
    return town


def _write(path: str, image: Array, east: float, north: float) -> None:
    bands = np.atleast_3d(image).transpose(2, 0, 1)
    count, height, width = bands.shape
    if files.exists(path):  # From a demo that was stopped, unless it is the user's own.
        with opened(path) as dataset:
            if SYNTHETIC_TAG not in dataset.tags():
                raise InputError(f"{path}: is in the way (move it, or choose another --out)")
    transform = Affine(GSD, 0, east, 0, -GSD, north)
    with (
        files.writing(path) as draft,
        rasterio.open(
            draft, "w", "GTiff", width, height, count, CRS, transform, "uint8", compress="deflate"
        ) as file,
    ):
        file.write(bands)
        file.update_tags(**{SYNTHETIC_TAG: "yes"})


def write_town(folder: str, size: int = SIZE, labels: int = 400) -> None:
    """Write three districts: one in `labels.csv`, one unlabelled, and one with its truth."""
    east, north = EAST, NORTH
    district = draw_town(size, seed=1)
    rng = np.random.default_rng(0)
    rows = ["image,label"]
    while len(rows) <= labels:
        row, column = rng.integers(size - TILE, size=2).tolist()
        window = slice(row, row + TILE), slice(column, column + TILE)
        share, label = district.panels[window].mean(), len(rows) % 2
        if share >= 0.01 if label else share == 0:
            name = f"labelled/{len(rows):04d}.tif"
            _write(f"{folder}/{name}", district.pixels[window], east + column * GSD, north - row * GSD)
            rows.append(f"{name},{label}")
    _write(f"{folder}/unlabelled/district.tif", draw_town(size, seed=2).pixels, east + size * GSD, north)
    district = draw_town(size * 2 // 3, seed=3)
    _write(f"{folder}/images/district.tif", district.pixels, east, north - size * GSD)
    _write(f"{folder}/truth/district.tif", district.panels, east, north - size * GSD)
    # Last: it says that the town is whole.
    files.write(f"{folder}/labels.csv", "\n".join(rows).encode())


def write_earlier_flight(folder: str, size: int = SIZE) -> Plan:
    """Write the mapped district into `earlier/` as it was years before, and return its later plan."""
    side, north = size * 2 // 3, NORTH - size * GSD
    if not files.exists(f"{folder}/earlier/district.tif"):
        pixels = 0.92 * draw_town(side, seed=3, is_earlier=True).pixels
        _write(f"{folder}/earlier/district.tif", pixels.astype(np.uint8), EAST, north)
    town = draw_town(side, seed=3)
    ground = shapely.box(EAST, north - side * GSD, EAST + side * GSD, north)

    def placed(corners: Array) -> shapely.Polygon:
        # Painting fills the pixels on an outline too.
        outline = shapely.Polygon((corners + 0.5) * (GSD, -GSD) + (EAST, north))
        return outline.buffer(GSD / 2, join_style="mitre")

    lots = range(len(town.houses))
    arrays = [placed(town.arrays[lot]) if lot in town.arrays else None for lot in lots]
    return Plan(ground, list(map(placed, town.houses)), arrays, list(map(_is_new, lots)))
