"""`pscnn changes` on a made-up earlier year: python benchmarks/changes.py DATA OUT [RUN]

For each set, a mosaic of real images is the later year. The earlier is the same with a third of the
arrays painted out, moved by 1.5 m, and compressed. Its light is either just darker, or another day's.
"""

import itertools
import sys
from pathlib import Path

import cv2
import numpy as np
import pyarrow.parquet as pq
import rasterio
import shapely
from measure import CRS, GRID, GSD, read_split, show
from rasterio.features import shapes
from rasterio.transform import Affine

from pscnn_ray import changes, map_images

# Each set with its metres a pixel.
SETS = {"california/val": 0.3, "california/test": 0.3, "china/val": 0.1}
SHIFT_M = 0.9, 1.2
# An array is painted out this far beyond its outline.
RIM_M = 0.6


def save(path: Path, pixels: np.ndarray, grid: Affine) -> Path:
    if not path.exists():
        with rasterio.open(
            path, "w", "GTiff", *pixels.shape[1::-1], 3, CRS, grid, "uint8", tiled=True
        ) as file:
            file.write(pixels.transpose(2, 0, 1))
    return path


def outlines(path: Path) -> np.ndarray:
    return shapely.from_wkb(pq.read_table(path)["geometry"])


def touch(some: np.ndarray, others: np.ndarray, within_m: float = 0) -> np.ndarray:
    return np.isin(np.arange(len(some)), shapely.STRtree(others).query(some, "dwithin", within_m)[0])


def on_another_day(pixels: np.ndarray, arrays: np.ndarray, gsd: float) -> np.ndarray:
    """Give each array another glare, and the ground other shadows, colours, warps, blur and noise."""
    rng, (height, width) = np.random.default_rng(0), arrays.shape

    def waves(length_m: float) -> np.ndarray:
        coarse = rng.normal(size=np.ceil(np.array([height, width]) * gsd / length_m).astype(int))
        return cv2.resize(coarse.astype(np.float32), (width, height), interpolation=cv2.INTER_CUBIC)

    def blurred(image: np.ndarray, metres: float) -> np.ndarray:
        return cv2.GaussianBlur(image.astype(np.float32), (0, 0), metres / gsd)

    count, numbered = cv2.connectedComponents(arrays.view(np.uint8))
    glare = blurred(np.r_[0, rng.uniform(-20, 50, count - 1)][numbered], 0.2)
    light = (1 + 0.08 * waves(6)) * (1 - 0.4 * blurred(waves(5) > 1.2, 0.3))
    rows, columns = np.mgrid[:height, :width].astype(np.float32)
    warped = cv2.remap(
        (pixels + glare[..., None]) * light[..., None],
        columns + 0.4 / gsd * waves(15),
        rows + 0.4 / gsd * waves(15),
        cv2.INTER_LINEAR,
        borderMode=cv2.BORDER_REFLECT,
    )
    return 255 * (blurred(warped, 0.2).clip(0) / 255) ** 0.8 * (1.03, 1, 0.92) + rng.normal(
        0, 3, pixels.shape
    )


def score(data: Path, gsd: float, light: str, out: Path, model: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    images, masks = read_split(data)
    grid, rim = GRID @ Affine.scale(gsd / GSD), 2 * round(RIM_M / gsd) + 1
    side = int(len(images) ** 0.5)
    later, truth = (
        np.vstack([np.hstack(a[n * side :][:side]) for n in range(side)]) for a in (images, masks)
    )
    count, numbered = cv2.connectedComponents(truth.view(np.uint8))
    built = np.isin(
        numbered, np.random.default_rng(0).permutation(np.arange(1, count))[: count // 3]
    ).view(np.uint8)
    earlier = cv2.inpaint(later, cv2.dilate(built, np.ones((rim, rim), np.uint8)), 3, cv2.INPAINT_TELEA)
    earlier = 0.85 * earlier if light == "darker" else on_another_day(earlier, truth & (built == 0), gsd)
    earlier = np.roll(earlier, [round(metres / gsd) for metres in SHIFT_M], (0, 1))
    earlier = earlier.clip(0, 255).astype(np.uint8)
    earlier = cv2.imdecode(
        cv2.imencode(".jpg", earlier[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 75])[1], cv2.IMREAD_COLOR_RGB
    )
    for name, pixels in (("earlier", earlier), ("later", later)):
        map_images(save(out / f"{name}.tif", pixels, grid), model=model, out=out / name)
    summary = changes(out / "earlier", out / "later", out=out / "changes")

    new = np.array([shapely.geometry.shape(s) for s, _ in shapes(built, built > 0, 8, grid)])
    rows, kinds = (
        outlines(out / "changes/changes.parquet"),
        pq.read_table(out / "changes/changes.parquet")["change"].to_numpy(),
    )
    added, real = np.isin(kinds, ("new", "grown")), touch(rows, new)
    before, after = (outlines(out / f"{name}/installations.parquet") for name in ("earlier", "later"))
    appeared, vanished = after[~touch(after, before)], before[~touch(before, after)]
    show(
        set=f"{data.parent.name}/{data.name}",
        light=light,
        shift_m=summary["shift_m"],
        rows=len(rows),
        **{kind: sums["count"] for kind, sums in summary["changes"].items()},
    )
    invented = np.sum(added & ~real) + np.sum(kinds == "removed")
    show(
        new_arrays=len(new),
        mapped_at_all=touch(new, after).mean(),
        found=touch(new, rows[added]).mean(),
        invented_share_of_rows=invented / len(rows),
        invented_share_of_changes=invented / (added.sum() + np.sum(kinds == "removed")),
        subtraction_invents_of_rows=(np.sum(~touch(appeared, new)) + len(vanished))
        / (len(after) + len(vanished)),
        subtraction_invents_of_changes=(np.sum(~touch(appeared, new)) + len(vanished))
        / (len(appeared) + len(vanished)),
    )


if __name__ == "__main__":
    data, out, model = Path(sys.argv[1]), Path(sys.argv[2]), [*sys.argv[3:], "ready"][0]
    for (name, gsd), light in itertools.product(SETS.items(), ("darker", "another-day")):
        score(data / name, gsd, light, out / name / light, model)
