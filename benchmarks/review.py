"""The review, answered from true masks: python benchmarks/review.py DATA OUT [val]

It maps California's `test` with ground that has no panels, teaches, and then checks 500 random samples
of squares in each of five cases. With `val`, it uses only imagery for choosing.
"""

import shutil
import sys
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from measure import GSD, show
from rasterio.features import shapes

from pscnn_ray import map_images, open_review
from pscnn_ray.evaluation.scores import ARRAY_OVERLAP
from pscnn_ray.inventory.checks import ROUND, usual_array
from pscnn_ray.inventory.outlines import outlines_of, overlaps
from pscnn_ray.method.estimate import Interval, chances_of, random_ranks, total_of
from pscnn_ray.review.checking import FAR
from pscnn_ray.review.review import Review
from pscnn_ray.review.sampling import frozen

SCREEN, ANSWERS, SQUARES, REPEATS = 24, 120, 120, 500
HIDDEN_SHARE, WRONG_SHARE, CONTENT_WITH = 1 / 5, 1 / 20, 0.2


def true_arrays(review: Review, masks: Path) -> GeoDataFrame:
    sources, outlines = [], []
    for source in review.map.about.sources:
        if (path := masks / f"{Path(source.path).stem}.png").exists():
            mask = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) > 0
            for shape, _ in shapes(mask.view(np.uint8), mask, connectivity=8):
                sources.append(source.path)
                outlines.append(shapely.make_valid(shapely.geometry.shape(shape), method="structure"))
    columns = {"id": "", "source": sources, "area_m2": shapely.area(outlines) * GSD**2}
    return outlines_of(review.map.about, columns, outlines)


def lie_on(outlines: GeoDataFrame, others: GeoDataFrame) -> np.ndarray:
    pairs = overlaps(outlines, others)
    shared = np.bincount(pairs["one"], pairs["shared"], len(outlines))
    return shared >= ARRAY_OVERLAP * shapely.area(outlines.geometry.to_numpy())


def hide_arrays(split: Path, out: Path, rng: np.random.Generator) -> Path:
    """A copy of the images in which a share of the arrays is painted out. The masks still have them."""
    out.mkdir(parents=True, exist_ok=True)
    for image in sorted((split / "images").iterdir()):
        mask = cv2.imread(str(split / f"masks/{image.stem}.png"), cv2.IMREAD_GRAYSCALE)
        count, numbered = cv2.connectedComponents(mask)
        is_hidden = np.r_[False, rng.random(count - 1) < HIDDEN_SHARE][numbered]
        if not (path := out / f"{image.stem}.png").exists():
            wider = cv2.dilate(is_hidden.view(np.uint8), np.ones((5, 5), np.uint8))
            cv2.imwrite(str(path), cv2.inpaint(cv2.imread(str(image)), wider, 3, cv2.INPAINT_TELEA))
    return out


