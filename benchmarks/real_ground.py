"""The models on real ground: python benchmarks/real_ground.py DATA OUT [EXPERIMENT...]

DATA holds california/, china/, bern/, empty/ and valley/. What has finished in OUT is not run again.

ready           The ready model on the sets for reporting
choosing        The ready model on the sets that its cuts and kWp per m² are chosen on
travel          The ready model on recoloured and resampled copies of California's `val`
suburbs         A model from California's yes/no labels and suburbs
"""

import csv
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np
import pyarrow.parquet as pq
import shapely
from measure import pscnn, read_json, show
from rasterio.features import rasterize

from pscnn_ray import evaluate, map_images

# A larger system may reach beyond its chip, and a smaller one is a few modules.
HOUSE_KWP = (3, 20)
FIRST_BLACK_YEAR = 2021


def as_jpeg(pixels: np.ndarray) -> np.ndarray:
    """Shifted, as an image that is JPEG already would lose little on the same grid of blocks."""
    shifted = cv2.copyMakeBorder(pixels, 3, 0, 3, 0, cv2.BORDER_REFLECT)
    _, saved = cv2.imencode(".jpg", shifted, [cv2.IMWRITE_JPEG_QUALITY, 75])
    return cv2.imdecode(saved, cv2.IMREAD_COLOR)[3:, 3:]


def at_40_cm(pixels: np.ndarray) -> np.ndarray:
    coarse = cv2.resize(pixels, None, fx=0.75, fy=0.75, interpolation=cv2.INTER_AREA)
    return cv2.resize(coarse, pixels.shape[1::-1], interpolation=cv2.INTER_CUBIC)


COPIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "jpeg-75": as_jpeg,
    "40-cm": at_40_cm,
    "dark-and-blue": lambda bgr: (255 * (bgr / 255) ** 1.4 * (1, 0.9, 0.8)).astype(np.uint8),
    "hazy-and-warm": lambda bgr: (0.7 * bgr + (50, 65, 75)).astype(np.uint8),
}


class Ground:
    def __init__(self, data: Path, out: Path, name: str, model: Path | str) -> None:
        self.data, self.out, self.name, self.model = data, out, name, model

    def folder(self, title: str) -> Path:
        return self.out / f"{self.name}-{title.replace('/', '-')}"

    def mapped(self, path: str, gsd: float | None) -> dict:
        return map_images(
            self.data / path, model=self.model, gsd=gsd, out=self.folder(path), overwrite=True
        )

    def finds(self, path: str, gsd: float | None) -> None:
        summary = self.mapped(path, gsd)
        km2 = summary["imagery_km2"]
        show(
            model=self.name,
            on=path,
            finds=summary["installations"],
            finds_per_km2=summary["installations"] / km2,
            m2_per_km2=summary["area_m2"] / km2,
        )

    def scored(self, split: str, gsd: float, copy: str = "") -> None:
        images = self.data / split / "images"
        if copy:
            originals, images = images, self.out / f"{split}-{copy}"
            images.mkdir(parents=True, exist_ok=True)
            for image in originals.iterdir():
                cv2.imwrite(str(images / f"{image.stem}.png"), COPIES[copy](cv2.imread(str(image))))
        metrics = evaluate(
            model=self.model,
            images=images,
            truth=self.data / split / "masks",
            gsd=gsd,
            out=self.folder(split + copy),
            overwrite=True,
        )
        show(model=self.name, on=f"{split} {copy}".strip(), **metrics["whole_image"])

    def polygons(self, split: str) -> None:
        """After `scored`: what making the outlines square and smooth costs against the masks."""
        outlines, overlaps = defaultdict(list), Counter()
        for row in pq.read_table(self.folder(split) / "installations.parquet").to_pylist():
            outlines[Path(row["source"]).stem].append(shapely.from_wkb(row["geometry"]))
        for path in (self.data / split / "masks").iterdir():
            truth = cv2.imread(str(path), cv2.IMREAD_GRAYSCALE) > 0
            drawn = rasterize(outlines[path.stem], truth.shape) > 0 if outlines[path.stem] else False
            overlaps.update(shared=int((truth & drawn).sum()), either=int((truth | drawn).sum()))
        corners = shapely.get_num_coordinates([own for some in outlines.values() for own in some])
        show(
            model=self.name,
            on=f"{split} polygons",
            iou=overlaps["shared"] / overlaps["either"],
            rectangles=float((corners == 5).mean()),
        )

    def bern(self, split: str) -> None:
        summary = self.mapped(images := f"bern/{split}/images", 0.2)
        kwp: Counter[str] = Counter()
        for row in pq.read_table(self.folder(images) / "installations.parquet").to_pylist():
            kwp[f"images/{Path(row['source']).name}"] += row["capacity_kwp"]
        register = list(csv.DictReader((self.data / f"bern/{split}/labels.csv").open()))
        built = [row for row in register if row["label"] == "1"]
        houses = [row for row in built if HOUSE_KWP[0] <= float(row["kwp"]) <= HOUSE_KWP[1]]
        for title, rows in (
            ("new", [row for row in houses if int(row["year"]) >= FIRST_BLACK_YEAR]),
            ("old", [row for row in houses if int(row["year"]) < FIRST_BLACK_YEAR]),
            ("all", houses),
            ("not yet built", [row for row in register if row["label"] == "0"]),
        ):
            found = [row for row in rows if row["image"] in kwp]
            figures = {"systems": len(rows), "share_with_a_find": len(found) / len(rows)}
            if rows[0]["label"] == "1":
                ratio = float(np.median([kwp[row["image"]] / float(row["kwp"]) for row in found]))
                figures |= {
                    "kwp_over_register": ratio,
                    "fitted_kwp_per_m2": summary["kwp_per_m2"] / ratio,
                }
            show(model=self.name, on=f"bern/{split} {title}", **figures)


def trained_on_suburbs(data: Path, out: Path) -> None:
    name, labels, imagery = "suburbs", data / "california/labels.csv", data / "california/unlabelled"
    pscnn("train", "--labels", labels, "--unlabelled", imagery, "--gsd", 0.3, "--out", out / name)
    seconds = sum(read_json(path)["seconds"] for path in (out / name / "stages").iterdir())
    show(run=name, minutes=seconds / 60)
    ground = Ground(data, out, name, out / name)
    ground.finds("empty/val", 0.3)
    ground.scored("california/test", 0.3)
    ground.bern("val")


def main(data: Path, out: Path, names: list[str]) -> None:
    ready = Ground(data, out, "ready", "ready")
    if "ready" in names:
        ready.bern("val")
        ready.finds("empty/val", 0.3)
        ready.finds("empty/scenes/austin.tif", 0.3)
        ready.scored("california/test", 0.3)
        ready.scored("china/val", 0.1)
        ready.finds("valley/valley.tif", None)
    if "choosing" in names:
        ready.bern("train")
        ready.scored("california/val", 0.3)
        ready.polygons("california/val")
    if "travel" in names:
        for copy in COPIES:
            ready.scored("california/val", 0.3, copy)
    if "suburbs" in names:
        trained_on_suburbs(data, out)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or ["ready", "suburbs"])
