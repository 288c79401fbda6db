"""The review, answered from true masks: python benchmarks/review.py DATA OUT [RUN] [val]

It maps California's `test` with ground that has no panels. With `val`, only imagery for choosing.
"""

import shutil
import sys
from pathlib import Path

import cv2
import numpy as np
import pyarrow.parquet as pq
import shapely
from measure import GSD, show
from rasterio.features import rasterize

from pscnn_ray import map_images, open_review
from pscnn_ray.evaluation.scores import ARRAY_OVERLAP
from pscnn_ray.method.estimate import Sample, Terms

SCREEN, ANSWERS = 24, 120
TEACHINGS, SAMPLES = 5, 40
"""Each teaching is followed by so many random samples: 200 in all."""


def truth_of(out: Path) -> np.ndarray:
    real = []
    for row in pq.read_table(out / "candidates.parquet", columns=["source", "geometry"]).to_pylist():
        image = Path(row["source"])
        if (path := image.parents[1] / f"masks/{image.stem}.png").exists():
            mask = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) > 0
            under = mask[rasterize([shapely.from_wkb(row["geometry"])], mask.shape) > 0]
            real.append(under.sum() >= ARRAY_OVERLAP * max(1, under.size))
        else:
            real.append(False)
    return np.array(real)


def shares(kept: np.ndarray, real: np.ndarray, area: np.ndarray) -> dict[str, float]:
    return {
        "kept_that_is_real": real[kept].mean(),
        "real_that_is_kept": kept[real].mean(),
        "kept_area_that_is_real": area[kept & real].sum() / area[kept].sum(),
        "real_area_that_is_kept": area[kept & real].sum() / area[real].sum(),
    }


def main(data: Path, out: Path, model: str = "ready", split: str = "test") -> None:
    empty = ["empty/val", "empty/scenes/austin.tif"] if split == "test" else ["empty/scenes/kitsap.tif"]
    images = [data / f"california/{split}/images", *(data / name for name in empty)]
    map_images(images, model=model, gsd=GSD, out=out / "map")
    real, rng = truth_of(out / "map"), np.random.default_rng(0)
    for wrong in (0, 1 / 20):
        figures = []
        for _ in range(TEACHINGS):
            shutil.rmtree(out / "copy", ignore_errors=True)
            review = open_review(shutil.copytree(out / "map", out / "copy"))
            area, index = review.map.candidates["area_m2"].to_numpy(), review.map.placer.ids
            before = shares(review.inventory.kept, real, area)

            def said(wrong: float = wrong) -> np.ndarray:
                return np.where(real ^ (rng.random(len(real)) < wrong), "yes", "no")

            words = said()
            for _ in range(ANSWERS // SCREEN):
                review.answer(
                    {row["id"]: str(words[index.get_loc(row["id"])]) for row in review.next(SCREEN)}
                )
            state = review.inventory
            for _ in range(SAMPLES):  # The review's own steps, without its files.
                sample, given = Sample.draw(area, state.expected, state.given, rng), state.given.copy()
                asked = sample.waiting(given)[:ANSWERS]
                given[asked] = said()[asked]
                middle, low, high = Terms.of(given, sample).intervals(area, np.zeros(len(area), int), 1)[
                    :, 0
                ]
                truth = area[real].sum()
                interval = {
                    "half_width": (high - low) / 2 / middle,
                    "holds": low <= truth <= high,
                    "error": middle / truth - 1,
                }
                figures.append(shares(state.kept, real, area) | interval)
        if not wrong:
            show(candidates=len(real), real=int(real.sum()), answers=0, **before)
        show(wrong=wrong, **{name: np.mean([row[name] for row in figures]) for name in figures[0]})


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:])
