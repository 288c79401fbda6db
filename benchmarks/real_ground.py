"""The models on real ground: python benchmarks/real_ground.py DATA OUT [ready] [trained] [china]

DATA holds california/, china/, bern/, empty/ and valley/. What has finished in OUT is not run again.
"""

import csv
import sys
from collections import Counter
from pathlib import Path

import cv2
import numpy as np
import pyarrow.parquet as pq
from measure import pscnn, read_json, show

from pscnn_ray import evaluate, map_images

BERN_FOR_TRAINING = 600


def trained(out: Path, labels: Path, unlabelled: list[Path], gsd: float) -> Path:
    imagery = [word for folder in unlabelled for word in ("--unlabelled", folder)]
    pscnn("train", "--labels", labels, *imagery, "--gsd", gsd, "--out", out)
    show(
        run=out.name, minutes=sum(read_json(path)["seconds"] for path in (out / "stages").iterdir()) / 60
    )
    return out


class Ground:
    def __init__(self, data: Path, out: Path, name: str, model: Path | str) -> None:
        self.data, self.out, self.name, self.model = data, out, name, model

    def mapped(self, title: str, images: object, gsd: float | None) -> dict:
        return map_images(
            images, model=self.model, gsd=gsd, out=self.out / f"{self.name}-{title}", overwrite=True
        )

    def without_panels(self) -> None:
        for title, path in (("empty", "empty/val"), ("austin", "empty/scenes/austin.tif")):
            summary = self.mapped(title, self.data / path, 0.3)
            km2 = summary["imagery_km2"]
            show(
                model=self.name,
                on=path,
                finds_per_km2=summary["installations"] / km2,
                m2_per_km2=summary["area_m2"] / km2,
            )

    def scored(self, title: str, split: str, gsd: float, images: Path | None = None) -> None:
        metrics = evaluate(
            model=self.model,
            images=images or self.data / split / "images",
            truth=self.data / split / "masks",
            gsd=gsd,
            out=self.out / f"{self.name}-{title}",
            overwrite=True,
        )
        show(model=self.name, on=title, f=metrics["panel_tiles"]["f"], **metrics["whole_image"])

    def as_jpeg(self, split: str) -> Path:
        if not (folder := self.out / "jpeg-75").exists():
            folder.mkdir()
            for image in (self.data / split / "images").iterdir():
                # Shifted, as an image that is JPEG already would lose little on the same grid of blocks.
                pixels = cv2.copyMakeBorder(cv2.imread(str(image)), 3, 0, 3, 0, cv2.BORDER_REFLECT)
                _, saved = cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 75])
                cv2.imwrite(
                    str(folder / f"{image.stem}.png"), cv2.imdecode(saved, cv2.IMREAD_COLOR)[3:, 3:]
                )
        return folder

    def bern(self, title: str, chips: slice) -> None:
        register = list(csv.DictReader((self.data / "bern/register.csv").open()))[chips]
        self.mapped(title, [self.data / "bern" / row["image"] for row in register], 0.2)
        kwp: Counter[str] = Counter()
        for row in pq.read_table(self.out / f"{self.name}-{title}/installations.parquet").to_pylist():
            kwp[f"images/{Path(row['source']).name}"] += row["capacity_kwp"]
        ratios = [kwp[row["image"]] / float(row["kwp"]) for row in register if row["image"] in kwp]
        show(
            model=self.name,
            on=title,
            share_with_a_find=len(ratios) / len(register),
            kwp_over_register=float(np.median(ratios)),
        )


def main(data: Path, out: Path, names: list[str]) -> None:
    if "ready" in names:
        ground = Ground(data, out, "ready", "ready")
        ground.without_panels()
        ground.scored("california-test", "california/test", 0.3)
        ground.scored("china-val", "china/val", 0.1)
        ground.bern("bern-training", slice(BERN_FOR_TRAINING))
        ground.bern("bern-reporting", slice(BERN_FOR_TRAINING, None))
        summary = ground.mapped("valley", data / "valley/valley.tif", None)
        show(
            model="ready",
            on="valley",
            installations=summary["installations"],
            kwp=summary["capacity_kwp"],
        )
    if "trained" in names:
        unlabelled = [data / "california/unlabelled", data / "empty/unlabelled"]
        ground = Ground(
            data,
            out,
            "trained",
            trained(out / "trained", data / "california/labels.csv", unlabelled, 0.3),
        )
        ground.without_panels()
        ground.scored("california-test", "california/test", 0.3)
        ground.scored("california-test-jpeg", "california/test", 0.3, ground.as_jpeg("california/test"))
    if "china" in names:
        run = trained(out / "china", data / "china/labels.csv", [data / "china/unlabelled"], 0.1)
        Ground(data, out, "china", run).scored("china-val", "china/val", 0.1)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:] or ["ready", "trained", "china"])
