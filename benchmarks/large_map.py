"""A vast map: python benchmarks/large_map.py [review] [totals]

Its candidates are made up, on a sparse raster.
`review` opens 200,000 of them, and `totals` joins up to a million.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import rasterio
import shapely
from measure import CRS, GRID, pscnn, show
from rasterio.windows import Window

from pscnn_ray import open_review
from pscnn_ray.review import views
from pscnn_ray.store.layers import Layer
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.versions import read_versioned

APART, FEATURES, ROWS_A_PART = 40, 1152, 2000
"""Pixels between candidates, and the length of DINOv2's features."""


def boxes(count: int, side: int, offset: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """In pixels, and on the ground."""
    y, x = APART * np.array(divmod(np.arange(count), 1000)) + offset
    pixels = shapely.multipolygons(shapely.box(x, y, x + side, y + side)[:, None])
    return pixels, shapely.transform(pixels, lambda points: np.column_stack(GRID @ points.T))


def small_map(folder: Path) -> Parts:
    """A real map of the raster's one written block, whose tables the callers then replace."""
    layout = {"tiled": True, "sparse_ok": True}
    with rasterio.open(
        folder / "a.tif", "w", "GTiff", 40_960, 40_960, 3, CRS, GRID, "uint8", **layout
    ) as file:
        file.write(
            np.random.default_rng(0).integers(90, 110, (3, 256, 256), np.uint8),
            window=Window(0, 0, 256, 256),
        )
    pscnn("map", folder / "a.tif", "--out", folder / "map")
    return Parts(str(folder / "map"))


def time_review(folder: str) -> None:
    started = time.perf_counter()
    review = open_review(folder)
    cards, seconds = views.screen(review, 24, "teach"), []
    views.status(review)
    opening = time.perf_counter() - started
    for purpose in ["teach"] * 5 + ["check"] * 5:
        started = time.perf_counter()
        review.answer({card["id"]: ("yes", "no")[n % 2] for n, card in enumerate(cards)})
        cards = views.screen(review, 24, purpose)
        views.status(review)
        seconds.append(time.perf_counter() - started)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    show(
        candidates=len(review.candidates),
        opening_s=opening,
        slowest_screen_s=max(seconds),
        peak_mb=peak_mb,
    )


def review(stored: Parts, source: str, count: int = 200_000) -> None:
    rng, (outlines, places) = np.random.default_rng(0), map(shapely.to_wkb, boxes(count, 16))
    features = rng.normal(size=(ROWS_A_PART + count // ROWS_A_PART, FEATURES)).astype(np.float16)
    for part, start in enumerate(range(0, count, ROWS_A_PART)):
        rows = [
            {"id": f"pv-{n}", "source": source, "geometry": places[n], "outline": outlines[n]}
            | {"area_m2": rng.lognormal(3), "confidence": rng.random(), "score": rng.random()}
            | {"features": features[part + n - start].tobytes()}
            for n in range(start, start + ROWS_A_PART)
        ]
        stored.write("candidates", part, rows)
    print(subprocess.check_output([sys.executable, __file__, "--time", stored.out], text=True), end="")


def totals(stored: Parts, folder: Path) -> None:
    seconds = []
    for count in (100_000, 1_000_000):
        ones = np.ones(count)
        arrays = pa.table(
            {"geometry": shapely.to_wkb(boxes(count, 16, 8)[1]), "area_m2": ones, "capacity_kwp": ones}
        )
        houses = pa.table({"geometry": shapely.to_wkb(boxes(count, 36)[1]), "number": np.arange(count)})
        for path, table in (
            (f"{stored.out}/installations.parquet", arrays),
            (f"{folder}/houses.parquet", houses),
        ):
            Layer("", table.schema, CRS).write(path, table.to_batches())
        seconds.append(pscnn("totals", stored.out, "--buildings", folder / "houses.parquet").seconds)
        show(
            installations=count,
            joined=read_versioned(f"{stored.out}/buildings.json")["with_panels"],
            seconds=seconds[-1],
        )
    show(ten_times_takes=seconds[1] / seconds[0], n_log_n_would=12.0)


def main(names: list[str], folder: Path) -> None:
    stored = small_map(folder)
    if "totals" in names:
        totals(stored, folder)
    if "review" in names:
        review(stored, str(folder / "a.tif"))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:  # In a process of its own, for its memory.
        time_review(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(sys.argv[1:] or ["review", "totals"], Path(scratch))
