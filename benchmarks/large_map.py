"""A vast map: python benchmarks/large_map.py [review] [totals]

Its candidates are made up, on a hundred bare rasters.
`review` opens and saves 200,000 of them, and `totals` joins up to a million.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import geopandas
import numpy as np
import rasterio
import shapely
from measure import CRS, GRID, pscnn, show

from pscnn_ray import open_review
from pscnn_ray.review.server import application
from pscnn_ray.store.layers import write_layer
from pscnn_ray.store.parts import Parts
from pscnn_ray.store.tables import window_of
from pscnn_ray.store.versions import read_versioned

# Pixels between candidates, and the length of the ready model's features.
APART, FEATURES = 40, 384
# Each file holds two rows of a thousand candidates, in one part.
FILES, ROWS_A_PART = 100, 2000


def boxes(count: int, side: int, offset: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """In pixels, and on the ground."""
    y, x = APART * np.array(divmod(np.arange(count), 1000)) + offset
    pixels = shapely.multipolygons(shapely.box(x, y, x + side, y + side)[:, None])
    return pixels, shapely.transform(pixels, lambda points: np.column_stack(GRID @ points.T))


def small_map(folder: Path) -> Parts:
    """A real map of bare strips, whose tables the callers then replace."""
    (folder / "strips").mkdir()
    width, height = 1000 * APART, 2 * APART
    for number in range(FILES):
        place = GRID @ GRID.translation(0, number * height)
        with rasterio.open(
            folder / f"strips/{number:03d}.tif",
            "w",
            "GTiff",
            width,
            height,
            3,
            CRS,
            place,
            "uint8",
            tiled=True,
            compress="deflate",
        ) as file:
            file.write(np.full((3, height, width), 100, np.uint8) + np.arange(width, dtype=np.uint8) % 3)
    pscnn("map", folder / "strips", "--out", folder / "map")
    return Parts(str(folder / "map"))


def time_review(folder: str) -> None:
    started = time.perf_counter()
    review = open_review(folder)
    client = application(review, "token", 80).test_client()

    def ask(path: str, body: dict | None = None, **query: object) -> dict:
        """As the page does, but with no network between."""
        method, headers = "GET" if body is None else "POST", {"Host": "localhost:80"}
        reply = client.open(
            f"/token/{path}", method=method, json=body, query_string=query, headers=headers
        )
        assert reply.status_code == 200, reply.text
        return reply.json

    def screen() -> list[str]:
        ids = ask("teach")["ids"]
        ask("status")
        ask("cards", id=ids)
        return ids

    def square() -> dict:
        own = ask("square")["square"]
        ask("status")
        ask("square", id=own["id"])
        sides = dict(zip(("west", "south", "east", "north"), own["focus"]["bounds"], strict=True))
        ask("shapes", world=0, only="checking", **sides)
        return own

    ids, screens, squares = screen(), [], []
    opening = time.perf_counter() - started
    for _ in range(6):
        ask("answer", {"ids": ids[:12], "answer": "yes"})
        ask("status")
        started = time.perf_counter()
        ask("answer", {"ids": ids[12:], "answer": "no"})
        ids = screen()
        screens.append(time.perf_counter() - started)
    started = time.perf_counter()
    own = square()
    sampling = time.perf_counter() - started
    for _ in range(32):
        started = time.perf_counter()
        ask("confirm", {"square": own["id"], "shown": own["arrays"]})
        own = square()
        squares.append(time.perf_counter() - started)
    review.save()  # The made-up candidates are in no mask yet.

    def save() -> dict[str, float]:
        masks = {path: path.stat().st_mtime_ns for path in Path(folder, "masks").iterdir()}
        started = time.perf_counter()
        review.save()
        seconds = round(time.perf_counter() - started, 1)
        redrawn = sum(path.stat().st_mtime_ns != before for path, before in masks.items())
        return {"seconds": seconds, "masks_redrawn": redrawn}

    review.draw(boxes(1, 20)[1][0])
    after_a_drawing = save()
    # These teach, and so add and drop finds all over the map.
    review.answer({row["id"]: "no" for row in review.next(3)})
    after_teaching = save()
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    show(
        candidates=len(review.map.candidates),
        opening_s=opening,
        first_screen_s=screens[0],  # It reads the features.
        slowest_later_screen_s=max(screens[1:]),
        sampling_s=sampling,
        slowest_square_s=max(squares),
        save_after_a_drawing=after_a_drawing,
        save_after_teaching=after_teaching,
        peak_mb=peak_mb,
    )


def review(stored: Parts) -> None:
    rng, places = np.random.default_rng(0), shapely.to_wkb(boxes(FILES * ROWS_A_PART, 16)[1])
    outlines = shapely.to_wkb(boxes(ROWS_A_PART, 16)[0])
    for part in range(len(stored.paths("blocks"))):
        rows = []
        for block in stored.read("blocks", part, "source", "window"):
            source, (left, _, width, _) = block["source"], window_of(block).flatten()
            own = [n for n in range(ROWS_A_PART) if left <= n % 1000 * APART < left + width]
            first = int(Path(source).stem) * ROWS_A_PART
            rows.extend(
                {
                    "id": f"pv-{first + n}",
                    "source": source,
                    "geometry": places[first + n],
                    "outline": outlines[n],
                }
                | {"area_m2": rng.lognormal(3), "confidence": rng.random(), "score": rng.beta(1, 0.4)}
                | {"features": rng.normal(size=FEATURES).astype(np.float16).tobytes()}
                for n in own
            )
        stored.write("candidates", part, rows)
        stored.write("members", part, rows)
    print(subprocess.check_output([sys.executable, __file__, "--time", stored.out], text=True), end="")


def totals(stored: Parts, folder: Path) -> None:
    seconds = []
    for count in (100_000, 1_000_000):
        ones = np.ones(count)
        arrays = geopandas.GeoDataFrame(
            {"area_m2": ones, "capacity_kwp": ones}, geometry=boxes(count, 16, 8)[1], crs=CRS
        )
        houses = geopandas.GeoDataFrame(
            {"number": np.arange(count)}, geometry=boxes(count, 36)[1], crs=CRS
        )
        write_layer(f"{stored.out}/installations.parquet", "", arrays)
        write_layer(f"{folder}/houses.parquet", "", houses)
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
        review(stored)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--time"]:  # In a process of its own, for its memory.
        time_review(sys.argv[2])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(sys.argv[1:] or ["review", "totals"], Path(scratch))
