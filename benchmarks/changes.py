"""`pscnn changes` on a made-up earlier year: python benchmarks/changes.py DATA OUT [RUN]

For California and for China, a mosaic of `val` is the later year. The earlier is the same with a third
of the arrays painted out, moved by 1.5 m, darker, and compressed.
"""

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
SETS = {"california": 0.3, "china": 0.1}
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


def score(data: Path, gsd: float, out: Path, model: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    images, masks = read_split(data / "val")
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
    earlier = (0.85 * np.roll(earlier, [round(metres / gsd) for metres in SHIFT_M], (0, 1))).astype(
        np.uint8
    )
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
        set=data.name,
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
    for name, gsd in SETS.items():
        score(Path(sys.argv[1], name), gsd, Path(sys.argv[2], name), [*sys.argv[3:], "ready"][0])