class Town:
    """A map after teaching, and what a person would find in each of its squares."""

    def __init__(self, folder: Path, masks: Path, answers: int = ANSWERS, wrong: float = 0) -> None:
        copy, self.rng, self.wrong = folder.with_name("copy"), np.random.default_rng(0), wrong
        shutil.rmtree(copy, ignore_errors=True)
        self.review = review = open_review(shutil.copytree(folder, copy), seed=0)
        self.truth = true_arrays(review, masks)
        is_real = lie_on(review.map.candidates, self.truth)
        said = pd.Series(is_real ^ (self.rng.random(len(is_real)) < wrong), review.inventory.ids)
        for _ in range(answers // SCREEN):
            review.answer({row["id"]: "yes" if said[row["id"]] else "no" for row in review.next(SCREEN)})

        ground, kept = review.sampler.ground, review.inventory.installations
        self.frozen = frozen(ground, review.inventory)
        self.weights = self.frozen["weight"].to_numpy()
        self.real, self.false = (
            ground.shares(own).assign(
                m2=lambda rows, own=own: rows.share * own["area_m2"].to_numpy()[rows.outline]
            )
            for own in (self.truth, kept[~lie_on(kept, self.truth)])
        )
        self.is_mapped = lie_on(self.truth, kept)[self.real["outline"]]

    def of_the_map(self) -> dict[str, float]:
        area_m2, true_m2 = self.frozen["area_m2"].sum(), self.truth["area_m2"].sum()
        return {
            "map_over_truth": area_m2 / true_m2,
            "false_share_of_map": self.false["m2"].sum() / area_m2,
            "unmapped_share_of_truth": self.real["m2"][~self.is_mapped].sum() / true_m2,
        }

    def check(self, until_content: bool) -> tuple[Interval, int]:
        """One random sample, by the review's own steps but without its files."""
        ranks = random_ranks(self.weights, self.rng)
        order = np.argsort(ranks)
        held, doubt = (self.frozen[name].to_numpy()[order] for name in ("area_m2", "doubt"))
        usual = usual_array(self.frozen, "area_m2")
        at_first, at_second = (found[order] for found in self.sights())
        found = np.zeros(0)
        for count in range(ROUND, (len(order) if until_content else SQUARES) + 1, ROUND):
            chances, new = (
                chances_of(self.weights[order], ranks[order], count),
                slice(count - ROUND, count),
            )
            is_far = np.abs(at_first[new] - held[new]) / chances[new] > FAR * held.sum()
            found = np.r_[found, np.where(is_far, at_second[new], at_first[new])]
            total = total_of(held, chances, found, usual, doubt)
            if until_content and total.high - total.low <= 2 * CONTENT_WITH * total.middle:
                break
        return total, count

    def sights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each square's area as a person leaves it, at first sight and after a second look.

        A wrong answer removes a real array, overlooks a missed one, or keeps a false one. The second
        look shows only corrections, so it mends only the first kind, and may err again.
        """

        def sums(rows: pd.DataFrame, counts: np.ndarray) -> np.ndarray:
            return np.bincount(rows["square"], rows["m2"] * counts, len(self.weights))

        is_lost, is_lost_again = self.rng.random((2, len(self.real))) < self.wrong
        false_m2 = sums(self.false, self.rng.random(len(self.false)) < self.wrong)
        stays_lost = is_lost & (is_lost_again | ~self.is_mapped)
        return sums(self.real, ~is_lost) + false_m2, sums(self.real, ~stays_lost) + false_m2

    def show(self, case: str, until_content: bool = False) -> None:
        totals, counts = zip(*(self.check(until_content) for _ in range(REPEATS)), strict=True)
        (middle, low, high), truth = np.transpose(totals), self.truth["area_m2"].sum()
        show(
            case=case,
            squares=np.mean(counts),
            half_width=np.mean((high - low) / 2 / middle),
            holds=np.mean((low <= truth) & (truth <= high)),
            bias=middle.mean() / truth - 1,
            spread=middle.std() / truth,
            **self.of_the_map(),
        )

    def show_a_whole_review(self) -> None:
        """One sample through `squares` and `confirm`, as a check on the shortcut in `check`."""
        for _ in range(SQUARES // ROUND):
            for square in self.review.squares():
                own = self.truth.geometry[self.truth["source"] == square["source"]]
                inside = own[own.intersects(shapely.from_wkb(square["geometry"]))]
                self.review.confirm(square["id"], list(inside))
        estimate, truth = self.review.save()["estimate"], self.truth["area_m2"].sum()
        ends = {name: estimate[name] / truth for name in ("area_m2", "area_low_m2", "area_high_m2")}
        show(
            case="one whole review, over the truth", true_m2=truth, of_squares=len(self.weights), **ends
        )


def main(data: Path, out: Path, split: str = "test") -> None:
    names = ["empty/val", "empty/scenes/austin.tif"] if split == "test" else ["empty/scenes/kitsap.tif"]
    suburbs, empty = data / "california" / split, [data / name for name in names]
    painted = hide_arrays(suburbs, out / "painted", np.random.default_rng(0))
    for name, images in (("map", suburbs / "images"), ("hidden", painted)):
        map_images([images, *empty], gsd=GSD, out=out / name)

    masks = suburbs / "masks"
    town = Town(out / "map", masks)
    town.show("taught")
    town.show("stops early", until_content=True)
    town.show_a_whole_review()
    Town(out / "hidden", masks).show("a fifth hidden")
    Town(out / "map", masks, answers=0).show("untaught")
    Town(out / "map", masks, wrong=WRONG_SHARE).show("wrong answers")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), *sys.argv[3:])
